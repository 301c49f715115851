"""The controls' positions in the store: written with a plan, and read back to carry on from."""

from collections.abc import Sequence

import numpy as np
import pyarrow as pa

from fairfeeder.core.controls.model import Positions
from fairfeeder.core.market.results import Clearing
from fairfeeder.flows.site.market import Market
from fairfeeder.readers.timegrid import Period
from fairfeeder.storage.control_tables import CONTROLS
from fairfeeder.storage.in_force import Overlay
from fairfeeder.storage.matrices import matrices, repeated, starts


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


def recall_positions(market: Market, plans: Overlay, period: Period) -> list[Positions]:
    """By interval; empty where no controls acted. A new control is as in its file."""
    if (controls := market.feeder.network.controls) is None:
        return [()] * len(period)
    names = [control.name for control in controls.members]
    (stored,) = matrices(plans.read(CONTROLS.name), period, "control", names, "position")
    return [
        tuple(
            default if np.isnan(setting) else control.position_of(setting)
            for control, default, setting in zip(
                controls.members, controls.positions, row, strict=True
            )
        )
        if not np.isnan(row).all()
        else ()
        for row in stored
    ]
