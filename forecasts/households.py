"""The households file: who is where, under which aggregator, and with what on the roof."""

import math
import re
from collections import Counter
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import date
from pathlib import Path

import numpy as np

from fairfeeder.core.arrays import Bools, Floats, Ints
from fairfeeder.core.errors import InputError, Problem
from fairfeeder.core.messages import listed_in_quotes, quoted
from fairfeeder.forecasts.contacts import (
    CONTACT_COLUMNS,
    Contact,
    contact_columns,
    contacts_in,
    language_warnings,
)
from fairfeeder.forecasts.members import Membership, MeterLink, read_memberships
from fairfeeder.readers.tables import Table, capped, is_missing, match_names, read_table
from fairfeeder.readers.tables.names import fold

# The lowest value, whether it is allowed itself, the highest, and the rule in words.
_RANGES = {
    "elasticity": (0, False, math.inf, "above 0; leave out the minus sign"),
    "pv_kwp": (0, True, math.inf, "0 or more"),
    "pv_tilt": (0, True, 90, "from 0 (flat) to 90 degrees"),
    "pv_azimuth": (0, True, 360, "from 0 to 360 degrees clockwise from north; south is 180"),
    "utility_a": (0, False, math.inf, "above 0"),
    "utility_b": (0, False, math.inf, "above 0"),
    "inverter_kva": (0, True, math.inf, "0 or more"),
    "import_price": (0, True, math.inf, "0 or more"),
    "export_price": (-math.inf, True, math.inf, "a number"),
    "standing_charge": (0, True, math.inf, "0 or more"),
}
_PRESENT_TERMS = ("import_price", "export_price", "standing_charge")
_OTHER_SCALE = re.compile(
    r"\b(?:c|ct|cents?|p|pence|rp|[öø]re|mwh|a|y|yr|year|jahr|jaar|month|monat|maand)\b|¢|cent"
)
"""In the unit of a column of money, which is read per kWh or day, in the site's currency."""
_ANSWERS = {
    **dict.fromkeys(("true", "yes", "y", "1", "1.0", "1,0", "ja", "wahr", "waar", "vrai"), 1.0),
    **dict.fromkeys(("false", "no", "n", "0", "0.0", "0,0", "nein", "nee"), 0.0),
    **dict.fromkeys(("falsch", "onwaar", "faux"), 0.0),
}
"""Spreadsheets write their true and false in their own language."""
MAX_HOUSEHOLDS = 200_000
"""Rows of the file. A day's plan takes about a gigabyte for each 100,000."""
REQUIRED_COLUMNS = ("household", "bus")
OPTIONAL_COLUMNS = ("aggregator", "phase", *_RANGES, "controlled", "meter", "from", "until")
_ALIASES = {
    **{
        f"{name}_{suffix}": name
        for name in ("household", "bus", "aggregator", "meter")
        for suffix in ("id", "name")
    },
    **dict.fromkeys(("pv_kw", "kwp", "pv_size_kw", "pv_size_kwp"), "pv_kwp"),
    **dict.fromkeys(("tilt", "tilt_deg", "pv_tilt_deg"), "pv_tilt"),
    **dict.fromkeys(("azimuth", "azimuth_deg", "pv_azimuth_deg"), "pv_azimuth"),
    **dict.fromkeys(("meter_number", "meter_no"), "meter"),
    **dict.fromkeys(("valid_from", "member_from", "from_date"), "from"),
    **dict.fromkeys(("to", "valid_to", "valid_until", "member_until", "to_date"), "until"),
}
_HIGHEST_USUAL_ELASTICITY = 2
_REPEAT_IT = "Each of a household's rows stands alone, so repeat the size, or write 0."
_PHASE_LETTERS = str.maketrans("abc", "123", "l.,-+/ ")
_ROUNDED_NUMBER = re.compile(r"\d[.,]\d+E\+\d\d")


@dataclass(frozen=True)
class Aggregator:
    name: str
    bus: str
    phase: str | None
    place: str
    """Where the households file first names it."""


@dataclass(frozen=True, eq=False)
class Roster:
    """Households, sorted by name. NaN stands for a value that is not given.

    `read_roster` gives all who were or will be members, each as its last row describes it.
    `on` gives the members of one day.
    """

    file: str
    households: tuple[str, ...]
    places: tuple[str, ...]
    aggregator: Ints
    """Index into `aggregators`."""
    aggregators: tuple[Aggregator, ...]
    elasticity: Floats
    pv_kwp: Floats
    pv_tilt: Floats
    pv_azimuth: Floats
    utility_a: Floats
    utility_b: Floats
    inverter_kva: Floats
    controlled: Floats
    """0 for a home that has no controller."""
    warnings: tuple[str, ...] = field(default=())
    meter: tuple[str, ...] = ()
    """By household: the meter that its row names, and by default its own name."""
    meters: tuple[MeterLink, ...] = ()
    """These households' meters on all days; by default each has its `meter` for ever."""
    listing: Listing | None = None
    """The households file, if any of its rows is dated."""
    import_price: Floats = field(default_factory=lambda: np.empty(0))
    export_price: Floats = field(default_factory=lambda: np.empty(0))
    standing_charge: Floats = field(default_factory=lambda: np.empty(0))
    """What a home pays today, per kWh and per day. Only the file has these; no run stores them."""
    highest_pv_kw: Floats = field(default_factory=lambda: np.empty(0))
    """Read so far. Only a plan knows it, and only if its inverters follow curves."""

    def __post_init__(self) -> None:
        for name in (*_PRESENT_TERMS, "highest_pv_kw"):
            if not len(getattr(self, name)):
                object.__setattr__(self, name, np.full(len(self.households), np.nan))
        object.__setattr__(self, "meter", self.meter or self.households)
        if not self.meters:
            own = tuple(MeterLink(meter, at) for at, meter in enumerate(self.meter))
            object.__setattr__(self, "meters", own)

    @property
    def has_controller(self) -> Bools:
        return self.controlled != 0

    def on(self, day: date) -> Roster:
        if self.listing is None:
            return self
        rows = self.listing.rows_on(day)
        if not rows:
            fix = "Check the `from` and `until` days."
            raise InputError(Problem(self.file, "", f"No household is a member on {day}.", fix))
        return self.listing.roster(rows)

    def members_on(self, day: date) -> Bools:
        """By household."""
        is_member = np.zeros(len(self.households), bool)
        is_member[[link.household for link in self.meters if link.covers(day)]] = True
        return is_member


@dataclass(frozen=True, eq=False)
class Listing:
    """The rows of a households file. A new meter or a move gives a household several."""

    file: str
    memberships: tuple[Membership, ...]
    places: tuple[str, ...]
    aggregators: tuple[Aggregator, ...]
    numbers: dict[str, Floats]
    """These four are by row."""
    warnings: tuple[str, ...] = ()

    def rows_on(self, day: date) -> list[int]:
        return [row for row, each in enumerate(self.memberships) if each.covers(day)]

    def last_rows(self) -> list[int]:
        days = [each.first_day or date.min for each in self.memberships]
        in_time = sorted(range(len(days)), key=days.__getitem__)
        return list({self.memberships[row].household: row for row in in_time}.values())

    def roster(self, rows: Sequence[int]) -> Roster:
        """The households of these rows, of which each has one."""
        rows = sorted(rows, key=lambda row: natural_order(self.memberships[row].household))
        household = {self.memberships[row].household: at for at, row in enumerate(rows)}
        used = {self.aggregators[row].name: self.aggregators[row] for row in rows}
        aggregator = {name: at for at, name in enumerate(sorted(used, key=natural_order))}
        links = [
            MeterLink(each.meter, household[each.household], each.first_day, each.last_day)
            for each in self.memberships
            if each.household in household
        ]
        links.sort(key=lambda link: (link.household, link.first_day or date.min))
        is_dated = any(each.first_day or each.last_day for each in self.memberships)
        return Roster(
            file=self.file,
            households=tuple(household),
            places=tuple(self.places[row] for row in rows),
            aggregator=np.array([aggregator[self.aggregators[row].name] for row in rows]),
            aggregators=tuple(used[name] for name in aggregator),
            warnings=self.warnings,
            meter=tuple(self.memberships[row].meter for row in rows),
            meters=tuple(links),
            listing=self if is_dated else None,
            **{name: values[rows] for name, values in self.numbers.items()},
        )


def read_roster(
    path: Path,
    *,
    buses: Collection[str] | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
) -> Roster:
    """Read the households file. Given the feeder's `buses`, their spelling is the one kept.

    A mapping gives the bus that each name stands for.
    """
    _, listing = _read_listing(path, buses, encoding, decimal)
    return listing.roster(listing.last_rows())


def read_contacts(
    path: Path, *, encoding: str | None = None, decimal: str | None = None
) -> dict[str, Contact]:
    """The people in the households file, by the folded name of their household."""
    table, listing = _read_listing(path, None, encoding, decimal)
    return contacts_in(table, list(listing.memberships))


def _read_listing(
    path: Path, buses: Collection[str] | None, encoding: str | None, decimal: str | None
) -> tuple[Table, Listing]:
    expect = (*REQUIRED_COLUMNS, *OPTIONAL_COLUMNS)
    table = read_table(path, expect=expect, encoding=encoding, decimal=decimal)
    if len(table) > MAX_HOUSEHOLDS:
        message = f"It has {len(table):,} rows of households; the limit is {MAX_HOUSEHOLDS:,}."
        raise InputError(Problem(table.name, "", message, "Split the feeder into sites."))
    columns = table.locate(REQUIRED_COLUMNS, OPTIONAL_COLUMNS, _ALIASES)
    if not len(table):
        raise InputError(Problem(table.name, "", "It lists no households.", "Add a row for each."))

    def optional_text(name: str) -> list[str]:
        if name not in columns:
            return [""] * len(table)
        cells = table.text(columns[name])
        blank = {cell for cell in set(cells) if is_missing(cell)}
        return ["" if cell in blank else cell for cell in cells]

    names = _one_spelling(table.text(columns["household"]), fold)
    meters = optional_text("meter")
    bus = _spell_buses(table.text(columns["bus"]), buses)
    phase = _one_spelling(optional_text("phase"), _phase_key)
    given = _one_spelling(optional_text("aggregator"), lambda name: fold(name).rstrip("."))
    problems = _name_problems(table, names, meters, bus)
    memberships = read_memberships(table, columns, names, meters, problems)
    numbers = _read_numbers(table, columns, problems)
    numbers["controlled"] = _read_answers(table, columns, optional_text("controlled"), problems)

    owners = [
        name or (f"{at}.{on}" if on else at) for name, at, on in zip(given, bus, phase, strict=True)
    ]
    aggregators = _gather_aggregators(table, owners, bus, phase, problems)
    if problems:
        raise InputError(capped(problems, 50))

    warnings = [*table.notes, *language_warnings(table)]
    if unused := table.unused(columns | contact_columns(table)):
        warnings.append(
            f"{table.name}: ignored the columns {listed_in_quotes(unused)}. "
            f"The optional ones are {', '.join((*OPTIONAL_COLUMNS, *CONTACT_COLUMNS))}."
        )
    if (high := numbers["elasticity"] > _HIGHEST_USUAL_ELASTICITY).any():
        row = int(high.argmax())
        message = f"{numbers['elasticity'][row]:g} is implausibly high."
        fix = "Check for a percentage, or a decimal comma in the cell before."
        warnings.append(str(table.cell_problem(row, columns["elasticity"], message, fix)))
    warnings += _dropped_roofs(table, memberships, bus, numbers["pv_kwp"])
    return table, Listing(
        table.name,
        tuple(memberships),
        tuple(table.place(row) for row in range(len(table))),
        tuple(aggregators[owner] for owner in owners),
        numbers,
        tuple(warnings),
    )


def _dropped_roofs(
    table: Table, memberships: Sequence[Membership], buses: Sequence[str], pv_kwp: Floats
) -> list[str]:
    """A row that was added for a new meter easily lacks the household's other columns."""
    roofs = {
        (memberships[row].household, buses[row]): row for row in np.flatnonzero(pv_kwp > 0).tolist()
    }
    return [
        str(table.problem(row, f"It has no pv_kwp, but {table.place(other)} has.", _REPEAT_IT))
        for row in np.flatnonzero(np.isnan(pv_kwp)).tolist()
        if (other := roofs.get((memberships[row].household, buses[row]))) is not None
    ]


def natural_order(name: str) -> tuple[str, str]:
    """Sorts A2 before A10."""
    return re.sub(r"\d+", lambda digits: digits[0].zfill(20), name.casefold()), name


def _phase_key(phase: str) -> str:
    return "".join(sorted(fold(phase).translate(_PHASE_LETTERS)))


def _one_spelling(cells: list[str], key: Callable[[str], str]) -> list[str]:
    """The cells, each in the commonest of the spellings that share its key."""
    counts = Counter(cells)
    chosen: dict[str, str] = {}
    for spelling in sorted(counts, key=lambda spelling: (-counts[spelling], spelling)):
        chosen.setdefault(key(spelling), spelling)
    respelt = {spelling: chosen[key(spelling)] for spelling in counts}
    return [respelt[cell] for cell in cells]


def _spell_buses(cells: list[str], buses: Collection[str] | None) -> list[str]:
    if buses is None:
        return _one_spelling(cells, fold)
    known, written = list(buses), list(set(cells))
    meant = list(buses.values()) if isinstance(buses, Mapping) else known
    found = zip(written, match_names(written, known), strict=True)
    respelt = {name: meant[at] if at >= 0 else name for name, at in found}
    return [respelt[cell] for cell in cells]


def _name_problems(
    table: Table, names: Sequence[str], meters: Sequence[str], buses: Sequence[str]
) -> list[Problem]:
    problems = []
    for row, (name, meter, bus) in enumerate(zip(names, meters, buses, strict=True)):
        if not name:
            problems.append(table.problem(row, "The household has no name.", "Give it one."))
        for rounded in filter(_ROUNDED_NUMBER.fullmatch, (name, meter)):
            message = f"{quoted(rounded)} is a long number that a spreadsheet has rounded."
            problems.append(table.problem(row, message, "Export the column as text."))
        if not bus:
            message = f"Household {quoted(name)} has no bus."
            problems.append(table.problem(row, message, "Name one of the feeder's buses."))
    return problems


def _read_numbers(
    table: Table, columns: dict[str, int], problems: list[Problem]
) -> dict[str, Floats]:
    numbers = {name: np.full(len(table), np.nan) for name in _RANGES}
    numeric = [columns[name] for name in _RANGES if name in columns]
    for name, (lowest, reachable, highest, rule) in _RANGES.items():
        if name not in columns:
            continue
        header = f"{table.columns[columns[name]]} {table.units[columns[name]]}".strip()
        if name in _PRESENT_TERMS and _OTHER_SCALE.search(fold(header)):
            fix = f"Give it in the site's currency per {'kWh' if 'price' in name else 'day'}."
            message = f"Column {quoted(header)} is in another unit."
            problems.append(Problem(table.name, "header", message, fix))
        values, unreadable = table.numbers(columns[name], numeric)
        outside = (values < lowest if reachable else values <= lowest) | (values > highest)
        problems += unreadable + capped(
            table.cell_problem(row, columns[name], f"It is {values[row]:g}.", f"It must be {rule}.")
            for row in np.flatnonzero(outside).tolist()
        )
        numbers[name] = values
    halves = np.isnan(numbers["utility_a"]) != np.isnan(numbers["utility_b"])
    problems += capped(
        table.problem(row, "Only one of utility_a and utility_b is given.", "Give both or neither.")
        for row in np.flatnonzero(halves).tolist()
    )
    return numbers


def _read_answers(
    table: Table, columns: dict[str, int], cells: list[str], problems: list[Problem]
) -> Floats:
    fix = "Write true or false. An empty cell means true."
    problems += capped(
        table.cell_problem(row, columns["controlled"], f"It is {quoted(cell)}.", fix)
        for row, cell in enumerate(cells)
        if cell and cell.casefold() not in _ANSWERS
    )
    return np.array([_ANSWERS.get(cell.casefold(), np.nan) for cell in cells])


def _gather_aggregators(
    table: Table, owners: list[str], buses: list[str], phases: list[str], problems: list[Problem]
) -> dict[str, Aggregator]:
    def connection(row: int) -> str:
        return f"bus {quoted(buses[row])}" + (
            f", phase {quoted(phases[row])}" if phases[row] else ""
        )

    first_rows: dict[str, int] = {}
    for row, owner in enumerate(owners):
        if not buses[row]:
            continue
        first = first_rows.setdefault(owner, row)
        if (buses[row], phases[row]) != (buses[first], phases[first]):
            problems.append(
                table.problem(
                    row,
                    f"Aggregator {quoted(owner)} is on {connection(row)} here, but on "
                    f"{connection(first)} in {table.place(first)}.",
                    "An aggregator has one price, so give each connection its own.",
                )
            )
    return {
        name: Aggregator(name, buses[row], phases[row] or None, table.place(row))
        for name, row in first_rows.items()
    }
