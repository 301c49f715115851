"""New schedules and limits at the published prices, for devices that have left their plan."""

from dataclasses import replace

import numpy as np

from fairfeeder.core.arrays import Floats
from fairfeeder.core.devices.homes import best_answer, regret
from fairfeeder.core.devices.phases import phase_caps_kw
from fairfeeder.core.devices.rounding import Room, needs_rounding, runnable_schedule
from fairfeeder.core.envelopes import Hardware
from fairfeeder.core.market.at_prices import Prices, at_prices
from fairfeeder.flows.homes.device_horizon import DeviceHorizon
from fairfeeder.flows.planning.making import Brief
from fairfeeder.flows.site.market import Market
from fairfeeder.flows.stored.plan import Interval, Plan


def can_keep_prices(market: Market, ahead: Plan) -> bool:
    """Not where any change breaks a limit: a fixed supply, or one that is not held as it is."""
    published = [interval.publish() for interval in ahead.intervals]
    return market.rules.supply.mode == "market" and all(
        each.warm_start and each.components and not each.unrelieved_kw for each in published
    )


def reschedule(market: Market, brief: Brief) -> Plan:
    """Each home's best answer to the prices of the plan that `brief` amends.

    The feeder may not carry it. Raises PowerFlowError if it collapses.
    """
    assert market.fleet is not None and brief.devices is not None and brief.amends is not None
    forecast, horizon, devices = brief.forecast, brief.devices, market.fleet.devices
    whole, count = forecast.followed_by(horizon.look_ahead), len(market.roster.households)
    agents = market.agents(whole.demand_kw, whole.pv_kw)
    judged = len(agents) if devices.on_one_phase.any() else len(forecast.period)
    margins = [brief.margins_at(horizon.period[at:], agents[at]) for at in range(judged)]
    grid, needs = market.grid.at(brief.carried.positions), horizon.needs_to_plan_for
    caps_kw = phase_caps_kw([grid] * len(agents), agents, market.rules, devices, needs, margins)
    needs = replace(needs, most_kw=caps_kw)
    published = [interval.published for interval in brief.amends.intervals]
    dlmp = np.vstack(
        [*(each.dlmp for each in published), _later_prices(market, brief.amends, horizon)]
    )
    given = dlmp[:, market.roster.aggregator], whole.demand_kw, whole.pv_kw, market.rules
    schedule, rounding_cost = best_answer(devices, needs, *given), None
    if needs_rounding(devices, schedule):
        unlimited = Room(np.zeros((0, len(devices))), np.zeros(0))
        schedule = runnable_schedule(devices, needs, schedule, lambda _: unlimited)
        rounding_cost = regret(devices, needs, schedule, *given)

    intervals = []
    for at, before in enumerate(published):
        assert before.warm_start is not None
        efficient_dlmp, price = before.warm_start.efficient_dlmp, float(forecast.price[at])
        prices = Prices(before.dlmp, efficient_dlmp, before.components, before.limits)
        homes = market.with_devices(agents[at], schedule.power_kw[at])
        clearing = at_prices(grid, homes, price, market.rules, prices, margins[at])
        grid, hardware = (
            grid.at(clearing.positions),
            Hardware.of(devices, schedule.power_kw[at], count),
        )
        intervals.append(
            Interval.cleared(market, homes, price, clearing, 0.0, hardware, margins[at])
        )
    rows, scheduling = horizon.scheduled(market.fleet, schedule, dlmp)
    scheduling = replace(scheduling, regret=np.zeros(count), rounding_cost=rounding_cost, passes=1)
    return Plan(forecast, forecast, tuple(intervals), rows, scheduling, keeps_prices=True)


def _later_prices(market: Market, in_force: Plan, horizon: DeviceHorizon) -> Floats:
    """Of the look-ahead: the premiums that were expected, on the newest wholesale prices."""
    wholesale = horizon.look_ahead.price[:, None]
    if in_force.scheduling is None:
        return np.repeat(wholesale, len(market.aggregators), axis=1)
    later = in_force.scheduling.look_ahead
    return wholesale + np.nan_to_num(later.dlmp - later.wholesale_price[:, None])
