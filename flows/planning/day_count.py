"""Days done and time remaining: a bar on a terminal, and otherwise a line now and then."""

import logging
import math
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import timedelta

_LINE_SECONDS = 10.0

logger = logging.getLogger("fairfeeder")


@contextmanager
def days_done(job: str, total: int, done: int = 0) -> Iterator[Callable[[int], None]]:
    """Gives a function to call with each number of days newly done."""
    if not sys.stderr.isatty():
        yield _Lines(job, total, done).advance
        return
    from rich import progress as bars
    from rich.console import Console

    columns = (
        *(job, bars.BarColumn(), bars.MofNCompleteColumn(), "days,"),
        *(bars.TimeRemainingColumn(), "remaining"),
    )
    with bars.Progress(
        *columns,
        console=Console(stderr=True),
        refresh_per_second=2,
        speed_estimate_period=math.inf,
        redirect_stdout=False,
    ) as bar:
        task = bar.add_task("", total=total, completed=done)
        bar.advance(task, 0)
        yield lambda days: bar.advance(task, days)


class _Lines:
    def __init__(self, job: str, total: int, done: int) -> None:
        self._job = job
        self._total, self._done, self._resumed_at = total, done, done
        self._began, self._last_line = time.monotonic(), -math.inf

    def advance(self, days: int) -> None:
        self._done += days
        now, left = time.monotonic(), self._total - self._done
        if left and now - self._last_line < _LINE_SECONDS:
            return
        self._last_line = now
        seconds = left * (now - self._began) / (self._done - self._resumed_at)
        remaining = timedelta(seconds=round(seconds))
        logger.info(
            "%s: %d of %d days, %s remaining", self._job, self._done, self._total, remaining
        )
