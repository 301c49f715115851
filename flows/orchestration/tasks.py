"""Running a job's steps as Prefect tasks, and showing its result there."""

import logging
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from prefect import get_run_logger, task
from prefect.artifacts import create_markdown_artifact
from prefect.cache_policies import NO_CACHE
from prefect.runtime import flow_run
from prefect.states import Completed, State
from slugify import slugify

from fairfeeder.flows.site.inputs import pull_forecasts
from fairfeeder.flows.site.loading import Site
from fairfeeder.flows.summaries.layout import Summary
from fairfeeder.flows.summaries.outcomes import JobResult
from fairfeeder.flows.summaries.results import finding, summarise
from fairfeeder.flows.summaries.text import printable
from fairfeeder.forecasts.interface import SourceUnavailableError

logger = logging.getLogger("fairfeeder")

RETRY_SECONDS = (2.0, 10.0)
"""Short, because someone is waiting; a scheduled run passes longer delays."""


@dataclass(frozen=True)
class AsTasks:
    """A `Runner` that makes a task of each step. Forecasts are pulled again after each delay."""

    retry_seconds: Sequence[float] = RETRY_SECONDS

    def __call__[T](self, step: Callable[..., T], /, *arguments: Any) -> T:
        name = step.__name__.replace("_", "-")
        delays = list(self.retry_seconds) if step is pull_forecasts else []

        @task(
            name=name,
            description=step.__doc__,
            cache_policy=NO_CACHE,
            persist_result=False,
            retries=len(delays),
            retry_delay_seconds=delays or None,
            retry_condition_fn=_may_answer_later if delays else None,
        )
        def call() -> T:
            # Enclosed, not passed: Prefect would walk through every array in the arguments.
            return step(*arguments)

        logger.info("Prefect flow run %s: task %s", flow_run.name, name)
        return call()


def _may_answer_later(_task: Any, _run: Any, state: State) -> bool:
    return isinstance(state.data, SourceUnavailableError)


def show(site: Site, kind: str, summary: Summary) -> None:
    """Put a summary's warnings in the flow run's log, and all of it in an artifact."""
    for warning in summary.warnings:
        get_run_logger().warning("%s", printable(warning))
    key = slugify(f"{(site.settings.schedule.deployment or site.settings.name)[:100]} {kind}")
    create_markdown_artifact(summary.markdown(), key=key, description=f"Summary of a {kind} run")


def conclude(site: Site, kind: str, result: JobResult) -> State:
    """Show the result and end the flow, in a state that is named for any trouble."""
    show(site, kind, summarise(result))
    if result.not_optimal:
        message = f"Stored, but {result.not_optimal} of the intervals are not optimal."
        get_run_logger().warning(message)
        return Completed(name="NotOptimal", message=message, data=result)
    if result.run and (unrelieved := result.run.record.details.get("unrelieved")):
        message = (
            f"Stored, but in {unrelieved} of the intervals market.max_premium cannot hold a limit."
        )
        get_run_logger().warning(message)
        return Completed(name="Unrelieved", message=message, data=result)
    if result.run:
        return Completed(message=f"Stored run {result.run.record.id}.", data=result)
    assert result.check is not None
    return Completed(name="Unchanged", message=finding(result.check), data=result)
