"""What homes say about their devices: `device-reports/DAY.jsonl`, by the UTC day of the report.

Each report is one line, added and flushed to disk before it is acknowledged.
"""

import os
from collections.abc import Iterable, Iterator
from datetime import UTC, datetime, timedelta
from pathlib import Path

from filelock import FileLock
from pydantic import AwareDatetime, BaseModel, ConfigDict, ValidationError

from fairfeeder.storage.store import Store, StoreError

_FOLDER = "device-reports"


class DeviceReport(BaseModel):
    """Either a store's level, or a request for a car's session."""

    model_config = ConfigDict(frozen=True, allow_inf_nan=False)

    reported_at: AwareDatetime
    device: str
    stored_kwh: float | None = None
    arrival: AwareDatetime | None = None
    departure: AwareDatetime | None = None
    energy_kwh: float | None = None
    """For the whole session, from its arrival. 0 withdraws it."""
    request: str | None = None
    """What a later report changes or withdraws it by."""
    household: str | None = None
    """Who asked."""

    def is_of(self, household: str, joined: datetime | None) -> bool:
        """Whether it counts for the home that has the device now. A level is the device's own."""
        if self.departure is None:
            return True
        is_theirs = self.household is None or self.household.casefold() == household.casefold()
        return is_theirs and (
            joined is None or self.household is not None or self.reported_at >= joined
        )

    def replaces(self, older: DeviceReport) -> bool:
        """A newer level does. So does a request that changes the older one, or overlaps it."""
        if not (self.arrival and self.departure and older.arrival and older.departure):
            return self.device == older.device
        overlaps = self.arrival < older.departure and older.arrival < self.departure
        return self.device == older.device and (overlaps or self.identity == older.identity)

    @property
    def identity(self) -> str:
        return self.request or f"{self.reported_at.timestamp():.0f}"


def standing_requests(reports: Iterable[DeviceReport]) -> list[DeviceReport]:
    """Of reports in their order, the requests that no later one replaces."""
    by_device: dict[str, list[DeviceReport]] = {}
    for report in (each for each in reports if each.departure):
        older = by_device.get(report.device, [])
        by_device[report.device] = [*(old for old in older if not report.replaces(old)), report]
    return [report for own in by_device.values() for report in own]


def add_report(store: Store, report: DeviceReport) -> None:
    folder = store.path / _FOLDER
    file = folder / f"{report.reported_at.astimezone(UTC).date()}.jsonl"
    try:
        folder.mkdir(parents=True, exist_ok=True)
        # Not the store's lock, which a plan may hold for a while.
        with FileLock(folder / ".lock"), file.open("ab") as stream:
            is_new = stream.tell() == 0
            # The line break comes first, so a line that a crash tore spoils no other.
            stream.write(b"\n" + report.model_dump_json(exclude_none=True).encode())
            stream.flush()
            os.fsync(stream.fileno())
            if is_new:
                _flush_folders(folder, store.path)
    except OSError as error:
        raise StoreError(f"Cannot write to {file}: {error.strerror}.") from error


def _flush_folders(*folders: Path) -> None:
    for folder in folders if os.name != "nt" else ():
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def read_reports(store: Store, since: datetime, until: datetime) -> list[DeviceReport]:
    """Those made in this span, both ends included, oldest first."""
    first, last = since.astimezone(UTC).date(), until.astimezone(UTC).date()
    days = (first + timedelta(offset) for offset in range((last - first).days + 1))
    reports = (each for day in days for each in _read(store.path / _FOLDER / f"{day}.jsonl"))
    chosen = [report for report in reports if since <= report.reported_at <= until]
    return sorted(chosen, key=lambda report: report.reported_at)


def _read(file: Path) -> Iterator[DeviceReport]:
    try:
        lines = file.read_bytes().splitlines()
    except FileNotFoundError:
        return
    except OSError as error:
        raise StoreError(f"Cannot read {file}: {error.strerror}.") from error
    for line in lines:
        try:
            yield DeviceReport.model_validate_json(line)
        except ValidationError:
            # Torn by a crash, and so never acknowledged.
            continue
