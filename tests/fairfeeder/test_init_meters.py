"""`init --meters`: from downloads to a site whose homes are those in the files."""

from datetime import date

import pandas as pd
import pytest
from numpy.testing import assert_allclose

import fairfeeder
from fairfeeder.flows.homes.sources import open_sources
from fairfeeder.flows.site.loading import load_site
from fairfeeder.flows.site.market import site_roster
from tests.readers import downloads
from tests.readers.downloads import DAY, DOWNLOADS, ID, Download, Home
from tests.support.cli import run
from tests.support.shared import shared_path
from tests.support.sources import LATER, workbook

PRICES = "--import-price", 0.32, "--export-price", 0.081
OTHER = ID.replace("17", "24")
PLAIN = Download("start,import (kWh),export (kWh)", "{a:%FT%T%z},{i},{e}", 60)
HOME = Home(60, "Europe/Berlin")


def start(tmp_path, files, zone="Europe/Berlin", options=PRICES):
    for name, content in files.items():
        path = tmp_path / "downloads" / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
    where = "--meters", tmp_path / "downloads", "--timezone", zone
    return run("init", tmp_path / "site", *where, *options)


def homes(tmp_path):
    listed = pd.read_csv(tmp_path / "site" / "households.csv", dtype=str)
    return dict(zip(listed["household"], listed["meter"], strict=True))


def net_kw(tmp_path, **keys):
    site = load_site(tmp_path / "site", {f"measurements.grid.{k}": v for k, v in keys.items()})
    source = open_sources(site, site_roster(site, None)).sections["grid"]
    return source.read(site.period(DAY), LATER).values


def fill_in(folder, metres):
    path = folder / "feeder.csv"
    path.write_text(path.read_text().replace("4x150,\n", f"4x150,{metres}\n"))


@pytest.mark.parametrize("supplier", DOWNLOADS)
def test_two_homes_of_each_supplier_are_found_and_read(tmp_path, supplier):
    form = DOWNLOADS[supplier]
    home = Home(form.minutes, form.zone)
    files = {
        form.name.replace(ID, id).replace("download", f"download ({n})"): form.content(
            home
        ).replace(ID, id)
        for n, id in enumerate((ID, OTHER))
    }
    ran = start(tmp_path, files, form.zone)
    assert ran.code == 0, ran.err
    assert list(homes(tmp_path).values()) == [ID, OTHER]
    expected = home.hourly(home.imports - home.exports * form.has_export)
    assert_allclose(net_kw(tmp_path, **form.keys).T, [expected] * 2, atol=1e-9)
    assert ("need a key" in ran.out) == bool(form.keys)


@pytest.mark.parametrize(
    "write", [downloads.nem12, downloads.green_button_xml, downloads.green_button_blocks]
)
def test_a_standard_format_names_its_meter(tmp_path, write):
    content = write(Home(30, "Australia/Brisbane"))
    start(tmp_path, {"a.txt": content, "b.txt": content.replace(ID, OTHER)}, "Australia/Brisbane")
    assert list(homes(tmp_path)) == [ID, OTHER]


@pytest.mark.parametrize(
    ("names", "found"),
    [
        (["ash_2024-05.csv", "ash_2024-06.csv", "Birch June 2024.csv"], ["ash", "Birch"]),
        (
            ["Haus 01.csv", "Haus 02 (1).csv", "Haus 10_20240604.csv"],
            ["Haus 01", "Haus 02", "Haus 10"],
        ),
        (["1.csv", "2_corrected.csv", "Meter 3.csv"], ["1", "2", "Meter 3"]),
        (["ash/data.csv", "birch/2024/Jahresbericht.csv"], ["ash", "birch"]),
        (["2024-05/ash.csv", "2024-06/ash.csv", "2024-06/birch.csv"], ["ash", "birch"]),
        (["north/ash.csv", "north/birch.csv", "cedar.csv"], ["ash", "birch", "cedar"]),
        (["Lastgang_Huber_01.05.2024-30.06.2024.csv", "p1.csv"], ["Huber", "p1"]),
    ],
)
def test_homes_are_told_apart_by_their_files_names(tmp_path, names, found):
    ran = start(tmp_path, dict.fromkeys(names, PLAIN.content(HOME)))
    assert list(homes(tmp_path)) == found
    assert "Warning" not in ran.out
    expected = HOME.hourly(HOME.imports - HOME.exports)
    assert_allclose(net_kw(tmp_path).T, [expected] * len(found), atol=1e-9)
    fill_in(tmp_path / "site", 100)
    assert run("check", tmp_path / "site").code == 0


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("time,ash (kWh),birch (kWh)", "{a:%FT%T%z},{i},{i}"),
        ("time,ash import (kWh),birch import (kWh)", "{a:%FT%T%z},{i},{i}"),
        ("home,time,import (kWh)", downloads.both("<ash|birch>,{a:%FT%T%z},{i}")),
    ],
)
def test_one_table_may_hold_all_homes(tmp_path, header, row):
    start(tmp_path, {"street.csv": Download(header, row).content(HOME)})
    assert list(homes(tmp_path)) == ["ash", "birch"]
    assert_allclose(net_kw(tmp_path).T, [HOME.hourly(HOME.imports)] * 2, atol=1e-9)


def test_an_export_point_joins_its_folders_home_or_is_pointed_out(tmp_path):
    def point(name, words, value):
        return Download(f"Zeit;{name} - {words} [kWh]", "{a:%d.%m.%Y %R};" + value).content(HOME)

    files = {"ash/a.csv": point("AT0011", "Verbrauch", "{i}")}
    files |= {"ash/b.csv": point("AT0022", "Einspeisung", "{e}")}
    ran = start(tmp_path, files | {"c.csv": point("AT0033", "Einspeisung", "{e}")})
    assert homes(tmp_path) == {"ash": "AT0011 + AT0022", "AT0033": "AT0033"}
    assert "'AT0033' only export" in ran.out
    fill_in(tmp_path / "site", 100)
    assert "line 3: The feeder has no bus 'add this meter" in run("check", tmp_path / "site").err
    assert_allclose(net_kw(tmp_path)[:, 0], HOME.hourly(HOME.imports - HOME.exports), atol=1e-9)


def test_other_files_are_named_and_nothing_is_planned_on_blanks(tmp_path):
    files = {
        "ash.csv": PLAIN.content(HOME),
        "sketch.png": b"\x89PNG\0\0",
        "a.xlsx": workbook([["a"]]),
    }
    ran, site = start(tmp_path, files, options=()), tmp_path / "site"
    assert "No readings were found in 'a.xlsx', 'sketch.png'" in ran.out
    assert list(homes(tmp_path)) == ["ash"]
    refusal = run("check", site).err
    assert "study.import_price" in refusal
    assert "retail_price" not in refusal
    text = (site / "site.toml").read_text()
    (site / "site.toml").write_text(text.replace('"?"', "0.32", 1).replace('"?"', "8.1"))
    assert "not in cents" in run("check", site).err
    (site / "site.toml").write_text(text.replace('"?"', "0.32", 1).replace('"?"', "0.081"))
    assert "line 2: length_m is empty" in run("check", site).err
    market = load_site(site).settings.market
    assert (market.retail_price, market.tariff, market.tariff_on) == (0.32, 0.239, "import")
    assert (market.elasticity, market.max_premium) == (0.04, 0.32)


@pytest.mark.parametrize(
    ("options", "said"),
    [
        (("--meters", "downloads"), "--timezone Europe/Berlin"),
        (("--timezone", "UTC"), "Add --meters"),
        (("--meters", "downloads", "--timezone", "Berlin time"), "not a zone's name"),
        (("--meters", "absent", "--timezone", "UTC"), "no such folder"),
        (("--meters", "downloads", "--timezone", "UTC"), "holds no meter readings"),
        (("--meters", ".", "--timezone", "UTC"), "among the downloads"),
        (("--meters", "downloads", "--timezone", "UTC", *PRICES[:3], 8.1), "between 0 and"),
    ],
)
def test_a_refusal_writes_nothing(tmp_path, monkeypatch, options, said):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "downloads").mkdir()
    ran = run("init", "site", *options)
    assert (ran.code, said in ran.err) == (2, True)
    assert not (tmp_path / "site").exists()


@pytest.mark.slow
def test_a_street_of_40_plans_as_its_own_model_does(tmp_path):
    original, site, day = shared_path("sites/street-40"), tmp_path / "site", date(2024, 5, 14)
    ran = run("init", site, "--meters", original / "meters", "--timezone", "Europe/Berlin", *PRICES)
    assert "--from 2024-05-07 --to 2024-06-08" in ran.out
    fill_in(site, 149.04)
    keys = {"fairness.policy": "efficient"}
    own_model = {"feeder.path": str(original / "feeder.csv"), "store": "other"}
    own_model |= {"households": str(original / "households.csv")}
    runs = [fairfeeder.day_ahead(site, day, overrides=keys | more) for more in ({}, own_model)]
    found, expected = (
        fairfeeder.load_table(site, "prices", run=each.run, overrides=more).groupby(
            "interval_start"
        )["dlmp"]
        for each, more in zip(runs, ({}, own_model), strict=True)
    )
    assert found.size().max() == 4
    assert expected.min().min() < 0.01
    assert_allclose(found.min(), expected.min(), atol=1e-3)


def test_a_planners_own_feeder_is_kept_and_is_no_guess(tmp_path):
    (lines := tmp_path / "lines.csv").write_text("from_bus,to_bus,r_ohm,x_ohm\na,b,0.1,0.1\n")
    ran = start(tmp_path, {"ash.csv": PLAIN.content(HOME)}, options=(*PRICES, "--feeder", lines))
    site = tmp_path / "site"
    assert "give each home its bus" in ran.out
    assert (site / "feeder.csv").read_text() == lines.read_text()
    assert not load_site(site).settings.feeder.guessed
    assert "The feeder has no bus 'ash'" in run("check", site).err
