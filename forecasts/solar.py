"""From weather to the output of a rooftop PV system, with pvlib."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from fairfeeder.core.arrays import Floats, Ints

DEFAULT_TILT = 30.0
"""A usual pitched roof, in degrees."""
SYSTEM_LOSSES = 0.14
"""Soiling, shading, mismatch, wiring and the inverter together."""
POWER_PER_KELVIN = -0.0037
"""Crystalline silicon."""
_SUN_SAMPLES = 6
# Closer to the horizon than about 4 degrees, a small beam on the ground implies a huge one.
_LOWEST_SUN_COSINE = 0.065


@dataclass(frozen=True)
class Weather:
    """Means over each interval. Times are seconds since 1970, and irradiance is in W/m²."""

    starts: Ints
    ends: Ints
    global_horizontal: Floats
    diffuse_horizontal: Floats
    direct_normal: Floats | None
    air_celsius: Floats


def yield_per_kwp(
    weather: Weather, latitude: float, longitude: float, tilt: Floats, azimuth: Floats
) -> Floats:
    """kW for each kWp, intervals by roofs; NaN where the weather is. Azimuth 180 faces south."""
    import pvlib

    # The sun is placed at the middle of the daylight in each interval, which matters at dawn.
    shares = (np.arange(_SUN_SAMPLES) + 0.5) / _SUN_SAMPLES
    moments = weather.starts[:, None] + (weather.ends - weather.starts)[:, None] * shares

    def sun(seconds: Floats) -> pd.DataFrame:
        times = pd.to_datetime(np.round(seconds).astype(np.int64), unit="s", utc=True)
        return pvlib.solarposition.get_solarposition(times.as_unit("ns"), latitude, longitude)

    lit = sun(moments.ravel())["apparent_elevation"].to_numpy().reshape(moments.shape) > 0
    position = sun(np.average(moments, axis=1, weights=lit + 1e-9))
    zenith, bearing = (
        position[name].to_numpy()[:, None] for name in ("apparent_zenith", "azimuth")
    )

    total = np.maximum(weather.global_horizontal, 0)[:, None]
    diffuse = np.maximum(weather.diffuse_horizontal, 0)[:, None]
    if weather.direct_normal is None:
        beam = (total - diffuse) / np.maximum(np.cos(np.radians(zenith)), _LOWEST_SUN_COSINE)
    else:
        beam = weather.direct_normal[:, None]
    above_air = pvlib.irradiance.get_extra_radiation(position.index.day_of_year.to_numpy())[:, None]
    beam = np.clip(beam, 0, above_air) * (zenith < 90)

    plane = pvlib.irradiance.get_total_irradiance(
        tilt, azimuth, zenith, bearing, beam, total, diffuse, above_air, model="haydavies"
    )
    let_through = pvlib.iam.martin_ruiz(pvlib.irradiance.aoi(tilt, azimuth, zenith, bearing))
    absorbed = plane["poa_direct"] * let_through + plane["poa_diffuse"]
    cell = pvlib.temperature.faiman(plane["poa_global"], weather.air_celsius[:, None])
    direct_current = pvlib.pvsystem.pvwatts_dc(absorbed, cell, 1.0, POWER_PER_KELVIN)
    output = np.clip(direct_current * (1 - SYSTEM_LOSSES), 0, 1)
    return np.where(np.isnan(total + diffuse + beam), np.nan, output)
