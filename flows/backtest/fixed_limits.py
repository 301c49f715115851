"""The rule that operators use today: no market, and one fixed limit for every home at all hours.

Which limit is safe is known only when all days are in. So each day is scored under a whole ladder
of limits, and the choice is made at the end.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa

from fairfeeder.core.arrays import Floats, Ints
from fairfeeder.core.controls.model import Positions
from fairfeeder.core.market.terms import Households
from fairfeeder.flows.backtest.devices import car_energy_kwh
from fairfeeder.flows.backtest.inputs import DayInputs
from fairfeeder.flows.backtest.limited_devices import Limited, run_devices
from fairfeeder.flows.backtest.nights import Night, Nights
from fairfeeder.flows.backtest.replay import wholesale_offer
from fairfeeder.flows.backtest.violations import find_violations
from fairfeeder.flows.homes.response import HomePower, HomeResponse
from fairfeeder.flows.planning.carry_over import CarryOver
from fairfeeder.flows.site.market import Market
from fairfeeder.storage.backtest_tables import FIXED_LIMITS

RUNGS_PER_KW = 10
DEVICE_LIMITS_KW = (0.0, 0.5, 1.0, 1.5, 2.0, 3.0, 4.2, 6.0, 8.0)
"""Fewer than the rungs, since devices must be scheduled anew for each. On a rung, they keep to the
highest of these that is not above it."""
_FIRST_RUNGS = np.array([round(kw * RUNGS_PER_KW) for kw in DEVICE_LIMITS_KW])
_HIGHEST_KW = 1000.0
_CURVE_LOSS_SHARE = 0.01
"""What inverters' curves cost is interpolated between rungs that differ by this share of the PV."""
_SAFE, _IMPORTING, _EXPORTING = range(3)


def fixed_limits_table(
    market: Market, inputs: DayInputs, homes: list[Households], nights: Nights
) -> pa.Table:
    """One day's part. Its last rung clips nothing, and so stands for all that are higher."""
    lived, lacking_kwh = _with_devices(market, inputs, homes, nights)
    offer, response = (
        wholesale_offer(market, inputs.forecast),
        HomeResponse.at(market.site.settings),
    )
    intervals = [
        _Interval.of(market, options, [response.to(offer[at], each) for each in options])
        for at, options in enumerate(zip(*lived, strict=True))
    ]
    most_kw = min(max(each.surplus_kw.max() for each in intervals), _HIGHEST_KW)
    rungs = np.arange(max(math.ceil(most_kw * RUNGS_PER_KW), _FIRST_RUNGS[-1]) + 1)
    device_rungs = np.searchsorted(_FIRST_RUNGS, rungs, "right") - 1
    schedules = np.minimum(device_rungs, len(lived) - 1)
    positions = nights.before("ladder").actual.positions or market.grid.positions
    climbs = []
    for interval in intervals:
        climbs.append(_Climb(interval, schedules, positions))
        positions = climbs[-1].positions
    nights.keep("ladder", Night(CarryOver((), positions)))

    hours, outcomes = inputs.forecast.period.hours, np.array([each.outcomes for each in climbs])
    clipped_kw = sum(each.clipped_kw(schedules) for each in intervals)
    backed_off_kw = sum(each.backed_off_kw for each in intervals)
    lost_kw = clipped_kw + sum(each.lost_to_curves_kw for each in climbs)
    return FIXED_LIMITS.build(
        {
            "limit_kw": rungs / RUNGS_PER_KW,
            "importing_hours": (outcomes == _IMPORTING).sum(axis=0) * hours,
            "exporting_hours": (outcomes == _EXPORTING).sum(axis=0) * hours,
            "car_undelivered_kwh": lacking_kwh[schedules, 0],
            "heat_unmet_kwh": lacking_kwh[schedules, 1],
            "clipped_kwh": clipped_kw * hours,
            "curtailed_kwh": (lost_kw + np.take(backed_off_kw, schedules)) * hours,
            "device_limit_kw": np.take(DEVICE_LIMITS_KW, device_rungs),
        }
    )


def _with_devices(
    market: Market, inputs: DayInputs, homes: list[Households], nights: Nights
) -> tuple[list[list[Households]], Floats]:
    """For each limit on devices: the homes by interval, and the kWh that cars and heat lack."""
    if market.fleet is None:
        return [homes], np.zeros((1, 2))
    cases = [Limited(kw, kw, nights.before(kw).actual.devices) for kw in DEVICE_LIMITS_KW]
    days, lacking_kwh = run_devices(market, inputs, homes, cases), []
    for limit_kw, day in zip(DEVICE_LIMITS_KW, days, strict=True):
        nights.keep(limit_kw, Night(CarryOver(devices=day.state)))
        heat_kwh = day.rows.unmet_kwh[:, market.fleet.devices.of_kind("heat")]
        lacking_kwh.append((car_energy_kwh(market, inputs, day.rows)[1].sum(), heat_kwh.sum()))
    return [day.homes for day in days], np.array(lacking_kwh)


@dataclass(frozen=True)
class _Interval:
    """With no limit on export. Arrays are by the devices' schedule, and then by household."""

    market: Market
    homes: tuple[Households, ...]
    consumption_kw: Floats
    device_kw: Floats
    output_kw: Floats

    @classmethod
    def of(
        cls, market: Market, homes: tuple[Households, ...], answers: list[HomePower]
    ) -> _Interval:
        consumption_kw = np.array([answer.consumption_kw for answer in answers])
        device_kw = [0 * h.pv_kw if h.device_kw is None else h.device_kw for h in homes]
        output_kw = np.array([answer.pv_kw for answer in answers])
        return cls(market, homes, consumption_kw, np.array(device_kw), output_kw)

    @property
    def surplus_kw(self) -> Floats:
        return self.output_kw - self.consumption_kw - self.device_kw

    @property
    def backed_off_kw(self) -> Floats:
        """By schedule: the PV that the price alone stops."""
        return (self.homes[0].pv_kw - self.output_kw).sum(axis=1)

    def clipped_kw(self, schedules: Ints) -> Floats:
        """By rung: `sum(max(surplus - limit, 0) - max(fed by batteries - limit, 0))`."""
        limits_kw, clipped_kw = np.arange(len(schedules)) / RUNGS_PER_KW, np.zeros(len(schedules))
        for at, surplus_kw in enumerate(self.surplus_kw):
            if (surplus_kw > 0).any():
                own, fed_kw = schedules == at, surplus_kw - self.output_kw[at]
                clipped_kw[own] = _above(surplus_kw, limits_kw[own]) - _above(
                    fed_kw, limits_kw[own]
                )
        return np.maximum(clipped_kw, 0)


def _above(values: Floats, levels: Floats) -> Floats:
    """For each level, `sum(max(values - level, 0))`."""
    falling = -np.sort(-values)
    count = np.searchsorted(-falling, -levels)
    return np.append(0, falling.cumsum())[count] - count * levels


class _Climb:
    """One interval's outcome on every rung, from few power flows.

    More draw lowers voltages, and more export raises them. So if a stretch of the ladder has the
    same outcome with every home at its most draw as at its least, all its rungs have that outcome.
    """

    def __init__(self, interval: _Interval, schedules: Ints, positions: Positions) -> None:
        self._interval, self._schedules, self._start = interval, schedules, positions
        self._tried: dict[bytes, tuple[int, float, Positions]] = {}
        self.outcomes, self.lost_to_curves_kw = np.zeros((2, len(schedules)))
        last = len(schedules) - 1
        self._fill(0, last)
        # Taps would need a history for each rung. They follow that of the highest.
        self.positions = positions and self._corner(last, last, most_draw=False)[2]

    def _fill(self, low: int, high: int) -> None:
        first, last = (self._corner(low, high, most_draw) for most_draw in (True, False))
        near_kw = _CURVE_LOSS_SHARE * self._interval.homes[0].pv_kw.sum()
        if low == high or (first[0] == last[0] and abs(first[1] - last[1]) <= near_kw):
            self.outcomes[low : high + 1] = first[0]
            self.lost_to_curves_kw[low : high + 1] = np.linspace(first[1], last[1], high - low + 1)
            return
        changes = low + np.flatnonzero(np.diff(self._schedules[low : high + 1]))
        middle = int(changes[len(changes) // 2]) if len(changes) else (low + high) // 2
        self._fill(low, middle)
        self._fill(middle + 1, high)

    def _corner(self, low: int, high: int, most_draw: bool) -> tuple[int, float, Positions]:
        """The outcome, the PV that curves cost, and where the controls end."""
        interval, schedules = self._interval, self._schedules
        own = np.arange(schedules[low], schedules[high] + 1)
        rungs = np.searchsorted(schedules, own, "left" if most_draw else "right") - (not most_draw)
        limits_kw = np.clip(rungs, low, high)[:, None] / RUNGS_PER_KW
        used_kw = interval.consumption_kw[own] + interval.device_kw[own]
        pv_kw = np.minimum(interval.output_kw[own], np.maximum(used_kw + limits_kw, 0))
        picked = (np.argmax if most_draw else np.argmin)(used_kw - pv_kw, axis=0)
        everyone = np.arange(len(picked))
        pv_kw, device_kw = pv_kw[picked, everyone], interval.device_kw[own[picked], everyone]
        if (key := pv_kw.tobytes() + device_kw.tobytes()) not in self._tried:
            homes = replace(interval.homes[own[-1 if most_draw else 0]], device_kw=device_kw)
            self._tried[key] = self._flow(homes, pv_kw)
        return self._tried[key]

    def _flow(self, homes: Households, pv_kw: Floats) -> tuple[int, float, Positions]:
        market, consumption_kw = self._interval.market, self._interval.consumption_kw[0]
        asked = HomePower(consumption_kw, pv_kw, 0 * pv_kw)
        left_kw = asked.within_curves(market, homes, self._start).pv_kw
        assert homes.device_kw is not None
        power_kw = consumption_kw + homes.device_kw - left_kw
        flow = market.flow(power_kw, replace(homes, pv_kw=left_kw), positions=self._start)
        found = find_violations(market, [flow], np.array([(consumption_kw + left_kw).sum()]))
        outcome = _IMPORTING if found.columns["past_margin"][0] else _SAFE
        outcome = _EXPORTING if found.columns["past_margin_exporting"][0] else outcome
        return outcome, float((pv_kw - left_kw).sum()), flow.positions
