"""The names under which deployments find their flows. Servers store them: never rename one."""

from prefect import Flow

from fairfeeder.deployments.statements import draft_last_month
from fairfeeder.flows.orchestration import prefect_flows
from fairfeeder.flows.orchestration.prefect_flows import backtest, day_ahead, monitor, real_time

__all__ = ["backtest", "catch_up", "day_ahead", "monitor", "real_time", "settlement"]


def _then_drafting(flow: Flow) -> Flow:
    return flow.with_options(on_completion=[*flow.on_completion_hooks, draft_last_month])


settlement = _then_drafting(prefect_flows.settlement)
catch_up = _then_drafting(prefect_flows.catch_up)
