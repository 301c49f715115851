"""What every source of demand, PV or prices offers."""

from collections.abc import Callable
from dataclasses import dataclass, field
from datetime import datetime
from pathlib import Path
from typing import Any, Literal, Protocol

from fairfeeder.core.arrays import Bools, Floats
from fairfeeder.core.errors import FairfeederError
from fairfeeder.forecasts.households import Roster
from fairfeeder.readers.timegrid import Period

Quantity = Literal["demand", "pv", "price"]


class SourceUnavailableError(FairfeederError):
    """The source cannot answer now but may later: it is busy, silent or has not published yet."""

    def __init__(self, message: str, retry_after: float | None = None) -> None:
        super().__init__(message, retry_after)
        self.retry_after = retry_after

    def __str__(self) -> str:
        return str(self.args[0])


@dataclass(frozen=True)
class SourceContext:
    """What a source needs to know of its site."""

    folder: Path
    timezone: str
    currency: str
    roster: Roster
    site_file: str = "site.toml"
    retail_price: float = 0.3
    """Per kWh. It sets the scale on which a wholesale price is plausible."""
    feed_kw: Floats | None = field(default=None, compare=False)
    """By household: the most that its batteries give, by which a metered demand may be below 0."""


@dataclass(frozen=True)
class Reading:
    """A source's answer for one period."""

    period: Period
    values: Floats
    """Intervals by households in kW, or one price per kWh for each interval."""
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    understood: dict[str, str] = field(default_factory=dict)
    """How the input was read: columns, zone, resolution, unit, span and gaps."""
    provenance: dict[str, Any] = field(default_factory=dict)
    """Where the values came from, without secrets."""
    fallback: str | None = None
    """Which fallback answered and why, if one did."""
    known_in_advance: bool = False
    """Whether the source answers alike at every moment of asking, and so may use hindsight."""
    span: tuple[datetime, datetime] | None = None
    """From the first start to the last end of the data."""
    absent: Bools | None = None
    """By household: the source has no data for it at all, which for PV reads as no PV."""
    routine: tuple[str, ...] = ()
    """Those of `warnings` that are to be expected in weeks of readings, such as of gaps."""
    estimated: Bools | None = None
    """Where a value is an estimate; None if the source marks none."""
    flows: dict[str, Floats] = field(default_factory=dict)
    """From a grid meter: `import` and `export` in kW, and `pv` if its files have that too."""
    is_net: Bools | None = None
    """By household: the demand is only its import, or the PV only its export."""
    strangers_kwh: Callable[[], dict[str, float]] | None = None
    """Reads the period's energy at meters that belong to no member, by their IDs."""


class Source(Protocol):
    def read(self, period: Period, as_of: datetime) -> Reading:
        """The values for the period, asked for at the moment `as_of`.

        A forecast is complete or raises. A measurement is NaN where it is missing and in every
        interval that had not ended by `as_of`.
        """
        ...

    def fingerprint(self) -> str:
        """A text that changes when the settings or the files behind the source do."""
        ...
