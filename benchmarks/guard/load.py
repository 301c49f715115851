"""Many homes sending readings to `fairfeeder web`, which is held to one core.

Each reading comes on a new connection, and is timed from the moment that it was due. The homes
want more than the feeder has, so every step shares out limits and stores acts. Now and then one
home reports a jump in its use, and asks until its `import_limit_kw` shows it.
"""

import asyncio
import json
import os
import tempfile
import time
from collections import Counter
from datetime import datetime
from pathlib import Path
from zoneinfo import ZoneInfo

import numpy as np
import psutil

import fairfeeder
from benchmarks.guard.service import kill, start
from benchmarks.web import ask
from fairfeeder.example.demo import TIMEZONE, write_demo_site
from fairfeeder.flows.site.loading import Site, load_site
from fairfeeder.storage.live import count_acts, read_state
from fairfeeder.storage.tokens import issue_token
from fairfeeder.web.members import Member, read_community

_REPORT_SECONDS, _SCRAPE_SECONDS = 10, 15
_JUMP_KW = 8.0


def _reading(member: Member, own_kw: float, limits: dict | None) -> str:
    """Every car wants its rating, and keeps to the last limit that its home was told."""
    left_kw, devices = (limits or {}).get("device_limit_kw"), {}
    left_kw = np.inf if left_kw is None else left_kw
    for each in member.devices:
        devices[each.name] = min(each.power_kw, left_kw) if each.kind == "ev" else 0.0
        left_kw -= devices[each.name]
    body = {"power_kw": own_kw + sum(devices.values()), "devices": devices, "pv_kw": 0.0}
    return json.dumps(body)


async def _report(
    site: Site,
    port: int,
    homes: list[tuple[Member, str]],
    operator: str,
    seconds: float,
    own_kw: float,
) -> None:
    statuses, waits, delays = Counter[int](), list[float](), list[float]()
    told, random = dict[str, dict](), np.random.default_rng(0)
    probe = next(each for each in homes if any(d.kind == "ev" for d in each[0].devices))
    others = [each for each in homes if each is not probe]

    async def send(member: Member, token: str, kw: float, due: float) -> None:
        body = _reading(member, kw, told.get(member.name))
        status, answer = await ask(port, token, "/v1/home/readings", body, "POST")
        waits.append(time.monotonic() - due)
        statuses[status] += 1
        if status == 200:
            told[member.name] = json.loads(answer)["limits"]

    async def scrape() -> None:
        statuses[(await ask(port, operator, "/metrics"))[0]] += 1

    async def jump(until: float) -> None:
        """Each jump follows at once on the step that showed the last, which is the worst moment."""
        for turn in range(10_000):
            kw, sent, last = own_kw + _JUMP_KW * (turn % 2), time.monotonic(), -np.inf
            while time.monotonic() < until:
                if time.monotonic() - last >= _REPORT_SECONDS:
                    await send(*probe, kw, last := time.monotonic())
                now = json.loads((await ask(port, probe[1], "/v1/home"))[1])["now"]
                is_limited = now["live"] and now["device_limit_kw"] is not None
                if is_limited and abs(now["import_limit_kw"] - now["device_limit_kw"] - kw) < 0.01:
                    delays.append(time.monotonic() - sent)
                    break
                await asyncio.sleep(0.15)
            else:
                return

    began, step = time.monotonic(), _REPORT_SECONDS / len(others)
    async with asyncio.TaskGroup() as tasks:
        tasks.create_task(jump(began + seconds))
        for number in range(int(seconds / step)):
            await asyncio.sleep((due := began + number * step) - time.monotonic())
            kw = own_kw * random.uniform(0.5, 1.5)
            tasks.create_task(send(*others[number % len(others)], kw, due))
            if number % round(_SCRAPE_SECONDS / step) == 0:
                tasks.create_task(scrape())
    median, high, highest = np.percentile(waits, [50, 99, 100]) * 1000
    state, period = read_state(site.store), site.settings.guard.period_seconds
    assert state is not None
    print(f"{len(waits):,} readings from {len(homes):,} homes in {seconds:.0f} s")
    print(f"Errors: {statuses.total() - statuses[200]} {dict(statuses)}")
    print(f"Median {median:.1f} ms, 99th percentile {high:.1f} ms, longest {highest:.0f} ms")
    # The first waits for the feeder to fill, and not for the guard.
    print(
        f"{len(delays) - 1} new limits, each served within {max(delays[1:], default=np.nan):.1f} s "
        f"of its reading; the period is {period:g} s"
    )
    acts = count_acts(site.store, site.day_of(state.at))
    print(
        f"At the end {state.limited:,} homes were limited and {len(state.silent)} silent; "
        f"{acts:,} acts are stored"
    )


def run(count: int, seconds: float, period_seconds: float, own_kw: float) -> None:
    now = datetime.now(ZoneInfo(TIMEZONE))
    with tempfile.TemporaryDirectory() as folder:
        file = load_site(
            write_demo_site(Path(folder), now.date(), 2, homes=count, interval_minutes=15)
        ).file
        with file.open("a") as keys:
            keys.write(f"\n[guard]\nenabled = true\nperiod_seconds = {period_seconds}\n")
        fairfeeder.day_ahead(file, now.date())
        site = load_site(file)
        members = read_community(site).members.values()
        homes = [(member, issue_token(site.store, member.name, now)) for member in members]
        operator = issue_token(site.store, None, now)
        service, port = start("fairfeeder", "web", folder, "--port", "0")
        try:
            process = psutil.Process(service.pid)
            for thread in process.threads():
                os.sched_setaffinity(thread.id, [max(os.sched_getaffinity(0))])
            # Like any service that has run for a while, it has read its plan and its status.
            asyncio.run(ask(port, operator, "/metrics"))
            deadline = time.monotonic() + 120
            while read_state(site.store) is None and time.monotonic() < deadline:
                time.sleep(0.2)
            load = os.getloadavg()[0]
            process.cpu_percent()
            asyncio.run(_report(site, port, homes, operator, seconds, own_kw))
            status = Path(f"/proc/{service.pid}/status").read_text()
            peak_mb = int(status.partition("VmHWM:")[2].split()[0]) * 1024 / 1e6
            print(
                f"The service took {process.cpu_percent():.0f}% of its core, and {peak_mb:.0f} MB "
                f"at most. Load on {os.cpu_count()} cores: {load:.1f} before, "
                f"{os.getloadavg()[0]:.1f} after"
            )
        finally:
            kill(service)
