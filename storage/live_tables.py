"""The tables of the guard's acts and of live readings."""

from typing import get_args

from fairfeeder.core.guard.model import Act
from fairfeeder.core.market.results import LimitKind
from fairfeeder.storage.columns import INTERVAL_START, Column, TableSpec

GUARD_ACTS = TableSpec(
    "guard_acts",
    ("start", "household", "act"),
    (
        *(INTERVAL_START, Column("start", "time"), Column("end", "time")),
        *(Column("household", "text"), Column("act", "text", choices=get_args(Act))),
        Column("element", "text", nullable=True),
        Column("kind", "text", nullable=True, choices=get_args(LimitKind)),
        *(Column(name, nullable=True, minimum=0) for name in ("limit_kw", "plan_limit_kw")),
        Column("kwh", minimum=0),
    ),
)
LIVE_MEANS = TableSpec(
    "live_means",
    (),
    (
        *(INTERVAL_START, Column("household", "text")),
        Column("quantity", "text", choices=("power", "pv", "device")),
        Column("device", "text", nullable=True),
        *(Column("mean_kw"), Column("seconds", minimum=0)),
    ),
)
