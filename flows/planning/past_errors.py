"""How far the site's day-ahead forecasts have missed in the last weeks."""

from contextlib import suppress
from dataclasses import dataclass, field, replace
from datetime import date, timedelta
from functools import cached_property

import numpy as np

from fairfeeder.core.arrays import Floats, Ints, sums_by
from fairfeeder.core.carried_errors import (
    NO_POWER_KW,
    WINDOW_MINUTES,
    carried_demand_kw,
    carried_pv_kw,
    fade,
    ratio,
)
from fairfeeder.core.errors import FairfeederError
from fairfeeder.flows.site.inputs import Sources, pull_forecasts, pull_readings
from fairfeeder.flows.site.market import Market
from fairfeeder.forecasts.conditions import Conditions
from fairfeeder.forecasts.interface import Quantity
from fairfeeder.readers.timegrid import DAY, HOUR, wall_clock
from fairfeeder.storage.in_force import day_ahead_in_force
from fairfeeder.storage.matrices import matrices

LEAST_DAYS = 3
_IMAGINED_DAYS = 3
_USUAL_SHARE = 0.975
_LEAST_FOR_USUAL = 20
_NEAR_HOURS = (1, 2, 3)
"""Errors from this close to a time of day stand for it: the least span that gives enough."""


@dataclass(frozen=True)
class PastErrors:
    """Arrays have a row for each past interval with readings; those of power are 2 by rows by
    households, for demand and for PV."""

    days: int
    timezone: str
    seconds: int
    """The length of an interval."""
    starts: Ints
    forecast_kw: Floats
    measured_kw: Floats
    owner: Ints
    """Each household's aggregator."""
    _by_lead: dict[tuple[float, float], tuple[Floats, Floats]] = field(default_factory=dict)

    @cached_property
    def _slots(self) -> Ints:
        return self._times_of_day // self.seconds

    @cached_property
    def _sums_kw(self) -> tuple[Floats, Floats]:
        """The forecasts and the readings, by aggregator."""
        return self._by_aggregator(self.forecast_kw), self._by_aggregator(self.measured_kw)

    def _by_aggregator(self, power_kw: Floats) -> Floats:
        count = int(self.owner.max()) + 1
        return np.array([sums_by(self.owner, part.T, count).T for part in power_kw])

    @cached_property
    def _times_of_day(self) -> Ints:
        return wall_clock(self.starts, self.timezone) % DAY

    def rows_like(self, start: int, least: int) -> Ints | None:
        """The intervals at about this one's time of day; None if there are too few."""
        time_of_day = wall_clock(np.array([start]), self.timezone) % DAY
        apart = np.abs((self._times_of_day - time_of_day + DAY // 2) % DAY - DAY // 2)
        for hours in _NEAR_HOURS if self.days >= LEAST_DAYS else ():
            if len(rows := np.flatnonzero(apart <= hours * HOUR)) >= least:
                return rows
        return None

    def errors_kw(self, rows: Ints, lead_hours: float = np.inf, fade_hours: float = 1.0) -> Floats:
        """Measured less forecast, 2 by rows by households.

        `lead_hours` before each interval, the forecast is corrected by the hour's readings until
        then, as a real-time check corrects it. That is why errors shrink as an interval nears.
        """
        forecast_kw = self.forecast_kw[:, rows]
        if not fade(lead_hours, fade_hours):
            return self.measured_kw[:, rows] - forecast_kw
        carried_kw, shares = self._carried(lead_hours, fade_hours)
        moved_kw = carried_kw[:, rows] * shares[:, self._slots[rows], None]
        growth = ratio(moved_kw, self._sums_kw[0][:, rows])
        return self.measured_kw[:, rows] - forecast_kw * (1 + growth[..., self.owner])

    def lasting_shares(self, starts: Ints, read_until: float, fade_hours: float) -> Floats:
        """Of the last hour's error in demand and in PV, what to carry: 2 by these intervals."""
        slots = wall_clock(starts, self.timezone) % DAY // self.seconds
        shares = np.zeros((2, len(starts)))
        for at, lead_hours in enumerate(((starts - read_until) / HOUR).tolist()):
            if fade(lead_hours, fade_hours):
                shares[:, at] = self._carried(lead_hours, fade_hours)[1][:, slots[at]]
        return shares

    def _carried(self, lead_hours: float, fade_hours: float) -> tuple[Floats, Floats]:
        """What each interval's forecast would gain from the whole error this long before, 2 by rows
        by aggregators; and the share of that to carry, 2 by times of day.

        The share fades with the lead. It is less where errors did not last, as a timer's do not.
        """
        if (key := (lead_hours, fade_hours)) in self._by_lead:
            return self._by_lead[key]
        steps = np.arange(1, WINDOW_MINUTES * 60 // self.seconds + 1) * self.seconds
        wanted = self.starts[:, None] - round(lead_hours * HOUR) - steps
        window = np.minimum(np.searchsorted(self.starts, wanted), len(self.starts) - 1)
        was_read = (self.starts[window] == wanted).all(axis=1)[:, None]
        planned, measured = self._sums_kw
        (demand, pv), (seen_demand, seen_pv) = (kw[:, window].mean(axis=2) for kw in self._sums_kw)
        carried_kw = was_read * np.array(
            [
                carried_demand_kw(demand, seen_demand, planned[0]),
                carried_pv_kw(pv, seen_pv, planned[1], self._pv_peak_kw),
            ]
        )
        # Least squares on the feeder's totals, with some imagined days on which the fade was right.
        signal, error = carried_kw.sum(axis=2), (measured - planned).sum(axis=2)
        count, most = DAY // self.seconds, float(fade(lead_hours, fade_hours))
        squares, products = (
            sums_by(self._slots, (signal * kw).T, count).T for kw in (signal, error)
        )
        imagined = squares * _IMAGINED_DAYS / max(self.days, 1) + NO_POWER_KW
        shares = np.clip((products + most * imagined) / (squares + imagined), 0, most)
        self._by_lead[key] = carried_kw, shares
        return carried_kw, shares

    def highest_pv_kw(self, rows: Ints) -> Floats:
        return self.measured_kw[1, rows].max(axis=0)

    def is_unusual(self, start: int, missed_kw: Floats) -> bool:
        """Whether this error in net demand is rare at this time of day: the feeder's, or the sum
        of each aggregator's own. With too little history, any is."""
        if (rows := self.rows_like(start, _LEAST_FOR_USUAL)) is None:
            return True
        forecast_kw, measured_kw = self._sums_kw
        demand_kw, pv_kw = measured_kw[:, rows] - forecast_kw[:, rows]
        errors_kw = np.vstack([missed_kw, demand_kw - pv_kw])
        sizes = np.column_stack([np.abs(errors_kw.sum(axis=1)), np.abs(errors_kw).sum(axis=1)])
        return bool((sizes[0] > np.quantile(sizes[1:], _USUAL_SHARE, axis=0)).any())

    @cached_property
    def _pv_peak_kw(self) -> Floats:
        return self._sums_kw[0][1].max(axis=0, initial=0)


class ErrorReader:
    """Reads each past day once, so a backtest pays for one more with every day."""

    def __init__(self, market: Market, sources: Sources) -> None:
        self._market, self._sources = market, sources
        self._days: dict[date, tuple[Ints, Floats, Floats] | None] = {}

    def before(self, day: date) -> PastErrors | None:
        """From the days that were over at this day's gate closure. None if nothing needs them."""
        settings = self._market.site.settings
        if settings.margins.confidence is None and settings.real_time.trigger != "unusual":
            return None
        days = [day - timedelta(back + 1) for back in range(settings.margins.lookback_days, 0, -1)]
        self._days = {
            past: self._days[past] if past in self._days else self._read(past) for past in days
        }
        known = [found for found in self._days.values() if found]
        nothing = np.zeros((2, 0, len(self._market.roster.households)))
        starts, forecasts, readings = zip((np.zeros(0, int), nothing, nothing), *known, strict=True)
        return PastErrors(
            len(known),
            settings.timezone,
            settings.interval_minutes * 60,
            np.concatenate(starts),
            np.concatenate(forecasts, axis=1),
            np.concatenate(readings, axis=1),
            self._market.roster.aggregator,
        )

    def _read(self, day: date) -> tuple[Ints, Floats, Floats] | None:
        site = self._market.site
        if not site.settings.measurements.has_meters:
            return None
        period, as_of = site.period(day), site.gate_closure(day + timedelta(2))
        try:
            readings = pull_readings(
                replace(self._sources, measurements=self._sources.unprompted), period, as_of
            )
        except FairfeederError:
            return None
        coverage = 1 - np.isnan(readings.demand_kw).mean(axis=1)
        is_read = coverage >= site.settings.real_time.min_coverage
        if not is_read.any():
            return None
        demand_kw, pv_kw = self._forecast_kw("demand", day), self._forecast_kw("pv", day)
        if demand_kw is None or pv_kw is None:
            return None
        if site.settings.forecasts.demand.source != "history":
            readings = readings.with_self_consumption(
                Conditions(period, demand_kw, pv_kw, readings.price)
            )
        forecast_kw = np.array([demand_kw, pv_kw])[:, is_read]
        measured_kw = np.array([readings.demand_kw, readings.pv_kw])[:, is_read]
        # A home that was not read, or not planned for, is taken to have had no error.
        forecast_kw = np.nan_to_num(np.where(np.isnan(forecast_kw), measured_kw, forecast_kw))
        measured_kw = np.where(np.isnan(measured_kw), forecast_kw, np.maximum(measured_kw, 0))
        return period.edges[:-1][is_read], forecast_kw, measured_kw

    def _forecast_kw(self, quantity: Quantity, day: date) -> Floats | None:
        """By household, as of the day's gate closure.

        `history` can say again what it said then. A file may have been rewritten since, so the
        day's plan is asked first. A service would answer with hindsight, and is not asked.
        """
        site, households = self._market.site, self._market.roster.households
        period, keys = site.period(day), getattr(site.settings.forecasts, quantity)
        if keys is None:
            return np.zeros((len(period), len(households)))
        with suppress(FairfeederError):
            plan = None if keys.source == "history" else day_ahead_in_force(site.store, day)
            if plan and plan.record.interval_minutes == period.minutes:
                table = plan.read("forecasts")
                return matrices(table, period, "household", households, f"{quantity}_kw")[0]
            if keys.source in ("history", "file"):
                alone = replace(
                    self._sources, forecasts={quantity: self._sources.forecasts[quantity]}
                )
                found = pull_forecasts(alone, period, site.gate_closure(day))
                return found.demand_kw if quantity == "demand" else found.pv_kw
        return None
