"""What a run says about itself, in its `run.json`."""

import hashlib
import json
from datetime import date, datetime
from typing import Any, Literal, get_args

from pydantic import AwareDatetime, BaseModel, ConfigDict

FORMAT_VERSION = 2
"""The newest that can be read. Format 2 adds shared tables and packs."""
ID_FORMAT = "%Y%m%dT%H%M%S-%f"

Kind = Literal["day-ahead", "real-time", "settlement", "backtest", "statements", "study"]
KINDS: tuple[Kind, ...] = get_args(Kind)
PLAN_KINDS: tuple[Kind, ...] = ("day-ahead", "real-time")
SPANNING_KINDS: tuple[Kind, ...] = ("backtest", "statements", "study")
"""Those whose runs cover several days, and are filed under the first."""


class RunRecord(BaseModel):
    """Fields may be added, with defaults; none is ever removed or given another meaning."""

    model_config = ConfigDict(frozen=True)

    format_version: int = FORMAT_VERSION
    id: str = ""
    """Given on publication. A newer run has a greater id."""
    created_at: AwareDatetime | None = None
    software_version: str = ""
    kind: Kind
    site: str
    timezone: str
    currency: str
    interval_minutes: int
    day: date
    last_day: date
    as_of: AwareDatetime
    draft: bool = False
    intervals: int = 0
    not_optimal: int = 0
    tables: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    triggers: tuple[str, ...] = ()
    amends: str | None = None
    based_on: tuple[str, ...] = ()
    """The plans that a settlement bills, or the settlements that statements add up."""
    request: str | None = None
    """A scheduler's name for the job, by which a repeat of it finds this run."""
    settings: dict[str, Any] = {}
    inputs: dict[str, Any] = {}
    details: dict[str, Any] = {}
    """Whatever else a kind of run has to say."""
    checksums: dict[str, str] = {}
    """The SHA-256 of each table's file."""
    shared: tuple[str, ...] = ()
    """The tables whose files are kept once for many runs."""
    packed: dict[str, AwareDatetime | None] = {}
    """In a pack: each of its runs in the order of their rank, with its `as_of` unless a draft."""
    seal: str = ""
    """The SHA-256 of the other fields."""

    @property
    def keeps_prices(self) -> bool:
        """Whether it is a rescheduling: new schedules and limits, at the prices in force."""
        return bool(self.details.get("keeps_prices"))

    @property
    def rank(self) -> tuple[datetime, str]:
        """Of two plans for an interval, the one of higher rank is in force."""
        return self.as_of, self.id

    def sealed(self) -> str:
        """The text of its `run.json`."""
        fields = json.loads(self.model_dump_json())
        return json.dumps(fields | {"seal": _seal(fields)}, indent=2, ensure_ascii=False)

    def warned(self, warning: str, **changes: Any) -> RunRecord:
        return self.model_copy(update={"warnings": (*self.warnings, warning), **changes})


def is_sealed(fields: dict[str, Any]) -> bool:
    return fields.get("seal") == _seal(fields)


def _seal(fields: dict[str, Any]) -> str:
    others = {name: value for name, value in fields.items() if name != "seal"}
    return hashlib.sha256(json.dumps(others, sort_keys=True).encode()).hexdigest()
