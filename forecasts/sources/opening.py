"""From a source's settings to the source. Nothing is read or requested until it is asked for."""

from collections.abc import Sequence
from dataclasses import replace
from datetime import datetime
from typing import Literal

from fairfeeder.core.errors import InputError
from fairfeeder.forecasts.interface import Quantity, Reading, Source, SourceContext
from fairfeeder.forecasts.settings import SourceSettings
from fairfeeder.forecasts.sources.base import Role, SiteSource
from fairfeeder.forecasts.sources.fallback import WithFallback
from fairfeeder.forecasts.sources.files import FileSource
from fairfeeder.forecasts.sources.fixed import FixedPrice
from fairfeeder.forecasts.sources.history import HistoryForecast
from fairfeeder.forecasts.sources.prices import PriceService
from fairfeeder.forecasts.sources.weather import OpenMeteo
from fairfeeder.readers.series.file_unit import wrong_currency
from fairfeeder.readers.series.units import parse_unit

_FORECASTS = {
    "demand": ("file", "history"),
    "pv": ("file", "history", "open-meteo"),
    "price": ("file", "energy-charts", "awattar", "fixed"),
}


def open_forecast(
    settings: SourceSettings,
    quantity: Quantity,
    context: SourceContext,
    measurements: Source | None = None,
) -> Source:
    """`measurements` is what `history` looks back on."""
    return _open(Role(settings, quantity, context, False, f"forecasts.{quantity}"), measurements)


def open_measurement(
    settings: SourceSettings,
    quantity: Quantity | Literal["grid"],
    context: SourceContext,
    may_lack_households: bool = False,
) -> Source:
    """A grid meter's values are its net flow."""
    role = Role(settings, quantity, context, True, f"measurements.{quantity}")
    return _open(replace(role, may_lack_households=may_lack_households), None)


def open_named_series(
    settings: SourceSettings,
    key: str,
    names: Sequence[str],
    context: SourceContext,
    *,
    is_measurement: bool,
    signed: bool = False,
    past: Source | None = None,
) -> Source:
    """kW, intervals by the devices `names`. `key` is the section, such as `forecasts.heat`.

    `past` is what `history` looks back on. In a measurement, a device with no values is NaN.
    """
    quantity = key.rpartition(".")[2].replace("devices", "power")
    role = Role(settings, quantity, context, is_measurement, key, tuple(names), signed)
    return _open(replace(role, may_lack_households=is_measurement), past)


def inspect(source: Source, minutes: int, as_of: datetime) -> Reading:
    """How a source is understood. Files are checked from end to end; services are not asked."""
    if not isinstance(source, SiteSource):
        raise TypeError("Only a source that was opened from settings can be inspected.")
    return source.inspect(minutes, as_of)


def _open(role: Role, measurements: Source | None) -> SiteSource:
    source = _open_one(role, measurements)
    if role.settings.fallback is None:
        return source
    stand_in = replace(role, settings=role.settings.fallback, key=f"{role.key}.fallback")
    return WithFallback(source, _open(stand_in, measurements))


def _open_one(role: Role, measurements: Source | None) -> SiteSource:
    kind = role.settings.source
    offered = _FORECASTS.get(role.quantity, _FORECASTS["demand"])
    if role.is_measurement and role.quantity != "price":
        offered = ("file",)
    if kind not in offered:
        raise role.error(f"{kind} cannot serve here.", f"Use {' or '.join(offered)}.", "source")
    if kind == "file":
        for entry in role.settings.files or (role.settings,):
            _check_keys(replace(role, settings=entry))
        return FileSource(role)
    if kind == "history":
        if measurements is None:
            fix = f"Add [measurements.{role.quantity}]" + (
                "." if role.names else " or [measurements.grid]."
            )
            raise role.error("history has no measurements to look back on.", fix)
        if role.quantity == "pv" and (role.settings.method != "mean" or role.settings.holidays):
            raise role.error("`method` and `holidays` are for demand.", "Remove them here.")
        return HistoryForecast(role, measurements)
    if kind == "fixed":
        return FixedPrice(role)
    return OpenMeteo(role) if kind == "open-meteo" else PriceService(role)


def _check_keys(role: Role) -> None:
    for key in ("import_column", "export_column"):
        if getattr(role.settings, key) is not None and role.quantity != "grid":
            raise role.error("This key is for a grid meter.", "Use [measurements.grid].", key)
    for key in ("cumulative", "max_kw"):
        if getattr(role.settings, key) is not None and role.quantity == "price":
            raise role.error("This key is for a meter.", "Remove it.", key)
    text, context = role.settings.unit, role.context
    if text is None:
        return
    unit, is_price = parse_unit(text), role.quantity == "price"
    if unit is None or (unit.kind == "price") != is_price:
        usual = f"{context.currency}/MWh, {context.currency}/kWh or ct/kWh"
        fix = f"Use {usual if is_price else 'W, kW, MW, Wh, kWh or MWh'}."
        raise role.error(f"{text!r} is an unknown unit for the {role.quantity}.", fix, "unit")
    if not unit.is_in(context.currency):
        place = f"{role.key}.unit"
        raise InputError(wrong_currency(context.site_file, place, text, context.currency))
