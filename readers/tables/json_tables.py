"""The table inside a JSON document: a list of records, or lists side by side."""

import json
import sys
from collections.abc import Iterator
from typing import Any

from fairfeeder.core.errors import InputError, Problem
from fairfeeder.readers.tables.workbook import Sheet

_DEPTH = 3
_SHARED_KEYS = ("unit", "currency")


class Records(Sheet):
    points_by_default = True

    def __init__(self, text: bytes, name: str) -> None:
        try:
            document = json.loads(text, parse_int=_whole_number)
        except (ValueError, RecursionError) as error:
            raise InputError(Problem(name, "", f"The JSON is broken: {error}.")) from None
        tables = _tables(document, _DEPTH)
        columns = max(tables, key=lambda table: sum(map(len, table.values())), default={})
        count = max(map(len, columns.values()), default=0)
        if any(len(column) != count for column in columns.values()):
            sizes = ", ".join(f"{key!r} has {len(column)}" for key, column in columns.items())
            raise InputError(Problem(name, "", f"The lists differ in length: {sizes}."))
        self.names = list(columns)
        super().__init__(list(zip(*columns.values(), strict=True)), [])

    def place(self, row: int) -> str:
        return f"entry {row + 1}"


def _whole_number(digits: str) -> int | str:
    """One too long for a float stays text, and so is refused where it is used."""
    return int(digits) if len(digits) < sys.float_info.max_10_exp else digits


def _tables(node: Any, depth: int) -> Iterator[dict[str, list[Any]]]:
    if _is_records(node):
        records = [_flat(inner, _DEPTH) for record in node for inner in _unnested(record)]
        keys = dict.fromkeys(key for record in records for key in record)
        yield {key: [record.get(key) for record in records] for key in keys}
    elif isinstance(node, dict) and depth:
        lists = {
            key: value
            for key, value in node.items()
            if isinstance(value, list) and not any(isinstance(item, dict) for item in value[:1])
        }
        inner = (table for value in node.values() for table in _tables(value, depth - 1))
        shared = {key: node[key] for key in _SHARED_KEYS if isinstance(node.get(key), str)}
        for table in [lists, *inner] if len(lists) > 1 else inner:
            count = max(map(len, table.values()), default=0)
            yield table | {key: [text] * count for key, text in shared.items() if key not in table}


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
    if len(nested) != 1 or any(type(value) is float for value in record.values()):
        return [record]
    outer = {key: value for key, value in record.items() if key != nested[0]}
    return [outer | inner for inner in record[nested[0]]]
