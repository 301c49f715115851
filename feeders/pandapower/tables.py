"""Small questions about a pandapower network's tables."""

from collections import Counter
from typing import Any

import pandas as pd

LOADS_AND_GENERATORS = ("load", "sgen", "motor", "storage", "asymmetric_load", "asymmetric_sgen")
SELF_SETTING = ("gen", "xward", "dcline", "svc", "ssc", "tcsc", "vsc")
"""Devices whose power follows from the power flow."""
ASYMMETRIC = ("asymmetric_load", "asymmetric_sgen")


def active(net: Any, table: str) -> pd.DataFrame:
    rows = net.get(table)
    return pd.DataFrame() if rows is None else rows[rows.in_service.astype(bool)]


def labels_of(table: pd.DataFrame) -> dict[int, str]:
    """Each row's name, or an empty one where it has none of its own."""
    given = table["name"] if "name" in table else [None] * len(table)
    names = ["" if pd.isna(name) else str(name).strip() for name in given]
    counts = Counter(names)
    return {
        i: name if counts[name] == 1 else "" for i, name in zip(table.index, names, strict=True)
    }


def names_of(net: Any, table: str) -> dict[int, str]:
    """Each row's name or index, with its kind in front unless the name has that already."""
    labels = ((index, label or str(index)) for index, label in labels_of(net[table]).items())
    return {i: name if name.lower().startswith(table) else f"{table} {name}" for i, name in labels}
