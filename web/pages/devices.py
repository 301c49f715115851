"""A home's devices: what the plan has them do, and what the home has said of them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import datetime, time, timedelta

import numpy as np

from fairfeeder.reports.language import phrase
from fairfeeder.storage.device_reports import DeviceReport
from fairfeeder.web.access import Home
from fairfeeder.web.day_plans import DeviceDay, HomeDay
from fairfeeder.web.device_reports import REACH
from fairfeeder.web.members import Device
from fairfeeder.web.pages.prices import Bar, DayPrices, bars
from fairfeeder.web.pages.requests import NOTICED_KWH, RequestState, request_state
from fairfeeder.web.pages.times import moment_in_words, spans

_KINDS = {"battery": phrase("Battery"), "ev": phrase("Car"), "heat": phrase("Heating")}
_RUNNING_KW = 0.05
_USUAL_DEPARTURE = time(7)


@dataclass(frozen=True)
class DeviceRow:
    day: DayPrices
    sentence: str
    shortfall: str
    bars: list[Bar]
    """Empty on a day when it rests."""


@dataclass(frozen=True)
class CarForm:
    energy_kwh: str
    departure: str
    arrival: str
    earliest: str
    latest: str
    is_refused: bool
    request: str = ""
    """The one that it changes, if any."""
    state: RequestState | None = None
    has_begun: bool = False


@dataclass(frozen=True)
class DeviceCard:
    device: Device
    kind: str
    rating: str
    rows: list[DeviceRow]
    told: list[str]
    forms: list[CarForm]
    """For a car: one for each request, and then one for a new request."""


def device_card(
    home: Home,
    device: Device,
    days: Sequence[DayPrices],
    reports: Sequence[DeviceReport],
    typed: Mapping[str, str],
    yesterday: HomeDay | None,
) -> DeviceCard:
    """`typed` is a form that was refused, whose entries are shown again."""
    words = home.words
    rating = f"{words.plain(device.power_kw)} kW"
    rating += f", {words.plain(device.capacity_kwh)} kWh" if device.capacity_kwh else ""
    planned = [day.day.devices.get(device.name) for day in days]
    if device.kind == "ev":
        planned = _with_the_newest_morning(planned, len(days[-1].price) if days else 0)
    peak_kw = max((np.abs(each.power_kw).max() for each in planned if each), default=0.0)
    rows = [_row(device, *each, peak_kw) for each in zip(days, planned, strict=True)]
    own = [report for report in reports if report.device == device.name]
    told = [
        words.say(
            "It reported {energy} kWh {when}.",
            energy=words.amount(report.stored_kwh),
            when=moment_in_words(report.reported_at, home.today, home.site.zone, words),
        )
        for report in own
        if report.stored_kwh is not None
    ]
    if any(_is_yet_to_be_dropped(report, planned) for report in own):
        told.append(words.say("You cancelled a request. Its hours go at the plan's next check."))
    requests = sorted(
        (each for each in own if each.energy_kwh), key=lambda each: each.arrival or home.now
    )
    typed = typed if typed.get("device") == device.name else {}
    forms = [
        _change_form(
            home, each, request_state(home, device, each, [d.day for d in days], yesterday), typed
        )
        for each in requests
    ]
    if requests:
        rows = [replace(row, shortfall="") for row in rows]
    if device.kind == "ev":
        forms.append(_form(home, {} if any(form.is_refused for form in forms) else typed))
    return DeviceCard(device, words.of(_KINDS[device.kind]), rating, rows, told, forms)


def _is_yet_to_be_dropped(report: DeviceReport, planned: Sequence[DeviceDay | None]) -> bool:
    """Whether the report cancels a request that a schedule on the page still charges for."""
    if report.energy_kwh != 0 or report.arrival is None:
        return False
    sessions = (session for day in planned if day for session in day.sessions)
    return any(s.energy_kwh and abs(s.arrival - report.arrival.timestamp()) < 1 for s in sessions)


def _with_the_newest_morning(
    planned: list[DeviceDay | None], intervals: int
) -> list[DeviceDay | None]:
    """Tomorrow's plan is amended only once its day begins. Until then, today's look-ahead knows
    more of the morning. `intervals` are tomorrow's."""
    today, tomorrow = (*planned, None, None)[:2]
    if today and tomorrow is None and len(planned) == 2:
        idle = np.zeros(intervals)
        tomorrow = DeviceDay(idle, idle, idle, idle, today.as_of - timedelta(1), 0, ())
    if today is None or tomorrow is None or today.as_of <= tomorrow.as_of:
        return planned
    power_kw = np.concatenate([today.later_kw, tomorrow.power_kw[len(today.later_kw) :]])
    return [today, replace(tomorrow, power_kw=power_kw)]


def _row(device: Device, day: DayPrices, planned: DeviceDay | None, peak_kw: float) -> DeviceRow:
    words = day.words
    if planned is None:
        return DeviceRow(day, words.say("It is new, and is not in this day's plan yet."), "", [])
    period, power_kw, sentences = day.day.period, planned.power_kw, []
    drawing = (
        phrase("Runs {when} ({energy}).")
        if device.kind == "heat"
        else phrase("Charges {when} ({energy}).")
    )
    for message, kw in ((drawing, power_kw), (phrase("Discharges {when} ({energy})."), -power_kw)):
        if (is_running := kw >= _RUNNING_KW).any():
            energy = words.kwh(np.maximum(kw, 0).sum() * period.hours)
            sentences.append(
                words.say(message, when=spans(period, is_running, words), energy=energy)
            )
    unmet_kwh = planned.unmet_kwh[max(day.now, 0) :].sum()
    shortfall = ""
    if unmet_kwh >= NOTICED_KWH:
        shortfall = words.say(
            "It gets {energy} kWh less than it needs.", energy=words.amount(unmet_kwh)
        )
    if not sentences:
        return DeviceRow(day, words.say("Nothing is planned."), shortfall, [])
    styles = [
        ("draws" if kw > 0 else "gives") + " past" * (at < day.now)
        for at, kw in enumerate(power_kw.tolist())
    ]
    low = -peak_kw if device.kind == "battery" else 0
    return DeviceRow(day, " ".join(sentences), shortfall, bars(power_kw, styles, low, peak_kw))


def _change_form(
    home: Home, request: DeviceReport, state: RequestState, typed: Mapping[str, str]
) -> CarForm:
    assert request.arrival and request.departure
    is_refused, has_begun = typed.get("request") == request.identity, request.arrival <= home.now
    arrival, departure = (
        f"{at.astimezone(home.site.zone):%Y-%m-%dT%H:%M}"
        for at in (request.arrival, request.departure)
    )
    filled = {
        "energy_kwh": home.words.plain(request.energy_kwh or 0),
        "departure": departure,
        "arrival": arrival,
    }
    return replace(
        _form(home, filled | dict(typed if is_refused else {})),
        is_refused=is_refused,
        request=request.identity,
        state=state,
        has_begun=has_begun,
    )


def _form(home: Home, typed: Mapping[str, str]) -> CarForm:
    now = home.now.astimezone(home.site.zone).replace(tzinfo=None)
    morning = datetime.combine(now.date(), _USUAL_DEPARTURE)
    morning += timedelta(days=morning < now + timedelta(hours=1))
    return CarForm(
        typed.get("energy_kwh", ""),
        typed.get("departure", f"{morning:%Y-%m-%dT%H:%M}"),
        typed.get("arrival", ""),
        f"{now:%Y-%m-%dT%H:%M}",
        f"{now + REACH:%Y-%m-%dT%H:%M}",
        is_refused=bool(typed),
    )
