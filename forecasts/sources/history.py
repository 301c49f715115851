"""Demand and PV forecast from the site's own measurements."""

from dataclasses import replace
from datetime import datetime
from functools import cached_property

import numpy as np

from fairfeeder.core.arrays import Bools, Floats
from fairfeeder.core.errors import FairfeederError
from fairfeeder.forecasts import learned, profiles
from fairfeeder.forecasts.addresses import redact
from fairfeeder.forecasts.calendar import holidays_in
from fairfeeder.forecasts.interface import Reading, Source
from fairfeeder.forecasts.sources.base import Role, SiteSource
from fairfeeder.forecasts.sources.links import Links
from fairfeeder.forecasts.sources.open_meteo import CREDIT, OpenMeteoClient
from fairfeeder.forecasts.sources.temperature import VARIABLE, air_celsius
from fairfeeder.readers.timegrid import DAY, HOUR, Period

_STALE_DAYS = 2


class HistoryForecast(SiteSource):
    def __init__(self, role: Role, measurements: Source) -> None:
        super().__init__(role)
        self._measurements = measurements
        self._is_demand = role.quantity != "pv"
        self._method = profiles.DEMAND if self._is_demand else profiles.PV
        days = role.settings.lookback_days
        self._about = {"from": f"the measured {role.quantity} of the last {days} days"}
        self._weather, self._credit = None, tuple[str, ...]()
        if role.settings.method == "learned":
            self._about["method"] = "learned"
        if role.settings.holidays:
            self._about["holidays"] = role.settings.holidays
        if role.settings.latitude is not None:
            self._weather, self._credit = OpenMeteoClient(role, (VARIABLE,)), (f"{CREDIT}.",)
            self._about["temperature"] = redact(self._weather.url())

    @cached_property
    def _links(self) -> Links:
        roster = self.role.context.roster
        return Links.of(roster.households, roster.meters, self.role.context.timezone)

    def read(self, period: Period, as_of: datetime) -> Reading:
        role = self.role
        count = role.settings.lookback_days * DAY // period.seconds
        past = period.shifted(min(period.index(as_of), 0) - count, count)
        measured = self._measurements.read(past, as_of)
        readings = measured.values
        read_at = np.flatnonzero(self._has_news(readings))
        if not len(read_at):
            raise role.error(
                f"history has no readings from {past.label(0)} to {past.label(count)}. "
                + " ".join(measured.warnings[:1]),
                f"Check measurements.{role.quantity}, or give this source a `fallback`.",
            )
        last = int(read_at[-1]) + 1
        known = slice(self._first_row(int(read_at[0]), last, past), last)
        # Gaps are expected in weeks of readings, so they are described but not warned of.
        gaps = measured.understood.get("gaps", "not counted")
        warnings = [text for text in measured.warnings if text not in measured.routine]
        if (count - last) * past.seconds > _STALE_DAYS * DAY:
            warnings.append(f"history: the {role.quantity} readings stop at {past.label(last)}.")

        may_rest = self._may_rest(measured)
        profile = self._profile(readings[known], past[known], period, as_of, may_rest, warnings)
        values = profile.values
        is_dated = role.names is None and role.context.roster.listing is not None
        members = self._links.members(period) if is_dated else np.True_
        if (lacking := np.isnan(values) & members).any():
            values = self._complete(profile, readings, lacking, period, warnings, may_rest)
        values = np.where(members, values, 0.0) if is_dated else values
        borrowed = [role.households[at] for at in np.flatnonzero(lacking.any(axis=0))]
        stopped = profile.silent
        if not self._is_demand and stopped.any():
            stopped = stopped & (~profile.never_read | (role.context.roster.pv_kwp > 0))
        if stopped.any():
            warnings.append(
                f"history: the {role.quantity} meters of {self._names(stopped)} have read 0 for "
                f"{self._method.dead_after_hours} hours or more and may be dead. "
                "They are forecast at 0."
            )
        span = f"{past.label(int(read_at[0]))} to {past.label(last)}"
        return Reading(
            period,
            values,
            (*measured.notes, *self._credit),
            tuple(warnings),
            {**self._about, "span": span, "gaps": gaps},
            {**measured.provenance, "source": "history", "readings": span, "borrowed": borrowed},
            measured.fallback,
            is_net=measured.is_net,
        )

    def _first_row(self, first_read: int, last: int, past: Period) -> int:
        """The time before a young site's first reading adds nothing to a mean, and would make
        every meter look patchy, which is slow. Enough is kept to tell a dead meter."""
        if self.role.settings.method != "mean":
            return 0
        return max(min(first_read, last - self._method.dead_after_hours * HOUR // past.seconds), 0)

    def _profile(
        self,
        readings: Floats,
        past: Period,
        period: Period,
        as_of: datetime,
        may_rest: Bools,
        warnings: list[str],
    ) -> profiles.Profile:
        settings, celsius = self.role.settings, None
        holidays = holidays_in(settings.holidays, period) if settings.holidays else frozenset[int]()
        if settings.method == "mean":
            method = replace(self._method, holidays=holidays)
            return profiles.own_profiles(readings, past, period, method, may_rest)
        if self._weather:
            try:
                celsius, said = air_celsius(
                    self._weather, past.shifted(0, past.index(period.end)), as_of
                )
                warnings += said
            except FairfeederError as error:
                warnings.append(f"history: the forecast is made without the temperature. {error}")
        return learned.forecast(readings, past, period, may_rest, holidays, celsius)

    def _may_rest(self, measured: Reading) -> Bools:
        """By household: whether days of zeros are no sign of a dead meter. A roof exports nothing
        through a dull week, and a home with a battery imports nothing through a bright one."""
        if self.role.names is not None:
            return np.ones(len(self.role.names), bool)  # Heating rests all summer.
        if measured.is_net is None or (self._is_demand and "export" not in measured.flows):
            return np.zeros(len(self.role.households), bool)
        if not self._is_demand:
            return measured.is_net
        last_day = measured.flows["export"][-DAY // measured.period.seconds :]
        return measured.is_net & (last_day > 0).any(axis=0)

    def _has_news(self, readings: Floats) -> Bools:
        """By interval; exact for the first and the last that have any. Homes without PV read 0 even
        while no meter reports, so their zeros do not count."""
        if not np.isnan(readings[[0, -1]]).any():
            return np.ones(len(readings), bool)
        missing = np.isnan(readings)
        if not self._is_demand:
            metered = missing.any(axis=0)
            if not metered.all():
                metered |= readings.max(axis=0) > 0
            missing |= ~metered & metered.any()
        return np.logical_not(missing.all(axis=1))

    def _complete(
        self,
        profile: profiles.Profile,
        readings: Floats,
        lacking: Bools,
        period: Period,
        warnings: list[str],
        may_rest: Bools,
    ) -> Floats:
        quantity, roster = self.role.quantity, self.role.context.roster
        if self._is_demand:
            sizes: Floats = np.ones(len(self.role.households))
        else:
            # Only its own readings show that a home with no `pv_kwp` has a roof that exports.
            stated = np.nan_to_num(roster.pv_kwp) if may_rest.any() else roster.pv_kwp
            stated = np.where((readings > 0).any(axis=0), roster.pv_kwp, stated)
            sizes = profiles.roof_sizes(stated, readings)
        values = profiles.borrow_profiles(profile, sizes)
        if not self._is_demand and may_rest.any():
            values, lacking = np.where(lacking & (sizes == 0), 0.0, values), lacking & (sizes > 0)
        unknown = np.isnan(values) & lacking
        if (borrowed := np.any(lacking & ~unknown, axis=0)).any():
            warnings.append(
                f"history: too little past {quantity} for {self._names(borrowed)}, "
                f"so the other {self.role.noun}s' stands in."
            )
        if unknown.any():
            stand_in = float(np.nanmean(readings)) if self._is_demand else 0.0
            values = np.where(unknown, stand_in, values)
            intervals = unknown.any(axis=1)
            warnings.append(
                f"history: no {self.role.noun} has a past {quantity} reading at the time of day of "
                f"{intervals.sum()} intervals, first {period.label(int(intervals.argmax()))}. "
                f"They are forecast at {stand_in:.3g} kW."
            )
        return values

    def inspect(self, minutes: int, as_of: datetime) -> Reading:
        return self._described(minutes, as_of, self._about)

    def fingerprint(self) -> str:
        return self.role.digest(self._measurements.fingerprint())
