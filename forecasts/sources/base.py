"""What the sources of a site have in common."""

import hashlib
import json
from abc import ABC, abstractmethod
from dataclasses import dataclass
from datetime import datetime

import numpy as np

from fairfeeder.core.arrays import Bools
from fairfeeder.core.errors import InputError, Problem
from fairfeeder.core.messages import listed_in_quotes
from fairfeeder.forecasts.interface import Reading, SourceContext
from fairfeeder.forecasts.settings import SourceSettings
from fairfeeder.readers.timegrid import Period


@dataclass(frozen=True)
class Role:
    """What a source is for, and where the site file describes it."""

    settings: SourceSettings
    quantity: str
    """A `Quantity`, `grid`, or what the series of `names` is called in messages."""
    context: SourceContext
    is_measurement: bool
    key: str
    names: tuple[str, ...] | None = None
    """Whose series these are, if not the households': devices'."""
    is_signed: bool = False
    may_lack_households: bool = False
    """Whether another source may have them."""

    @property
    def households(self) -> tuple[str, ...]:
        if self.names is not None:
            return self.names
        return () if self.quantity == "price" else self.context.roster.households

    @property
    def noun(self) -> str:
        return "household" if self.names is None else "device"

    def error(self, message: str, fix: str = "", key: str = "") -> InputError:
        place = f"{self.key}.{key}" if key else self.key
        return InputError(Problem(self.context.site_file, place, message, fix))

    def nothing(self, period: Period, *warnings: str) -> Reading:
        shape = (len(period), len(self.households)) if self.households else (len(period),)
        provenance: dict[str, str] = {"source": self.settings.source}
        return Reading(period, np.full(shape, np.nan), warnings=warnings, provenance=provenance)

    def digest(self, *inputs: str) -> str:
        keys = self.settings.model_dump(mode="json", exclude={"fallback"}, exclude_defaults=True)
        text = json.dumps([keys, self.quantity, *inputs], sort_keys=True)
        return hashlib.sha256(text.encode()).hexdigest()


class SiteSource(ABC):
    def __init__(self, role: Role) -> None:
        self.role = role

    @abstractmethod
    def read(self, period: Period, as_of: datetime) -> Reading: ...

    @abstractmethod
    def inspect(self, minutes: int, as_of: datetime) -> Reading:
        """How the source is understood and what is wrong with it, for no period in particular."""

    def fingerprint(self) -> str:
        return self.role.digest()

    def _names(self, chosen: Bools) -> str:
        return listed_in_quotes(self.role.households[at] for at in np.flatnonzero(chosen))

    def _described(self, minutes: int, as_of: datetime, understood: dict[str, str]) -> Reading:
        period = Period(int(as_of.timestamp()), 0, minutes, self.role.context.timezone)
        empty = self.role.nothing(period)
        return Reading(period, empty.values, understood=understood, provenance=empty.provenance)
