"""From a convex schedule to one that chargers and heat pumps with a least power can run.

Interval by interval, each such device is owed what the convex schedule has given it so far. It runs
once that is worth a run, or once it cannot wait, and only in the room that the feeder has. So on a
tight night cars take turns.
"""

from collections.abc import Callable
from dataclasses import dataclass, fields

import numpy as np

from fairfeeder.core.arrays import Bools, Floats, Ints
from fairfeeder.core.devices.model import Devices, Needs, Schedule
from fairfeeder.core.devices.running import power_range_kw, run_interval
from fairfeeder.core.devices.stores import plugged_rating_kw

_TRACE_KW = 1e-3


@dataclass(frozen=True)
class Room:
    """The limits of one interval that its devices could reach: `slopes @ change <= slack`."""

    slopes: Floats
    """Limits by devices."""
    slack: Floats
    is_tight: bool = False
    """Whether a limit binds, so that room which one device leaves is of use to another."""


class _Shared:
    """One interval's room, as it is handed out."""

    def __init__(self, room: Room, released_kw: Floats) -> None:
        self._slopes, self._slack = room.slopes, room.slack + room.slopes @ released_kw

    def most_kw(self, device: int) -> float:
        slopes = self._slopes[:, device]
        return float((self._slack[slopes > 0] / slopes[slopes > 0]).min(initial=np.inf))

    def take(self, device: int, power_kw: float) -> None:
        self._slack = self._slack - self._slopes[:, device] * power_kw


def needs_rounding(devices: Devices, schedule: Schedule) -> bool:
    return bool(((schedule.charge_kw > 0) & (schedule.charge_kw < devices.least_kw - 1e-9)).any())


def runnable_schedule(
    devices: Devices, needs: Needs, schedule: Schedule, room_in: Callable[[int], Room]
) -> Schedule:
    """Only the last run of a car's session may average less than its least power."""
    chosen, count = devices.least_kw > 0, len(needs)
    convex_kw, caps_kw = schedule.charge_kw * chosen, plugged_rating_kw(devices, needs)
    steps, left, is_car = [], needs, devices.kind == "ev"
    ends = _stay_ends(devices, needs)
    owed_kw = np.zeros(len(devices))
    for at in range(count):
        owed_kw += convex_kw[at]
        is_later = (np.arange(count)[:, None] > at) & (np.arange(count)[:, None] < ends[at])
        # What is left of the stay's energy, and how much of it can still be taken at these prices.
        rest_kw = owed_kw + (convex_kw * is_later).sum(axis=0)
        later_kw = (caps_kw * (is_later & (convex_kw > _TRACE_KW))).sum(axis=0)
        least_kw, most_kw = power_range_kw(devices, left)
        most_kw = np.where(is_car, np.minimum(most_kw, rest_kw), most_kw)
        least_kw = np.where(is_car, rest_kw - later_kw, least_kw)
        requested_kw = np.where(chosen, 0.0, schedule.power_kw[at])
        if (
            wanting := chosen
            & (most_kw > _TRACE_KW)
            & ((convex_kw[at] > _TRACE_KW) | (least_kw > _TRACE_KW))
        ).any():
            room = room_in(at)
            turn = _Turn(devices, owed_kw, least_kw, most_kw, np.where(is_car, rest_kw, np.inf))
            requested_kw += turn.hand_out(wanting, _Shared(room, convex_kw[at]), room.is_tight)
        done, left = run_interval(devices, left, requested_kw, as_asked=True)
        owed_kw = (owed_kw - done.charge_kw[0] * chosen) * (ends[at] > at + 1)
        steps.append(done)
    names = [field.name for field in fields(Schedule)]
    found = (np.vstack([getattr(step, name) for step in steps]) for name in names)
    return Schedule(
        *(np.where(chosen, new, getattr(schedule, n)) for n, new in zip(names, found, strict=True))
    )


def _stay_ends(devices: Devices, needs: Needs) -> Ints:
    """Intervals by devices: the interval after the last of the stay that is under way."""
    count, sessions = len(needs), needs.sessions
    ends = np.full((count, len(devices)), count)
    for device, departure in zip(
        sessions.device.tolist(), np.ceil(sessions.departure), strict=True
    ):
        if (end := int(departure)) > 0:
            ends[:end, device] = np.minimum(ends[:end, device], end)
    return ends


@dataclass(frozen=True)
class _Turn:
    """One interval. Arrays are by device, and energy is in kW for one interval."""

    devices: Devices
    owed_kw: Floats
    least_kw: Floats
    """What cannot wait."""
    most_kw: Floats
    rest_kw: Floats

    def hand_out(self, wanting: Bools, room: _Shared, is_tight: bool) -> Floats:
        floor_kw, given_kw = self.devices.least_kw, np.zeros(len(self.devices))
        cannot_wait = self.least_kw > _TRACE_KW
        places = np.flatnonzero(wanting)
        order = places[
            np.lexsort((-(self.owed_kw / np.maximum(floor_kw, 1e-9))[places], ~cannot_wait[places]))
        ]
        for device in order.tolist():
            if not (
                cannot_wait[device] or is_tight or self.owed_kw[device] >= floor_kw[device] / 2
            ):
                continue
            is_cold = cannot_wait[device] and self.devices.kind[device] == "heat"
            free_kw = max(
                room.most_kw(device), is_cold * max(floor_kw[device], self.least_kw[device])
            )
            is_last = self.most_kw[device] >= self.rest_kw[device] - _TRACE_KW
            fits = (
                self.most_kw[device] >= floor_kw[device]
                or (cannot_wait[device] and (is_last or is_cold))
                or is_last
            )
            if free_kw >= floor_kw[device] and fits:
                wanted_kw = max(self.owed_kw[device], self.least_kw[device], floor_kw[device])
                given_kw[device] = self._without_a_stub(device, wanted_kw, free_kw)
                # A short last run still draws the least power while it lasts.
                room.take(device, max(given_kw[device], floor_kw[device]))
        for device in order[given_kw[order] >= floor_kw[order]].tolist() if is_tight else ():
            more_kw = max(min(room.most_kw(device), self.most_kw[device] - given_kw[device]), 0.0)
            given_kw[device] += more_kw
            room.take(device, more_kw)
        return given_kw

    def _without_a_stub(self, device: int, wanted_kw: float, free_kw: float) -> float:
        """The power, moved so that what is left is nothing or a whole run, where that can be."""
        floor_kw, rest_kw = self.devices.least_kw[device], self.rest_kw[device]
        top_kw = min(self.most_kw[device], free_kw)
        power_kw = min(wanted_kw, top_kw)
        if rest_kw - power_kw >= floor_kw:
            return power_kw
        if rest_kw <= top_kw + _TRACE_KW:
            return min(rest_kw, top_kw)
        return (
            rest_kw - floor_kw
            if rest_kw - floor_kw >= max(floor_kw, self.least_kw[device])
            else power_kw
        )
