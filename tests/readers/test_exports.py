"""Invented exports, as other publishers and locales would write them."""

from datetime import UTC, date, datetime, time, timedelta

import numpy as np
import pytest
from numpy.testing import assert_allclose

from fairfeeder.core.errors import InputError
from fairfeeder.readers.tables import limits
from tests.support.sources import LATER, MAY_23, WIDE, Site, loads, moments, text, workbook

JANUARY = date(2024, 1, 17)
HOURS = moments(MAY_23)[:-1]


def naive(moment):
    return moment.replace(tzinfo=None)


def homes(*names):
    return text(["household", "bus"], [(name, "a") for name in names])


def read_glob(site, quantity="demand", **keys):
    return site.forecast(quantity, path="meters/*", unit="kW", **keys).read(site.day(), LATER)


@pytest.mark.parametrize("minutes", [15, 30])
@pytest.mark.parametrize("form", ["csv", "xlsx"])
@pytest.mark.parametrize(
    ("zone", "day"),
    [
        ("Australia/Adelaide", date(2024, 4, 7)),
        ("Australia/Adelaide", date(2024, 10, 6)),
        ("Australia/Lord_Howe", date(2024, 4, 7)),
        ("America/Santiago", date(2024, 4, 6)),
        ("America/Santiago", date(2024, 9, 8)),
        ("Asia/Kathmandu", MAY_23),
    ],
)
def test_long_energies_with_end_stamps_in_far_zones(tmp_path, zone, day, form, minutes):
    site = Site(tmp_path, homes("007", "1E5", "40001"), zone)
    ends = moments(day, 1, minutes, zone)[1:]
    power = loads(len(ends))
    rows = [
        (name, naive(end), round(float(kw) * minutes / 60, 6))
        for name, column in zip(("007", "1E5", "40001"), power[:, [1, 0, 2]].T, strict=True)
        for end, kw in zip(ends, column, strict=True)
    ]
    rows = [("NMI", "Interval End", "Usage (kWh)"), *rows, ("Total", "", 99)]
    content = workbook(rows) if form == "xlsx" else text(rows[0], rows[1:])
    assert site.context.roster.households == ("1E5", "007", "40001")
    values = site.read("demand", content, day, 30, unit="kWh").values
    assert_allclose(values, power.reshape(-1, 30 // minutes, 3).mean(axis=1))


@pytest.mark.parametrize(
    "head",
    [
        "Time (UTC),Price\nAverage,55.5\n",
        "Time (UTC),Price\nMin,0\nMax,23\nSumme:,276\n",
        'Date (UTC),Day Ahead Auction\n,"Price (EUR/kWh)"\n',
        "Time (converted to UTC),Price\n",
    ],
)
def test_the_header_keeps_its_zone_whatever_lies_under_it(site, head):
    starts = moments(MAY_23 - timedelta(days=1), 3)[:-1]
    rows = "".join(f"{naive(at.astimezone(UTC))},{at.hour}\n" for at in starts)
    assert_allclose(site.read("price", head + rows).values, np.arange(24))


def test_a_second_header_row_can_contradict_the_unit(site):
    rows = [["", *["Energy (Wh)"] * 3], *([naive(at), 1, 2, 3] for at in HOURS)]
    with pytest.raises(InputError, match="The file says 'Wh'"):
        site.read("demand", text(WIDE, rows))


@pytest.mark.parametrize("header", ["Reactive (kvar)", "Current [A]", "kVArh", "Apparent kVA"])
def test_a_column_in_no_unit_of_real_power_is_refused(site, header):
    rows = [(name, naive(at), 1) for name in WIDE[1:] for at in HOURS]
    with pytest.raises(InputError, match="not real power or energy"):
        site.read("demand", text(["meter", "time", header], rows))


def test_a_column_named_for_demand_is_not_taken_for_pv(site):
    rows = [("H1", naive(at), 1, 2) for at in HOURS]
    content = text(["meter", "time", "Consumption (kW)", "Feed-in"], rows)
    with pytest.raises(InputError, match=r"not the pv\. Set `column`"):
        site.read("pv", content)
    assert_allclose(site.read("pv", content, column="Feed-in").values[:, 0], 2)


@pytest.mark.parametrize("header", ["Endzeit", "Intervallende", "Eindtijd", "Sluttid", "Ora fine"])
def test_end_stamps_are_named_in_many_languages(site, header):
    ends = moments(MAY_23 - timedelta(days=1), 3)
    rows = [(naive(at), (at.hour - 1) % 24) for at in ends]
    assert_allclose(site.read("price", text([header, "price"], rows)).values, np.arange(24))


def test_utc_stamps_that_close_whole_local_days_need_the_key(site):
    ends = moments(MAY_23 - timedelta(days=1), 3, 30)[1:]
    rows = [(at.astimezone(UTC).isoformat(), number) for number, at in enumerate(ends)]
    content = text(["time", "price"], rows)
    with pytest.raises(InputError, match="may mark interval ends"):
        site.read("price", content, minutes=30)
    assert_allclose(site.read("price", content, minutes=30, stamps="end").values, np.arange(48, 96))


def test_whole_utc_days_are_not_doubted(site):
    starts = moments(JANUARY - timedelta(days=1), 3, zone="UTC")[:-1]
    content = text(["time", "price"], [(at.isoformat(), (at.hour + 1) % 24) for at in starts])
    assert_allclose(site.read("price", content, JANUARY).values, np.arange(24))


@pytest.mark.parametrize("in_header", [False, True])
@pytest.mark.parametrize(("zone", "name"), [("Asia/Shanghai", "CST"), ("Asia/Manila", "PST")])
def test_an_abbreviation_that_the_site_uses_means_the_sites_zone(tmp_path, zone, name, in_header):
    starts = moments(JANUARY - timedelta(days=1), 3, zone=zone)[:-1]
    rows = [(f"{naive(at)} {'' if in_header else name}", at.hour) for at in starts]
    content = text([f"Time ({name})" if in_header else "Time", "price"], rows)
    assert_allclose(Site(tmp_path, zone=zone).read("price", content, JANUARY).values, np.arange(24))


@pytest.mark.parametrize("form", ["csv", "xlsx"])
def test_a_date_written_once_holds_for_the_rows_under_it(site, form):
    starts = moments(MAY_23 - timedelta(days=1), 3)[:-1]
    rows = [("" if at.hour else at.date(), time(at.hour), at.day + at.hour) for at in starts]
    header = ["Date", "Time", "Price"]
    content = workbook([header, *rows]) if form == "xlsx" else text(header, rows)
    assert_allclose(site.read("price", content).values, 23 + np.arange(24))


def test_a_few_readable_stamps_do_not_stand_for_the_rest(site):
    starts = moments(MAY_23 - timedelta(days=1), 3, 15)[:-1]
    rows = [("" if at.minute else naive(at), at.minute) for at in starts]
    with pytest.raises(InputError, match="is not a date and time"):
        site.read("price", text(["time", "price"], rows))


def test_half_hours_until_late_morning_are_not_taken_for_hours(site):
    rows = [(MAY_23, period, 1, 2, 3) for period in range(1, 23)]
    site.write("today.csv", text(["Date", "Settlement Period", *WIDE[1:]], rows))
    with pytest.raises(InputError, match="does not tell how long one is"):
        site.measurement("demand", path="today.csv", unit="kWh").read(site.day(), LATER)


def test_times_with_dots_do_not_settle_the_decimal_mark(site):
    rows = [(f"{at:%d.%m.%Y}", f"{at:%H.%M}", "1.250", 980, 15) for at in HOURS]
    content = text(["Date", "Time", *WIDE[1:]], rows, ";")
    with pytest.raises(InputError, match="can be read two ways"):
        site.read("demand", content, unit="W")
    assert_allclose(
        site.read("demand", content, unit="W", decimal=",").values[0], [1.25, 0.98, 0.015]
    )


def test_stored_numbers_do_not_settle_the_decimal_mark_of_typed_ones(site):
    rows = [(naive(at), 0.5, "1,250", 2) for at in HOURS]
    with pytest.raises(InputError, match="can be read two ways"):
        site.read("demand", workbook([WIDE, *rows]))


def test_names_do_not_settle_the_decimal_mark_of_the_households_file(tmp_path):
    with pytest.raises(InputError, match="can be read two ways"):
        Site(tmp_path, "household;bus;pv_kwp\nFlat 1.1;2.1;5,500\n")
    settled = Site(tmp_path, "household;bus;pv_kwp;elasticity\nFlat 1.1;2.1;5,500;0,2\n")
    assert settled.context.roster.pv_kwp.tolist() == [5.5]


def test_a_file_belongs_to_the_household_that_it_is_named_after(tmp_path):
    site = Site(tmp_path, homes("1", "1.2", "2"))
    for name, kw in (("1.2", 3.5), ("2", 4.5)):
        rows = [(naive(at), kw, 1) for at in HOURS]
        site.write(f"meters/{name}.csv", text(["time", "pv", "valid"], rows))
    assert_allclose(read_glob(site, "pv").values, [[0, 3.5, 4.5]] * 24)


@pytest.mark.parametrize("with_names", [False, True])
def test_the_file_of_a_former_household_is_left_out(site, with_names):
    for number in (1, 2, 3, 9):
        rows = [(naive(at), number, f"H{number}")[: 2 + with_names] for at in HOURS]
        site.write(f"meters/H{number}.csv", text(["time", "kW", "meter"][: 2 + with_names], rows))
    reading = read_glob(site)
    assert_allclose(reading.values, [[1, 2, 3]] * 24)
    assert "H9.csv" in reading.warnings[0]


def test_whole_readings_of_an_interval_are_not_its_number(site):
    rows = [(name, naive(at), 250) for name in WIDE[1:] for at in HOURS]
    content = text(["Meter", "Start", "Interval Usage"], rows)
    assert_allclose(site.read("demand", content, unit="Wh").values, 0.25)


def test_a_running_number_does_not_name_households(tmp_path):
    site = Site(tmp_path, homes("1", "2", "3"))
    for name in (1, 2, 3):
        rows = [(number, naive(at), name + 0.5) for number, at in enumerate(HOURS, 1)]
        site.write(f"meters/{name}.csv", text(["id", "time", "kW"], rows))
    assert_allclose(read_glob(site).values, [[1.5, 2.5, 3.5]] * 24)


def test_overlapping_files_of_different_shapes_agree(site):
    values = loads(24)
    wide = [[naive(at), *row] for at, row in zip(HOURS, values, strict=True)]
    site.write("meters/a.csv", text(WIDE, [*wide[15::-1], wide[3]]))
    long = [
        (name, row[0], kw) for row in wide[9:] for name, kw in zip(WIDE[1:], row[1:], strict=True)
    ]
    site.write("meters/b.xlsx", workbook([("meter", "time", "kW"), *long]))
    assert_allclose(read_glob(site).values, values)


def test_the_files_of_a_glob_count_together_against_the_limit(site, monkeypatch):
    for name in WIDE[1:]:
        site.write(f"meters/{name}.csv", "x" * 400)
    monkeypatch.setattr(limits, "MAX_BYTES", 1000)
    with pytest.raises(InputError, match="the limit here is"):
        read_glob(site)


DAY_ROW_HEADERS = {
    "starts": [f"{n // 2:02}:{n % 2 * 30:02}" for n in range(48)],
    "ends to 24:00": [f"{n // 2:02}:{n % 2 * 30:02}" for n in range(1, 49)],
    "ends to 0:00": [f"{n // 2 % 24}:{n % 2 * 30:02}" for n in range(1, 49)],
    "ranges": [
        f"{n // 2:02}:{n % 2 * 30:02}-{(n + 1) // 2 % 24:02}:{(n + 1) % 2 * 30:02}"
        for n in range(48)
    ],
    "numbers": [str(n) for n in range(1, 49)],
    "periods": [f"HH{n:02}" for n in range(1, 49)],
    "time cells": [time(n // 2, n % 2 * 30) for n in range(48)],
}


@pytest.mark.parametrize("form", DAY_ROW_HEADERS)
def test_a_row_for_each_meter_and_day(site, form):
    energy = loads(48)
    rows = [
        (name, kind, day, *(column * factor).tolist(), 99)
        for name, column in zip(WIDE[1:], energy.T, strict=True)
        for day, scale in ((datetime(2024, 5, 22), 3), (datetime(2024, 5, 23), 1))
        for kind, factor in (("GC", scale), ("GG", 5))
    ]
    header = ["Customer", "Channel", "Date", *DAY_ROW_HEADERS[form], "Total"]
    content = workbook([header, *rows]) if form == "time cells" else text(header, rows)
    reading = site.read("demand", content, unit="kWh", where={"Channel": "GC"})
    assert_allclose(reading.values, energy.reshape(24, 2, 3).sum(axis=1))


def test_a_row_of_hourly_prices_for_each_day(site):
    header = ["Date", *(f"Hour {hour}" for hour in range(1, 26))]
    days = {"26.10.2024": [*range(24), ""], "27.10.2024": range(25), "28.10.2024": ["x"] * 24}
    content = text(header, [(day, *prices) for day, prices in days.items()], ";")
    assert_allclose(site.read("price", content, date(2024, 10, 26)).values, np.arange(24))
    assert_allclose(site.read("price", content, date(2024, 10, 27)).values, np.arange(25))
    with pytest.raises(InputError, match="line 4, under 'Hour 1'"):
        site.read("price", content, date(2024, 10, 28))


def test_households_numbered_like_hours_stay_households(tmp_path):
    names = [str(number) for number in range(1, 25)]
    site = Site(tmp_path, homes(*names))
    content = text(["time", *names], [(naive(at), *range(24)) for at in HOURS])
    assert_allclose(site.read("demand", content).values, [np.arange(24)] * 24)


@pytest.mark.parametrize("hours", [[0, 1, "", *range(2, 23)], [*range(23), ""]])
def test_the_short_day_of_a_row_may_follow_the_clock_or_count_on(site, hours):
    rows = [("2024-03-30", *range(24)), ("2024-03-31", *hours)]
    content = text(["Date", *(f"HE{hour}" for hour in range(1, 25))], rows)
    assert_allclose(site.read("price", content, date(2024, 3, 31)).values, np.arange(23))


def test_a_day_with_a_cell_too_many_is_refused(site):
    content = text(["Date", *DAY_ROW_HEADERS["starts"]], [(MAY_23, *range(49))])
    with pytest.raises(InputError, match="line 2"):
        site.read("price", content)


def test_numbered_nodes_beside_an_hour_column_are_not_intervals(site):
    header = ["Date", "Hour Ending", *(f"node{number}" for number in range(1, 49))]
    rows = [(MAY_23, hour + 1, *range(hour, hour + 48)) for hour in range(24)]
    assert_allclose(site.read("price", text(header, rows), column="node3").values, range(2, 26))
