"""One day under one policy, through the steps that operation takes."""

from dataclasses import dataclass, replace
from datetime import datetime, timedelta
from typing import Any

import numpy as np

from fairfeeder.core.arrays import Bools, Floats
from fairfeeder.core.controls.model import Positions
from fairfeeder.core.devices.homes import best_answer
from fairfeeder.core.errors import PowerFlowError
from fairfeeder.core.grid import PowerFlow
from fairfeeder.core.market.response import respond
from fairfeeder.core.market.terms import Households
from fairfeeder.core.settlement import settle
from fairfeeder.flows.backtest.devices import Carried, SimulatedDevices
from fairfeeder.flows.backtest.homes import Behaviour, live_interval, shown_prices
from fairfeeder.flows.backtest.inputs import DayInputs
from fairfeeder.flows.billing.day import Settlement, bill_day
from fairfeeder.flows.checking.check import (
    CheckOutcome,
    amend_plan,
    check_sources,
    without_response,
)
from fairfeeder.flows.planning.horizon import pull_look_ahead
from fairfeeder.flows.planning.margins import margins_for
from fairfeeder.flows.planning.scheduling import schedule_day
from fairfeeder.flows.site.inputs import Conditions
from fairfeeder.flows.site.market import Market
from fairfeeder.flows.stored.plan import Interval, Plan, Published, clear_day
from fairfeeder.flows.stored.schedules import DeviceRows, LookAhead, Scheduling
from fairfeeder.readers.timegrid import Period, moment_at
from fairfeeder.storage.backtest_tables import NO_MARKET


class LenientMarket(Market):
    """Loads that collapse the voltage are an outcome to score, and are billed without losses."""

    def flow(
        self,
        power_kw: Floats,
        demand_kw: Floats,
        near: PowerFlow | None = None,
        positions: Positions = (),
    ) -> PowerFlow:
        try:
            return super().flow(power_kw, demand_kw, near, positions)
        except PowerFlowError:
            base = self.grid.at(positions).base_case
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
    behaviour: Behaviour
    readings: Conditions | None
    """What the meters saw of it, NaN where the measurements have a gap; None with no meters."""
    settlement: Settlement
    regrets: tuple[tuple[Period, Floats], ...] = ()
    """Of each plan with devices, the day-ahead one first: its intervals, and each home's regret."""


def true_homes(market: Market, inputs: DayInputs) -> list[Households]:
    """The baseline. Where it is unknown the day-ahead forecast stands in, under every policy."""
    forecast, baseline = inputs.forecast, inputs.baseline or inputs.forecast
    pairs = (baseline.demand_kw, forecast.demand_kw), (baseline.pv_kw, forecast.pv_kw)
    return market.agents(*(np.where(np.isnan(a), b, np.maximum(a, 0)) for a, b in pairs))


def replay_policy(
    market: Market, inputs: DayInputs, homes: list[Households], carried: dict[Any, Carried]
) -> Replay:
    forecast, margins_at = inputs.forecast, margins_for(market, inputs.errors)
    policy, devices = market.rules.fairness.policy, None
    # Starting cold makes a day's result the same whichever worker has it, and in whatever order.
    if inputs.look_ahead:
        devices = SimulatedDevices(market, inputs, carried.get(policy))
        plan = schedule_day(market, forecast, inputs.look_ahead, devices.as_foreseen(), margins_at)
    else:
        agents = market.agents(forecast.demand_kw, forecast.pv_kw)
        plan = clear_day(market, forecast, agents, None, margins_at)
    replay = _live_through(market, inputs, homes, plan, devices, is_market=True)
    if devices:
        replay.behaviour.devices, carried[policy] = devices.finish()
    return replay


def replay_no_market(
    market: LenientMarket, inputs: DayInputs, homes: list[Households], carried: dict[Any, Carried]
) -> Replay:
    forecast, intervals = inputs.forecast, []
    agents, devices, plan = (
        market.agents(forecast.demand_kw, forecast.pv_kw),
        None,
        Plan(forecast, forecast, ()),
    )
    if inputs.look_ahead:
        devices = SimulatedDevices(market, inputs, carried.get(NO_MARKET))
        plan = _at_wholesale(market, forecast, inputs.look_ahead, devices)
    positions = market.grid.positions
    for at, (expected, price) in enumerate(zip(agents, forecast.price.tolist(), strict=True)):
        dlmp, device_kw = np.full(len(market.aggregators), price), np.zeros_like(expected.pv_kw)
        if plan.devices:
            device_kw = market.device_kw(plan.devices.power_kw[at])
            expected = replace(expected, device_kw=device_kw)
        consumption, pv = respond(expected, dlmp[expected.aggregator], market.rules)
        flow = market.flow(consumption - pv + device_kw, expected.demand_kw, positions=positions)
        positions = flow.positions
        powers = consumption, pv, flow.import_kw, market.base_import_at(positions)
        published = Published("optimal", dlmp, *powers, None, device_kw, positions=positions)
        intervals.append(Interval(market, expected, price, stored=published))
    plan = replace(plan, intervals=tuple(intervals))
    replay = _live_through(market, inputs, homes, plan, devices, is_market=False)
    if devices:
        replay.behaviour.devices, carried[NO_MARKET] = devices.finish()
    return replay


def _at_wholesale(
    market: Market, forecast: Conditions, look_ahead: Conditions, devices: SimulatedDevices
) -> Plan:
    """The devices' best answer to the wholesale price, in a plan that has no intervals yet."""
    assert market.fleet is not None
    horizon, count = devices.as_foreseen(), len(forecast.period)
    whole = forecast.followed_by(look_ahead)
    dlmp = np.repeat(whole.price[:, None], len(market.aggregators), axis=1)
    given = shown_prices(market, dlmp), whole.demand_kw, whole.pv_kw, market.rules
    schedule = best_answer(market.fleet.devices, horizon.needs, *given)
    rows, later = DeviceRows.of(market.fleet.devices, horizon.needs, schedule), schedule[count:]
    scheduling = Scheduling(
        forecast.period,
        horizon.sessions,
        horizon.needs.sessions.energy_kwh,
        horizon.needs.initial_kwh,
        LookAhead(
            look_ahead.period, later.power_kw, later.stored_kwh, dlmp[count:], look_ahead.price
        ),
    )
    return Plan(forecast, forecast, (), rows[:count], scheduling)


def _live_through(
    market: Market,
    inputs: DayInputs,
    homes: list[Households],
    day_ahead: Plan,
    devices: SimulatedDevices | None,
    is_market: bool,
) -> Replay:
    site, period, baseline = market.site, inputs.forecast.period, inputs.baseline
    if baseline is None:
        return _as_planned(market, day_ahead)
    plan, (readings, implied, sources) = day_ahead, inputs.start_simulation()
    behaviour, look_ahead = Behaviour.blank(baseline.demand_kw), inputs.look_ahead
    reoptimised, plans = np.zeros(len(period), bool), [day_ahead]
    next_gate = site.gate_closure(site.day_of(period.start) + timedelta(1))
    for i, second in enumerate(period.edges[:-1].tolist()):
        at = moment_at(second)
        if is_market:
            horizon = devices.as_known(plan) if devices else None
            verdict = check_sources(
                market, sources, plan, at, inputs.errors, horizon, inputs.has_newer_forecasts
            )
            if verdict.triggers:
                look_ahead = _look_ahead(market, inputs, plan, at)
                plans.append(_amend(market, plan, verdict, look_ahead))
                plan, reoptimised[i] = plan.overlaid(plans[-1]), True
        elif devices and 0 <= (at - next_gate).total_seconds() < period.seconds:
            look_ahead = _look_ahead(market, inputs, plan, at)
            plan = _with_tomorrows_prices(plan, look_ahead)
        if devices:
            devices.note_gate_closure(plan)
        live_interval(market, plan, i, homes[i], look_ahead, devices, behaviour, is_market)
        readings.demand_kw[i] = np.where(
            np.isnan(baseline.demand_kw[i]), np.nan, behaviour.consumption_kw[i]
        )
        readings.pv_kw[i] = np.where(np.isnan(baseline.pv_kw[i]), np.nan, behaviour.pv_kw[i])
        if is_market and inputs.has_newer_forecasts:
            metered, first = (
                (readings.demand_kw[i], readings.pv_kw[i]),
                day_ahead.intervals[i].households,
            )
            expected = replace(first, device_kw=behaviour.device_kw[i] if devices else None)
            implied.demand_kw[i], implied.pv_kw[i] = without_response(
                market, plan.intervals[i], expected, *metered
            )
    # The checks saw people's own use. The meters that are billed see the devices too.
    readings = replace(readings, demand_kw=readings.demand_kw + behaviour.device_kw)
    settlement = bill_day(market, day_ahead, plan, readings)
    schedulings = [each.scheduling for each in plans if each.scheduling]
    regrets = tuple((each.period, each.regret) for each in schedulings if each.regret is not None)
    return Replay(day_ahead, plan, reoptimised, behaviour, readings, settlement, regrets)


def _look_ahead(market: Market, inputs: DayInputs, plan: Plan, at: datetime) -> Conditions | None:
    if inputs.devices is None:
        return None
    return pull_look_ahead(market.site, inputs.devices.forecasters, plan.forecast, at)


def _with_tomorrows_prices(plan: Plan, look_ahead: Conditions | None) -> Plan:
    assert plan.scheduling is not None and look_ahead is not None
    later = plan.scheduling.look_ahead
    later = replace(later, dlmp=np.broadcast_to(look_ahead.price[:, None], later.dlmp.shape))
    return replace(plan, scheduling=replace(plan.scheduling, look_ahead=later))


def _amend(
    market: Market, plan: Plan, verdict: CheckOutcome, look_ahead: Conditions | None
) -> Plan:
    amendment = amend_plan(market, plan, verdict, look_ahead)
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
    consumption_kw = np.array([each.consumption_kw for each in published])
    pv_kw = np.array([each.pv_kw for each in published])
    return Replay(
        plan,
        plan,
        np.zeros(len(published), bool),
        Behaviour(consumption_kw, pv_kw, 0 * pv_kw, 0 * pv_kw),
        None,
        replace(billed, operator=operator, bills=bills),
    )
