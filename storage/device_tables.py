"""The tables of devices, of margins and of each home's limits."""

from typing import get_args

from fairfeeder.core.devices.model import Kind
from fairfeeder.core.market.results import LimitKind
from fairfeeder.storage.columns import INTERVAL_START, Column, TableSpec

_ROUND_OFF = 1e-6
_DEVICE = Column("device", "text")
_HOUSEHOLD = Column("household", "text")
_KIND = Column("kind", "text", choices=get_args(Kind))


def _amounts(names: str, nullable: bool = False) -> list[Column]:
    return [Column(name, nullable=nullable, minimum=-_ROUND_OFF) for name in names.split()]


DEVICES = TableSpec(
    "devices",
    ("interval_start", "device"),
    (
        *(INTERVAL_START, _DEVICE, _HOUSEHOLD, _KIND, Column("power_kw")),
        *_amounts("stored_kwh unmet_kwh charge_kw discharge_kw"),
        *_amounts("start_kwh need_kw", nullable=True),
    ),
)
FLEET = TableSpec(
    "fleet",
    ("device",),
    (
        *(_DEVICE, _HOUSEHOLD, _KIND, *_amounts("power_kw")),
        *_amounts("capacity_kwh efficiency wear reserve_kwh standing_loss", nullable=True),
        *_amounts("initial_kwh final_kwh min_power_kw", nullable=True),
        Column("phase", "text", nullable=True),
        *_amounts("callable_kwh", nullable=True),
    ),
)
SESSIONS = TableSpec(
    "sessions",
    (),
    (
        *(_DEVICE, Column("arrival", "time"), Column("departure", "time")),
        *_amounts("energy_kwh due_kwh"),
        Column("expected", "flag"),
    ),
)
LOOK_AHEAD = TableSpec(
    "look_ahead",
    ("start", "device"),
    (
        *(Column("start", "time"), _DEVICE, Column("power_kw")),
        *_amounts("stored_kwh"),
        *(Column("dlmp"), Column("wholesale_price")),
        *_amounts("unmet_kwh", nullable=True),
    ),
)
REGRET = TableSpec(
    "regret",
    ("interval_start", "household"),
    (INTERVAL_START, _HOUSEHOLD, *_amounts("regret"), *_amounts("rounding_cost", nullable=True)),
)
ENVELOPES = TableSpec(
    "envelopes",
    ("interval_start", "household"),
    (
        *(INTERVAL_START, _HOUSEHOLD),
        *_amounts("device_limit_kw import_limit_kw export_limit_kw", nullable=True),
    ),
)
MARGINS = TableSpec(
    "margins",
    ("interval_start", "element", "kind"),
    (
        *(INTERVAL_START, Column("element", "text")),
        Column("kind", "text", choices=get_args(LimitKind)),
        *(Column("value"), Column("limit"), *_amounts("margin")),
    ),
)

DEVICE_TABLES = (DEVICES, FLEET, SESSIONS, LOOK_AHEAD, REGRET, ENVELOPES, MARGINS)
