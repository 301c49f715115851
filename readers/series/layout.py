"""Which cells hold whose values."""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cache

import numpy as np

from fairfeeder.core.arrays import Bools, Ints
from fairfeeder.core.errors import InputError, Problem
from fairfeeder.core.messages import listed_in_quotes, quoted
from fairfeeder.readers.series.channels import Candidate, OtherQuantityError
from fairfeeder.readers.series.grid_channels import GridChoice
from fairfeeder.readers.series.local_stamps import distinct
from fairfeeder.readers.series.meanings import Meaning, meaning_of
from fairfeeder.readers.series.owners import Owners, find_owners
from fairfeeder.readers.series.parts import Channel
from fairfeeder.readers.series.quality import is_quality_header
from fairfeeder.readers.series.request import SeriesRequest
from fairfeeder.readers.series.row_kinds import MoreKinds, RowKinds, find_kinds, kind_words
from fairfeeder.readers.series.single_channel import SingleChoice
from fairfeeder.readers.series.time_columns import find_column
from fairfeeder.readers.series.units import unit_in
from fairfeeder.readers.series.value_columns import price_column, value_columns
from fairfeeder.readers.settings import FileSettings
from fairfeeder.readers.tables import Table, match_names
from fairfeeder.readers.tables.names import column_key, tidy


class NoRowError(InputError):
    """No row has what `where` asks for."""


@dataclass(frozen=True)
class Selection:
    """The cells of one channel: some columns, in the rows of one kind."""

    channel: Channel
    label: str
    """What the file calls it."""
    values: Ints
    """A column for each of `targets`; in a long table, one for them all."""
    targets: Ints
    """Indices into the names that were asked for."""
    quality: Ints
    """The column of flags for each of `values`, or -1."""
    kind: int = 0
    is_cumulative: bool = False
    """Whether the words say so."""


@dataclass(frozen=True)
class Layout:
    selections: list[Selection]
    owners: Owners = field(default_factory=Owners)
    kinds: RowKinds = field(default_factory=RowKinds)
    warnings: list[str] = field(default_factory=list)

    @property
    def values(self) -> Ints:
        return np.unique(np.concatenate([each.values for each in self.selections]))


def select_rows(table: Table, settings: FileSettings) -> Ints:
    rows = np.arange(len(table))
    for name, given in settings.where.items():
        column = find_column(table, name, "where")
        spellings, codes = distinct(table, rows, [column])
        texts = [tidy(text) for text in spellings.to_pylist()]
        choices = list(map(str, given if isinstance(given, tuple) else [given]))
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
    times: set[int],
    settings: FileSettings,
    request: SeriesRequest,
    glossary: Mapping[str, str],
    more_kinds: MoreKinds | None = None,
) -> Layout:
    """`glossary` gives plain words for a supplier's codes. Where the table is a slice of a larger
    one, `more_kinds` gives all its kinds of row, and every meter is taken to have them."""
    filters = {find_column(table, name, "where") for name in settings.where}
    free = sorted(set(range(len(table.columns))) - times - filters)
    if request.quantity == "price":
        values, first = np.array([price_column(table, rows, free, settings)]), np.zeros(1, int)
        return Layout([Selection(Channel("price"), "", values, first, first - 1)])
    owners = find_owners(table, rows, free, settings, request)
    flags = [at for at in free if _is_flag(table, at, owners)]
    is_flag = set(flags)
    free = [at for at in free if at not in is_flag and at != owners.column]
    columns = (
        [at for at in owners.by_column if at not in is_flag]
        if owners.by_column
        else value_columns(table, rows, free, settings, request.quantity)
    )
    others = sorted(set(free).difference(columns, owners.by_column))
    kinds = find_kinds(table, rows, others, filters, owners.column, settings, glossary, more_kinds)
    is_slice = more_kinds is not None
    offers = _offers(table, rows, owners, columns, kinds, len(request.households), is_slice)
    layout = Layout([], owners, kinds)
    _choose(table, rows, layout, offers, flags, settings, request, glossary)
    if owners.by_column:
        _check_remarks(table, layout, settings, request.quantity)
        used = {table.columns[at] for at in kinds.columns}
        strangers = [name for name in owners.strangers if name not in used]
        return replace(layout, owners=replace(owners, strangers=strangers))
    return layout


def _is_flag(table: Table, at: int, owners: Owners) -> bool:
    header = owners.by_column[at][1] if at in owners.by_column else table.columns[at]
    if at in owners.by_column:
        header = header or table.units[at]
    # `Estimated consumption` is a value, and `Quality consumption` a flag.
    is_value = unit_in(header) or meaning_of(header).flows
    return is_quality_header(header) and (not is_value or "estim" not in header.lower())


@dataclass(frozen=True)
class _Offer:
    """What some meters all have: the same columns, or columns headed alike, and kinds of row."""

    targets: Ints
    headers: tuple[str, ...]
    columns: Ints
    """Meters by headers; one row if the meters share their columns."""
    kinds: tuple[int, ...]


def _offers(
    table: Table,
    rows: Ints,
    owners: Owners,
    columns: list[int],
    kinds: RowKinds,
    names: int,
    is_slice: bool,
) -> list[_Offer]:
    every = tuple(range(len(kinds.cells)))

    def heading(at: int, header: str) -> str:
        return (
            f"{header} {table.units[at]}".strip()
            if meaning_of(table.units[at]) != Meaning()
            else header
        )

    if owners.by_column:
        own: dict[int, list[int]] = defaultdict(list)
        for at in columns:
            own[owners.by_column[at][0]].append(at)
        alike: dict[tuple[str, ...], list[int]] = defaultdict(list)
        for owner, found in own.items():
            alike[tuple(heading(at, owners.by_column[at][1]) for at in found)].append(owner)
        return [
            _Offer(np.array(group), texts, np.array([own[at] for at in group]), every)
            for texts, group in alike.items()
        ]
    texts, shared = tuple(heading(at, table.columns[at]) for at in columns), np.array([columns])
    if owners.by_row is None:
        return [_Offer(np.array([owners.of_file]), texts, shared, every)]
    if is_slice or len(every) == 1:
        return [_Offer(np.arange(names), texts, shared, every)]
    known = owners.by_row >= 0
    has: Bools = np.zeros((names, len(every)), bool)
    has[owners.by_row[known], kinds.of(table, rows[known])] = True
    present = np.flatnonzero(has.any(axis=1))
    has[:, ~np.array(kinds.is_selected)] = True
    patterns, codes = np.unique(has[present], axis=0, return_inverse=True)
    return [
        _Offer(present[codes.ravel() == at], texts, shared, tuple(np.flatnonzero(row).tolist()))
        for at, row in enumerate(patterns)
    ]


def _choose(
    table: Table,
    rows: Ints,
    layout: Layout,
    offers: list[_Offer],
    flags: list[int],
    settings: FileSettings,
    request: SeriesRequest,
    glossary: Mapping[str, str],
) -> None:
    kinds, owners, quantity = layout.kinds, layout.owners, request.quantity
    kind_of_row = cache(lambda: kinds.of(table, np.arange(len(table))))
    merged: dict[tuple[Channel, int, int], Selection] = {}
    for offer in offers:
        pairs = [(at, kind) for kind in offer.kinds for at in range(len(offer.headers))]
        candidates = [
            _candidate(table, offer.headers[at], int(offer.columns[0, at]), kinds, kind, glossary)
            for at, kind in pairs
        ]

        def filled(at: int, offer: _Offer = offer, pairs: list[tuple[int, int]] = pairs) -> int:
            own = np.flatnonzero(kind_of_row() == pairs[at][1]) if kinds.columns else rows
            return _filled(table, own, offer.columns[:, pairs[at][0]])

        choice = (GridChoice if quantity == "grid" else SingleChoice)(
            table.name,
            candidates,
            settings,
            request.households[offer.targets[0]] if owners.by_column else "",
            owners.name_words,
            owners.folder_words,
            filled,
            [],
        )
        try:
            channels = choice.channels(quantity)
        except OtherQuantityError as error:
            # Only some homes have PV.
            if quantity != "pv" or (offer is offers[-1] and not merged):
                raise error from None
            continue
        for at, channel in channels.items():
            values, kind = offer.columns[:, pairs[at][0]], pairs[at][1]
            quality = np.array([_flag_of(column, flags, owners) for column in values.tolist()])
            said = candidates[at].label, values, offer.targets, quality, kind
            selection = Selection(channel, *said, candidates[at].meaning.is_cumulative)
            key = channel, kind, -1 if owners.by_column else int(values[0])
            merged[key] = _joined(merged[key], selection, owners) if key in merged else selection
        layout.warnings.extend(text for text in choice.warnings if text not in layout.warnings)
    layout.selections.extend(merged.values())
    is_unnamed = quantity == "grid" and not any(e.channel.said == "key" for e in merged.values())
    if not merged or (settings.value_columns and is_unnamed):
        keys = "`column`" if settings.column else "`import_column` or `export_column`"
        message = f"There is no column {listed_in_quotes(settings.value_columns)} for {keys}."
        has = dict.fromkeys([*table.columns, *(cell for cells in kinds.cells for cell in cells)])
        fix = f"It has {listed_in_quotes(filter(None, has), 20)}."
        if quantity == "grid":
            fix += " Files that differ can each have a [[measurements.grid]] of their own."
        raise InputError(Problem(table.name, "header", message, fix))


def _candidate(
    table: Table, header: str, column: int, kinds: RowKinds, kind: int, glossary: Mapping[str, str]
) -> Candidate:
    cells = kinds.cells[kind]
    of_header = meaning_of(glossary.get(column_key(header), header))
    of_kind = meaning_of(
        " ".join(
            kind_words(table.columns[at], cell, glossary)
            for at, cell in zip(kinds.columns, cells, strict=True)
        )
    )
    # The rows' words are the more particular: a `Usage` column may have rows of `Export`.
    meaning = replace(
        of_kind if of_kind.flows or of_kind.says_delivered else of_header,
        register=of_kind.register or of_header.register,
        is_aside=of_kind.is_aside or of_header.is_aside,
        is_cumulative=of_kind.is_cumulative or of_header.is_cumulative,
    )
    if of_header.flow in ("import", "export") and of_kind.flow not in ("import", "export"):
        meaning = replace(meaning, flows=of_header.flows)
    unit = unit_in(" ".join([table.columns[column], table.units[column], *cells]).strip())
    unit = unit if unit and unit.kind != "price" else None
    return Candidate(header, cells, meaning, unit, kinds.is_selected[kind], kinds.is_named, of_kind)


def _filled(table: Table, rows: Ints, columns: Ints) -> int:
    if not len(rows):
        return 0
    # An odd stride meets every time of day.
    picked = rows[:: (len(rows) * len(columns) // 20_000) | 1]
    return int(np.count_nonzero(np.nan_to_num(table.parse(picked, columns).values)))


def _flag_of(column: int, flags: list[int], owners: Owners) -> int:
    """The first column of flags after the values, or else the table's only one."""
    if owners.by_column and flags:
        own = [
            at for at in flags if owners.by_column.get(at, (-1,))[0] == owners.by_column[column][0]
        ]
        flags = own or [at for at in flags if at not in owners.by_column]
    return next((at for at in flags if at > column), flags[0] if len(flags) == 1 else -1)


def _joined(first: Selection, second: Selection, owners: Owners) -> Selection:
    both = replace(first, targets=np.append(first.targets, second.targets))
    if not owners.by_column:
        return both
    values, quality = (
        np.append(first.values, second.values),
        np.append(first.quality, second.quality),
    )
    return replace(both, values=values, quality=quality)


def _check_remarks(table: Table, layout: Layout, settings: FileSettings, quantity: str) -> None:
    remarks = [layout.owners.by_column[at][1] for at in layout.values.tolist()]
    if settings.column is not None and not any(remarks) and not any(table.units):
        message = "The table has a column for each household, so `column` cannot apply."
        raise InputError(Problem(table.name, "header", message, "Remove the key."))
    unknown = sorted({text for text in remarks if text and meaning_of(text) == Meaning()})
    # Remarks that differ from home to home are names or addresses.
    if unknown and not settings.value_columns and not len(unknown) == len(remarks) > 1:
        taken = "signed net flow" if quantity == "grid" else quantity
        layout.warnings.append(
            f"{table.name}: columns marked {listed_in_quotes(unknown)} were read as the {taken}. "
            "If that is right, `column` can say so."
        )
