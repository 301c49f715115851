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

    last = [0]

    def records() -> Iterator[list[str]]:
        for last[0] in range(cells.count):
            row = [cell.strip() for cell in cells.row(last[0])]
            if row[0] in ("200", "300", "400", "900"):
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
    return source.table("NEM12", starts, ends, columns)
