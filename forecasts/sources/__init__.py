"""The sources of demand, PV and prices, opened from their settings."""

from forecasts.sources.memory import ArraySource
from forecasts.sources.opening import inspect, open_forecast, open_measurement

__all__ = ["ArraySource", "inspect", "open_forecast", "open_measurement"]
