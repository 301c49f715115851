"""The market of one interval as ALMA sees it.

The variables are the aggregators' uptakes. The objectives are welfare, as a share of the retail
value of all demand and PV, and the fairness index. The constraints are the lower and upper voltage
limits, the current limits, and then the rows of `Row`.
"""

import math

import numpy as np
from scipy.linalg.blas import dger

from fairfeeder.core.alma.problem import Curvature, Jacobian
from fairfeeder.core.arrays import Complexes, Floats, Ints, count_nonzero, largest, sums
from fairfeeder.core.errors import PowerFlowError
from fairfeeder.core.grid import Grid, PowerFlow
from fairfeeder.core.market.aggregators import VANISHING, Aggregators, Answers, Pieces
from fairfeeder.core.market.fairness import FairnessDerivatives, FairnessIndex, Shares
from fairfeeder.core.market.terms import Households, Margins, Rules
from fairfeeder.core.market.walls import Walls
from fairfeeder.core.sensitivity import DenseSensitivities, SparseSensitivities

LEAST_WELFARE_WEIGHT = 1e-5
"""Prices are divided by welfare's weight, so it stays above this share of fairness's."""

# The index ignores scale, so a long step can leap to a distant optimum where nobody consumes.
# A climb may change the vector behind the index by only this share in a round.
_LONGEST_FAIR_STEP = 0.8
_STALE = 0.15
_UNMOVED = 1e-7


class Row:
    """The last constraints, counted from the end."""

    IMPORT = -6
    EXPORT = -5
    ABOVE_SUPPLY = -4
    BELOW_SUPPLY = -3
    BUDGET = -2
    WELFARE = -1


class MarketProblem:
    """Everything about an interval that stays the same from round to round."""

    def __init__(
        self,
        grid: Grid,
        households: Households,
        wholesale_price: float,
        rules: Rules,
        vanishing: float = VANISHING,
        margins: Margins | None = None,
    ) -> None:
        self.grid, self.wholesale_price, self.rules = grid, wholesale_price, rules
        try:
            self.base_import_kw = grid.base_case.import_kw
        except PowerFlowError:
            self.base_import_kw = grid.background_kw
        supply, fixed = rules.supply, rules.supply.mode != "market"
        self.fixed_supply_kw = supply.contracted_kw if supply.mode == "contracted" else 0.0
        most_kw = abs(self.fixed_supply_kw if fixed else supply.max_import_kw)
        most_kw += abs(self.base_import_kw)
        self.aggregators = Aggregators(
            households, len(grid.connections), rules, wholesale_price, most_kw, vanishing
        )
        self.reactive_kvar = rules.reactive_kvar(self.aggregators.demand_kw)
        self.power_unit = self.aggregators.total_kw
        self.money_unit = rules.retail_price * self.power_unit
        self.bill = rules.retail_price * float(self.aggregators.demand_kw.sum())

        # Each limit is `sign * quantity - level <= 0`, for a voltage, a current or the import.
        voltages, gauges = grid.voltage_count, grid.magnitude_count
        self.quantity = np.concatenate([np.arange(voltages), np.arange(gauges), [gauges] * 6])
        self.sign, self.level = np.ones(len(self.quantity)), np.ones(len(self.quantity))
        self.sign[:voltages], self.level[:voltages] = -1.0, -grid.min_voltage_pu
        self.level[voltages : 2 * voltages] = grid.max_voltage_pu
        self.sign[2 * voltages : Row.IMPORT] = 1.0 / grid.network.max_current_a
        self.sign[Row.IMPORT :] = 0.0
        for row, sign, limit in (
            (Row.IMPORT, 1.0, supply.max_import_kw),
            (Row.EXPORT, -1.0, supply.max_export_kw),
            (Row.ABOVE_SUPPLY, 1.0, self.fixed_supply_kw if fixed else math.inf),
            (Row.BELOW_SUPPLY, -1.0, -self.fixed_supply_kw if fixed else math.inf),
        ):
            if limit < math.inf:
                self.sign[row], self.level[row] = sign / self.power_unit, limit / self.power_unit
        self.margins, self.margin = margins, np.zeros(len(self.quantity))
        if margins is not None:
            self.margin[: Row.ABOVE_SUPPLY] = np.concatenate(
                [
                    margins.min_voltage_pu,
                    margins.max_voltage_pu,
                    margins.current_a,
                    [margins.import_kw, margins.export_kw],
                ]
            )
            self.level -= np.abs(self.sign) * self.margin

    def network_rows(self, flow: PowerFlow) -> Floats:
        """The constraints, with those for the budget and for welfare left slack."""
        quantities = np.concatenate([flow.voltage_pu, flow.current_a, [flow.import_kw]])
        return quantities[self.quantity] * self.sign - self.level

    def quantity_weights(self, multipliers: Floats) -> Floats:
        return sums(self.quantity, multipliers * self.sign)

    def surplus(self, price: Floats, power_kw: Floats, flow: PowerFlow) -> float:
        cost = self.wholesale_price * (flow.import_kw - self.base_import_kw)
        return float(price.dot(power_kw)) - cost

    def answer(self, beyond: Floats, pieces: Pieces) -> Answers:
        return self.aggregators.answer(beyond, pieces)

    def remarks(self, answers: Answers) -> list[str]:
        """What a reader should know of how these answers were found."""
        return []


class Stage:
    """One climb's view of the market: whether the budget, fairness and a least welfare count."""

    def __init__(
        self,
        market: MarketProblem,
        budget: bool = False,
        fairness: FairnessIndex | None = None,
        least_welfare: float | None = None,
    ) -> None:
        self.market, self.budget, self.fairness = market, budget, fairness
        self.least_welfare = least_welfare
        self._curvature: tuple[Floats, Floats, Curvature] | None = None
        self.walls = Walls(market.aggregators, smooth=not budget and fairness is None)

    def at(self, uptake: Floats, near: "MarketPoint | None" = None) -> "MarketPoint | None":
        """`near` only speeds up the power flow."""
        return self.round(*self.market.aggregators.locate(uptake), near)

    def round(
        self, beyond: Floats, pieces: Pieces, near: "MarketPoint | None"
    ) -> "MarketPoint | None":
        """Send the aggregators their power, and run the power flow."""
        market = self.market
        answers = market.answer(beyond, pieces)
        power_kw = (pieces.uptake + market.aggregators.fixed_kw) + beyond
        shares = None
        if self.fairness is not None:
            shares = self.fairness.shares(power_kw, answers)
            if shares is None:
                return None
        try:
            guess = near.physics.voltage_at(power_kw) if near else None
            flow = market.grid.flow_from(guess, power_kw, market.reactive_kvar)
        except PowerFlowError:
            return None
        physics = _Physics(market, power_kw, flow, near.physics if near else None)
        return MarketPoint(self, beyond, power_kw, answers, shares, physics)

    def adopt(self, point: "MarketPoint", directions: Ints | None = None) -> "MarketPoint":
        """A point that another stage reached, or the same point from other sides of its kinks."""
        beyond, answers, shares = point.position, point.answers, None
        if directions is not None:
            beyond, pieces = self.market.aggregators.across(beyond, answers.pieces, directions)
            answers = self.market.answer(beyond, pieces)
        if self.fairness is not None:
            shares = self.fairness.shares(point.power_kw, answers)
        return MarketPoint(self, beyond, point.power_kw, answers, shares, point.physics)

    def network_curvature(self, physics: "_Physics", weights: Floats) -> Curvature:
        """The feeder's curvature changes slowly, so it is kept until the multipliers move.

        A limited current's does not: a small current turns quickly.
        """
        known = self._curvature
        if known is None or count_nonzero(np.abs(weights - known[0]) > known[1]):
            margin = _STALE * np.abs(weights)
            margin[self.market.grid.voltage_count : -1] = 0.0
            known = self._curvature = weights, margin, physics.sensitivities.curvature(weights)
        return Curvature(known[2].diagonal, known[2].factors, known[2].core, known[2].dense)


class _Physics:
    """A power flow and what follows from it alone, shared by all views of one position."""

    __slots__ = ("_market", "_power_kw", "_sensitivities", "_taken_at", "flow", "rows")

    def __init__(
        self, market: MarketProblem, power_kw: Floats, flow: PowerFlow, near: "_Physics | None"
    ) -> None:
        self._market, self._power_kw, self.flow = market, power_kw, flow
        self.rows = market.network_rows(flow)
        self._sensitivities: DenseSensitivities | SparseSensitivities | None = None
        self._taken_at: Floats = power_kw
        if near is not None:
            # A climb's last step changes the sensitivities by far less than the tolerance. Those of
            # a limited current are the exception, as it may be tiny beside all the power.
            moved = power_kw - near._taken_at
            unmoved = moved.dot(moved) * len(moved) < (_UNMOVED * market.power_unit) ** 2
            if unmoved and largest(self.rows[2 * market.grid.voltage_count : Row.IMPORT]) < -1e-3:
                self._sensitivities, self._taken_at = near._sensitivities, near._taken_at

    def voltage_at(self, power_kw: Floats) -> Complexes:
        """A guess of the terminal voltages, from which a power flow settles sooner."""
        if isinstance(self._sensitivities, DenseSensitivities):
            return self.flow.terminal_voltage - self._sensitivities.fall(power_kw - self._power_kw)
        return self.flow.terminal_voltage

    @property
    def sensitivities(self) -> DenseSensitivities | SparseSensitivities:
        if self._sensitivities is None:
            grid = self._market.grid
            kind = SparseSensitivities if grid.impedance is None else DenseSensitivities
            self._sensitivities = kind(grid, self.flow)
        return self._sensitivities


class MarketPoint:
    def __init__(
        self,
        stage: Stage,
        beyond: Floats,
        power_kw: Floats,
        answers: Answers,
        shares: Shares | None,
        physics: _Physics,
    ) -> None:
        market, flow = stage.market, physics.flow
        self.stage, self.position, self.power_kw = stage, beyond, power_kw
        self.answers, self.shares, self.physics, self.flow = answers, shares, physics, flow
        self.lower, self.upper = stage.walls.around(answers.pieces)
        self.welfare = sum(answers.value.tolist()) - market.wholesale_price * flow.import_kw
        self.index = shares.index if shares else 0.0
        self.objectives = np.array([self.welfare / market.money_unit, self.index])
        self.constraints = physics.rows.copy()
        if stage.budget:
            surplus = market.surplus(answers.price, power_kw, flow)
            self.constraints[Row.BUDGET] = -surplus / market.money_unit
        if stage.least_welfare is not None:
            self.constraints[Row.WELFARE] = (stage.least_welfare - self.welfare) / market.money_unit
        self._derivatives: tuple[Floats, Jacobian] | None = None
        self._fairness: FairnessDerivatives | None = None

    @property
    def uptake(self) -> Floats:
        return self.answers.pieces.uptake + self.position

    def moved(self, position: Floats) -> "MarketPoint | None":
        stage, before = self.stage, self.answers.pieces
        beyond, pieces = stage.market.aggregators.relocate(position, before)
        if pieces is not before:
            stage.walls.note_move(before, pieces)
        point = stage.round(beyond, pieces, self)
        if point and point.shares and self.shares:
            change = point.shares.vector - self.shares.vector
            if change.dot(change) > _LONGEST_FAIR_STEP**2 * self.shares.squares:
                return None
        return point

    def across(self, directions: Ints) -> "MarketPoint":
        return self.stage.adopt(self, directions)

    def welfare_weight(self, weights: Floats, multipliers: Floats) -> float:
        welfare, fairness = weights.tolist()
        return float(max(welfare + multipliers.item(Row.WELFARE), LEAST_WELFARE_WEIGHT * fairness))

    def gradient_unit(self, weights: Floats, multipliers: Floats) -> float:
        """This makes the residual the gap between a price and its components, in retail prices."""
        return self.welfare_weight(weights, multipliers) / self.stage.market.power_unit

    def derivatives(self) -> tuple[Floats, Jacobian]:
        if self._derivatives is None:
            stage, market, answers = self.stage, self.stage.market, self.answers
            sensitivities = self.physics.sensitivities
            gradients, own = np.zeros((2, len(self.position))), np.zeros((2, len(self.position)))
            margin = answers.price - market.wholesale_price * sensitivities.import_gradient
            gradients[0] = margin / market.money_unit
            if stage.fairness is not None and self.shares is not None:
                self._fairness = stage.fairness.derivatives(self.shares, answers)
                gradients[1] = self._fairness.gradient
            if stage.budget:
                own[0] = (margin + self.power_kw * answers.slope) / -market.money_unit
            if stage.least_welfare is not None:
                own[1] = -gradients[0]
            if isinstance(sensitivities, DenseSensitivities):
                jacobian = sensitivities.matrix.take(market.quantity, axis=0)
                jacobian *= market.sign[:, None]
                jacobian[Row.BUDGET :] = own
                self._derivatives = gradients, jacobian
            else:
                self._derivatives = gradients, _LazyJacobian(market, sensitivities, own)
        return self._derivatives

    def curvature(self, weights: Floats, multipliers: Floats) -> Curvature:
        self.derivatives()
        market, answers = self.stage.market, self.answers
        welfare = self.welfare_weight(weights, multipliers) / market.money_unit
        budget = multipliers.item(Row.BUDGET) / market.money_unit
        by_quantity = market.quantity_weights(multipliers)
        by_quantity[-1] += (welfare + budget) * market.wholesale_price
        curvature = self.stage.network_curvature(self.physics, by_quantity)
        curvature.diagonal = curvature.diagonal - (welfare + 2 * budget) * answers.slope
        if market.aggregators.stepped:
            # On a jump the price does not move, and a lossless feeder adds no curvature either.
            least = 1e-8 * market.rules.retail_price / market.aggregators.size_kw
            curvature.diagonal += welfare * least
        if budget and answers.bend is not None:
            curvature.diagonal -= budget * self.power_kw * answers.bend
        if self._fairness is not None and (weight := weights.item(1)):
            diagonal, vector, multiple = self._fairness.curvature()
            curvature.diagonal += weight * diagonal
            _add_square(curvature, vector, weight * multiple)
        return curvature


def _add_square(curvature: Curvature, vector: Floats, multiple: float) -> None:
    if curvature.dense is not None:
        curvature.dense = dger(multiple, vector, vector, a=curvature.dense.T).T
    elif curvature.factors is not None and curvature.core is not None:
        curvature.factors = np.vstack([curvature.factors, vector])
        curvature.core = np.pad(curvature.core, (0, 1))
        curvature.core[-1, -1] = multiple


class _LazyJacobian:
    """A large feeder's constraint gradients, worked out only for the rows asked."""

    # NumPy then leaves `weights @ jacobian` to this class.
    __array_ufunc__ = None

    def __init__(
        self, market: MarketProblem, sensitivities: SparseSensitivities, own: Floats
    ) -> None:
        self._market, self._sensitivities, self._own = market, sensitivities, own

    def __getitem__(self, rows: Ints) -> Floats:
        market = self._market
        quantities, sign = market.quantity[rows], market.sign[rows]
        gradients = np.tile(self._sensitivities.import_gradient, (len(rows), 1))
        gauged = (quantities < market.grid.magnitude_count) & (sign != 0)
        if gauged.any():
            gradients[gauged] = self._sensitivities.gradients(quantities[gauged])
        gradients *= sign[:, None]
        from_end = rows - len(market.quantity)
        own = from_end >= Row.BUDGET
        gradients[own] = self._own[from_end[own]]
        return gradients

    def __matmul__(self, step: Floats) -> Floats:
        change = self._sensitivities.change(step)[self._market.quantity] * self._market.sign
        change[Row.BUDGET :] = self._own @ step
        return change

    def __rmatmul__(self, weights: Floats) -> Floats:
        by_quantity = self._market.quantity_weights(weights)
        own = weights[Row.BUDGET :] @ self._own
        if not by_quantity[:-1].any():
            return own + by_quantity[-1] * self._sensitivities.import_gradient
        return own + self._sensitivities.gradient(by_quantity)
