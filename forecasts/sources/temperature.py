"""The air's temperature for a demand forecast: the weeks that it looks back on, and ahead."""

from datetime import datetime

import numpy as np

from fairfeeder.core.arrays import Floats
from fairfeeder.forecasts.interface import SourceUnavailableError
from fairfeeder.forecasts.sources.open_meteo import OpenMeteoClient
from fairfeeder.readers.timegrid import HOUR, Period

VARIABLE = "temperature_2m"
_LONGEST_GAP = 6 * HOUR


def air_celsius(
    client: OpenMeteoClient, period: Period, as_of: datetime
) -> tuple[Floats, list[str]]:
    """In the middle of each interval, as it was forecast by `as_of`; and any warnings."""
    try:
        reply = client.weather(period.first_second, int(period.edges[-1]), as_of)
        hourly = reply.document["hourly"]
        seconds, celsius = np.array([hourly["time"], hourly[VARIABLE]], float)
    except (KeyError, TypeError, ValueError, IndexError) as error:
        raise SourceUnavailableError(
            f"Open-Meteo's reply has no temperature ({error!r})."
        ) from None
    seconds, celsius = seconds[np.isfinite(celsius)], celsius[np.isfinite(celsius)]
    inside = seconds[(seconds > period.first_second) & (seconds < period.edges[-1])]
    if (
        not len(inside)
        or np.diff([period.first_second, *inside, period.edges[-1]]).max() > _LONGEST_GAP
    ):
        raise SourceUnavailableError("Open-Meteo's temperatures have a gap.")
    return np.interp(period.edges[:-1] + period.seconds / 2, seconds, celsius), reply.warnings
