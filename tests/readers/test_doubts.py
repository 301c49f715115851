"""Files that could be read two ways, beside the ordinary ones that look like them."""

from datetime import date, timedelta

import numpy as np
import pytest
from numpy.testing import assert_allclose

from fairfeeder.core.errors import InputError
from fairfeeder.readers.tables import read_table
from tests.support.sources import LATER, MAY_23, WIDE, Site, moments, text

HOURS = [f"{at:%F %R}" for at in moments(MAY_23)[:-1]]
HOMES = "household,bus,pv_kwp,elasticity\n"


def day(header, usual, at_five=None):
    cells = [(at_five if n == 5 and at_five else usual).format(n=n + 10) for n in range(24)]
    return text([header], zip(HOURS, cells, strict=True))


@pytest.mark.parametrize(
    ("quantity", "content"),
    [
        ("price", day("time,price,note", "1.5,", "1,5,")),
        ("price", day("time,price,note", "1.5,", "1,5")),
        ("price", day("time,price,note", "1.5", "1,5")),
        ("price", day("time,price,note", "1,{n}")),
        ("price", day("time,price,source", "1,5,")),
        ("price", day("time,price,status", "1,{n}")),
        ("price", day("time,price,", "1,5")),
        ("price", day("time,price,quality,more", "1.5,A,", "1,5,A")),
        ("demand", day("time,H1,H2,H3,", "1.5,2.5,3.5,", "1,5,2.5,3.5")),
        ("pv", day("time,H1,H2,H3", "1.5,2.5,", "1,5,2.5")),
        ("pv", day("time,H1,H2,H3", "1.5,2.5,", "1,5,2.5,")),
    ],
    ids=range(11),
)
def test_a_decimal_comma_that_spills_into_an_empty_column_is_refused(site, quantity, content):
    with pytest.raises(InputError, match=r"line 7, column '(price|H1)': '1,1?5' may be one number"):
        site.read(quantity, content, column="price" if quantity == "price" else None)


@pytest.mark.parametrize(
    ("content", "keys"),
    [
        (day("time,price,volume", "7,{n}"), {}),
        (day("time,price,status", "7,1", "7,192"), {}),
        (day("time,price,note", "7,", "7,estimated"), {}),
        (day("time,price,note", "7.0,1", "7,2"), {}),
        (day("time,price,status", "7.0,1,", "7,1,"), {}),
        (day("time,price,status", "7,1,"), {"decimal": "."}),
        (day("time,price,status,", "7,1,"), {}),
        (day("time,price", "7,", "7,,"), {}),
    ],
    ids=range(8),
)
def test_whole_numbers_side_by_side_are_read(site, content, keys):
    assert_allclose(site.read("price", content, column="price", **keys).values, 7)


def test_whole_watts_may_end_in_a_separator(site):
    values = site.read("demand", day("time,H1,H2,H3", "250,300,5,"), unit="W").values
    assert_allclose(values, [[0.25, 0.3, 0.005]] * 24)


@pytest.mark.parametrize(
    "rows",
    [
        "H1,a,4.5,\nH2,a,5,5,\n",
        "H1,a,4,\nH2,a,5,5,\n",
        "H1,a,4.5\nH2,a,5,5\n",
        "H2,a,5,5,\n",
        "H1,a,4.5,\nH3,a,3.2,\nH2,a,5,5\n",
    ],
)
def test_a_split_roof_size_is_not_taken_for_an_elasticity(tmp_path, rows):
    with pytest.raises(InputError, match="'5,5' may be one number"):
        Site(tmp_path, HOMES + rows)


@pytest.mark.parametrize(
    "rows", ["H1,a,4.5,\nH2,a,5,2\n", "H1,a\nH2,a,5,2\n", "H1,a,4.5,0.2,\nH2,a,5,2,\n"]
)
def test_a_whole_roof_size_may_stand_beside_a_whole_elasticity(tmp_path, rows):
    roster = Site(tmp_path, HOMES + rows).context.roster
    assert (roster.pv_kwp[1], roster.elasticity[1]) == (5, 2)


def test_a_split_resistance_is_named_and_numbered_buses_are_not():
    names = ("from_bus", "to_bus", "r_ohm", "x_ohm", "max_current_a")
    content = ",".join(names) + "\n1,2,0.5,0.1,\n2,3,0.5,0.1,,\n3,4,0,5,0.1,\n"
    table = read_table(content.encode(), expect=names)
    table.locate(names)
    assert [problem.place for at in (2, 3, 4) for problem in table.numbers(at)[1]] == [
        "line 4, column 'r_ohm'"
    ]


def marked(*remarks):
    names = [f"{name} ({remark})" for name in WIDE[1:] for remark in remarks]
    return text(["time", *names], [(at, *[*range(1, len(remarks) + 1)] * 3) for at in HOURS])


@pytest.mark.parametrize(
    ("quantity", "remark"),
    [
        ("demand", "export"),
        ("demand", "Netzeinspeisung kW"),
        ("demand", "1-1:2.8.0"),
        ("demand", "PV"),
        ("demand", "net"),
        ("pv", "import"),
        ("pv", "export"),
        ("pv", "Verbrauch in kW"),
    ],
)
def test_a_remark_that_names_another_quantity_needs_the_key(site, quantity, remark):
    with pytest.raises(InputError, match=f"not the {quantity}. Set `column`"):
        site.read(quantity, marked(remark))
    assert_allclose(site.read(quantity, marked(remark), column=remark.split()[0]).values, 1)


def test_remarks_choose_among_a_households_columns(site):
    assert_allclose(site.read("demand", marked("PV", "load")).values, 2)
    assert_allclose(site.read("pv", marked("PV", "load")).values, 1)
    with pytest.raises(InputError, match="'export', 'import'"):
        site.read("demand", marked("export", "import"))
    assert_allclose(site.read("demand", marked("export", "import"), column="import").values, 2)


def test_only_an_unknown_remark_that_is_no_label_is_a_warning(site):
    assert "'oddanie' were read as the demand" in site.read("demand", marked("oddanie")).warnings[0]
    labelled = day("time,H1 (Meier),H2 (Rossi),H3 (Smith)", "1,1,1")
    for content in (labelled, marked("kW"), marked("consumption in kW")):
        assert not site.read("demand", content).warnings


@pytest.mark.parametrize(
    "content",
    [
        day("time,H1,H2,H3\n,export,export,export", "1,1,1"),
        day("time,meter,Export (kW)", "H1,1"),
        day("time,meter,Direction,Value", "H1,Generation,1"),
    ],
    ids=range(3),
)
def test_the_other_quantity_is_refused_wherever_it_is_named(site, content):
    with pytest.raises(InputError, match="not the demand"):
        site.read("demand", content)


def test_a_file_named_for_a_households_export_is_not_its_demand(site):
    site.write("H1.export.csv", day("time,kW", "1"))
    with pytest.raises(InputError, match="not the demand"):
        site.measurement("demand", path="H1.*.csv").read(site.day(), LATER)


def periods(header, count, when=MAY_23):
    return text(["Date", header, *WIDE[1:]], [(when, n + 1, 1, 1, 1) for n in range(count)])


def metered(site, minutes=60, when=MAY_23):
    source = site.measurement("demand", path="meters/*", unit="kWh")
    return source.read(site.day(when, minutes), LATER)


@pytest.mark.parametrize(
    ("header", "count", "minutes"),
    [("Period", 24, 60), ("Settlement Period", 24, 30), ("Interval", 48, 15)],
)
def test_periods_that_may_stop_at_noon_are_refused(site, header, count, minutes):
    site.write("meters/today.csv", periods(header, count))
    with pytest.raises(InputError, match="does not tell how long one is"):
        metered(site, minutes)


@pytest.mark.parametrize(
    ("header", "count", "kw"), [("Half hour", 24, 2), ("Viertelstunde", 48, 4), ("Quarter", 48, 4)]
)
def test_a_header_tells_the_length_of_periods_that_stop_at_noon(site, header, count, kw):
    site.write("meters/today.csv", periods(header, count))
    assert_allclose(metered(site).values[:, 0], [kw] * 12 + [np.nan] * 12)


@pytest.mark.parametrize(
    ("counts", "kw", "hours"),
    [
        ((48, 24), 2, 12),
        ((48, 48, 10), 2, 5),
        ((24, 24), 1, 24),
        ((24, 24, 96), 4, 24),
        ((96, 96, 48), 4, 12),
    ],
)
def test_earlier_files_tell_the_length_of_todays_periods(site, counts, kw, hours):
    for back, count in enumerate(counts[::-1]):
        site.write(f"meters/{back}.csv", periods("Period", count, MAY_23 - timedelta(back)))
    assert_allclose(metered(site).values[:, 0], [kw] * hours + [np.nan] * (24 - hours))
    assert_allclose(metered(site, when=date(2024, 5, 22)).values, counts[-2] / 24)


def test_a_day_of_24_prices_is_hourly_only_at_an_hourly_site(site):
    content = text(["Date", "Periodo", "Precio"], [(MAY_23, n + 1, n) for n in range(24)])
    reading = site.read("price", content)
    assert_allclose(reading.values, range(24))
    assert "taken for a whole day" in reading.warnings[0]
    with pytest.raises(InputError, match="does not tell how long one is"):
        site.read("price", content, minutes=30)


def test_an_hourly_meter_among_quarter_hours_is_not_billed_fourfold(site):
    rows = [(at.isoformat(), 1, "" if at.minute else 4, 1) for at in moments(MAY_23, 1, 15)[:-1]]
    site.write("meters/all.csv", text(WIDE, rows))
    reading = metered(site, 15)
    assert_allclose(reading.values, [[4, np.nan, 4]] * 96)
    assert "column 'H2': These readings come every 60 minutes" in reading.warnings[0]


def test_an_elasticity_that_no_home_has_is_a_warning(tmp_path):
    (warning,) = Site(tmp_path, HOMES + "H1,a,4.5,0.2\nH2,a,9,875\n").context.roster.warnings
    assert "line 3, column 'elasticity': 875 is implausibly high" in warning


def test_one_roof_may_have_more_details_than_the_others(tmp_path):
    site = Site(tmp_path, "household,bus,pv_kwp,pv_tilt,pv_azimuth\nH1,a,5\nH2,a,5,30,180\n")
    assert site.context.roster.pv_tilt[1] == 30


def test_a_misspelt_column_is_named_beside_the_household_that_lacks_one(site):
    with pytest.raises(InputError, match=r"(?s)no demand for 'H3'.*left out 'G3'"):
        site.read("demand", day("time,H1,H2,G3", "1,1,1"))
