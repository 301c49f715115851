"""The market of the paper's section V. The paper gives no values, so these are our own."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.linalg import orth

from fairfeeder.core.alma.problem import Duals
from fairfeeder.core.arrays import Floats, Ints
from fairfeeder.core.errors import FairfeederError
from fairfeeder.core.grid import Grid
from fairfeeder.core.market.auction import market_for
from fairfeeder.core.market.clearing import fairness_indices
from fairfeeder.core.market.front import Front, trace_front
from fairfeeder.core.market.point import MarketPoint, Subproblem
from fairfeeder.core.market.policies import Climber
from fairfeeder.core.market.publishing import publish
from fairfeeder.core.market.results import Allocation, Clearing
from fairfeeder.core.market.starts import starting_load
from fairfeeder.core.market.terms import Fairness, Households, Mechanism, Rules, Supply
from fairfeeder.example.ieee37 import AGGREGATOR_BUSES, LINES, NOMINAL_KV
from fairfeeder.feeders.csv import feeder_from_lines

NAMES = tuple(f"A{number}" for number in range(1, len(AGGREGATOR_BUSES) + 1))
CROWDED = ("A4", "A6", "A10", "A12")
RETAIL_PRICE = 0.30
WHOLESALE_PRICE = 0.10
CONTRACTED_KW = 1950.0
VOLTAGE_BAND_PU = (0.97, 1.03)
SMALL_START_KW = 0.1
"""The most that an agent is given in a small random start."""

FEASIBLE = 1e-6
"""How near to its limit, on either side, a constraint of order 1 is active."""
# A gradient has no direction once projection leaves less than this share of it.
_VANISHED = 1e-6


@dataclass(frozen=True)
class Step:
    """A point that the operator stood on."""

    welfare: float
    index: float
    cosine: float
    """Of the two gradients, projected on the active constraints; NaN where one vanishes."""
    violation: float
    """Of the constraint that is furthest from holding."""


@dataclass(frozen=True)
class Ascent:
    clearing: Clearing
    """Its rounds include those to the efficient point, which settles the index's members."""
    path: tuple[Step, ...]


class Experiment:
    """Each seed draws its own synthetic agents. Prices come from the auction, as in the paper."""

    def __init__(self, seed: int, clearing: Mechanism = "auction") -> None:
        self._random = np.random.default_rng(seed)
        feeder = feeder_from_lines(LINES, NOMINAL_KV)
        self.distance_ohm = np.array([feeder.buses[bus].distance_ohm for bus in AGGREGATOR_BUSES])
        connections = [feeder.connect(bus) for bus in AGGREGATOR_BUSES]
        self.grid = Grid(feeder.network, connections, *VOLTAGE_BAND_PU)
        crowded = np.isin(NAMES, CROWDED)
        self.agents = self._random.integers(np.where(crowded, 21, 9), np.where(crowded, 26, 19))
        self.households = _draw_agents(self._random, self.agents)
        self.rules = Rules(
            RETAIL_PRICE,
            utility="log",
            clearing=clearing,
            supply=Supply("contracted", CONTRACTED_KW),
            fairness=Fairness("households", "common-ascent"),
        )
        self.market = market_for(self.grid, self.households, WHOLESALE_PRICE, self.rules)
        climber = Climber(self.market)
        efficient = climber.efficient(starting_load(self.market, None))
        if efficient is None or efficient.status != "optimal":
            raise FairfeederError(f"Seed {seed} gives a market with no efficient allocation.")
        self._efficient, self._indices = efficient, fairness_indices(self.market, efficient)
        self._efficient_rounds, self._budget_relaxed = climber.rounds, climber.budget_relaxed

    def front(self, count: int) -> Front:
        return trace_front(self.grid, self.households, WHOLESALE_PRICE, self.rules, count)

    def from_small_start(self) -> Ascent:
        """Very small random powers and no multipliers, as for figures 7 and 8."""
        each_kw = self._random.uniform(0, SMALL_START_KW, self.agents.sum())
        return self.ascend(np.bincount(self.households.aggregator, each_kw).astype(float))

    def from_random_start(self) -> Ascent:
        """Random powers and multipliers, as for figure 9.

        The width of the scatter is random too, so that starts differ in how fair they are.
        """
        random = self._random
        scatter = random.normal(0, random.uniform(0, 0.2), len(NAMES))
        power_kw = self.agents * np.exp(scatter) * random.uniform(0.1, 8.0)
        weight = random.uniform(0.05, 0.95)
        multipliers = random.uniform(0, 0.02, len(self._efficient.point.constraints))
        return self.ascend(power_kw, Duals(np.array([weight, 1 - weight]), multipliers))

    def ascend(self, power_kw: Floats, duals: Duals | None = None) -> Ascent:
        """Common ascent from any powers above 0.

        As in the paper, the objectives have no say while the start is far from feasible: the first
        step scales all powers alike to the contract. Near no power at all the index bends so
        sharply that steps which follow it are tiny.
        """
        market, efficient, fairness = self.market, self._efficient, self._indices["households"]
        pv_kw = market.aggregators.pv_kw
        start = Subproblem(market, True, fairness).at(power_kw + pv_kw)
        path = [] if start is None else [start]

        def watch(point: MarketPoint, _: Duals) -> None:
            if not path or point.flow is not path[-1].flow:
                path.append(point)

        climber = Climber(market, watch)
        climber.rounds, climber.budget_relaxed = self._efficient_rounds + 1, self._budget_relaxed
        flexible_kw = power_kw * (CONTRACTED_KW / power_kw.sum()) + pv_kw
        solution = climber.common_ascent(efficient, fairness, flexible_kw, duals)
        if solution is efficient:
            # It is at least as fair as where the ascent ended, so it is the point of most welfare.
            watch(Subproblem(market, True, fairness).adopt(efficient.point), efficient.duals)
        clearing = publish(climber, efficient, solution, self._indices, [])
        return Ascent(clearing, tuple(map(_describe, path)))


def total_utility(allocation: Allocation) -> float:
    """The paper's welfare, which leaves out the fixed cost of the contract."""
    return allocation.welfare + WHOLESALE_PRICE * CONTRACTED_KW


def _describe(point: MarketPoint) -> Step:
    utility = float(point.answers.value.sum())
    violation = max(float(point.constraints.max()), 0.0)
    return Step(utility, point.index, projected_cosine(point), violation)


def projected_cosine(point: MarketPoint) -> float:
    """At a Pareto-optimal point the gradients oppose only along the constraints that are active."""
    gradients, jacobian = point.derivatives()
    unprojected = np.linalg.norm(gradients, axis=1)
    active = np.flatnonzero(point.constraints > -FEASIBLE)
    if len(active):
        rows = jacobian[active]
        normals = orth(rows.T / np.maximum(np.linalg.norm(rows, axis=1), 1e-300), rcond=1e-9)
        gradients = gradients - gradients @ normals @ normals.T
    sizes = np.linalg.norm(gradients, axis=1)
    if (sizes <= _VANISHED * unprojected).any():
        return math.nan
    return float(gradients[0] @ gradients[1] / sizes.prod())


def _draw_agents(random: np.random.Generator, agents: Ints) -> Households:
    owner = np.repeat(np.arange(len(agents)), agents)
    count = len(owner)
    a, b = random.uniform(2.5, 4.5, count), random.uniform(0.2, 0.5, count)
    pv_kw = random.uniform(2.0, 8.0, count) * (random.random(count) < 0.3)
    demand_kw = a / RETAIL_PRICE - 1 / b
    return Households(owner, demand_kw, pv_kw, a / (RETAIL_PRICE * demand_kw), a, b)
