"""Clear one interval: the efficient point, then the point that the fairness policy picks."""

import math

import numpy as np

from core.arrays import Floats, largest, some
from core.grid import Grid
from core.market.allocation import allocation_at, household_powers
from core.market.auction import market_for
from core.market.components import price_components
from core.market.fairness import FairnessIndex
from core.market.limits import BROKEN, list_limits, shadow_prices_at, worst_breach
from core.market.policies import INDEX_MET, Climber, Reached
from core.market.problem import Market
from core.market.results import COMPONENTS, Allocation, Clearing, Status
from core.market.starts import first_uptake
from core.market.terms import Households, Rules, WarmStart
from core.market.utilities import LEAST_LOG_ELASTICITY

# The largest gap between a price and its components that is called optimal: per kWh, or as a
# share of a price above 1.
_MAX_RESIDUAL = 9e-6


def clear_interval(
    grid: Grid,
    households: Households,
    wholesale_price: float,
    rules: Rules,
    start: WarmStart | None = None,
) -> Clearing:
    """Never raises for want of a solution: the result's status says what was found.

    `start` saves rounds. It changes no result, except under `common-ascent`.
    """
    market = market_for(grid, households, wholesale_price, rules)
    climber = Climber(market)
    efficient = climber.efficient(first_uptake(market, start))
    if start is not None and (efficient is None or efficient.status != "optimal"):
        efficient = climber.efficient(first_uptake(market, None))
    if efficient is None:
        return _collapsed(market, climber.rounds)
    indices = fairness_indices(market, efficient)
    chosen = efficient
    notes: list[str] = []
    if efficient.status == "optimal":
        chosen, notes = _choose(climber, efficient, indices[rules.fairness.basis != "need"], start)
    return publish(climber, efficient, chosen, indices, notes)


def fairness_indices(market: Market, efficient: Reached) -> tuple[FairnessIndex, FairnessIndex]:
    """On the need basis and on the households basis."""
    point = efficient.point
    return (
        FairnessIndex("need", market.aggregators, point.power_kw, point.answers),
        FairnessIndex("households", market.aggregators, point.power_kw, point.answers),
    )


def _choose(
    climber: Climber, efficient: Reached, fairness: FairnessIndex, start: WarmStart | None
) -> tuple[Reached, list[str]]:
    market = climber.market
    rule = market.rules.fairness
    if rule.policy == "efficient":
        return efficient, []
    if not fairness.defined:
        return efficient, ["The fairness index is undefined, so the efficient allocation stands."]
    if rule.policy == "common-ascent":
        carried = start is not None and bool(np.isfinite(start.dlmp).all())
        uptake = (
            market.aggregators.uptake_at(start.dlmp)
            if start and carried
            else first_uptake(market, None)
        )
        return climber.common_ascent(efficient, fairness, uptake), []
    if fairness.efficient_value >= rule.target - INDEX_MET:
        return efficient, []
    if rule.policy == "balanced":
        chosen = climber.balanced(efficient, fairness) if rule.weight else efficient
        lost = efficient.point.welfare - chosen.point.welfare
        unspent = rule.weight * (rule.target - chosen.point.index) * market.bill - lost
        if chosen.status == "optimal" and unspent > 1e-5 * (1 + rule.weight) * market.bill:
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


def publish(
    climber: Climber,
    efficient: Reached,
    chosen: Reached,
    indices: tuple[FairnessIndex, FairnessIndex],
    notes: list[str],
) -> Clearing:
    """The result, checked afresh on the power that households really take."""
    market = climber.market
    status: Status = chosen.status
    if chosen is not efficient and status != "optimal":
        # The efficient point is feasible, so it is the safest thing to publish.
        status, chosen = "not-converged", efficient
        notes.append("The fairness climb did not converge; this is the efficient allocation.")
    allocation, components = _priced(market, chosen, indices)
    baseline = allocation if chosen is efficient else _priced(market, efficient, indices, False)[0]
    gaps = np.array([math.nan])
    if components is not None:
        gaps = np.abs(allocation.dlmp - sum(components.values()))
    if status == "optimal":
        if allocation.flow is None or worst_breach(market, allocation.flow) > BROKEN:
            status = "infeasible"
        elif not (gaps <= _MAX_RESIDUAL * np.maximum(np.abs(allocation.dlmp), 1.0)).all():
            status = "not-converged"

    shadow_prices = warm_start = None
    aggregators = market.aggregators
    if status == "optimal" and components is not None:
        shadow_prices = shadow_prices_at(chosen.point, chosen.duals)
        warm_start = WarmStart(
            market.wholesale_price,
            aggregators.demand_kw,
            aggregators.pv_kw,
            baseline.power_kw,
            baseline.dlmp,
            allocation.dlmp,
        )
    else:
        components = _unknown_components(market)
    consumption_kw, pv_kw = household_powers(market, allocation)
    flow = allocation.flow or chosen.point.flow
    return Clearing(
        status=status,
        notes=(
            *notes,
            *_remarks(climber, status, consumption_kw),
            *market.remarks(chosen.point.answers),
        ),
        chosen=allocation,
        efficient=baseline,
        components=components,
        household_consumption_kw=consumption_kw,
        household_pv_kw=pv_kw,
        limits=list_limits(market, flow, allocation.operator_surplus, shadow_prices),
        rounds=climber.rounds,
        residual=largest(gaps),
        warm_start=warm_start,
    )


def _priced(
    market: Market,
    reached: Reached,
    indices: tuple[FairnessIndex, FairnessIndex],
    split: bool = True,
) -> tuple[Allocation, dict[str, Floats] | None]:
    """Where a range of prices clears an aggregator, its components pick one within the range.

    With no solution there are none, and the end of the range that households can see is taken.
    """
    answers = reached.point.answers
    pieces, dlmp = answers.pieces, answers.price
    ranged = some(pieces.responsive) < len(dlmp)
    wanted = reached.status == "optimal" and (split or ranged)
    components = price_components(reached) if wanted else None
    if ranged:
        picked = pieces.price
        if components is not None:
            at_reach = reached.point.position == np.where(pieces.index, np.nan, pieces.lower)
            at_reach |= reached.point.uptake >= market.aggregators.ends
            picked = np.where(at_reach, sum(components.values()), dlmp)
        dlmp = np.where(pieces.responsive, dlmp, picked)
    return allocation_at(market, answers, reached.point.flow, indices, dlmp), components


def _remarks(climber: Climber, status: Status, consumption_kw: Floats) -> list[str]:
    market = climber.market
    rules, aggregators = market.rules, market.aggregators
    remarks = []
    if status == "infeasible":
        remarks.append("No allocation meets every limit; this one breaks them least.")
    if climber.budget_relaxed:
        remarks.append("The budget cannot be balanced, so that constraint was relaxed.")
    if rules.supply.mode == "islanded":
        demand_kw = float(aggregators.demand_kw.sum())
        shed_kw = float(np.maximum(aggregators.households.demand_kw - consumption_kw, 0).sum())
        if shed_kw > 1e-3 * demand_kw:
            remarks.append(f"The island sheds {shed_kw:.1f} of {demand_kw:.1f} kW of demand.")
    if aggregators.stepped:
        gaps = aggregators.utility.envelope_gap(consumption_kw)
        if marginal := np.count_nonzero(gaps > 1e-9 * market.money_unit):
            remarks.append(
                f"Welfare is on the utilities' concave envelope, which overstates that of "
                f"{marginal} marginal household(s) by {gaps.sum():.4g} an hour."
            )
    if aggregators.curved:
        households = aggregators.households
        raised = households.elasticity < LEAST_LOG_ELASTICITY
        if households.utility_a is not None:
            raised &= np.isnan(households.utility_a)
        if raised.any():
            remarks.append(f"The log utility raises elasticities to {LEAST_LOG_ELASTICITY:g}.")
    return remarks


def _unknown_components(market: Market) -> dict[str, Floats]:
    return {name: np.full(len(market.grid.connections), math.nan) for name in COMPONENTS}


def _collapsed(market: Market, rounds: int) -> Clearing:
    """Reactive demand or the background load alone is more than the feeder can carry."""
    aggregators = market.aggregators
    answers = aggregators.answer(*aggregators.locate(aggregators.pv_kw))
    allocation = allocation_at(market, answers, None, None, answers.price)
    consumption_kw, pv_kw = household_powers(market, allocation)
    return Clearing(
        status="infeasible",
        notes=("The feeder's voltage collapses even when no aggregator draws power.",),
        chosen=allocation,
        efficient=allocation,
        components=_unknown_components(market),
        household_consumption_kw=consumption_kw,
        household_pv_kw=pv_kw,
        limits=(),
        rounds=rounds,
        residual=math.nan,
        warm_start=None,
    )
