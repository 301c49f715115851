"""Whose values a table holds: by its headers, a column of names, its titles or its path."""

import re
from dataclasses import dataclass, field, replace
from functools import lru_cache
from pathlib import PurePath

import numpy as np

from fairfeeder.core.arrays import Ints
from fairfeeder.core.errors import InputError, Problem
from fairfeeder.core.messages import listed_in_quotes, quoted
from fairfeeder.readers.series import headers
from fairfeeder.readers.series.local_stamps import distinct
from fairfeeder.readers.series.meanings import Meaning, meaning_of
from fairfeeder.readers.series.quality import is_quality_header
from fairfeeder.readers.series.request import SeriesRequest
from fairfeeder.readers.series.time_columns import find_column, sample
from fairfeeder.readers.series.units import remark_in, unit_in, without_unit
from fairfeeder.readers.settings import FileSettings
from fairfeeder.readers.tables import Table, match_names
from fairfeeder.readers.tables.header import edge_columns
from fairfeeder.readers.tables.names import column_key, fold, tidy

SAMPLE_ROWS = 400
_TOKEN = re.compile(r"[^\W_]+")
_DIRECTION_IN_A_TITLE = re.compile(
    r"(?i):[12]\.(?:8|9|29)\.\d|^(?:einspeisung|injection|production|consommation|verbrauch|bezug)$"
)
_LONG_ID = 5
_MOST_TOKENS = 8


class NoHouseholdError(InputError):
    """Nothing in the file is about any of the site's households."""

    strangers: tuple[str, ...] = ()
    """Whose the file seems to be."""


@dataclass(frozen=True)
class Owners:
    """Indices into the names asked for. One of the first three fields is set."""

    by_column: dict[int, tuple[int, str]] = field(default_factory=dict)
    """In a wide table: each column's owner, and the rest of its header."""
    column: int | None = None
    """In a long table: the column of names."""
    of_file: int | None = None
    by_row: Ints | None = None
    """With `column`; -1 in rows of names that were not asked for."""
    name_words: str = ""
    """The file's name without the owner's; or `feed-in`, if its titles say that it is one."""
    folder_words: str = ""
    strangers: list[str] = field(default_factory=list)
    respelt: list[str] = field(default_factory=list)


def find_owners(
    table: Table, rows: Ints, free: list[int], settings: FileSettings, request: SeriesRequest
) -> Owners:
    owners, stem = _owners(table, rows, free, settings, request), stem_of(table.name)
    if owners.of_file is not None:
        own = re.escape(request.households[owners.of_file])
        stem = re.sub(rf"(?i)(?<![^\W_]){own}(?![^\W_])", " ", stem, count=1).strip(" ._-")
    said = {meaning_of(title).flow for title in table.titles if _DIRECTION_IN_A_TITLE.search(title)}
    if said and said <= {"export", "generation"}:
        stem = "feed-in"
    return replace(owners, name_words=stem, folder_words=" ".join(request.folders[-2:]))


def _owners(
    table: Table, rows: Ints, free: list[int], settings: FileSettings, request: SeriesRequest
) -> Owners:
    names = request.households
    if settings.household_column is not None:
        by = find_column(table, settings.household_column, "household_column")
    elif ((targets := _named_columns(table, free, names)) >= 0).any():
        return _wide(table, free, targets, names)
    elif (found := _household_column(table, rows, free, names)) is not None:
        by = found
    elif (owner := _owner_of_file(table, request)) >= 0:
        return Owners(of_file=owner)
    elif (wide := _wide(table, free, targets, names)).by_column:
        return wide
    elif request.sole_owner:
        return Owners(of_file=0)
    else:
        raise _nobody(table, rows, free, request)

    spellings, codes = distinct(table, rows, [by])
    cells = [tidy(text) for text in spellings.to_pylist()]
    targets = np.array(match_names(cells, names))
    strangers, respelt = odd_names(cells, targets, names)
    if (targets < 0).all():
        message = f"None of {listed_in_quotes(cells, 3)} is one of the site's {request.noun}s."
        place = f"column {quoted(table.columns[by])}"
        error = NoHouseholdError(Problem(table.name, place, message, _how_to_list(request)))
        error.strangers = tuple(strangers)
        raise error
    return Owners(column=by, by_row=targets[codes], strangers=strangers, respelt=respelt)


def _how_to_list(request: SeriesRequest) -> str:
    ids = " Meters' IDs go in the households file's `meter` column." * (request.noun == "household")
    return f"Use the {request.noun}s' names, or set `household_column`.{ids}"


def _nobody(table: Table, rows: Ints, free: list[int], request: SeriesRequest) -> NoHouseholdError:
    lack = "No column is named after a household".replace("household", request.noun)
    message = (
        f"{lack} ({listed_in_quotes(request.households, 3)}) "
        f"or lists them, nor is the file or its folder. "
        f"It has {listed_in_quotes(table.columns, 8)}."
    )
    error = NoHouseholdError(Problem(table.name, "header", message, _how_to_list(request)))
    listing = [at for at in free if headers.words(table.columns[at]) & headers.HOUSEHOLD - {"home"}]
    listing = [at for at in listing if unit_in(table.columns[at]) is None]
    cells = distinct(table, rows, listing[:1])[0].to_pylist() if listing else [stem_of(table.name)]
    error.strangers = tuple(filter(None, map(tidy, cells)))
    return error


def may_be_long(table: Table, settings: FileSettings, request: SeriesRequest) -> bool:
    """Whether only a column of names can say whose values these are."""
    every = list(range(len(table.columns)))
    targets = _named_columns(table, every, request.households)
    is_wide = _wide(table, every, targets, request.households).by_column
    return bool(settings.household_column) or not (is_wide or _owner_of_file(table, request) >= 0)


def odd_names(cells: list[str], targets: Ints, names: tuple[str, ...]) -> tuple[list[str], ...]:
    """Those that match no name, and those that match one in another spelling."""
    pairs = list(zip(cells, targets.tolist(), strict=True))
    return (
        [cell for cell, at in pairs if at < 0 and cell],
        [cell for cell, at in pairs if at >= 0 and cell != names[at]],
    )


def stem_of(file: str) -> str:
    return re.sub(
        r"(?i)(?:\.(?:csv|tsv|txt|xlsx|xml|json|parquet|gz|zip))+$", "", PurePath(file).name
    )


def _named_after(file: str, names: tuple[str, ...]) -> int:
    """The name that the file has, or -1. `1.2.csv` is not household 1's."""
    path = PurePath(file)
    stems = [path.name]
    while path.suffix and not (path.suffix[1:].isdigit() and len(path.suffix) < len(".2024")):
        path = PurePath(path.stem)
        stems.append(path.name)
    return next((at for at in match_names(stems, names) if at >= 0), -1)


def _owner_of_file(table: Table, request: SeriesRequest) -> int:
    """A meter's ID anywhere outranks a household's name, as in `H1/540001.csv`."""
    names = request.households
    titles = [at for title in table.titles for at, _ in _inside(title, names, only_ids=True)]
    folders = [at for at in match_names(request.folders[::-1], names) if at >= 0]
    in_name = [at for at, _ in _inside(stem_of(table.name), names)]
    in_folders = [at for folder in request.folders[::-1] for at, _ in _inside(folder, names)]
    exact = [at for at in [_named_after(table.name, names)] if at >= 0]
    places = [exact, titles, folders[:1], in_name, in_folders[:1]]
    ids = [[at for at in place if at < request.meter_ids] for place in places]
    found = sorted(set(next(filter(None, [*ids, *places]), [-1])))
    if len(found) > 1:
        message = f"The file could be that of {listed_in_quotes(names[at] for at in found)}."
        raise InputError(Problem(table.name, "", message, "Name it after one meter or household."))
    return found[0]


@lru_cache(maxsize=4)
def _by_tokens(names: tuple[str, ...]) -> dict[tuple[str, ...], int]:
    index: dict[tuple[str, ...], int] = {}
    for at, name in enumerate(names):
        tokens = tuple(_TOKEN.findall(fold(name)))
        index[tokens] = -1 if tokens in index else at
    return index


def _inside(text: str, names: tuple[str, ...], only_ids: bool = False) -> list[tuple[int, str]]:
    """The names that stand in the text as whole words, each with the rest of the text.

    A short name, such as `7` or `A`, may as well be a date's part or a phase, so it has to lead.
    """
    index, text = _by_tokens(names), fold(text)
    spans, found, first = list(_TOKEN.finditer(text)), [], 0
    tokens = [span[0] for span in spans]
    while first < len(tokens):
        stops = range(min(first + _MOST_TOKENS, len(tokens)), first, -1)
        stop = next((n for n in stops if index.get(tuple(tokens[first:n]), -1) >= 0), None)
        if stop is None:
            first += 1
            continue
        name, following = "".join(tokens[first:stop]), "".join(tokens[stop : stop + 1])
        is_id = len(name) >= _LONG_ID and any(map(str.isdigit, name))
        is_distinct = not name.isdigit() and len(name) > 1 and meaning_of(name) == Meaning()
        is_distinct &= len(name) > 3 or not name.isalpha()
        leads = first == 0 and not (name.isdigit() and following.isdigit() and len(following) < 4)
        if is_id or (not only_ids and (is_distinct or leads)):
            rest = f"{text[: spans[first].start()]} {text[spans[stop - 1].end() :]}"
            found.append((index[tuple(tokens[first:stop])], _without_brackets(rest)))
        first = stop
    return found


def _without_brackets(text: str) -> str:
    return " ".join(re.sub(r"[()\[\]]", " ", text).split()).strip(" _.:-")


def _named_columns(table: Table, free: list[int], names: tuple[str, ...]) -> Ints:
    """The name that each of the columns has, apart from a remark in brackets, or -1."""
    cells = [table.columns[at] for at in free]
    targets = np.array(match_names(cells, names), int)
    for spell in (without_unit, lambda name: _loose(without_unit(name))):
        unmatched = np.flatnonzero(targets < 0)
        if len(unmatched):
            known = names if spell is without_unit else _loosely(names)
            found = np.array(match_names([spell(cells[at]) for at in unmatched], known))
            # So loose a match never takes a household that has its own column.
            is_taken = np.isin(found, targets)
            is_taken &= [not meaning_of(remark_in(cells[at])).flows for at in unmatched]
            targets[unmatched] = np.where(is_taken, -1, found)
    return targets


@lru_cache(maxsize=4)
def _loosely(names: tuple[str, ...]) -> tuple[str, ...]:
    return tuple(map(_loose, names))


def _loose(name: str) -> str:
    """The name without punctuation, except between digits: `1-12` is not `11-2`."""
    return ".".join(map(column_key, re.split(r"(?<=\d)[\W_]+(?=\d)", name)))


def _wide(table: Table, free: list[int], targets: Ints, names: tuple[str, ...]) -> Owners:
    by_column: dict[int, tuple[int, str]] = {}
    strangers, respelt, owners = [], [], set(targets.tolist())
    for at, owner in zip(free, targets.tolist(), strict=True):
        header = table.columns[at]
        if owner >= 0:
            by_column[at] = owner, "" if header == names[owner] else remark_in(header)
            if header != names[owner] and not by_column[at][1] and unit_in(header) is None:
                respelt.append(header)
        elif not header and table.units[at] and at - 1 in by_column:
            by_column[at] = by_column[at - 1][0], ""  # Under a merged cell.
        elif len(inside := _inside(header, names)) == 1 and _is_remark(*inside[0], names, owners):
            by_column[at] = inside[0]
        elif header and not is_quality_header(header) and header[0] != "#":
            strangers.append(header)
    return Owners(by_column, strangers=strangers, respelt=respelt)


def _is_remark(owner: int, rest: str, names: tuple[str, ...], owners: set[int]) -> bool:
    """`H1 export` is household H1's, but `H1 old` or `H1-2` may be anybody's."""
    is_id = len(names[owner]) >= 2 * _LONG_ID and owner not in owners
    return is_id or meaning_of(rest) != Meaning() or is_quality_header(rest)


def _household_column(
    table: Table, rows: Ints, free: list[int], names: tuple[str, ...]
) -> int | None:
    edges = set(edge_columns(len(table.columns)))
    columns = [at for at in free if at in edges and unit_in(table.columns[at]) is None]
    columns = [at for at in columns if not is_quality_header(table.columns[at])]
    if len(free) < 2 or not columns:
        return None
    ranks = {}
    for at, cells in sample(table, rows, columns, SAMPLE_ROWS).items():
        texts = list(set(cells))
        known = [text for text, to in zip(texts, match_names(texts, names), strict=True) if to >= 0]
        said = headers.words(table.columns[at]) & headers.HOUSEHOLD
        if said <= {"id"} and len(rows) > len(names) and _counts_rows(cells, rows):
            continue
        named = bool(said)
        # A reading or a flag of 1 is not household 1, so numbers need more to go on.
        is_flag = len(known) < min(3, len(names)) and all(len(text) < 3 for text in known)
        all_match = len(known) == len(texts) and not is_flag
        is_id = not any(is_numeric(text) and len(text) < 2 * _LONG_ID for text in known)
        if known and (named or all_match or is_id):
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


def is_numeric(cell: str) -> bool:
    return any(map(str.isdigit, cell)) and not cell[0].isalpha()
