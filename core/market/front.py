"""One interval's Pareto front, traced from the efficient point by warm-started continuation."""

from dataclasses import dataclass

import numpy as np

from fairfeeder.core.grid import Grid
from fairfeeder.core.market.auction import market_for
from fairfeeder.core.market.clearing import fairness_indices
from fairfeeder.core.market.policies import FAIREST, INDEX_MET, Climber
from fairfeeder.core.market.publishing import publish
from fairfeeder.core.market.results import Allocation, Clearing
from fairfeeder.core.market.starts import starting_load
from fairfeeder.core.market.terms import Basis, Households, Margins, Rules


@dataclass(frozen=True)
class Front:
    points: tuple[Clearing, ...]
    """Optimal, and by rising index. The first is the efficient point; none if that has failed."""
    missed: int
    """Points that did not converge and are left out."""
    rounds: int


def index_of(allocation: Allocation, basis: Basis) -> float:
    return allocation.jain_need if basis == "need" else allocation.jain_households


def trace_front(
    grid: Grid,
    households: Households,
    wholesale_price: float,
    rules: Rules,
    count: int = 21,
    margins: Margins | None = None,
) -> Front:
    """Up to `count` points, each of most welfare at its index and climbed from the one before."""
    market = market_for(
        grid.carrying(households), households, wholesale_price, rules, margins=margins
    )
    climber, basis = Climber(market), rules.fairness.basis
    efficient = climber.efficient(starting_load(market, None))
    if efficient is None or efficient.status != "optimal":
        return Front((), 0, climber.rounds)
    indices = fairness_indices(market, efficient)
    fairness = indices[basis]
    latest = publish(climber, efficient, efficient, indices, [])
    if latest.status != "optimal":
        return Front((), 0, climber.rounds)
    points = [latest]
    if not fairness.defined or fairness.efficient_value >= FAIREST - INDEX_MET:
        return Front(tuple(points), 0, climber.rounds)

    # One long climb finds where the front ends, so that the points can be spread along it.
    end = climber.floor(efficient, fairness, FAIREST)
    highest = min(end.point.index, FAIREST) if end.status == "optimal" else FAIREST
    # Welfare falls ever faster towards the end, so the steps in the index shrink there.
    left = np.linspace(1.0, 0.0, count)[1:] ** 2
    previous, missed = efficient, 0
    for target in highest - left * (highest - fairness.efficient_value):
        if target <= index_of(latest.chosen, basis) + INDEX_MET:
            continue
        for origin in (previous, efficient) if previous is not efficient else (efficient,):
            solution = climber.floor(origin, fairness, target)
            point = publish(climber, efficient, solution, indices, [])
            if point.status == "optimal":
                previous, latest = solution, point
                points.append(point)
                break
        else:
            missed += 1
    return Front(_undominated(points, basis), missed, climber.rounds)


def _undominated(points: list[Clearing], basis: Basis) -> tuple[Clearing, ...]:
    """The problem is not convex, so one climb can end on a better local optimum than another."""
    efficient, *others = points
    kept: list[Clearing] = []
    least_index = index_of(efficient.chosen, basis)
    for point in sorted(others, key=lambda point: -point.chosen.welfare):
        if index_of(point.chosen, basis) > least_index + INDEX_MET / 10:
            least_index = index_of(point.chosen, basis)
            kept.append(point)
    return (efficient, *kept)
