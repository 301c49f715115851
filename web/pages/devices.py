"""A home's devices: what the plan has them do, and what the home has said of them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime, time, timedelta

import numpy as np

from fairfeeder.reports.wording import amount
from fairfeeder.storage.device_reports import DeviceReport
from fairfeeder.web.access import Home
from fairfeeder.web.day_plans import DeviceDay
from fairfeeder.web.device_reports import REACH
from fairfeeder.web.members import Device
from fairfeeder.web.pages.prices import KWH, Bar, DayPrices, bars
from fairfeeder.web.pages.times import moment_in_words, spans

_KINDS = {"battery": "Battery", "ev": "Car", "heat": "Heating"}
_RUNNING_KW = 0.05
_NOTICED_KWH = 0.05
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


@dataclass(frozen=True)
class DeviceCard:
    device: Device
    kind: str
    rating: str
    rows: list[DeviceRow]
    told: list[str]
    form: CarForm | None


def device_card(
    home: Home,
    device: Device,
    days: Sequence[DayPrices],
    reports: Sequence[DeviceReport],
    typed: Mapping[str, str],
) -> DeviceCard:
    """`typed` is a form that was refused, whose entries are shown again."""
    rating = f"{device.power_kw:g} kW"
    rating += f", {device.capacity_kwh:g} kWh" if device.capacity_kwh else ""
    planned = [day.day.devices.get(device.name) for day in days]
    peak_kw = max((np.abs(each.power_kw).max() for each in planned if each), default=0.0)
    rows = [_row(device, *each, peak_kw) for each in zip(days, planned, strict=True)]
    told = [_told(home, each, days) for each in reports if each.device == device.name]
    form = _form(home, typed if typed.get("device") == device.name else {})
    return DeviceCard(
        device, _KINDS[device.kind], rating, rows, told, form if device.kind == "ev" else None
    )


def _row(device: Device, day: DayPrices, planned: DeviceDay | None, peak_kw: float) -> DeviceRow:
    if planned is None:
        return DeviceRow(day, "It was added after this plan was made.", "", [])
    period, power_kw, sentences = day.day.period, planned.power_kw, []
    drawing = "Runs" if device.kind == "heat" else "Charges"
    for verb, kw in ((drawing, power_kw), ("Discharges", -power_kw)):
        if (is_running := kw >= _RUNNING_KW).any():
            kwh = amount(np.maximum(kw, 0).sum() * period.hours)
            sentences.append(f"{verb} {spans(period, is_running)} ({kwh}{KWH}).")
    unmet_kwh = planned.unmet_kwh[max(day.now, 0) :].sum()
    shortfall = f"It gets {amount(unmet_kwh)} kWh less than it needs." * bool(
        unmet_kwh >= _NOTICED_KWH
    )
    if not sentences:
        return DeviceRow(day, "Nothing is planned.", shortfall, [])
    styles = [
        ("draws" if kw > 0 else "gives") + " past" * (at < day.now)
        for at, kw in enumerate(power_kw.tolist())
    ]
    low = -peak_kw if device.kind == "battery" else 0
    return DeviceRow(day, " ".join(sentences), shortfall, bars(power_kw, styles, low, peak_kw))


def _told(home: Home, report: DeviceReport, days: Sequence[DayPrices]) -> str:
    def when(moment: datetime) -> str:
        return moment_in_words(moment, home.today, home.site.zone)

    if report.stored_kwh is not None:
        return f"It reported {amount(report.stored_kwh)} kWh {when(report.reported_at)}."
    assert report.arrival and report.departure and report.energy_kwh is not None
    asked = f"You asked for {report.energy_kwh:g}{KWH} by {when(report.departure)}"
    asked = asked.replace("by on ", "by ")
    asked += f", plugging in {when(report.arrival)}." if report.arrival > home.now else "."
    asked = asked if report.energy_kwh else "You said that it needs no charge."
    return f"{asked} {_taken_up(home, report, days)}"


def _taken_up(home: Home, report: DeviceReport, days: Sequence[DayPrices]) -> str:
    """Only today's plan is amended, so a later day's takes a report up when that day begins."""
    assert report.arrival and report.departure
    first, last = home.site.day_of(report.arrival), home.site.day_of(report.departure)
    knows = {
        each.day.day: any(plan.as_of >= report.reported_at for plan in each.day.plans)
        for each in days
        if first <= each.day.day <= last and report.device in each.day.devices
    }
    if knows and all(knows.values()):
        return "The plan above includes that."
    if knows.get(home.today):
        return "Today's plan includes that, and tomorrow's will from midnight."
    if first > home.today:
        return "That day's plan will include it."
    if home.today not in knows:
        return "Today has no plan for this car, so the next one will include that."
    minutes = home.site.settings.interval_minutes
    if home.now - report.reported_at < timedelta(minutes=minutes):
        return f"The plan takes that up within {minutes} minutes."
    return "The plan has not changed since."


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
