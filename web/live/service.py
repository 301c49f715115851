"""One site's guard inside the web service: it keeps the readings, and steps once a period."""

import asyncio
import logging
import time
from collections.abc import AsyncIterator, Hashable
from concurrent.futures import ThreadPoolExecutor
from contextlib import asynccontextmanager, suppress
from datetime import date, datetime, timedelta
from functools import partial
from math import inf
from typing import Any

from fairfeeder.core.errors import FairfeederError
from fairfeeder.flows.live.outlook import Outlook, read_errors, read_outlook
from fairfeeder.flows.live.samples import PendingMeans, Sample
from fairfeeder.flows.live.watch import LiveLimits, News, Watch
from fairfeeder.flows.planning.past_errors import PastErrors
from fairfeeder.flows.site.loading import Site
from fairfeeder.flows.summaries.text import printable
from fairfeeder.storage.live import GuardState, forget_means, write_state
from fairfeeder.storage.records import PLAN_KINDS
from fairfeeder.storage.run_names import run_names
from fairfeeder.web.gate import RateLimit
from fairfeeder.web.live.readings import Meter
from fairfeeder.web.refusals import log_fault
from fairfeeder.web.sites import LiveSite, WebService, in_thread
from fairfeeder.web.watched import Watched

_STRIDE = 0.9
"""Of a period between steps, which leaves time to serve a reading's limits within one."""
_LOOK_SECONDS = 2.0
_STORE_SECONDS = 30.0
_LEVEL_AGE = timedelta(minutes=15)
_BURST = 30

logger = logging.getLogger("fairfeeder")


class SiteGuard:
    """Everything but `Watch` and the store is touched only in the event loop."""

    def __init__(self, service: WebService, live: LiveSite) -> None:
        self._service, self._live = service, live
        self.limits: LiveLimits | None = None
        self.outlook: Outlook | None = None
        self.meters: dict[str, Meter] = {}
        self.head = Meter()
        begun, began_at = time.monotonic(), service.now().timestamp()
        per_second = max(1.0, 2 / live.site.settings.guard.period_seconds)
        # By either clock, so that it holds when the service's own is stopped or hurried on.
        self._clock = lambda: max(time.monotonic() - begun, service.now().timestamp() - began_at)
        self.rate = RateLimit("readings", _BURST, per_second, self._clock)
        self._asked: dict[str, float] = {}
        self._means, self._watch, self._wake = PendingMeans(), Watch(), asyncio.Event()
        self._stepping, self._reading = (ThreadPoolExecutor(1, n) for n in ("guard", "outlook"))
        self._outlooks: dict[date, Watched[Outlook | None]] = {}
        self._errors: tuple[Hashable, asyncio.Future[PastErrors | None]] | None = None
        self._levels_seen: dict[str, datetime] = {}
        self._stepped = self._stepped_at = self._stored = -inf
        self._step_seconds, self._tidied = 0.0, date.min
        self._has_heard = False

    def keep(self, household: str | None, sample: Sample, since: float | None) -> None:
        """A reading that is accepted. None is the feeder's head."""
        site = self._live.site
        if household is not None:
            first = sample.second - site.settings.guard.period_seconds
            self._means.add(site, household, sample, first if since is None else since)
        if not self._has_heard and self._is_fresh(sample, self._service.now()):
            # The first reading after a silence need not wait for the period to end.
            self._has_heard, self._stepped = True, -inf
            self._wake.set()

    def note_asking(self, name: str, now: datetime) -> None:
        self._asked[name] = now.timestamp()
        if self._seconds_to_step() <= 0:
            self._wake.set()

    def _is_fresh(self, sample: Sample, now: datetime) -> bool:
        return abs(now.timestamp() - sample.second) <= self._live.site.settings.guard.fresh_seconds

    def _seconds_to_step(self) -> float:
        settings = self._live.site.settings.guard
        if not settings.enabled:
            return inf
        period = settings.period_seconds
        stride = max(min(_STRIDE * period, period - 2 * self._step_seconds), period / 2)
        by_service = abs(self._service.now().timestamp() - self._stepped_at)
        return stride - max(time.monotonic() - self._stepped, by_service)

    async def run(self) -> None:
        """Until it is cancelled. No fault ends it: homes fall back, and the next step is tried."""
        try:
            while True:
                self._wake.clear()
                try:
                    await self._turn()
                except (FairfeederError, OSError) as error:
                    log_fault(error)
                except Exception:
                    logger.exception("Error: the guard's step failed.")
                with suppress(TimeoutError):
                    async with asyncio.timeout(min(self._seconds_to_step(), _LOOK_SECONDS)):
                        await self._wake.wait()
        finally:
            with suppress(FairfeederError, OSError):
                await self._store(None)
            for threads in (self._stepping, self._reading):
                threads.shutdown(wait=False, cancel_futures=True)

    async def _turn(self) -> None:
        is_due, state = self._seconds_to_step() <= 0, None
        if is_due:
            self._stepped, self._stepped_at = time.monotonic(), self._service.now().timestamp()
        await self._live.refresh()
        if not self._live.site.settings.guard.enabled:
            self.limits = self.outlook = None
        elif is_due:
            state = await self._step()
            self._step_seconds = min(time.monotonic() - self._stepped, _LOOK_SECONDS)
        if state or abs(self._clock() - self._stored) >= min(_STORE_SECONDS, self._period_seconds):
            await self._store(state)

    @property
    def _period_seconds(self) -> float:
        return self._live.site.settings.guard.period_seconds

    async def _step(self) -> GuardState:
        site, now = self._live.site, self._service.now()
        try:
            outlook = self.outlook = await self._outlook(site.day_of(now))
            problem = f"No plan is in force for {site.day_of(now)}, and the guard needs one."
            if outlook is not None:
                news = await self._news(outlook, now)
                arguments = outlook, news, self._past_errors(outlook)
                self.limits, state = await in_thread(self._stepping, self._watch.step, *arguments)
                return state
        except FairfeederError as error:
            log_fault(error)
            problem = printable(str(error).partition("\n")[0])
        self.limits = None
        return await in_thread(self._stepping, self._watch.idle, site, now, problem)

    async def _outlook(self, day: date) -> Outlook | None:
        """While a new plan is read, the guard goes on with the last."""
        community, site = self._live.community, self._live.site
        feeder = self.outlook.market.feeder.files if self.outlook else ()

        def stamp() -> Hashable:
            edits = (file.stat().st_mtime_ns for file in feeder if file.exists())
            return community, run_names(site.store, PLAN_KINDS, day), max(edits, default=0)

        self._outlooks = {day: self._outlooks.get(day) or Watched(inf)}
        return await self._outlooks[day].get(
            stamp, lambda _: read_outlook(site, day), self._reading
        )

    def _past_errors(self, outlook: Outlook) -> PastErrors | None:
        """None until they are read, which takes a while and is done once a day."""
        market = outlook.market
        key = (
            outlook.day,
            market.roster.households,
            market.aggregators,
            market.site.settings.margins,
        )
        if self._errors is None or self._errors[0] != key:
            self._errors = key, asyncio.ensure_future(self._read_errors(outlook))
        return self._errors[1].result() if self._errors[1].done() else None

    async def _read_errors(self, outlook: Outlook) -> PastErrors | None:
        try:
            return await in_thread(self._service.threads.past, read_errors, outlook)
        except (FairfeederError, OSError) as error:
            log_fault(error)
            return None

    async def _news(self, outlook: Outlook, now: datetime) -> News:
        levels_kwh, fleet, site = {}, outlook.market.fleet, self._live.site
        if fleet and (
            names := [n for n, kwh in zip(fleet.names, fleet.callable_kwh, strict=True) if kwh]
        ):
            threads, book = self._service.threads.reports, self._live.reports
            for report in await in_thread(threads, book.standing, site.store, names, now):
                seen = self._levels_seen.get(report.device, now - _LEVEL_AGE)
                if report.stored_kwh is not None and report.reported_at > seen:
                    self._levels_seen[report.device] = report.reported_at
                    levels_kwh[report.device] = report.stored_kwh
        newest = ((name, meter.newest) for name, meter in self.meters.items())
        samples = {name: each for name, each in newest if each and self._is_fresh(each, now)}
        head = (
            self.head.newest if self.head.newest and self._is_fresh(self.head.newest, now) else None
        )
        since = now.timestamp() - site.settings.guard.valid_seconds
        listening = {name for name, second in self._asked.items() if second >= since}
        self._has_heard = bool(samples or head)
        return News(now, samples, head, listening, levels_kwh)

    async def _store(self, state: GuardState | None) -> None:
        means, self._means, self._stored = self._means, PendingMeans(), self._clock()
        site, today = self._live.site, self._live.today
        tidying, self._tidied = today if today != self._tidied else None, today
        await in_thread(self._stepping, partial(self._write, site, state, means, tidying))

    def _write(
        self, site: Site, state: GuardState | None, means: PendingMeans, today: date | None
    ) -> None:
        if state:
            write_state(site.store, state)
        self._watch.store_acts(site)
        means.store(site)
        if today:
            forget_means(site.store, today - timedelta(site.settings.guard.keep_days))


_guards: dict[LiveSite, SiteGuard] = {}


def guard_of(live: LiveSite) -> SiteGuard:
    return _guards[live]


@asynccontextmanager
async def guarding(service: WebService, _app: Any) -> AsyncIterator[None]:
    """Each site has its guard for as long as the block lasts."""
    guards = {live: SiteGuard(service, live) for live in service.sites}
    _guards.update(guards)
    tasks = [asyncio.create_task(guard.run()) for guard in guards.values()]
    try:
        yield
    finally:
        for task in tasks:
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)
        for live in guards:
            del _guards[live]
