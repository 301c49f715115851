"""Each supplier's download and each standard format, with the keys that docs/files.md gives it."""

import json
from datetime import date, timedelta
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

from fairfeeder.core.errors import InputError
from tests.readers import downloads
from tests.readers.downloads import DAY, DOWNLOADS, ID, Home
from tests.support.sources import LATER, Site, moments, workbook

ROSTER = f"household,bus,meter\nash,a,{ID}\nbirch,a,\n"
DOCS = (Path(__file__).parents[2] / "docs" / "files.md").read_text("utf-8")


def grid(folder, zone, name, content, day=DAY, roster=ROSTER, **keys):
    site = Site(folder, roster, zone)
    site.write(f"meters/{name}", content)
    return site.measurement("grid", path="meters", **keys).read(site.day(day), LATER)


def assert_flows(reading, home, has_export=True, day=DAY):
    assert_allclose(reading.flows["import"][:, 0], home.hourly(home.imports, day), atol=1e-9)
    exports = home.hourly(home.exports, day) * has_export
    assert_allclose(reading.flows["export"][:, 0], exports, atol=1e-9)
    assert [text for text in reading.warnings if "no import for 'birch'" not in text] == []


@pytest.mark.parametrize("supplier", DOWNLOADS)
def test_a_download_gives_its_import_and_export(tmp_path, supplier):
    form = DOWNLOADS[supplier]
    home = Home(form.minutes, form.zone)
    reading = grid(tmp_path, form.zone, form.name, form.content(home), **form.keys)
    assert_flows(reading, home, form.has_export)
    assert ("pv" in reading.flows) == form.has_pv
    if form.has_pv:
        assert_allclose(reading.flows["pv"][:, 0], home.hourly(home.pv), atol=1e-9)
    assert supplier in DOCS


@pytest.mark.parametrize("supplier", ["Fluvius", "HomeWizard", "Netz NÖ", "Wiener Netze"])
@pytest.mark.parametrize("day", [date(2024, 3, 31), date(2024, 10, 27)])
def test_a_download_keeps_its_energy_when_the_clock_changes(tmp_path, supplier, day):
    form = DOWNLOADS[supplier]
    home = Home(form.minutes, form.zone, day - timedelta(1))
    assert_flows(grid(tmp_path, form.zone, form.name, form.content(home), day), home, day=day)


@pytest.mark.parametrize(
    ("write", "minutes", "zone", "name"),
    [
        (downloads.nem12, 30, "Australia/Brisbane", "a.csv"),
        (downloads.green_button_xml, 15, "America/Toronto", "a.xml"),
        (downloads.green_button_blocks, 60, "America/Los_Angeles", "a.csv"),
        (downloads.solaredge_details, 60, "Europe/Berlin", f"{ID}.json"),
    ],
)
def test_a_standard_format_needs_no_key(tmp_path, write, minutes, zone, name):
    home = Home(minutes, zone)
    assert_flows(grid(tmp_path, zone, name, write(home)), home)
    with pytest.raises(InputError, match=r"\[measurements.grid\]"):
        Site(tmp_path, ROSTER, zone).measurement("demand", path="meters").read(
            Site(tmp_path, ROSTER, zone).day(DAY), LATER
        )


def test_nem12_marks_substitutes_and_keeps_market_time(tmp_path):
    home = Home(30, "Australia/Brisbane")
    reading = grid(tmp_path, "Australia/Perth", "a.csv", downloads.nem12(home, "V"))
    assert np.flatnonzero(reading.estimated[:, 0]).tolist() == [22]
    assert_allclose(reading.flows["import"][:22, 0], home.hourly(home.imports)[2:])


def test_a_broken_nem12_record_is_placed(tmp_path):
    content = downloads.nem12(Home(30, "Australia/Brisbane")).replace("Wh,30,", "Wh,half,", 1)
    with pytest.raises(InputError, match="line 2: This is not a valid NEM12 record"):
        grid(tmp_path, "Australia/Brisbane", "a.csv", content)


def test_xml_that_declares_entities_is_refused(tmp_path):
    content = (
        '<?xml version="1.0"?><!DOCTYPE a [<!ENTITY b "c">]><a xmlns="http://naesb.org/espi"/>'
    )
    with pytest.raises(InputError, match="declares entities"):
        grid(tmp_path, "UTC", "a.xml", content)


def test_an_eda_report_adds_a_homes_two_metering_points(tmp_path):
    home = Home(15, "Europe/Vienna")
    codes = [
        "Gesamtverbrauch lt. Messung (bei Teilnahme gem. Erzeugung) [KWH]",
        "Eigendeckung gemeinschaftliche Erzeugung [KWH]",
        "Gesamte gemeinschaftliche Erzeugung [KWH]",
    ]
    rows = [
        ["MeteringpointID", "AT0011", "MM", "AT0011", "MM", "AT0022", "MM"],
        ["Energy direction", "CONSUMPTION", None, "CONSUMPTION", None, "GENERATION", None],
        ["Metercode", codes[0], None, codes[1], None, codes[2], None],
        ["Spaltensumme / minimale Qualität", 9.0, "L1", 9.0, "L1", 9.0, "L1"],
    ]
    for at, used, fed in zip(home.edges, home.imports, home.exports, strict=False):
        quality = "L2" if at.hour == 12 else "L1"
        rows.append([f"{at:%d.%m.%Y %R}", used, "L1", 0.01, "L3", fed, quality])
    roster = "household,bus,meter\nash,a,AT0011 + AT0022\n"
    reading = grid(tmp_path, "Europe/Vienna", "report.xlsx", workbook(rows), roster=roster)
    assert_allclose(reading.values[:, 0], home.hourly(home.imports - home.exports), atol=1e-9)
    assert np.flatnonzero(reading.estimated).tolist() == [12]


def test_a_row_for_each_day_from_e_distribuzione(tmp_path):
    home = Home(15, "Europe/Rome")
    spans = (f"{a:%R}-{b:%R}" for a, b in zip(home.edges[:96], home.edges[1:], strict=False))
    lines = ["Giorno;" + ";".join(spans)]
    for offset, day in enumerate(home.imports.reshape(3, -1)):
        cells = "".join(f'"{value}";'.replace(".", ",") for value in day)
        lines.append(f'"0{3 + offset}/06/2024";{cells}')
    reading = grid(tmp_path, "Europe/Rome", "ash/ExportData_giugno.csv", "\n".join(lines))
    assert_flows(reading, home, has_export=False)


def nord_pool(areas):
    edges = moments(DAY, 1, 15)
    entries = [
        {
            "deliveryStart": edges[n].isoformat(),
            "deliveryEnd": edges[n + 1].isoformat(),
            "entryPerArea": {area: n // 4 + 100 * at for at, area in enumerate(areas)},
        }
        for n in range(96)
    ]
    return json.dumps({"multiAreaEntries": entries, "currency": "EUR", "blockPriceAggregates": []})


def test_nord_pools_areas(site):
    assert_allclose(site.read("price", nord_pool(["NO1"]), DAY, unit=None).values * 1e3, range(24))
    with pytest.raises(InputError, match=r"'NO1 .*'NO2 .*`column`"):
        site.read("price", nord_pool(["NO1", "NO2"]), DAY, unit=None)
    second = site.read("price", nord_pool(["NO1", "NO2"]), DAY, unit=None, column="NO2")
    assert_allclose(second.values * 1e3, range(100, 124))


@pytest.mark.parametrize("per_hour", [1, 4])
def test_omie_counts_on_through_a_long_day_and_knows_the_country(tmp_path, per_hour):
    count, day = 25 * per_hour, date(2024, 10, 27)
    content = (
        "OMIE - Mercado de electricidad;Fecha Emisión :26/10/2024 - 13:10;;27/10/2024;Precio;\n\n"
        + "".join(f";{n + 1}" for n in range(count))
        + "".join(
            f"\nPrecio marginal en el sistema {name} (EUR/MWh);"
            + "".join(f" {n // per_hour + more},50;" for n in range(count))
            for name, more in (("español", 0), ("portugués", 100))
        )
    ).encode("cp1252")
    spain = Site(tmp_path, zone="Europe/Madrid")
    assert_allclose(spain.read("price", content, day, unit=None).values * 1e3, np.arange(25) + 0.5)
    portugal = Site(tmp_path, zone="Europe/Lisbon")
    source = portugal.forecast("price", path="data.csv")
    assert_allclose(source.read(portugal.day(day)[:24], LATER).values * 1e3, np.arange(24) + 101.5)


def test_entsoes_document_holds_a_price_to_the_end_of_its_day(site):
    points = "".join(
        f"<Point><position>{at}</position><price.amount>{price}</price.amount></Point>"
        for at, price in ((1, 10), (2, 20), (7, -5))
    )
    content = (
        '<Publication_MarketDocument xmlns="urn:iec62325"><TimeSeries><curveType>A03</curveType>'
        "<currency_Unit.name>EUR</currency_Unit.name><price_Measure_Unit.name>MWH"
        "</price_Measure_Unit.name><Period><timeInterval><start>2024-06-03T22:00Z</start>"
        f"<end>2024-06-04T22:00Z</end></timeInterval><resolution>PT60M</resolution>{points}"
        "</Period></TimeSeries></Publication_MarketDocument>"
    )
    values = site.read("price", content, DAY, unit=None).values
    assert_allclose(values * 1e3, [10] + [20] * 5 + [-5] * 18)
    with pytest.raises(InputError, match="missing"):
        site.read("price", content.replace("A03", "A01"), DAY, unit=None)


@pytest.mark.parametrize("key", ["watt_hours_period", "watt_hours"])
def test_forecast_solar_runs_from_sunrise_to_sunset(site, key):
    periods = {"05:12:30": 0, "06:00:00": 100, "07:00:00": 400, "07:40:10": 50}
    values = np.cumsum([*periods.values()]).tolist() if key == "watt_hours" else periods.values()
    given = {f"{DAY} {at}": value for at, value in zip(periods, values, strict=True)}
    site.write("H2.json", json.dumps({"result": {key: given}, "message": {"code": 0}}))
    reading = site.forecast("pv", path="H2.json").read(site.day(DAY), LATER)
    assert_allclose(reading.values[:, 1], [0] * 5 + [0.1, 0.4, 0.05] + [0] * 16)
