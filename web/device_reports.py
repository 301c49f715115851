"""What a home may say of a device, and what each has last said."""

from datetime import datetime, timedelta
from typing import Annotated

from pydantic import AwareDatetime, BaseModel, ConfigDict, Field

from fairfeeder.forecasts.sessions import MAX_SESSION_KWH
from fairfeeder.storage.device_reports import DeviceReport, add_report, read_reports
from fairfeeder.storage.store import Store
from fairfeeder.web.members import Device
from fairfeeder.web.refusals import RefusalError

REACH = timedelta(days=7)
"""How far from now a session may begin or end."""
_ROUND_OFF_KWH = 1e-6

_Kwh = Annotated[float, Field(ge=0, strict=True, allow_inf_nan=False)]


class Told(BaseModel):
    """Either `stored_kwh`, or a car's `departure` and `energy_kwh`."""

    model_config = ConfigDict(extra="forbid")

    stored_kwh: _Kwh | None = Field(
        default=None, description="The level of a battery or heat store now."
    )
    arrival: AwareDatetime | None = Field(
        default=None, description="With its offset. By default now."
    )
    departure: AwareDatetime | None = Field(default=None, description="With its offset.")
    energy_kwh: _Kwh | None = Field(
        default=None, description="At the plug, from the arrival on. 0 withdraws a session."
    )


def checked_report(device: Device, told: Told, now: datetime) -> DeviceReport:
    # A check is as of a whole second, and must see a report made earlier within it.
    now = now.replace(microsecond=0)
    if device.kind == "ev":
        told = told.model_copy(update={"arrival": told.arrival or now})
    if fault := (_session_fault if device.kind == "ev" else _level_fault)(device, told, now):
        raise RefusalError(422, fault)
    # A check is as of a whole second, and must find a report from the second in which it starts.
    return DeviceReport(
        reported_at=now.replace(microsecond=0), device=device.name, **told.model_dump()
    )


def _level_fault(device: Device, told: Told, _now: datetime) -> str | None:
    if told.stored_kwh is None or len(told.model_dump(exclude_none=True)) > 1:
        return f"A device of kind {device.kind} reports `stored_kwh`, and nothing else."
    if told.stored_kwh > (device.capacity_kwh or 0) + _ROUND_OFF_KWH:
        return (
            f"{told.stored_kwh:g} kWh is more than its capacity of {device.capacity_kwh:g} kWh. "
            "Give the level in kWh, and not in percent or Wh."
        )
    return None


def _session_fault(device: Device, told: Told, now: datetime) -> str | None:
    arrival, departure, energy_kwh = told.arrival or now, told.departure, told.energy_kwh
    if departure is None or energy_kwh is None or told.stored_kwh is not None:
        return "A car reports `departure` and `energy_kwh`, with `arrival` unless that is now."
    for name, moment in (("arrival", arrival), ("departure", departure)):
        if abs(moment.timestamp() - now.timestamp()) > REACH.total_seconds():
            return f"The {name} must be within {REACH.days} days of now."
    hours = (departure - arrival) / timedelta(hours=1)
    if hours <= 0:
        return "The departure must be after the arrival."
    most_kwh = min(device.power_kw * hours, MAX_SESSION_KWH)
    if energy_kwh > most_kwh + _ROUND_OFF_KWH:
        return (
            f"At {device.power_kw:g} kW, the charger can give at most "
            f"{int(most_kwh * 10) / 10:g} kWh in that time. Ask for less, or leave later."
        )
    return None


class ReportBook:
    """Use it from one thread. It reads the store once, since a week of reports may be long."""

    def __init__(self) -> None:
        self._standing: dict[str, list[DeviceReport]] | None = None

    def add(self, store: Store, report: DeviceReport) -> None:
        add_report(store, report)
        if self._standing is not None:
            _note(self._standing, report)

    def standing(self, store: Store, devices: list[str], now: datetime) -> list[DeviceReport]:
        """Each store's last level, and the sessions that are neither over nor replaced."""
        if self._standing is None:
            standing: dict[str, list[DeviceReport]] = {}
            for report in read_reports(store, now - REACH, now):
                _note(standing, report)
            self._standing = standing
        reports = (report for device in devices for report in self._standing.get(device, []))
        return [each for each in reports if each.departure is None or each.departure > now]


def _note(standing: dict[str, list[DeviceReport]], new: DeviceReport) -> None:
    def outlasts(old: DeviceReport) -> bool:
        if not (old.arrival and old.departure and new.arrival and new.departure):
            return False
        is_apart = old.departure <= new.arrival or new.departure <= old.arrival
        return is_apart and old.departure > new.reported_at

    standing[new.device] = [*filter(outlasts, standing.get(new.device, [])), new]
