"""The climbs that lead to the efficient point, and from it to the point that a policy picks."""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from fairfeeder.core.alma.problem import FEASIBLE, Aim, Duals
from fairfeeder.core.alma.solver import Outcome, climb
from fairfeeder.core.arrays import Floats, count_nonzero
from fairfeeder.core.market.fairness import FairnessIndex
from fairfeeder.core.market.problem import (
    LEAST_WELFARE_WEIGHT,
    MarketPoint,
    MarketProblem,
    Row,
    Stage,
)
from fairfeeder.core.market.starts import standing_point

Reached: TypeAlias = Outcome[MarketPoint]
Watcher: TypeAlias = Callable[[MarketPoint, Duals], None]

INDEX_MET = 1e-7
"""How far below a bound the index may end and still have met it."""

_WELFARE = Aim(np.array([[1.0, 0.0]]), np.zeros(1))
# Of the residual: in retail prices, or per kWh in a currency whose retail price is above 1.
_TOLERANCE = 2e-7
_MAX_ROUNDS = 300
_MORE_WELFARE = 5e-7
# The bills that one unit of the index may cost, raised in turn so as to follow the front.
_INDEX_PRICES = (10.0, 100.0, 1e3, 1e4, 1 / LEAST_WELFARE_WEIGHT)
_GENTLE_PRICES = (1e-3, 1e-2, 0.1, 1.0)
_GUESS = 0.2
# The front has ended where a tenfold rise to a steep price gains only a slight amount of index.
_STEEP, _SLIGHT = 1e3, 1e-5
_FORGONE = 1e-4
# At an index of 1 the gradient vanishes, and with it the multiplier of a floor.
_HIGHEST_FLOOR = 1 - 1e-7


class Climber:
    """Runs an interval's climbs and counts their rounds."""

    def __init__(self, market: MarketProblem, watch: Watcher | None = None) -> None:
        self.market, self.watch = market, watch
        self.rounds = 0
        self.budget_relaxed = False

    def efficient(self, uptake: Floats) -> Reached | None:
        """Most welfare; None if the feeder collapses at any power.

        The budget, which is not convex, joins only once the rest is solved. So where the solver
        began cannot decide between its local optima.
        """
        point, rounds = standing_point(Stage(self.market), uptake)
        self.rounds += rounds
        if point is None:
            return None
        free = self._climb(point, _WELFARE, None)
        surplus = self.market.surplus(
            free.point.answers.price, free.point.power_kw, free.point.flow
        )
        if free.status != "optimal" or surplus >= -FEASIBLE * self.market.money_unit:
            return free
        balanced = self._climb(self._set_out(Stage(self.market, True), free), _WELFARE, free.duals)
        if balanced.status == "infeasible":
            self.budget_relaxed = True
            return free
        return balanced

    def more_efficient(self, efficient: Reached, fair: Reached) -> Reached | None:
        """The optimum above `fair`, if that has shown `efficient` to be only a local one."""
        gained = fair.point.objectives[0] - efficient.point.objectives[0]
        if fair.status != "optimal" or gained <= _MORE_WELFARE:
            return None
        stage = Stage(self.market, not self.budget_relaxed)
        reached = self._climb(stage.adopt(fair.point), _WELFARE, efficient.duals)
        better = reached.point.objectives[0] > efficient.point.objectives[0] + _MORE_WELFARE
        return reached if better and reached.status == "optimal" else None

    def balanced(self, efficient: Reached, fairness: FairnessIndex) -> Reached:
        rule, per_bill = self.market.rules.fairness, self._per_bill
        origin = np.array([efficient.point.objectives[0], rule.target])

        def aim(bills: float) -> Aim:
            # Mixing welfare into the second goal leaves where the two meet unchanged. It keeps
            # prices defined where the front ends before they meet.
            mixed = rule.weight / (rule.weight + bills)
            weights = np.array([[1.0, 0.0], [mixed, (1.0 - mixed) * rule.weight / per_bill]])
            return Aim(weights, weights @ origin)

        def met(point: MarketPoint) -> bool:
            lost, short = origin - point.objectives
            return bool(
                per_bill * lost >= rule.weight * short - 10 * FEASIBLE * (per_bill + rule.weight)
            )

        start = self._set_out(self._stage(fairness), efficient)
        return self._follow_front(start, self._guess(efficient, _GUESS * rule.weight), aim, met)

    def floor(
        self, start: Reached, fairness: FairnessIndex, target: float, least_welfare: float = -np.inf
    ) -> Reached:
        """Most welfare at `target`, or as near as can be. Gives up once below `least_welfare`."""
        target = min(target, _HIGHEST_FLOOR)

        def aim(bills: float) -> Aim:
            price = bills / self._per_bill
            return Aim(np.array([[1.0, 0.0], [1.0, price]]), np.array([0.0, price * target]))

        def met(point: MarketPoint) -> bool:
            return point.index >= target - INDEX_MET / 10 or point.welfare < least_welfare

        point = self._set_out(self._stage(fairness), start)
        return self._follow_front(point, self._guess(start, _GUESS), aim, met)

    def _follow_front(
        self,
        point: MarketPoint,
        duals: Duals,
        aim: Callable[[float], Aim],
        met: Callable[[MarketPoint], bool],
    ) -> Reached:
        """Let the index cost more and more, until the aim is met or the front ends."""
        present = duals.weights[1] * self._per_scaled_bill
        prices = [bills for bills in _INDEX_PRICES[:-1] if bills >= 2 * present]
        reached = self._ascend(point, duals, aim, met, [*prices, _INDEX_PRICES[-1]])
        if reached.status == "optimal":
            return reached
        # The budget is not convex, and a long step can land where it cannot be met.
        return self._ascend(point, duals, aim, met, [*_GENTLE_PRICES, *_INDEX_PRICES])

    def _ascend(
        self,
        point: MarketPoint,
        duals: Duals,
        aim: Callable[[float], Aim],
        met: Callable[[MarketPoint], bool],
        prices: list[float],
    ) -> Reached:
        scale = self.market.aggregators.scale
        rungs: list[Reached] = []
        steep = False
        for bills in prices:
            reached = self._climb(point, aim(scale * bills), duals)
            if reached.status != "optimal":
                # Past a steep price, what is left to gain is slight, and round-off may forbid it.
                return self._end_of(rungs) if steep else reached
            if met(reached.point):
                return reached
            rungs.append(reached)
            steep = bills >= _STEEP
            if steep and reached.point.index - point.index < _SLIGHT:
                break
            point, duals = reached.point, reached.duals
        return self._end_of(rungs)

    def _end_of(self, rungs: list[Reached]) -> Reached:
        """The last, unless an earlier one is all but as fair and prices an aggregator more sanely.

        The price of one that cannot respond grows with the index's, without bound.
        """
        last = rungs[-1].point
        for reached in reversed(rungs):
            if reached.point.index < last.index - _FORGONE:
                break
            end, answers = reached, reached.point.answers
            if not count_nonzero(self.market.aggregators.adrift(answers.price, answers.pieces)):
                break
        return end

    def capped(self, efficient: Reached, fairness: FairnessIndex) -> Reached:
        rule = self.market.rules.fairness
        least = efficient.point.welfare - rule.max_welfare_loss * self.market.bill
        near = self.balanced(efficient, fairness)
        if near.status == "optimal" and near.point.welfare >= least:
            near = self.floor(near, fairness, rule.target, least)
            if near.status == "optimal" and near.point.welfare >= least:
                return near
        aim = Aim(np.array([[LEAST_WELFARE_WEIGHT * self._per_scaled_bill, 1.0]]), np.zeros(1))
        weights, multipliers = near.duals.weights, near.duals.multipliers.copy()
        multipliers[Row.WELFARE] = weights[0]
        guess = Duals(aim.weights[0], multipliers / max(weights[1], 1e-3 * weights[0]))
        stage = self._stage(fairness, least)
        reached = self._climb(stage.adopt(near.point), aim, guess)
        if reached.status == "optimal":
            return reached
        return self._climb(stage.adopt(efficient.point), aim, guess)

    def common_ascent(
        self,
        efficient: Reached,
        fairness: FairnessIndex,
        uptake: Floats,
        duals: Duals | None = None,
    ) -> Reached:
        """Climb both objectives from `uptake`, then welfare alone at the index reached."""
        stage = self._stage(fairness)
        self.rounds += 1
        point = stage.at(uptake) or stage.adopt(efficient.point)
        aim = Aim(np.diag([1.0, 1.0 / self._per_scaled_bill]))
        # The second climb gives the precision, so the first need only come near the front.
        near = self._climb(point, aim, duals, tolerance=3e-2, gap_tolerance=1e-4, max_rounds=40)
        if near.point.index <= fairness.efficient_value:
            return efficient
        target = min(near.point.index, 1 - 1e-6)
        # The index is as high when every member exports, but welfare cannot climb back from there.
        if near.point.shares is not None and near.point.shares.total > 0:
            reached = self.floor(near, fairness, target)
            if reached.status == "optimal":
                return reached
        return self.floor(efficient, fairness, target)

    @property
    def _per_bill(self) -> float:
        """From the welfare objective to welfare as a share of the bill."""
        return self.market.money_unit / (self.market.bill or self.market.money_unit)

    @property
    def _per_scaled_bill(self) -> float:
        """The same for the part of the bill that can be traded, which sizes the index's price."""
        return self._per_bill / self.market.aggregators.scale

    def _stage(self, fairness: FairnessIndex, least_welfare: float | None = None) -> Stage:
        return Stage(self.market, not self.budget_relaxed, fairness, least_welfare)

    def _guess(self, reached: Reached, bills: float) -> Duals:
        """The duals that were reached, with some weight on fairness if they have none."""
        weights, multipliers = reached.duals.weights, reached.duals.multipliers
        welfare = reached.point.welfare_weight(weights, multipliers)
        fairness = weights[1] / welfare or bills / self._per_scaled_bill
        return Duals(np.array([1.0, fairness]), multipliers / welfare)

    def _set_out(self, stage: Stage, reached: Reached) -> MarketPoint:
        """Start from a solved point, put on the dearer side of any kink that it all but touches.

        Otherwise round-off would pick the side, and with it perhaps the local optimum.
        """
        point = reached.point
        pieces, slope = point.answers.pieces, point.answers.slope
        near = 5 * _TOLERANCE * self.market.rules.retail_price
        aggregators, sloped = self.market.aggregators, slope < 0
        behind = ((pieces.lower - point.position) * slope < near) & sloped & (pieces.index > 0)
        ahead = ((point.position - pieces.upper) * slope < near) & sloped
        ahead &= pieces.index < aggregators.last
        if point.stage.budget or point.stage.fairness or not count_nonzero(behind | ahead):
            return stage.adopt(point)
        self.rounds += 1
        edges = aggregators.edges[aggregators.rows, pieces.index + ahead]
        return stage.at(np.where(behind | ahead, edges, point.uptake), point) or stage.adopt(point)

    def _climb(
        self,
        point: MarketPoint,
        aim: Aim,
        duals: Duals | None,
        tolerance: float | None = None,
        gap_tolerance: float = FEASIBLE,
        max_rounds: int = _MAX_ROUNDS,
    ) -> Reached:
        reached = climb(
            point,
            aim,
            duals,
            tolerance=tolerance or _TOLERANCE / max(self.market.rules.retail_price, 1.0),
            gap_tolerance=gap_tolerance,
            max_rounds=max_rounds,
            watch=self.watch,
        )
        self.rounds += reached.rounds
        return reached
