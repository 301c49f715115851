"""The limits that bind or are broken, by name and in their own units."""

import math
from itertools import chain

import numpy as np

from fairfeeder.core.alma.problem import FEASIBLE, Duals
from fairfeeder.core.arrays import Floats, Ints, largest
from fairfeeder.core.grid import PowerFlow
from fairfeeder.core.market.problem import MarketPoint, MarketProblem, Row
from fairfeeder.core.market.results import Limit, LimitKind

BROKEN = 1e-6
"""How far past a limit counts as breaking it: in pu, or as a share of a rating or of all power."""

_SUBSTATION = "substation"
# In retail prices: a multiplier that moves no price by more than about this does not bind.
_NEGLIGIBLE = 1e-12


def shadow_prices_at(point: MarketPoint, duals: Duals) -> Floats:
    """Money for a unit of each scaled constraint.

    Limits that are one and the same, as at a bus and on the idle spur beyond it, are priced at
    the bus that has homes, or else at the first. The solver's own choice follows round-off.
    """
    weight = point.welfare_weight(duals.weights, duals.multipliers)
    prices = duals.multipliers * (point.stage.market.money_unit / weight)
    priced = prices[: Row.IMPORT].nonzero()[0]
    tight = (point.constraints[: Row.IMPORT] > -10 * FEASIBLE).nonzero()[0]
    if not 0 < len(priced) < len(tight):
        return prices
    jacobian = point.derivatives()[1]
    gradients = jacobian[tight]
    for row, gradient in zip(priced.tolist(), jacobian[priced], strict=True):
        same = np.abs(gradients - gradient).max(axis=1) <= 1e-7 * largest(np.abs(gradient))
        if same.sum() > 1 and (named := _to_name(point.stage.market, tight[same])) != row:
            prices[named], prices[row] = prices[named] + prices[row], 0.0
    return prices


def _to_name(market: MarketProblem, rows: Ints) -> int:
    grid = market.grid
    matrix, homes = grid.network.voltages.matrix, set(chain(*chain(*grid.connections)))
    for row, gauge in zip(rows.tolist(), market.quantity[rows].tolist(), strict=True):
        span = matrix.indptr[gauge : gauge + 2]
        if gauge < grid.voltage_count and homes.issuperset(matrix.indices[slice(*span)].tolist()):
            return row
    return int(rows[0])


def list_limits(
    market: MarketProblem, flow: PowerFlow, surplus: float, shadow_prices: Floats | None
) -> tuple[Limit, ...]:
    """`shadow_prices` are known only where the interval is optimal."""
    rows = market.network_rows(flow)
    listed = rows > BROKEN
    if shadow_prices is not None:
        # The budget is only pursued once the feeder's limits are met.
        rows[Row.BUDGET] = -surplus / market.money_unit
        listed |= rows > BROKEN
        listed |= shadow_prices > _NEGLIGIBLE * market.money_unit
    elif not listed.any():
        listed = rows > 0
    limits = []
    for row in listed[: Row.WELFARE].nonzero()[0].tolist():
        element, kind, value, limit = _describe(market, flow, surplus, row)
        per_unit = 1 / market.money_unit if kind == "budget" else market.sign[row]
        # A fixed supply has no slack side, so its price is that of one more kW.
        per_unit = per_unit if kind == "supply" else abs(per_unit)
        shadow_price = math.nan if shadow_prices is None else shadow_prices[row] * per_unit
        broken = bool(rows[row] > (0.0 if shadow_prices is None else BROKEN))
        numbers = float(value), float(limit), float(shadow_price)
        limits.append(Limit(element, kind, *numbers, broken, float(market.margin[row])))
    return tuple(limits)


def worst_breach(market: MarketProblem, flow: PowerFlow) -> float:
    return largest(market.network_rows(flow))


def _describe(
    market: MarketProblem, flow: PowerFlow, surplus: float, row: int
) -> tuple[str, LimitKind, float, float]:
    grid, supply = market.grid, market.rules.supply
    gauge, from_end = int(market.quantity[row]), row - len(market.quantity)
    if gauge < grid.voltage_count:
        name, voltage = grid.network.voltages.names[gauge], flow.voltage_pu[gauge]
        if row == gauge:
            return name, "min_voltage", voltage, grid.min_voltage_pu
        return name, "max_voltage", voltage, grid.max_voltage_pu
    if gauge < grid.magnitude_count:
        branch, network = gauge - grid.voltage_count, grid.network
        name = network.currents.names[branch]
        return name, "current", flow.current_a[branch], network.max_current_a[branch]
    if from_end == Row.IMPORT:
        return _SUBSTATION, "import", flow.import_kw, supply.max_import_kw
    if from_end == Row.EXPORT:
        return _SUBSTATION, "export", -flow.import_kw, supply.max_export_kw
    if from_end == Row.BUDGET:
        return "operator", "budget", surplus, 0.0
    return _SUBSTATION, "supply", flow.import_kw, market.fixed_supply_kw
