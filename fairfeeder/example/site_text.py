"""The commented site files that `init` and `demo` write."""

import json
from dataclasses import dataclass
from datetime import date

from fairfeeder.example.files import FileFormat
from fairfeeder.example.synthetic import TIMEZONE
from fairfeeder.feeders.settings import FeederSettings

_TEMPLATE = """\
# The homes, forecasts and measurements here are synthetic, and cover {first} to {last}.
# Replace them with your own a file at a time; `fairfeeder check` says how each was understood.
# Paths are relative to this file. A key that is commented out shows its default or an example.

name = {name}
timezone = "{timezone}"  # delivery days are local days
currency = "EUR"
interval_minutes = {minutes}  # 15, 30 or 60
households = "households.csv"  # household and bus; optionally meter, from, until, PV and more
{devices}store = "store"  # where results go

[feeder]
{feeder}

[supply]
mode = "market"  # or "contracted" (with contracted_kw), or "islanded"
# max_import_kw = 1000
# max_export_kw = 1000

[market]
retail_price = 0.30  # per kWh: the all-in price at which homes use what was forecast
tariff = 0.20  # per kWh: fees and taxes on top of the market's price
tariff_on = "import"  # as on real bills; or "consumption"
{elasticity}
{max_premium}
power_factor = 0.95

[fairness]
policy = "balanced"  # or "efficient", "floor", "capped", "common-ascent"
basis = "need"  # or "households"
# target = 0.999

[margins]
confidence = 0.95  # keep room at each limit for this share of past forecast errors

[real_time]
trigger = "unusual"  # amend when a forecast misses by more than it usually does; or "threshold"

[billing]
rule = "metered"  # metered energy at the price in force; or "two-settlement"
rebate = "energy"  # the operator's surplus goes back by import plus export; or "equal"
price_cap = 1.00  # per kWh, before the tariff
price_floor = -0.50

# Forecasts have a column of times, then one column for each household or for the price.
{forecasts}
# Measurements are for real-time runs, settlement and backtests.
{measurements}"""

_STREET = """\
# Paths are relative to this file. `fairfeeder check` says how each file was understood.

name = {name}
timezone = {timezone}
currency = {currency}
households = "households.csv"  # rename homes in its first column; add pv_kwp where you know it

# What the homes pay and are paid today, per kWh, with all taxes and fees: 0.32, and not 32 cents.
# With no [forecasts.price], the market starts from these two prices as well.
[study]
import_price = {import_price}
export_price = {export_price}

[feeder]
{feeder}
min_voltage_pu = 0.95  # ask your network operator how much of the band the street may use
max_voltage_pu = 1.05

[market]
# If you add a [forecasts.price], give retail_price, tariff and tariff_on here.
{elasticity}
{max_premium}

[margins]
confidence = 0.95  # keep room at each limit for this share of past forecast errors

[real_time]
trigger = "unusual"  # amend when a forecast misses by more than it usually does

[billing]
rule = "local"  # members keep their supplier, and only the local part of the price is settled
rebate = "energy"

[measurements.grid]
path = {meters}  # add later downloads there
"""

_ELASTICITY = """\
# People hardly use less when the price rises: trials have measured elasticities of 0.01 to 0.08.
elasticity = 0.04"""
_MAX_PREMIUM = """\
# So a higher price would move much money and little power. This bound is the retail price.
max_premium = {}"""
_TO_FILL_IN = '"?"  # fill this in'

_DEVICES = (
    'devices = "devices.csv"  # batteries, cars and heat; remove this line if there are none\n'
)
_SESSIONS = '\n[forecasts.sessions]\npath = "forecasts/sessions.csv"\n'
_UNITS = {"demand": "kW", "pv": "kW", "price": "EUR/MWh"}
_FEEDER_COMMENTS = {
    "path": ".csv, pandapower .json or .xlsx, CIM .zip, MATPOWER .m or OpenDSS .dss",
    "nominal_kv": "line to line; for a CSV feeder only",
    "existing_loads": 'the homes stand in for the file\'s loads; "keep" adds them as background',
    "guessed": "a study also tries a weaker and a stronger cable; remove this once you know it",
}


@dataclass(frozen=True)
class StreetTerms:
    timezone: str
    currency: str = "EUR"
    import_price: float | None = None
    export_price: float | None = None


def street_text(name: str, feeder: FeederSettings, meters: str, terms: StreetTerms) -> str:
    buying, selling = terms.import_price, terms.export_price
    bound = _MAX_PREMIUM.format(buying or "0.30  # the import price, unless you set it")
    return _STREET.format(
        name=_toml(name),
        timezone=_toml(terms.timezone),
        currency=_toml(terms.currency.upper()),
        import_price=_TO_FILL_IN if buying is None else buying,
        export_price=_TO_FILL_IN if selling is None else selling,
        feeder=_feeder_keys(feeder),
        elasticity=_ELASTICITY,
        max_premium=bound if buying else bound.replace("\nmax_", "\n# max_"),
        meters=_toml(meters),
    )


def site_text(
    name: str,
    feeder: FeederSettings,
    span: tuple[date, date],
    minutes: int,
    file_format: FileFormat,
    with_devices: bool = True,
) -> str:
    return _TEMPLATE.format(
        name=_toml(name),
        timezone=TIMEZONE,
        first=span[0],
        last=span[1],
        minutes=minutes,
        feeder=_feeder_keys(feeder),
        elasticity=_ELASTICITY,
        max_premium=_MAX_PREMIUM.format("0.30"),
        devices=_DEVICES * with_devices,
        forecasts=_sources("forecasts", file_format, {"heat": "kW"} if with_devices else {})
        + _SESSIONS * with_devices,
        measurements=_sources(
            "measurements", file_format, {"devices": "kW"} if with_devices else {}
        ),
    )


def _feeder_keys(feeder: FeederSettings) -> str:
    return "\n".join(
        f"{key} = {_toml(value)}"
        + (f"  # {_FEEDER_COMMENTS[key]}" if key in _FEEDER_COMMENTS else "")
        for key, value in feeder.model_dump(exclude_unset=True, exclude_none=True).items()
    )


def _sources(kind: str, file_format: FileFormat, more: dict[str, str]) -> str:
    return "\n".join(
        f'[{kind}.{quantity}]\npath = "{kind}/{quantity}.{file_format}"\nunit = "{unit}"\n'
        for quantity, unit in (_UNITS | more).items()
    )


def _toml(value: str | float) -> str:
    # JSON's strings and numbers are valid TOML.
    return json.dumps(value, ensure_ascii=False)
