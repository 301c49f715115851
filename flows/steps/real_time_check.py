"""The real-time check in memory: has the forecast missed, and what is expected now?"""

import math
from dataclasses import dataclass, replace
from datetime import datetime, timedelta

import numpy as np

from fairfeeder.core.arrays import Bools, Floats
from fairfeeder.core.errors import FairfeederError, PowerFlowError
from fairfeeder.core.grid import PowerFlow
from fairfeeder.core.market.response import respond, undo_response
from fairfeeder.flows.site.settings import RealTimeSettings
from fairfeeder.flows.steps.excess import Excess, excess_of, past_tolerance
from fairfeeder.flows.steps.inputs import Conditions, Sources, pull_forecasts, pull_readings
from fairfeeder.flows.steps.market import Market
from fairfeeder.flows.steps.plan import Interval, Plan
from fairfeeder.flows.summaries.wording import clock
from fairfeeder.readers.timegrid import Period

_WINDOW_MINUTES = 60
_PV_SHARE = 1 / 3
"""Demand counts as at least this share of PV, or a small error in a sunny hour would trigger."""
_DAWN_SHARE = 0.1
"""PV errors are relative to at least this share of the day's peak, as dawn foretells little."""
_SAME_KW = 1e-9


@dataclass(frozen=True)
class CheckOutcome:
    deviation: float
    """The largest share of forecast demand by which anything is off; NaN if nothing is known."""
    triggers: tuple[str, ...]
    warnings: tuple[str, ...]
    outlook: Conditions
    """The corrected forecast for the intervals still to come."""
    uncorrected: Conditions
    readings: Conditions


def first_open(period: Period, at: datetime) -> int:
    """The first interval that has not begun before `at`."""
    return min(
        max(math.ceil((at.timestamp() - period.first_second) / period.seconds), 0), len(period)
    )


def reading_window(period: Period, at: datetime, settings: RealTimeSettings) -> slice:
    """The last hour's intervals of this day whose readings are due by `at`."""
    stop = period.ended_by(at - timedelta(minutes=settings.reading_delay_minutes))
    return slice(max(stop - _WINDOW_MINUTES // period.minutes, 0), stop)


def check_sources(
    market: Market, sources: Sources, plan: Plan, at: datetime, with_newer: bool = True
) -> CheckOutcome:
    """The check of operation and of backtests: ask the meters and forecasts, and judge the plan."""
    period, newer, remarks = plan.forecast.period, None, tuple[str, ...]()
    window = period[reading_window(period, at, market.site.settings.real_time)]
    metered = sources if len(window) else replace(sources, measurements={})
    readings = pull_readings(metered, window, at)
    if with_newer:
        try:
            newer = pull_forecasts(sources, period[first_open(period, at) :], at)
            remarks = newer.warnings
        except FairfeederError as error:
            cause = str(error).splitlines()[0]
            remarks = (f"There is no newer forecast, so the plan's is kept. {cause}",)
    outcome = check_plan(market, plan, at, readings, newer)
    return replace(outcome, warnings=(*outcome.warnings, *readings.warnings, *remarks))


def check_plan(
    market: Market, plan: Plan, at: datetime, readings: Conditions, newer: Conditions | None
) -> CheckOutcome:
    """Judge the day's plan in force at a moment that leaves at least one interval to come.

    `readings` must cover the `reading_window`, and `newer` the intervals from `first_open`;
    nothing outside them is looked at.
    """
    settings, period = market.site.settings.real_time, plan.forecast.period
    past, ahead = plan[reading_window(period, at, settings)], plan[first_open(period, at) :]
    uncorrected = newer.during(ahead.forecast.period) if newer else ahead.uncorrected
    seen, warnings = _baseline(market, plan, past, readings.during(past.forecast.period))
    outlook, findings = uncorrected, []
    if seen:
        outlook = _corrected(market, plan, past.uncorrected, seen, uncorrected)
        findings.append(_deviation(market, _mean(past.forecast), _mean(seen), "Readings", seen))
    if newer:
        old, new = ((part.demand_kw, part.pv_kw) for part in (ahead.uncorrected, uncorrected))
        findings.append(_deviation(market, old, new, "Newer forecasts", uncorrected))
    triggers = [text for share, text in findings if share > settings.threshold]
    changed = _differs(outlook, ahead.forecast)
    if not changed.any():
        triggers = []
    elif not triggers and (seen or _differs(uncorrected, ahead.uncorrected).any()):
        triggers = _broken_limit(market, ahead, outlook, changed)
    deviation = max((share for share, _ in findings), default=math.nan)
    return CheckOutcome(deviation, tuple(triggers), warnings, outlook, uncorrected, readings)


def amend_plan(market: Market, plan: Plan, verdict: CheckOutcome) -> Plan:
    """The intervals still to come, on the outlook. `plan.overlaid(...)` puts them in force."""
    outlook = verdict.outlook
    ahead = plan[-len(outlook.period) :]
    changed = _differs(outlook, ahead.forecast) | (outlook.price != ahead.forecast.price)
    agents = market.agents(outlook.demand_kw, outlook.pv_kw)
    intervals = (
        Interval(market, agents[i], float(outlook.price[i]), planned.warm_start, "plan")
        if changed[i] or planned.is_stored
        else planned
        for i, planned in enumerate(ahead.intervals)
    )
    return Plan(outlook, verdict.uncorrected, tuple(intervals))


def _differs(one: Conditions, other: Conditions) -> Bools:
    """For each interval."""
    gaps = np.abs(one.demand_kw - other.demand_kw) + np.abs(one.pv_kw - other.pv_kw)
    return gaps.max(axis=1) > _SAME_KW


def _mean(conditions: Conditions) -> tuple[Floats, Floats]:
    demand, pv = conditions.demand_kw, conditions.pv_kw
    return demand.mean(axis=0, keepdims=True), pv.mean(axis=0, keepdims=True)


def _baseline(
    market: Market, plan: Plan, past: Plan, readings: Conditions
) -> tuple[Conditions | None, tuple[str, ...]]:
    """The demand and PV that the readings imply, or None if too few of them have arrived."""
    if not past.intervals:
        return None, ()
    site = market.site.settings
    no_demand, no_pv = np.isnan(readings.demand_kw), np.isnan(readings.pv_kw)
    missing = no_demand
    if site.measurements.pv and no_pv.any():
        missing = missing | (no_pv & plan.forecast.pv_kw.any(axis=0))
    warnings: tuple[str, ...] = ()
    if missing.any():
        worst = int(missing.sum(axis=1).argmax())
        lacking, count = int(missing[worst].sum()), missing.shape[1]
        enough = count - lacking >= site.real_time.min_coverage * count
        warnings = (
            f"Readings for {readings.period.label(worst)} are missing for {lacking} of {count} "
            f"households, so {'their forecast is kept' if enough else 'no reading is acted on'}.",
        )
        if not enough:
            return None, warnings
    demand, pv = np.maximum(readings.demand_kw, 0), np.maximum(readings.pv_kw, 0)
    if site.real_time.responding:
        for i, interval in enumerate(past.intervals):
            prices = site.billing.capped(interval.published.dlmp[market.roster.aggregator])
            metered = np.nan_to_num(demand[i]), np.nan_to_num(pv[i])
            demand[i], pv[i] = undo_response(interval.households, prices, market.rules, *metered)
    demand = np.where(no_demand, past.forecast.demand_kw, demand)
    pv = np.where(no_pv, past.forecast.pv_kw, pv)
    return replace(readings, demand_kw=demand, pv_kw=pv), warnings


def _deviation(
    market: Market,
    expected: tuple[Floats, Floats],
    found: tuple[Floats, Floats],
    evidence: str,
    when: Conditions,
) -> tuple[float, str]:
    """The largest relative error in demand or net demand, of an aggregator or the whole feeder."""
    sums = market.by_aggregator(np.concatenate([*expected, *found]))
    demand, pv, found_demand, found_pv = np.split(np.column_stack([sums, sums.sum(axis=1)]), 4)
    demand_error = found_demand - demand
    net_error = demand_error - (found_pv - pv)
    is_net = np.abs(net_error) > np.abs(demand_error)
    error = np.where(is_net, net_error, demand_error)
    floor_kw = max(market.site.settings.real_time.floor_kw, _SAME_KW)
    scale = np.maximum(demand, _PV_SHARE * pv)
    shares = np.where(np.abs(error) >= floor_kw, np.abs(error), 0) / np.maximum(scale, floor_kw)
    interval, place = np.unravel_index(shares.argmax(), shares.shape)
    share, error_kw = float(shares[interval, place]), error[interval, place]
    who = f"aggregator {market.aggregators[place]}" if place < sums.shape[1] else "the feeder"
    what = "demand less PV" if is_net[interval, place] else "demand"
    # One row may stand for the mean of several intervals.
    span = when.period if len(shares) == 1 else when.period[int(interval) :][:1]
    return share, (
        f"{evidence} for {_during(market, span)} put {what} at {who} "
        f"{'above' if error_kw > 0 else 'below'} the plan's forecast by {abs(error_kw):.1f} kW, "
        f"a deviation of {share:.0%}."
    )


def _during(market: Market, period: Period) -> str:
    day, zone = market.site.day_of(period.start), market.site.zone
    return f"{clock(period.start, day, zone)}-{clock(period.end, day, zone)}"


def _corrected(
    market: Market, plan: Plan, expected: Conditions, seen: Conditions, newest: Conditions
) -> Conditions:
    """Carry each aggregator's recent error forward, fading to nothing over `fade_hours`.

    Whatever part of it the newest forecast has already taken in is not added again.
    """
    period, owner = newest.period, market.roster.aggregator
    lead_hours = (period.edges[:-1] - seen.period.edges[-1]) / 3600
    fade = np.maximum(1 - lead_hours / market.site.settings.real_time.fade_hours, 0)[:, None]
    recent = np.concatenate([*_mean(expected), *_mean(seen)])
    was_demand, was_pv, is_demand, is_pv = market.by_aggregator(recent)

    planned = market.by_aggregator(plan.uncorrected.demand_kw[-len(period) :])
    # A ratio above 2 says more about a forecast near zero than about the hours to come.
    growth = np.minimum(_ratio(is_demand - was_demand, was_demand), 1)
    change = fade * (growth * planned + np.maximum(is_demand - 2 * was_demand, 0))
    demand, unplaced = _spread(market, newest.demand_kw, planned, change)
    if unplaced.any():
        demand += unplaced[:, owner] * _ratio(recent[2], is_demand[owner])

    planned = market.by_aggregator(plan.uncorrected.pv_kw)
    reference = np.maximum(was_pv, _DAWN_SHARE * planned.max(axis=0))
    growth = np.minimum(_ratio(is_pv - was_pv, reference), 1)
    planned = planned[-len(period) :]
    pv, _ = _spread(market, newest.pv_kw, planned, fade * growth * planned)
    return replace(newest, demand_kw=demand, pv_kw=pv)


def _ratio(top: Floats, bottom: Floats) -> Floats:
    return np.divide(top, bottom, out=np.zeros_like(top), where=bottom > _SAME_KW)


def _spread(
    market: Market, newest: Floats, planned: Floats, change: Floats
) -> tuple[Floats, Floats]:
    """Scale the households by their aggregator's change; also give growth that found no one."""
    totals = market.by_aggregator(newest)
    taken_in = np.clip(totals - planned, np.minimum(change, 0), np.maximum(change, 0))
    rest = change - taken_in
    factors = np.maximum(1 + _ratio(rest, totals), 0)
    unplaced = np.where(totals > _SAME_KW, 0, np.maximum(rest, 0))
    return newest * factors[:, market.roster.aggregator], unplaced


def _broken_limit(market: Market, ahead: Plan, outlook: Conditions, changed: Bools) -> list[str]:
    """The first limit that homes would break, on the outlook and at the published prices."""
    flow = None
    for i in np.flatnonzero(changed).tolist():
        interval, demand_kw = ahead.intervals[i], outlook.demand_kw[i]
        published = interval.publish()
        homes = replace(interval.households, demand_kw=demand_kw, pv_kw=outlook.pv_kw[i])
        consumption, pv = respond(homes, published.dlmp[market.roster.aggregator], market.rules)
        try:
            flow = market.flow(consumption - pv, demand_kw, flow)
            excess = excess_of(market, flow)
            if published.status != "optimal":
                # Clearing again cannot mend what the plan could not; only a worsening counts.
                power_kw = published.consumption_kw - published.pv_kw
                as_planned = market.flow(power_kw, interval.households.demand_kw)
                excess = excess.worse_than(excess_of(market, as_planned))
            breach = _breach(market, flow, excess, float((consumption + pv).sum()))
        except PowerFlowError:
            breach = "the feeder's voltage collapses"
        if breach:
            return [f"On the outlook for {_during(market, outlook.period[i : i + 1])}, {breach}."]
    return []


def _breach(market: Market, flow: PowerFlow, excess: Excess, gross_kw: float) -> str | None:
    network, kind = market.grid.network, past_tolerance(market, flow, excess, gross_kw)
    if kind is None:
        return None
    if kind == "voltage":
        worst = excess.voltage_pu.argmax()
        return f"the voltage at {network.voltages.names[worst]} is {flow.voltage_pu[worst]:.4f} pu"
    if kind == "current":
        worst = excess.overload.argmax()
        share = flow.current_a[worst] / network.max_current_a[worst]
        return f"{network.currents.names[worst]} carries {share:.0%} of its rating"
    supply, imports = market.rules.supply, flow.import_kw > 0
    if supply.mode != "market":
        fixed_kw = market.bounds.max_import_kw
        return f"the import is {flow.import_kw:.1f} kW against a fixed supply of {fixed_kw:g} kW"
    way, limit_kw = (
        ("import", supply.max_import_kw) if imports else ("export", supply.max_export_kw)
    )
    return f"the {way} is {abs(flow.import_kw):.1f} kW against a limit of {limit_kw:g} kW"
