"""Cars' charging sessions, and the files that list them."""

import glob
import hashlib
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from datetime import tzinfo
from functools import cached_property
from pathlib import Path

import numpy as np

from fairfeeder.core.arrays import Bools, Floats, Ints
from fairfeeder.core.errors import InputError, Problem
from fairfeeder.core.messages import did_you_mean, quoted
from fairfeeder.forecasts.devices import Fleet, in_kilo_units
from fairfeeder.forecasts.interface import SourceContext
from fairfeeder.forecasts.settings import SourceSettings
from fairfeeder.readers.series.instants import read_instants
from fairfeeder.readers.series.time_columns import find_column
from fairfeeder.readers.tables import Table, capped, match_names, read_table
from fairfeeder.readers.zones import parse_zone

MAX_SESSION_KWH = 1000.0
"""More than any car holds, so a larger number is in Wh."""

_REQUIRED = ("device", "arrival", "departure", "energy_kwh")
_ALIASES = {
    **dict.fromkeys(("device_id", "charger", "charger_id", "charge_point", "car"), "device"),
    **dict.fromkeys(("start", "start_time", "arrival_time", "plug_in", "connected"), "arrival"),
    **dict.fromkeys(("end", "end_time", "departure_time", "plug_out", "disconnected"), "departure"),
    **dict.fromkeys(
        ("energy", "energy_wh", "kwh", "energy_session", "session_energy"), "energy_kwh"
    ),
    **dict.fromkeys(("user_id", "vehicle", "wallbox", "loadpoint"), "device"),
    **dict.fromkeys(("plugin_time", "connection_time", "start_plugin"), "arrival"),
    **dict.fromkeys(("plugout_time", "disconnect_time", "end_plugout"), "departure"),
}
_KEYS = {
    *("source", "path", "timezone", "day_first", "encoding", "decimal", "sheet"),
    *("household_column", "time_column", "column"),
}
_NAME_THE_COLUMNS = (
    "Or name the file's own: the car's with `household_column`, the two times with "
    '`time_column = ["arrival", "departure"]`, and the energy with `column`.'
)


@dataclass(frozen=True)
class SessionLog:
    """One entry in each array for each session. Times are seconds since 1970 UTC."""

    device: Ints
    """Index into the fleet."""
    arrival: Floats
    departure: Floats
    energy_kwh: Floats
    """In a file, these two are NaN for a session that was never closed."""
    known_at: Floats
    is_expected: Bools
    """Whether it is a guess from the car's past."""

    @classmethod
    def empty(cls) -> SessionLog:
        nothing = np.zeros(0)
        return cls(np.zeros(0, np.intp), nothing, nothing, nothing, nothing, np.zeros(0, bool))

    def __len__(self) -> int:
        return len(self.device)

    def __getitem__(self, chosen: Bools | Ints) -> SessionLog:
        return SessionLog(*(getattr(self, field.name)[chosen] for field in fields(self)))

    def __add__(self, other: SessionLog) -> SessionLog:
        pairs = ((getattr(self, f.name), getattr(other, f.name)) for f in fields(self))
        return SessionLog(*map(np.concatenate, pairs))

    def during(self, start: float, end: float) -> SessionLog:
        return self[(self.departure > start) & (self.arrival < end)]

    def overlaps(self, other: SessionLog) -> Bools:
        """For each session, whether the other log has the same car plugged in at the same time."""
        found = np.zeros(len(self), bool)
        for device in np.intersect1d(self.device, other.device).tolist():
            ours, theirs = self.device == device, other.device == device
            begun = other.arrival[theirs] < self.departure[ours, None]
            found[ours] = (begun & (other.departure[theirs] > self.arrival[ours, None])).any(axis=1)
        return found

    def without_repeats(self, by_departure: bool = False) -> SessionLog:
        """By car and arrival. Of one session's rows, the most complete and then the last counts.

        With `by_departure`, complete rows that end differently are needs of their own: so much by
        18:00, and so much more by 07:00.
        """
        gaps = np.isnan(self.departure).astype(int) + np.isnan(self.energy_kwh)
        ends = np.nan_to_num(self.departure) * by_departure
        order = np.lexsort((ends, -gaps, self.arrival, self.device))
        ordered, is_whole = self[order], gaps[order] == 0
        is_last = np.diff(ordered.device, append=-1) != 0
        is_last |= np.diff(ordered.arrival, append=np.inf) != 0
        return ordered[is_last | (is_whole & (np.diff(ends[order], append=0) != 0))]


class SessionFiles:
    """The sessions in the files that a source names. They are read once."""

    def __init__(
        self, settings: SourceSettings, key: str, fleet: Fleet, context: SourceContext
    ) -> None:
        self._settings, self._key, self._fleet, self._context = settings, key, fleet, context
        self.is_measurement = key.startswith("measurements")
        self._left_out: list[Problem] = []
        if settings.time_column is not None and len(np.atleast_1d(settings.time_column)) != 2:
            raise self._error(
                "`time_column` must name two columns.", "List the arrival's, then the departure's."
            )
        if stray := sorted(set(settings.redacted()) - _KEYS):
            raise self._error(f"A table of sessions does not take `{stray[0]}`.", "Remove it.")

    @cached_property
    def paths(self) -> list[Path]:
        assert self._settings.path is not None
        folder, pattern = self._context.folder, Path(self._settings.path.replace("\\", "/"))
        if (path := folder / pattern.expanduser()).is_file():
            return [path]
        names = glob.glob(str(pattern.expanduser()), root_dir=folder, recursive=True)  # noqa: PTH207
        paths = [folder / name for name in sorted(names) if not Path(name).name.startswith("~$")]
        # A charger's log may not exist before its first session, but a forecast must.
        if not paths and not self.is_measurement:
            fix = f"Check {self._key}.path."
            raise InputError(Problem(str(path), "", "There is no such file.", fix))
        return [path for path in paths if path.is_file()]

    @cached_property
    def log(self) -> SessionLog:
        logs, soundness, self._left_out = [], [], []
        for path in self.paths:
            log, is_sound = self._read(path)
            logs.append(log)
            soundness += is_sound.tolist()
        # A fault in every row is the files', such as their unit. A young log has too few to tell.
        if soundness and not any(soundness) and (len(soundness) > 2 or not self.is_measurement):
            raise InputError(capped(self._left_out))
        return sum(logs, SessionLog.empty()).without_repeats(
            by_departure=not self.is_measurement and len(self.paths) == 1
        )

    @property
    def warnings(self) -> tuple[str, ...]:
        """One bad row must not stop a street's plan, so it is left out."""
        problems = self._left_out if self.log is not None else []
        more = [f"And {len(problems) - 5:,} more sessions were left out."] * (len(problems) > 5)
        return (*(f"{problem} It was left out." for problem in problems[:5]), *more)

    def fingerprint(self) -> str:
        content = b"".join(path.read_bytes() for path in self.paths)
        return hashlib.sha256(content).hexdigest()

    def _error(self, message: str, fix: str) -> InputError:
        return InputError(Problem(self._context.site_file, self._key, message, fix))

    def _read(self, path: Path) -> tuple[SessionLog, Bools]:
        """Also gives, by row, whether it has no fault."""
        keys = self._settings
        times = keys.time_column or (None, None)
        given = zip(_REQUIRED, (keys.household_column, *times, keys.column), strict=True)
        named = {name: header for name, header in given if header}
        expect = (*_REQUIRED, "known_at", *named.values())
        table = read_table(
            path, expect=expect, encoding=keys.encoding, decimal=keys.decimal, sheet=keys.sheet
        )
        columns = {name: find_column(table, header, name) for name, header in named.items()}
        try:
            rest = [name for name in _REQUIRED if name not in named]
            columns |= table.locate(
                rest, ("known_at",), {a: n for a, n in _ALIASES.items() if n in rest}
            )
        except InputError as error:
            raise InputError(
                replace(p, fix=f"{p.fix} {_NAME_THE_COLUMNS}") for p in error.problems
            ) from None
        if not len(table):
            return SessionLog.empty(), np.zeros(0, bool)
        problems: list[Problem] = []
        device = _read_devices(table, columns["device"], self._fleet, problems)
        zone = parse_zone(keys.timezone or self._context.timezone)
        assert zone is not None
        arrival, departure, announced = _read_times(table, columns, zone, keys.day_first, problems)
        energy_kwh = _read_energy(table, columns["energy_kwh"], problems)
        faulty = {problem.place.partition(", column")[0] for problem in problems}
        is_sound = np.array([table.place(row) not in faulty for row in range(len(table))])
        self._left_out += problems
        unannounced = arrival if self.is_measurement else -np.inf
        known_at = np.where(np.isnan(announced), unannounced, np.minimum(announced, arrival))
        log = SessionLog(
            device, arrival, departure, energy_kwh, known_at, np.zeros(len(table), bool)
        )
        return log[(device >= 0) & is_sound & ~np.isnan(arrival)], is_sound


def _read_devices(table: Table, column: int, fleet: Fleet, problems: list[Problem]) -> Ints:
    """-1 for a car whose home is not a member just now."""
    cells, known = table.text(column), (*fleet.names, *fleet.others)
    places = np.array(match_names(cells, known), np.intp)
    first_rows = {cell: row for row, cell in reversed(list(enumerate(cells)))}
    for row in sorted(first_rows.values()):
        if places[row] < 0:
            message = f"There is no device {quoted(cells[row])}."
            fix = did_you_mean(cells[row], known, "Add it to the devices file.", quoted)
        elif places[row] < len(fleet) and (kind := fleet.devices.kind[places[row]]) != "ev":
            message = f"Device {quoted(cells[row])} is of kind {kind}."
            fix = "Only a device of kind ev has sessions."
        else:
            continue
        problems.append(table.cell_problem(row, column, message, fix))
    return np.where(np.isin(places, fleet.devices.of_kind("ev")), places, -1)


def _read_times(
    table: Table,
    columns: dict[str, int],
    zone: tzinfo,
    day_first: bool | None,
    problems: list[Problem],
) -> Sequence[Floats]:
    wanted = [columns[name] for name in ("arrival", "departure", "known_at") if name in columns]
    before = len(problems)
    (arrival, _), (early, late), *announced = read_instants(
        table, wanted, zone, day_first, problems
    )
    departure = np.where(early < arrival, late, early)
    for row in np.flatnonzero(np.isnan(arrival)).tolist() if len(problems) == before else ():
        problems.append(
            table.problem(row, "The session has no arrival.", "Give one, or remove the row.")
        )
    for row in np.flatnonzero(departure < arrival).tolist():
        fix = "Correct it, or leave the departure empty."
        problems.append(table.problem(row, "The departure is before the arrival.", fix))
    return arrival, departure, announced[0][0] if announced else arrival * np.nan


def _read_energy(table: Table, column: int, problems: list[Problem]) -> Floats:
    energy_kwh, unreadable = in_kilo_units(table, column, [column])
    problems += unreadable
    for row in np.flatnonzero((energy_kwh < 0) | (energy_kwh > MAX_SESSION_KWH)).tolist():
        fix = f"It must be from 0 to {MAX_SESSION_KWH:,.0f} kWh. Call a column in Wh `energy_wh`."
        problems.append(table.cell_problem(row, column, f"It is {energy_kwh[row]:g}.", fix))
    return energy_kwh
