"""Loads a network that pandapower saved as an Excel file, building no class that the file names."""

import json
from pathlib import Path
from typing import Any

import pandapower
import pandas as pd
from pandapower.convert_format import convert_format
from pandapower.io_utils import from_dict_of_dfs

from fairfeeder.core.errors import InputError, Problem
from fairfeeder.core.messages import listed
from fairfeeder.feeders.pandapower.load import UNUSED, Controller, controllers_in, loading
from fairfeeder.feeders.pandapower.packed import check_unpacked_size

# pandapower would turn the text of these columns into objects.
_SERIALISED = ["object", "recycle", "q_max_characteristic", "q_min_characteristic"]
_NEEDED = {
    "bus": ("vn_kv",),
    "line": ("from_bus", "to_bus", "length_km", "r_ohm_per_km", "x_ohm_per_km", "c_nf_per_km"),
}


def load_workbook(path: Path) -> tuple[Any, list[Controller]]:
    with loading(path, "Open it in pandapower and save it again with to_excel."):
        check_unpacked_size(path)
        sheets = pd.read_excel(path, sheet_name=None, index_col=0, engine="openpyxl")
        _check_columns(path, sheets)
        rows = sheets.get("controller", pd.DataFrame()).to_dict("index")
        kept = {
            name: sheet.drop(columns=_SERIALISED, errors="ignore")
            for name, sheet in sheets.items()
            if not name.startswith(UNUSED)
            and "characteristic" not in name.removesuffix("characteristic_table")
        }
        # Coordinates are text here, which pandapower would also decode.
        places = {
            name: kept[name].pop("geo") for name in ("bus", "line") if "geo" in kept.get(name, ())
        }
        net = from_dict_of_dfs(kept, pandapower.create_empty_network(add_stdtypes=False))
        for name, geo in places.items():
            net[name]["geo"] = geo.astype(object).where(geo.notna(), None).to_numpy()
        convert_format(net)
        decoded = {
            index: row | {"object": json.loads(row["object"])} for index, row in rows.items()
        }
        return net, controllers_in(decoded)


def _check_columns(path: Path, sheets: dict[str, pd.DataFrame]) -> None:
    fix = "Keep pandapower's own column names: each states its unit."
    if problems := [
        Problem(str(path), f"sheet {name}", f"This pandapower table lacks {listed(missing)}.", fix)
        for name, columns in _NEEDED.items()
        if name in sheets and (missing := [c for c in columns if c not in sheets[name]])
    ]:
        raise InputError(problems)
