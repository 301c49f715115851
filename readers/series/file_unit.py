"""The unit of a table's values."""

import re

from fairfeeder.core.arrays import Ints
from fairfeeder.core.errors import InputError, Problem
from fairfeeder.core.messages import quoted
from fairfeeder.readers.series import headers
from fairfeeder.readers.series.layout import Layout, Selection
from fairfeeder.readers.series.local_stamps import distinct
from fairfeeder.readers.series.request import SeriesRequest
from fairfeeder.readers.series.time_columns import sample
from fairfeeder.readers.series.units import Unit, foreign_money, parse_unit, unit_in
from fairfeeder.readers.settings import FileSettings
from fairfeeder.readers.tables import Table, capped, is_missing
from fairfeeder.readers.tables.header import edge_columns
from fairfeeder.readers.tables.names import fold

_SAMPLE_ROWS = 10
_NOT_REAL_POWER = re.compile(
    r"(?<![^\W_])(?:[km]va[rh]?|[km]?varh|reactive|voltage)(?![^\W_])"
    r"|[\[(](?:var?|m3|mj|therms?|%)[\])]|(?:current|strom) ?[\[(]a[\])]"
)


def find_unit(
    table: Table,
    rows: Ints,
    layout: Layout,
    selection: Selection,
    settings: FileSettings,
    request: SeriesRequest,
) -> Unit:
    """The site's unit or else the table's, once every mention in the table agrees with it."""
    stated = parse_unit(settings.unit) if settings.unit else None
    quantity, currency = request.quantity, request.currency
    mentions: dict[Unit, str] = {}
    problems = []
    for at in selection.values.tolist():
        for text in (table.columns[at], table.units[at]):
            if text and (unit := unit_in(text)):
                mentions.setdefault(unit, f"column {quoted(table.columns[at])}")
            elif text and quantity != "price" and (other := _NOT_REAL_POWER.search(fold(text))):
                place = f"column {quoted(table.columns[at])}"
                message = f"{quoted(other[0])} is not real power or energy."
                problems.append(Problem(table.name, place, message, "Give kW or kWh."))
    if quantity == "price":
        header = table.columns[selection.values[0]]
        if stated and (bare := parse_unit(header)) and bare.kind == "power":
            # Some market reports call their value column MW, whatever it holds.
            mentions.pop(bare, None)
        if not mentions and (money := foreign_money(header, currency)):
            problems.append(wrong_currency(table.name, f"column {quoted(header)}", money, currency))
    others = set(edge_columns(len(table.columns))) - {*layout.values, layout.owners.column}
    for at, examples in sample(table, rows, sorted(others), _SAMPLE_ROWS).items():
        words = headers.words(table.columns[at])
        is_named = words and words <= headers.UNIT | headers.CURRENCY | {"of", "measure", "price"}
        if not is_named and not _are_units(examples, quantity):
            continue
        place = f"column {quoted(table.columns[at])}"
        for text in distinct(table, rows, [at])[0].to_pylist():
            if unit := parse_unit(text) or unit_in(text):
                mentions.setdefault(unit, place)
            elif quantity == "price" and words & headers.CURRENCY and not is_missing(text):
                unit = parse_unit(f"{text}/kWh")
                if unit is None or not unit.is_in(currency):
                    problems.append(wrong_currency(table.name, place, text, currency))
    if not mentions:
        mentions = {unit: "title" for text in table.titles if (unit := _unit_in_title(text))}
        if len({(unit.kind, unit.scale) for unit in mentions}) > 1:
            mentions = {}

    fitting = (unit for unit in mentions if (unit.kind == "price") == (quantity == "price"))
    unit = stated or next(fitting, None)
    if unit is None:
        example = '"EUR/MWh" or "ct/kWh"' if quantity == "price" else '"kW", "W" or "kWh"'
        what = "energy" if quantity == "grid" else quantity
        message = f"Nothing says what unit the {what} is in."
        raise InputError(Problem(table.name, "header", message, f"Set `unit`, such as {example}."))
    for mention, place in mentions.items():
        if not unit.agrees_with(mention):
            source = "`unit` is" if stated else "elsewhere it says"
            message = f"The file says {quoted(mention.label)}, but {source} {quoted(unit.label)}."
            problems.append(Problem(table.name, place, message, "Correct the one that is wrong."))
        elif not mention.is_in(currency):
            problems.append(wrong_currency(table.name, place, mention.label, currency))
    if settings.cumulative and unit.kind != "energy":
        message = f"A cumulative register counts energy, but the values are in {unit.label}."
        problems.append(Problem(table.name, "header", message, "Correct `unit` or `cumulative`."))
    if problems:
        raise InputError(capped(problems))
    return unit


def _are_units(cells: list[str], quantity: str) -> bool:
    """Whatever their header, as in `KWH` or `Active import (kW)`. `W` or `MW` may be any code."""

    def is_unit(cell: str) -> bool:
        unit = unit_in(cell)
        if unit is None or (unit.kind == "price") != (quantity == "price"):
            return False
        if unit.kind == "power" and fold(cell) in ("w", "mw", "gw"):
            return False
        is_bare = parse_unit(cell) is not None or f"({unit.label})" in cell or "[" in cell
        return is_bare and not any(map(str.isdigit, cell))

    return bool(cells) and all(map(is_unit, set(cells)))


def _unit_in_title(text: str) -> Unit | None:
    """A title counts only if it is plainly about the values: `kWh`, `Unit: kWh`, `Use in kWh`."""
    unit = unit_in(text)
    if unit is None or any(map(str.isdigit, text)):
        return None
    return unit if parse_unit(text) or headers.words(text) & {*headers.UNIT, "in"} else None


def wrong_currency(file: str, place: str, written: str, currency: str) -> Problem:
    message = f"The prices are in {quoted(written)}, but the site's currency is {quoted(currency)}."
    return Problem(
        file, place, message, "Nothing is converted: give prices in the site's currency."
    )
