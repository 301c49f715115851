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
        for key in _SHARED_KEYS:
            if isinstance(document, dict) and isinstance(document.get(key), str):
                columns.setdefault(key, [document[key]] * count)
        self.names = list(columns)
        super().__init__(list(zip(*columns.values(), strict=True)), [])

    def place(self, row: int) -> str:
        return f"entry {row + 1}"


def _whole_number(digits: str) -> int | str:
    """One too long for a float stays text, and so is refused where it is used."""
    return int(digits) if len(digits) < sys.float_info.max_10_exp else digits


def _tables(node: Any, depth: int) -> Iterator[dict[str, list[Any]]]:
    if isinstance(node, list) and node and all(isinstance(item, dict) for item in node):
        keys = dict.fromkeys(key for item in node for key in item)
        yield {key: [item.get(key) for item in node] for key in keys}
    elif isinstance(node, dict) and depth:
        lists = {
            key: value
            for key, value in node.items()
            if isinstance(value, list) and not any(isinstance(item, dict) for item in value[:1])
        }
        if len(lists) > 1:
            yield lists
        for value in node.values():
            yield from _tables(value, depth - 1)
