"""Closing the runs that an outage leaves behind in Prefect."""

from datetime import datetime
from typing import Any
from uuid import UUID

from prefect import Flow
from prefect.client.orchestration import SyncPrefectClient, get_client
from prefect.client.schemas.filters import FlowRunFilter
from prefect.client.schemas.objects import FlowRun
from prefect.states import Completed, Crashed, State

from fairfeeder.flows.orchestration.alerts import announce_end
from fairfeeder.flows.orchestration.names import TAG

_UNDER_WAY = {"type": {"any_": ["PENDING", "RUNNING", "CANCELLING"]}}
_WAITING = {"type": {"any_": ["SCHEDULED"]}}


def crash_interrupted(client: SyncPrefectClient, name: str) -> None:
    """Call before serving a site: whatever Prefect takes to be running has lost its process."""
    for run in _runs(client, tags={"all_": [TAG, name]}, state=_UNDER_WAY):
        state: State = Crashed(message="`serve` ended during this run.")
        client.set_flow_run_state(run.id, state, force=True)
        if run.deployment_id:
            announce_end(client.read_flow(run.flow_id).name, run, state)


def crash_subflows(flow: Flow, flow_run: FlowRun, state: State) -> None:
    """A hook: subflows die with their parent's process, and Prefect does not notice."""
    with get_client(sync_client=True) as client:
        for run in _runs(client, parent_flow_run_id={"any_": [flow_run.id]}, state=_UNDER_WAY):
            client.set_flow_run_state(run.id, Crashed(message=state.message), force=True)


def skip_waiting(client: SyncPrefectClient, deployment_id: UUID, before: datetime) -> None:
    """Skip runs here and now, where each would take a process to find that it is stale."""
    late = {"deployment_id": {"any_": [deployment_id]}, "expected_start_time": {"before_": before}}
    for run in _runs(client, state=_WAITING, **late):
        skipped: State = Completed(name="Skipped", message="Its time has passed.")
        client.set_flow_run_state(run.id, skipped, force=True)


def drop_strangers(client: SyncPrefectClient, deployment_id: UUID, site_file: str) -> None:
    """Late runs keep their parameters, so they may be for a site that had the name before."""
    for run in _runs(client, deployment_id={"any_": [deployment_id]}, state=_WAITING):
        if run.parameters.get("site") != site_file:
            skipped: State = Completed(
                name="Skipped", message="The deployment is another site's now."
            )
            client.set_flow_run_state(run.id, skipped, force=True)


def _runs(client: SyncPrefectClient, **criteria: Any) -> list[FlowRun]:
    runs: list[FlowRun] = []
    matching = FlowRunFilter(**criteria)
    while page := client.read_flow_runs(flow_run_filter=matching, offset=len(runs)):
        runs += page
    return runs
