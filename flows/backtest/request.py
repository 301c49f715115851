"""What a backtest is asked for, checked before any work begins."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import date, timedelta
from typing import get_args

from fairfeeder.core.errors import InputError, Problem
from fairfeeder.core.market.terms import Policy
from fairfeeder.core.messages import did_you_mean
from fairfeeder.flows.site.loading import Site
from fairfeeder.flows.site.market import attempt
from fairfeeder.flows.site.times import parse_day
from fairfeeder.storage.backtest_tables import NO_MARKET

MAX_DAYS = 3660
MAX_WORKERS = 256
_POLICIES: dict[str, Policy] = {name: name for name in get_args(Policy)}


@dataclass(frozen=True)
class Request:
    first_day: date
    last_day: date
    policies: tuple[Policy, ...]
    stored: bool = False
    """Whether inputs come from earlier runs alone."""
    workers: int | None = None
    dask: str | None = None

    @property
    def days(self) -> tuple[date, ...]:
        count = (self.last_day - self.first_day).days + 1
        return tuple(self.first_day + timedelta(offset) for offset in range(count))

    @property
    def is_parallel(self) -> bool:
        return self.workers is not None or self.dask is not None


def make_request(
    site: Site,
    first_day: date | str,
    last_day: date | str,
    policies: Sequence[str] = (),
    stored: bool = False,
    workers: int | None = None,
    dask: str | None = None,
) -> Request:
    problems: list[Problem] = []
    first = attempt(problems, parse_day, site, first_day, "from")
    last = attempt(problems, parse_day, site, last_day, "to")
    if first and last and last < first:
        message = f"The last day, {last}, is before the first, {first}."
        problems.append(Problem("", "to", message, "Swap them."))
    if first and last and (count := (last - first).days + 1) > MAX_DAYS:
        message = f"That makes {count:,} days; the limit is {MAX_DAYS:,}."
        problems.append(Problem("", "to", message, "Backtest a part at a time."))
    chosen = _policies(policies, problems) or (site.settings.fairness.policy,)
    if workers is not None and dask is not None:
        message = "`workers` starts a cluster and `dask` names a running one."
        problems.append(Problem("", "workers", message, "Give only one of them."))
    if workers is not None and not 1 <= workers <= MAX_WORKERS:
        message = f"{workers} is not a number from 1 to {MAX_WORKERS}."
        problems.append(Problem("", "workers", message, "Give one worker for each free core."))
    if dask is not None and not dask.rpartition(":")[2].rstrip("/").isdecimal():
        fix = "Write it as tcp://HOST:PORT, as `dask scheduler` prints it."
        problems.append(Problem("", "dask", "This is not a scheduler's address.", fix))
    if problems or first is None or last is None:
        raise InputError(problems)
    return Request(first, last, chosen, stored, workers, dask and dask.rstrip("/"))


def _policies(given: Sequence[str], problems: list[Problem]) -> tuple[Policy, ...]:
    texts = [given] if isinstance(given, str) else given
    names = dict.fromkeys(name.strip().lower() for text in texts for name in text.split(","))
    for name in names:
        if name not in (*_POLICIES, NO_MARKET, ""):
            fix = did_you_mean(name, _POLICIES, f"Use {', '.join(_POLICIES)}.")
            problems.append(Problem("", "policy", f"There is no policy {name[:40]!r}.", fix))
    return tuple(_POLICIES[name] for name in names if name in _POLICIES)
