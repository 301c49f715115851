"""The names under which deployments find their flows. Servers store them: never rename one."""

from fairfeeder.flows.orchestration.prefect_flows import (
    backtest,
    catch_up,
    day_ahead,
    monitor,
    real_time,
    settlement,
)

__all__ = ["backtest", "catch_up", "day_ahead", "monitor", "real_time", "settlement"]
