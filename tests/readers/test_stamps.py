"""Each way of writing stamps, on an ordinary day and across both changes of clock."""

from datetime import UTC, date, datetime, timedelta, timezone

import numpy as np
import pytest

from fairfeeder.core.errors import InputError
from tests.support.sources import BERLIN, LATER, MAY_23, Site, moments, text

DAYS = {
    BERLIN: [MAY_23, date(2024, 3, 31), date(2024, 10, 27)],
    "America/New_York": [date(2024, 3, 10), date(2024, 11, 3)],
}

# Minutes, and whether the rows run backwards.
GRIDS = [(60, False), (15, False), (30, True)]


def naive(at):
    return at.replace(tzinfo=None)


def minute_of_day(at):
    return at.hour * 60 + at.minute


def ending(start, minutes):
    hours, rest = divmod(minute_of_day(start) + minutes, 60)
    return f"{hours:02}:{rest:02}"


def elapsed(at, minutes):
    return int(at.timestamp() - at.replace(hour=0, minute=0, fold=0).timestamp()) // 60 // minutes


def one(pattern, **keys):
    return ["time"], lambda a, b, m: [format(a, pattern)], keys


# The header, a row's cells from its start, end and length, and the keys that the file needs.
STYLES = {
    "iso": (["time"], lambda a, b, m: [a.isoformat()], {}),
    "zulu": (["time"], lambda a, b, m: [f"{a.astimezone(UTC):%Y-%m-%dT%H:%M:%S.000Z}"], {}),
    "india": (
        ["time"],
        lambda a, b, m: [a.astimezone(timezone(timedelta(hours=5.5))).isoformat()],
        {},
    ),
    "utc header": (["Time (UTC)"], lambda a, b, m: [naive(a.astimezone(UTC))], {}),
    "utc key": (["time"], lambda a, b, m: [naive(a.astimezone(UTC))], {"timezone": "utc"}),
    "naive": one("%Y-%m-%d %H:%M:%S"),
    "no colon": one("%Y-%m-%d %H:%M%z"),
    "dots": one("%d.%m.%Y %H:%M"),
    "day first": one("%d/%m/%Y %H:%M", day_first=True),
    "month first": one("%m/%d/%y %I:%M %p", day_first=False),
    "month name": one("%a %d-%b-%Y %H:%M"),
    "abbreviation": one("%B %d %Y %I:%M:%S%p %Z"),
    "packed": one("%Y%m%d%H%M"),
    "basic iso": one("%Y%m%dT%H%M%S%z"),
    "jitter": (["time"], lambda a, b, m: [naive(a) + timedelta(seconds=a.hour % 3)], {}),
    "epoch": (["ts"], lambda a, b, m: [int(a.timestamp())], {}),
    "epoch ms": (["x"], lambda a, b, m: [int(a.timestamp()) * 1000], {}),
    "serial": (
        ["time"],
        lambda a, b, m: [f"{(naive(a) - datetime(1899, 12, 30)) / timedelta(1):.5f}"],
        {},
    ),
    "range": (["MTU"], lambda a, b, m: [f"{a:%d.%m.%Y %H:%M} - {b:%d.%m.%Y %H:%M}"], {}),
    "tight range": (["MTU"], lambda a, b, m: [f"{a:%Y-%m-%d %H:%M}-{b:%H:%M}"], {}),
    "iso range": (["MTU"], lambda a, b, m: [f"{a.isoformat()}/{b.isoformat()}"], {}),
    "end and start": (["to", "from"], lambda a, b, m: [naive(b), naive(a)], {}),
    "inclusive end": (
        ["start", "end"],
        lambda a, b, m: [naive(a), naive(a) + timedelta(minutes=m - 1)],
        {},
    ),
    "local and utc": (["local", "utc"], lambda a, b, m: [naive(a), naive(a.astimezone(UTC))], {}),
    "with export time": (["exported", "when"], lambda a, b, m: ["2025-01-01 09:00", naive(a)], {}),
    "date and time": (["Date", "Time"], lambda a, b, m: [a.date(), f"{a:%H:%M}"], {}),
    "date and range": (["Datum", "Zeit"], lambda a, b, m: [a.date(), f"{a:%H:%M}-{b:%H:%M}"], {}),
    "von bis": (
        ["Datum", "von", "bis"],
        lambda a, b, m: [a.date(), f"{a:%H:%M}", f"{b:%H:%M}"],
        {},
    ),
    "zone column": (["time", "zone"], lambda a, b, m: [naive(a), a.tzname()], {}),
    "parts": (
        ["Year", "Month", "Day", "Hour", "Minute"],
        lambda a, b, m: [a.year, a.month, a.day, a.hour, a.minute],
        {},
    ),
    "end by the clock": (["time"], lambda a, b, m: [naive(b)], {"stamps": "end"}),
    "end with offset": (["interval_end"], lambda a, b, m: [b.isoformat()], {}),
    "24:00": (["time"], lambda a, b, m: [f"{a.date()} {ending(a, m)}"], {}),
    "hour ending": (
        ["Date", "Hour Ending", "Repeated Hour Flag"],
        lambda a, b, m: [a.date(), ending(a, m), "NY"[a.fold]],
        {},
    ),
    "00:00 closes the day": (
        ["Date", "Time"],
        lambda a, b, m: [a.date(), ending(a, m).replace("24:", "00:")],
        {},
    ),
    "23:59 closes the day": (
        ["Date", "Time"],
        lambda a, b, m: [a.date(), ending(a, m).replace("24:00", "23:59")],
        {},
    ),
    "last minute": (["time"], lambda a, b, m: [naive(a) + timedelta(minutes=m - 1)], {}),
    "last second": (["time"], lambda a, b, m: [naive(a) + timedelta(minutes=m, seconds=-1)], {}),
    "named zone": (
        ["time", "tz"],
        lambda a, b, m: [naive(a.astimezone(timezone(timedelta(hours=9)))), "Asia/Tokyo"],
        {},
    ),
    "zone in the title": (["Time zone: UTC\ntime"], lambda a, b, m: [naive(a.astimezone(UTC))], {}),
    "export time in the title": (["Times as of 2025-01-01 09:00 UTC\ntime"], *one("%F %R")[1:]),
    "year and month name": one("%Y-%b-%d %R"),
    "counted": (["date", "period"], lambda a, b, m: [a.date(), elapsed(a, m) + 1], {}),
    "numbered from 1": (
        ["date", "period"],
        lambda a, b, m: [a.date(), minute_of_day(a) // m + 1],
        {},
    ),
    "numbered from 0": (["date", "period"], lambda a, b, m: [a.date(), minute_of_day(a) // m], {}),
}


@pytest.mark.parametrize("style", STYLES)
def test_a_style_gives_each_interval_its_own_value(tmp_path, style):
    header, cells, keys = STYLES[style]
    for zone, days in DAYS.items():
        site = Site(tmp_path, zone=zone)
        for day in days:
            for minutes, backwards in GRIDS[: 3 if zone == BERLIN and day != MAY_23 else 1]:
                edges = moments(day - timedelta(1), 3, minutes, zone)
                rows = [
                    [*cells(a, edges[n + 1], minutes), n + 0.5] for n, a in enumerate(edges[:-1])
                ]
                content = text([*header, "price"], rows[::-1] if backwards else rows)
                values = site.read("price", content, day, minutes, **keys).values
                expected = [n + 0.5 for n, a in enumerate(edges[:-1]) if a.date() == day]
                assert values.tolist() == expected, (zone, day, minutes)


def prices(first, pattern, days=1, header="time"):
    starts = moments(first, days)[:-1]
    return [header, "price"], [[format(at, pattern), n + 1] for n, at in enumerate(starts)]


def test_day_and_month_are_settled_by_another_date_or_refused(site):
    for pattern in ("%d/%m/%Y %H:%M", "%m/%d/%Y %H:%M"):
        settled = text(*prices(date(2024, 5, 12), pattern, days=2))
        assert site.read("price", settled, date(2024, 5, 12)).values[0] == 1
        with pytest.raises(InputError, match=r"line 2.*day first or month first.*`day_first`"):
            site.read("price", text(*prices(date(2024, 5, 6), pattern, 2)), date(2024, 5, 6))


@pytest.mark.parametrize(
    ("table", "keys", "cause"),
    [
        (prices(MAY_23, "%d/%m/%Y %H:%M"), {"day_first": False}, "no date with the month first"),
        (prices(MAY_23, "%y-%m-%d %H:%M"), {}, "could begin with the year"),
        (prices(MAY_23, "%F %R", header="time (CET)"), {}, "could mean Europe/Brussels or UTC"),
        (prices(MAY_23, "%F %R", header="utc_time"), {"timezone": BERLIN}, "contradicts"),
        (prices(MAY_23, "%H:%M"), {}, "No column holds dates"),
        (prices(MAY_23, "%F"), {}, "duplicate"),
        (prices(MAY_23, "%F %I:%M"), {}, "duplicate"),
    ],
)
def test_stamps_that_cannot_be_trusted_are_refused(site, table, keys, cause):
    with pytest.raises(InputError, match=cause):
        site.read("price", text(*table), **keys)


def test_stamps_that_look_like_ends_need_a_key(site):
    content = text(["time", "price"], [[naive(at), n] for n, at in enumerate(moments(MAY_23)[1:])])
    with pytest.raises(InputError, match="`stamps`"):
        site.read("price", content)
    assert site.read("price", content, stamps="end").values.tolist() == list(range(24))
    longer = content + "".join(f"{naive(at)},1\n" for at in moments(date(2024, 5, 24))[1:-1])
    assert "read as starts" in site.read("price", longer, date(2024, 5, 24)).warnings[0]


def test_a_value_in_the_skipped_hour_shows_that_the_zone_is_wrong(site):
    hours = [datetime(2024, 3, 30) + timedelta(hours=n) for n in range(96)]
    content = text(["time", "price"], [[at, n + 1] for n, at in enumerate(hours)])
    with pytest.raises(InputError, match=r"line 28.*does not exist in Europe/Berlin.*`timezone`"):
        site.read("price", content, date(2024, 4, 1))
    assert site.read("price", content, date(2024, 4, 1), timezone="+01:00").values[0] == 48


def test_an_autumn_day_of_24_rows_lacks_an_hour(site):
    header, rows = prices(date(2024, 10, 27), "%F %R")
    del rows[3]
    with pytest.raises(InputError, match=r"2024-10-27 02:00 \+01:00 to .*missing"):
        site.read("price", text(header, rows), date(2024, 10, 27))


def test_shuffled_rows_need_marks_only_in_the_repeated_hour(site):
    header, rows = prices(date(2024, 10, 26), "%F %R", days=2)
    order = np.random.default_rng(1).permutation(len(rows))
    shuffled = text(header, [rows[at] for at in order])
    assert site.read("price", shuffled, date(2024, 10, 26)).values.tolist() == list(range(1, 25))
    with pytest.raises(InputError, match="shows this time twice"):
        site.read("price", shuffled, date(2024, 10, 27))
    rows[26][0], rows[27][0] = "2024-10-27 2A:00", "2024-10-27 2B:00"
    marked = site.read("price", text(header, [rows[at] for at in order]), date(2024, 10, 27))
    assert marked.values.tolist() == list(range(25, 50))


@pytest.mark.parametrize("repeat", ["25", "02X"])
def test_the_repeated_hour_may_have_a_number_of_its_own(tmp_path, repeat):
    hours = [1, 2, repeat, *range(3, 25)]
    content = text(["date", "hour", "price"], [["2024-11-03", h, n] for n, h in enumerate(hours)])
    reading = Site(tmp_path, zone="America/New_York").read("price", content, date(2024, 11, 3))
    assert reading.values.tolist() == list(range(25))


@pytest.mark.parametrize("pattern", ["{0}-{1}", "{0:02} - {1:02}", "HE{1:02}", "{1}.0", "{1:02}00"])
def test_hours_in_a_column_of_their_own(site, pattern):
    rows = [[MAY_23, pattern.format(hour, hour + 1), hour] for hour in range(24)]
    reading = site.read("price", text(["Date", "Hours", "price"], rows))
    assert reading.values.tolist() == list(range(24))


def test_an_unreadable_stamp_is_named_beside_the_gap_that_it_leaves(site):
    header, rows = prices(MAY_23, "%F %R", days=2)
    rows[2][0] = "2024-05-23 O2:00"
    with pytest.raises(InputError, match=r"(?s)02:00 \+02:00 to.*line 4: '2024-05-23 O2:00'"):
        site.read("price", text(header, rows))
    assert "line 4" in site.read("price", text(header, rows), date(2024, 5, 24)).warnings[0]


def test_daily_values_follow_the_length_of_each_day(site):
    content = "date,H1,H2,H3\n" + "".join(f"2024-10-{day},25,50,75\n" for day in range(25, 30))
    reading = site.read("demand", content, date(2024, 10, 27), unit="kWh")
    np.testing.assert_allclose(reading.values, np.tile([1, 2, 3], (25, 1)))


@pytest.mark.parametrize("backwards", [False, True])
@pytest.mark.parametrize("hours", [range(1, 26), [1, 2, 3, 25, *range(4, 25)]])
@pytest.mark.parametrize("homes", [["H1"], ["H1", "H2"]])
def test_hour_25_keeps_its_place_in_any_order_of_rows(site, homes, hours, backwards):
    days = {"2024-10-27": hours, "2024-10-28": range(1, 25)}
    rows = [
        [day, hour, home, n]
        for day, numbers in days.items()
        for n, hour in enumerate(numbers)
        for home in homes
    ]
    content = text(["date", "hour", "meter", "kW"], rows[::-1] if backwards else rows)
    assert site.read("pv", content, date(2024, 10, 27)).values[:, 0].tolist() == list(range(25))


def test_a_long_table_may_give_year_month_and_day_apart(site):
    rows = [[2024, 5, 23, hour, "H1", hour] for hour in range(24)]
    content = text(["Year", "Month", "Day", "Hour", "meter", "kW"], rows)
    assert site.read("pv", content).values[:, 0].tolist() == list(range(24))


def test_a_gap_in_the_repeated_hour_does_not_move_a_reading_to_the_other_pass(site):
    rows = [[naive(at), n + 1] for n, at in enumerate(moments(date(2024, 10, 27), 1, 30)[:-1])]
    site.write("H1.csv", text(["time", "kW"], rows[:5] + rows[6:]))
    source = site.measurement("demand", path="H1.csv")
    values = source.read(site.day(date(2024, 10, 27), 30), LATER).values
    np.testing.assert_array_equal(values[4:9, 0], [5, np.nan, 7, np.nan, 9])


def test_a_meters_one_row_in_the_repeated_hour_is_not_guessed_beside_anothers_two(site):
    autumn = date(2024, 10, 27)
    rows = [[home, naive(at), 1] for home in ("H1", "H2") for at in moments(autumn)[:-1]]
    site.write("d.csv", text(["meter", "time", "kW"], rows[:2] + rows[3:]))
    values = site.measurement("demand", path="d.csv").read(site.day(autumn), LATER).values
    np.testing.assert_array_equal(values[2:4, :2], [[np.nan, 1]] * 2)


def test_a_gap_before_one_closing_midnight_does_not_turn_ends_into_starts(site):
    rows = [[day, f"{(n + 1) % 24:02}:00", n] for day in (22, 23, 24) for n in range(24)]
    rows = [[f"2024-05-{day}", *rest] for day, *rest in rows[:22] + rows[23:]]
    assert site.read("price", text(["Date", "Time", "price"], rows)).values.tolist() == [*range(24)]
