"""The climbs that lead to the efficient point, and from it to the point that a policy picks.

Each policy is a max-min of goals that are linear in welfare `W` and the index `J`. The *index
price* is what one unit of `J` may cost, in bills `B`. Raising it in steps follows the front.
"""

from collections.abc import Callable

import numpy as np

from fairfeeder.core.alma.problem import FEASIBLE, Duals, Scalarisation
from fairfeeder.core.alma.solver import Outcome, climb
from fairfeeder.core.arrays import Floats, Ints, count_nonzero
from fairfeeder.core.market.fairness import FairnessIndex
from fairfeeder.core.market.hopeless import proof_of_infeasibility
from fairfeeder.core.market.point import (
    FAIRNESS,
    LEAST_WELFARE_WEIGHT,
    WELFARE,
    MarketPoint,
    Subproblem,
)
from fairfeeder.core.market.problem import MarketProblem
from fairfeeder.core.market.starts import solvable_point

type Solution = Outcome[MarketPoint]
type Watcher = Callable[[MarketPoint, Duals], None]
type _AtIndexPrice = Callable[[float], Scalarisation]
type _Test = Callable[[MarketPoint], bool]

INDEX_MET = 1e-7
"""How far below a bound the index may end and still have met it."""
FAIREST = 1 - 1e-6
"""Where the front is taken to end: at an index of 1 its slope has no bound."""

_WELFARE_ALONE = Scalarisation(np.array([[1.0, 0.0]]), np.zeros(1))
# Of the residual: in retail prices, or per kWh in a currency whose retail price is above 1. It
# leaves the published 1e-5 room for a residual that round-off has stalled.
_TOLERANCE = 2e-7
# A usual climb takes under ten; one that needs more than this is cycling.
_MAX_ROUNDS = 300
# In the money unit: a gain in welfare that the tolerances cannot explain.
_MORE_WELFARE = 5e-7
# Index prices, in bills. The first meets nearly every aim at once; the gentle ones are for a retry.
_INDEX_PRICES = (10.0, 100.0, 1e3, 1e4)
_HIGHEST_INDEX_PRICE = 1 / LEAST_WELFARE_WEIGHT
_GENTLE_INDEX_PRICES = (1e-3, 1e-2, 0.1, 1.0)
# The index price assumed for the first step's curvature. It affects only the number of rounds.
_GUESSED_INDEX_PRICE = 0.2
# The front has ended where a tenfold rise to a steep price gains only a slight amount of index.
_STEEP_INDEX_PRICE, _SLIGHT_GAIN = 1e3, 1e-5
# The index that is given up there to avoid an extreme DLMP: below what any report shows.
_FORGONE = 1e-4
# At an index of 1 the gradient vanishes, and with it the multiplier of a floor.
_HIGHEST_FLOOR = 1 - 1e-7


class Climber:
    """Runs an interval's climbs and counts their rounds."""

    def __init__(self, market: MarketProblem, watch: Watcher | None = None) -> None:
        self.market, self.watch = market, watch
        self.rounds = 0
        self.budget_relaxed = False
        self.proof: Ints = np.zeros(0, int)
        """The rows that showed the last efficient climb to be hopeless before it began, if any."""

    def efficient(self, flexible_kw: Floats) -> Solution | None:
        """Most welfare, climbing from this load; None if the feeder collapses at any power.

        The budget, which is not convex, joins only once the rest is solved. So where the solver
        began cannot decide between its local optima.
        """
        market = self.market
        point, rounds = solvable_point(Subproblem(market), flexible_kw)
        self.rounds += rounds
        if point is None:
            return None
        self.proof = proof_of_infeasibility(point)
        if len(self.proof):
            no_duals = Duals(_WELFARE_ALONE.weights[0], np.zeros(len(point.constraints)))
            return Outcome("infeasible", point, no_duals, 0.0 * point.position, np.inf, 0)
        free = self._climb(point, _WELFARE_ALONE, None)
        surplus = market.surplus(free.point.answers.price, free.point.power_kw, free.point.flow)
        if free.status != "optimal" or surplus >= -FEASIBLE * market.money_unit:
            return free
        start = self._start_from(Subproblem(market, budget=True), free)
        balanced = self._climb(start, _WELFARE_ALONE, free.duals)
        if balanced.status == "infeasible":
            self.budget_relaxed = True
            return free
        return balanced

    def more_efficient(self, efficient: Solution, fair: Solution) -> Solution | None:
        """The optimum above `fair`, if that has shown `efficient` to be only a local one."""
        to_beat = efficient.point.objectives[WELFARE] + _MORE_WELFARE
        if fair.status != "optimal" or fair.point.objectives[WELFARE] <= to_beat:
            return None
        found = self._climb(self._subproblem().adopt(fair.point), _WELFARE_ALONE, efficient.duals)
        better = found.point.objectives[WELFARE] > to_beat
        return found if better and found.status == "optimal" else None

    def balanced(self, efficient: Solution, fairness: FairnessIndex) -> Solution:
        """Maximise the lesser of two goals, which meet where `(W* - W)/B = weight * (target - J)`:

            g1 = W - W*
            g2 = m * g1 + (1 - m) * weight * B * (J - target),   m = weight / (weight + index price)

        Mixing `g1` into `g2` leaves where the two meet unchanged. It keeps prices defined where
        the front ends before they meet.
        """
        rule, per_bill = self.market.rules.fairness, self._per_bill
        ideal = np.array([efficient.point.objectives[WELFARE], rule.target])

        def goals(index_price: float) -> Scalarisation:
            mixed = rule.weight / (rule.weight + index_price)
            weights = np.array([[1.0, 0.0], [mixed, (1.0 - mixed) * rule.weight / per_bill]])
            return Scalarisation(weights, weights @ ideal)

        def met(point: MarketPoint) -> bool:
            lost, short = ideal - point.objectives
            tolerance = 10 * FEASIBLE * (per_bill + rule.weight)
            return bool(per_bill * lost >= rule.weight * short - tolerance)

        start = self._start_from(self._subproblem(fairness), efficient)
        duals = self._guessed_duals(efficient, _GUESSED_INDEX_PRICE * rule.weight)
        return self._follow_front(start, duals, goals, met)

    def floor(
        self,
        start: Solution,
        fairness: FairnessIndex,
        target: float,
        least_welfare: float = -np.inf,
    ) -> Solution:
        """Most welfare at `target`, or as near as can be. Gives up once below `least_welfare`.

        The floor is an exact penalty: maximise `min(W, W + index price * B * (J - target))`.
        """
        target = min(target, _HIGHEST_FLOOR)

        def goals(index_price: float) -> Scalarisation:
            price = index_price / self._per_bill
            weights = np.array([[1.0, 0.0], [1.0, price]])
            return Scalarisation(weights, np.array([0.0, price * target]))

        def met(point: MarketPoint) -> bool:
            return point.index >= target - INDEX_MET / 10 or point.welfare < least_welfare

        point = self._start_from(self._subproblem(fairness), start)
        duals = self._guessed_duals(start, _GUESSED_INDEX_PRICE)
        return self._follow_front(point, duals, goals, met)

    def capped(self, efficient: Solution, fairness: FairnessIndex) -> Solution:
        """The floor at `target` if it costs little enough; else most `J` with `W >= W* - cap`."""
        rule = self.market.rules.fairness
        least = efficient.point.welfare - rule.max_welfare_loss * self.market.bill
        near = self.balanced(efficient, fairness)
        if near.status == "optimal" and near.point.welfare >= least:
            near = self.floor(near, fairness, rule.target, least)
            if near.status == "optimal" and near.point.welfare >= least:
                return near
        weights = np.array([LEAST_WELFARE_WEIGHT * self._per_scaled_bill, 1.0])
        index_first = Scalarisation(weights[None], np.zeros(1))
        # Welfare's weight becomes its constraint's multiplier, and all are scaled so that the
        # index weighs 1, though by no more than a thousandfold.
        on_welfare, on_fairness = near.duals.weights
        multipliers = near.duals.multipliers.copy()
        multipliers[self.market.rows.welfare] = on_welfare
        guess = Duals(weights, multipliers / max(on_fairness, 1e-3 * on_welfare))
        subproblem = self._subproblem(fairness, least)
        found = self._climb(subproblem.adopt(near.point), index_first, guess)
        if found.status == "optimal":
            return found
        return self._climb(subproblem.adopt(efficient.point), index_first, guess)

    def common_ascent(
        self,
        efficient: Solution,
        fairness: FairnessIndex,
        flexible_kw: Floats,
        duals: Duals | None = None,
    ) -> Solution:
        """Climb both objectives from this load, then welfare alone at the index reached."""
        subproblem = self._subproblem(fairness)
        self.rounds += 1
        point = subproblem.at(flexible_kw) or subproblem.adopt(efficient.point)
        both = Scalarisation(np.diag([1.0, 1.0 / self._per_scaled_bill]))
        # The second climb gives the precision, so the first need only come near the front.
        near = self._climb(point, both, duals, tolerance=3e-2, gap_tolerance=1e-4, max_rounds=40)
        if near.point.index <= fairness.efficient_value:
            return efficient
        target = min(near.point.index, FAIREST)
        # The index is as high when every member exports, but welfare cannot climb back from there.
        if near.point.shares is not None and near.point.shares.total > 0:
            found = self.floor(near, fairness, target)
            if found.status == "optimal":
                return found
        return self.floor(efficient, fairness, target)

    def _follow_front(
        self, point: MarketPoint, duals: Duals, goals: _AtIndexPrice, met: _Test
    ) -> Solution:
        """Let the index cost more and more, until the policy is met or the front ends."""
        present = duals.weights[FAIRNESS] * self._per_scaled_bill
        higher = [price for price in _INDEX_PRICES if price >= 2 * present]
        found = self._continuation(point, duals, goals, met, higher)
        if found.status == "optimal":
            return found
        # The budget is not convex, and a long step can land where it cannot be met.
        return self._continuation(point, duals, goals, met, [*_GENTLE_INDEX_PRICES, *_INDEX_PRICES])

    def _continuation(
        self,
        point: MarketPoint,
        duals: Duals,
        goals: _AtIndexPrice,
        met: _Test,
        prices: list[float],
    ) -> Solution:
        """Climb at each index price in turn, and then the highest, each from the last one's end."""
        path: list[Solution] = []
        steep = False
        for price in (*prices, _HIGHEST_INDEX_PRICE):
            found = self._climb(point, goals(self.market.aggregators.scale * price), duals)
            if found.status != "optimal":
                # Past a steep price, what is left to gain is slight, and round-off may forbid it.
                return self._end_of_front(path) if steep else found
            if met(found.point):
                return found
            path.append(found)
            steep = price >= _STEEP_INDEX_PRICE
            if steep and found.point.index - point.index < _SLIGHT_GAIN:
                break
            point, duals = found.point, found.duals
        return self._end_of_front(path)

    def _end_of_front(self, path: list[Solution]) -> Solution:
        """The last, unless an earlier one is all but as fair and prices an aggregator more sanely.

        The price of one that cannot respond grows with the index's, without bound.
        """
        end, *earlier = reversed(path)
        least_index = end.point.index - _FORGONE
        for solution in earlier:
            answers = end.point.answers
            extreme = self.market.aggregators.extremely_priced(answers.price, answers.pieces)
            if not count_nonzero(extreme) or solution.point.index < least_index:
                break
            end = solution
        return end

    @property
    def _per_bill(self) -> float:
        """From the welfare objective to welfare as a share of the bill."""
        return self.market.money_unit / (self.market.bill or self.market.money_unit)

    @property
    def _per_scaled_bill(self) -> float:
        """The same for the part of the bill that can be traded, which sizes the index's price."""
        return self._per_bill / self.market.aggregators.scale

    def _subproblem(
        self, fairness: FairnessIndex | None = None, least_welfare: float | None = None
    ) -> Subproblem:
        return Subproblem(self.market, not self.budget_relaxed, fairness, least_welfare)

    def _guessed_duals(self, solution: Solution, index_price: float) -> Duals:
        """The solution's duals, with this weight on fairness if they have none."""
        weights, multipliers = solution.duals.weights, solution.duals.multipliers
        welfare = solution.point.welfare_weight(weights, multipliers)
        fairness = weights[FAIRNESS] / welfare or index_price / self._per_scaled_bill
        return Duals(np.array([1.0, fairness]), multipliers / welfare)

    def _start_from(self, subproblem: Subproblem, solution: Solution) -> MarketPoint:
        """The solved point, put on the dearer side of any kink that it all but touches.

        Otherwise round-off would pick the side, and with it perhaps the local optimum.
        """
        point, table = solution.point, self.market.aggregators.table
        pieces, slope = point.answers.pieces, point.answers.slope
        near = 5 * _TOLERANCE * self.market.rules.retail_price
        sloped = slope < 0
        behind = ((pieces.lower - point.position) * slope < near) & sloped & (pieces.index > 0)
        ahead = ((point.position - pieces.upper) * slope < near) & sloped
        ahead &= pieces.index < table.last_piece
        touching = behind | ahead
        if point.subproblem.budget or point.subproblem.fairness or not count_nonzero(touching):
            return subproblem.adopt(point)
        self.rounds += 1
        kinks_kw = table.starts_kw[
            table.aggregators, np.where(ahead, pieces.index + 1, pieces.index)
        ]
        moved = subproblem.at(np.where(touching, kinks_kw, point.flexible_kw), point)
        return moved or subproblem.adopt(point)

    def _climb(
        self,
        point: MarketPoint,
        scalarisation: Scalarisation,
        duals: Duals | None,
        tolerance: float | None = None,
        gap_tolerance: float = FEASIBLE,
        max_rounds: int = _MAX_ROUNDS,
    ) -> Solution:
        solution = climb(
            point,
            scalarisation,
            duals,
            tolerance=tolerance or _TOLERANCE / max(self.market.rules.retail_price, 1.0),
            gap_tolerance=gap_tolerance,
            max_rounds=max_rounds,
            watch=self.watch,
        )
        self.rounds += solution.rounds
        return solution
