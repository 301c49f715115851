"""One day under one policy, through the steps that operation takes."""

from dataclasses import dataclass, replace

import numpy as np

from fairfeeder.core.arrays import Bools, Floats
from fairfeeder.core.errors import PowerFlowError
from fairfeeder.core.grid import PowerFlow
from fairfeeder.core.market.response import respond, undo_response
from fairfeeder.core.market.terms import Households
from fairfeeder.core.settlement import settle
from fairfeeder.flows.backtest.inputs import DayInputs
from fairfeeder.flows.steps.billing import Settlement, bill_day
from fairfeeder.flows.steps.inputs import Conditions
from fairfeeder.flows.steps.market import Market
from fairfeeder.flows.steps.plan import Interval, Plan, Published, clear_day
from fairfeeder.flows.steps.real_time_check import (
    CheckOutcome,
    amend_plan,
    check_sources,
)
from fairfeeder.readers.timegrid import moment_at


class LenientMarket(Market):
    """Loads that collapse the voltage are an outcome to score, and are billed without losses."""

    def flow(self, power_kw: Floats, demand_kw: Floats, near: PowerFlow | None = None) -> PowerFlow:
        try:
            return super().flow(power_kw, demand_kw, near)
        except PowerFlowError:
            base = self.grid.base_case
            return replace(
                base,
                voltage_pu=base.voltage_pu * np.nan,
                current_a=base.current_a * np.nan,
                import_kw=base.import_kw + float(power_kw.sum()),
                losses_kw=np.nan,
            )


@dataclass(frozen=True)
class Replay:
    day_ahead: Plan
    in_force: Plan
    reoptimised: Bools
    """Whether the check at each interval's start amended the plan."""
    consumption_kw: Floats
    pv_kw: Floats
    """These two are the homes' response to the prices in force, intervals by households."""
    readings: Conditions | None
    """The same, with NaN where the measurements have a gap. None if there are no measurements."""
    settlement: Settlement


def true_homes(market: Market, inputs: DayInputs) -> list[Households]:
    """The baseline. Where it is unknown the day-ahead forecast stands in, under every policy."""
    forecast, baseline = inputs.forecast, inputs.baseline or inputs.forecast
    pairs = (baseline.demand_kw, forecast.demand_kw), (baseline.pv_kw, forecast.pv_kw)
    return market.agents(*(np.where(np.isnan(a), b, np.maximum(a, 0)) for a, b in pairs))


def replay_policy(market: Market, inputs: DayInputs, homes: list[Households]) -> Replay:
    forecast = inputs.forecast
    # Starting cold makes a day's result the same whichever worker has it, and in whatever order.
    plan = clear_day(market, forecast, market.agents(forecast.demand_kw, forecast.pv_kw))
    return _live_through(market, inputs, homes, plan, is_checked=True)


def replay_no_market(market: LenientMarket, inputs: DayInputs, homes: list[Households]) -> Replay:
    forecast, intervals = inputs.forecast, []
    agents = market.agents(forecast.demand_kw, forecast.pv_kw)
    for expected, price in zip(agents, forecast.price.tolist(), strict=True):
        dlmp = np.full(len(market.aggregators), price)
        consumption, pv = respond(expected, dlmp[expected.aggregator], market.rules)
        import_kw = market.flow(consumption - pv, expected.demand_kw).import_kw
        powers = consumption, pv, import_kw, market.base_import_kw
        published = Published("optimal", dlmp, *powers, None)
        intervals.append(Interval(market, expected, price, stored=published))
    plan = Plan(forecast, forecast, tuple(intervals))
    return _live_through(market, inputs, homes, plan, is_checked=False)


def _live_through(
    market: Market, inputs: DayInputs, homes: list[Households], day_ahead: Plan, is_checked: bool
) -> Replay:
    period, baseline = inputs.forecast.period, inputs.baseline
    if baseline is None:
        return _as_planned(market, day_ahead)
    plan, (readings, implied, sources) = day_ahead, inputs.start_simulation()
    consumption, pv = np.empty((2, *baseline.demand_kw.shape))
    reoptimised, billing = np.zeros(len(period), bool), market.site.settings.billing
    for i, second in enumerate(period.edges[:-1].tolist()):
        if is_checked:
            at = moment_at(second)
            verdict = check_sources(market, sources, plan, at, inputs.has_newer_forecasts)
            if verdict.triggers:
                plan, reoptimised[i] = plan.overlaid(_amend(market, plan, verdict)), True
        prices = billing.capped(plan.intervals[i].publish().dlmp[market.roster.aggregator])
        consumption[i], pv[i] = respond(homes[i], prices, market.rules)
        readings.demand_kw[i] = np.where(np.isnan(baseline.demand_kw[i]), np.nan, consumption[i])
        readings.pv_kw[i] = np.where(np.isnan(baseline.pv_kw[i]), np.nan, pv[i])
        if is_checked and inputs.has_newer_forecasts:
            metered = readings.demand_kw[i], readings.pv_kw[i]
            implied.demand_kw[i], implied.pv_kw[i] = undo_response(
                day_ahead.intervals[i].households, prices, market.rules, *metered
            )
    settlement = bill_day(market, day_ahead, plan, readings)
    return Replay(day_ahead, plan, reoptimised, consumption, pv, readings, settlement)


def _amend(market: Market, plan: Plan, verdict: CheckOutcome) -> Plan:
    amendment = amend_plan(market, plan, verdict)
    if market.rules.fairness.policy == "common-ascent":
        # Its result depends on its start, so even a clearing that is overruled later counts.
        for interval in amendment.intervals:
            interval.clear()
    return amendment


def _as_planned(market: Market, plan: Plan) -> Replay:
    """With no meters, homes and operator alike are billed for what was planned."""
    forecast, published = plan.forecast, [interval.published for interval in plan.intervals]
    unread = forecast.demand_kw * np.nan
    nothing = Conditions(forecast.period, unread, unread, forecast.price)
    billed = bill_day(market, plan, plan, nothing)
    operator = replace(billed.operator, actual_kwh=billed.operator.day_ahead_kwh)
    bills = settle(billed.households, operator, market.site.settings.billing.rule, billed.shares)
    return Replay(
        plan,
        plan,
        np.zeros(len(published), bool),
        np.array([each.consumption_kw for each in published]),
        np.array([each.pv_kw for each in published]),
        None,
        replace(billed, operator=operator, bills=bills),
    )
