"""Layouts, units, resampling, gaps and faults, through the file source."""

import io
import pickle
from datetime import date, timedelta

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from fairfeeder.core.errors import InputError
from fairfeeder.forecasts.sources import file_set, inspect
from tests.support.shared import shared_path
from tests.support.sources import LATER, MAY_23, WIDE, Site, loads, moments, text, wide_rows

AUTUMN = date(2024, 10, 27)


def frames():
    starts = pd.DatetimeIndex(moments(AUTUMN)[:-1], name="time")
    wide = pd.DataFrame(loads(25), starts, WIDE[1:])
    long = wide.reset_index().melt("time", var_name="meter", value_name="reading")
    return wide, long


def local(frame):
    return frame.assign(time=frame["time"].dt.tz_localize(None))


def excel(frame):
    frame.to_excel(buffer := io.BytesIO(), index=False, startrow=2)
    return buffer.getvalue()


LAYOUTS = {
    "wide": lambda wide, long: wide.to_csv(),
    "reversed columns": lambda wide, long: wide.reset_index().iloc[:, ::-1].to_csv(index=False),
    "pandas index": lambda wide, long: wide.reset_index().to_csv(),
    "german": lambda wide, long: wide.to_csv(sep=";", decimal=",", date_format="%d.%m.%Y %H:%M"),
    "units in names": lambda wide, long: (
        wide.add_suffix(" [kW]").rename(columns=str.lower).to_csv()
    ),
    "export details": lambda wide, long: (
        "Meter,H1\nFrom,2024-10-27\nTo,2024-10-28\n" + wide.to_csv()
    ),
    "footer": lambda wide, long: wide.to_csv() + "Total,1,2,3\nSource: the utility\n",
    "long": lambda wide, long: long.to_csv(index=False),
    "long by meter, naive": lambda wide, long: local(long).to_csv(index=False),
    "long by time, naive": lambda wide, long: local(long.sort_values("time")).to_csv(),
    "long with more": lambda wide, long: long.assign(unit="kW", quality=1, note="ok").to_csv(),
    "parquet wide": lambda wide, long: wide.to_parquet(),
    "parquet long": lambda wide, long: local(long).astype({"meter": "category"}).to_parquet(),
    "xlsx wide": lambda wide, long: excel(local(wide.reset_index())),
    "xlsx long": lambda wide, long: excel(local(long)),
    "json": lambda wide, long: long.to_json(orient="records", date_format="iso"),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_every_layout_gives_the_same_demand(site, layout):
    assert_array_equal(site.read("demand", LAYOUTS[layout](*frames()), AUTUMN).values, loads(25))


@pytest.mark.parametrize("save", [pd.DataFrame.to_csv, pd.DataFrame.to_parquet])
def test_a_table_wider_than_one_read(tmp_path, save):
    names = [f"H{n}" for n in range(1200)]
    site = Site(tmp_path, text(["household", "bus"], [[name, "a"] for name in names]))
    values = np.random.default_rng(0).uniform(0.1, 3, (24, 1200)).round(3)
    frame = pd.DataFrame(values, pd.DatetimeIndex(moments(MAY_23)[:-1]), names)
    assert_array_equal(site.read("demand", save(frame.iloc[:, ::-1])).values, values)


def test_a_household_may_be_named_like_a_time_column(tmp_path):
    site = Site(tmp_path, "household,bus\nHE,a\nRepeater,a\nShed,b\n")
    content = text(["time", "HE", "Repeater"], [[row[0], 3, 1] for row in wide_rows()[0]])
    reading = site.read("pv", content)
    assert reading.values[0].tolist() == [3, 1, 0]
    assert reading.absent.tolist() == [False, False, True]


def test_numeric_identifiers_survive_a_spreadsheet(tmp_path):
    site = Site(tmp_path, "household,bus\n001,a\n002,a\n45003,b\n")
    rows, values = wide_rows()
    reading = site.read("demand", text(["time", 1, 2, 45003], rows))
    assert_array_equal(reading.values, values)
    assert "'1', '2'" in reading.notes[0]
    long = [[name, row[0], row[at]] for row in rows for at, name in enumerate([1, 2, 45003], 1)]
    assert_array_equal(site.read("demand", text(["id", "time", "kW"], long)).values, values)


@pytest.mark.parametrize("seed", range(20))
def test_resampling_conserves_energy_in_any_unit(site, seed):
    random = np.random.default_rng(seed)
    step, minutes = int(random.choice([1, 5, 10, 15, 20, 30, 60])), int(random.choice([15, 30, 60]))
    day = [MAY_23, AUTUMN, date(2024, 3, 31)][seed % 3]
    unit, per_kw = [("W", 1e3), ("MW", 1e-3), ("kWh", step / 60), ("Wh", step / 0.06)][seed % 4]
    rows, kw = wide_rows(day, minutes=step)
    content = text(WIDE, [[row[0], *power * per_kw] for row, power in zip(rows, kw, strict=True)])
    by_minute = np.repeat(kw, step, axis=0)
    reading = site.read("demand", content, day, minutes, unit=unit)
    assert_allclose(reading.values, by_minute.reshape(-1, minutes, 3).mean(axis=1), rtol=1e-12)
    assert not reading.warnings


def test_a_grid_that_is_half_an_hour_off_the_files(tmp_path):
    content = text(
        ["time", "price"], [[row[0], n] for n, row in enumerate(wide_rows(MAY_23, 3)[0])]
    )
    values = Site(tmp_path, zone="Asia/Kolkata").read("price", content, date(2024, 5, 24)).values
    assert_allclose(values, 20.5 + np.arange(24))


@pytest.mark.parametrize("steps", [(60, 15), (15, 60)])
@pytest.mark.parametrize("stamps", ["start", "end"])
def test_the_resolution_may_change_within_a_file(site, steps, stamps):
    rows = []
    for offset, step in enumerate(steps):
        edges = moments(MAY_23 + timedelta(offset), 1, step)
        stamped = edges[:-1] if stamps == "start" else edges[1:]
        rows += [[at.isoformat(), *[step / 60] * 3] for at in stamped]
    for day in (MAY_23, date(2024, 5, 24)):
        assert_allclose(
            site.read("demand", text(WIDE, rows), day, unit="kWh", stamps=stamps).values, 1
        )


def test_meters_of_a_long_file_may_have_different_steps(site):
    steps = {"H1": 15, "H2": 60, "H3": 30}
    rows = [[at, name, m / 60] for name, m in steps.items() for at in moments(MAY_23, 1, m)[:-1]]
    assert_allclose(site.read("demand", text(["time", "home", "kWh"], rows), unit=None).values, 1)


def test_filling_cannot_hide_a_meter_with_a_longer_step(site):
    rows = [[at, 0.25, 0.25, "" if at.minute else 1] for at in moments(date(2024, 5, 22), 3, 15)]
    with pytest.raises(InputError, match="missing for 'H3'"):
        site.read("demand", text(WIDE, rows), unit="kWh", max_gap_minutes=60)


@pytest.mark.parametrize(
    ("header", "unit", "per_kwh"),
    [
        ("price", "ct/kWh", 0.5),
        ("price", "€ / MWh", 0.05),
        ("MW", "EUR/MWh", 0.05),
        ("Preis in Cent/kWh", None, 0.5),
        ("price_eur_mwh", None, 0.05),
        ("Price (EUR per MWh)", "eur/mwh", 0.05),
    ],
)
def test_price_units(site, header, unit, per_kwh):
    content = text(["time", header], [[row[0], 50] for row in wide_rows()[0]])
    assert site.read("price", content, unit=unit).values[0] == per_kwh


@pytest.mark.parametrize(
    ("top", "cells", "unit", "cause"),
    [
        ("time,Price [EUR/MWh]", "5", "ct/kWh", "says 'EUR/MWh', but `unit` is 'ct/kWh'"),
        ("time,price\n,EUR/MWh", "5", "EUR/kWh", "says 'EUR/MWh'"),
        ("Unit:,EUR/MWh\ntime,price", "5", "EUR/kWh", "says 'EUR/MWh'"),
        ("time,price,unit", "5,ct/kWh", "EUR/kWh", "says 'ct/kWh'"),
        ("time,price per MWh", "5", "EUR/kWh", "says 'MWh'"),
        ("time,price", "5 ct/kWh", "EUR/kWh", "not in the column's unit"),
        ("time,Price ($/MWh)", "5", None, "the site's currency is 'EUR'"),
        ("time,SpotPriceDKK", "5", "EUR/MWh", "in 'DKK'"),
        ("time,price,Currency", "5,SEK", "EUR/MWh", "in 'SEK'"),
        ("time,price", "5", "USD/MWh", r"forecasts\.price\.unit.*the site's currency"),
        ("time,price", "5", "p/kWh", "the site's currency"),
        ("time,price", "5", "kW", "unknown unit"),
        ("time,price", "5", None, "Set `unit`"),
        ("time,north,south", "5,6", "EUR/MWh", "Any of 'north', 'south'"),
    ],
)
def test_a_doubtful_unit_or_column_is_refused(site, top, cells, unit, cause):
    with pytest.raises(InputError, match=cause):
        site.read("price", text([top], [[row[0], cells] for row in wide_rows()[0]]), unit=unit)


def test_energy_is_not_taken_for_power(site):
    with pytest.raises(InputError, match=r"'H2_kWh'.*says 'kWh', but `unit` is 'kW'"):
        site.read("demand", text(["time", "H1", "H2_kWh", "H3"], wide_rows()[0]))


@pytest.mark.parametrize(
    ("quantity", "unit", "verdict"),
    [
        *[(quantity, "W", "small") for quantity in ("demand", "pv")],
        *[(quantity, "MW", "large") for quantity in ("demand", "pv")],
        ("price", "EUR/kWh", "large"),
        ("price", "EUR/GWh", "small"),
    ],
)
def test_a_factor_of_a_thousand_is_a_warning(site, quantity, unit, verdict):
    rows, _ = wide_rows()
    prices = text(["time", "price"], [[row[0], 50 * row[1]] for row in rows])
    reading = site.read(quantity, prices if quantity == "price" else text(WIDE, rows), unit=unit)
    assert f"1,000 times too {verdict}" in reading.warnings[0]


def test_register_readings_are_differenced_with_a_warning(site):
    rows, values = wide_rows(days=2)
    totals = [[row[0], *total] for row, total in zip(rows, values.cumsum(axis=0), strict=True)]
    reading = site.read("demand", text(WIDE, totals), unit="kWh")
    assert_allclose(reading.values, values[1:25])
    assert "Set `cumulative`" in reading.warnings[0]
    assert not site.read("demand", text(WIDE, totals), unit="kWh", cumulative=True).warnings
    as_written = site.read("demand", text(WIDE, totals), unit="kWh", cumulative=False)
    assert_allclose(as_written.values, values.cumsum(axis=0)[:24])


def spoilt():
    rows, values = wide_rows(days=2)
    rows[3][1], rows[4][2], rows[5][3], rows[6][1] = -1, "inf", "oops", ""
    rows[7].append(9)
    del rows[8][2], rows[10]
    return text(WIDE, rows), values


def test_every_fault_of_the_day_is_listed_and_other_days_are_unharmed(site):
    content, values = spoilt()
    with pytest.raises(InputError) as caught:
        site.read("demand", content)
    assert sorted(problem.place for problem in caught.value.problems) == [
        "2024-05-23 06:00 +02:00 to 2024-05-23 07:00 +02:00",
        "2024-05-23 10:00 +02:00 to 2024-05-23 11:00 +02:00",
        *["line 10", "line 5, column 'H1'", "line 6, column 'H2'", "line 7, column 'H3'", "line 9"],
    ]
    assert_array_equal(site.read("demand", content, date(2024, 5, 24)).values, values[24:])
    with pytest.raises(InputError, match=r"outside the data.*run from 2024-05-23 00:00"):
        site.read("demand", content, date(2024, 6, 1))


def test_measurements_may_be_partial_and_say_so(site):
    content, expected = spoilt()
    site.write("m.csv", content)
    source = site.measurement("demand", path="m.csv", unit="kW")
    reading = source.read(site.day(), site.day().start + timedelta(hours=12.5))
    expected[[3, 4, 5, 6], [0, 1, 2, 0]] = expected[[7, 8, 10]] = expected[12:] = np.nan
    assert_array_equal(reading.values, expected[:24])
    assert len(reading.warnings) == 6
    with pytest.raises(InputError, match="line 7, column 'H3'"):
        inspect(source, 60, LATER)


@pytest.mark.parametrize("content", [None, "", "time,H1,H2,H3\n"])
def test_absent_readings_are_a_warning_but_an_absent_forecast_is_an_error(site, content):
    if content is not None:
        site.write("m.csv", content)
    reading = site.measurement("demand", path="m.csv", unit="kW").read(site.day(), LATER)
    assert np.isnan(reading.values).all()
    assert "m.csv" in reading.warnings[0]
    with pytest.raises(InputError, match=r"m\.csv"):
        site.forecast("demand", path="m.csv", unit="kW").read(site.day(), LATER)


def test_nothing_later_than_the_moment_of_asking_is_used(site):
    rows, values = wide_rows()
    rows[9][1] = ""
    site.write("m.csv", text(WIDE, rows))
    source = site.measurement("demand", path="m.csv", unit="kW", max_gap_minutes=60)
    day = site.day(minutes=15)
    early = source.read(day, day.start + timedelta(hours=10.5)).values
    assert_array_equal(early[36:40, 1], values[9, 1])
    assert np.isnan(early[36:, 0]).all()
    assert np.isnan(early[40:]).all()
    assert not np.isnan(source.read(day, day.start + timedelta(hours=11)).values[:44]).any()


def test_gaps_are_filled_only_up_to_the_sites_length(site):
    starts = moments(date(2024, 5, 22), 2)[:-1]
    content = text(["time", "price"], [[at, n] for n, at in enumerate(starts) if n not in (23, 24)])
    reading = site.read("price", content, max_gap_minutes=120)
    assert_allclose(reading.values, np.arange(24, 48))
    assert "Values filled: 1, the first at 2024-05-23 00:00" in reading.warnings[0]
    with pytest.raises(InputError, match="missing"):
        site.read("price", content, max_gap_minutes=119)


def test_a_missing_quarter_hour_is_not_averaged_away(site):
    rows, _ = wide_rows(minutes=15)
    del rows[41]
    with pytest.raises(InputError, match=r"10:00 \+02:00 to 2024-05-23 11:00"):
        site.read("demand", text(WIDE, rows), unit="kWh")


def test_pv_is_optional_for_each_household_and_standby_is_clipped(site):
    rows = [[row[0], -0.02 if n < 3 else 2.5, 1] for n, row in enumerate(wide_rows()[0])]
    reading = site.read("pv", text(["time", "H2", "H9"], rows))
    assert reading.values.tolist() == [[0, 0, 0]] * 3 + [[0, 2.5, 0]] * 21
    assert "clipped to 0: 3" in reading.notes[0]
    assert "'H9'" in reading.warnings[0]
    with pytest.raises(InputError, match="no demand for 'H1', 'H3'"):
        site.read("demand", text(["time", "H2", "H9"], rows))
    rows[12][1] = -2.5
    with pytest.raises(InputError, match=r"line 14.*negative"):
        site.read("pv", text(["time", "H2", "H9"], rows))


def test_repeated_rows_must_agree(site):
    rows, values = wide_rows()
    assert_array_equal(site.read("demand", text(WIDE, rows + rows[5:9])).values, values)
    with pytest.raises(InputError, match=r"line 26, column 'H1'.*duplicate.*05:00"):
        site.read("demand", text(WIDE, [*rows, [rows[5][0], 9, 9, 9]]))
    long = [[row[0], name, 1] for row in rows for name in WIDE[1:]]
    with pytest.raises(InputError, match=r"line 74.*duplicate"):
        site.read("demand", text(["time", "home", "kW"], [*long, [rows[5][0], "H2", 2]]))
    with pytest.raises(InputError, match="2 columns are household 'H1'"):
        site.read("demand", text(["time", "H1", "h1", "H3"], rows))


def test_where_selects_rows_and_is_suggested(site):
    rows = [
        [row[0], node, n] for row in wide_rows()[0] for n, node in enumerate(["North", "South"])
    ]
    content = text(["time", "Node", "price"], rows)
    assert site.read("price", content, where={"node": "south"}).values.tolist() == [1] * 24
    with pytest.raises(InputError, match=r"where = \{ 'Node' = 'North' \}"):
        site.read("price", content)
    with pytest.raises(InputError, match="It has 'North', 'South'"):
        site.read("price", content, where={"Node": "East"})


def test_a_glob_joins_files_that_settle_each_others_dates(site):
    for day in (12, 13):
        rows = [[f"{at:%d/%m/%Y %H:%M}", day] for at in moments(date(2024, 5, day))[:-1]]
        site.write(f"prices/{day}.csv", text(["time", "price"], rows))
    site.write("prices/14.csv", "")
    source = site.forecast("price", path="prices/*.csv", unit="EUR/kWh")
    assert source.read(site.day(date(2024, 5, 12)), LATER).values.tolist() == [12] * 24


def test_a_glob_may_have_a_file_for_each_household_or_each_interval(site):
    rows, values = wide_rows(minutes=15)
    for at, name in enumerate(WIDE[1:], 1):
        site.write(f"homes/{name}.csv", text(["time", "kW"], [[row[0], row[at]] for row in rows]))
    for n, row in enumerate(rows[:8]):
        site.write(f"drops/{n}.csv", text(WIDE, [row]))
    by_home = site.forecast("demand", path="homes/*.csv").read(site.day(minutes=15), LATER)
    assert_array_equal(by_home.values, values)
    drops = site.measurement("demand", path="drops/*.csv", unit="kWh").read(site.day(), LATER)
    assert_allclose(drops.values[:2], values[:8].reshape(2, 4, 3).sum(axis=1))


def test_a_file_is_parsed_once_until_it_changes(site, monkeypatch):
    calls, parse = [], file_set.read_series
    monkeypatch.setattr(file_set, "read_series", lambda *given: calls.append(1) or parse(*given))
    rows, values = wide_rows(days=3)
    site.write("d.csv", text(WIDE, rows))
    source = site.forecast("demand", path="d.csv", unit="kW")
    before = source.fingerprint()
    source.read(site.day(), LATER).values[:] = -1
    for day in range(3):
        copy = pickle.loads(pickle.dumps(source))
        reading = copy.read(site.day(MAY_23 + timedelta(day)), LATER)
        assert_array_equal(reading.values, values[24 * day :][:24])
    assert (len(calls), source.fingerprint()) == (1, before)
    site.write("d.csv", text(["time", "H2", "H1", "H3"], rows))
    assert_array_equal(source.read(site.day(), LATER).values, values[:24, [1, 0, 2]])
    assert source.fingerprint() != before


def test_a_long_table_that_would_not_fit_in_memory_is_refused(site, monkeypatch):
    monkeypatch.setattr("fairfeeder.readers.tables.limits.MAX_BYTES", 10_000)
    with pytest.raises(InputError, match="75 rows; the limit here is 39"):
        site.read("demand", frames()[1].to_csv(), AUTUMN)


def test_check_is_told_how_the_file_was_understood(site):
    rows = [[f"{at:%F %R}", 250, 250, 250] for at in moments(MAY_23, 2, 15)[:-1]]
    del rows[100]
    site.write("d.csv", text(WIDE, rows, ";"))
    assert inspect(site.forecast("demand", path="d.csv", unit="Wh"), 60, LATER).understood == {
        "file": "d.csv",
        "format": "text in utf-8, separated by semicolons",
        "columns": "time in 'time'; values in 'H1', 'H2', 'H3'",
        "zone": "Europe/Berlin, assumed from the site",
        "stamps": "start of the interval",
        "unit": "Wh",
        "resolution": "15 minutes",
        "span": "2024-05-23 00:00 +02:00 to 2024-05-25 00:00 +02:00",
        "gaps": "values are missing in 1 of 48 intervals, first at 2024-05-24 01:00 +02:00, "
        "for 'H1', 'H2', 'H3'",
    }


@pytest.mark.parametrize("name", ["measured-37", "year-lv"])
def test_the_measured_sites_read_as_pandas_reads_them(tmp_path, name):
    folder = shared_path(f"sites/{name}")
    site = Site(tmp_path, (folder / "households.csv").read_bytes())
    for quantity in ("demand", "pv"):
        frame = pd.read_csv(folder / f"{quantity}.csv", index_col=0)
        frame.index = pd.to_datetime(frame.index, utc=True)
        expected = frame.reindex(columns=site.context.roster.households, fill_value=0)
        source = site.forecast(quantity, path=str(folder / f"{quantity}.csv"), unit="kW")
        for day in np.unique(frame.index.date)[2:-1:3]:
            reading = source.read(site.day(day), LATER)
            assert_array_equal(reading.values, expected.loc[reading.period.starts])
            assert not reading.warnings
