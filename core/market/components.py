"""A price's six components: the terms of the stationarity condition at the solution."""

import numpy as np

from fairfeeder.core.alma.kinks import pressed_sides
from fairfeeder.core.alma.problem import Duals
from fairfeeder.core.arrays import Floats, count_nonzero
from fairfeeder.core.market.policies import Reached
from fairfeeder.core.market.problem import MarketPoint, Row


def price_components(reached: Reached) -> dict[str, Floats]:
    """Each is worked out from its own multiplier; none is a remainder."""
    point, duals = reached.point, reached.duals
    market = point.stage.market
    multipliers = duals.multipliers
    to_price = market.money_unit / point.welfare_weight(duals.weights, multipliers)
    jacobian = point.derivatives()[1]

    def term(rows: slice) -> Floats:
        if not count_nonzero(multipliers[rows]):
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
    if not (count_nonzero(pressed) and count_nonzero(near)):
        return near
    sides = pressed_sides(point, pressed)
    beyond = point.across(sides)
    here, there = reached.duals.gradient(point), reached.duals.gradient(beyond)
    between = (sides != 0) & (here * there < 0)
    # Weighing each side by the other's gradient avoids cancelling a steep side's huge terms.
    span = np.where(between, here - there, 1.0)
    far = _one_side(beyond, reached.duals)
    nearer = np.where(np.abs(there) < np.abs(here), far, near)
    return np.where(between, (far * here - near * there) / span, nearer)


def _one_side(point: MarketPoint, duals: Duals) -> Floats:
    gradients, jacobian = point.derivatives()
    budget = jacobian[np.array([len(point.constraints) + Row.BUDGET])][0]
    # Adding 0 turns the products' negative zeros into zeros.
    return (
        np.array([duals.multipliers[Row.BUDGET] * budget, -duals.weights[1] * gradients[1]]) + 0.0
    )
