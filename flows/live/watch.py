"""The guard in operation: from the newest readings to live limits, and what is stored of them."""

from collections.abc import Mapping, Set
from dataclasses import dataclass, replace
from datetime import datetime, timedelta

import numpy as np

from fairfeeder.core.arrays import Bools, Floats
from fairfeeder.core.guard.model import Ruling
from fairfeeder.core.guard.sensing import Heard, Sensed, Senses, Told
from fairfeeder.flows.homes.offer import Offer
from fairfeeder.flows.live.acts import IntervalActs, doings
from fairfeeder.flows.live.guard import Guard, street_in
from fairfeeder.flows.live.outlook import Outlook
from fairfeeder.flows.live.samples import Sample
from fairfeeder.flows.planning.past_errors import PastErrors
from fairfeeder.flows.site.loading import Site
from fairfeeder.flows.site.market import Market
from fairfeeder.readers.tables.names import fold
from fairfeeder.readers.timegrid import HOUR, Period
from fairfeeder.storage.live import GuardState, read_interval, read_state, write_interval
from fairfeeder.storage.live_tables import GUARD_ACTS

_CUSHION = 0.5
"""0.001 pu, or 2.5% of a rating, for what changes before a limit has reached its home."""
_COLLAPSED = (
    "The feeder's model cannot carry the powers that are read, so homes keep the plan's limits. "
    "Check the readings' units, and the feeder's cables."
)


@dataclass(frozen=True)
class News:
    """All that has been heard lately. Homes go by their folded names."""

    at: datetime
    samples: Mapping[str, Sample]
    head: Sample | None
    listening: Set[str]
    """The homes whose controllers ask for their limits."""
    levels_kwh: Mapping[str, float]
    """By device, those reported since the last step."""


@dataclass(frozen=True)
class LiveLimits:
    """Arrays are by household."""

    places: Mapping[str, int]
    is_live: Bools
    ruling: Ruling
    import_limit_kw: Floats
    valid_until: datetime


class Watch:
    """Use it from one thread."""

    def __init__(self) -> None:
        self._guard: Guard | None = None
        self._senses: Senses
        self._seen_pv_kw: Floats
        self._missing_kwh: dict[str, float] | None = None
        self._acts: dict[int, IntervalActs] = {}
        self._unstored: set[int] = set()
        self._booked_until = -np.inf

    def idle(self, site: Site, at: datetime, problem: str | None = None) -> GuardState:
        """The state after a step that sets no limit."""
        if self._missing_kwh is None:
            stored = read_state(site.store)
            self._missing_kwh = dict(stored.missing_kwh) if stored else {}
        valid_until = at + timedelta(seconds=site.settings.guard.valid_seconds)
        return GuardState(
            at=at, valid_until=valid_until, problem=problem, missing_kwh=self._missing_kwh
        )

    def step(
        self, outlook: Outlook, news: News, errors: PastErrors | None
    ) -> tuple[LiveLimits | None, GuardState]:
        """With no reading at all, the plan's limits stand."""
        market, second = outlook.market, news.at.timestamp()
        state = self.idle(market.site, news.at)
        guard, period_seconds = self._guard_of(market), market.site.settings.guard.period_seconds
        heard, voltage_v = _heard(outlook, news)
        is_silent, names = np.isnan(heard.power_kw), market.roster.households
        silent = tuple(names[at] for at in np.flatnonzero(is_silent))
        known = {"homes": len(names), "silent": silent, "has_head": news.head is not None}
        if is_silent.all() and news.head is None:
            return None, state.model_copy(update=known)

        at = outlook.plan.forecast.period.index(news.at)
        interval, plan = outlook.plan.intervals[at], outlook.offer(at)
        street, expected = street_in(interval), outlook.expected(at, self._seen_pv_kw)
        margins_kw = outlook.margins_kw(at, is_silent, errors)
        sensed = self._senses.sense(street, heard, expected, margins_kw, second, period_seconds)
        if sensed.flow is None:
            return None, state.model_copy(update=known | {"problem": _COLLAPSED})
        wishes = sensed.wishes
        self._seen_pv_kw = np.maximum(self._seen_pv_kw, wishes.homes.pv_kw * ~is_silent)
        fit = outlook.fit(sensed.flow, voltage_v, news.head.voltage_v if news.head else None)
        devices = market.fleet.names if market.fleet else ()
        guard.note_levels(np.array([news.levels_kwh.get(name, np.nan) for name in devices]))

        ruling = guard.step(
            replace(street, fit=fit, cushion=_CUSHION),
            interval,
            wishes,
            second,
            period_seconds / HOUR,
        )
        ruling = _in_force(ruling, plan, is_silent, wishes.follows)
        limits_kw = ruling.device_limit_kw, ruling.export_limit_kw
        self._senses.note(Told(*limits_kw, ruling.discharge_kw, ruling.refill_kw), second)
        limited = self._book(outlook, at, ruling, sensed, second)
        self._missing_kwh = {
            name: kwh
            for name, kwh in zip(
                devices, (guard.callable_kwh - guard.held_kwh).tolist(), strict=True
            )
            if kwh > 0
        }
        known |= {
            "voltage_error_pu": fit.error_pu if fit else None,
            "drop_factor": fit.factor if fit and fit.factor != 1 else None,
            "limited": limited,
            "called": int(np.count_nonzero(ruling.discharge_kw)),
            "unrelieved": ruling.unrelieved.element if ruling.unrelieved else None,
            "missing_kwh": self._missing_kwh,
        }
        import_limit_kw = np.maximum(wishes.own_kw + ruling.device_limit_kw, 0.0)
        limits = LiveLimits(
            outlook.places, wishes.follows, ruling, import_limit_kw, state.valid_until
        )
        return limits, state.model_copy(update=known)

    def _guard_of(self, market: Market) -> Guard:
        """The same guard for as long as the homes and devices are, through every new plan."""
        if self._guard and _are_alike(self._guard.market, market):
            self._guard.market = market
            return self._guard
        guard = self._guard = Guard(market)
        count, missing_kwh = len(market.roster.households), self._missing_kwh or {}
        for at, name in enumerate(market.fleet.names if market.fleet else ()):
            guard.held_kwh[at] = max(guard.held_kwh[at] - missing_kwh.get(name, 0.0), 0.0)
        self._senses = Senses(guard.devices, guard.callable_kwh > 0, count)
        self._seen_pv_kw = np.zeros(count)
        return guard

    def _book(
        self, outlook: Outlook, at: int, ruling: Ruling, sensed: Sensed, second: float
    ) -> int:
        """Book the period ahead, so that a kill loses no act. Gives the number of homes limited."""
        assert self._guard is not None
        market, day = outlook.market, outlook.plan.forecast.period
        settings = market.site.settings.guard
        until = second + settings.period_seconds
        is_unbroken = until - settings.valid_seconds <= self._booked_until <= until
        since, self._booked_until = self._booked_until if is_unbroken else second, until
        likely_kw = sensed.likely_device_kw, sensed.likely_export_kw
        plan = outlook.offer(at)
        done = list(doings(market.roster.households, ruling, sensed.wishes, plan, likely_kw))
        if until > since:
            self._guard.spend(ruling, sensed.wishes, (until - since) / HOUR)
        for interval in (day.shifted(at + later, 1) for later in (-1, 0, 1) if done):
            if since < interval.end.timestamp() and interval.first_second < until:
                self._acts_in(market.site, interval).add(done, since, until)
                self._unstored.add(interval.first_second)
        return len({each.household for each in done if each.act.startswith("limited")})

    def _acts_in(self, site: Site, interval: Period) -> IntervalActs:
        if (start := interval.first_second) not in self._acts:
            stored = read_interval(site.store, GUARD_ACTS, site.day_of(interval.start), start)
            self._acts[start] = IntervalActs(interval, stored)
        return self._acts[start]

    def store_acts(self, site: Site) -> None:
        """What cannot be written now is written with the next step's."""
        for start in sorted(self._unstored):
            acts = self._acts[start]
            day = site.day_of(acts.interval.start)
            write_interval(site.store, GUARD_ACTS, day, start, acts.table())
            self._unstored.remove(start)
        self._acts = {start: self._acts[start] for start in sorted(self._acts)[-2:]}


def _are_alike(old: Market, new: Market) -> bool:
    if old is new:
        return True
    if old.roster.households != new.roster.households or not (old.fleet and new.fleet):
        return old.roster.households == new.roster.households and old.fleet is new.fleet
    return (old.fleet.names, old.fleet.households) == (
        new.fleet.names,
        new.fleet.households,
    ) and all(
        np.array_equal(values, new.fleet.numbers[name], equal_nan=True)
        for name, values in old.fleet.numbers.items()
    )


def _heard(outlook: Outlook, news: News) -> tuple[Heard, Floats]:
    """Also each home's voltage. A home that the plan does not know is left out."""
    places, device_places = outlook.places, outlook.device_places
    values, device_kw = np.full((len(places), 3), np.nan), np.full(len(device_places), np.nan)
    for name, sample in news.samples.items():
        if name in places:
            values[places[name]] = sample.power_kw, sample.pv_kw, sample.voltage_v
            for device, kw in sample.device_kw.items():
                if (at := device_places.get(fold(device))) is not None:
                    device_kw[at] = kw
    listening = np.array([name in news.listening for name in places])
    head_kw = news.head.power_kw if news.head else np.nan
    return Heard(values[:, 0], values[:, 1], listening, device_kw, head_kw), values[:, 2]


def _in_force(ruling: Ruling, plan: Offer, is_silent: Bools, follows: Bools) -> Ruling:
    """Only a home's own readings can show room for it, so a silent one is never raised."""

    def limit_kw(live_kw: Floats, plan_kw: Floats) -> Floats:
        live_kw = np.where(is_silent, np.fmin(live_kw, plan_kw), live_kw)
        return np.where(follows, live_kw, plan_kw)

    device_limit_kw = limit_kw(ruling.device_limit_kw, plan.device_limit_kw)
    return replace(
        ruling,
        device_limit_kw=device_limit_kw,
        export_limit_kw=limit_kw(ruling.export_limit_kw, plan.export_limit_kw),
        refill_kw=np.fmin(ruling.refill_kw, device_limit_kw),
    )
