"""Results to standard output; progress, logs and errors to standard error."""

from __future__ import annotations

import logging
import os
import shutil
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

import typer

from fairfeeder.flows.summaries.text import printable

if TYPE_CHECKING:
    from fairfeeder.flows.summaries.layout import Summary
    from fairfeeder.flows.summaries.outcomes import JobResult

NOT_OPTIMAL = 3


def say(line: str = "") -> None:
    print(printable(line))


def complain(line: str) -> None:
    print(printable(line), file=sys.stderr)


def show(summary: Summary) -> None:
    """Print a summary. If it is going to a file or a pipe, its warnings are logged as well."""
    on_screen = sys.stdout.isatty()
    if not on_screen:
        for warning in summary.warnings:
            complain(f"Warning: {warning}")
    print(summary.text(min(shutil.get_terminal_size().columns, 110) if on_screen else 10_000))


def finish(result: JobResult) -> None:
    from fairfeeder.flows.summaries.results import summarise

    show(summarise(result))
    exit_for(result)


def exit_for(result: JobResult) -> None:
    if result.not_optimal:
        raise typer.Exit(NOT_OPTIMAL)


@contextmanager
def logging_to_stderr() -> Iterator[None]:
    logger, handler = logging.getLogger("fairfeeder"), logging.StreamHandler(sys.stderr)
    before = logger.level, logger.propagate
    logger.addHandler(handler)
    logger.setLevel(logging.INFO)
    logger.propagate = False
    try:
        yield
    finally:
        logger.removeHandler(handler)
        logger.setLevel(before[0])
        logger.propagate = before[1]


def quiet_prefect() -> None:
    """Call before Prefect is imported. Its server still gets every log line and traceback."""
    os.environ.setdefault("PREFECT_LOGGING_HANDLERS_CONSOLE_LEVEL", "CRITICAL")


@contextmanager
def prefect_starting(local: bool) -> Iterator[None]:
    """Around a command that runs a job. Import the job inside, while the server is starting."""
    if local:
        yield
        return
    quiet_prefect()
    from fairfeeder.flows.orchestration.server import head_start

    with head_start():
        yield
