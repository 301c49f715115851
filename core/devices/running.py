"""What devices physically do in one interval when they are asked for a power."""

from dataclasses import replace

import numpy as np

from fairfeeder.core.arrays import Floats, sums
from fairfeeder.core.devices.model import Devices, Needs, Schedule
from fairfeeder.core.devices.stores import plugged_rating_kw, record_sessions, starting_levels


def power_range_kw(devices: Devices, needs: Needs) -> tuple[Floats, Floats]:
    """In the first interval: what keeps a heat store from running dry, and the most that each
    device can take within its rating, its level and its plug."""
    hours, now = needs.interval_hours, replace(needs, heat_kw=needs.heat_kw[:1])
    level, idle = starting_levels(devices, needs), np.zeros(len(devices))
    left = devices.level_after(hours, level, idle, idle, needs.heat_kw[0])
    rating_kw = plugged_rating_kw(devices, now)[0]
    room_kw = np.minimum(
        (devices.capacity_kwh - left) / (devices.one_way_efficiency * hours), rating_kw
    )
    most_kw = np.where(devices.keeps_level, room_kw, _by_charger(devices, now, rating_kw))
    return np.clip(-left / hours, 0.0, most_kw), most_kw


def run_interval(
    devices: Devices,
    needs: Needs,
    requested_kw: Floats,
    device_limit_kw: Floats | None = None,
    as_asked: bool = False,
) -> tuple[Schedule, Needs]:
    """The first interval of `needs`, and the needs from the next one on.

    A request is cut to what the device can take. Unless `as_asked`, a heat store that would run dry
    draws more, and a request below a device's least power goes to the nearer of that and 0. A home
    past its limit (by household, NaN for none) has all its devices' draw cut in proportion.
    Sessions keep their places in the needs that are returned.
    """
    hours, now = needs.interval_hours, replace(needs, heat_kw=needs.heat_kw[:1])
    battery, heat = devices.gives_back, devices.kind == "heat"
    level, (needed_kw, most_kw) = starting_levels(devices, needs), power_range_kw(devices, needs)
    charge_kw = np.clip(requested_kw, 0.0 if as_asked else needed_kw, most_kw)
    least_kw = np.minimum(devices.least_kw, most_kw)
    if not as_asked:
        runs = (charge_kw >= least_kw / 2) | (needed_kw > 0)
        charge_kw = np.maximum(charge_kw, least_kw) * runs
    usable_kw = np.maximum(level - devices.reserve_kwh, 0.0) * devices.efficiency / hours
    discharge_kw = np.clip(
        -requested_kw, 0.0, np.where(battery, np.minimum(usable_kw, devices.power_kw), 0.0)
    )
    if device_limit_kw is not None:
        drawn_kw, fed_kw = (
            devices.by_household(kw, len(device_limit_kw)) for kw in (charge_kw, discharge_kw)
        )
        allowed_kw = np.maximum(device_limit_kw, 0.0) + fed_kw
        # Those with a least power are cut to it before any of them is stopped.
        floor_kw = np.minimum(charge_kw, least_kw)
        floor_kw *= (devices.by_household(floor_kw, len(fed_kw)) <= allowed_kw + 1e-6)[
            devices.household
        ] | ~(drawn_kw > allowed_kw)[devices.household]
        above_kw = (charge_kw - floor_kw) * ((floor_kw > 0) | (least_kw == 0))
        spare_kw = np.maximum(allowed_kw - devices.by_household(floor_kw, len(fed_kw)), 0.0)
        wanted_kw = devices.by_household(above_kw, len(fed_kw))
        share = np.divide(spare_kw, wanted_kw, np.ones(len(fed_kw)), where=wanted_kw > spare_kw)
        charge_kw = floor_kw + above_kw * share[devices.household]

    level = devices.level_after(hours, level, charge_kw, discharge_kw, needs.heat_kw[0])
    stored = np.where(devices.keeps_level, np.clip(level, 0.0, devices.capacity_kwh), 0.0)
    unmet = heat * np.where(level < -1e-9, -level, 0.0)
    done = Schedule(
        *np.array([charge_kw * (devices.keeps_level), discharge_kw, stored, unmet])[:, None]
    )
    session_kw = _by_session(now, devices, charge_kw)
    record_sessions(done, now, session_kw[None])
    sessions, given = needs.sessions, hours * session_kw
    sessions = replace(
        sessions,
        arrival=sessions.arrival - 1,
        departure=sessions.departure - 1,
        energy_kwh=np.maximum(sessions.energy_kwh - given, 0.0),
        delivered_kwh=given if sessions.delivered_kwh is None else sessions.delivered_kwh + given,
    )
    most = None if needs.most_kw is None else needs.most_kw[1:]
    return done, replace(
        needs, most_kw=most, initial_kwh=stored, heat_kw=needs.heat_kw[1:], sessions=sessions
    )


def _by_session(needs: Needs, devices: Devices, offered_kw: Floats) -> Floats:
    """What each car takes of its charger's offer. The one that leaves first is served first."""
    sessions = needs.sessions
    most_kw = sessions.plugged(1)[0] * devices.power_kw[sessions.device]
    most_kw = np.minimum(most_kw, sessions.energy_kwh / needs.interval_hours)
    taken_kw, left_kw = np.zeros(len(most_kw)), offered_kw.copy()
    present = np.flatnonzero(most_kw > 0)
    for session in present[np.argsort(sessions.departure[present], kind="stable")].tolist():
        taken_kw[session] = min(most_kw[session], left_kw[sessions.device[session]])
        left_kw[sessions.device[session]] -= taken_kw[session]
    return taken_kw


def _by_charger(devices: Devices, needs: Needs, offered_kw: Floats) -> Floats:
    return sums(needs.sessions.device, _by_session(needs, devices, offered_kw), len(devices))
