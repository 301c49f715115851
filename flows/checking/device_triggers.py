"""Whether the devices are still where their plan has them."""

import numpy as np

from fairfeeder.core.arrays import Bools, Floats, sums
from fairfeeder.flows.homes.device_horizon import DeviceHorizon
from fairfeeder.flows.site.market import Market
from fairfeeder.flows.site.wording import clock
from fairfeeder.flows.stored.plan import Plan
from fairfeeder.forecasts.sessions import SessionLog
from fairfeeder.readers.timegrid import MINUTE, moment_at

# Within these, two sessions of a car are the same one: logs and apps round differently.
SAME_SECONDS = 10 * MINUTE
SAME_KWH = 0.2
_LEAST_KWH = 0.5
"""A smaller miss in a level is within a heat forecast's error of one hour."""
_CAR_TOLERANCE_KWH = 1.0


def device_triggers(market: Market, plan: Plan, horizon: DeviceHorizon) -> list[str]:
    """`plan` is the day's plan in force, and `horizon` what is now known of the rest of it."""
    assert market.fleet is not None
    at = plan.forecast.period.index(horizon.period.start)
    is_new = (
        np.isnan(plan.devices.charge_kw[at]) if plan.devices else np.ones(len(market.fleet), bool)
    )
    if is_new.any():
        name = market.fleet.names[int(is_new.argmax())]
        return [f"{name} is new, and has no schedule{_others(int(is_new.sum()))}."]
    return [*_sessions(market, plan, horizon), *_levels(market, plan, horizon)]


def _levels(market: Market, plan: Plan, horizon: DeviceHorizon) -> list[str]:
    assert market.fleet is not None and plan.devices is not None
    at = plan.forecast.period.index(horizon.period.start)
    planned, found = plan.devices.start_kwh[at], horizon.needs.initial_kwh
    share = market.site.settings.real_time.level_tolerance
    # At midnight the level was only foreseen, and every later interval builds on it.
    allowed = np.maximum(share * market.fleet.devices.capacity_kwh, _LEAST_KWH) if at else SAME_KWH
    off = np.flatnonzero(np.abs(found - planned) > allowed)
    if not len(off):
        return []
    worst = off[np.abs(found - planned)[off].argmax()]
    return [
        f"{market.fleet.names[worst]} holds {found[worst]:.1f} kWh where the plan has "
        f"{planned[worst]:.1f}{_others(len(off))}."
    ]


def _sessions(market: Market, plan: Plan, horizon: DeviceHorizon) -> list[str]:
    assert market.fleet is not None and plan.scheduling is not None
    start, end = horizon.period.first_second, plan.forecast.period.end.timestamp()
    planned, known = plan.scheduling.sessions.during(start, end), horizon.sessions
    planned, due_kwh = planned[~planned.is_expected], horizon.needs.sessions.energy_kwh
    counts = ~known.is_expected & (known.arrival < end)
    is_new = counts & (due_kwh > SAME_KWH) & ~_found_in(known, planned)
    if is_new.any():
        first = int(is_new.argmax())
        day = market.site.day_of(horizon.period.start)
        leaves = moment_at(known.departure[first]).astimezone(market.site.zone)
        by = clock(leaves, day, market.site.zone) if leaves.date() == day else f"{leaves:%a %H:%M}"
        return [
            f"{market.fleet.names[known.device[first]]} needs {due_kwh[first]:.1f} kWh by {by}, "
            f"which the plan did not know{_others(int(is_new.sum()))}."
        ]
    if (is_gone := ~_found_in(planned, known[counts])).any():
        name = market.fleet.names[planned.device[is_gone.argmax()]]
        return [
            f"The session that was planned for {name} has ended or changed"
            f"{_others(int(is_gone.sum()))}."
        ]
    return _charged(market, plan, horizon)


def _charged(market: Market, plan: Plan, horizon: DeviceHorizon) -> list[str]:
    """Cars that have taken more or less than their schedule gave them."""
    assert market.fleet is not None and plan.devices is not None and plan.scheduling is not None
    scheduling, day, count = plan.scheduling, plan.forecast.period, len(market.fleet)
    now = horizon.period.first_second

    def of_cars_plugged_in(log: SessionLog, energy_kwh: Floats) -> Floats:
        is_here = ~log.is_expected & (log.arrival < now) & (log.departure > now)
        return sums(log.device, energy_kwh * is_here, count)

    here, since = scheduling.sessions.during(now, now), np.full(count, np.inf)
    np.minimum.at(since, here.device, np.maximum(here.arrival, scheduling.period.first_second))
    counts = (day.edges[1:, None] > since) & (day.edges[1:, None] <= now)
    given_kwh = np.nansum(plan.devices.charge_kw * counts, axis=0) * day.hours
    planned_kwh = np.maximum(
        of_cars_plugged_in(scheduling.sessions, scheduling.due_kwh) - given_kwh, 0
    )
    due_kwh = of_cars_plugged_in(horizon.sessions, horizon.needs.sessions.energy_kwh)
    gap_kwh = np.abs(due_kwh - planned_kwh)
    if not (off := int((gap_kwh > _CAR_TOLERANCE_KWH).sum())):
        return []
    worst = int(gap_kwh.argmax())
    return [
        f"{market.fleet.names[worst]} still needs {due_kwh[worst]:.1f} kWh where the plan has "
        f"{planned_kwh[worst]:.1f}{_others(off)}."
    ]


def _found_in(log: SessionLog, other: SessionLog) -> Bools:
    """For each session of `log`."""
    return (
        (log.device[:, None] == other.device)
        & (np.abs(log.arrival[:, None] - other.arrival) <= SAME_SECONDS)
        & (np.abs(log.departure[:, None] - other.departure) <= SAME_SECONDS)
        & (np.abs(log.energy_kwh[:, None] - other.energy_kwh) <= SAME_KWH)
    ).any(axis=1)


def _others(count: int) -> str:
    return f", and {count - 1:,} more like it" if count > 1 else ""
