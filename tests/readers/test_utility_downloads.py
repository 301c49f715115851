"""Invented files in the shapes that utilities and spreadsheets give them."""

from itertools import pairwise

import numpy as np
import pytest
from numpy.testing import assert_allclose

from fairfeeder.core.errors import InputError
from fairfeeder.readers.tables import read_table
from tests.support.sources import MAY_23, Site, moments, text, workbook

EDGES = moments(MAY_23, 2, 30)
HOME = "household,bus\n0071,a\n"

# A header, a row from its start and end, and the keys. The home uses 0.5 kWh each half hour.
EXPORTS = {
    "a unit under any header": ("id;Fra;Til;Mængde;Måleenhed", "0071;{a};{b};0,5;KWH", {}),
    "a unit in the channel": ("id,Value,Read Type,End", "0071,1,Active Import (kW),{b}", {}),
    "a status like a unit": ("id;Zeit;Wert (kWh);Status", "0071;{a};0,5;W", {}),
    "guarded digits": ("ESIID,Start,USAGE_KWH", "'0071,{a},0.5", {}),
    "serial numbers": (
        "id;Meter;Tuote;Start;Volume;Eenheid",
        "0071;1SAG11;8716867000030;{a};0,5;kWh",
        {},
    ),
    "several quantities": (
        "id,Time,Produced (Wh),Consumed (Wh),Exported (Wh)",
        "0071,{a},9,500,0",
        {},
    ),
    "a register for each tariff": (
        "id;Van;Register;Volume (kWh)",
        "0071;{a};Afname {tariff};0,5\n0071;{a};Injectie {tariff};0,0",
        {"where": {"Register": ["Afname Dag", "Afname Nacht"]}},
    ),
}


def export(header, row):
    rows = (
        row.format(a=f"{a:%F %R}", b=f"{b:%F %R}", tariff="Dag" if a.hour > 6 else "Nacht")
        for a, b in pairwise(EDGES)
    )
    return "\n".join([header, *rows])


@pytest.mark.parametrize("form", EXPORTS)
def test_an_export_needs_no_unit_and_contradicts_a_wrong_one(tmp_path, form):
    header, row, keys = EXPORTS[form]
    site, content = Site(tmp_path, HOME), export(header, row)
    reading = site.read("demand", content, unit=None, **keys)
    assert_allclose(reading.values, 1)
    assert not reading.warnings
    with pytest.raises(InputError, match="but `unit` is 'MW'"):
        site.read("demand", content, unit="MW", **keys)


def test_an_import_beside_an_export_may_not_be_the_whole_demand(tmp_path):
    site, content = Site(tmp_path, HOME), export("id,Time,Import kW,Export kW", "0071,{a},1,2")
    assert "only what the grid supplied" in site.read("demand", content).warnings[0]
    assert "[measurements.grid]" in site.read("demand", content, column="Import").warnings[0]


def test_rows_of_export_are_refused_or_warned_of_and_point_to_the_grid_meter(tmp_path):
    header, row, keys = EXPORTS["a register for each tariff"]
    site, content = Site(tmp_path, HOME), export(header, row.replace(";0,0", ";0,1"))
    with pytest.raises(InputError, match=r"not the demand. Use \[measurements.grid\]"):
        site.read("demand", content, unit=None)
    assert "[measurements.grid]" in site.read("demand", content, unit=None, **keys).warnings[0]


def test_the_time_of_publication_is_not_the_stamp(site):
    rows = [(at.date(), f"{at:%R}", at.hour, f"{at:%F} 14:{at.day}") for at in EDGES]
    content = text(["Doba", "Czas", "RCE", "Data publikacji"], rows)
    assert_allclose(site.read("price", content).values, np.arange(24))


def test_megawatt_hours_of_electricity(site):
    content = export("Time,Price (EUR/MWhe)", "{a},80")
    assert_allclose(site.read("price", content, unit=None).values, 0.08)


def test_prices_under_a_title_and_no_header(site):
    rows = "".join(f"2024;05;{day};{n + 1};9.5;{n}.5;\n" for day in (23, 24) for n in range(24))
    reading = site.read("price", f"PRICES;\n{rows}*\n", column="column 6")
    assert_allclose(reading.values, np.arange(24) + 0.5)


def test_households_may_be_headed_as_ids_beside_their_names(tmp_path):
    assert Site(tmp_path, "Household ID,Bus name\nH1,a\n").context.roster.households == ("H1",)
    roster = Site(tmp_path, "household,bus,household name\nH1,a,Rossi\n").context.roster
    assert roster.households == ("H1",)


def test_a_long_number_that_a_workbook_rounded_is_named(tmp_path):
    with pytest.raises(InputError, match="a spreadsheet has rounded"):
        Site(tmp_path, workbook([("household", "bus"), (5.414488e17, "a")]))


def test_rows_that_a_spreadsheet_left_in_one_cell(tmp_path):
    with pytest.raises(InputError, match="Each row is in one cell"):
        Site(tmp_path, text(['"household,bus"'], [['"H1,a"']]))


@pytest.mark.parametrize("header", ["R (Ohm/km)", "R [mΩ]", "Max current (kA)"])
def test_a_column_in_another_unit_has_to_be_converted_and_not_just_renamed(header):
    table = read_table(f"name,{header}\na,1\n".encode(), expect=["name"])
    with pytest.raises(InputError, match="Convert its values"):
        table.locate(["name"], ["r_ohm", "max_current_a"])
