"""The member list that a folder of meter downloads implies."""

from collections import defaultdict
from dataclasses import dataclass, replace
from itertools import combinations
from pathlib import Path

from fairfeeder.core.errors import InputError, Problem
from fairfeeder.forecasts.households import natural_order
from fairfeeder.forecasts.sources.listing import MAX_FILES
from fairfeeder.readers.meters.whose import SeenMeter, meters_in, name_in
from fairfeeder.readers.series.owners import stem_of
from fairfeeder.readers.tables import capped
from fairfeeder.readers.tables.names import fold
from fairfeeder.readers.tables.text import read_bytes
from fairfeeder.readers.timegrid import DAY, HOUR


@dataclass(frozen=True)
class FoundHome:
    name: str
    meter: str
    """What its files call it."""
    only_exports: bool


@dataclass(frozen=True)
class _Sighting:
    meter: SeenMeter
    folder: str
    """The nearest that could be a home's."""


def find_homes(downloads: Path, timezone: str) -> tuple[list[FoundHome], list[Path]]:
    """The homes, and the files that hold no readings."""
    sightings, others, problems = [], [], list[Problem]()
    for file in _files(downloads):
        try:
            meters = meters_in(read_bytes(file), str(file), timezone)
        except InputError as error:
            others.append(file)
            problems += error.problems
            continue
        folders = file.parent.relative_to(downloads).parts if file != downloads else ()
        folder = next((name for name in reversed(folders) if name_in(name)), "")
        for meter in meters:
            name = meter.name or ("" if folder else stem_of(file.name))
            sightings.append(_Sighting(replace(meter, name=name), folder))
    if not sightings:
        message, fix = "It holds no meter readings.", "Name the folder that has the downloads."
        raise InputError(capped([Problem(str(downloads), "", message, fix), *problems], 5))
    return sorted(_homes(sightings), key=lambda home: natural_order(home.name)), others


def _files(downloads: Path) -> list[Path]:
    if downloads.is_file():
        return [downloads]
    if not downloads.is_dir():
        fix = "Name the folder that has the downloads."
        raise InputError(Problem(str(downloads), "", "There is no such folder.", fix))
    files: list[Path] = []
    for folder, inner, names in downloads.walk(follow_symlinks=True):
        inner[:] = [name for name in inner if name[0] != "."]
        files += [folder / name for name in names if not name.startswith((".", "~$"))]
        if len(files) > MAX_FILES:
            message = f"It has over {MAX_FILES:,} files."
            raise InputError(Problem(str(downloads), "", message, "Name a narrower folder."))
    return sorted(files)


def _homes(sightings: list[_Sighting]) -> list[FoundHome]:
    by_folder: dict[str, list[SeenMeter]] = defaultdict(list)
    folders_of: dict[str, set[str]] = defaultdict(set)
    for each in sightings:
        by_folder[each.folder].append(each.meter)
        if each.meter.is_inside:
            folders_of[fold(each.meter.name)].add(each.folder)
    by_home: dict[str, tuple[str, list[SeenMeter]]] = {}
    for folder, meters in by_folder.items():
        is_shared = any(len(folders_of[fold(m.name)]) > 1 for m in meters if m.is_inside)
        is_a_home = folder and not is_shared and _are_of_one_home(meters)
        for meter in meters:
            name = folder if is_a_home else meter.name or folder
            by_home.setdefault(fold(name), (name, []))[1].append(meter)
    return [_home(name, meters) for name, meters in by_home.values()]


def _are_of_one_home(meters: list[SeenMeter]) -> bool:
    """Two names that both import on the same days are two homes. A swap shares one day."""
    spans: dict[str, tuple[float, float]] = {}
    for meter in meters:
        if meter.name and not meter.only_exports and (meter.span or meter.is_inside):
            own = meter.span or (0, float("inf"))
            first, last = spans.get(fold(meter.name), own)
            spans[fold(meter.name)] = min(first, own[0]), max(last, own[1])
    return not any(
        min(one[1], other[1]) - max(one[0], other[0]) >= DAY - HOUR
        for one, other in combinations(spans.values(), 2)
    )


def _home(name: str, meters: list[SeenMeter]) -> FoundHome:
    ids = list(dict.fromkeys(meter.name for meter in meters if meter.is_inside))
    importing = {meter.name for meter in meters if meter.is_inside and not meter.only_exports}
    is_listed = len(importing) <= 1 and all(meter.is_inside for meter in meters)
    only_exports = all(meter.only_exports for meter in meters)
    return FoundHome(name, " + ".join(ids) if is_listed else name, only_exports)
