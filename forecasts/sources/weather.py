"""PV from Open-Meteo's weather forecast, in one request for the whole site."""

import hashlib
from datetime import datetime
from typing import Any

import numpy as np

from fairfeeder.core.arrays import Floats, Ints
from fairfeeder.forecasts.addresses import redact
from fairfeeder.forecasts.interface import Reading, SourceUnavailableError
from fairfeeder.forecasts.solar import DEFAULT_TILT, Weather, yield_per_kwp
from fairfeeder.forecasts.sources.base import Role
from fairfeeder.forecasts.sources.download import api_key, download, endpoint, json_object
from fairfeeder.forecasts.sources.series_source import Series, SeriesSource
from fairfeeder.readers.series.parts import ComputedPart
from fairfeeder.readers.series.units import Unit
from fairfeeder.readers.timegrid import HOUR, MINUTE, Period, moment_at

KEY_VARIABLE = "OPEN_METEO_API_KEY"
_FREE_HOST = "https://api.open-meteo.com"
_CUSTOMER_HOST = "https://customer-api.open-meteo.com"
_VARIABLES = "shortwave_radiation,direct_normal_irradiance,diffuse_radiation,temperature_2m"
_CREDIT = "Weather data by Open-Meteo.com (CC BY 4.0)"
_STEPS = {"hourly": HOUR, "minutely_15": 15 * MINUTE}


class OpenMeteo(SeriesSource):
    def __init__(self, role: Role) -> None:
        super().__init__(role)
        roster, settings = role.context.roster, role.settings
        assert settings.latitude is not None and settings.longitude is not None
        self._place = settings.latitude, settings.longitude
        self._roofs = np.flatnonzero(roster.pv_kwp > 0)
        if not len(self._roofs):
            message = f"open-meteo needs the size of each PV system, and {roster.file} gives none."
            raise role.error(message, "Add the column pv_kwp, with pv_tilt and pv_azimuth.")
        angles = np.column_stack([roster.pv_tilt, roster.pv_azimuth])[self._roofs]
        to_equator = 180.0 if settings.latitude >= 0 else 0.0
        self._angles = np.where(np.isnan(angles), [DEFAULT_TILT, to_equator], angles)
        self._notes = [f"{_CREDIT}."]
        if unknown := int(np.isnan(angles).any(axis=1).sum()):
            self._notes.append(
                f"Roofs with no tilt or azimuth, taken as {DEFAULT_TILT:g} degrees and facing the "
                f"equator: {unknown:,}."
            )

    def _address(self) -> tuple[str, str | None]:
        key = api_key(self.role, KEY_VARIABLE)
        host = self.role.settings.base_url or (_CUSTOMER_HOST if key else _FREE_HOST)
        return endpoint(host, "/v1/forecast"), key

    def _about(self) -> dict[str, str]:
        return {
            "url": redact(self._address()[0]),
            "place": "latitude {:g}, longitude {:g}".format(*self._place),
            "roofs": f"{len(self._roofs):,}, {np.nansum(self.role.context.roster.pv_kwp):,.1f} kWp",
        }

    def series(self, period: Period) -> Series:
        url, key = self._address()
        shown, margin = redact(url), self.role.settings.max_gap_minutes * MINUTE
        query = {
            "latitude": str(self._place[0]),
            "longitude": str(self._place[1]),
            "hourly": _VARIABLES,
            "timeformat": "unixtime",
            # Days are UTC days. Radiation is stamped at the end of its hour, so one more is needed.
            "start_date": f"{moment_at(period.first_second - margin):%Y-%m-%d}",
            "end_date": f"{moment_at(period.edges[-1] + margin + HOUR - 1):%Y-%m-%d}",
            **({"apikey": key} if key else {}),
        }
        body = download(self.role, url, query, key)
        try:
            weather = read_weather(json_object(body, shown))
        except (KeyError, TypeError, ValueError, AttributeError) as error:
            message = f"{shown} answered without usable weather ({error!r})."
            raise SourceUnavailableError(message) from None
        angles, kind = np.unique(self._angles, axis=0, return_inverse=True)
        yields = yield_per_kwp(weather, *self._place, angles[:, 0], angles[:, 1])
        values = yields[:, kind.ravel()] * self.role.context.roster.pv_kwp[self._roofs]
        unit = Unit("kW from pv_kwp", "power", 1.0)
        part = ComputedPart(shown, weather.starts, weather.ends, self._roofs, unit, values)
        provenance = {
            **self._about(),
            "credit": _CREDIT,
            "sha256": hashlib.sha256(body).hexdigest(),
        }
        return Series(shown, [part], self._about(), provenance, self._notes)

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
