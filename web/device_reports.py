"""What a home may say of a device, and what each has last said."""

import secrets
from collections.abc import Sequence
from datetime import datetime, timedelta
from typing import Annotated, Any

from pydantic import AwareDatetime, BaseModel, ConfigDict, Field

from fairfeeder.forecasts.sessions import MAX_SESSION_KWH
from fairfeeder.reports.language import phrase
from fairfeeder.storage.device_reports import DeviceReport, add_report, read_reports
from fairfeeder.storage.store import Store
from fairfeeder.web.members import Device, Member
from fairfeeder.web.refusals import RefusalError

REACH = timedelta(days=7)
"""How far from now a session may begin or end."""
_ROUND_OFF_KWH = 1e-6
_SENSOR_ERROR = 0.05
"""Of the capacity. A level that is this far out of range is taken as full, or as empty."""

_Kwh = Annotated[float, Field(ge=0, strict=True, allow_inf_nan=False)]


class Told(BaseModel):
    """Either `stored_kwh`, or a car's `departure` and `energy_kwh`."""

    model_config = ConfigDict(extra="forbid")

    stored_kwh: Annotated[float, Field(strict=True, allow_inf_nan=False)] | None = Field(
        default=None, description="The level of a battery or heat store now."
    )
    arrival: AwareDatetime | None = Field(
        default=None, description="With its offset. By default now."
    )
    departure: AwareDatetime | None = Field(default=None, description="With its offset.")
    energy_kwh: _Kwh | None = Field(
        default=None, description="At the plug, from the arrival on. 0 withdraws a session."
    )
    request: str | None = Field(
        default=None,
        max_length=40,
        description="From an earlier answer: change that request. What is left out stays as it is.",
    )


def checked_report(
    member: Member, device: Device, told: Told, now: datetime, standing: Sequence[DeviceReport]
) -> DeviceReport:
    """One of the `standing` reports, if the same is asked again."""
    # A check is as of a whole second, and must see a report made earlier within it.
    now = now.replace(microsecond=0)
    if device.kind != "ev":
        if fault := _level_fault(device, told):
            raise RefusalError(422, fault)
        stored_kwh = min(max(told.stored_kwh or 0.0, 0.0), device.capacity_kwh or 0.0)
        return DeviceReport(reported_at=now, device=device.name, stored_kwh=stored_kwh)
    requests = [each for each in standing if each.device == device.name and each.energy_kwh]
    if told.request is not None:
        if (old := next((r for r in requests if r.identity == told.request), None)) is None:
            raise RefusalError(
                422, phrase("That request is over, or was cancelled. Make a new one.")
            )
        kept = old.model_dump(include={"arrival", "departure", "energy_kwh"})
        told = Told(**kept | told.model_dump(exclude_none=True))
    for old in requests:
        is_as_begun = told.arrival is None and (old.arrival or now) <= now
        is_same = (told.departure, told.energy_kwh) == (old.departure, old.energy_kwh)
        if is_same and (is_as_begun or told.arrival == old.arrival):
            return old
    told = told.model_copy(update={"arrival": told.arrival or now})
    if fault := _session_fault(device, told, now):
        raise RefusalError(422, fault)
    fields: dict[str, Any] = told.model_dump() | {"request": told.request or secrets.token_hex(6)}
    return DeviceReport(reported_at=now, device=device.name, household=member.name, **fields)


def _level_fault(device: Device, told: Told) -> str | None:
    if told.stored_kwh is None or len(told.model_dump(exclude_none=True)) > 1:
        return f"A device of kind {device.kind} reports `stored_kwh`, and nothing else."
    error_kwh = _SENSOR_ERROR * (device.capacity_kwh or 0) + _ROUND_OFF_KWH
    if told.stored_kwh < -error_kwh:
        return f"`stored_kwh` is {told.stored_kwh:g}. It must be greater than or equal to 0."
    if told.stored_kwh > (device.capacity_kwh or 0) + error_kwh:
        return (
            f"{told.stored_kwh:g} kWh is more than its capacity of {device.capacity_kwh:g} kWh. "
            "Give the level in kWh, and not in percent or Wh."
        )
    return None


def _session_fault(device: Device, told: Told, now: datetime) -> str | None:
    arrival, departure, energy_kwh = told.arrival or now, told.departure, told.energy_kwh
    if departure is None or energy_kwh is None or told.stored_kwh is not None:
        return "A car reports `departure` and `energy_kwh`, with `arrival` unless that is now."
    arrives, leaves = (abs(at.timestamp() - now.timestamp()) for at in (arrival, departure))
    if arrives > REACH.total_seconds():
        return phrase("The arrival must be within {days} days of now.", days=REACH.days)
    if leaves > REACH.total_seconds():
        return phrase("The departure must be within {days} days of now.", days=REACH.days)
    hours = (departure - arrival) / timedelta(hours=1)
    if hours <= 0:
        return phrase("The departure must be after the arrival.")
    most_kwh = min(device.power_kw * hours, MAX_SESSION_KWH)
    if energy_kwh > most_kwh + _ROUND_OFF_KWH:
        return phrase(
            "At {power} kW, the charger can give at most {energy} kWh in that time. Ask for less, "
            "or leave later.",
            power=device.power_kw,
            energy=int(most_kwh * 10) / 10,
        )
    return None


class ReportBook:
    """Use it from one thread. It reads the store once, since a week of reports may be long."""

    def __init__(self) -> None:
        self._standing: dict[str, list[DeviceReport]] | None = None

    def add(self, store: Store, report: DeviceReport) -> None:
        add_report(store, report)
        if self._standing is not None:
            self._note(report)

    def _note(self, new: DeviceReport) -> None:
        assert self._standing is not None
        older = self._standing.get(new.device, [])
        lasting = (old for old in older if old.departure and old.departure > new.reported_at)
        self._standing[new.device] = [*(old for old in lasting if not new.replaces(old)), new]

    def standing(self, store: Store, devices: list[str], now: datetime) -> list[DeviceReport]:
        """Each store's last level, and the sessions that are neither over nor replaced."""
        if self._standing is None:
            stored, self._standing = read_reports(store, now - REACH, now), {}
            for report in stored:
                self._note(report)
        reports = (report for device in devices for report in self._standing.get(device, []))
        return [each for each in reports if each.departure is None or each.departure > now]
