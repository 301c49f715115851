"""CSV and its relatives. Lines are indexed once and split only when they are asked for."""

import csv
import re
from collections.abc import Iterator
from itertools import groupby

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from fairfeeder.core.arrays import Bools, Ints
from fairfeeder.core.errors import InputError, Problem
from fairfeeder.readers.tables.cells import HEAD_ROWS, TEXT, Cells
from fairfeeder.readers.tables.limits import check_lines

# A tie goes to the earlier one, since commas are also decimal marks.
SEPARATORS = {"\t": "tabs", ";": "semicolons", "|": "bars", ",": "commas"}
_CHUNK_BYTES = 2**23
_QUOTED = re.compile(r'"[^"]*"')
_DECLARED = re.compile(r'"?sep=(.)"?[\s,;]*', re.IGNORECASE)
MAX_LINES_IN_A_CELL = 50
_IS_ALPHANUMERIC = np.array([bytes([letter]).isalnum() for letter in range(256)])


class Delimited(Cells):
    def __init__(self, data: bytes, name: str, separator: str = "", first_line: int = 1) -> None:
        self._name, self._first_line = name, first_line
        if has_lone_returns(data):
            data = re.sub(rb"\r+\n|\r", b"\n", data)
        check_lines(name, data.count(b"\n"))
        self._data = data
        self._offsets = np.concatenate([[0], _positions(data, b"\n") + 1, [len(data)]])
        self._index_lines()
        self._filled = np.flatnonzero(~self._matching(r'^[\s\x{a0},;|"`]*$'))
        head = [self._line(line) for line in self._filled[:HEAD_ROWS]]
        declared = _DECLARED.fullmatch(head[0]) if head else None
        self.separator = declared[1] if declared else separator or _find_separator(head)
        self.points_by_default = self.separator == ","
        if declared:
            self._filled = self._filled[1:]
        self._joined = np.zeros(0, int)
        self._has_quotes = b'"' in data
        if self._has_quotes:
            self._join_quoted_line_breaks()
        self.count = len(self._filled)

    def _index_lines(self) -> None:
        buffers = [None, pa.py_buffer(self._offsets), pa.py_buffer(self._data)]
        self._lines = pa.Array.from_buffers(TEXT, len(self._offsets) - 1, buffers)

    def _matching(self, pattern: str) -> Bools:
        """The lines that match, which none does that begins with an ASCII letter or digit."""
        letters = np.frombuffer(self._data or b" ", np.uint8).take(self._offsets[:-1], mode="clip")
        lines = np.flatnonzero(~_IS_ALPHANUMERIC[letters] | (np.diff(self._offsets) == 0))
        matching = np.zeros(len(letters), bool)
        matches = pc.match_substring_regex(self._lines.take(lines), pattern)
        matching[lines] = matches.to_numpy(zero_copy_only=False)
        return matching

    def _line(self, line: int) -> str:
        return self._data[self._offsets[line] : self._offsets[line + 1]].decode().rstrip("\r\n")

    def _join_quoted_line_breaks(self) -> None:
        quotes = pc.count_substring(self._lines, '"').to_numpy()
        joined: list[int] = []
        for line in np.flatnonzero(quotes % 2).tolist():
            if joined and line <= joined[-1]:
                continue
            following = range(line, min(line + MAX_LINES_IN_A_CELL, len(quotes)))
            reader = csv.reader(map(self._line, following), delimiter=self.separator, strict=True)
            try:
                next(reader)
            except csv.Error:
                continue  # A stray quote, which stays in its own line.
            joined.extend(range(line + 1, line + reader.line_num))
        if joined:
            self._joined = np.array(joined)
            kept = self._filled[~np.isin(self._filled, self._joined)]
            self._filled = kept - np.searchsorted(self._joined, kept)
            self._offsets = np.delete(self._offsets, self._joined)
            self._index_lines()

    def place(self, row: int) -> str:
        record = self._filled[row]
        if not len(self._joined):
            return f"line {record + self._first_line}"
        earlier = self._joined - np.arange(len(self._joined)) <= record
        return f"line {record + np.count_nonzero(earlier) + self._first_line}"

    def row(self, row: int) -> list[str]:
        return self._split(self.written(row))

    def written(self, row: int) -> str:
        return self._line(self._filled[row])

    def _split(self, line: str) -> list[str]:
        if '"' not in line:
            return line.split(self.separator)
        try:
            return next(csv.reader([line], delimiter=self.separator, skipinitialspace=True))
        except csv.Error:
            message = f"The quotes are broken in the line that begins {line[:40]!r}."
            raise InputError(Problem(self._name, "", message, "Close or remove them.")) from None

    def _chunks(self, rows: Ints) -> Iterator[pa.Array]:
        lines = self._filled[rows]
        sizes = np.cumsum(self._offsets[lines + 1] - self._offsets[lines])
        for part in np.split(lines, np.flatnonzero(np.diff(sizes // _CHUNK_BYTES)) + 1):
            yield pc.ascii_rtrim(self._lines.take(part), "\r\n")

    def _split_chunk(self, lines: pa.Array, splits: int | None = None) -> pa.Array:
        if self._has_quotes:
            separator = re.escape(self.separator)
            cell = f'(?:"[^"{separator}]*"|[^"{separator}]*)'
            if pc.match_substring_regex(lines, f"^{cell}(?:{separator}{cell})*$").false_count:
                return pa.array([self._split(line) for line in lines.to_pylist()], pa.list_(TEXT))
            lines = pc.replace_substring(lines, '"', "")  # These quotes protect nothing.
        return pc.split_pattern(lines, self.separator, max_splits=splits)

    def text(self, rows: Ints, columns: Ints) -> pa.Array:
        parts = []
        for lines in self._chunks(rows):
            split = self._split_chunk(lines, int(columns.max(initial=0)) + 1)
            offsets = split.offsets.to_numpy().astype(np.int64)
            at = offsets[:-1, None] + columns
            absent = at >= offsets[1:, None]
            parts.append(split.values.take(pa.array(at.ravel(), mask=absent.ravel())).fill_null(""))
        return pa.concat_arrays(parts)

    def widths(self, rows: Ints) -> Ints:
        lengths = (pc.list_value_length(self._split_chunk(lines)) for lines in self._chunks(rows))
        return np.concatenate([length.to_numpy() for length in lengths])

    def body(self, header: int | None, first: int) -> Ints:
        """The rows from `first` on that are neither comments nor the header over again."""
        separator = re.escape(self.separator)
        skipped = self._matching(rf"^#(?:\s\D|#|[^{separator}]*$)")
        if header is not None:
            again = pc.equal(self._lines, self._lines[self._filled[header]])
            skipped = skipped | again.to_numpy(zero_copy_only=False)
        return first + np.flatnonzero(~skipped[self._filled[first:]])


def has_lone_returns(data: bytes) -> bool:
    """Whether lines end as on the old Mac."""
    return b"\r" in data[:_CHUNK_BYTES] and bool(re.search(rb"\r[^\r\n]", data[:_CHUNK_BYTES]))


def _positions(data: bytes, letter: bytes) -> Ints:
    letters = np.frombuffer(data, np.uint8)
    parts = [
        start + np.flatnonzero(letters[start : start + _CHUNK_BYTES] == ord(letter))
        for start in range(0, len(data), _CHUNK_BYTES)
    ]
    return np.concatenate([np.zeros(0, np.int64), *parts])


def _find_separator(lines: list[str]) -> str:
    """The candidate that runs through the most lines in a row, outside quotes."""
    bare = [_QUOTED.sub("", line[:10_000]) for line in lines if not line.startswith("# ")]

    def longest_run(separator: str) -> int:
        runs = groupby(separator in line for line in bare)
        return max((len(list(run)) for present, run in runs if present), default=0)

    best = max(SEPARATORS, key=longest_run)
    return best if longest_run(best) else ","
