"""A backtest's chunks of days as Prefect tasks, run here or through prefect-dask."""

from typing import Any

from prefect import task
from prefect.cache_policies import NO_CACHE

from fairfeeder.flows.backtest.dispatch import Work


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
