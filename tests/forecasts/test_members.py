from datetime import date, datetime

import openpyxl
import pytest

from fairfeeder.core.errors import InputError
from fairfeeder.forecasts.households import read_roster
from fairfeeder.forecasts.members import MeterLink

HEADER = "household,bus,meter,from,until\n"
DATED = HEADER + (
    "stays,a,,,\n"
    "moves,b,M2,2026-03-10,\n"
    "moves,a,M1,,2026-03-09\n"
    "leaves,c,M3,,2026-03-04\n"
    "joins,c,M3,2026-03-05,\n"
)


@pytest.fixture
def roster(site):
    return lambda content: read_roster(site.write("homes.csv", content))


def places(roster):
    buses = [roster.aggregators[at].bus for at in roster.aggregator]
    return dict(zip(roster.households, buses, strict=True))


def test_a_day_has_its_own_members_where_they_then_lived(roster):
    everyone = roster(DATED)
    assert places(everyone) == {"joins": "c", "leaves": "c", "moves": "b", "stays": "a"}
    assert places(everyone.on(date(2026, 3, 4))) == {"leaves": "c", "moves": "a", "stays": "a"}
    assert places(everyone.on(date(2026, 3, 5))) == {"joins": "c", "moves": "a", "stays": "a"}
    assert places(everyone.on(date(2026, 3, 10))) == {"joins": "c", "moves": "b", "stays": "a"}
    assert list(everyone.on(date(2026, 3, 9)).meter) == ["M3", "M1", "stays"]
    assert everyone.members_on(date(2026, 3, 4)).tolist() == [False, True, True, True]


def test_a_days_members_keep_the_meters_of_their_past(roster):
    assert roster(DATED).on(date(2026, 3, 20)).meters == (
        MeterLink("M3", 0, date(2026, 3, 5), None),
        MeterLink("M1", 1, None, date(2026, 3, 9)),
        MeterLink("M2", 1, date(2026, 3, 10), None),
        MeterLink("stays", 2, None, None),
    )


@pytest.mark.parametrize(
    ("first", "last"),
    [
        ("04.03.2026", "05.04.2026"),
        ("04/03/2026", "30/04/2026"),
        ("3/4/2026", "4/30/2026"),
        ("4 March 2026", "9999-12-31"),
        ("2026-03-04 00:00:00", "2026-04-05 23:59:59"),
        ("46085", ""),
    ],
)
def test_days_are_read_as_people_write_them(roster, first, last):
    (link,) = roster(f"{HEADER}h,a,,{first},{last}\n").meters
    assert link.first_day == date(2026, 3, 4)
    assert link.last_day is None or link.last_day.month == 4


def test_a_workbooks_dates_and_meter_numbers_are_read(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Household", "Bus", "Meter ID", "Valid from"])
    book.active.append(["h", "a", 10203040, datetime(2026, 3, 4)])
    book.save(tmp_path / "homes.xlsx")
    assert read_roster(tmp_path / "homes.xlsx").meters == (
        MeterLink("10203040", 0, date(2026, 3, 4), None),
    )


@pytest.mark.parametrize(
    ("rows", "place", "words"),
    [
        ("h,a,M1,,\nh,a,M2,2026-03-10,", "line 3", "line 2 an `until` of 2026-03-09"),
        ("h,a,M1,,2026-03-10\nH,a,M2,2026-03-10,", "line 3", "overlap those in line 2"),
        ("h,a,M1,,\ng,a,m1,2026-03-10,", "line 3", "same days at 'h' in line 2"),
        ("h,a,,,\ng,a,h,,", "line 3", "Meter 'h' is at household 'g'"),
        ("h,a,,2026-03-10,2026-03-09", "line 2", "before it joins"),
        ("h,a,,2026-02-30,", "line 2, column 'from'", "is not a day"),
        ("h,a,,,04/03/2026", "line 2, column 'until'", "which part"),
        ("h,a,,2026-03-10 14:00,", "line 2, column 'from'", "whole days"),
        ("h,a,5.4E+17,,", "line 2", "rounded"),
    ],
)
def test_a_fault_is_refused_with_its_place_and_fix(roster, rows, place, words):
    with pytest.raises(InputError) as caught:
        roster(HEADER + rows + "\n")
    (problem,) = caught.value.problems
    assert problem.place == place
    assert problem.fix
    assert words in str(problem)


def test_a_day_with_no_member_is_refused(roster):
    with pytest.raises(InputError, match="No household is a member on 2026-03-03"):
        roster(HEADER + "h,a,,2026-03-04,\n").on(date(2026, 3, 3))


def test_a_roof_that_a_new_meters_row_leaves_out_is_warned_of(roster):
    rows = "household,bus,meter,from,until,pv_kwp\nh,a,M1,,2026-03-09,4\nh,a,M2,2026-03-10,,\n"
    (warning,) = roster(rows).warnings
    assert "line 3: It has no pv_kwp, but line 2 has" in warning
