"""The optional shared folder's cases: each file as it was downloaded, against its right values."""

import re
import shutil
import tomllib
from datetime import date

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from fairfeeder.forecasts.sources.connection import Connection
from tests.support.shared import shared_path
from tests.support.sources import LATER, Site

PLAIN = """
blank-means-zero eda-report estimate-then-actual folder-per-household green-button-xml
header-in-several-rows id-inside-file-name import-export-rows import-plus-inverter-pv
json-keyed-by-stamp mixed-formats nem12 nordpool-json omie one-day-from-until phase-files
pv-null-at-night register register-daily-reset register-drops-to-zero signed-net
same-column-name-twice spring-hour-mislabelled stacked-blocks tariff-columns
stamp-abbreviation-and-offset
"""
# The keys besides `path`, and what a warning has to say.
CASES = {
    **dict.fromkeys(PLAIN.split(), ({}, None)),
    "estimated-flag": ({}, "estimated, not measured: 6, the first at 2024-06-14 08:00"),
    "home-assistant-history": ({"unit": "kWh"}, None),
    "nyiso-real-time": ({"stamps": "end"}, None),
    "price-repeats-omitted": ({"unit": "EUR/MWh", "max_gap_minutes": 240}, "leave out repeats"),
    "price-zeros-unpublished": ({"unit": "EUR/MWh"}, "2024-06-14 is exactly 0"),
    "spike-billed": ({"unit": "kWh"}, "18,250 kW is more than .* 'H1'"),
}


@pytest.mark.parametrize("case", CASES)
def test_a_case_gives_its_expected_values(tmp_path, case):
    folder = shutil.copytree(shared_path(f"cases/files/{case}"), tmp_path / "site")
    folder.chmod(0o755)
    said = (folder / "keys.toml").read_text()
    day, homes = re.search(r"day: (\S+); households: (.*)", said).groups()
    homes, about = homes.split(", "), tomllib.loads(said)
    roster = "household,bus\n" + "".join(f"{home},a\n" for home in homes)
    site = Site(folder, roster, about["timezone"], about["currency"])
    period, (keys, warning) = site.day(date.fromisoformat(day)), CASES[case]
    expected = pd.read_csv(folder / "expected.csv", parse_dates=["interval_start"])
    kinds = {name.rpartition(":")[2] for name in expected["series"]}
    if kinds == {"price"}:
        reading = site.forecast("price", path="prices/*", **keys).read(period, LATER)
        found = {"price": 1000 * reading.values[:, None]}
    elif kinds == {"pv"}:
        reading = site.forecast("pv", path="meters/*", **keys).read(period, LATER)
        found = {"pv": reading.values}
    else:
        grid = site.measurement("grid", path="meters", **keys)
        reading, pv = Connection(grid, None, None, site.context).read(period, LATER)
        net = reading.values - pv.values
        found = {"demand": reading.values, "pv": pv.values, "net": net, "billed": net}

    for name, rows in expected.groupby("series"):
        home, _, kind = name.rpartition(":")
        right = rows.set_index("interval_start")["value"].reindex(period.starts)
        assert_allclose(found[kind][:, homes.index(home) if home else 0], right, atol=1e-9)
        assert np.isfinite(right).sum() >= 23
    if warning:
        assert re.search(warning, " ".join(reading.warnings))
    else:
        assert not reading.warnings
