"""A day's plan in memory, as it is cleared or as it was stored. No files are touched here."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cache

import numpy as np
from threadpoolctl import threadpool_limits

from fairfeeder.core.arrays import Floats
from fairfeeder.core.controls.model import Positions
from fairfeeder.core.envelopes import Envelopes, Hardware, envelopes_for
from fairfeeder.core.market.clearing import clear_interval
from fairfeeder.core.market.results import Clearing, Limit, Status
from fairfeeder.core.market.terms import Households, Margins, WarmStart
from fairfeeder.flows.site.market import Market
from fairfeeder.flows.stored.schedules import DeviceRows, Scheduling
from fairfeeder.forecasts.conditions import Conditions


@dataclass(frozen=True)
class Published:
    """What later stages need of a cleared interval, all of which the store keeps."""

    status: Status
    dlmp: Floats
    """By aggregator."""
    consumption_kw: Floats
    pv_kw: Floats
    """These two are by household."""
    import_kw: float
    base_import_kw: float
    """What the feeder drew with no households, as it was modelled when this was cleared."""
    warm_start: WarmStart | None
    device_kw: Floats
    """By household."""
    limits: tuple[Limit, ...] = ()
    """Those that bind or are broken."""
    positions: Positions = ()
    """Of the controls; empty if none was acting."""
    components: dict[str, Floats] = field(default_factory=dict)
    unrelieved_kw: float = 0.0

    @property
    def is_held_by_margin(self) -> bool:
        """Whether a limit binds that its margin has tightened."""
        return any(limit.margin > 0 and not limit.broken for limit in self.limits)

    @property
    def power_kw(self) -> Floats:
        """Net power by household."""
        return self.consumption_kw - self.pv_kw + self.device_kw


class Interval:
    """One interval of a plan, which is cleared by `clear` or `publish` and not before.

    A replay amends most intervals again before they are delivered, and so never clears those.
    """

    def __init__(
        self,
        market: Market,
        households: Households,
        wholesale_price: float,
        start: WarmStart | None = None,
        started_from: str = "cold",
        stored: Published | None = None,
        margins: Callable[[], Margins | None] = lambda: None,
        envelopes: Envelopes | None = None,
        positions: Positions = (),
    ) -> None:
        """`positions` are where the interval before left the controls."""
        self.market = market
        self.households = households
        self.wholesale_price = wholesale_price
        self.started_from = started_from if start else "cold"
        self.solve_ms = 0.0
        self.is_stored = stored is not None
        self._start, self._positions = start, positions
        self._published = stored
        self._margins = cache(margins)
        self._envelopes = envelopes
        self._clearing: Clearing | None = None
        self._hardware: Hardware | None = None

    @classmethod
    def cleared(
        cls,
        market: Market,
        households: Households,
        wholesale_price: float,
        clearing: Clearing,
        solve_ms: float,
        hardware: Hardware,
        margins: Margins | None,
    ) -> Interval:
        """One that was cleared together with the devices' schedules."""
        interval = cls(market, households, float(wholesale_price), margins=lambda: margins)
        interval._clearing, interval._published = clearing, interval._from_clearing(clearing)
        interval.started_from, interval.solve_ms, interval._hardware = (
            "schedule",
            solve_ms,
            hardware,
        )
        return interval

    def under(self, market: Market) -> Interval:
        """The same homes, devices and margins in another market, yet to be cleared."""
        other = Interval(
            market,
            self.households,
            self.wholesale_price,
            self.warm_start,
            margins=self._margins,
            positions=self.publish().positions,
        )
        other._hardware = self._hardware
        return other

    def clear(self) -> Clearing:
        """Clears once, however often it is called."""
        if self._clearing is None:
            grid, rules = self.market.grid.at(self._positions), self.market.rules
            began = time.perf_counter()
            self._clearing = clear_interval(
                grid, self.households, self.wholesale_price, rules, self._start, self._margins()
            )
            self.solve_ms = 1000 * (time.perf_counter() - began)
            self._published = self._published or self._from_clearing(self._clearing)
        return self._clearing

    def publish(self) -> Published:
        """Clears, unless the result is known already."""
        if self._published is None:
            self.clear()
        return self.published

    @property
    def published(self) -> Published:
        """Of an interval that is stored or cleared."""
        assert self._published is not None, "The interval has not been cleared."
        return self._published

    def envelop(self) -> Envelopes:
        """Each home's limits, which are worked out once."""
        if self._envelopes is None:
            market, least_kw = self.market, self.market.site.settings.envelopes.min_device_kw
            self._envelopes = envelopes_for(
                market.grid,
                self.households,
                self.clear(),
                market.rules,
                *market.device_ratings_kw,
                least_kw,
                self._hardware,
                margins.outcomes if (margins := self._margins()) else None,
            )
        return self._envelopes

    def _from_clearing(self, clearing: Clearing) -> Published:
        flow, device_kw = clearing.chosen.flow, self.households.device_kw
        return Published(
            clearing.status,
            clearing.chosen.dlmp,
            clearing.household_consumption_kw,
            clearing.household_pv_kw,
            flow.import_kw if flow else np.nan,
            self.market.base_import_at(clearing.positions),
            clearing.warm_start,
            np.zeros(len(clearing.household_pv_kw)) if device_kw is None else device_kw,
            clearing.limits,
            clearing.positions,
            clearing.components,
            clearing.unrelieved_kw,
        )

    @property
    def warm_start(self) -> WarmStart | None:
        """The best start for clearing this interval again that takes no clearing to get."""
        return self.published.warm_start if self._published else self._start


@dataclass(frozen=True)
class Plan:
    forecast: Conditions
    """What the intervals are cleared on."""
    uncorrected: Conditions
    """The same as the sources gave it, before any real-time correction."""
    intervals: tuple[Interval, ...]
    devices: DeviceRows | None = None
    scheduling: Scheduling | None = None
    keeps_prices: bool = False
    """Whether it is a rescheduling: new schedules and limits, at the prices of the plan before."""

    def __getitem__(self, part: slice) -> Plan:
        devices = None if self.devices is None else self.devices[part]
        parts = self.forecast[part], self.uncorrected[part], self.intervals[part]
        return Plan(*parts, devices, self.scheduling)

    def positions_before(self, index: int) -> Positions:
        """Where the controls stand as an interval begins. The first is taken to keep its own."""
        interval = self.intervals[max(index - 1, 0)]
        return interval.publish().positions if interval.market.grid.positions else ()

    def overlaid(self, later: Plan) -> Plan:
        """This plan, with `later` in place of its last intervals."""
        kept = self.intervals[: len(self.intervals) - len(later.intervals)]
        devices = self.devices
        if devices is not None and later.devices is not None:
            devices = devices[: len(kept)].followed_by(later.devices)
        return Plan(
            self.forecast.overlaid(later.forecast),
            self.uncorrected.overlaid(later.uncorrected),
            kept + later.intervals,
            devices,
            later.scheduling or self.scheduling,
        )


@contextmanager
def one_thread() -> Iterator[None]:
    """Keep BLAS to one thread, so that runs side by side do not fight over the cores."""
    with threadpool_limits(1, user_api="blas"):
        yield
