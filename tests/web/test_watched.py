"""When an old value may be given while the new one is read."""

import asyncio
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from fairfeeder.web import watched


@pytest.mark.parametrize(("idle_seconds", "expected"), [(1, "old"), (3600, "new")])
def test_only_a_value_that_was_right_just_now_bridges_a_reading(
    monkeypatch, idle_seconds, expected
):
    now, stored, finish, reads = [0.0], ["old"], threading.Event(), []
    monkeypatch.setattr(watched, "monotonic", lambda: now[0])

    def read(old):
        reads.append(old)
        assert old is None or finish.wait(30)
        return stored[0]

    async def ask_before_during_and_after(threads):
        value = watched.Watched(grace_seconds=2)

        def get():
            return value.get(lambda: stored[0], read, threads)

        assert await asyncio.gather(get(), get()) == ["old", "old"]
        now[0] += 1
        await get()
        now[0], stored[0] = now[0] + idle_seconds, "new"
        asking = asyncio.ensure_future(get())
        await asyncio.wait([asking], timeout=0.2)
        finish.set()
        during = await asking
        now[0] += 2
        return during, await get()

    with ThreadPoolExecutor(1) as threads:
        assert asyncio.run(ask_before_during_and_after(threads)) == (expected, "new")
    assert reads == [None, "old"]
