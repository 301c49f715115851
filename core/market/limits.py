"""The limits that bind or are broken, by name and in their own units."""

import math
from itertools import chain

import numpy as np

from fairfeeder.core.alma.problem import FEASIBLE, Duals
from fairfeeder.core.arrays import Floats, Ints, largest
from fairfeeder.core.grid import PowerFlow
from fairfeeder.core.market.point import MarketPoint
from fairfeeder.core.market.problem import MarketProblem
from fairfeeder.core.market.results import Limit, LimitKind
from fairfeeder.core.messages import listed

BROKEN = 1e-6
"""How far past a limit counts as breaking it: in pu, or as a share of a rating or of all power."""

_SUBSTATION = "substation"
_CLAUSES = {
    "min_voltage": "the voltage is below {limit:g} pu at {where}",
    "max_voltage": "the voltage is above {limit:g} pu at {where}",
    "current": "the current is above the rating of {where}",
    "import": "the import is above {limit:g} kW",
    "export": "the export is above {limit:g} kW",
    "supply": "the import is not the fixed {limit:g} kW",
}
# In retail prices: a multiplier that moves no price by more than about this does not bind.
_NEGLIGIBLE = 1e-12
# Gradients that agree to this share are one limit's: the accuracy of the sensitivities.
_SAME_GRADIENT = 1e-7


def shadow_prices_at(point: MarketPoint, duals: Duals) -> Floats:
    """By row, money per hour for a unit of the scaled constraint: `lambda / welfare's weight`.

    Limits that are one and the same, as at a bus and on the idle spur past it, are priced at the
    bus that has homes, or else at the first. The solver's own choice follows round-off.
    """
    market = point.market
    weight = point.welfare_weight(duals.weights, duals.multipliers)
    prices = duals.multipliers * (market.money_unit / weight)
    in_feeder = slice(0, market.rows.current.stop)
    priced = prices[in_feeder].nonzero()[0]
    tight = (point.constraints[in_feeder] > -10 * FEASIBLE).nonzero()[0]
    if not 0 < len(priced) < len(tight):
        return prices
    _, jacobian = point.derivatives()
    gradients = jacobian[tight]
    for row, gradient in zip(priced.tolist(), jacobian[priced], strict=True):
        gaps = np.abs(gradients - gradient).max(axis=1)
        same = gaps <= _SAME_GRADIENT * largest(np.abs(gradient))
        if same.sum() > 1 and (named := _row_to_name(market, tight[same])) != row:
            prices[named], prices[row] = prices[named] + prices[row], 0.0
    return prices


def _row_to_name(market: MarketProblem, rows: Ints) -> int:
    grid = market.grid
    matrix, home_nodes = grid.network.voltages.matrix, set(chain(*chain(*grid.connections)))
    for row, quantity in zip(rows.tolist(), market.rows.quantity[rows].tolist(), strict=True):
        if quantity < grid.voltage_count:
            nodes = matrix.indices[matrix.indptr[quantity] : matrix.indptr[quantity + 1]]
            if home_nodes.issuperset(nodes.tolist()):
                return row
    return int(rows[0])


def list_limits(
    market: MarketProblem,
    flow: PowerFlow,
    surplus: float,
    shadow_prices: Floats | None,
    holding: Floats | None = None,
) -> tuple[Limit, ...]:
    """`shadow_prices` are known only where the interval is optimal.

    A limit that only holds fairness back has none, and is listed if it has a price in `holding`.
    """
    constraints = market.limits
    excess = constraints.at(flow)
    shown = excess > BROKEN
    if shadow_prices is not None:
        # The budget is only pursued once the feeder's limits are met.
        excess[market.rows.budget] = -surplus / market.money_unit
        shown |= excess > BROKEN
        shown |= (
            np.fmax(shadow_prices, 0.0 if holding is None else holding)
            > _NEGLIGIBLE * market.money_unit
        )
    elif not shown.any():
        shown = excess > 0
    limits = []
    for row in shown[: market.rows.welfare].nonzero()[0].tolist():
        element, kind, value, limit = _describe(market, flow, surplus, row)
        per_unit = 1 / market.money_unit if kind == "budget" else constraints.sign[row]
        # A fixed supply has no slack side, so its price is that of one more kW.
        per_unit = per_unit if kind == "supply" else abs(per_unit)
        shadow_price = math.nan if shadow_prices is None else shadow_prices[row] * per_unit
        broken = bool(excess[row] > (0.0 if shadow_prices is None else BROKEN))
        numbers = float(value), float(limit), float(shadow_price)
        limits.append(Limit(element, kind, *numbers, broken, float(constraints.margin[row])))
    return tuple(limits)


def in_words(market: MarketProblem, flow: PowerFlow, rows: Ints) -> str:
    """What is wrong at these broken rows, as a clause that names the worst of each kind first."""
    excess = market.limits.at(flow)
    by_kind: dict[LimitKind, tuple[float, list[str]]] = {}
    for row in rows[np.argsort(-excess[rows], kind="stable")].tolist():
        element, kind, _, limit = _describe(market, flow, math.nan, row)
        by_kind.setdefault(kind, (limit, []))[1].append(element)
    clauses = (
        _CLAUSES[kind].format(limit=limit, where=listed(elements, most=3))
        for kind, (limit, elements) in by_kind.items()
    )
    return listed(clauses)


def _describe(
    market: MarketProblem, flow: PowerFlow, surplus: float, row: int
) -> tuple[str, LimitKind, float, float]:
    """A row's element, kind, value and limit."""
    grid, supply, rows = market.grid, market.rules.supply, market.rows
    network, quantity = grid.network, int(rows.quantity[row])
    if row < rows.max_voltage.stop:
        name, voltage = network.voltages.names[quantity], flow.voltage_pu[quantity]
        if row < rows.min_voltage.stop:
            return name, "min_voltage", voltage, grid.min_voltage_pu
        return name, "max_voltage", voltage, grid.max_voltage_pu
    if row < rows.current.stop:
        branch = row - rows.current.start
        name = network.currents.names[branch]
        return name, "current", flow.current_a[branch], network.max_current_a[branch]
    if row == rows.max_import:
        return _SUBSTATION, "import", flow.import_kw, supply.max_import_kw
    if row == rows.max_export:
        return _SUBSTATION, "export", -flow.import_kw, supply.max_export_kw
    if row == rows.budget:
        return "operator", "budget", surplus, 0.0
    return _SUBSTATION, "supply", flow.import_kw, market.fixed_supply_kw
