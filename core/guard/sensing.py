"""From readings to what each home would do with no limit. Arrays are in kW, NaN where not known.

A reading shows what a home does under the limits of the last few periods, and nobody knows which
of those has reached it. So a home near the lowest of them may want more, and only one above the
highest does not keep to them. What is left, people's own use, does not depend on the guard. That
is why late answers do not make the limits swing.
"""

from collections import deque
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from fairfeeder.core.arrays import Bools, Floats
from fairfeeder.core.devices.model import Devices
from fairfeeder.core.errors import PowerFlowError
from fairfeeder.core.grid import PowerFlow
from fairfeeder.core.guard.feeder import Street
from fairfeeder.core.guard.model import Wishes
from fairfeeder.core.market.terms import Households

_LATE_PERIODS = 3
# An inverter hovers a little below its limit, and a charger moves in steps of up to 0.7 kW.
_EXPORT_NEAR, _DEVICE_NEAR = (0.95, 0.1), (0.9, 0.7)
_PAST = (1.05, 0.5)
_ANSWERING = (0.8, 0.2)
_IDLE_KW = 0.2
_HEARD_SHARE = 0.02
"""Of a gap at the head, a home that is heard takes this much of what a silent one does."""


@dataclass(frozen=True)
class Heard:
    power_kw: Floats
    pv_kw: Floats
    listening: Bools
    """These three are by household."""
    device_kw: Floats
    """By device."""
    head_kw: float = np.nan


@dataclass(frozen=True)
class Expected:
    """What the plan has for this interval, by household unless it says otherwise."""

    homes: Households
    """With the planned use and PV."""
    device_kw: Floats
    next_device_kw: Floats
    """These two are by device."""
    device_limit_kw: Floats
    export_limit_kw: Floats
    most_pv_kw: Floats


@dataclass(frozen=True)
class Told:
    """What was in force for each home: its live limits, or else the plan's."""

    device_limit_kw: Floats
    export_limit_kw: Floats
    discharge_kw: Floats
    refill_kw: Floats


@dataclass(frozen=True)
class Sensed:
    wishes: Wishes
    power_kw: Floats
    """Each home's net power now, as read or as expected."""
    flow: PowerFlow | None
    """At those powers. None if the model cannot carry them."""
    likely_device_kw: Floats
    likely_export_kw: Floats
    """These two are a best guess of a wish that a limit hides, where `wishes` has the most."""


def use_and_pv_kw(own_kw: Floats, pv_kw: Floats, use: Floats, pv: Floats) -> tuple[Floats, Floats]:
    """Split a net power without devices, given the PV where it was read and a forecast of both.

    PV that is not read is the export, plus what brings the use up to its forecast.
    """
    unseen_kw = np.clip(use - np.maximum(own_kw, 0.0), 0.0, pv)
    pv_kw = np.where(np.isnan(pv_kw), np.maximum(-own_kw, 0.0) + unseen_kw, pv_kw)
    pv_kw = np.maximum(pv_kw, -own_kw)
    return own_kw + pv_kw, pv_kw


class Senses:
    def __init__(self, devices: Devices, is_callable: Bools, count: int) -> None:
        self._devices, self._is_callable, self._count = devices, is_callable, count
        self._told = deque[tuple[float, Told]]()
        self._wish_kw, self._likely_kw, self._own_discharge_kw = np.zeros((3, count))
        self._draw_kw = self._sum(devices.power_kw)
        self._least_kw = np.zeros(count)
        np.maximum.at(self._least_kw, devices.household, devices.least_kw)

    def note(self, told: Told, second: float) -> None:
        self._told.append((second, told))

    def _sum(self, by_device: Floats) -> Floats:
        return self._devices.by_household(by_device, self._count)

    def _range(self, expected: Expected, second: float, period_seconds: float) -> tuple[Told, Told]:
        """The lowest and the highest that may have reached each home."""
        since = second - (_LATE_PERIODS + 0.5) * period_seconds
        self._told = deque(each for each in self._told if since < each[0] <= second)
        recent, nothing = [told for _, told in self._told], np.zeros(self._count)
        if len(recent) < _LATE_PERIODS:
            recent.append(
                Told(expected.device_limit_kw, expected.export_limit_kw, nothing, nothing)
            )
        values = np.array([list(vars(told).values()) for told in recent])
        return Told(*np.fmin.reduce(values)), Told(*values.max(axis=0))

    def sense(
        self,
        street: Street,
        heard: Heard,
        expected: Expected,
        margins_kw: tuple[Floats, Floats],
        second: float,
        period_seconds: float,
    ) -> Sensed:
        """`margins_kw` are by how much the silent homes may draw more, and less, than planned."""
        low, high = self._range(expected, second, period_seconds)
        plan, is_silent = expected.homes, np.isnan(heard.power_kw)
        is_controlled = plan.controlled is None or plan.controlled
        follows = (~is_silent | heard.listening) & is_controlled
        planned_kw = self._sum(expected.device_kw)
        device_kw, battery_kw, is_measured = self._devices_now(heard, expected, low, high)
        silent_kw = np.fmax(plan.demand_kw - plan.pv_kw + device_kw, -high.export_limit_kw)
        power_kw = np.where(is_silent, silent_kw, heard.power_kw)
        export_kw, read_pv_kw = -power_kw, np.where(is_silent, np.nan, heard.pv_kw)

        running = replace(plan, device_kw=device_kw, phase_kw=self._phase_kw(heard, device_kw))

        def homes_at(power_kw: Floats) -> Households:
            own_kw = power_kw - device_kw
            use_kw, pv_kw = use_and_pv_kw(own_kw, read_pv_kw, plan.demand_kw, plan.pv_kw)
            return replace(running, demand_kw=use_kw, pv_kw=pv_kw)

        flow, weights = None, plan.demand_kw + plan.pv_kw + _IDLE_KW
        weights = weights * np.where(is_silent, 1.0, _HEARD_SHARE)
        with suppress(PowerFlowError):
            solved = street.flow(homes_at(power_kw), power_kw)
            # Twice, since the losses change with the correction.
            for _ in range(0 if np.isnan(heard.head_kw) else 2):
                power_kw = power_kw + (heard.head_kw - solved.import_kw) * weights / weights.sum()
                solved = street.flow(homes_at(power_kw), power_kw, solved)
            flow = solved
        homes = homes_at(power_kw)

        own_battery_kw = self._own_battery_kw(battery_kw, expected, high)
        drawn_kw = device_kw - battery_kw + own_battery_kw
        wish_kw = np.where(is_silent, planned_kw, self._device_wish_kw(drawn_kw, planned_kw, low))
        is_held = wish_kw > drawn_kw + _IDLE_KW
        likely_kw = np.where(is_held, np.max([self._likely_kw, planned_kw, drawn_kw], 0), drawn_kw)
        self._wish_kw, self._likely_kw = wish_kw, likely_kw

        is_clipped = export_kw >= _EXPORT_NEAR[0] * low.export_limit_kw - _EXPORT_NEAR[1]
        unmade_kw = np.maximum(expected.most_pv_kw - homes.pv_kw, 0.0)
        forecast_kw = is_clipped * np.maximum(plan.pv_kw - homes.pv_kw, 0.0)
        hidden_kw = np.maximum(unmade_kw, np.maximum(export_kw, 0.0) / 2 + 1.0) * is_clipped
        hidden_kw = np.where(is_silent, forecast_kw, hidden_kw) * follows
        more_kw, less_kw = (kw * is_silent * np.isnan(heard.head_kw) for kw in margins_kw)
        # A silent home still has the plan's limit on export.
        room_kw = np.maximum(expected.export_limit_kw + power_kw - hidden_kw, 0.0)
        less_kw = np.fmin(less_kw, room_kw)
        sudden_kw = np.maximum(unmade_kw - hidden_kw - less_kw, 0.0)
        sudden_kw = np.where(is_silent, np.fmin(sudden_kw, room_kw - less_kw), sudden_kw)

        def stuck_kw(kw: Floats, limit_kw: Floats, is_read: Bools) -> Floats:
            return np.where(is_read & (kw > _PAST[0] * limit_kw + _PAST[1]), kw, 0.0)

        is_deaf = is_measured & (-battery_kw < _ANSWERING[0] * low.discharge_kw - _ANSWERING[1])
        wishes = Wishes(
            homes,
            power_kw - device_kw,
            wish_kw,
            np.maximum(-own_battery_kw, 0.0),
            hidden_pv_kw=hidden_kw,
            sudden_pv_kw=sudden_kw,
            next_device_kw=np.maximum(planned_kw, self._sum(expected.next_device_kw)),
            reserved_kw=np.fmin(expected.device_limit_kw, self._draw_kw)
            * is_silent
            * is_controlled,
            follows=follows,
            stuck_draw_kw=stuck_kw(drawn_kw, high.device_limit_kw, is_measured),
            stuck_export_kw=stuck_kw(export_kw, high.export_limit_kw, ~is_silent),
            given_kw=np.where(is_deaf & (low.discharge_kw > 0), np.maximum(-battery_kw, 0), np.inf),
            more_kw=more_kw,
            less_kw=less_kw,
        )
        return Sensed(wishes, power_kw, flow, likely_kw, export_kw + forecast_kw)

    def _devices_now(
        self, heard: Heard, expected: Expected, low: Told, high: Told
    ) -> tuple[Floats, Floats, Bools]:
        """By household: all devices' power, the callable batteries', and whether it was read.

        What a home draws beyond its forecast is put down to the devices that it does not report,
        as far as their limit allows. If that is wrong, the lower limit that follows will show it.
        """
        devices, plan, is_silent = self._devices, expected.homes, np.isnan(heard.power_kw)
        is_unread = np.isnan(heard.device_kw) | is_silent[devices.household]
        read_kw, planned_kw = np.where(is_unread, 0.0, heard.device_kw), expected.device_kw
        pv_kw = np.where(np.isnan(heard.pv_kw), plan.pv_kw, heard.pv_kw)
        rest_kw = heard.power_kw - self._sum(read_kw) - plan.demand_kw + pv_kw
        rest_kw = np.where(is_silent, self._sum(planned_kw), rest_kw)
        allowed_kw = np.maximum(high.device_limit_kw - self._sum(read_kw), 0.0)
        most_kw = np.fmin(self._sum(devices.power_kw * is_unread), allowed_kw)
        rest_kw = np.clip(rest_kw, self._sum(np.minimum(planned_kw, 0) * is_unread), most_kw)

        # A battery that is not read is taken to do as it was told, or else as planned.
        is_guessed = self._sum(1.0 * (is_unread & self._is_callable)) > 0
        guessed_kw = self._sum(planned_kw * (is_unread & self._is_callable))
        guessed_kw = np.clip(guessed_kw, np.minimum(rest_kw, 0.0), np.maximum(rest_kw, 0.0))
        is_called = is_guessed & (low.discharge_kw > 0)
        called_kw = np.minimum(guessed_kw, -low.discharge_kw)
        rest_kw = np.where(is_called, np.maximum(rest_kw, 0.0) + called_kw, rest_kw)
        refilling_kw = np.minimum(np.maximum(rest_kw, 0.0), high.refill_kw)
        is_refilled = is_guessed & (high.refill_kw > 0)
        guessed_kw = np.select([is_called, is_refilled], [called_kw, refilling_kw], guessed_kw)
        battery_kw = self._sum(read_kw * self._is_callable) + guessed_kw
        return self._sum(read_kw) + rest_kw, battery_kw, self._sum(1.0 * is_unread) == 0

    def _phase_kw(self, heard: Heard, device_kw: Floats) -> Floats | None:
        """Devices that are not read share the rest of their home's by their ratings."""
        devices, read_kw = self._devices, np.nan_to_num(heard.device_kw)
        unread_kw = devices.power_kw * np.isnan(heard.device_kw)
        share = (device_kw - self._sum(read_kw)) / np.maximum(self._sum(unread_kw), _IDLE_KW)
        return devices.by_phase(read_kw + unread_kw * share[devices.household], self._count)

    def _own_battery_kw(self, battery_kw: Floats, expected: Expected, high: Told) -> Floats:
        """The callable batteries' power without the guard's call or refill."""
        planned_kw = self._sum(expected.device_kw * self._is_callable)
        uncalled_kw = np.maximum(battery_kw, np.minimum(planned_kw, -self._own_discharge_kw))
        own_kw = np.where(high.discharge_kw > 0, uncalled_kw, battery_kw)
        is_refill = (high.refill_kw > 0) & (own_kw < _PAST[0] * high.refill_kw + _PAST[1])
        own_kw = np.where(is_refill, np.minimum(own_kw, np.maximum(planned_kw, 0.0)), own_kw)
        self._own_discharge_kw = np.maximum(-own_kw, 0.0)
        return own_kw

    def _device_wish_kw(self, drawn_kw: Floats, planned_kw: Floats, low: Told) -> Floats:
        limit_kw = low.device_limit_kw
        is_held = drawn_kw >= np.maximum(_DEVICE_NEAR[0] * limit_kw - _DEVICE_NEAR[1], _IDLE_KW)
        # Under a limit that nothing can run at, a reading says nothing, and the last wish stands.
        is_stopped = limit_kw < np.maximum(self._least_kw - 1e-3, _IDLE_KW / _DEVICE_NEAR[0])
        kept_kw = np.maximum(self._wish_kw, planned_kw)
        wish_kw = np.where(is_stopped & (kept_kw > 0), np.maximum(kept_kw, drawn_kw), drawn_kw)
        return np.where(is_held, np.maximum(self._draw_kw, drawn_kw), wish_kw)
