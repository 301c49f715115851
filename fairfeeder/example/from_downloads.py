"""The site that `init --meters` writes: the user's own homes, and a feeder to fill in."""

import math
import os
import re
from dataclasses import dataclass
from datetime import UTC, date, datetime, timedelta
from pathlib import Path
from zoneinfo import ZoneInfo

from fairfeeder.core.errors import InputError, Problem
from fairfeeder.core.messages import listed_in_quotes, quoted
from fairfeeder.example.files import in_the_way, staged, write_rows
from fairfeeder.example.found_homes import FoundHome, find_homes
from fairfeeder.example.site_text import StreetTerms, street_text
from fairfeeder.example.starter import bring_feeder, read_given_feeder
from fairfeeder.feeders.settings import FeederSettings
from fairfeeder.flows.site.inputs import source_context
from fairfeeder.flows.site.loading import load_site
from fairfeeder.forecasts.households import read_roster
from fairfeeder.forecasts.sources import inspect, open_measurement
from fairfeeder.readers.tables.names import fold
from fairfeeder.readers.zones import parse_zone

_HOMES_AT_A_POINT, _MOST_POINTS = 10, 8
_USUAL_CABLE = "NAYY 4x150"
_UNPAIRED = "add this meter to that of its home, and delete this row"
"""As a bus it is refused. An export that belongs to no home would be left out of a study."""
_DAYS_TO_LEARN_FROM = 7


@dataclass(frozen=True)
class Street:
    site_file: Path
    households: int
    days: tuple[date, date] | None
    """Those that can be studied, if the downloads can be read as they are."""
    notes: tuple[str, ...]


def write_street_site(
    folder: Path,
    downloads: Path,
    terms: StreetTerms,
    feeder_file: Path | None = None,
    nominal_kv: float | None = None,
) -> Street:
    """The downloads stay where they are. The feeder is refused until its lengths are filled in."""
    site_file, downloads = folder / "site.toml", downloads.expanduser()
    if site_file.exists():
        raise InputError(in_the_way(site_file))
    if problems := _problems(folder, downloads, terms, nominal_kv):
        raise InputError(problems)
    notes: list[str] = []
    given = read_given_feeder(feeder_file, nominal_kv, notes) if feeder_file else None
    homes, others = find_homes(downloads, terms.timezone)
    if others:
        names = listed_in_quotes(file.name for file in others)
        notes.append(f"No readings were found in {names}. Move such files out of the folder.")
    if lone := [home.name for home in homes if home.only_exports]:
        notes.append(
            f"{listed_in_quotes(lone)} only export. In households.csv, add each to its home's "
            "meter, as in A + B, and delete its own row."
        )
    with staged(folder) as scratch:
        if given:
            feeder = given[0].model_copy(update={"path": bring_feeder(given[1], folder, scratch)})
        else:
            feeder = FeederSettings(path="feeder.csv", nominal_kv=nominal_kv or 0.4, guessed=True)
            _write_sketch(scratch / feeder.path, [home for home in homes if not home.only_exports])
        rows = [(h.name, _UNPAIRED if h.only_exports else h.name, h.meter, "") for h in homes]
        write_rows(scratch / "households.csv", ("household", "bus", "meter", "pv_kwp"), rows)
        name, path = folder.resolve().name or "site", _path_from(folder, downloads)
        (scratch / site_file.name).write_text(street_text(name, feeder, path, terms), "utf-8")
    return Street(site_file, len(homes), _days_to_study(site_file, notes), tuple(notes))


def _problems(
    folder: Path, downloads: Path, terms: StreetTerms, nominal_kv: float | None
) -> list[Problem]:
    buying, selling = terms.import_price, terms.export_price
    faults = {
        ("--timezone", f"{quoted(terms.timezone)} is not a zone's name.", "Write Europe/Berlin."): (
            not isinstance(parse_zone(terms.timezone), ZoneInfo)
        ),
        ("--currency", f"{quoted(terms.currency)} is not a currency.", "Write EUR or USD."): (
            not re.fullmatch("[A-Za-z]{3}", terms.currency)
        ),
        ("--import-price", "It must be above 0.", "Give what a kWh costs, as in 0.32."): (
            buying is not None and not 0 < buying < math.inf
        ),
        ("--export-price", "It must lie between 0 and the import price.", "Give both per kWh."): (
            selling is not None and not 0 <= selling <= (buying or 1e9)
        ),
        ("--nominal-kv", "It must be above 0.", "Give it line to line, as in 0.4."): (
            nominal_kv is not None and not 0 < nominal_kv < math.inf
        ),
        (str(folder), "The site would lie among the downloads.", "Choose a folder beside them."): (
            folder.resolve().is_relative_to(downloads.resolve())
        ),
    }
    return [Problem(place, "", *said) for (place, *said), found in faults.items() if found]


def _write_sketch(path: Path, homes: list[FoundHome]) -> None:
    """One cable with no lengths yet, and a row that places each home along it."""
    count = min(math.ceil(len(homes) / _HOMES_AT_A_POINT) or 1, _MOST_POINTS)
    points, taken = ["station", *(f"p{n + 1}" for n in range(count))], {fold(h.name) for h in homes}
    while not taken.isdisjoint(points):
        points = [f"{point}_" for point in points]
    rows: list[tuple[object, ...]] = [(*points[n : n + 2], _USUAL_CABLE, "") for n in range(count)]
    rows += [(points[1 + n * count // len(homes)], h.name, "", 0) for n, h in enumerate(homes)]
    write_rows(path, ("from_bus", "to_bus", "cable", "length_m"), rows)


def _path_from(folder: Path, downloads: Path) -> str:
    """Relative if the two are neighbours, so that they can be moved together."""
    site, target = folder.resolve(), downloads.resolve()
    is_near = target.is_relative_to(site.parent)
    return Path(os.path.relpath(target, site) if is_near else target).as_posix()


def _days_to_study(site_file: Path, notes: list[str]) -> tuple[date, date] | None:
    """The whole days of the downloads, less the first few, from which forecasts learn."""
    site = load_site(site_file, {"study.import_price": 1, "study.export_price": 0})
    assert site.settings.measurements.grid
    try:
        context = source_context(site, read_roster(site.path(site.settings.households)))
        source = open_measurement(site.settings.measurements.grid, "grid", context)
        reading = inspect(source, site.settings.interval_minutes, datetime.now(UTC))
    except InputError as error:
        notes.append(f"Some downloads need a key under [measurements.grid]:\n{error}")
        return None
    notes += [f"Warning: {warning}" for warning in reading.warnings]
    if reading.span is None:
        return None
    first = site.day_of(reading.span[0] - timedelta(seconds=1)) + timedelta(1)
    last = site.day_of(reading.span[1]) - timedelta(1)
    first += timedelta(min(_DAYS_TO_LEARN_FROM, max((last - first).days // 2, 1)))
    return (first, last) if first <= last else None
