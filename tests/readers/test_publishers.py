"""The recipes in docs/files.md, on the publishers' own files.

The expected prices are cut from each file by position, with no reading of stamps beyond the date.
"""

import csv
import json
import re
import tomllib
import zipfile
from datetime import date
from pathlib import Path

import numpy as np
import pytest

from fairfeeder.core.errors import InputError
from tests.support.shared import shared_path
from tests.support.sources import BERLIN, LATER, Site

GUIDE = Path(__file__).parents[2] / "docs" / "files.md"


def recipe(publisher):
    section = GUIDE.read_text("utf-8").split(f"### {publisher}\n")[1]
    keys = tomllib.loads(re.search(r"```toml\n(.*?)```", section, re.DOTALL)[1])
    return keys["forecasts"]["price"]


def reader(folder, publisher, name, zone, currency):
    site = Site(folder, zone=zone, currency=currency)
    keys = {**recipe(publisher), "path": str(shared_path(f"data/prices/{name}"))}
    source = site.forecast("price", **keys)

    def per_mwh(day, minutes=60):
        reading = source.read(site.day(day, minutes), LATER)
        assert not reading.warnings
        return reading.values * 1000

    return per_mwh


def rows(name, separator=","):
    lines = shared_path(f"data/prices/{name}").read_text("utf-8-sig").splitlines()
    return list(csv.reader(lines, delimiter=separator))[1:]


def check(actual, expected, count):
    assert len(expected) == count
    np.testing.assert_allclose(actual, np.array(expected, float), rtol=1e-12, atol=1e-12)


def test_smard(tmp_path):
    read, table = (
        reader(tmp_path, "SMARD", "smard_2024.csv", BERLIN, "EUR"),
        rows("smard_2024.csv", ";"),
    )
    for month, day, hours in ((5, 6, 24), (3, 31, 23), (10, 27, 25), (6, 26, 24), (12, 12, 24)):
        cells = [row[2] for row in table if row[0].startswith(f"{day:02}.{month:02}.")]
        expected = [cell.replace(".", "").replace(",", ".") for cell in cells]
        check(read(date(2024, month, day)), expected, hours)


def test_entsoe_old_export(tmp_path):
    name = "entsoe_de_2024.csv"
    read, table = reader(tmp_path, "ENTSO-E", name, BERLIN, "EUR"), rows(name)
    for month, day, hours in ((5, 6, 24), (3, 31, 23)):
        expected = [
            row[1] for row in table if row[0].startswith(f"{day:02}.{month:02}.") and row[1]
        ]
        check(read(date(2024, month, day)), expected, hours)
    with pytest.raises(InputError, match=r"2024-10-27 00:00 \+02:00 to 2024-10-28 00:00.*missing"):
        read(date(2024, 10, 27))


@pytest.mark.slow
def test_entsoe_new_export_for_a_site_an_hour_ahead_of_it(tmp_path):
    name = "entsoe_fi_2025_15min.csv"
    read, table = reader(tmp_path, "ENTSO-E", name, "Europe/Helsinki", "EUR"), rows(name)
    for month, day, hours in ((11, 6, 24), (3, 30, 23), (10, 26, 25)):
        cells = [n for n, row in enumerate(table) if row[0].startswith(f"{day:02}/{month:02}/")]
        check(read(date(2025, month, day), 15), [table[n - 4][3] for n in cells], 4 * hours)


def test_aemo_for_a_site_on_summer_time(tmp_path):
    name = "aemo_nsw_2013-01.csv"
    read, table = reader(tmp_path, "AEMO", name, "Australia/Sydney", "AUD"), rows(name)
    first = [row[1] for row in table].index("2013/01/07 23:30:00")
    check(read(date(2013, 1, 8), 30), [row[3] for row in table[first : first + 48]], 48)


def test_nyiso(tmp_path):
    name = "nyiso_day_ahead_2024.csv"
    read = reader(tmp_path, "NYISO", name, "America/New_York", "USD")
    check(read(date(2024, 7, 6)), [row[4] for row in rows(name) if row[0].startswith("7/6/")], 24)


@pytest.mark.slow
def test_ercot(tmp_path):
    name = "ercot_dam_2025.xlsx"
    read = reader(tmp_path, "ERCOT", name, "America/Chicago", "USD")
    with zipfile.ZipFile(shared_path(f"data/prices/{name}")) as book:
        strings = re.findall(r"<t[^>]*>([^<]*)</t>", book.read("xl/sharedStrings.xml").decode())
        for month, day, hours in ((5, 6, 24), (3, 9, 23), (11, 2, 25)):
            sheet = book.read(f"xl/worksheets/Sheet{month}.xml").decode()
            cells = np.array(re.findall(r"<v>([^<]*)</v>", sheet)).reshape(-1, 5)
            wanted = [strings.index(f"{month:02}/{day:02}/2025"), strings.index("HB_HOUSTON")]
            chosen = (cells[:, [0, 3]].astype(int) == wanted).all(axis=1)
            check(read(date(2025, month, day)), cells[chosen, 4], hours)


def test_energy_charts_reply(tmp_path):
    name = "energy_charts_2024-12-10.json"
    read = reader(tmp_path, "Energy-Charts and aWATTar", name, BERLIN, "EUR")
    prices = json.loads(shared_path(f"data/prices/{name}").read_text())["price"]
    check([*read(date(2024, 12, 10)), *read(date(2024, 12, 11))], prices, 48)


def test_awattar_reply_lacks_the_last_hour_of_its_day(tmp_path):
    path = shared_path("data/prices/awattar_2024-10-27.json")
    site = Site(tmp_path, zone="Europe/Vienna")
    source, day = site.forecast("price", path=str(path)), site.day(date(2024, 10, 27))
    with pytest.raises(InputError, match=r"2024-10-27 23:00 \+01:00 to 2024-10-28 00:00.*missing"):
        source.read(day, LATER)
    expected = [entry["marketprice"] for entry in json.loads(path.read_text())["data"]]
    check(source.read(day[:24], LATER).values * 1000, expected, 24)
