"""A price's six components: the terms of the stationarity condition at the solution.

Setting the Lagrangian's derivative by `q_k` to 0, and dividing by welfare's weight `w`, gives

    c_k = (c0 + lambda_supply / w) * dP0/dp_k            energy, and loss
          + sum of lambda * d constraint / dq_k / w      voltage, congestion and budget
          - xi_J * dJ/dq_k / w                           fairness
"""

import numpy as np

from fairfeeder.core.alma.kinks import active_sides
from fairfeeder.core.alma.problem import Duals
from fairfeeder.core.arrays import Floats, count_nonzero, largest
from fairfeeder.core.market.point import FAIRNESS, MarketPoint
from fairfeeder.core.market.policies import Solution

# A component this many times the highest price explains nothing.
_OUTSIZED = 2.0
_BINDS = 1e-6


def price_components(solution: Solution) -> dict[str, Floats]:
    """Per kWh, by aggregator. Each is worked out from its own multiplier; none is a remainder."""
    point, multipliers = solution.point, solution.duals.multipliers
    weight = point.welfare_weight(solution.duals.weights, multipliers)
    budget, fairness = point.market.money_unit / weight * _terms_with_slopes(solution)
    return _feeder_terms(point, multipliers, weight) | {"budget": budget, "fairness": fairness}


def _feeder_terms(point: MarketPoint, multipliers: Floats, weight: float) -> dict[str, Floats]:
    market, rows = point.market, point.market.rows
    to_price = market.money_unit / weight
    _, jacobian = point.derivatives()

    def term(limits: slice) -> Floats:
        if not count_nonzero(multipliers[limits]):
            return np.zeros(len(point.position))
        weights = np.zeros(len(multipliers))
        weights[limits] = to_price * multipliers[limits]
        return weights @ jacobian

    supply = multipliers[rows.above_supply] - multipliers[rows.below_supply]
    energy = market.wholesale_price + to_price * supply / market.power_unit
    return {
        "energy": np.full(len(point.position), energy),
        "loss": energy * (point.network.sensitivities.import_gradient - 1.0),
        "voltage": term(slice(rows.min_voltage.start, rows.max_voltage.stop)),
        "congestion": term(slice(rows.current.start, rows.max_export + 1)),
    }


def explained(
    components: dict[str, Floats], chosen: Solution, efficient: Solution, dlmp: Floats
) -> tuple[dict[str, Floats], Duals]:
    """The same prices, in components of a size that explains them; and the duals to match.

    Where fairness can rise no further, it pulls against a limit or the budget with a weight that
    has no bound, and their terms cancel. The limits then keep the multipliers that welfare alone
    gives them, and what they only hold fairness back by counts as fairness.
    """
    point, market = chosen.point, chosen.point.market
    usual = max(market.rules.retail_price, abs(market.wholesale_price))
    most = _OUTSIZED * max(largest(np.abs(dlmp)), usual)
    if max(largest(np.abs(part)) for part in components.values()) <= most:
        return components, chosen.duals
    weight = efficient.point.welfare_weight(efficient.duals.weights, efficient.duals.multipliers)
    multipliers = efficient.duals.multipliers / weight * (point.constraints > -_BINDS)
    multipliers[market.rows.budget :] = 0.0
    # A budget that can only just be met pulls against the limits in the same way.
    pull = max(largest(np.abs(part)) for part in _feeder_terms(point, multipliers, 1.0).values())
    multipliers *= min(1.0, most / 2 / pull) if pull > most else 1.0
    terms = _feeder_terms(point, multipliers, 1.0)
    rest, nothing = dlmp - sum(terms.values()), np.zeros(len(dlmp))
    budget, fairness = (rest, nothing) if chosen is efficient else (nothing, rest)
    return terms | {"budget": budget, "fairness": fairness}, Duals(
        np.array([1.0, 0.0]), multipliers
    )


def _terms_with_slopes(solution: Solution) -> Floats:
    """The budget's and fairness's terms, (2, aggregators), which depend on an aggregator's slope.

    On a kink they are the mix of its two sides in which the Lagrangian's gradient `g` is 0:

        (far * g_near - near * g_far) / (g_near - g_far)

    Written so, a steep side's huge terms are weighed by the other side's gradient, and none cancel.
    """
    point, duals = solution.point, solution.duals
    near = _one_side(point, duals)
    if not (count_nonzero(solution.bound_multipliers) and count_nonzero(near)):
        return near
    sides = active_sides(point, solution.bound_multipliers)
    far_side = point.across(sides)
    near_gradient, far_gradient = duals.gradient(point), duals.gradient(far_side)
    straddled = (sides != 0) & (near_gradient * far_gradient < 0)
    jump = np.where(straddled, near_gradient - far_gradient, 1.0)
    far = _one_side(far_side, duals)
    stiller = np.where(np.abs(far_gradient) < np.abs(near_gradient), far, near)
    return np.where(straddled, (far * near_gradient - near * far_gradient) / jump, stiller)


def _one_side(point: MarketPoint, duals: Duals) -> Floats:
    gradients, jacobian = point.derivatives()
    row = point.market.rows.budget
    budget = duals.multipliers[row] * jacobian[np.array([row])][0]
    # Adding 0 turns the products' negative zeros into zeros.
    return np.array([budget, -duals.weights[FAIRNESS] * gradients[FAIRNESS]]) + 0.0
