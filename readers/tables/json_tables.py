"""The table inside a JSON document: a list of records, or lists side by side."""

import json
import re
import sys
from collections.abc import Iterator
from typing import Any

from fairfeeder.core.errors import InputError, Problem
from fairfeeder.readers.tables.workbook import Sheet

_DEPTH, _DEPTH_IN_A_RECORD = 7, 3
_SHARED_KEYS = ("unit", "currency")
_NEXT_LINE = re.compile(rb"\}\s*\n\s*\{")
_DATED = re.compile(r"\d{4}-\d\d-\d\d")

type _Columns = dict[str, list[Any]]


class Records(Sheet):
    points_by_default = True

    def __init__(self, text: bytes, name: str) -> None:
        try:
            document = _document(text)
        except (ValueError, RecursionError) as error:
            raise InputError(Problem(name, "", f"The JSON is broken: {error}.")) from None
        columns = max(_tables(document, "value", _DEPTH), key=_cells, default={})
        count = max(map(len, columns.values()), default=0)
        if any(len(column) != count for column in columns.values()):
            sizes = ", ".join(f"{key!r} has {len(column)}" for key, column in columns.items())
            raise InputError(Problem(name, "", f"The lists differ in length: {sizes}."))
        self.names = list(columns)
        super().__init__(list(zip(*columns.values(), strict=True)), [])

    def place(self, row: int) -> str:
        return f"entry {row + 1}"


def _document(text: bytes) -> Any:
    """A logger writes one record to a line, with nothing around them."""
    try:
        return json.loads(text, parse_int=_whole_number)
    except json.JSONDecodeError as error:
        if error.msg != "Extra data" or not _NEXT_LINE.search(text):
            raise
    return json.loads(b"[%b]" % _NEXT_LINE.sub(b"},\n{", text), parse_int=_whole_number)


def _whole_number(digits: str) -> int | str:
    """One too long for a float stays text, and so is refused where it is used."""
    return int(digits) if len(digits) < sys.float_info.max_10_exp else digits


def _cells(table: _Columns) -> int:
    return sum(map(len, table.values()))


def _rows(table: _Columns) -> int:
    return max(map(len, table.values()), default=0)


def _tables(node: Any, name: str, depth: int) -> Iterator[_Columns]:
    """`name` is the key under which the node stands."""
    if records := _records(node, name):
        flat = [_flat(inner, _DEPTH_IN_A_RECORD) for each in records for inner in _unnested(each)]
        keys = dict.fromkeys(key for record in flat for key in record)
        yield {key: [record.get(key) for record in flat] for key in keys}
        if len(flat) == 1 and depth:  # One home, around its readings.
            yield from _tables(records[0], name, depth - 1)
    elif isinstance(node, dict) and depth:
        lists = {
            key: value
            for key, value in node.items()
            if isinstance(value, list) and not any(isinstance(i, dict | list) for i in value[:1])
        }
        inner = {
            key: table
            for key, value in node.items()
            if (table := max(_tables(value, key, depth - 1), key=_cells, default=None))
        }
        shared = {key: node[key] for key in _SHARED_KEYS if isinstance(node.get(key), str)}
        for table in [lists] * (len(lists) > 1) + ([_together(inner)] if inner else []):
            count = _rows(table)
            yield table | {key: [text] * count for key, text in shared.items() if key not in table}


def _together(tables: dict[str, _Columns]) -> _Columns:
    """The largest table, with its like: the export's list may stand beside the import's."""
    first = max(tables, key=lambda name: _cells(tables[name]))
    main = tables[first]
    twins = {name: table for name, table in tables.items() if table.keys() == main.keys()}
    if len(twins) > 1 and "channel" not in main:
        stacked = {key: [cell for table in twins.values() for cell in table[key]] for key in main}
        return stacked | {"channel": [name for name in twins for _ in range(_rows(twins[name]))]}
    joined = dict(main)
    for name, table in tables.items():
        same = [key for key in table if table[key] == main.get(key) and _rows(main) > 1]
        if name != first and any(main[key][0] != main[key][1] for key in same):
            own = (key for key in table if key not in same)
            joined |= {f"{name} {key}" if key in main else key: table[key] for key in own}
    return joined


def _records(node: Any, name: str) -> list[dict[str, Any]]:
    """A list of records; or as such, pairs of a time and a value, or values keyed by time."""
    if _is_records(node):
        return list(node)
    if isinstance(node, list) and all(isinstance(pair, list) and len(pair) == 2 for pair in node):
        return [{"time": time, name: value} for time, value in node]
    if not isinstance(node, dict) or not all(map(_DATED.match, node)):
        return []
    return [{"time": key} | (v if isinstance(v, dict) else {name: v}) for key, v in node.items()]


def _flat(record: dict[str, Any], depth: int) -> dict[str, Any]:
    """`{"grid": {"import": 1}}` becomes a column `grid import`."""
    if not depth or not any(isinstance(value, dict) for value in record.values()):
        return record
    found: dict[str, Any] = {}
    for key, value in record.items():
        if isinstance(value, dict):
            found |= {f"{key} {name}": cell for name, cell in _flat(value, depth - 1).items()}
        else:
            found[key] = value
    return found


def _is_records(node: Any) -> bool:
    return isinstance(node, list) and bool(node) and all(isinstance(item, dict) for item in node)


def _unnested(record: dict[str, Any]) -> list[dict[str, Any]]:
    """A meter's record may hold the list of its readings, beside a few words that describe it."""
    nested = [key for key, value in record.items() if _is_records(value)]
    if len(nested) != 1:
        return [record]
    outer = {key: value for key, value in record.items() if key != nested[0]}
    if any(type(value) is float for value in outer.values()):
        if not any(_DATED.match(str(value)) for value in record[nested[0]][0].values()):
            return [record]
        # A day's record, with its totals beside its intervals.
        outer = {k: v for k, v in outer.items() if isinstance(v, str) and not _DATED.match(v)}
    return [outer | inner for inner in record[nested[0]]]
