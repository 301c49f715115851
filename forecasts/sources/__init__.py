"""The sources of demand, PV and prices, opened from their settings."""

from fairfeeder.forecasts.sources.memory import ArraySource
from fairfeeder.forecasts.sources.opening import (
    inspect,
    open_forecast,
    open_measurement,
    open_named_series,
)

__all__ = ["ArraySource", "inspect", "open_forecast", "open_measurement", "open_named_series"]
