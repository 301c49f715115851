"""NEM12, the interval meter data of Australia's National Electricity Market."""

import re
from collections.abc import Iterator

import numpy as np
import pandas as pd

from fairfeeder.readers.formats.building import FormatSource, first_rows
from fairfeeder.readers.tables import Table
from fairfeeder.readers.tables.cells import Cells
from fairfeeder.readers.timegrid import HOUR

_MARKET_OFFSET = 10 * HOUR
"""Market time is UTC+10 all year, in every state."""
# By a suffix's first letter. The others are reactive power, voltage and check meters.
_FLOWS = {"E": "import", "B": "export", "N": "net"}
_KWH = {"wh": 1e-3, "kwh": 1.0, "mwh": 1e3}
# Forward estimates, substitutes and final substitutes were not measured.
_QUALITY = {"E": "estimated", "S": "estimated", "F": "estimated", "N": "missing"}
_DAY = re.compile(r"\d{8}")


def read(source: FormatSource, cells: Cells) -> Table | None:
    head = [[*row, "", ""] for row in first_rows(cells, 3)]
    has_header = any(row[0] == "100" and row[1].upper() == "NEM12" for row in head)
    begins = [row[0] for row in head[:2]] == ["200", "300"] and _DAY.fullmatch(head[1][1])
    if not (has_header or begins):
        return None
    from nemreader.nem_reader import parse_nem12_rows

    last, (kept, updated) = [0], _newest_records(cells)

    def records() -> Iterator[list[str]]:
        for last[0], row in kept:
            yield [re.sub(r"^(\d*),(\d+)$", r"\1.\2", c) if "," in c else c for c in row]

    try:
        meters = parse_nem12_rows(records(), source.name).readings
    except (ValueError, AttributeError, ZeroDivisionError) as error:
        message = f"This is not a valid NEM12 record: {error.__cause__ or error}."
        raise source.error(message, place=cells.place(last[0])) from None
    frames = []
    for meter, suffixes in meters.items():
        for suffix, readings in suffixes.items():
            flow = _FLOWS.get(suffix[:1].upper())
            if flow is None or not readings:
                continue
            frame = pd.DataFrame(readings)
            scale = frame["uom"].str.lower().map(_KWH)
            if scale.isna().any():
                raise source.error(f"Channel {suffix!r} of {meter!r} is not in Wh, kWh or MWh.")
            frame["kWh"] = pd.to_numeric(frame["read_value"]) * scale
            days = frame["t_start"].dt.strftime("%Y%m%d")
            frame["revised"] = [updated.get((meter, suffix, day), 0) for day in days]
            frames.append(frame.assign(NMI=meter, channel=f"{suffix} {flow} register {suffix[1:]}"))
    if not frames:
        return source.table("NEM12", [], [], {})
    whole = pd.concat(frames)
    # Each channel adds to the others of its direction, and a single one is the whole.
    flows = whole["channel"].str[0]
    is_only = whole.groupby([whole["NMI"], flows])["channel"].transform("nunique") == 1
    whole["channel"] = whole["channel"].mask(
        is_only, whole["channel"].str.replace(r" register.*", "", regex=True)
    )
    whole["quality"] = whole["quality_method"].str[:1].str.upper().map(_QUALITY).fillna("")
    starts, ends = (
        whole[name].to_numpy("datetime64[s]").astype(np.int64) - _MARKET_OFFSET
        for name in ("t_start", "t_end")
    )
    columns = {name: whole[name].to_numpy() for name in ("NMI", "channel", "kWh", "quality")}
    return source.table("NEM12", starts, ends, columns, revised=whole["revised"])


def _newest_records(cells: Cells) -> tuple[list[tuple[int, list[str]]], dict[tuple[str, ...], int]]:
    """The records with their rows, less the days that the file revises later; and the
    `UpdateDateTime` of each meter, suffix and day."""
    records: list[tuple[int, list[str], tuple[str, ...], int]] = []
    updated: dict[tuple[str, ...], int] = {}
    stream, day, stamp = [""] * 9, tuple[str, ...](), 0
    for at in range(cells.count):
        row = [cell.strip() for cell in cells.row(at)]
        if row[0] in ("200", "900"):
            stream, day, stamp = row + [""] * 9, (), 0
        elif row[0] == "300" and stream[8].isdecimal() and int(stream[8]):
            # The values are followed by their quality, a reason's code and its words.
            text = "".join(row[5 + 1440 // int(stream[8]) :][:1])
            day = stream[1], stream[4], "".join(row[1:2])
            stamp = int(text.ljust(14, "0")) if re.fullmatch(r"\d{12}(\d\d)?", text) else 0
            updated[day] = max(updated.get(day, 0), stamp)
        if row[0] in ("200", "300", "400", "900"):
            records.append((at, row, day, stamp))
    return [(at, row) for at, row, day, stamp in records if stamp in (0, updated.get(day))], updated
