"""Which cells hold whose values."""

import re
from dataclasses import dataclass, field
from pathlib import PurePath

import numpy as np

from fairfeeder.core.arrays import Bools, Ints
from fairfeeder.core.errors import InputError, Problem
from fairfeeder.core.messages import listed_in_quotes, quoted
from fairfeeder.readers.series import headers
from fairfeeder.readers.series.day_rows import VALUE_COLUMN
from fairfeeder.readers.series.local_stamps import distinct
from fairfeeder.readers.series.time_columns import find_column, sample
from fairfeeder.readers.series.units import remark_in, unit_in, without_unit
from fairfeeder.readers.settings import FileSettings
from fairfeeder.readers.tables import Table, capped, match_names
from fairfeeder.readers.tables.header import edge_columns
from fairfeeder.readers.tables.names import column_key, tidy

_SAMPLE_ROWS = 400
_SERIAL = re.compile(r"^\d{10,20}$|[A-DF-Z]\d")


class NoHouseholdError(InputError):
    """Nothing in the file is about any of the site's households."""


class NoRowError(InputError):
    """No row has what `where` asks for."""


@dataclass(frozen=True)
class Layout:
    """A wide table has a target for each value column; a long one has a target for each row."""

    values: Ints
    targets: Ints
    """Indices into the households; -1 in rows of households that the site does not have."""
    household_column: int | None = None
    strangers: list[str] = field(default_factory=list)
    """Names in the table that are not the site's."""
    respelt: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


def select_rows(table: Table, settings: FileSettings) -> Ints:
    rows = np.arange(len(table))
    for name, wanted in settings.where.items():
        column = find_column(table, name, "where")
        spellings, codes = distinct(table, rows, [column])
        texts = [tidy(text) for text in spellings.to_pylist()]
        choices = list(map(str, wanted if isinstance(wanted, tuple) else [wanted]))
        matching = np.array(match_names(texts, choices)) >= 0
        if not matching.any():
            message = f"No row has {listed_in_quotes(choices)}, which `where` asks for."
            place = f"column {quoted(table.columns[column])}"
            raise NoRowError(
                Problem(table.name, place, message, f"It has {listed_in_quotes(texts, 20)}.")
            )
        rows = rows[matching[codes]]
    return rows


def find_layout(
    table: Table,
    rows: Ints,
    taken: set[int],
    settings: FileSettings,
    quantity: str,
    households: tuple[str, ...],
) -> Layout:
    """`taken` holds the time columns. A price has no households."""
    taken = taken | {find_column(table, name, "where") for name in settings.where}
    free = [at for at in range(len(table.columns)) if at not in taken]

    warnings: list[str] = []

    def value_column(*others: int) -> Ints:
        candidates = [at for at in free if at not in others]
        if settings.column is not None:
            return np.array([find_column(table, settings.column, "column")])
        if table.columns[-1] == VALUE_COLUMN:
            column = len(table.columns) - 1
        else:
            column = _value_column(table, rows, candidates, quantity)
        if _is_other(label := f"{table.columns[column]} {table.units[column]}", quantity):
            raise _other_quantity(table, "header", label, quantity, "Name one with `column`.")
        _refuse_other_channel(table, rows, [at for at in candidates if at != column], quantity)
        if quantity == "demand":
            warnings.extend(_beside_an_export(table, rows, candidates, column))
        return np.array([column])

    if quantity == "price":
        return Layout(value_column(), np.zeros(1, int))
    if settings.household_column is not None:
        by = find_column(table, settings.household_column, "household_column")
    elif wide := _wide(table, free, households, settings.column, quantity):
        return wide
    elif (found := _household_column(table, rows, free, households)) is not None:
        by = found
    elif (owner := _owner(table.name, households)) >= 0:
        suffixes = PurePath(table.name).name[len(households[owner]) :]
        if settings.column is None and _is_other(suffixes, quantity):
            fix = "If the file is right, name its values with `column`."
            raise _other_quantity(table, "", suffixes, quantity, fix)
        return Layout(value_column(), np.array([owner]), warnings=warnings)
    else:
        message = (
            f"No column is named after a household ({listed_in_quotes(households, 3)}) "
            f"or lists them. It has {listed_in_quotes(table.columns, 8)}."
        )
        fix = "Use the households' names, or set `household_column`."
        raise NoHouseholdError(Problem(table.name, "header", message, fix))

    spellings, codes = distinct(table, rows, [by])
    names = [tidy(text) for text in spellings.to_pylist()]
    targets = np.array(match_names(names, households))
    if (targets < 0).all():
        message = f"None of {listed_in_quotes(names, 3)} is one of the site's households."
        raise NoHouseholdError(Problem(table.name, f"column {quoted(table.columns[by])}", message))
    return Layout(
        value_column(by), targets[codes], by, *odd_names(names, targets, households), warnings
    )


def may_be_long(table: Table, settings: FileSettings, households: tuple[str, ...]) -> bool:
    """Whether only a column of names can say whose values these are."""
    is_wide = (_named_columns(table, list(range(len(table.columns))), households) >= 0).any()
    return bool(settings.household_column) or not (is_wide or _owner(table.name, households) >= 0)


def _owner(file: str, households: tuple[str, ...]) -> int:
    """The household that the file is named after, or -1. `1.2.csv` is not household 1's."""
    path = PurePath(file)
    stems = [path.name]
    while path.suffix and not (path.suffix[1:].isdigit() and len(path.suffix) < len(".2024")):
        path = PurePath(path.stem)
        stems.append(path.name)
    return next((at for at in match_names(stems, households) if at >= 0), -1)


def odd_names(
    names: list[str], targets: Ints, households: tuple[str, ...]
) -> tuple[list[str], list[str]]:
    pairs = list(zip(names, targets.tolist(), strict=True))
    return (
        [name for name, at in pairs if at < 0 and name],
        [name for name, at in pairs if at >= 0 and name != households[at]],
    )


def _named_columns(table: Table, free: list[int], households: tuple[str, ...]) -> Ints:
    """The household that each of the columns is named after, or -1."""
    names = [table.columns[at] for at in free]
    targets = np.array(match_names(names, households), int)
    for spell in (without_unit, lambda name: _loose(without_unit(name))):
        unmatched = np.flatnonzero(targets < 0)
        if len(unmatched):
            known = households if spell is without_unit else list(map(_loose, households))
            found = np.array(match_names([spell(names[at]) for at in unmatched], known))
            # So loose a match never takes a household that has its own column.
            targets[unmatched] = np.where(np.isin(found, targets), -1, found)
    return targets


def _by_remark(
    table: Table, remarks: list[str], targets: Ints, chosen: str | None, quantity: str
) -> tuple[Bools, list[str]]:
    """Which of the households' columns hold the quantity, by remarks as in `H1 (export)`."""
    matched = targets >= 0
    kinds = sorted({remark for remark, at in zip(remarks, targets, strict=True) if at >= 0} - {""})
    if chosen is not None:
        fitting = [kind for kind in kinds if column_key(kind) == column_key(chosen)]
        fitting = fitting or [kind for kind in kinds if column_key(chosen) in column_key(kind)]
        if not fitting:
            message = "The table has a column for each household, so `column` cannot apply."
            fix = f"Name one of {listed_in_quotes(kinds)}." if kinds else "Remove the key."
            raise InputError(Problem(table.name, "header", message, fix))
        named = matched & np.isin(remarks, fitting)
        return named | (matched & (np.array(remarks) == "") & ~np.isin(targets, targets[named])), []
    others = [kind for kind in kinds if _is_other(kind, quantity)]
    kept = matched & ~np.isin(remarks, others)
    # Beside an export stands an import, which lacks what the roof supplied.
    is_metered = [kind for kind in others if headers.quantity_in(kind, quantity) == "export"]
    unsettled = matched & ~kept & (np.isin(remarks, is_metered) | ~np.isin(targets, targets[kept]))
    if unsettled.any():
        fix = f"Set `column` to the remark of the columns to use: {listed_in_quotes(kinds)}."
        raise _other_quantity(table, "header", remarks[unsettled.argmax()], quantity, fix)
    unknown = [kind for kind in kinds if headers.quantity_in(kind, quantity) is None]
    # Remarks that differ from home to home are names or addresses.
    if not unknown or len(unknown) == kept.sum() > 1:
        return kept, []
    return kept, [
        f"{table.name}: columns marked {listed_in_quotes(unknown)} were read as the {quantity}. "
        "If that is right, `column` can say so."
    ]


def _wide(
    table: Table, free: list[int], households: tuple[str, ...], chosen: str | None, quantity: str
) -> Layout | None:
    names, targets = [table.columns[at] for at in free], _named_columns(table, free, households)
    if (targets < 0).all():
        return None
    remarks = [
        "" if to < 0 or name == households[to] else remark_in(name)
        for name, to in zip(names, targets.tolist(), strict=True)
    ]
    said = {text: text if headers.quantity_in(text, quantity) else "" for text in set(table.units)}
    remarks = [remark or said[table.units[at]] for remark, at in zip(remarks, free, strict=True)]
    matched, warnings = _by_remark(table, remarks, targets, chosen, quantity)
    counts = np.bincount(targets[matched])
    if counts.max() > 1:
        raise InputError(
            capped(
                Problem(
                    table.name,
                    "header",
                    f"{counts[at]} columns are household {quoted(households[at])}.",
                    "Keep one.",
                )
                for at in np.flatnonzero(counts > 1)
            )
        )
    strangers, respelt = odd_names(names, targets, households)
    respelt = [name for name in respelt if unit_in(name) is None]
    return Layout(np.array(free)[matched], targets[matched], None, strangers, respelt, warnings)


def _loose(name: str) -> str:
    """The name without punctuation, except between digits: `1-12` is not `11-2`."""
    return ".".join(map(column_key, re.split(r"(?<=\d)[\W_]+(?=\d)", name)))


def _household_column(
    table: Table, rows: Ints, free: list[int], households: tuple[str, ...]
) -> int | None:
    edges = set(edge_columns(len(table.columns)))
    columns = [at for at in free if at in edges and unit_in(table.columns[at]) is None]
    if len(free) < 2 or not columns:
        return None
    ranks = {}
    for at, cells in sample(table, rows, columns, _SAMPLE_ROWS).items():
        names = list(set(cells))
        known = [
            name for name, to in zip(names, match_names(names, households), strict=True) if to >= 0
        ]
        said = headers.words(table.columns[at]) & headers.HOUSEHOLD
        if said <= {"id"} and len(rows) > len(households) and _counts_rows(cells, rows):
            continue
        named = bool(said)
        # A reading or a flag of 1 is not household 1, so numbers need more to go on.
        is_flag = len(known) < min(3, len(households)) and all(len(name) < 3 for name in known)
        all_match = len(known) == len(names) and not is_flag
        if known and (named or all_match or not any(map(_is_numeric, known))):
            ranks[at] = (named, len(known))
    best = [at for at, rank in ranks.items() if rank == max(ranks.values())]
    if len(best) > 1:
        rivals = listed_in_quotes(table.columns[at] for at in best)
        message = f"Any of {rivals} could name the households."
        raise InputError(Problem(table.name, "header", message, "Set `household_column`."))
    return best[0] if best else None


def _counts_rows(cells: list[str], rows: Ints) -> bool:
    """Whether a sample, from the first row to the last, is of a running number."""
    if len(set(cells)) < max(len(cells), 2) or not all(map(str.isdecimal, cells)):
        return False
    return abs(int(cells[-1]) - int(cells[0])) == rows[-1] - rows[0]


def _is_numeric(cell: str) -> bool:
    digits = sum(map(str.isdigit, cell))
    return digits > 0 and not cell[0].isalpha()


def _is_other(label: str, quantity: str) -> bool:
    return quantity != "price" and headers.quantity_in(label, quantity) not in (None, quantity)


def _other_quantity(table: Table, place: str, label: str, quantity: str, fix: str) -> InputError:
    said = headers.quantity_in(label, quantity)
    message = f"{quoted(label.strip())} sounds like the {said}, not the {quantity}."
    return InputError(Problem(table.name, place, message, fix))


def _beside_an_export(table: Table, rows: Ints, free: list[int], column: int) -> list[str]:
    exports = [at for at in free if headers.quantity_in(table.columns[at], "demand") == "export"]
    for at, cells in sample(table, rows, exports, _SAMPLE_ROWS).items() if exports else ():
        if any(re.search("[1-9]", cell) for cell in cells):
            export, used = quoted(table.columns[at]), quoted(table.columns[column])
            return [
                f"{table.name}: beside {export}, {used} "
                "may be only what the grid supplied, and not the whole demand. "
                "If it is right, name it with `column`."
            ]
    return []


def _refuse_other_channel(table: Table, rows: Ints, free: list[int], quantity: str) -> None:
    """A column such as `Direction` may say what the values beside it are."""
    for at in free:
        name = table.columns[at]
        if not headers.words(name) & headers.CHANNEL or headers.words(name) & headers.HOUSEHOLD:
            continue
        cells = sample(table, rows, [at], _SAMPLE_ROWS)[at]
        if cells and all(_is_other(cell, quantity) for cell in set(cells)):
            fix = f"If it is right, set where = {{ {quoted(name)} = {quoted(cells[0])} }}."
            raise _other_quantity(table, f"column {quoted(name)}", cells[0], quantity, fix)


def _value_column(table: Table, rows: Ints, free: list[int], quantity: str) -> int:
    free = [at for at in free if table.columns[at]] or free
    if len(free) == 1:
        return free[0]
    cells = sample(table, rows, free, _SAMPLE_ROWS) if free else {}
    words = {at: headers.words(table.columns[at]) for at in free}

    def has_unit(at: int) -> bool:
        unit = unit_in(f"{table.columns[at]} {table.units[at]}".strip())
        return unit is not None and (unit.kind == "price") == (quantity == "price")

    def is_named(at: int) -> bool:
        said = headers.quantity_in(table.columns[at], quantity)
        return said == quantity or bool(words[at] & headers.QUANTITY[quantity])

    def is_value(at: int) -> bool:
        if not cells[at]:
            return has_unit(at) or is_named(at)
        numbers = [cell for cell in cells[at] if _is_numeric(cell) and not _SERIAL.search(cell)]
        return 2 * len(numbers) > len(cells[at])

    candidates = [at for at in free if is_value(at) and not words[at] & headers.NOT_A_VALUE]
    marked = [at for at in candidates if has_unit(at) or is_named(at)] or candidates
    preferred = [at for at in marked if has_unit(at) and is_named(at)]
    day_ahead = [at for at in marked if quantity == "price" and {"day", "ahead"} <= words[at]]
    for choice in (marked, day_ahead, preferred if quantity != "price" else []):
        if len(choice) == 1:
            return choice[0]
    if marked:
        rivals = listed_in_quotes((table.columns[at] for at in marked), 20)
        message = f"Any of {rivals} could be the {quantity}."
    else:
        message = (
            f"No column of {listed_in_quotes(table.columns, 8)} holds numbers for the {quantity}."
        )
    raise InputError(Problem(table.name, "header", message, "Name one with `column`."))
