"""The sites of one service, with what it keeps in memory of each."""

import asyncio
import logging
import time
from collections import OrderedDict
from collections.abc import Callable, Hashable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import UTC, date, datetime, timedelta
from pathlib import Path
from typing import Any

import pandas as pd

from fairfeeder.core.errors import InputError, Problem
from fairfeeder.flows.site.loading import Site, load_site
from fairfeeder.flows.site.market import attempt
from fairfeeder.flows.site.months import Month
from fairfeeder.flows.site.overrides import Overrides
from fairfeeder.flows.statements import MonthStatements, month_so_far
from fairfeeder.flows.summaries.text import printable
from fairfeeder.readers.tables.names import fold
from fairfeeder.storage.disk import StoreError
from fairfeeder.storage.in_force import day_ahead_in_force
from fairfeeder.storage.live import read_acts
from fairfeeder.storage.records import PLAN_KINDS
from fairfeeder.storage.run_names import days_with_runs, run_names
from fairfeeder.web.day_plans import DayPlan, read_day_plan
from fairfeeder.web.device_reports import ReportBook
from fairfeeder.web.members import Community, read_community
from fairfeeder.web.months import StatedMonth, stated_months
from fairfeeder.web.status import SiteStatus, site_status
from fairfeeder.web.watched import Watched

Clock = Callable[[], datetime]

_GRACE_SECONDS = 2.0
"""No answer is longer out of date."""
_OTHER_DAYS_KEPT = 16
_MONTHS_KEPT = 4
_MONTH_SECONDS = 600
"""How long a correction to an earlier month may take to show on an open one."""
_STATUS_SECONDS = 2.0
_STATUS_SHARE = 0.05
"""Of the time that may go into the status, which reads the meters' files."""

logger = logging.getLogger("fairfeeder")


def utc_now() -> datetime:
    return datetime.now(UTC)


@dataclass(frozen=True)
class Threads:
    """Apart, so that no amount of asking for the past delays today's plan or a home's report."""

    present: ThreadPoolExecutor = field(default_factory=lambda: ThreadPoolExecutor(2, "present"))
    past: ThreadPoolExecutor = field(default_factory=lambda: ThreadPoolExecutor(1, "past"))
    operator: ThreadPoolExecutor = field(default_factory=lambda: ThreadPoolExecutor(1, "operator"))
    pages: ThreadPoolExecutor = field(default_factory=lambda: ThreadPoolExecutor(1, "pages"))
    reports: ThreadPoolExecutor = field(default_factory=lambda: ThreadPoolExecutor(1, "reports"))

    def close(self) -> None:
        for pool in vars(self).values():
            pool.shutdown(wait=False, cancel_futures=True)


async def in_thread[T](
    threads: ThreadPoolExecutor, work: Callable[..., T], *arguments: Any, **named: Any
) -> T:
    return await asyncio.wrap_future(threads.submit(work, *arguments, **named))


class LiveSite:
    """A site whose files and store are followed as they change."""

    def __init__(
        self, community: Community, overrides: Overrides, threads: Threads, now: Clock
    ) -> None:
        self.community = community
        """As last read. While a file cannot be read, the last good one stays."""
        self.reports = ReportBook()
        self._overrides, self._threads, self._now = overrides, threads, now
        self._files = Watched[Community]()
        self._file_problem: str | None = None
        self._has_had_store = community.site.store.path.exists()
        self._first_day: date | None = None
        """The earliest that the store was seen to have a plan for."""
        self._in_force: set[date] = set()
        self._near_days: dict[date, Watched[DayPlan | None]] = {}
        self._other_days = OrderedDict[date, Watched[DayPlan | None]]()
        self._months = OrderedDict[Month, Watched[MonthStatements]]()
        self._stated = Watched[list[StatedMonth]]()
        self._acts = Watched[dict[str, pd.DataFrame]](_GRACE_SECONDS)
        self._status = Watched[SiteStatus]()
        self._status_round, self._status_due = 0, 0.0

    @property
    def site(self) -> Site:
        return self.community.site

    @property
    def today(self) -> date:
        return self.site.day_of(self._now())

    async def refresh(self) -> Community:
        self.community = await self._files.get(
            self._file_stamps, self._reread, self._threads.present
        )
        return self.community

    def _file_stamps(self) -> Hashable:
        site, keys = self.site, self.site.settings
        return tuple(
            map(
                _stamp,
                (site.file, *(site.path(name) for name in (keys.households, keys.devices) if name)),
            )
        )

    def _reread(self, _old: Community | None) -> Community:
        try:
            community = read_community(load_site(self.site.file, self._overrides))
        except (InputError, OSError) as error:
            problem = printable(str(error).partition("\n")[0])
            if problem != self._file_problem:
                logger.warning("Warning: %s The web service keeps what it last read.", problem)
            self._file_problem = problem
            return self.community
        self._file_problem = None
        return community

    def planned_days(self) -> list[date]:
        """In order. Some may have only drafts."""
        return days_with_runs(self.site.store, "day-ahead")

    async def days_in_force(self) -> list[date]:
        store, days = self.site.store, self.planned_days()
        if unknown := [day for day in days if day not in self._in_force]:
            found = await in_thread(
                self._threads.present, lambda: {d for d in unknown if day_ahead_in_force(store, d)}
            )
            self._in_force |= found
        return [day for day in days if day in self._in_force]

    async def plan(self, day: date) -> DayPlan | None:
        community, today = self.community, self.today
        if today <= day <= today + timedelta(1):
            near = (today, today + timedelta(1))
            self._near_days = {d: self._near_days.get(d) or Watched(_GRACE_SECONDS) for d in near}
            watched, threads = self._near_days[day], self._threads.present
        else:
            watched, threads = _recent(self._other_days, day, _OTHER_DAYS_KEPT), self._threads.past
        return await watched.get(
            lambda: (community, run_names(community.site.store, (*PLAN_KINDS, "settlement"), day)),
            lambda known: read_day_plan(community, day, known),
            threads,
        )

    async def acts(self) -> dict[str, pd.DataFrame]:
        """What the guard has done today, by the folded name of the home."""
        store, today = self.site.store, self.today

        def read(_old: object) -> dict[str, pd.DataFrame]:
            acts = read_acts(store, today).to_pandas()
            return dict(iter(acts.groupby(acts.household.map(fold))))

        # The guard replaces a file in that folder whenever it has more to say.
        folder = store.path / "live" / "acts" / str(today)
        return await self._acts.get(lambda: (today, _stamp(folder)), read, self._threads.past)

    async def statements(self, month: Month) -> MonthStatements:
        community, store = self.community, self.site.store

        def stamp() -> Hashable:
            bills = {day: run_names(store, ["settlement"], day) for day in month.days}
            # A plan that is newer than its day's bills gets the month a warning.
            runs = ((own, run_names(store, PLAN_KINDS, day)) for day, own in bills.items() if own)
            return community, self._statement_runs(), time.monotonic() // _MONTH_SECONDS, *runs

        watched = _recent(self._months, month, _MONTHS_KEPT)
        return await watched.get(
            stamp, lambda _: month_so_far(community.site, month), self._threads.past
        )

    async def months(self) -> list[StatedMonth]:
        site = self.site

        def stamp() -> Hashable:
            settled = days_with_runs(site.store, "settlement")
            newest = [run_names(site.store, ["settlement"], day) for day in settled[-1:]]
            return self._statement_runs(), *settled, *newest

        return await self._stated.get(stamp, lambda _: stated_months(site), self._threads.past)

    def _statement_runs(self) -> Hashable:
        store = self.site.store
        months = days_with_runs(store, "statements")
        return store.path, *(run_names(store, ["statements"], first) for first in months)

    async def status(self) -> SiteStatus:
        await self.refresh()

        def stamp() -> int:
            if time.monotonic() >= self._status_due:
                self._status_round, self._status_due = self._status_round + 1, float("inf")
            return self._status_round

        def read(_old: SiteStatus | None) -> SiteStatus:
            begun = time.thread_time()
            try:
                with suppress(StoreError):
                    days = [*self.planned_days()[:1], *filter(None, [self._first_day])]
                    self._first_day = min(days, default=None)
                return site_status(self.site, self._now(), self._file_problem, self._first_day)
            finally:
                rest = (time.thread_time() - begun) / _STATUS_SHARE
                self._status_due = time.monotonic() + max(rest, _STATUS_SECONDS)

        return await self._status.get(stamp, read, self._threads.operator)

    def require_store(self) -> None:
        """A store that is yet to be made is an empty one; one that has gone is a fault."""
        is_there = self.site.store.path.exists()
        if self._has_had_store and not is_there:
            raise StoreError(f"The store {self.site.store.path} has gone.")
        self._has_had_store |= is_there

    async def require_readable(self) -> None:
        await self.refresh()
        self.require_store()
        for ahead in (0, 1):
            await self.plan(self.today + timedelta(ahead))


def _stamp(file: Path) -> Hashable:
    try:
        found = file.stat()
    except OSError:
        return None
    return found.st_ino, found.st_size, found.st_mtime_ns, found.st_ctime_ns


def _recent[T](kept: OrderedDict[Any, Watched[T]], key: Hashable, most: int) -> Watched[T]:
    watched = kept.setdefault(key, Watched())
    kept.move_to_end(key)
    if len(kept) > most:
        kept.popitem(last=False)
    return watched


class WebService:
    def __init__(self, paths: Sequence[Path], overrides: Overrides, now: Clock = utc_now) -> None:
        communities = _open(paths, overrides)
        self.now, self.threads = now, Threads()
        self.sites = [LiveSite(each, overrides, self.threads, now) for each in communities]


def _open(paths: Sequence[Path], overrides: Overrides) -> list[Community]:
    problems: list[Problem] = []
    by_store: dict[Path, Community] = {}
    for site in filter(None, (attempt(problems, load_site, path, overrides) for path in paths)):
        if (community := attempt(problems, read_community, site)) is None:
            continue
        other = by_store.setdefault(site.store.path.resolve(), community).site
        if other.file != site.file:
            message = f"This site shares its store, and so its tokens, with {other.file}."
            problems.append(site.problem("store", message, "Give each a folder of its own."))
    if problems:
        raise InputError(problems)
    return list(by_store.values())
