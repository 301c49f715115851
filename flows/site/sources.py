"""The `forecasts` and `measurements` sections of the site file."""

from typing import Any

from fairfeeder.forecasts.settings import SourceSettings
from fairfeeder.readers.sections import Section


class ForecastSources(Section):
    demand: SourceSettings
    pv: SourceSettings | None = None
    price: SourceSettings
    sessions: SourceSettings | None = None
    heat: SourceSettings | None = None


class MeasurementSources(Section):
    grid: SourceSettings | None = None
    demand: SourceSettings | None = None
    pv: SourceSettings | None = None
    price: SourceSettings | None = None
    sessions: SourceSettings | None = None
    heat: SourceSettings | None = None
    devices: SourceSettings | None = None

    @property
    def has_meters(self) -> bool:
        return self.grid is not None or self.demand is not None

    @property
    def meters_key(self) -> str:
        """The section to name when readings are at fault."""
        return "measurements.demand" if self.grid is None else "measurements.grid"


def with_history_by_default(site: Any) -> Any:
    """A site file's keys. A grid meter is enough to forecast from, and its export is half of it."""
    measurements = site.get("measurements") if isinstance(site, dict) else None
    if not isinstance(measurements, dict) or not measurements.get("grid"):
        return site
    if not isinstance(site.get("forecasts"), dict):
        return site
    forecasts = {"demand": {"source": "history"}} | site["forecasts"]
    demand = forecasts["demand"]
    if isinstance(demand, dict) and str(demand.get("source")).strip().lower() == "history":
        forecasts.setdefault(
            "pv", {key: demand[key] for key in ("source", "lookback_days") if key in demand}
        )
    return site | {"forecasts": forecasts}
