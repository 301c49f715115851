"""The table of the positions of a feeder's regulators and capacitors."""

from typing import get_args

from fairfeeder.core.controls.model import ControlKind
from fairfeeder.storage.columns import INTERVAL_START, Column, TableSpec

CONTROLS = TableSpec(
    "controls",
    ("interval_start", "control"),
    (
        *(INTERVAL_START, Column("control", "text")),
        Column("kind", "text", choices=get_args(ControlKind)),
        *(Column("position"), Column("hunting", "flag")),
    ),
)
