"""The `forecasts` and `measurements` sections of the site file."""

from typing import Any

from pydantic_core import InitErrorDetails, ValidationError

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
    site = with_flat_contract_by_default(site)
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


def with_flat_contract_by_default(site: Any) -> Any:
    """A site file's keys. With no price source, the two prices under `[study]` are the site's.

    The export price is then the price of energy, and the rest of the import price the tariff.
    """
    if not isinstance(site, dict):
        return site
    study, forecasts, market = (site.get(name, {}) for name in ("study", "forecasts", "market"))
    if not all(isinstance(section, dict) for section in (study, forecasts, market)):
        return site
    if "price" in forecasts or not study.keys() >= {"import_price", "export_price"}:
        return site
    try:
        buying, selling = float(study["import_price"]), float(study["export_price"])
    except TypeError, ValueError:
        buying, selling = 1.0, 0.0  # So that only `[study]` is refused, and no key that follows it.
    if not 0 <= selling <= buying:
        reason = ValueError(
            "with no [forecasts.price], it must lie between 0 and `import_price`. Give both per "
            "kWh, in the site's currency and not in cents"
        )
        fault = InitErrorDetails(
            type="value_error", loc=("study", "export_price"), input=selling, ctx={"error": reason}
        )
        raise ValidationError.from_exception_data("SiteSettings", [fault])
    flat = {"retail_price": buying, "tariff": round(buying - selling, 10), "tariff_on": "import"}
    flat["max_premium"] = buying
    price = {"source": "fixed", "value": selling}
    return site | {"market": flat | market, "forecasts": forecasts | {"price": price}}
