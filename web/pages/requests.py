"""What a member is told of a request for their car. Every figure comes from the schedule."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta

import numpy as np

from fairfeeder.core.arrays import Floats
from fairfeeder.core.messages import listed
from fairfeeder.readers.timegrid import Period
from fairfeeder.storage.device_reports import DeviceReport
from fairfeeder.web.access import Home
from fairfeeder.web.day_plans import HomeDay, PlannedSession
from fairfeeder.web.members import Device
from fairfeeder.web.pages.prices import KWH
from fairfeeder.web.pages.times import moment_in_words, runs

NOTICED_KWH = 0.05
_RUNNING_KW = 0.01
_MOST_RUNS = 6


@dataclass(frozen=True)
class RequestState:
    asked: str
    sentences: list[str]
    shortfall: str
    """Empty unless it is known that the car will lack some."""


@dataclass(frozen=True)
class _Timeline:
    """A car's power from the start of a day to the end of the last look-ahead."""

    period: Period
    power_kw: Floats
    session: PlannedSession
    planned_from: int
    """The second from which `session.due_kwh` was still to come."""

    def kwh(self, since: float, until: float) -> Floats:
        """By interval, for those that end after `since` and begin before `until`."""
        edges, first = self.period.edges, max(since, self.session.arrival)
        is_within = (edges[1:] > first) & (edges[:-1] < min(until, self.session.departure))
        return np.nan_to_num(self.power_kw) * is_within * self.period.hours

    def charged_kwh(self, until: float) -> float:
        since_kwh = self.kwh(self.planned_from, until)[self.period.edges[1:] <= until].sum()
        return min(
            self.session.energy_kwh - self.session.due_kwh + since_kwh, self.session.energy_kwh
        )


def request_state(
    home: Home, device: Device, request: DeviceReport, days: Sequence[HomeDay]
) -> RequestState:
    assert request.arrival and request.departure and request.energy_kwh is not None

    def when(moment: datetime) -> str:
        return moment_in_words(moment, home.today, home.site.zone)

    def kwh(energy: float) -> str:
        return f"{energy:.1f}".removesuffix(".0") + KWH

    asked = f"You asked for {request.energy_kwh:g}{KWH} by {when(request.departure)}"
    asked += f", plugging in {when(request.arrival)}." if request.arrival > home.now else "."
    now, departure, found = (
        home.now.timestamp(),
        request.departure.timestamp(),
        _timeline(device, request, days),
    )
    charged = found.charged_kwh(now) if found else 0.0
    sentences = [f"Charged so far, by the plan: {kwh(charged)}."] if charged >= NOTICED_KWH else []
    rest = max(request.energy_kwh - charged, 0.0)
    if found and found.session.is_same(departure, request.energy_kwh):
        ahead, open_from = found.kwh(now, departure), found.period.end
        if (coming := min(float(ahead.sum()), rest)) >= NOTICED_KWH:
            sentences.append(f"Still to come: {kwh(coming)}, {_hours(home, found.period, ahead)}.")
        rest -= coming
        if rest < NOTICED_KWH:
            sentences.append("That is all that you asked for.")
        elif departure > open_from.timestamp():
            sentences.append(f"The time after {when(open_from)} is not planned yet.")
    else:
        today = home.site.period(home.today)
        open_from = today.shifted(today.index(home.now) + 1, 1).start
        # The interval under way keeps its power, whatever has been asked since.
        rest -= float(found.kwh(now, open_from.timestamp()).sum()) if found else 0.0
        sentences.append(_when_planned(home, request, days, open_from))
    hours = max(departure - max(open_from, request.arrival).timestamp(), 0) / 3600
    lack = rest - device.power_kw * hours
    shortfall = f"It gets at most {kwh(request.energy_kwh - lack)}, which is {kwh(lack)} short."
    return RequestState(
        asked.replace("by on ", "by "), sentences, shortfall if lack >= NOTICED_KWH else ""
    )


def _timeline(device: Device, request: DeviceReport, days: Sequence[HomeDay]) -> _Timeline | None:
    """From the newest schedule that has this stay, even with another departure or energy."""
    assert request.arrival is not None
    knowing = [
        (day, own, session)
        for day in days
        if (own := day.devices.get(device.name))
        for session in own.sessions
        if abs(session.arrival - request.arrival.timestamp()) < 1
    ]
    if not knowing:
        return None
    day, own, session = knowing[0]
    power_kw = np.concatenate([own.power_kw, own.later_kw])
    _, next_day, _ = knowing[-1]
    if next_day.as_of > own.as_of or (next_day is not own and next_day.as_of == own.as_of):
        power_kw = np.concatenate([own.power_kw, next_day.power_kw, next_day.later_kw])
    return _Timeline(day.period.shifted(0, len(power_kw)), power_kw, session, own.planned_from)


def _when_planned(
    home: Home, request: DeviceReport, days: Sequence[HomeDay], next_start: datetime
) -> str:
    assert request.arrival and request.departure
    due, first = f"{next_start.astimezone(home.site.zone):%H:%M}", home.site.day_of(request.arrival)
    if request.departure <= next_start:
        return f"The plan cannot change before {due}, so it has no time for this."
    if first > home.today:
        is_made = any(day.day == first for day in days)
        return (
            "It is planned when that day begins."
            if is_made
            else "It is planned with that day's prices."
        )
    if not any(day.day == home.today for day in days):
        return "Today has no plan, so nothing is planned for it yet."
    if next_start - request.reported_at > timedelta(
        minutes=home.site.settings.interval_minutes + 10
    ):
        return "The plan has not taken this up, though it should have. Tell your operator."
    return f"It is not planned yet. The next plan is due at {due}."


def _hours(home: Home, period: Period, kwh: Floats) -> str:
    def run(first: int, stop: int) -> str:
        start = moment_in_words(period[first:].start, home.today, home.site.zone)
        end = period[:stop].end.astimezone(home.site.zone)
        return f"{start.replace(' at ', ' from ')} to {end:%H:%M}"

    return listed((run(*each) for each in runs(kwh > _RUNNING_KW * period.hours)), _MOST_RUNS)
