"""The files of a synthetic site, written so that nothing of the user's is lost."""

import csv
import hashlib
import io
import json
import tempfile
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from datetime import date, datetime, timedelta
from pathlib import Path
from typing import Any, Literal
from zoneinfo import ZoneInfo

import numpy as np
import pyarrow as pa

from fairfeeder.core.errors import InputError, Problem
from fairfeeder.example import devices
from fairfeeder.example.devices import DeviceOwners
from fairfeeder.example.synthetic import TIMEZONE, SyntheticDay, SyntheticHomes, draw_day
from fairfeeder.feeders.csv import Line

FileFormat = Literal["csv", "parquet"]

_DAYS_IN_A_BLOCK = 32


@contextmanager
def staged(folder: Path, record: str | None = None) -> Iterator[Path]:
    """A scratch folder whose files move into `folder` at the end, unless any is in the way.

    With a `record`, the files' hashes are kept under that name, and files that still have the
    hash of an earlier writing are not in the way.
    """
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(prefix=".writing-", dir=folder) as scratch:
            yield Path(scratch)
            _move_in(Path(scratch), folder, record)
    except OSError as error:
        message = f"The site cannot be written here: {error.strerror}."
        raise InputError(Problem(str(folder), "", message, "Choose another folder.")) from None


def in_the_way(path: Path) -> Problem:
    message = "This file is in the way, and has been left as it is."
    return Problem(str(path), "", message, "Choose an empty folder, or move the file.")


def _move_in(scratch: Path, folder: Path, record: str | None) -> None:
    files = [path.relative_to(scratch) for path in sorted(scratch.rglob("*")) if path.is_file()]
    hashes = {file.as_posix(): _hash(scratch / file) for file in files}
    earlier = _recorded(folder / record) if record else {}
    taken = [
        folder / name
        for name, new in hashes.items()
        if (folder / name).is_symlink()
        or ((folder / name).exists() and _hash(folder / name) not in (new, earlier.get(name)))
    ]
    parents = sorted({folder / file.parent for file in files})
    taken += [parent for parent in parents if parent.exists() and not parent.is_dir()]
    if taken:
        raise InputError(map(in_the_way, taken))
    for file in files:
        (folder / file).parent.mkdir(parents=True, exist_ok=True)
        (scratch / file).replace(folder / file)
    if record:
        (scratch / record).write_text(json.dumps(earlier | hashes, indent=1), encoding="utf-8")
        (scratch / record).replace(folder / record)


def _recorded(path: Path) -> dict[str, str]:
    try:
        return dict(json.loads(path.read_bytes()))
    except OSError, ValueError, TypeError:
        return {}


def _hash(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def write_rows(path: Path, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows([header, *rows])
    path.write_text(text.getvalue(), encoding="utf-8")


def write_lines(path: Path, lines: Iterable[Line]) -> None:
    write_rows(path, Line._fields, lines)


def write_households(
    folder: Path, homes: SyntheticHomes, places: dict[str, Sequence[str]]
) -> list[str]:
    """Write the households, with the columns that place them, and return their names."""
    count = len(homes.size)
    names = [f"H{number:0{len(str(count))}}" for number in range(1, count + 1)]
    columns: dict[str, Sequence[object]] = {"household": names, **places}
    for column in ("pv_kwp", "pv_tilt", "pv_azimuth"):
        pairs = zip(getattr(homes, column), homes.pv_kwp, strict=True)
        columns[column] = [f"{value:g}" if kwp else "" for value, kwp in pairs]
    write_rows(folder / "households.csv", list(columns), zip(*columns.values(), strict=True))
    return names


def write_series(
    folder: Path,
    homes: SyntheticHomes,
    names: Sequence[str],
    span: tuple[date, date],
    minutes: int,
    seed: int,
    file_format: FileFormat,
    with_devices: bool = True,
) -> None:
    """Write forecasts and measurements from the span's first day to its last."""
    owners = devices.choose_owners(homes) if with_devices else None
    dates = [span[0] + timedelta(offset) for offset in range((span[1] - span[0]).days + 1)]
    if owners:
        _write_devices(folder, owners, names, [dates[0] - timedelta(1), *dates], seed)
    with ExitStack() as stack:
        writers: dict[str, Any] = {}
        for first in range(0, len(dates), _DAYS_IN_A_BLOCK):
            block = dates[first : first + _DAYS_IN_A_BLOCK]
            days = [draw_day(homes, day, minutes, seed) for day in block]
            for stem, table in _tables(days, homes, names, file_format, owners, seed):
                if stem not in writers:
                    path = folder / f"{stem}.{file_format}"
                    writers[stem] = _open(path, table.schema, file_format, stack)
                writers[stem].write_table(table)


def _device_names(owners: DeviceOwners, names: Sequence[str]) -> list[str]:
    return [f"{names[home]}-{kind}" for home, kind in zip(owners.homes, owners.kinds, strict=True)]


def _write_devices(
    folder: Path, owners: DeviceOwners, names: Sequence[str], days: Sequence[date], seed: int
) -> None:
    sizes = {
        "battery": (devices.BATTERY_KW, devices.BATTERY_KWH),
        "ev": (devices.CHARGER_KW, ""),
        "heat": (devices.HEAT_KW, devices.HEAT_KWH),
    }
    rows = zip(_device_names(owners, names), owners.homes, owners.kinds, strict=True)
    write_rows(
        folder / "devices.csv",
        ("device", "household", "kind", "power_kw", "capacity_kwh"),
        ((device, names[home], kind, *sizes[kind]) for device, home, kind in rows),
    )

    def local(second: float) -> str:
        return datetime.fromtimestamp(second, ZoneInfo(TIMEZONE)).isoformat(timespec="minutes")

    sessions = (
        (f"{names[owners.ev[car]]}-ev", local(arrival), local(departure), energy_kwh)
        for day in days
        for car, arrival, departure, energy_kwh in zip(
            *devices.draw_sessions(owners, day, seed), strict=True
        )
    )
    (folder / "forecasts").mkdir(exist_ok=True)
    write_rows(
        folder / "forecasts" / "sessions.csv",
        ("device", "arrival", "departure", "energy_kwh"),
        sessions,
    )


def _open(path: Path, schema: pa.Schema, file_format: FileFormat, stack: ExitStack) -> Any:
    from pyarrow import csv as arrow_csv
    from pyarrow import parquet

    path.parent.mkdir(exist_ok=True)
    if file_format == "parquet":
        return stack.enter_context(parquet.ParquetWriter(path, schema))
    file = stack.enter_context(path.open("wb"))
    file.write((",".join(schema.names) + "\n").encode())
    options = arrow_csv.WriteOptions(include_header=False, quoting_style="none")
    return stack.enter_context(arrow_csv.CSVWriter(file, schema, write_options=options))


def _tables(
    days: Sequence[SyntheticDay],
    homes: SyntheticHomes,
    names: Sequence[str],
    file_format: FileFormat,
    owners: DeviceOwners | None,
    seed: int,
) -> Iterator[tuple[str, pa.Table]]:
    starts = days[0].period.starts.append([day.period.starts for day in days[1:]])
    stamps = pa.array(
        [start.isoformat() for start in starts.tz_convert(TIMEZONE)]
        if file_format == "csv"
        else starts
    )
    with_pv = np.flatnonzero(homes.pv_kwp).tolist()
    for kind, series in (
        ("forecasts", [day.forecast for day in days]),
        ("measurements", [day.measured for day in days]),
    ):
        demand = np.concatenate([part.demand_kw for part in series]).T
        pv = np.concatenate([part.pv_kw for part in series]).T
        of_devices = {}
        if owners and kind == "forecasts":
            need = np.concatenate([devices.heat_need_kw(homes, owners, day) for day in days]).T
            of_devices["heat"] = {
                f"{names[home]}-heat": kw for home, kw in zip(owners.heat, need, strict=True)
            }
        elif owners:
            drawn = np.concatenate(
                [devices.unplanned_kw(homes, owners, day, seed) for day in days]
            ).T
            of_devices["devices"] = dict(zip(_device_names(owners, names), drawn, strict=True))
            # A home's meter sees its devices too.
            np.add.at(demand, owners.homes, drawn)
            demand = demand.round(3) + 0.0
        quantities = {
            **of_devices,
            "demand": dict(zip(names, demand, strict=True)),
            "pv": {names[home]: pv[home] for home in with_pv},
            "price": {"price": np.concatenate([part.price for part in series])},
        }
        for quantity, columns in quantities.items():
            yield f"{kind}/{quantity}", pa.table({"interval_start": stamps, **columns})
