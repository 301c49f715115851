"""The commented site file of a synthetic site."""

import json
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
elasticity = 0.2  # for households that give none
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

_DEVICES = (
    'devices = "devices.csv"  # batteries, cars and heat; remove this line if there are none\n'
)
_SESSIONS = '\n[forecasts.sessions]\npath = "forecasts/sessions.csv"\n'
_UNITS = {"demand": "kW", "pv": "kW", "price": "EUR/MWh"}
_FEEDER_COMMENTS = {
    "path": ".csv, pandapower .json or .xlsx, CIM .zip, MATPOWER .m or OpenDSS .dss",
    "nominal_kv": "line to line; for a CSV feeder only",
    "existing_loads": 'the homes stand in for the file\'s loads; "keep" adds them as background',
}


def site_text(
    name: str,
    feeder: FeederSettings,
    span: tuple[date, date],
    minutes: int,
    file_format: FileFormat,
    with_devices: bool = True,
) -> str:
    keys = feeder.model_dump(exclude_unset=True, exclude_none=True)
    return _TEMPLATE.format(
        name=_toml(name),
        timezone=TIMEZONE,
        first=span[0],
        last=span[1],
        minutes=minutes,
        feeder="\n".join(
            f"{key} = {_toml(value)}"
            + (f"  # {_FEEDER_COMMENTS[key]}" if key in _FEEDER_COMMENTS else "")
            for key, value in keys.items()
        ),
        devices=_DEVICES * with_devices,
        forecasts=_sources("forecasts", file_format, {"heat": "kW"} if with_devices else {})
        + _SESSIONS * with_devices,
        measurements=_sources(
            "measurements", file_format, {"devices": "kW"} if with_devices else {}
        ),
    )


def _sources(kind: str, file_format: FileFormat, more: dict[str, str]) -> str:
    return "\n".join(
        f'[{kind}.{quantity}]\npath = "{kind}/{quantity}.{file_format}"\nunit = "{unit}"\n'
        for quantity, unit in (_UNITS | more).items()
    )


def _toml(value: str | float) -> str:
    # JSON's strings and numbers are valid TOML.
    return json.dumps(value, ensure_ascii=False)
