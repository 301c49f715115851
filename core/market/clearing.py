"""Clear one interval: the efficient point, then the point that the fairness policy picks."""

from dataclasses import replace
from typing import get_args

import numpy as np

from fairfeeder.core.arrays import Ints, count_nonzero
from fairfeeder.core.grid import Grid
from fairfeeder.core.market.aggregators import VANISHING
from fairfeeder.core.market.auction import market_for
from fairfeeder.core.market.displacement import clear_with_inverters
from fairfeeder.core.market.fairness import FairnessIndex
from fairfeeder.core.market.giving_way import clear_within_margins
from fairfeeder.core.market.hopeless import hopeless_rows
from fairfeeder.core.market.last_resort import LastResort
from fairfeeder.core.market.point import Subproblem
from fairfeeder.core.market.policies import INDEX_MET, Climber, Solution
from fairfeeder.core.market.positions import clear_with_controls
from fairfeeder.core.market.problem import MarketProblem
from fairfeeder.core.market.publishing import collapsed, publish
from fairfeeder.core.market.results import Clearing
from fairfeeder.core.market.starts import solvable_point, starting_load
from fairfeeder.core.market.terms import Basis, Households, Margins, Rules, WarmStart

# At a high price, the load invented for unresponsive aggregators can matter to a thin line. This
# vanishing slope invents less, but is too near round-off to try first.
_FINER = 1e-12
# On the households basis, an aggregator that imports only for its devices is a member of the index
# and cannot respond. The index's gradient is then its price's, and round-off in that swamps the
# residual unless the slope is about this large.
_COARSER = (1e-7, 3e-6)
# In bills: a `balanced` point further than this from its balance has met the end of the front.
_UNSPENT = 1e-5


def clear_interval(
    grid: Grid,
    households: Households,
    wholesale_price: float,
    rules: Rules,
    start: WarmStart | None = None,
    margins: Margins | None = None,
) -> Clearing:
    """Never raises for want of a solution: the result's status says what was found.

    `start` saves rounds. It changes no result, except under `common-ascent`.
    `margins` tighten the limits, and give way where they cannot be kept.
    Controls act, from the positions at which `grid` stands.
    """

    def clear_for(homes: Households) -> Clearing:
        def clear(fixed: Grid, near: WarmStart | None) -> Clearing:
            return clear_at_positions(fixed, homes, wholesale_price, rules, near, margins)

        if not grid.positions:
            return clear(grid, start)
        return clear_with_controls(
            clear, grid.carrying(homes), homes, wholesale_price, rules, start
        )

    if grid.curves is None or households.inverter_kva is None:
        return clear_for(households)
    return clear_with_inverters(clear_for, grid, households, wholesale_price, rules)


def clear_at_positions(
    grid: Grid,
    households: Households,
    wholesale_price: float,
    rules: Rules,
    start: WarmStart | None = None,
    margins: Margins | None = None,
) -> Clearing:
    """The same, with the controls held where the grid has them."""

    def clear(applied: Margins | None) -> Clearing:
        if (supplier := LastResort.under(rules, wholesale_price, 0.0)) is None:
            return clear_under(rules, applied)
        # Most intervals are far from the bound, and clear sooner with no supplier of last resort.
        free = clear_under(replace(rules, max_premium=None), applied)
        highest = max(free.chosen.dlmp.max(), free.efficient.dlmp.max())
        if free.status == "optimal" and highest <= supplier.first_price:
            return free
        bounded = clear_under(rules, applied)
        found = bounded if "optimal" in (bounded.status, free.status) else free
        return replace(found, rounds=free.rounds + bounded.rounds)

    def clear_under(rules: Rules, applied: Margins | None) -> Clearing:
        terms = grid.carrying(households), households, wholesale_price, rules
        usual, *others = _vanishing_slopes(households, rules)
        market = market_for(*terms, usual, applied)
        clearing = _clear(market, start)
        for vanishing in others:
            # Where the vanishing slope played no part, another one would fail in the same way.
            if clearing.status != "not-converged" or not market.met_unresponsive:
                break
            again = _clear(market_for(*terms, vanishing, applied), start)
            rounds = clearing.rounds + again.rounds
            clearing = replace(again if again.status == "optimal" else clearing, rounds=rounds)
        return clearing

    if margins is None:
        return clear(None)
    return clear_within_margins(clear, margins, grid, rules.supply)


def _vanishing_slopes(households: Households, rules: Rules) -> tuple[float, ...]:
    """The slopes to give unresponsive aggregators, in the order in which they are tried."""
    device_kw = households.device_kw
    if rules.fairness.basis == "households" and device_kw is not None and count_nonzero(device_kw):
        return *_COARSER, VANISHING, _FINER
    return VANISHING, _FINER


def _clear(market: MarketProblem, start: WarmStart | None) -> Clearing:
    climber, rules = Climber(market), market.rules
    efficient = climber.efficient(starting_load(market, start))
    if start is not None and (efficient is None or efficient.status != "optimal"):
        efficient = climber.efficient(starting_load(market, None))
    # Margins give way before any limit is set aside.
    while efficient and efficient.status == "infeasible" and market.margins is None:
        if not len(rows := _to_set_aside(climber, efficient)):
            break
        market.constraints = market.constraints.without(rows)
        efficient = climber.efficient(starting_load(market, None))
    if efficient is None:
        return collapsed(market, climber.rounds)
    while True:
        indices = fairness_indices(market, efficient)
        if efficient.status != "optimal":
            return publish(climber, efficient, efficient, indices, [])
        chosen, notes = _choose(climber, efficient, indices[rules.fairness.basis], start)
        better = climber.more_efficient(efficient, chosen)
        if better is None:
            return publish(climber, efficient, chosen, indices, notes)
        efficient = better


def _to_set_aside(climber: Climber, infeasible: Solution) -> Ints:
    """The rows that are hopeless, as seen from the cold start and from where the climb ended."""
    market, points = climber.market, [infeasible.point]
    if not len(climber.proof):
        cold, _ = solvable_point(Subproblem(market), starting_load(market, None))
        points += [cold] if cold else []
    return np.unique(np.concatenate([climber.proof, *map(hopeless_rows, points)]))


def fairness_indices(market: MarketProblem, efficient: Solution) -> dict[Basis, FairnessIndex]:
    point = efficient.point
    return {
        basis: FairnessIndex(basis, market.aggregators, point.power_kw, point.answers)
        for basis in get_args(Basis)
    }


def _choose(
    climber: Climber, efficient: Solution, fairness: FairnessIndex, start: WarmStart | None
) -> tuple[Solution, list[str]]:
    market = climber.market
    rule = market.rules.fairness
    if rule.policy == "efficient":
        return efficient, []
    if not fairness.defined:
        return efficient, ["The fairness index is undefined, so the efficient allocation stands."]
    if rule.policy == "common-ascent":
        carried = start is not None and bool(np.isfinite(start.dlmp).all())
        flexible_kw = (
            market.aggregators.flexible_kw_at(start.dlmp)
            if start and carried
            else starting_load(market, None)
        )
        return climber.common_ascent(efficient, fairness, flexible_kw), []
    if fairness.efficient_value >= rule.target - INDEX_MET:
        return efficient, []
    if rule.policy == "balanced":
        chosen = climber.balanced(efficient, fairness) if rule.weight else efficient
        lost = efficient.point.welfare - chosen.point.welfare
        unspent = rule.weight * (rule.target - chosen.point.index) * market.bill - lost
        if chosen.status == "optimal" and unspent > _UNSPENT * (1 + rule.weight) * market.bill:
            return chosen, [
                f"The front ends at an index of {chosen.point.index:.6f}, short of the balance."
            ]
        return chosen, []
    if rule.policy == "capped":
        return (climber.capped(efficient, fairness) if rule.max_welfare_loss else efficient), []
    chosen = climber.floor(efficient, fairness, rule.target)
    if chosen.status == "optimal" and chosen.point.index < rule.target - 10 * INDEX_MET:
        return chosen, [
            f"The fairness target of {rule.target:g} is out of reach; "
            f"this is the fairest point found, at {chosen.point.index:.6f}."
        ]
    return chosen, []
