"""IPOPT's second opinion on a clearing, and shadow prices by clearing again."""

import math
from dataclasses import replace

import numpy as np

from benchmarks.peers.market import Peer
from fairfeeder.core.grid import Grid
from fairfeeder.core.market.clearing import clear_interval

WELFARE_TOLERANCE = 1e-6
"""As a share of what all demand and PV are worth at retail."""


def worth(case):
    total_kw = case.households.demand_kw.sum() + case.households.pv_kw.sum()
    return case.rules.retail_price * (total_kw or 1.0)


def budget_relaxed(clearing):
    return any(limit.kind == "budget" and limit.broken for limit in clearing.limits)


def second_opinion(case, clearing, peer=None):
    """What IPOPT makes of the efficient point. Only a verdict that starts with "wrong" refutes it.

    The problem is not convex, so IPOPT may fail, or stop at a local optimum with less welfare.
    """
    peer = peer or Peer(case.grid, case.rules.utility)
    interval = peer.interval(case.households, case.price, case.rules)
    retail = case.rules.retail_price
    if clearing.status == "not-converged":
        return "wrong: not converged"
    if clearing.status == "infeasible":
        starts = (case.price, 5 * retail, -retail)
        if any(peer.without_budget(interval, price).solved for price in starts):
            return "wrong: IPOPT finds a feasible point"
        return "infeasible"

    free = peer.without_budget(interval)
    if not free.solved:
        return "IPOPT fails"
    relaxed, found = budget_relaxed(clearing), [free]
    if not interval.balances(free):
        prices = [free.price, clearing.efficient.dlmp]
        if relaxed:
            prices += [np.full(len(free.price), price) for price in (0.0, retail, 3 * retail)]
        found += [peer.with_budget(interval, peer.moved(interval, free, price)) for price in prices]
    balanced = [point for point in found if point.solved and interval.balances(point)]
    if relaxed and balanced:
        return f"wrong: IPOPT balances the budget, with a surplus of {balanced[0].surplus:.3g}"
    if not (relaxed or balanced):
        return "IPOPT fails"
    best = max(point.welfare for point in balanced or [free])
    gain = (best - clearing.efficient.welfare) / worth(case)
    if gain > WELFARE_TOLERANCE:
        return f"wrong: IPOPT finds {gain:.3g} more welfare"
    if gain + _borrowed(clearing) / worth(case) < -WELFARE_TOLERANCE:
        return "IPOPT finds less"
    return "relaxed" if relaxed else "same"


def _borrowed(clearing):
    """The welfare owed to overstepping limits within their tolerance, which IPOPT never does."""
    binding = [limit for limit in clearing.limits if not limit.broken]
    return sum(abs(limit.shadow_price * (limit.value - limit.limit)) for limit in binding)


def second_opinion_on_balance(case, clearing, peer=None):
    """What IPOPT makes of the `balanced` point, which is a local optimum by definition.

    Started there, IPOPT must not lessen the larger of the welfare lost and the index wanting.
    """
    if clearing.status != "optimal":
        return "infeasible" if clearing.status == "infeasible" else "wrong: not converged"
    rule, chosen = case.rules.fairness, clearing.chosen
    index = getattr(chosen, f"jain_{rule.basis}")
    if not getattr(clearing.efficient, f"jain_{rule.basis}") < rule.target - 1e-6:
        return "left alone"
    bill = case.rules.retail_price * case.households.demand_kw.sum()
    loss = (clearing.efficient.welfare - chosen.welfare) / bill
    unfairness = rule.weight * (rule.target - index)

    peer = peer or Peer(case.grid, case.rules.utility)
    interval = peer.interval(case.households, case.price, case.rules)
    efficient = peer.efficient(interval)
    same_start = abs(efficient.welfare - clearing.efficient.welfare) < 1e-6 * worth(case)
    if not (efficient.solved and same_start) or math.isnan(interval.index(efficient, efficient)):
        return "IPOPT fails"
    found = peer.balanced(interval, efficient, chosen.dlmp)
    if not found.solved:
        return "IPOPT fails"
    shortfall = max(
        (efficient.welfare - found.welfare) / bill,
        rule.weight * (rule.target - interval.index(found, efficient)),
    )
    gain = max(loss, unfairness) - shortfall
    if gain > 10 * WELFARE_TOLERANCE * worth(case) / bill:
        return f"wrong: IPOPT comes {gain:.3g} nearer the ideal ({loss=:.4g}, {unfairness=:.4g})"
    return "same" if gain > -1e-5 else "IPOPT finds less"


def shadow_price_brackets(case, clearing, step=1e-6):
    """For each kind of binding limit: its shadow price, and welfare's slopes on either side.

    All limits of a kind move together, since two that bind alike share one price between them.
    Both are shares of the case's worth, for a move of one in `_with_room`'s units.
    """
    for kind in sorted({limit.kind for limit in clearing.limits if not limit.broken}):
        units = {"current": None, "budget": worth(case), "min_voltage": 0.05, "max_voltage": 0.05}
        unit = units.get(kind, worth(case) / case.rules.retail_price)
        claimed = sum(
            limit.shadow_price * (unit or limit.limit)
            for limit in clearing.limits
            if limit.kind == kind
        )
        if kind == "budget" and not case.price:
            continue
        moved = [
            clear_interval(*_with_room(case, kind, side * step * (unit or 1.0)).arguments)
            for side in (1, -1)
        ]
        if all(other.status == "optimal" and not budget_relaxed(other) for other in moved):
            looser, tighter = (other.chosen.welfare - clearing.chosen.welfare for other in moved)
            slopes = sorted([looser / step, -tighter / step])
            yield kind, claimed / worth(case), [slope / worth(case) for slope in slopes]


def _with_room(case, kind, room):
    """The case with more room in every limit of a kind: pu, share of a rating, kW or money."""
    grid, supply = case.grid, case.rules.supply
    keys = {"import": "max_import_kw", "export": "max_export_kw", "supply": "contracted_kw"}
    if kind in keys:
        if supply.mode == "islanded":
            supply = replace(supply, mode="contracted", contracted_kw=0.0)
            case = replace(case, rules=replace(case.rules, power_factor=1.0))
        supply = replace(supply, **{keys[kind]: getattr(supply, keys[kind]) + room})
        return replace(case, rules=replace(case.rules, supply=supply))
    ratings = grid.network.max_current_a * (1 + room * (kind == "current"))
    moved = Grid(
        replace(grid.network, max_current_a=ratings),
        grid.connections,
        grid.min_voltage_pu - room * (kind == "min_voltage"),
        grid.max_voltage_pu + room * (kind == "max_voltage"),
    )
    if kind == "budget":
        # The operator does not pay for the empty feeder's import, so raising it is a subsidy.
        empty = moved.base_case
        moved.base_case = replace(empty, import_kw=empty.import_kw + room / case.price)
    return replace(case, grid=moved)
