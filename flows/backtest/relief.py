"""What a little more room at a limit is worth, found by granting it.

A shadow price holds only at the margin, only for the forecast, and says nothing of export limits.
So each interval that a limit held back is cleared and lived again with that limit moved.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from fairfeeder.core.errors import PowerFlowError
from fairfeeder.core.grid import Grid
from fairfeeder.core.headroom import Limits, of_import, quantities
from fairfeeder.core.market.curtailment import curtailment_cost
from fairfeeder.core.market.results import LimitKind
from fairfeeder.core.market.terms import Households
from fairfeeder.core.market.utilities import utility_of
from fairfeeder.flows.backtest.replay import Replay
from fairfeeder.flows.homes.offer import offer_in
from fairfeeder.flows.homes.response import HomeResponse
from fairfeeder.flows.site.market import Market
from fairfeeder.flows.site.wording import LIMIT_KINDS
from fairfeeder.flows.stored.plan import Interval

_NO_KW = 1e-6


@dataclass(frozen=True)
class Relief:
    element: str
    kind: LimitKind
    gain: float
    """In welfare, for an hour, from the kind's step more room."""
    by_export_limits: bool
    """Whether those held the interval back, and no price did."""


def reliefs(replay: Replay, true_homes: Sequence[Households]) -> Iterator[Relief]:
    """Devices run as they did. With a guard there are none, since it would use the room first."""
    if replay.guard_acts is not None:
        return
    intervals, done = replay.in_force.intervals, replay.behaviour
    lived = [
        replace(ran, pv_kw=true.pv_kw)
        for ran, true in zip(done.homes or true_homes, true_homes, strict=True)
    ]
    clipped_kw = done.clipped_kw.sum(axis=1)
    roomier: dict[tuple[LimitKind, str], Market] = {}
    for interval, homes, clipped in zip(intervals, lived, clipped_kw.tolist(), strict=True):
        if interval.is_stored or interval.clear().status != "optimal":
            continue
        by_price = sorted(interval.clear().limits, key=lambda limit: abs(limit.shadow_price))
        # A voltage limit is one for the whole feeder, so it is named where it costs most.
        held: dict[tuple[LimitKind, str], tuple[str, bool]] = {
            (limit.kind, limit.element * (limit.kind == "current")): (limit.element, False)
            for limit in by_price
            if limit.kind != "budget"
        }
        if not (held or clipped > _NO_KW):
            continue
        try:
            welfare, tightest = _lived(interval, homes)
            if clipped > _NO_KW:
                kind, element = tightest
                held.setdefault((kind, element * (kind == "current")), (element, True))
            for key, (element, by_export_limits) in held.items():
                if key not in roomier:
                    roomier[key] = _with_more_room(interval.market, *key)
                gain = _lived(interval.under(roomier[key]), homes)[0] - welfare
                yield Relief(element, key[0], gain, by_export_limits)
        except PowerFlowError:
            continue


def _lived(interval: Interval, homes: Households) -> tuple[float, tuple[LimitKind, str]]:
    """The welfare for an hour, and the nearest limit on the side of export."""
    market, positions = interval.market, interval.publish().positions
    answer = HomeResponse.at(market.site.settings).to(offer_in(interval), homes)
    answer = answer.within_curves(market, homes, positions)
    power_kw = (
        answer.consumption_kw - answer.pv_kw + (0 if homes.device_kw is None else homes.device_kw)
    )
    flow = market.flow(power_kw, replace(homes, pv_kw=answer.pv_kw), positions=positions)
    value = utility_of(homes, market.rules).value(answer.consumption_kw)
    value -= curtailment_cost(homes, answer.pv_kw, market.rules)

    grid, network = market.grid, market.grid.network
    limits = Limits(grid, market.rules.supply, float(np.abs(power_kw).sum()))
    excess = np.where(of_import(grid, flow.phasors), -np.inf, limits.excess(quantities(flow)))
    at = int(excess.argmax()) % limits.count
    kind: LimitKind = "max_voltage" if at < grid.voltage_count else "current"
    names = (*network.voltages.names, *network.currents.names)
    tightest: tuple[LimitKind, str] = (
        (kind, names[at]) if at < len(names) else ("export", "substation")
    )
    return float(value.sum()) - interval.wholesale_price * flow.import_kw, tightest


def _with_more_room(market: Market, kind: LimitKind, branch: str) -> Market:
    grid, supply, step = market.grid, market.rules.supply, LIMIT_KINDS[kind].step
    if kind in ("import", "export", "supply"):
        name = "contracted_kw" if kind == "supply" else f"max_{kind}_kw"
        mode = "contracted" if kind == "supply" else supply.mode
        supply = replace(supply, mode=mode, **{name: getattr(supply, name) + step})
        return replace(market, rules=replace(market.rules, supply=supply))
    network = grid.network
    more_a = step * (np.array(network.currents.names) == branch)
    lowest_pu = grid.min_voltage_pu - step * (kind == "min_voltage")
    highest_pu = grid.max_voltage_pu + step * (kind == "max_voltage")
    network = replace(network, max_current_a=network.max_current_a + more_a)
    return replace(market, grid=Grid(network, grid.connections, lowest_pu, highest_pu, grid.curves))
