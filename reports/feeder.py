"""The feeder's drawing, as the scripts take it."""

from typing import Any

import numpy as np
import pandas as pd

from fairfeeder.reports.layout import lay_out
from fairfeeder.reports.page import rounded
from fairfeeder.storage.store import StoredRun


def feeder_data(run: StoredRun) -> dict[str, Any]:
    buses, branches = (run.read(table).to_pandas() for table in ("buses", "branches"))
    names = pd.Index(buses.bus)
    ends = np.column_stack([names.get_indexer(branches[end]) for end in ("from_bus", "to_bus")])
    drawn = (ends >= 0).all(axis=1)
    links = [(one, other) for one, other in ends[drawn].tolist()]
    layout = lay_out(buses.is_source.to_numpy(), buses[["x", "y"]].to_numpy(float), links)
    positions = layout.positions - layout.positions.min(axis=0)
    if not layout.is_schematic:
        positions *= 100 / positions.max()
    return {
        "buses": names.tolist(),
        "x": rounded(positions[:, 0], 3),
        "y": rounded(positions[:, 1], 3),
        "sources": np.flatnonzero(buses.is_source).tolist(),
        "parents": layout.parents,
        "isSchematic": layout.is_schematic,
        "branches": branches.branch[drawn].tolist(),
        "ends": ends[drawn].tolist(),
    }


def distances(run: StoredRun, buses: pd.Series) -> pd.Series:
    """The impedance in ohms between a source and each of these buses."""
    known = run.read("buses").to_pandas().set_index("bus").distance_ohm
    return buses.map(known).astype(float)
