"""What a member is told of a request for their car. Every figure comes from the schedule."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta

import numpy as np

from fairfeeder.core.arrays import Floats
from fairfeeder.readers.timegrid import Period
from fairfeeder.reports.language import NO_BREAK
from fairfeeder.storage.device_reports import DeviceReport
from fairfeeder.web.access import Home
from fairfeeder.web.day_plans import HomeDay, PlannedSession
from fairfeeder.web.members import Device
from fairfeeder.web.pages.times import day_in_words, moment_in_words, runs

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

    def charged_kwh(self, until: float, day_before_kwh: float) -> float:
        session, is_over = self.session, self.period.edges[1:] <= until
        if session.due_kwh <= 0:
            # The request may have been lowered to less than the car had already.
            return max(session.energy_kwh, day_before_kwh + self.kwh(0, until)[is_over].sum())
        since_kwh = self.kwh(self.planned_from, until)[is_over].sum()
        return min(session.energy_kwh - session.due_kwh + since_kwh, session.energy_kwh)


def request_state(
    home: Home,
    device: Device,
    request: DeviceReport,
    days: Sequence[HomeDay],
    yesterday: HomeDay | None,
) -> RequestState:
    assert request.arrival and request.departure and request.energy_kwh is not None
    words, say = home.words, home.words.say

    def when(moment: datetime, on: bool = False) -> str:
        return moment_in_words(moment, home.today, home.site.zone, words, on=on)

    def kwh(energy: float, digits: int = 1) -> str:
        return f"{words.plain(round(energy, digits))}{NO_BREAK}kWh"

    wish = {"energy": kwh(request.energy_kwh, 3), "departure": when(request.departure)}
    asked = say("You asked for {energy} by {departure}.", **wish)
    if request.arrival > home.now:
        wish["arrival"] = when(request.arrival, on=True)
        asked = say("You asked for {energy} by {departure}, plugging in {arrival}.", **wish)
    now, departure, found = (
        home.now.timestamp(),
        request.departure.timestamp(),
        _timeline(device, request, days),
    )
    day_before_kwh = 0.0
    if yesterday and (own := yesterday.devices.get(device.name)):
        is_plugged = yesterday.period.edges[1:] > request.arrival.timestamp()
        day_before_kwh = own.power_kw[is_plugged].sum() * yesterday.period.hours
    charged = found.charged_kwh(now, day_before_kwh) if found else 0.0
    sentences = []
    if charged >= NOTICED_KWH:
        sentences.append(say("Charged so far, by the plan: {energy}.", energy=kwh(charged)))
    rest = max(request.energy_kwh - charged, 0.0)
    if found and found.session.is_same(departure, request.energy_kwh):
        ahead, open_from = found.kwh(now, departure), found.period.end
        if (coming := min(float(ahead.sum()), rest)) >= NOTICED_KWH:
            hours_ahead = _hours(home, found.period, ahead)
            sentences.append(
                say("Still to come: {energy}, {when}.", energy=kwh(coming), when=hours_ahead)
            )
        rest -= coming
        if rest < NOTICED_KWH:
            sentences.append(say("That is all that you asked for."))
        elif departure > open_from.timestamp():
            sentences.append(say("The time after {when} is not planned yet.", when=when(open_from)))
    else:
        today = home.site.period(home.today)
        open_from = today.shifted(today.index(home.now) + 1, 1).start
        # The interval under way keeps its power, whatever has been asked since.
        rest -= float(found.kwh(now, open_from.timestamp()).sum()) if found else 0.0
        sentences.append(_when_planned(home, request, days, open_from))
    hours = max(departure - max(open_from, request.arrival).timestamp(), 0) / 3600
    lack = rest - device.power_kw * hours
    most = kwh(request.energy_kwh - lack)
    shortfall = say("It gets at most {energy}, which is {lack} short.", energy=most, lack=kwh(lack))
    return RequestState(asked, sentences, shortfall if lack >= NOTICED_KWH else "")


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
    say = home.words.say
    if request.departure <= next_start:
        return say("The plan cannot change before {time}, so it has no time for this.", time=due)
    if first > home.today:
        is_made = any(day.day == first for day in days)
        return (
            say("It is planned when that day begins.")
            if is_made
            else say("It is planned with that day's prices.")
        )
    if not any(day.day == home.today for day in days):
        return say("Today has no plan, so nothing is planned for it yet.")
    if next_start - request.reported_at > timedelta(
        minutes=home.site.settings.interval_minutes + 10
    ):
        return say("The plan has not taken this up, though it should have. Tell your operator.")
    return say("It is not planned yet. The next plan is due at {time}.", time=due)


def _hours(home: Home, period: Period, kwh: Floats) -> str:
    def run(first: int, stop: int) -> str:
        start, end = (
            at.astimezone(home.site.zone) for at in (period[first:].start, period[:stop].end)
        )
        day = day_in_words(start.date(), home.today, home.words, on=True)
        clocks = {"start": f"{start:%H:%M}", "end": f"{end:%H:%M}"}
        return home.words.say("{day} from {start} to {end}", day=day, **clocks)

    return home.words.listed(
        (run(*each) for each in runs(kwh > _RUNNING_KW * period.hours)), _MOST_RUNS
    )
