"""Large long tables, made small by lowering the sizes at which they are streamed and cut."""

import gzip
import io
import zipfile
from datetime import date, timedelta

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from fairfeeder.core.errors import InputError
from fairfeeder.forecasts.sources import inspect
from fairfeeder.readers.tables import limits, slices
from tests.support.sources import LATER, MAY_23, WIDE, loads, moments, text

AUTUMN, SPRING = date(2024, 10, 27), date(2024, 3, 31)
HEADER = ["meter", "time", "kWh"]


@pytest.fixture(autouse=True)
def small_sizes(monkeypatch):
    monkeypatch.setattr("fairfeeder.forecasts.sources.file_set.STREAM_OVER_BYTES", 2000)
    monkeypatch.setattr("fairfeeder.readers.series.streamed_part.WINDOW_CELLS", 200)
    monkeypatch.setattr(slices, "SLICE_BYTES", 3000)
    # Nothing here may be read whole.
    monkeypatch.setattr(limits, "_BYTES_PER_STAMPED_ROW", limits.MAX_BYTES)


def readings(day=MAY_23, stamp=lambda start, end: f"{start:%F %R}"):
    """Three days of half hours in order of time, and the kW of the middle day."""
    edges = moments(day - timedelta(1), 3, 30)
    energy = loads(len(edges) - 1)
    rows = [
        [name, stamp(edges[n], edges[n + 1]), float(kwh)]
        for n, row in enumerate(energy)
        for name, kwh in zip(WIDE[1:], row, strict=True)
    ]
    return rows, 2 * energy[[at.date() == day for at in edges[:-1]]]


def by_meter(rows):
    return sorted(rows, key=lambda row: row[0])


def read(site, content, day=MAY_23, **keys):
    reading = site.read("demand", content, day, 30, unit=None, **keys)
    assert reading.understood["format"].endswith("streamed")
    return reading


def zipped(content):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("meters.csv", content)
    return buffer.getvalue()


def parquet(rows, group):
    frame = pd.DataFrame(rows, columns=HEADER)
    return frame.assign(time=pd.to_datetime(frame["time"])).to_parquet(row_group_size=group)


def german(rows):
    cells = [(*row[:2], str(row[2]).replace(".", ","), '"geprüft,\nok"') for row in rows]
    content = "Lastgang\n\n" + text([*HEADER, "Notiz"], cells, ";") + "Summe;;1\n"
    return content.replace("\n", "\r\n").encode("cp1252")


FORMS = {
    "csv": lambda rows: text(HEADER, rows),
    "by meter": lambda rows: text(HEADER, by_meter(rows)),
    "backwards": lambda rows: text(HEADER, rows[::-1]),
    "german": german,
    "gzip": lambda rows: gzip.compress(text(HEADER, rows).encode()),
    "zip": lambda rows: zipped(text(HEADER, by_meter(rows))),
    "parquet in one group": lambda rows: parquet(rows, 10_000),
    "parquet in many": lambda rows: parquet(by_meter(rows), 25),
}


@pytest.mark.parametrize("day", [SPRING, AUTUMN])
@pytest.mark.parametrize("form", FORMS)
def test_each_household_gets_its_values_across_a_change_of_clock(site, form, day):
    rows, expected = readings(day)
    reading = read(site, FORMS[form](rows), day)
    assert_allclose(reading.values, expected)
    assert not reading.warnings


@pytest.mark.parametrize(
    ("stamp", "keys"),
    [
        (lambda start, end: start.isoformat(), {}),
        (lambda start, end: f"{start:%F %R} - {end:%F %R}", {}),
        (lambda start, end: f"{end:%F %R}", {"stamps": "end"}),
        (lambda start, end: f"{start:%F} {start.hour + start.minute // 30}:{end:%M}", {}),
    ],
    ids=["offsets", "ranges", "ends", "ends to 24:00"],
)
def test_other_stamps_in_the_repeated_hour(site, stamp, keys):
    rows, expected = readings(AUTUMN, stamp)
    assert_allclose(read(site, text(HEADER, by_meter(rows)), AUTUMN, **keys).values, expected)


def test_a_late_slice_settles_the_order_of_dates(site):
    day = date(2024, 5, 12)
    rows, expected = readings(day, lambda start, end: f"{start:%m/%d/%Y %R}")
    assert_allclose(read(site, text(HEADER, rows), day).values, expected)


def test_other_meters_and_channels_may_fill_the_first_slices(site):
    rows, expected = readings()
    others = [["X9", *row[1:], "in"] for row in rows] + [[*row[:2], 9, "out"] for row in rows]
    content = text([*HEADER, "way"], others + [[*row, "in"] for row in rows])
    reading = read(site, content, where={"way": "in"})
    assert_allclose(reading.values, expected)
    assert "left out 'X9'" in reading.warnings[0]
    with pytest.raises(InputError, match="duplicate"):
        read(site, content)


def test_an_hourly_meter_keeps_its_step(site):
    rows, expected = readings()
    rows = [row for row in rows if row[0] != "H1" or row[1].endswith(":00")]
    expected[:, 0] = np.repeat(expected[::2, 0] / 2, 2)
    assert_allclose(read(site, text(HEADER, by_meter(rows))).values, expected)


def test_a_row_for_each_meter_and_day(site, monkeypatch):
    monkeypatch.setattr(limits, "_BYTES_PER_STAMPED_ROW", 1)
    energy = loads(48)
    rows = [
        (name, MAY_23 + timedelta(n), *(column + n).round(2))
        for name, column in zip(WIDE[1:], energy.T, strict=True)
        for n in range(6)
    ]
    content = text(["meter", "date", *(f"HH{n}" for n in range(1, 49))], rows)
    reading = site.read("demand", content, MAY_23 + timedelta(5), 30, unit="kWh")
    assert reading.understood["format"].endswith("streamed")
    assert_allclose(reading.values, 2 * (energy + 5))


@pytest.mark.parametrize(
    ("cells", "cause"),
    [
        (["oops"], "line 252, column 'kWh': 'oops' is not"),
        ([1, 5], "line 252: The row has 4 cells"),
        ([-1], "household 'H2': The value for 2024-05-23 17:30 .* is negative"),
        ([""], "17:30 .* missing for 'H2'"),
    ],
)
def test_a_fault_in_a_later_slice_is_placed(site, cells, cause):
    rows, _ = readings()
    rows[250][2:] = cells
    with pytest.raises(InputError, match=cause):
        read(site, text(HEADER, rows))
    read(site, text(HEADER, rows), MAY_23 + timedelta(1))


@pytest.mark.parametrize("where", [251, 430])
def test_two_rows_for_one_interval_must_agree(site, where):
    rows, expected = readings()
    rows.insert(where, [*rows[250]])
    assert_allclose(read(site, text(HEADER, rows)).values, expected)
    rows[where][2] += 1
    with pytest.raises(InputError, match="duplicate"):
        read(site, text(HEADER, rows))


def test_a_repeated_hour_is_not_guessed(site):
    rows, _ = readings(AUTUMN)
    shuffled = [rows[at] for at in np.random.default_rng(0).permutation(len(rows))]
    del rows[(48 + 4) * 3]
    for content in (shuffled, rows):
        with pytest.raises(InputError, match="shows this time twice"):
            read(site, text(HEADER, content), AUTUMN)


@pytest.mark.parametrize("gap", [4, 5])
def test_one_meters_gap_does_not_swap_the_passes_of_the_others(site, gap):
    rows, expected = readings(AUTUMN, lambda start, end: f"{start:%F %R} - {end:%F %R}")
    del rows[(48 + gap) * 3]
    site.write("d.csv", text(HEADER, by_meter(rows)))
    reading = site.measurement("demand", path="d.csv").read(site.day(AUTUMN, 30), LATER)
    expected[[gap, gap + 2], 0] = np.nan
    assert_allclose(reading.values, expected)


def test_a_glob_that_is_large_together_is_streamed(site, monkeypatch):
    rows, expected = readings()
    monkeypatch.setattr("fairfeeder.forecasts.sources.file_set.STREAM_OVER_BYTES", 8000)
    monkeypatch.setattr(limits, "MAX_BYTES", 8000)
    for at in range(3):
        site.write(f"days/{at}.csv", text(HEADER, rows[144 * at :][:144]))
    reading = site.forecast("demand", path="days/*").read(site.day(minutes=30), LATER)
    assert_allclose(reading.values, expected)


def test_any_meters_value_in_the_skipped_hour_refuses_the_file(site):
    rows, _ = readings(SPRING)
    rows += [["H1", "2024-03-31 02:00", 0], ["H3", "2024-03-31 02:00", 1]]
    with pytest.raises(InputError, match=f"line {len(rows) + 1}: This time does not exist"):
        read(site, text(HEADER, rows), SPRING)


def test_a_date_written_once_is_refused(site):
    rows, _ = readings(stamp=lambda at, _: f"{at:%F}" * (f"{at:%R}" == "00:00") + f",{at:%R}")
    with pytest.raises(InputError, match="give every row its date"):
        read(site, text(["meter", "date", "time", "kWh"], by_meter(rows)))


def test_a_unit_that_changes_between_slices_is_refused(site):
    rows, _ = readings()
    others = [["X9", *row[1:], "kWh"] for row in rows]
    rows = [[*row, "kWh"] for row in rows[:200]] + others + [[*row, "Wh"] for row in rows[200:]]
    with pytest.raises(InputError, match="'Wh' here, but 'kWh' above"):
        read(site, text(["meter", "time", "value", "unit"], rows))


def test_a_period_reads_only_its_slices_and_check_sees_them_all(site, monkeypatch):
    rows, expected = readings()
    site.write("d.csv", text(HEADER, rows[:-1]))
    source = site.measurement("demand", path="d.csv")
    (part,) = source.series(site.day()).parts
    held, table = [], slices.text_table
    monkeypatch.setattr(slices, "text_table", lambda *given: held.append(1) or table(*given))
    assert_allclose(part.load(50, 52).values, expected[2:4])
    assert len(held) <= 2 < len(part.extents.positions)
    assert "first at 2024-05-24 23:30 +02:00, for 'H3'" in inspect(source, 30, LATER).warnings[0]


def test_a_file_that_changes_between_passes_is_not_mixed(site):
    rows, _ = readings()
    site.write("d.csv", text(HEADER, rows))
    (part,) = site.measurement("demand", path="d.csv").series(site.day()).parts
    site.write("d.csv", text(HEADER, rows[::-1]))
    with pytest.raises(InputError, match="changed while it was being read"):
        part.load(0, 1)


def test_the_limits_of_a_streamed_table(site, monkeypatch):
    content = text(HEADER, readings()[0])
    monkeypatch.setattr(limits, "MAX_CELLS", 400)
    with pytest.raises(InputError, match="over 400, the limit"):
        read(site, content)
    monkeypatch.setattr(limits, "MAX_STREAMED_BYTES", 5000)
    with pytest.raises(InputError, match="the limit here is"):
        read(site, content + "\n")
