"""What devices physically do in one interval when they are asked for a power."""

from dataclasses import replace

import numpy as np

from fairfeeder.core.arrays import Floats, sums
from fairfeeder.core.devices.model import Devices, Needs, Schedule
from fairfeeder.core.devices.stores import plugged_rating_kw, record_sessions, starting_levels

__all__ = ["plugged_rating_kw", "run_interval"]


def run_interval(
    devices: Devices, needs: Needs, requested_kw: Floats, device_limit_kw: Floats | None = None
) -> tuple[Schedule, Needs]:
    """The first interval of `needs`, and the needs from the next one on.

    A request is cut to the device's rating, its level and its plug. A heat store that would run dry
    draws more than was asked. A home past its limit (by household, NaN for none) has all its
    devices' draw cut in proportion. Sessions keep their places in the needs that are returned.
    """
    hours, now = needs.interval_hours, replace(needs, heat_kw=needs.heat_kw[:1])
    battery, heat = devices.kind == "battery", devices.kind == "heat"
    level, rating_kw = starting_levels(devices, needs), plugged_rating_kw(devices, now)[0]
    efficiency = np.where(battery, devices.efficiency, 1.0)
    # What a heat store would be left with if it drew nothing; below 0 if it would run dry.
    kept = (1.0 - np.where(heat, devices.standing_loss, 0.0)) ** hours
    left = kept * level - hours * np.where(heat, needs.heat_kw[0], 0.0)

    room_kw = np.where(battery | heat, (devices.capacity_kwh - left) / (efficiency * hours), np.inf)
    wanted_kw = np.maximum(np.maximum(requested_kw, -left / hours), 0.0)
    charge_kw = np.minimum(wanted_kw, np.minimum(room_kw, rating_kw))
    charge_kw = np.where(battery | heat, charge_kw, _by_charger(devices, now, charge_kw))
    usable = np.where(battery, np.maximum(level - devices.reserve_kwh, 0.0), 0.0)
    discharge_kw = np.clip(-requested_kw, 0.0, np.minimum(usable * efficiency / hours, rating_kw))
    if device_limit_kw is not None:
        drawn_kw, fed_kw = (
            devices.by_household(kw, len(device_limit_kw)) for kw in (charge_kw, discharge_kw)
        )
        allowed_kw = np.maximum(device_limit_kw, 0.0) + fed_kw
        share = np.divide(allowed_kw, drawn_kw, np.ones(len(fed_kw)), where=drawn_kw > allowed_kw)
        charge_kw = charge_kw * share[devices.household]

    level = left + hours * (efficiency * charge_kw - discharge_kw / efficiency)
    stored = np.where(battery | heat, np.clip(level, 0.0, devices.capacity_kwh), 0.0)
    unmet = heat * np.where(level < -1e-9, -level, 0.0)
    done = Schedule(*np.array([charge_kw * (battery | heat), discharge_kw, stored, unmet])[:, None])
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
    return done, replace(needs, initial_kwh=stored, heat_kw=needs.heat_kw[1:], sessions=sessions)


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
