"""A price's six components: the terms of the stationarity condition at the solution."""

import numpy as np

from core.alma.problem import Duals
from core.arrays import Floats
from core.market.policies import Reached
from core.market.problem import MarketPoint, Row


def price_components(reached: Reached) -> dict[str, Floats]:
    """Each is worked out from its own multiplier; none is a remainder."""
    point, duals = reached.point, reached.duals
    market = point.stage.market
    multipliers = duals.multipliers
    to_price = market.money_unit / point.welfare_weight(duals.weights, multipliers)
    jacobian = point.derivatives()[1]

    def term(rows: slice) -> Floats:
        if not multipliers[rows].any():
            return np.zeros(len(point.position))
        weights = np.zeros(len(multipliers))
        weights[rows] = to_price * multipliers[rows]
        return weights @ jacobian

    supply = multipliers[Row.ABOVE_SUPPLY] - multipliers[Row.BELOW_SUPPLY]
    energy = market.wholesale_price + to_price * supply / market.power_unit
    voltage_rows = 2 * market.grid.voltage_count
    budget, fairness = to_price * _terms_with_slopes(reached)
    return {
        "energy": np.full(len(point.position), energy),
        "loss": energy * (point.physics.sensitivities.import_gradient - 1.0),
        "voltage": term(slice(0, voltage_rows)),
        "congestion": term(slice(voltage_rows, Row.ABOVE_SUPPLY)),
        "budget": budget,
        "fairness": fairness,
    }


def _terms_with_slopes(reached: Reached) -> Floats:
    """The budget's and fairness's terms, which depend on an aggregator's slope.

    On a kink the slope is the value between its two sides that the multipliers imply.
    """
    point, pressed = reached.point, reached.wall_multipliers
    near = _one_side(point, reached.duals)
    if not (pressed.any() and near.any()):
        return near
    sides = np.sign(pressed).astype(int)
    sides *= np.where(sides > 0, point.upper, point.lower) == point.position
    change = _one_side(point.across(sides), reached.duals) - near
    total = change.sum(axis=0)
    share = np.divide(pressed * np.abs(sides), total, out=np.zeros(len(total)), where=total != 0)
    return near + np.clip(share, 0.0, 1.0) * change


def _one_side(point: MarketPoint, duals: Duals) -> Floats:
    gradients, jacobian = point.derivatives()
    budget = jacobian[np.array([len(point.constraints) + Row.BUDGET])][0]
    # Adding 0 turns the products' negative zeros into zeros.
    return (
        np.array([duals.multipliers[Row.BUDGET] * budget, -duals.weights[1] * gradients[1]]) + 0.0
    )
