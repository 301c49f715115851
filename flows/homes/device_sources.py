"""A site's sources of sessions, of heat needs and of devices' measured power."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime
from functools import cached_property

import numpy as np

from fairfeeder.core.arrays import Floats
from fairfeeder.core.errors import Problem
from fairfeeder.flows.homes.device_state import LONGEST_STAY_SECONDS
from fairfeeder.flows.site.loading import Site
from fairfeeder.flows.site.market import attempt
from fairfeeder.forecasts.devices import Fleet
from fairfeeder.forecasts.expected_sessions import expected_sessions, with_open_sessions_closed
from fairfeeder.forecasts.interface import Source, SourceContext
from fairfeeder.forecasts.sessions import SessionFiles, SessionLog
from fairfeeder.forecasts.sources import open_named_series
from fairfeeder.readers.timegrid import Period
from fairfeeder.storage.device_reports import DeviceReport, standing_requests


@dataclass(frozen=True)
class DeviceSources:
    """Each is None where the site has none."""

    fleet: Fleet
    announced: SessionFiles | None = None
    logged: SessionFiles | None = None
    lookback_days: int | None = None
    """Set if sessions are expected from history."""
    heat_forecast: Source | None = None
    heat_measured: Source | None = None
    power_measured: Source | None = None

    @cached_property
    def _announced(self) -> SessionLog:
        return (
            with_open_sessions_closed(self.announced.log) if self.announced else SessionLog.empty()
        )

    @cached_property
    def _logged(self) -> SessionLog:
        return with_open_sessions_closed(self.logged.log) if self.logged else SessionLog.empty()

    @property
    def warnings(self) -> tuple[str, ...]:
        return tuple(
            text for files in (self.announced, self.logged) if files for text in files.warnings
        )

    def real_sessions(self) -> SessionLog:
        """What really happened: the chargers' log or, with none, the forecast's file."""
        return self._logged if self.logged else self._announced

    def sessions(
        self, horizon: Period, as_of: datetime, reports: Sequence[DeviceReport] = ()
    ) -> SessionLog:
        """All that are known or expected at `as_of`, past ones too.

        A home's report overrules the charger's log, which overrules a forecast of the same stay.
        """
        now = as_of.timestamp()
        known = self._logged[self._logged.known_at <= now]
        for reported in reported_sessions(self.fleet, reports):
            known = known[~known.overlaps(reported)] + reported
        forecast = self._announced[self._announced.known_at <= now]
        if self.lookback_days:
            forecast = expected_sessions(known, horizon, as_of, self.lookback_days)
        forecast = forecast.during(
            horizon.first_second - LONGEST_STAY_SECONDS, horizon.end.timestamp()
        )
        recent = known[known.departure > forecast.arrival.min(initial=np.inf)]
        return known + forecast[~forecast.overlaps(recent)]

    def heat_kw(self, source: Source | None, period: Period, as_of: datetime) -> Floats:
        """Intervals by all devices: NaN where `source` has no value, and for other kinds."""
        values = np.full((len(period), len(self.fleet)), np.nan)
        if source:
            values[:, self.fleet.devices.of_kind("heat")] = source.read(period, as_of).values
        return values

    def measured_kw(self, period: Period, as_of: datetime) -> Floats:
        """Intervals by devices, NaN where there is no reading."""
        if self.power_measured is None:
            return np.full((len(period), len(self.fleet)), np.nan)
        return self.power_measured.read(period, as_of).values

    def by_key(self) -> dict[str, Source | SessionFiles]:
        sources: dict[str, Source | SessionFiles | None] = {
            "forecasts.sessions": self.announced,
            "measurements.sessions": self.logged,
            "forecasts.heat": self.heat_forecast,
            "measurements.heat": self.heat_measured,
            "measurements.devices": self.power_measured,
        }
        return {key: source for key, source in sources.items() if source}


def reported_sessions(fleet: Fleet, reports: Sequence[DeviceReport]) -> list[SessionLog]:
    """One log for each request that stands."""
    cars = {fleet.names[at]: at for at in fleet.devices.of_kind("ev").tolist()}
    found = []
    for report in standing_requests(reports):
        if report.device in cars and report.arrival and report.departure:
            times = report.arrival.timestamp(), report.departure.timestamp()
            row = cars[report.device], *times, report.energy_kwh, report.reported_at.timestamp()
            found.append(SessionLog(*(np.array([cell]) for cell in (*row, False))))
    return found


def open_device_sources(
    site: Site, fleet: Fleet, context: SourceContext, problems: list[Problem]
) -> DeviceSources:
    """Opens the sources that it can, and adds to `problems` for the others."""
    forecasts, measurements = site.settings.forecasts, site.settings.measurements

    def sessions(key: str) -> SessionFiles | None:
        section, name = key.split(".")
        keys = getattr(getattr(site.settings, section), name)
        if keys is None or (keys.source, section) == ("history", "forecasts"):
            return None
        if keys.source != "file":
            fix = "Use file or history." if section == "forecasts" else "Use file."
            problems.append(site.problem(f"{key}.source", f"{keys.source} cannot serve here.", fix))
            return None
        return attempt(problems, SessionFiles, keys, key, fleet, context)

    def series(key: str, names: Sequence[str], past: Source | None = None) -> Source | None:
        section, name = key.split(".")
        keys = getattr(getattr(site.settings, section), name)
        if keys is None or not names:
            return None
        return attempt(
            problems,
            lambda: open_named_series(
                keys,
                key,
                names,
                context,
                is_measurement=section == "measurements",
                signed=name == "devices",
                past=past,
            ),
        )

    heated = fleet.names_of("heat")
    if heated and forecasts.heat is None:
        message = f"Heat device {heated[0]!r} has no need to meet."
        fix = "Add [forecasts.heat], with a column of kW for each heat device."
        problems.append(site.problem("forecasts.heat", message, fix))
    from_history = forecasts.sessions is not None and forecasts.sessions.source == "history"
    heat_measured = series("measurements.heat", heated)
    return DeviceSources(
        fleet,
        sessions("forecasts.sessions"),
        sessions("measurements.sessions"),
        forecasts.sessions.lookback_days if forecasts.sessions and from_history else None,
        series("forecasts.heat", heated, heat_measured),
        heat_measured,
        series("measurements.devices", fleet.names) if measurements.devices else None,
    )
