"""Demand and PV forecast from the site's own measurements."""

from datetime import datetime

import numpy as np

from fairfeeder.core.arrays import Bools, Floats
from fairfeeder.forecasts import profiles
from fairfeeder.forecasts.interface import Reading, Source
from fairfeeder.forecasts.sources.base import Role, SiteSource
from fairfeeder.readers.timegrid import DAY, Period

_STALE_DAYS = 2


class HistoryForecast(SiteSource):
    def __init__(self, role: Role, measurements: Source) -> None:
        super().__init__(role)
        self._measurements = measurements
        self._is_demand = role.quantity == "demand"
        self._method = profiles.DEMAND if self._is_demand else profiles.PV
        days = role.settings.lookback_days
        self._about = {"from": f"measurements.{role.quantity}, the last {days} days"}

    def read(self, period: Period, as_of: datetime) -> Reading:
        role = self.role
        count = role.settings.lookback_days * DAY // period.seconds
        past = period.shifted(min(period.index(as_of), 0) - count, count)
        measured = self._measurements.read(past, as_of)
        readings = measured.values
        read_at = np.flatnonzero(~np.isnan(readings).all(axis=1) & self._has_news(readings))
        if not len(read_at):
            raise role.error(
                f"history has no readings from {past.label(0)} to {past.label(count)}. "
                + " ".join(measured.warnings[:1]),
                f"Check measurements.{role.quantity}, or give this source a `fallback`.",
            )
        last = int(read_at[-1]) + 1
        # Gaps are expected in weeks of readings, so they are described but not warned of.
        gaps = measured.understood.get("gaps", "not counted")
        warnings = [text for text in measured.warnings if not text.endswith(f": {gaps}.")]
        if (count - last) * past.seconds > _STALE_DAYS * DAY:
            warnings.append(f"history: the {role.quantity} readings stop at {past.label(last)}.")

        profile = profiles.own_profiles(readings[:last], past[:last], period, self._method)
        values = profile.values
        if (lacking := np.isnan(values)).any():
            values = self._complete(profile, readings, lacking, period, warnings)
        stopped = profile.silent
        if not self._is_demand and stopped.any():
            stopped = stopped & ((readings > 0).any(axis=0) | (role.context.roster.pv_kwp > 0))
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
            measured.notes,
            tuple(warnings),
            {**self._about, "span": span, "gaps": gaps},
            {**measured.provenance, "source": "history", "readings": span},
            measured.fallback,
        )

    def _has_news(self, readings: Floats) -> Bools:
        """Homes without PV read 0 even while no meter reports, so their zeros do not count."""
        if self._is_demand:
            return np.ones(len(readings), bool)
        known = ~np.isnan(readings)
        metered = ~known.all(axis=0) | (readings > 0).any(axis=0)
        return np.any(known[:, metered] if metered.any() else known, axis=1)

    def _complete(
        self,
        profile: profiles.Profile,
        readings: Floats,
        lacking: Bools,
        period: Period,
        warnings: list[str],
    ) -> Floats:
        quantity, roster = self.role.quantity, self.role.context.roster
        if self._is_demand:
            sizes: Floats = np.ones(len(roster.households))
        else:
            sizes = profiles.roof_sizes(roster.pv_kwp, readings)
        values = profiles.borrow_profiles(profile, sizes)
        unknown = np.isnan(values)
        if (borrowed := np.any(lacking & ~unknown, axis=0)).any():
            warnings.append(
                f"history: too little past {quantity} for {self._names(borrowed)}, "
                "so the other households' stands in."
            )
        if unknown.any():
            stand_in = float(np.nanmean(readings)) if self._is_demand else 0.0
            values = np.where(unknown, stand_in, values)
            intervals = unknown.any(axis=1)
            warnings.append(
                f"history: no household has a past {quantity} reading at the time of day of "
                f"{intervals.sum()} intervals, first {period.label(int(intervals.argmax()))}. "
                f"They are forecast at {stand_in:.3g} kW."
            )
        return values

    def inspect(self, minutes: int, as_of: datetime) -> Reading:
        return self._described(minutes, as_of, self._about)

    def fingerprint(self) -> str:
        return self.role.digest(self._measurements.fingerprint())
