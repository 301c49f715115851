"""Caps on devices, where the bound on the premium leaves no price that could hold them back.

People are taken to use what they do at the bounded prices. The devices then share what room is
left as they would under prices with no bound: by need, and in turns if they have a least power.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from fairfeeder.core.arrays import Floats
from fairfeeder.core.devices.horizon import Horizon
from fairfeeder.core.devices.model import Devices, Needs
from fairfeeder.core.devices.rounding import needs_rounding, runnable_schedule
from fairfeeder.core.grid import Grid
from fairfeeder.core.market.terms import Households, Margins, Rules

_MOST_PROPOSALS = 8
# In steps past a limit.
_HELD = 1e-3


def rations_kw(
    grids: Sequence[Grid],
    agents: Sequence[Households],
    wholesale: Floats,
    rules: Rules,
    devices: Devices,
    needs: Needs,
    prices: Floats,
) -> Floats:
    """Intervals by devices, infinite where there is no cap. `prices` are the bounded ones."""
    assert rules.max_premium is not None
    # A trace of margin keeps round-off from showing as load that is unrelieved.
    network = grids[0].network
    trace_pu, size_kw = np.full(grids[0].voltage_count, 1e-5), agents[0].demand_kw.sum()
    margins = [
        Margins(
            trace_pu,
            0 * trace_pu,
            1e-3 * np.nan_to_num(network.max_current_a, posinf=0),
            1e-3 * size_kw,
        )
    ]
    free = replace(rules, max_premium=None)
    terms = grids, agents, wholesale, free, devices, needs, margins * len(agents), 0, None
    horizon = Horizon(*terms, held_at=prices)
    for _ in range(_MOST_PROPOSALS):
        proposal = horizon.propose()
        if proposal.complete and proposal.excess.max() <= _HELD:
            break
    schedule = proposal.schedule
    if needs_rounding(devices, schedule):
        pairs = enumerate(zip(agents, schedule.power_kw, strict=True))
        rooms = [horizon.feeder.room(at, homes, devices, kw) for at, (homes, kw) in pairs]
        schedule = runnable_schedule(devices, needs, schedule, rooms.__getitem__)
    is_scarce = proposal.prices.max(axis=1) - wholesale >= 0.99 * rules.max_premium
    is_dearer = (
        proposal.prices - wholesale[:, None] * horizon.feeder.import_slopes
        > 0.01 * rules.max_premium
    )
    is_rationed = (is_scarce[:, None] & is_dearer)[:, agents[0].aggregator[devices.household]]
    caps_kw = np.where(is_rationed, schedule.charge_kw, np.inf)
    return caps_kw if needs.most_kw is None else np.minimum(caps_kw, needs.most_kw)
