"""A line now and then while a clearing takes long. A quick one says nothing."""

import logging
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

_LINE_SECONDS = 5.0

logger = logging.getLogger("fairfeeder")


@dataclass
class Progress:
    doing: str
    """What is under way, as in `Clearing interval 3 of 24`."""


@contextmanager
def progress_lines(doing: str) -> Iterator[Progress]:
    """Lines come from a thread of their own, so that one slow interval is no silence."""
    progress, done, began = Progress(doing), threading.Event(), time.monotonic()

    def report() -> None:
        while not done.wait(_LINE_SECONDS):
            logger.info("%s: %.0f s so far", progress.doing, time.monotonic() - began)

    thread = threading.Thread(target=report, daemon=True)
    thread.start()
    try:
        yield progress
    finally:
        done.set()
        thread.join()
