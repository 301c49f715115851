"""The Prefect flow: each chunk of days is a task, run here or through prefect-dask."""

from datetime import date, timedelta
from typing import Any

from prefect import flow, task
from prefect.cache_policies import NO_CACHE
from prefect.runtime import flow_run
from prefect.states import State

from fairfeeder.flows.backtest.dispatch import Work
from fairfeeder.flows.backtest.job import carry_out
from fairfeeder.flows.backtest.request import make_request
from fairfeeder.flows.orchestration.prefect_flows import Overrides, open_site
from fairfeeder.flows.orchestration.tasks import conclude

_USUAL_DAYS = 30


@task(name="replay-days", task_run_name="{days}", cache_policy=NO_CACHE, persist_result=False)
def replay_days(days: str, work: Work) -> None:
    """Replay a few days and save their tables."""
    # A callable, since Prefect would walk through every array in a plain argument.
    work()


class PrefectTasks:
    def run(self, name: str, work: Work) -> None:
        replay_days(name, work)

    def connect(self, address: str, **options: Any) -> Any:
        from prefect_dask.client import PrefectDaskClient

        return PrefectDaskClient(address, **options)

    def submit(self, client: Any, name: str, work: Work) -> Any:
        return client.submit(replay_days, name, work, pure=False)


@flow(name="backtest", persist_result=False)
def backtest_flow(
    site: str,
    first_day: date | None = None,
    last_day: date | None = None,
    policies: list[str] | None = None,
    workers: int | None = None,
    dask: str | None = None,
    stored: bool = False,
    overrides: Overrides = None,
) -> State:
    """Replay past days: by default, the 30 before the run's scheduled start."""
    opened = open_site(site, overrides)
    last_day = last_day or opened.day_of(flow_run.scheduled_start_time) - timedelta(1)
    first_day = first_day or last_day - timedelta(_USUAL_DAYS - 1)
    request = make_request(opened, first_day, last_day, policies or (), stored, workers, dask)
    return conclude(opened, "backtest", carry_out(opened, request, PrefectTasks()))
