"""The real-time check in memory: has the forecast missed, and what is expected now?"""

import math
from dataclasses import dataclass, replace
from datetime import datetime, timedelta

import numpy as np

from fairfeeder.core.arrays import Floats
from fairfeeder.core.carried_errors import (
    WINDOW_MINUTES,
    carried_demand_kw,
    carried_pv_kw,
    fade,
    ratio,
)
from fairfeeder.core.errors import FairfeederError
from fairfeeder.flows.checking.device_triggers import device_triggers
from fairfeeder.flows.checking.limit_triggers import at_published_prices, broken_limit, spare_margin
from fairfeeder.flows.homes.device_horizon import DeviceHorizon
from fairfeeder.flows.homes.offer import offer_in
from fairfeeder.flows.homes.response import HomeResponse
from fairfeeder.flows.planning.carry_over import CarryOver
from fairfeeder.flows.planning.making import Brief, make_plan
from fairfeeder.flows.planning.margins import MarginsAt, margin_warnings, margins_for, no_margins
from fairfeeder.flows.planning.past_errors import LEAST_DAYS, PastErrors
from fairfeeder.flows.site.inputs import Sources, pull_forecasts, pull_readings
from fairfeeder.flows.site.market import Market
from fairfeeder.flows.site.settings import RealTimeSettings
from fairfeeder.flows.site.wording import during
from fairfeeder.flows.stored.plan import Plan
from fairfeeder.forecasts.conditions import Conditions
from fairfeeder.forecasts.sources.auction import in_the_next_auction
from fairfeeder.readers.timegrid import Period

_PV_SHARE = 1 / 3
"""Demand counts as at least this share of PV, or a small error in a sunny hour would trigger."""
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
    margins_at: MarginsAt = no_margins
    horizon: DeviceHorizon | None = None
    """What the devices now need, if the site has any."""
    rescheduled: Plan | None = None
    """The intervals still to come, if the devices alone have triggered and the prices can stay."""


def first_open(period: Period, at: datetime) -> int:
    """The first interval that has not begun before `at`."""
    return min(
        max(math.ceil((at.timestamp() - period.first_second) / period.seconds), 0), len(period)
    )


def reading_window(period: Period, at: datetime, settings: RealTimeSettings) -> slice:
    """The last hour's intervals of this day whose readings are due by `at`."""
    stop = period.ended_by(at - timedelta(minutes=settings.reading_delay_minutes))
    return slice(max(stop - WINDOW_MINUTES // period.minutes, 0), stop)


def check_sources(
    market: Market,
    sources: Sources,
    plan: Plan,
    at: datetime,
    errors: PastErrors | None = None,
    horizon: DeviceHorizon | None = None,
    with_newer: bool = True,
) -> CheckOutcome:
    """The check of operation and of backtests: ask the meters and forecasts, and judge the plan."""
    period, newer, remarks = plan.forecast.period, None, tuple[str, ...]()
    window = period[reading_window(period, at, market.site.settings.real_time)]
    metered = sources if len(window) else replace(sources, measurements={})
    readings = pull_readings(metered, window, at, own_use=len(window) > 0)
    if with_newer:
        try:
            newer = pull_forecasts(sources, period[first_open(period, at) :], at)
            remarks = newer.warnings
        except FairfeederError as error:
            cause = str(error).splitlines()[0]
            remarks = (f"There is no newer forecast, so the plan's is kept. {cause}",)
    outcome = check_plan(market, plan, at, readings, newer, errors, horizon)
    remarks += margin_warnings(market, errors, outcome.outlook.period)
    warnings = (*outcome.warnings, *readings.warnings, *remarks)
    return replace(outcome, warnings=warnings)


def check_plan(
    market: Market,
    plan: Plan,
    at: datetime,
    readings: Conditions,
    newer: Conditions | None,
    errors: PastErrors | None = None,
    horizon: DeviceHorizon | None = None,
) -> CheckOutcome:
    """Judge the day's plan in force at a moment that leaves at least one interval to come.

    `readings` must cover the `reading_window`, and `newer` the intervals from `first_open`;
    nothing outside them is looked at.
    """
    settings, period = market.site.settings.real_time, plan.forecast.period
    past, ahead = plan[reading_window(period, at, settings)], plan[first_open(period, at) :]
    uncorrected = newer.during(ahead.forecast.period) if newer else ahead.uncorrected
    seen, warnings = _baseline(market, plan, past, readings.during(past.forecast.period))
    margins_at = margins_for(market, errors, seen.period.end.timestamp() if seen else -math.inf)
    outlook, comparisons = uncorrected, []
    if seen:
        outlook = _corrected(market, plan, past.uncorrected, seen, uncorrected, errors)
        comparisons.append((_mean(past.forecast), _mean(seen), "Readings", seen))
    if newer:
        old, new = ((part.demand_kw, part.pv_kw) for part in (ahead.uncorrected, uncorrected))
        comparisons.append((old, new, "Newer forecasts", uncorrected))
    triggers, shares = [], []
    for expected, found, evidence, when in comparisons:
        share, text = _deviation(market, expected, found, evidence, when)
        shares.append(share)
        if share > settings.threshold and _is_news(market, errors, expected, found, when.period):
            triggers.append(text)
    changed = outlook.differs_from(ahead.forecast)
    triggers = (triggers if changed.any() else []) + _published_price(ahead.forecast, outlook)
    strays = device_triggers(market, plan, horizon) if horizon else []
    deviation, rescheduled = max(shares, default=math.nan), None
    outcome = CheckOutcome(
        deviation, (), warnings, outlook, uncorrected, readings, margins_at, horizon
    )
    if strays and not triggers:
        rescheduled, triggers = at_published_prices(market, _brief(plan, outcome))
    elif not triggers and (seen or uncorrected.differs_from(ahead.uncorrected).any()):
        triggers = broken_limit(market, ahead, outlook, changed, margins_at)
    if (seen or changed[0]) and not triggers and margins_at is not no_margins:
        triggers = spare_margin(market, rescheduled or ahead, outlook, margins_at)
    return replace(
        outcome, triggers=(*strays, *triggers), rescheduled=None if triggers else rescheduled
    )


def _published_price(planned: Conditions, outlook: Conditions) -> list[str]:
    if np.array_equal(outlook.price, planned.price):
        return []
    is_priced = in_the_next_auction(outlook.period) & ~np.isclose(outlook.price, planned.price)
    if not is_priced.any():
        return []
    since = outlook.period.label(int(is_priced.argmax()))
    return [f"The price from {since} is now published, and replaces its estimate."]


def _is_news(
    market: Market,
    errors: PastErrors | None,
    expected: tuple[Floats, Floats],
    found: tuple[Floats, Floats],
    period: Period,
) -> bool:
    """Under the `unusual` trigger, a miss counts only if the forecast seldom misses by as much."""
    if errors is None or market.site.settings.real_time.trigger != "unusual":
        return True
    missed_kw = market.by_aggregator((found[0] - found[1]) - (expected[0] - expected[1]))
    return any(map(errors.is_unusual, period.edges.tolist(), missed_kw, strict=False))


def amend_plan(market: Market, plan: Plan, verdict: CheckOutcome) -> Plan:
    """The intervals still to come, on the outlook. `plan.overlaid(...)` puts them in force."""
    later = verdict.rescheduled or make_plan(market, _brief(plan, verdict))
    return replace(later, uncorrected=verdict.uncorrected)


def _brief(plan: Plan, verdict: CheckOutcome) -> Brief:
    first = len(plan.intervals) - len(verdict.outlook.period)
    carried = CarryOver(positions=plan.positions_before(first))
    return Brief(verdict.outlook, verdict.margins_at, verdict.horizon, carried, plan[first:])


def _mean(conditions: Conditions) -> tuple[Floats, Floats]:
    demand, pv = conditions.demand_kw, conditions.pv_kw
    return demand.mean(axis=0, keepdims=True), pv.mean(axis=0, keepdims=True)


def _baseline(
    market: Market, plan: Plan, past: Plan, readings: Conditions
) -> tuple[Conditions | None, tuple[str, ...]]:
    """The demand and PV that the readings imply, or None if too few of them have arrived."""
    site = market.site.settings
    is_unmetered = not site.measurements.has_meters and np.isnan(readings.demand_kw).all()
    if not past.intervals or is_unmetered:
        return None, ()
    if site.forecasts.demand.source != "history":
        readings = readings.with_self_consumption(past.forecast)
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
            device_kw = None if readings.device_kw is None else readings.device_kw[i]
            demand[i], pv[i] = HomeResponse.at(site).undone(
                offer_in(interval), interval.households, demand[i], pv[i], device_kw
            )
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
        f"{evidence} for {during(span)} put {what} at {who} "
        f"{'above' if error_kw > 0 else 'below'} the plan's forecast by {abs(error_kw):.1f} kW, "
        f"a deviation of {share:.0%}."
    )


def _corrected(
    market: Market,
    plan: Plan,
    expected: Conditions,
    seen: Conditions,
    newest: Conditions,
    errors: PastErrors | None,
) -> Conditions:
    """Carry each aggregator's recent error forward, fading to nothing over `fade_hours`.

    Whatever part of it the newest forecast has already taken in is not added again.
    """
    period, owner = newest.period, market.roster.aggregator
    starts, read_until = period.edges[:-1], float(seen.period.edges[-1])
    fade_hours = market.site.settings.real_time.fade_hours
    if errors and errors.days >= LEAST_DAYS:
        of_demand, of_pv = errors.lasting_shares(starts, read_until, fade_hours)[:, :, None]
    else:
        of_demand = of_pv = np.reshape(fade((starts - read_until) / 3600, fade_hours), (-1, 1))
    recent = np.concatenate([*_mean(expected), *_mean(seen)])
    was_demand, was_pv, is_demand, is_pv = market.by_aggregator(recent)

    planned = market.by_aggregator(plan.uncorrected.demand_kw[-len(period) :])
    change = of_demand * carried_demand_kw(was_demand, is_demand, planned)
    demand, unplaced = _spread(market, newest.demand_kw, planned, change)
    if unplaced.any():
        demand += unplaced[:, owner] * ratio(recent[2], is_demand[owner])

    planned = market.by_aggregator(plan.uncorrected.pv_kw)
    peak, planned = planned.max(axis=0), planned[-len(period) :]
    change = of_pv * carried_pv_kw(was_pv, is_pv, planned, peak)
    pv, _ = _spread(market, newest.pv_kw, planned, change)
    return replace(newest, demand_kw=demand, pv_kw=pv)


def _spread(
    market: Market, newest: Floats, planned: Floats, change: Floats
) -> tuple[Floats, Floats]:
    """Scale the households by their aggregator's change; also give growth that found no one."""
    totals = market.by_aggregator(newest)
    taken_in = np.clip(totals - planned, np.minimum(change, 0), np.maximum(change, 0))
    rest = change - taken_in
    factors = np.maximum(1 + ratio(rest, totals), 0)
    unplaced = np.where(totals > _SAME_KW, 0, np.maximum(rest, 0))
    return newest * factors[:, market.roster.aggregator], unplaced
