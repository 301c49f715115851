"""Values that are slow to read and quick to tell apart, kept in memory and up to date."""

import asyncio
from collections.abc import Callable, Hashable
from concurrent.futures import Executor
from time import monotonic

_LOOK_SECONDS = 0.1
"""Between two looks at the disk, however many requests there are."""
_PATIENCE_SECONDS = 0.02
_RETRY_SECONDS = 2.0


class Watched[T]:
    """Read in a thread, once for all who ask, and again whenever its stamp has changed.

    While it is read again, the old value is given only if it was seen to be right within the last
    `grace_seconds`. So a busy service does not stall on a new plan, and a client that asks once an
    hour never gets the last hour's.
    """

    def __init__(self, grace_seconds: float = 0.0) -> None:
        self._grace_seconds = grace_seconds
        self._stamp: Hashable = None
        self._reading: asyncio.Future[T] | None = None
        self._last: asyncio.Future[T] | None = None
        """The last reading that succeeded."""
        self._looked_at = self._right_at = self._begun_at = -float("inf")

    async def get(
        self, stamp: Callable[[], Hashable], read: Callable[[T | None], T], threads: Executor
    ) -> T:
        """`read` is given the old value, if there is one."""
        now, reading = monotonic(), self._reading
        if reading is None or now - self._looked_at >= _LOOK_SECONDS:
            reading = self._look(stamp(), read, threads, now)
        if not reading.done() and self._last and now - self._right_at < self._grace_seconds:
            last = self._last
            await asyncio.wait([reading], timeout=_PATIENCE_SECONDS)
            if not reading.done():
                return last.result()
        # Shielded, since one request that is given up must not cancel it for the others.
        return reading.result() if reading.done() else await asyncio.shield(reading)

    def _look(
        self, stamp: Hashable, read: Callable[[T | None], T], threads: Executor, now: float
    ) -> asyncio.Future[T]:
        self._looked_at, reading = now, self._reading
        if reading and reading.done() and reading.exception() is None:
            self._last = reading
        if reading and stamp == self._stamp:
            if reading is self._last:
                self._right_at = now
                return reading
            if not reading.done() or now - self._begun_at < _RETRY_SECONDS:
                return reading
        old = self._last.result() if self._last else None
        self._stamp, self._begun_at = stamp, now
        self._reading = asyncio.get_running_loop().run_in_executor(threads, read, old)
        return self._reading
