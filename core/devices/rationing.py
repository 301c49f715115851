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
# A cut lowers the prices a little, and people then use a little more.
_OVERSHOOT = 1.2
# A trace of margin keeps round-off from showing as load that is unrelieved.
_TRACE_PU, _TRACE_SHARE = 1e-5, 5e-4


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
    ratings_a = np.nan_to_num(grids[0].network.max_current_a, posinf=0)
    trace_pu, share = np.full(grids[0].voltage_count, _TRACE_PU), _TRACE_SHARE
    margins = [
        Margins(trace_pu, 0 * trace_pu, share * ratings_a, share * agents[0].demand_kw.sum())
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
    return np.where(is_rationed, schedule.charge_kw, np.inf)


def cuts_kw(
    devices: Devices, charge_kw: Floats, worsening: Floats, unrelieved_kw: Floats
) -> Floats:
    """Caps that take each interval's unrelieved load off the devices, alike for all that worsen it.

    `worsening` is the share of each one's power that counts. One that is left below its least
    power stops, and its part goes to the next.
    """
    caps_kw = np.full(charge_kw.shape, np.inf)
    for at in np.flatnonzero(unrelieved_kw).tolist():
        drawn_kw = float(worsening[at].dot(charge_kw[at]))
        kept = max(1 - _OVERSHOOT * unrelieved_kw[at] / drawn_kw, 0.0) if drawn_kw else 0.0
        left_kw = 0.0
        for device in np.flatnonzero(worsening[at]).tolist():
            share, planned_kw = worsening[at, device], charge_kw[at, device]
            left_kw += kept * share * planned_kw
            cap_kw = min(left_kw / share, planned_kw)
            caps_kw[at, device] = cap_kw * (cap_kw >= min(devices.least_kw[device], planned_kw))
            left_kw -= share * caps_kw[at, device]
    return caps_kw
