"""What a meter may say, and what each has last said."""

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from datetime import datetime
from typing import Annotated

from pydantic import AwareDatetime, BaseModel, ConfigDict, Field

from fairfeeder.core.messages import listed_in_quotes, quoted
from fairfeeder.flows.live.samples import Sample
from fairfeeder.readers.timegrid import HOUR, MINUTE
from fairfeeder.web.members import Device, Member
from fairfeeder.web.refusals import RefusalError

USUAL_KW = 30.0
"""Three phases at 43 A. A home's own use may be more only if its plan says that it is large."""
_SKEW_SECONDS = 30
_OLDEST_SECONDS = 2 * HOUR
_LONGEST_GAP_SECONDS = 15 * MINUTE + _SKEW_SECONDS
"""A reading stands for the time since the last, up to this."""
_REGISTER_SECONDS = 30
"""Registers count whole Wh, so over a shorter time their power is coarser than 0.1 kW."""
_METER_ERROR, _STANDBY_KW = 1.25, 0.3

_Number = Annotated[float, Field(strict=True, allow_inf_nan=False)]
_Energy = Annotated[_Number, Field(ge=0)]


class Reading(BaseModel):
    """Either `power_kw`, or the meter's registers."""

    model_config = ConfigDict(extra="forbid")

    power_kw: _Number | None = Field(None, description="Net import now; below 0 it is export.")
    import_kwh: _Energy | None = Field(None, description="The register, in place of the power.")
    export_kwh: _Energy | None = Field(None, description="With it, unless there is no export.")
    at: AwareDatetime | None = Field(None, description="With its offset. By default now.")
    voltage_v: _Number | None = Field(None, description="On three phases, their mean.")


class HomeReading(Reading):
    pv_kw: _Number | None = Field(None, description="What the roof gives.")
    devices: dict[str, _Number] = Field({}, description="kW by name; below 0 it discharges.")


class HeadReading(Reading):
    site: str | None = Field(None, description="Its name. A service of one site needs none.")


@dataclass(frozen=True)
class Plausible:
    import_kw: float
    export_kw: float

    def require(self, power_kw: float, what: str) -> None:
        most_kw, way = (self.import_kw, "draw") if power_kw > 0 else (self.export_kw, "feed in")
        if abs(power_kw) > most_kw:
            raise implausible(
                f"{what} {power_kw:g} kW, and this connection is taken to {way} {most_kw:.4g} kW "
                "at most. Give kW and kWh, and not W or Wh, with import above 0."
            )


def implausible(detail: str) -> RefusalError:
    return RefusalError(422, detail, "implausible")


def plausible_for(member: Member, planned_peak_kw: float, pv_rating_kw: float | None) -> Plausible:
    own_kw = max(USUAL_KW, 4 * planned_peak_kw)
    pv_kw = own_kw if pv_rating_kw is None else _METER_ERROR * pv_rating_kw + 1.0
    feed_kw = sum(each.power_kw for each in member.devices if each.kind == "battery")
    return Plausible(own_kw + sum(each.power_kw for each in member.devices), pv_kw + feed_kw)


def checked_parts(
    reading: HomeReading, member: Member, bounds: Plausible
) -> tuple[float | None, dict[str, float]]:
    """The PV, and the devices by their own names. A trace on the wrong side of 0 is standby."""
    pv_kw, device_kw = reading.pv_kw, {}
    if pv_kw is not None and not -_STANDBY_KW <= pv_kw <= bounds.export_kw:
        raise implausible(
            f"`pv_kw` is {pv_kw:g}, and must be from 0 to {bounds.export_kw:.4g}. "
            "Give kW, and not W, with output above 0."
        )
    for name, kw in reading.devices.items():
        if (device := member.device(name)) is None:
            own = listed_in_quotes(each.name for each in member.devices) or "none"
            raise RefusalError(422, f"This home has no device {quoted(name[:40])}. It has {own}.")
        device_kw[device.name] = _device_kw(device, kw)
    return None if pv_kw is None else max(pv_kw, 0.0), device_kw


def _device_kw(device: Device, kw: float) -> float:
    lowest_kw = -device.power_kw if device.kind == "battery" else 0.0
    if (
        not _METER_ERROR * lowest_kw - _STANDBY_KW
        <= kw
        <= _METER_ERROR * device.power_kw + _STANDBY_KW
    ):
        raise implausible(
            f"{quoted(device.name)} is at {kw:g} kW, and runs from {lowest_kw:g} to "
            f"{device.power_kw:g} kW. Give kW, and not W, with charging above 0."
        )
    return min(max(kw, lowest_kw), device.power_kw)


class Meter:
    """One connection's readings, in the order of their times."""

    def __init__(self) -> None:
        self.newest: Sample | None = None
        self._last_second = -float("inf")
        self._registers = deque[tuple[float, float, float]]()

    def take(
        self,
        reading: Reading,
        now: datetime,
        bounds: Plausible,
        keep: Callable[[Sample, float | None], None],
        pv_kw: float | None = None,
        device_kw: dict[str, float] | None = None,
    ) -> str | None:
        """None if the reading is used, or else why it is not. One that is at fault is refused.

        `keep` is given the mean since the last reading, and that one's time if it is recent.
        """
        has_registers = reading.import_kwh is not None or reading.export_kwh is not None
        if reading.power_kw is None and reading.import_kwh is None:
            raise RefusalError(422, "A reading needs `power_kw`, or `import_kwh` and `export_kwh`.")
        clock = now.timestamp()
        second = reading.at.timestamp() if reading.at else clock
        if second > clock + _SKEW_SECONDS:
            detail = (
                f"`at` is {second - clock:,.0f} s in the future. Set the clock, or leave it out."
            )
            raise RefusalError(422, detail, "in_the_future")
        if reading.power_kw is not None:
            bounds.require(reading.power_kw, "`power_kw` is")
        if second < clock - _OLDEST_SECONDS:
            return "This reading is over two hours old."
        if self._last_second > clock + _SKEW_SECONDS:
            # The service's own clock was set back.
            self._last_second, self._registers = -float("inf"), deque()
        if (second := min(second, clock)) < self._last_second:
            return "A newer reading has come already."
        since = self._last_second if second - self._last_second <= _LONGEST_GAP_SECONDS else None
        power_kw = mean_kw = reading.power_kw
        if power_kw is None and has_registers:
            power_kw, mean_kw = self._from_registers(reading, second, bounds)
        self._last_second = second
        if power_kw is None or mean_kw is None:
            return "These registers are noted. With the next, they give a power."
        self.newest = Sample(second, power_kw, pv_kw, reading.voltage_v, device_kw or {})
        keep(Sample(second, mean_kw, pv_kw, None, device_kw or {}), since)
        return None

    def _from_registers(
        self, reading: Reading, second: float, bounds: Plausible
    ) -> tuple[float | None, float | None]:
        """The power over the last half minute or more, and that since the last reading."""
        new, older = (second, reading.import_kwh or 0.0, reading.export_kwh or 0.0), self._registers
        if older and second == older[-1][0]:
            return None, None
        if older and second - older[-1][0] > _LONGEST_GAP_SECONDS:
            older.clear()
        while len(older) > 1 and older[1][0] <= second - _REGISTER_SECONDS:
            older.popleft()
        # After a refusal the count starts afresh from here, as it must when a meter is changed.
        self._registers = deque([new])
        if not older:
            return None, None
        if new[1] < older[-1][1] or new[2] < older[-1][2]:
            raise implausible("A register has gone backwards. The count starts afresh from here.")
        power_kw, mean_kw = (
            ((new[1] - old[1]) - (new[2] - old[2])) * HOUR / (second - old[0])
            for old in (older[0], older[-1])
        )
        bounds.require(power_kw, "The registers give")
        self._registers = deque([*older, new])
        return power_kw, mean_kw
