"""The controls' positions in the store: written with a plan, and read back to carry on from."""

from collections.abc import Sequence
from datetime import date, timedelta

import numpy as np
import pyarrow as pa

from fairfeeder.core.controls.model import Positions
from fairfeeder.core.market.results import Clearing
from fairfeeder.flows.site.market import Market
from fairfeeder.flows.stored.matrices import matrices, repeated, starts
from fairfeeder.readers.timegrid import Period
from fairfeeder.storage.control_tables import CONTROLS
from fairfeeder.storage.in_force import standing_plans
from fairfeeder.storage.store import StoredRun, StoreError


def controls_tables(
    market: Market, period: Period, clearings: Sequence[Clearing]
) -> dict[str, pa.Table]:
    """None where no control acts."""
    if (controls := market.feeder.network.controls) is None:
        return {}
    members = controls.members
    columns = {
        "interval_start": starts(period, len(members)),
        "control": repeated([control.name for control in members], period),
        "kind": repeated([control.kind for control in members], period),
        "position": np.ravel([controls.settings_at(each.positions) for each in clearings]),
        "hunting": [each.name in one.hunting for one in clearings for each in members],
    }
    return {CONTROLS.name: CONTROLS.build(columns)}


def recall_positions(market: Market, run: StoredRun, period: Period) -> list[Positions]:
    """By interval; empty if the run had no controls acting. A new control is as in its file."""
    controls = market.feeder.network.controls
    if controls is None or CONTROLS.name not in run.record.tables:
        return [()] * len(period)
    names = [control.name for control in controls.members]
    (stored,) = matrices(run.read(CONTROLS.name), period, "control", names, "position")
    return [
        tuple(
            default if np.isnan(setting) else control.position_of(setting)
            for control, default, setting in zip(
                controls.members, controls.positions, row, strict=True
            )
        )
        for row in stored
    ]


def positions_before(market: Market, day: date) -> Positions:
    """Where the plan in force leaves the controls as the day begins; else as in their file."""
    if not market.grid.positions:
        return ()
    yesterday = day - timedelta(days=1)
    period = market.site.period(yesterday)
    try:
        for run in reversed(standing_plans(market.site.store, yesterday)):
            (positions,) = recall_positions(market, run, period[len(period) - 1 :])
            return positions or market.grid.positions
    except StoreError:
        # A damaged yesterday must not cost today's plan.
        pass
    return market.grid.positions
