"""Tables as CSV that is safe to open in a spreadsheet."""

from collections.abc import Iterable, Iterator
from typing import IO
from zoneinfo import ZoneInfo

import pyarrow as pa
import pyarrow.compute as pc

_GATHERED_ROWS = 20_000
_FORMULA = r"^([\t\r]|\s*[=+\-@＝＋－＠])"  # noqa: RUF001


def write_csv(pieces: Iterable[pa.Table], timezone: str, stream: IO[str]) -> None:
    """Times are local, in ISO 8601 with their offset. Unknown values are empty."""
    for number, piece in enumerate(_gathered(pieces)):
        columns = [_cells(column, ZoneInfo(timezone)) for column in piece.columns]
        frame = pa.table(columns, names=piece.column_names).to_pandas(integer_object_nulls=True)
        frame.to_csv(stream, index=False, header=number == 0, lineterminator="\n")


def _gathered(pieces: Iterable[pa.Table]) -> Iterator[pa.Table]:
    """Small pieces are joined, since each costs milliseconds to convert whatever its size."""
    held: list[pa.Table] = []
    rows = 0
    for piece in pieces:
        held.append(piece)
        rows += piece.num_rows
        if rows >= _GATHERED_ROWS:
            yield pa.concat_tables(held, promote_options="default")
            held, rows = [], 0
    if held:
        yield pa.concat_tables(held, promote_options="default")


def _cells(column: pa.ChunkedArray, zone: ZoneInfo) -> pa.ChunkedArray:
    if pa.types.is_timestamp(column.type):
        moments = column.drop_null().unique()
        texts = [moment.astimezone(zone).isoformat() for moment in moments.to_pylist()]
        return pa.array(texts, pa.string()).take(pc.index_in(column, value_set=moments))
    if pa.types.is_string(column.type):
        # An apostrophe keeps a name from being a formula, and a bare return would end its row.
        guarded = pc.replace_substring_regex(column, _FORMULA, r"'\1", max_replacements=1)
        return pc.replace_substring(guarded, "\r", "\n")
    return column
