"""Reading a site file, with any overrides."""

import re
import tomllib
from copy import deepcopy
from dataclasses import dataclass
from datetime import UTC, date, datetime
from pathlib import Path
from typing import Any
from zoneinfo import ZoneInfo

from pydantic import ValidationError

from fairfeeder.core.errors import InputError, Problem
from fairfeeder.flows.site.overrides import Overrides
from fairfeeder.flows.site.problems import Key, explain, key_lines, key_of, syntax_problem
from fairfeeder.flows.site.settings import SiteSettings
from fairfeeder.readers.tables import read_text
from fairfeeder.readers.timegrid import Period, delivery_day
from fairfeeder.storage.records import Kind, RunRecord
from fairfeeder.storage.store import Store

SITE_FILE = "site.toml"
_MAX_BYTES = 1_000_000
# Word processors and web pages leave these where a space was meant.
_ODD_SPACE = re.compile(r"""("(?:[^"\\\n]|\\.)*"|'[^'\n]*')|[\u00a0\u202f\u200b\ufeff]""")


@dataclass(frozen=True)
class Site:
    file: Path
    settings: SiteSettings
    overridden: tuple[str, ...] = ()
    """The dotted keys that were given for this run."""

    @property
    def folder(self) -> Path:
        return self.file.parent

    @property
    def zone(self) -> ZoneInfo:
        return ZoneInfo(self.settings.timezone)

    @property
    def store(self) -> Store:
        return Store(self.path(self.settings.store))

    def path(self, written: str) -> Path:
        return self.folder / Path(written.replace("\\", "/")).expanduser()

    def day_of(self, moment: datetime) -> date:
        return moment.astimezone(self.zone).date()

    def period(self, day: date) -> Period:
        return delivery_day(day, self.settings.timezone, self.settings.interval_minutes)

    def gate_closure(self, day: date) -> datetime:
        return self.settings.schedule.gate_closure_of(day, self.settings.timezone)

    def problem(self, key: str, message: str, fix: str = "") -> Problem:
        return Problem(str(self.file), key, message, fix)

    def record(self, kind: Kind, day: date, as_of: datetime, **more: Any) -> RunRecord:
        """The record of a run of this site; `more` gives further fields of `RunRecord`."""
        shared = {"timezone", "currency", "interval_minutes"}
        return RunRecord(
            kind=kind,
            site=self.settings.name,
            day=day,
            as_of=as_of.astimezone(UTC),
            settings=self.settings.redacted(),
            **self.settings.model_dump(include=shared),
            **{"last_day": day, **more},
        )


def load_site(path: str | Path, overrides: Overrides | None = None) -> Site:
    """The site in a folder or a file."""
    site, problems = read_site(path, overrides)
    if site is None or problems:
        raise InputError(problems)
    return site


def read_site(
    path: str | Path, overrides: Overrides | None = None
) -> tuple[Site | None, list[Problem]]:
    """The site and its problems. Unknown keys are passed over, so that a check can go on."""
    try:
        file = _find(Path(path))
        text = _ODD_SPACE.sub(lambda match: match[1] or " ", read_text(file))
        keys = _parse(file, text)
    except InputError as error:
        return None, list(error.problems)
    overridden, problems = _override(keys, overrides or {})
    try:
        return Site(file, SiteSettings.model_validate(keys), tuple(overrides or ())), problems
    except ValidationError as error:
        faults = {key_of(fault)[0]: fault for fault in error.errors()}
    lines = key_lines(text)
    for key, fault in faults.items():
        problems.append(Problem(*_locate(key, file, lines, overridden), *explain(fault)))
        if fault["type"] == "extra_forbidden":
            del _table(keys, key[:-1])[key[-1]]
    try:
        return Site(file, SiteSettings.model_validate(keys), tuple(overrides or ())), problems
    except ValidationError:
        return None, problems


def _find(path: Path) -> Path:
    path = path.expanduser().absolute()
    file = path / SITE_FILE if path.is_dir() else path
    if not file.is_file():
        fix = f"Name a site's folder or its {SITE_FILE}. `fairfeeder init DIR` makes a site."
        raise InputError(Problem(str(file), "", "There is no site file here.", fix))
    if file.stat().st_size > _MAX_BYTES:
        message = f"At over {_MAX_BYTES:,} bytes, this is too large for a site file."
        raise InputError(Problem(str(file), "", message, f"Name the site's {SITE_FILE}."))
    return file.parent.resolve() / file.name


def _parse(file: Path, text: str) -> dict[str, Any]:
    """The file's keys. A line that is not TOML is blanked, so that the next one is found too."""
    lines = text.split("\n")
    problems: list[Problem] = []
    while len(problems) < 10:
        try:
            keys = tomllib.loads("\n".join(lines))
        except tomllib.TOMLDecodeError as error:
            problems.append(syntax_problem(str(file), text, error))
            number = problems[-1].place.removeprefix("line ")
            if not number.isdecimal() or "=" not in lines[int(number) - 1]:
                break
            lines[int(number) - 1] = ""
        else:
            if not problems:
                return keys
            break
    raise InputError(problems)


def _override(keys: dict[str, Any], overrides: Overrides) -> tuple[list[Key], list[Problem]]:
    overridden, problems = [], []
    for name, value in overrides.items():
        *section, last = key = tuple(name.split("."))
        if value is None or not all(key):
            fix = "Write key=value, as in fairness.policy=efficient."
            problems.append(Problem("--set", name[:40], "This is not a key and a value.", fix))
            continue
        _table(keys, tuple(section))[last] = deepcopy(value)
        overridden.append(key)
    return overridden, problems


def _table(keys: dict[str, Any], path: Key) -> dict[str, Any]:
    for part in path:
        if not isinstance(keys.get(part), dict):
            keys[part] = {}
        keys = keys[part]
    return keys


def _locate(key: Key, file: Path, lines: dict[Key, int], overridden: list[Key]) -> tuple[str, str]:
    name = ".".join(key)
    for given in overridden:
        if key[: len(given)] == given or (given[: len(key)] == key and key not in lines):
            return "--set", name
    known = (lines[key[:size]] for size in range(len(key), 0, -1) if key[:size] in lines)
    line = next(known, None)
    return str(file), f"line {line}, {name}" if line else name
