"""The guard of one market, step after step. A backtest and the web service both run this."""

from dataclasses import replace

import numpy as np

from fairfeeder.core.arrays import Bools, Floats
from fairfeeder.core.devices.model import Devices
from fairfeeder.core.guard.feeder import Street
from fairfeeder.core.guard.model import Means, Ruling, Wishes
from fairfeeder.core.guard.ruling import rule
from fairfeeder.core.guard.steadying import Steadier
from fairfeeder.flows.homes.callable_energy import called_kwh
from fairfeeder.flows.site.market import Market
from fairfeeder.flows.stored.plan import Interval

_NO_DEVICES = Devices(np.zeros(0, int), np.zeros(0, np.str_), *np.zeros((6, 0)))
_TRACE_KWH = 1e-3


def street_in(interval: Interval) -> Street:
    return Street(interval.market.grid.at(interval.publish().positions), interval.market.rules)


class Guard:
    def __init__(self, market: Market) -> None:
        self.market, fleet = market, market.fleet
        self.devices = fleet.devices if fleet else _NO_DEVICES
        self.callable_kwh = fleet.callable_kwh if fleet else np.zeros(0)
        self.held_kwh = self.callable_kwh.copy()
        """By device: the callable energy that is left."""
        self._steadier, self._is_called = Steadier(), np.zeros(len(self.devices), bool)

    def by_household(self, by_device: Floats) -> Floats:
        return self.devices.by_household(by_device, len(self.market.roster.households))

    def note_levels(self, level_kwh: Floats) -> None:
        """By device, NaN where none is new. During a call, the home's own energy is not added."""
        if self.market.fleet:
            held_kwh = self.callable_kwh - called_kwh(self.market.fleet, level_kwh)
            held_kwh = np.where(self._is_called, np.minimum(held_kwh, self.held_kwh), held_kwh)
            self.held_kwh = np.where(np.isnan(level_kwh), self.held_kwh, held_kwh)

    def step(
        self, street: Street, interval: Interval, wishes: Wishes, second: float, hours: float
    ) -> Ruling:
        """The limits from this second on. `hours` is the time until the next step."""
        settings, efficiency = self.market.site.settings, self.devices.one_way_efficiency
        missing_kwh = self.callable_kwh - self.held_kwh
        giving_kw = np.minimum(self.held_kwh * efficiency / hours, self.devices.power_kw)
        taking_kw = np.minimum(missing_kwh / efficiency / hours, self.devices.power_kw)
        taking_kw *= missing_kwh > _TRACE_KWH
        means = self._means(interval, wishes, second, giving_kw, taking_kw)
        period_seconds = settings.guard.period_seconds
        ruling = self._steadier.steadied(rule(street, wishes, means), second, period_seconds)
        discharge_kw = np.minimum(ruling.discharge_kw, means.callable_kw) * wishes.follows
        is_called = discharge_kw > wishes.discharge_kw
        return replace(
            ruling,
            discharge_kw=discharge_kw * is_called,
            refill_kw=np.minimum(ruling.refill_kw, means.refill_kw) * ~is_called,
        )

    def spend(self, ruling: Ruling, wishes: Wishes, hours: float) -> tuple[Floats, Floats]:
        """Book a ruling's calls and refills for this long. Gives both in kW, by device."""
        devices, efficiency = self.devices, self.devices.one_way_efficiency
        called_kw = np.maximum(ruling.discharge_kw - wishes.discharge_kw, 0.0)
        giving_kw = np.minimum(self.held_kwh * efficiency / hours, devices.power_kw)
        room_kw = (self.callable_kwh - self.held_kwh) / efficiency / hours
        given_kw = self._split(called_kw, giving_kw)
        taken_kw = self._split(ruling.refill_kw, np.minimum(room_kw, devices.power_kw))
        change_kwh = hours * (efficiency * taken_kw - given_kw / efficiency)
        self.held_kwh = np.clip(self.held_kwh + change_kwh, 0.0, self.callable_kwh)
        # A battery that is spent while the feeder is still short must not count as full again.
        is_short = ruling.unrelieved is not None or bool(ruling.discharge_kw.any())
        self._is_called = (given_kw > 0) | (self._is_called & is_short)
        return given_kw, taken_kw

    def _split(self, home_kw: Floats, able_kw: Floats) -> Floats:
        total_kw = self.by_household(able_kw)
        share = np.divide(home_kw, total_kw, out=np.zeros(len(home_kw)), where=total_kw > 0)
        return able_kw * np.minimum(share, 1.0)[self.devices.household]

    def _means(
        self,
        interval: Interval,
        wishes: Wishes,
        second: float,
        giving_kw: Floats,
        taking_kw: Floats,
    ) -> Means:
        market, devices, count = self.market, self.devices, len(wishes.device_kw)
        settings, (draw_kw, feed_kw) = market.site.settings, market.device_ratings_kw
        least_kw = np.zeros(count)
        np.maximum.at(least_kw, devices.household, devices.least_kw)
        battery_kw = self.by_household(devices.power_kw * (self.callable_kwh > 0))
        turn = int(second // (60 * settings.interval_minutes))
        return Means(
            draw_kw,
            feed_kw,
            least_kw,
            planned_kw=interval.publish().device_kw,
            legal_kw=settings.envelopes.min_device_kw,
            queue=np.random.default_rng(turn).permutation(count),
            battery_kw=battery_kw,
            callable_kw=np.minimum(wishes.discharge_kw + self.by_household(giving_kw), battery_kw),
            refill_kw=self.by_household(taking_kw),
            phase_share=self._phase_share(wishes, draw_kw > 0),
        )

    def _phase_share(self, wishes: Wishes, has_devices: Bools) -> Floats | None:
        """As the devices' power is split now or, at a home whose devices rest, as their ratings."""
        rated_kw = self.devices.by_phase(self.devices.power_kw, len(has_devices))
        if rated_kw is None:
            return None
        share = rated_kw / np.where(has_devices, self.market.device_ratings_kw[0], 1.0)[:, None]
        now_kw, total_kw = wishes.homes.phase_kw, wishes.homes.device_kw
        if now_kw is None or total_kw is None:
            return share
        is_running = (total_kw > 0)[:, None]
        return np.clip(np.divide(now_kw, total_kw[:, None], out=share, where=is_running), 0.0, 1.0)
