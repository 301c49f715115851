"""Devices on one phase of a three-phase connection.

A home has one price for all its phases, so no price can keep such a device within its own phase's
limits. It is held there by a cap on its power instead, which its home's limit then publishes.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from fairfeeder.core.arrays import Floats, sums
from fairfeeder.core.controls.settling import settle
from fairfeeder.core.devices.model import Devices, Needs
from fairfeeder.core.devices.stores import plugged_rating_kw
from fairfeeder.core.errors import PowerFlowError
from fairfeeder.core.grid import Grid
from fairfeeder.core.headroom import Limits, quantities
from fairfeeder.core.market.terms import Households, Margins, Rules

_BISECTIONS = 12


def phase_caps_kw(
    grids: Sequence[Grid],
    agents: Sequence[Households],
    rules: Rules,
    devices: Devices,
    needs: Needs,
    margins: Sequence[Margins | None],
) -> Floats | None:
    """Intervals by devices: one level, at which the feeder holds with all of them drawing it."""
    if not (is_phased := devices.on_one_phase).any():
        return None
    ratings_kw = plugged_rating_kw(devices, needs) * is_phased
    levels = [
        _level_kw(*each, rules, devices)
        for each in zip(grids, agents, margins, ratings_kw, strict=True)
    ]
    # Below its least power a charger could never run. The rounding has those take turns.
    return np.where(is_phased, np.maximum(np.array(levels)[:, None], devices.least_kw), np.inf)


def _level_kw(
    grid: Grid,
    homes: Households,
    margins: Margins | None,
    rating_kw: Floats,
    rules: Rules,
    devices: Devices,
) -> float:
    owner, count = homes.aggregator, len(grid.connections)
    limits = Limits(
        grid, replace(rules.supply, mode="market"), float(homes.demand_kw.sum()), margins
    )
    reactive_kvar = rules.reactive_kvar(sums(owner, homes.demand_kw, count))

    def excess(level_kw: float) -> Floats:
        loaded = devices.running_in(homes, np.minimum(rating_kw, level_kw))
        assert loaded.device_kw is not None
        power_kw = sums(owner, homes.demand_kw - homes.pv_kw + loaded.device_kw, count)
        try:
            flow = settle(grid.carrying(loaded), power_kw, reactive_kvar).flow
        except PowerFlowError:
            return np.full(2 * limits.count, np.inf)
        return limits.excess(quantities(flow))

    low, high = 0.0, float(rating_kw.max())
    allowed = np.maximum(excess(0.0), 0.0) if high else np.inf
    if not high or (excess(high) <= allowed).all():
        return np.inf
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        low, high = (middle, high) if (excess(middle) <= allowed).all() else (low, middle)
    return low
