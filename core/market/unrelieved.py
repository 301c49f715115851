"""From a clearing that leans on the supplier of last resort to what the feeder truly carries."""

import math
from dataclasses import replace

import numpy as np

from fairfeeder.core.arrays import Floats
from fairfeeder.core.errors import PowerFlowError
from fairfeeder.core.market.constraints import Constraints
from fairfeeder.core.market.giving_way import kept_by
from fairfeeder.core.market.limits import BROKEN, in_words, list_limits
from fairfeeder.core.market.problem import MarketProblem
from fairfeeder.core.market.results import Allocation, Clearing

# Per kWh: round-off in a price at the bound.
_AT_BOUND = 1e-9


def without_last_resort(
    market: MarketProblem, clearing: Clearing, shadow_prices: Floats | None
) -> Clearing:
    """The same prices, with the true powers, flows and limits."""
    supplier = market.aggregators.last_resort
    assert supplier is not None
    sold_kw = supplier.sold_kw(clearing.chosen.dlmp)
    chosen = _true(market, clearing.chosen)
    clearing = replace(clearing, chosen=chosen, efficient=_true(market, clearing.efficient))
    if not sold_kw.any():
        return clearing
    if chosen.flow is None or chosen.dlmp.max() > supplier.bound + _AT_BOUND:
        why = "the feeder's voltage collapses" if chosen.flow is None else "no relief is in reach"
        return replace(
            clearing,
            status="infeasible",
            notes=(f"At the highest price that market.max_premium allows, {why}.",),
            components={name: np.full(len(sold_kw), math.nan) for name in clearing.components},
            limits=tuple(replace(limit, shadow_price=math.nan) for limit in clearing.limits),
            warm_start=None,
        )
    grid, supply = market.grid, market.rules.supply
    margins = market.margins and kept_by(chosen.flow, market.margins, grid, supply)
    market.limits, asked = Constraints(grid, supply, market.power_unit, margins), market.limits
    try:
        limits = list_limits(market, chosen.flow, chosen.operator_surplus, shadow_prices)
        broken = np.flatnonzero(market.limits.at(chosen.flow) > BROKEN)
        what = in_words(market, chosen.flow, broken) if len(broken) else None
    finally:
        market.limits = asked
    unrelieved_kw, note = 0.0, "The premium is at its bound"
    if what:
        unrelieved_kw = float(sold_kw.sum())
        note += f", and {what}: {unrelieved_kw:,.1f} kW more would have to go."
    else:
        note += ", so the margins gave way." if margins else "."
    return replace(
        clearing,
        notes=(note, *clearing.notes),
        limits=limits,
        margins=margins,
        last_resort_kw=sold_kw,
        unrelieved_kw=unrelieved_kw,
    )


def _true(market: MarketProblem, allocation: Allocation) -> Allocation:
    supplier = market.aggregators.last_resort
    assert supplier is not None
    if not (sold_kw := supplier.sold_kw(allocation.dlmp)).any():
        return allocation
    power_kw, imagined = allocation.power_kw + sold_kw, allocation.flow
    try:
        flow = imagined and market.grid.flow(power_kw, market.reactive_kvar, imagined)
    except PowerFlowError:
        flow = None
    if flow is None or imagined is None:
        return replace(
            allocation, power_kw=power_kw, flow=None, welfare=math.nan, operator_surplus=math.nan
        )
    more_cost = market.wholesale_price * (flow.import_kw - imagined.import_kw)
    return replace(
        allocation,
        power_kw=power_kw,
        flow=flow,
        welfare=allocation.welfare + float(np.sum(supplier.cost(sold_kw))) - more_cost,
        operator_surplus=market.surplus(allocation.dlmp, power_kw, flow),
    )
