"""What a plan says about its devices."""

from dataclasses import dataclass, fields

import numpy as np

from fairfeeder.core.arrays import Floats
from fairfeeder.core.devices.model import Devices, Needs, Schedule
from fairfeeder.forecasts.sessions import SessionLog
from fairfeeder.readers.timegrid import Period


@dataclass(frozen=True)
class DeviceRows:
    """The numbers of the `devices` table. Every array is intervals by devices."""

    charge_kw: Floats
    discharge_kw: Floats
    stored_kwh: Floats
    unmet_kwh: Floats
    start_kwh: Floats
    """The level at the interval's start; NaN for a car."""
    need_kw: Floats
    """NaN but for heat."""

    @classmethod
    def of(cls, devices: Devices, needs: Needs, schedule: Schedule) -> DeviceRows:
        count = len(schedule.charge_kw)
        start_kwh = np.vstack([needs.initial_kwh, schedule.stored_kwh])[:count]
        return cls(
            schedule.charge_kw,
            schedule.discharge_kw,
            schedule.stored_kwh,
            schedule.unmet_kwh,
            np.where(devices.keeps_level, start_kwh, np.nan),
            np.where(devices.kind == "heat", needs.heat_kw[:count], np.nan),
        )

    @property
    def power_kw(self) -> Floats:
        return self.charge_kw - self.discharge_kw

    def __len__(self) -> int:
        return len(self.charge_kw)

    def __getitem__(self, part: slice) -> DeviceRows:
        return DeviceRows(*(getattr(self, field.name)[part] for field in fields(self)))

    def followed_by(self, *later: DeviceRows) -> DeviceRows:
        columns = ([getattr(rows, f.name) for rows in (self, *later)] for f in fields(self))
        return DeviceRows(*map(np.concatenate, columns))


@dataclass(frozen=True)
class LookAhead:
    """The hours past midnight that a plan considers and does not publish."""

    period: Period
    power_kw: Floats
    stored_kwh: Floats
    """These two are intervals by devices."""
    dlmp: Floats
    """Intervals by aggregators; NaN for one that has no device."""
    wholesale_price: Floats
    unmet_kwh: Floats
    """Intervals by devices. The last interval has what a car that stays on cannot get in time."""


@dataclass(frozen=True)
class Scheduling:
    """What the newest scheduling of a day assumed, and how well it settled."""

    period: Period
    """The intervals that it published."""
    sessions: SessionLog
    due_kwh: Floats
    """By session, what was still to deliver."""
    look_ahead: LookAhead
    regret: Floats | None = None
    """By household. This and the rest are absent from a plan that was read from the store."""
    rounding_cost: Floats | None = None
    passes: int = 0
    warnings: tuple[str, ...] = ()
