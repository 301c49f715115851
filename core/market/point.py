"""The market at one allocation, as ALMA sees it: values, gradients and curvature.

The objectives are welfare `W`, in the market's money unit, and the fairness index `J`. With their
weights `xi` and the constraints' multipliers `lambda`, the Lagrangian is

    L = xi_W * W + xi_J * J - lambda @ constraints

Derivatives are by the aggregators' flexible loads, in kW.
"""

import numpy as np

from fairfeeder.core.alma.problem import Curvature, Jacobian
from fairfeeder.core.arrays import Floats, Ints, count_nonzero
from fairfeeder.core.errors import PowerFlowError
from fairfeeder.core.market.aggregators import Answers
from fairfeeder.core.market.fairness import FairnessDerivatives, FairnessIndex, Shares
from fairfeeder.core.market.network_state import NetworkState
from fairfeeder.core.market.pieces import Pieces
from fairfeeder.core.market.problem import MarketProblem
from fairfeeder.core.market.step_bounds import StepBounds

WELFARE, FAIRNESS = 0, 1
"""The objectives' places, among their values, gradients and weights."""

LEAST_WELFARE_WEIGHT = 1e-5
"""Prices are divided by welfare's weight, so it stays above this share of fairness's."""

# The index ignores scale, so a long step can leap to a distant optimum where nobody consumes.
# A climb may change the vector behind the index by only this share in a round.
_LONGEST_FAIR_STEP = 0.8
# The feeder's curvature is a small part of the whole and only steers the steps, so it is kept until
# a multiplier has moved by this share.
_STALE = 0.15
# On a jump the price does not move, and a lossless feeder adds no curvature either. The step's
# program needs some: this many retail prices for each aggregator's size.
_LEAST_JUMP_SLOPE = 1e-8


class Subproblem:
    """What one climb solves: whether the budget, fairness and a least welfare count."""

    def __init__(
        self,
        market: MarketProblem,
        budget: bool = False,
        fairness: FairnessIndex | None = None,
        least_welfare: float | None = None,
    ) -> None:
        self.market, self.budget, self.fairness = market, budget, fairness
        self.least_welfare = least_welfare
        self.bounds = StepBounds(market.aggregators, smooth=not budget and fairness is None)
        self._curvature: Curvature | None = None
        self._curvature_weights: Floats
        self._curvature_leeway: Floats

    def at(self, flexible_kw: Floats, near: MarketPoint | None = None) -> MarketPoint | None:
        """`near` only speeds up the power flow."""
        return self.round(*self.market.aggregators.locate(flexible_kw), near)

    def round(
        self, offset_kw: Floats, pieces: Pieces, near: MarketPoint | None
    ) -> MarketPoint | None:
        """Send the aggregators their power, and run the power flow.

        None where the index is undefined or the feeder collapses.
        """
        market = self.market
        answers = market.answer(offset_kw, pieces)
        power_kw = (pieces.flexible_kw + market.aggregators.fixed_kw) + offset_kw
        shares = None
        if self.fairness is not None:
            shares = self.fairness.shares(power_kw, answers)
            if shares is None:
                return None
        try:
            guess = near.network.voltage_at(power_kw) if near else None
            flow = market.grid.flow_from(guess, power_kw, market.reactive_kvar)
        except PowerFlowError:
            return None
        network = NetworkState(market, power_kw, flow, near.network if near else None)
        return MarketPoint(self, offset_kw, power_kw, answers, shares, network)

    def adopt(self, point: MarketPoint, directions: Ints | None = None) -> MarketPoint:
        """A point of another subproblem, or the same point from the other sides of its kinks."""
        offset_kw, answers, shares = point.position, point.answers, None
        if directions is not None:
            offset_kw, pieces = self.market.aggregators.across(
                offset_kw, answers.pieces, directions
            )
            answers = self.market.answer(offset_kw, pieces)
        if self.fairness is not None:
            shares = self.fairness.shares(point.power_kw, answers)
        return MarketPoint(self, offset_kw, point.power_kw, answers, shares, point.network)

    def network_curvature(self, network: NetworkState, weights: Floats) -> Curvature:
        """The Hessian of the power flow's quantities, weighted.

        It is taken afresh whenever a current's weight moves, since a small current turns quickly.
        """
        known = self._curvature
        if known is None or count_nonzero(
            np.abs(weights - self._curvature_weights) > self._curvature_leeway
        ):
            grid = self.market.grid
            self._curvature_weights, self._curvature_leeway = weights, _STALE * np.abs(weights)
            self._curvature_leeway[grid.voltage_count : grid.magnitude_count] = 0.0
            known = self._curvature = network.sensitivities.curvature(weights)
        return Curvature(known.diagonal, known.factors, known.core, known.dense)


class MarketPoint:
    """ALMA's `Point`. Its position is each aggregator's offset on its piece, in kW."""

    def __init__(
        self,
        subproblem: Subproblem,
        offset_kw: Floats,
        power_kw: Floats,
        answers: Answers,
        shares: Shares | None,
        network: NetworkState,
    ) -> None:
        market, flow = subproblem.market, network.flow
        self.subproblem, self.market = subproblem, market
        self.position, self.power_kw = offset_kw, power_kw
        self.answers, self.shares, self.network, self.flow = answers, shares, network, flow
        market.met_unresponsive |= bool(count_nonzero(answers.pieces.responsive) < len(offset_kw))
        self.lower, self.upper = subproblem.bounds.around(answers.pieces)
        self.welfare = sum(answers.value.tolist()) - market.wholesale_price * flow.import_kw
        self.index = shares.index if shares else 0.0
        self.objectives = np.array([self.welfare / market.money_unit, self.index])
        self.constraints = network.constraints.copy()
        if subproblem.budget:
            surplus = market.surplus(answers.price, power_kw, flow)
            self.constraints[market.rows.budget] = -surplus / market.money_unit
        if subproblem.least_welfare is not None:
            shortfall = subproblem.least_welfare - self.welfare
            self.constraints[market.rows.welfare] = shortfall / market.money_unit
        self._derivatives: tuple[Floats, Jacobian] | None = None
        self._fairness: FairnessDerivatives | None = None

    @property
    def flexible_kw(self) -> Floats:
        return self.answers.pieces.flexible_kw + self.position

    def moved(self, position: Floats) -> MarketPoint | None:
        subproblem, before = self.subproblem, self.answers.pieces
        offset_kw, pieces = self.market.aggregators.relocate(position, before)
        if pieces is not before:
            subproblem.bounds.note_move(before, pieces)
        point = subproblem.round(offset_kw, pieces, self)
        if point and point.shares and self.shares:
            change = point.shares.vector - self.shares.vector
            if change.dot(change) > _LONGEST_FAIR_STEP**2 * self.shares.squares:
                return None
        return point

    def across(self, directions: Ints) -> MarketPoint:
        return self.subproblem.adopt(self, directions)

    def welfare_weight(self, weights: Floats, multipliers: Floats) -> float:
        """Welfare's whole coefficient in the Lagrangian: as an objective, and as a constraint."""
        welfare = weights.item(WELFARE) + multipliers.item(self.market.rows.welfare)
        return float(max(welfare, LEAST_WELFARE_WEIGHT * weights.item(FAIRNESS)))

    def gradient_unit(self, weights: Floats, multipliers: Floats) -> float:
        """This makes the residual the gap between a price and its components, in retail prices."""
        return self.welfare_weight(weights, multipliers) / self.market.power_unit

    def derivatives(self) -> tuple[Floats, Jacobian]:
        """The objectives' gradients, (2, aggregators), and the constraints'.

        dW/dq_k       = c_k - c0 * dP0/dp_k                 (the paper's Theorem 1)
        dsurplus/dq_k = dW/dq_k + p_k * dc_k/dq_k
        """
        if self._derivatives is None:
            subproblem, market, answers = self.subproblem, self.market, self.answers
            gradients, money_rows = np.zeros((2, 2, len(self.position)))
            import_gradient = self.network.sensitivities.import_gradient
            net_value = answers.price - market.wholesale_price * import_gradient
            gradients[WELFARE] = net_value / market.money_unit
            if subproblem.fairness is not None and self.shares is not None:
                self._fairness = subproblem.fairness.derivatives(self.shares, answers)
                gradients[FAIRNESS] = self._fairness.gradient
            budget_row, welfare_row = money_rows
            if subproblem.budget:
                budget_row[:] = (net_value + self.power_kw * answers.slope) / -market.money_unit
            if subproblem.least_welfare is not None:
                welfare_row[:] = -gradients[WELFARE]
            self._derivatives = gradients, self.network.jacobian(money_rows)
        return self._derivatives

    def curvature(self, weights: Floats, multipliers: Floats) -> Curvature:
        """The Lagrangian's negated Hessian. With `w` and `b` the weights of welfare and surplus,

        sum of lambda * constraint'' + (w + b) * c0 * P0''      from the feeder
        - diag((w + 2 b) * c' + b * p * c'')                    from the aggregators
        - xi_J * J''
        """
        self.derivatives()
        market, answers = self.market, self.answers
        welfare = self.welfare_weight(weights, multipliers) / market.money_unit
        budget = multipliers.item(market.rows.budget) / market.money_unit
        by_quantity = market.constraints.quantity_weights(multipliers)
        by_quantity[market.grid.import_index] += (welfare + budget) * market.wholesale_price
        curvature = self.subproblem.network_curvature(self.network, by_quantity)
        curvature.diagonal = curvature.diagonal - (welfare + 2 * budget) * answers.slope
        if market.aggregators.s_shaped:
            least = _LEAST_JUMP_SLOPE * market.rules.retail_price / market.aggregators.size_kw
            curvature.diagonal += welfare * least
        if budget and answers.price_curvature is not None:
            curvature.diagonal -= budget * self.power_kw * answers.price_curvature
        if self._fairness is not None and (weight := weights.item(FAIRNESS)):
            diagonal, vector, multiple = self._fairness.curvature()
            curvature.diagonal += weight * diagonal
            curvature.add_outer_square(vector, weight * multiple)
        return curvature
