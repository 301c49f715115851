"""PV from Open-Meteo's weather forecast, in one request for the whole site."""

from dataclasses import replace
from datetime import datetime
from typing import Any

import numpy as np

from fairfeeder.core.arrays import Floats, Ints
from fairfeeder.forecasts.addresses import redact
from fairfeeder.forecasts.interface import Reading, SourceUnavailableError
from fairfeeder.forecasts.solar import DEFAULT_TILT, Weather, yield_per_kwp
from fairfeeder.forecasts.sources.base import Role
from fairfeeder.forecasts.sources.open_meteo import CREDIT, OpenMeteoClient
from fairfeeder.forecasts.sources.series_source import Series, SeriesSource
from fairfeeder.readers.series.parts import ComputedPart
from fairfeeder.readers.series.units import Unit
from fairfeeder.readers.timegrid import HOUR, MINUTE, Period

_VARIABLES = (
    "shortwave_radiation",
    "direct_normal_irradiance",
    "diffuse_radiation",
    "temperature_2m",
)
_STEPS = {"hourly": HOUR, "minutely_15": 15 * MINUTE}


class OpenMeteo(SeriesSource):
    def __init__(self, role: Role) -> None:
        super().__init__(role)
        roster, settings = role.context.roster, role.settings
        assert settings.latitude is not None and settings.longitude is not None
        self._client = OpenMeteoClient(role, _VARIABLES)
        self._place = settings.latitude, settings.longitude
        self._roofs = np.flatnonzero(roster.pv_kwp > 0)
        if not len(self._roofs):
            message = f"open-meteo needs the size of each PV system, and {roster.file} gives none."
            raise role.error(message, "Add the column pv_kwp, with pv_tilt and pv_azimuth.")
        angles = np.column_stack([roster.pv_tilt, roster.pv_azimuth])[self._roofs]
        to_equator = 180.0 if settings.latitude >= 0 else 0.0
        self._angles = np.where(np.isnan(angles), [DEFAULT_TILT, to_equator], angles)
        self._notes = [f"{CREDIT}."]
        if unknown := int(np.isnan(angles).any(axis=1).sum()):
            self._notes.append(
                f"Roofs with no tilt or azimuth, taken as {DEFAULT_TILT:g} degrees and facing the "
                f"equator: {unknown:,}."
            )

    def _about(self) -> dict[str, str]:
        return {
            "url": redact(self._client.url()),
            "place": "latitude {:g}, longitude {:g}".format(*self._place),
            "roofs": f"{len(self._roofs):,}, {np.nansum(self.role.context.roster.pv_kwp):,.1f} kWp",
        }

    def _series_as_of(self, period: Period, as_of: datetime) -> Series:
        shown, margin = redact(self._client.url()), self.role.settings.max_gap_minutes * MINUTE
        # Radiation is stamped at the end of its hour, so one more is needed.
        span = period.first_second - margin, int(period.edges[-1]) + margin + HOUR - 1
        try:
            reply = self._client.weather(*span, as_of)
            weather = read_weather(reply.document)
        except (KeyError, TypeError, ValueError, AttributeError, IndexError) as error:
            message = f"{shown} answered without usable weather ({error!r})."
            raise SourceUnavailableError(message) from None
        angles, kind = np.unique(self._angles, axis=0, return_inverse=True)
        yields = yield_per_kwp(weather, *self._place, angles[:, 0], angles[:, 1])
        values = yields[:, kind.ravel()] * self.role.context.roster.pv_kwp[self._roofs]
        unit = Unit("kW from pv_kwp", "power", 1.0)
        part = ComputedPart(shown, weather.starts, weather.ends, self._roofs, unit, values)
        provenance = {**self._about(), **reply.provenance}
        if reply.is_as_issued:
            provenance["issued by"] = as_of.isoformat()
        said = self._about(), provenance, self._notes, reply.warnings
        return Series(shown, [part], *said, is_final=reply.is_as_issued)

    def read(self, period: Period, as_of: datetime) -> Reading:
        reading = super().read(period, as_of)
        return replace(reading, known_in_advance="issued by" not in reading.provenance)

    def inspect(self, minutes: int, as_of: datetime) -> Reading:
        return self._described(minutes, as_of, self._about())


def read_weather(reply: dict[str, Any]) -> Weather:
    block = next((name for name in _STEPS if name in reply), "hourly")
    series, step = reply[block], _STEPS[block]
    stamps = _stamps(series["time"], int(reply.get("utc_offset_seconds", 0)))
    is_instant = "shortwave_radiation" not in series and "shortwave_radiation_instant" in series

    def column(name: str) -> Floats:
        """A list that is cut short lacks its last values."""
        given = np.array(series[name], float)[: len(stamps)]
        given[np.isinf(given)] = np.nan
        return np.pad(given, (0, len(stamps) - len(given)), constant_values=np.nan)

    def mean_of_both_ends(values: Floats) -> Floats:
        return (values + np.append(values[:1], values[:-1])) / 2

    def radiation(name: str) -> Floats:
        return mean_of_both_ends(column(f"{name}_instant")) if is_instant else column(name)

    has_beam = "direct_normal_irradiance" + "_instant" * is_instant in series
    return Weather(
        starts=stamps - step,
        ends=stamps,
        global_horizontal=radiation("shortwave_radiation"),
        diffuse_horizontal=radiation("diffuse_radiation"),
        direct_normal=radiation("direct_normal_irradiance") if has_beam else None,
        air_celsius=mean_of_both_ends(column("temperature_2m")),
    )


def _stamps(times: list[Any], utc_offset: int) -> Ints:
    if times and isinstance(times[0], str):
        # One offset holds for the whole reply, even across a change of clock.
        stamps = np.array(times, "datetime64[s]").astype(np.int64) - utc_offset
    else:
        stamps = np.array(times, np.int64)
    if not len(stamps) or stamps[0] <= 0 or (np.diff(stamps) <= 0).any():
        raise ValueError("the times are absent or out of order")
    return stamps
