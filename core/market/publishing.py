"""From the points that the climbs reached to a checked result."""

import math

import numpy as np

from fairfeeder.core.arrays import Floats, count_nonzero, largest
from fairfeeder.core.grid import PowerFlow
from fairfeeder.core.market.aggregators import Answers
from fairfeeder.core.market.allocation import allocation_at, household_powers
from fairfeeder.core.market.components import explained, price_components
from fairfeeder.core.market.fairness import FairnessIndex
from fairfeeder.core.market.limits import BROKEN, in_words, list_limits, shadow_prices_at
from fairfeeder.core.market.policies import Climber, Solution
from fairfeeder.core.market.problem import MarketProblem
from fairfeeder.core.market.results import COMPONENTS, Allocation, Clearing, Status
from fairfeeder.core.market.starts import least_power_load
from fairfeeder.core.market.terms import Basis, WarmStart
from fairfeeder.core.market.unrelieved import without_last_resort
from fairfeeder.core.market.utilities import LEAST_LOG_ELASTICITY

# The largest gap between a price and its components that is called optimal: per kWh, or as a
# share of a price above 1. It stays under the promised 1e-5 once the components are added up again.
_MAX_RESIDUAL = 9e-6
# Shares of demand, and of the money unit, too small to be worth a note.
_SLIGHT_SHEDDING, _SLIGHT_GAP = 1e-3, 1e-9


def publish(
    climber: Climber,
    efficient: Solution,
    chosen: Solution,
    indices: dict[Basis, FairnessIndex],
    notes: list[str],
) -> Clearing:
    """The result, checked afresh on the power that households really take."""
    market = climber.market
    allocation, components = _priced(market, chosen, indices)
    status, residual = _verdict(climber, chosen.status, allocation, components)
    fell_back = chosen is not efficient and status != "optimal"
    if fell_back:
        # The efficient point is feasible, so it is the safest thing to publish.
        status, chosen = "not-converged", efficient
        notes.append("The fairness climb did not converge; this is the efficient allocation.")
        allocation, components = _priced(market, chosen, indices)
        _, residual = _verdict(climber, chosen.status, allocation, components)
    baseline = allocation
    if chosen is not efficient:
        baseline, _ = _priced(market, efficient, indices, split=False)

    flow, surplus = allocation.flow or chosen.point.flow, allocation.operator_surplus
    if status == "infeasible" or market.constraints is not market.limits:
        causes = _causes(market, flow, status)
        status, notes = "infeasible" if causes else status, [*causes, *notes]

    shadow_prices = holding = warm_start = None
    aggregators = market.aggregators
    if status == "optimal" and components is not None:
        components, duals = explained(components, chosen, efficient, allocation.dlmp)
        shadow_prices = shadow_prices_at(chosen.point, duals)
        holding = None if duals is chosen.duals else shadow_prices_at(chosen.point, chosen.duals)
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
    clearing = Clearing(
        status=status,
        notes=(
            *notes,
            *_remarks(climber, consumption_kw),
            *_extreme_prices(market, allocation, chosen.point.answers),
            *market.remarks(chosen.point.answers),
        ),
        chosen=allocation,
        efficient=baseline,
        components=components,
        household_consumption_kw=consumption_kw,
        household_pv_kw=pv_kw,
        limits=() if fell_back else list_limits(market, flow, surplus, shadow_prices, holding),
        rounds=climber.rounds,
        residual=residual,
        warm_start=warm_start,
        margins=market.margins,
        positions=market.grid.positions,
    )
    if aggregators.last_resort:
        return without_last_resort(market, clearing, shadow_prices)
    return clearing


def _causes(market: MarketProblem, flow: PowerFlow, status: Status) -> list[str]:
    """Why the interval is infeasible: the limits that were set aside, and those in conflict."""
    excess, kept = market.limits.at(flow), market.constraints.sign != 0
    causes = []
    if len(hopeless := np.flatnonzero((excess > BROKEN) & ~kept)):
        what = in_words(market, flow, hopeless)
        causes.append(f"Whatever the homes do, {what}. That sets no price.")
    if status == "infeasible":
        broken = np.flatnonzero((excess > BROKEN) & kept)
        what = f": {in_words(market, flow, broken)}" if len(broken) else ""
        causes.append(f"No allocation meets every limit; this one breaks them least{what}.")
    return causes


def _verdict(
    climber: Climber, status: Status, allocation: Allocation, components: dict[str, Floats] | None
) -> tuple[Status, float]:
    """The status and residual of what would be published, which the solver saw only nearly."""
    if components is None:
        return status, math.nan
    market, dlmp = climber.market, allocation.dlmp
    gaps = np.abs(dlmp - sum(components.values()))
    flow = allocation.flow
    held = flow is not None and largest(market.constraints.at(flow)) <= BROKEN
    # The solver's budget does not see a price past the end of an aggregator's curve.
    paid_for = allocation.operator_surplus >= -BROKEN * market.money_unit or climber.budget_relaxed
    adds_up = (gaps <= _MAX_RESIDUAL * np.maximum(np.abs(dlmp), 1.0)).all()
    return (status if held and paid_for and adds_up else "not-converged"), largest(gaps)


def _priced(
    market: MarketProblem,
    solution: Solution,
    indices: dict[Basis, FairnessIndex],
    split: bool = True,
) -> tuple[Allocation, dict[str, Floats] | None]:
    """Where a range of prices clears an aggregator, its components pick one within the range.

    With no solution there are none, and the end of the range that households can see is taken.
    """
    answers = solution.point.answers
    pieces, dlmp = answers.pieces, answers.price
    ranged = count_nonzero(pieces.responsive) < len(dlmp)
    wanted = solution.status == "optimal" and (split or ranged)
    components = price_components(solution) if wanted else None
    if ranged:
        picked = pieces.price
        if components is not None:
            at_end = (pieces.index == 0) & (solution.point.position == pieces.lower)
            at_end |= solution.point.flexible_kw >= market.aggregators.table.most_kw
            picked = np.where(at_end, sum(components.values()), dlmp)
        dlmp = np.where(pieces.responsive, dlmp, picked)
    return allocation_at(market, answers, solution.point.flow, indices, dlmp), components


def _remarks(climber: Climber, consumption_kw: Floats) -> list[str]:
    market = climber.market
    rules, aggregators = market.rules, market.aggregators
    remarks = []
    if climber.budget_relaxed:
        remarks.append("The budget cannot be balanced, so that constraint was relaxed.")
    if rules.supply.mode == "islanded":
        demand_kw = float(aggregators.demand_kw.sum())
        shed_kw = float(np.maximum(aggregators.households.demand_kw - consumption_kw, 0).sum())
        if shed_kw > _SLIGHT_SHEDDING * demand_kw:
            remarks.append(f"The island sheds {shed_kw:.1f} of {demand_kw:.1f} kW of demand.")
    if aggregators.s_shaped:
        gaps = aggregators.utility.envelope_gap(consumption_kw)
        if marginal := np.count_nonzero(gaps > _SLIGHT_GAP * market.money_unit):
            remarks.append(
                f"Welfare is on the utilities' concave envelope, which overstates that of "
                f"{marginal} marginal household(s) by {gaps.sum():.4g} an hour."
            )
    if aggregators.logarithmic:
        households = aggregators.households
        raised = households.elasticity < LEAST_LOG_ELASTICITY
        if households.utility_a is not None:
            raised &= np.isnan(households.utility_a)
        if raised.any():
            remarks.append(f"The log utility raises elasticities to {LEAST_LOG_ELASTICITY:g}.")
    return remarks


def _extreme_prices(market: MarketProblem, allocation: Allocation, answers: Answers) -> list[str]:
    prices = allocation.dlmp[market.aggregators.extremely_priced(allocation.dlmp, answers.pieces)]
    if not len(prices):
        return []
    return [
        f"{len(prices)} aggregator(s) cannot respond to price, and are priced at up to "
        f"{prices[np.abs(prices).argmax()]:,.2f} per kWh. Deviations there are billed at that."
    ]


def _unknown_components(market: MarketProblem) -> dict[str, Floats]:
    return {name: np.full(len(market.grid.connections), math.nan) for name in COMPONENTS}


def collapsed(market: MarketProblem, rounds: int) -> Clearing:
    """Reactive demand, devices and the background load alone are more than the feeder can carry."""
    aggregators = market.aggregators
    answers = aggregators.answer(*aggregators.locate(least_power_load(market)))
    allocation = allocation_at(market, answers, None, {}, answers.price)
    consumption_kw, pv_kw = household_powers(market, allocation)
    device_kw = aggregators.households.device_kw
    drawing = (
        "no aggregator draws"
        if device_kw is None or not count_nonzero(device_kw)
        else "only devices draw"
    )
    return Clearing(
        status="infeasible",
        notes=(f"The feeder's voltage collapses even when {drawing} power.",),
        chosen=allocation,
        efficient=allocation,
        components=_unknown_components(market),
        household_consumption_kw=consumption_kw,
        household_pv_kw=pv_kw,
        limits=(),
        rounds=rounds,
        residual=math.nan,
        warm_start=None,
        positions=market.grid.positions,
    )
