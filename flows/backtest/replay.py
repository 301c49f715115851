"""One day under one policy, through the steps that operation takes."""

from dataclasses import dataclass, field, replace
from datetime import timedelta

import numpy as np
import pyarrow as pa

from fairfeeder.core.arrays import Bools, Floats
from fairfeeder.core.controls.model import Positions
from fairfeeder.core.devices.homes import best_answer
from fairfeeder.core.envelopes import Envelopes
from fairfeeder.core.errors import PowerFlowError
from fairfeeder.core.grid import PowerFlow
from fairfeeder.core.market.terms import Households
from fairfeeder.core.settlement import settle
from fairfeeder.flows.backtest.devices import SimulatedDevices
from fairfeeder.flows.backtest.guarded import SimulatedGuard
from fairfeeder.flows.backtest.homes import Behaviour, with_devices_run
from fairfeeder.flows.backtest.inputs import DayInputs
from fairfeeder.flows.billing.day import Settlement, bill_day
from fairfeeder.flows.checking.check import (
    amend_plan,
    check_sources,
)
from fairfeeder.flows.homes.offer import Offer, offer_in
from fairfeeder.flows.homes.response import HomeResponse
from fairfeeder.flows.planning.carry_over import CarryOver
from fairfeeder.flows.planning.making import Brief, make_plan
from fairfeeder.flows.planning.margins import margins_for
from fairfeeder.flows.site.market import Market
from fairfeeder.flows.stored.plan import Interval, Plan, Published
from fairfeeder.flows.stored.schedules import Scheduling
from fairfeeder.forecasts.conditions import Conditions
from fairfeeder.readers.timegrid import moment_at


class LenientMarket(Market):
    """Loads that collapse the voltage are an outcome to score, and are billed without losses."""

    def flow(
        self,
        power_kw: Floats,
        homes: Households,
        near: PowerFlow | None = None,
        positions: Positions = (),
    ) -> PowerFlow:
        try:
            return super().flow(power_kw, homes, near, positions)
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
    schedulings: tuple[Scheduling, ...] = ()
    """Of each plan that the market made for devices, the day-ahead one first."""
    foreseen: CarryOver = field(default_factory=CarryOver)
    """What the plan in force at tomorrow's gate closure expected this day to leave."""
    guard_acts: pa.Table | None = None


def true_homes(market: Market, inputs: DayInputs) -> list[Households]:
    """The baseline. Where it is unknown the day-ahead forecast stands in, under every policy."""
    forecast, baseline = inputs.forecast, inputs.baseline or inputs.forecast
    pairs = (baseline.demand_kw, forecast.demand_kw), (baseline.pv_kw, forecast.pv_kw)
    return market.agents(*(np.where(np.isnan(a), b, np.maximum(a, 0)) for a, b in pairs))


def replay_policy(
    market: Market,
    inputs: DayInputs,
    homes: list[Households],
    foreseen: CarryOver,
    devices: SimulatedDevices | None,
) -> Replay:
    forecast, margins_at = inputs.forecast, margins_for(market, inputs.errors)
    horizon = devices.as_foreseen(foreseen.devices) if devices else None
    plan = make_plan(market, Brief(forecast, margins_at, horizon, foreseen))
    return _live_through(market, inputs, homes, plan, devices, is_market=True)


def replay_no_market(
    market: LenientMarket,
    inputs: DayInputs,
    homes: list[Households],
    foreseen: CarryOver,
    devices: SimulatedDevices | None,
) -> Replay:
    """Everyone answers the wholesale price, within `backtest.export_limit_kw` if that is set."""
    forecast, intervals, rows, scheduling = inputs.forecast, [], None, None
    if devices and market.fleet:
        devices.without_guard()
        market = replace(market, fleet=market.fleet.without_callable())
        assert market.fleet is not None
        horizon = devices.as_foreseen(foreseen.devices)
        whole = forecast.followed_by(horizon.look_ahead)
        given = wholesale_offer(market, whole).price, whole.demand_kw, whole.pv_kw, market.rules
        schedule = best_answer(market.fleet.devices, horizon.needs_to_plan_for, *given)
        dlmp = np.repeat(whole.price[:, None], len(market.aggregators), axis=1)
        rows, scheduling = horizon.scheduled(market.fleet, schedule, dlmp)
    positions = foreseen.positions or market.grid.positions
    offer = wholesale_offer(market, forecast)
    limits = Envelopes(*np.full((3, len(market.roster.households)), np.nan))
    if (fixed_kw := market.site.settings.backtest.export_limit_kw) is not None:
        limits.export_limit_kw[:] = offer.export_limit_kw[:] = fixed_kw
    for at, agents in enumerate(market.agents(forecast.demand_kw, forecast.pv_kw)):
        price = float(forecast.price[at])
        device_kw = market.device_kw(rows.power_kw[at]) if rows else np.zeros_like(agents.pv_kw)
        expected = market.with_devices(agents, rows.power_kw[at]) if rows else agents
        answer = HomeResponse(market.rules).to(offer[at], expected)
        answer = answer.within_curves(market, expected, positions)
        consumption, pv = answer.consumption_kw, answer.pv_kw
        running = replace(expected, pv_kw=pv)
        flow = market.flow(consumption - pv + device_kw, running, positions=positions)
        positions, dlmp = flow.positions, np.full(len(market.aggregators), price)
        powers = consumption, pv, flow.import_kw, market.base_import_at(positions)
        published = Published("optimal", dlmp, *powers, None, device_kw, positions=positions)
        intervals.append(Interval(market, expected, price, stored=published, envelopes=limits))
    plan = Plan(forecast, forecast, tuple(intervals), rows, scheduling)
    return _live_through(market, inputs, homes, plan, devices, is_market=False)


def wholesale_offer(market: Market, conditions: Conditions) -> Offer:
    prices = market.site.settings.billing.capped(conditions.price)
    return Offer.unlimited(np.repeat(prices[:, None], len(market.roster.households), axis=1))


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
    plan, plans, behaviour = day_ahead, [day_ahead], Behaviour.blank(baseline.demand_kw)
    readings, implied, sources = inputs.start_simulation(behaviour.device_kw)
    reoptimised = np.zeros(len(period), bool)
    response, foreseen = HomeResponse.at(site.settings), CarryOver()
    next_gate = site.gate_closure(site.day_of(period.start) + timedelta(1))
    guard = SimulatedGuard(market) if is_market and site.settings.guard.enabled else None
    for i, second in enumerate(period.edges[:-1].tolist()):
        at = moment_at(second)
        if is_market:
            horizon = devices.as_known(plan) if devices else None
            verdict = check_sources(
                market, sources, plan, at, inputs.errors, horizon, inputs.has_newer_forecasts
            )
            if verdict.triggers:
                plans.append(amend_plan(market, plan, verdict))
                plan, reoptimised[i] = plan.overlaid(plans[-1]), not plans[-1].keeps_prices
                if devices and horizon:
                    devices.look_ahead_with(horizon)
        elif devices and 0 <= (at - next_gate).total_seconds() < period.seconds:
            devices.look_ahead_with(devices.as_known(plan))
            plan = _with_tomorrows_prices(plan, devices.look_ahead)
        if 0 <= (next_gate - at).total_seconds() < period.seconds:
            foreseen = _foreseen(market, day_ahead, plan, devices)

        interval, true = plan.intervals[i], homes[i]
        offer = offer_in(interval)
        if guard:
            true, offer = guard.run(plan[i:], true, devices)
        elif devices:
            true = with_devices_run(market, plan[i:], true, devices)
        positions = interval.published.positions
        answer = response.to(offer, true).within_curves(market, true, positions)
        behaviour.record(i, true, answer)
        readings.demand_kw[i] = np.where(
            np.isnan(baseline.demand_kw[i]), np.nan, answer.consumption_kw
        )
        readings.pv_kw[i] = np.where(np.isnan(baseline.pv_kw[i]), np.nan, answer.pv_kw)
        if is_market and inputs.has_newer_forecasts:
            implied.demand_kw[i], implied.pv_kw[i] = response.undone(
                offer, interval.households, readings.demand_kw[i], readings.pv_kw[i], true.device_kw
            )
    behaviour.devices = devices.rows if devices else None
    # The checks saw people's own use. The meters that are billed see the devices too.
    readings = replace(readings, demand_kw=readings.demand_kw + behaviour.device_kw)
    kept_kwh = market.device_kw(market.fleet.callable_kwh) if guard and market.fleet else 0.0
    settlement = bill_day(market, day_ahead, plan, readings, callable_kwh=kept_kwh)
    schedulings = tuple(each.scheduling for each in plans if each.scheduling and is_market)
    acts = guard.acts if guard else None
    return Replay(
        day_ahead, plan, reoptimised, behaviour, readings, settlement, schedulings, foreseen, acts
    )


def _foreseen(
    market: Market, day_ahead: Plan, in_force: Plan, devices: SimulatedDevices | None
) -> CarryOver:
    # A start changes the result only under common ascent. Without one, a day's result is the same
    # to the last digit whichever worker has it.
    is_ascent = market.rules.fairness.policy == "common-ascent"
    return CarryOver(
        [interval.warm_start for interval in day_ahead.intervals] if is_ascent else (),
        in_force.positions_before(len(in_force.intervals)),
        devices.foreseen(in_force) if devices else None,
    )


def _with_tomorrows_prices(plan: Plan, look_ahead: Conditions) -> Plan:
    assert plan.scheduling is not None
    later = plan.scheduling.look_ahead
    later = replace(later, dlmp=np.broadcast_to(look_ahead.price[:, None], later.dlmp.shape))
    return replace(plan, scheduling=replace(plan.scheduling, look_ahead=later))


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
        foreseen=_foreseen(market, plan, plan, None),
    )
