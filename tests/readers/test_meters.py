"""What grid meters record, and how people collect it."""

import os
from datetime import date, timedelta

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from fairfeeder.core.errors import InputError
from fairfeeder.readers.meters.deliveries import delivery_order
from fairfeeder.readers.meters.registers import RegisterVerdict, difference, judge
from fairfeeder.readers.series.meanings import meaning_of
from tests.readers.downloads import DAY, Home, both
from tests.support.sources import LATER, Site, moments, text

HOME = Home(60, "Europe/Berlin")
NET = HOME.hourly(HOME.imports - HOME.exports)


@pytest.fixture
def site(tmp_path):
    return Site(tmp_path, "household,bus\nH1,a\n")


def write(site, name, header, row, home=HOME):
    site.write(f"meters/{name}", f"{header}\n{home.rows(row)}")


def read(site, quantity="grid", day=DAY, **keys):
    return site.measurement(quantity, **{"path": "meters"} | keys).read(site.day(day), LATER)


def assert_net(reading, expected=NET):
    assert_allclose(reading.values[:, 0], expected, atol=1e-9)
    assert not reading.warnings


@pytest.mark.parametrize(
    "names",
    [
        "Bezug;Lieferung",
        "Netzbezug;Netzeinspeisung",
        "Verbrauch;Rücklieferung",
        "levering;teruglevering",
        "Soutirage;Injection",
        "Prelievo;Immissione",
        "Consumo;Excedentes",
        "Consumo registado;Injeção registada",
        "Förbrukning;Inmatning",
        "Osto;Myynti",
        "Delivered;Received",
        "1-0:1.8.0;1-0:2.8.0",
        "A+;A-",
        "From grid;To grid",
        "gridImport;gridExport",
    ],
)
def test_import_and_export_in_many_languages(site, names):
    write(site, "H1.csv", f"time;{names}", "{a:%F %R};{i};{e}")
    assert_net(read(site, unit="kWh"))


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("time,H1 (import),H1 (export)", "{a},{i},{e}"),
        ("time,H1_import_T1,H1_import_T2,H1_export", "{a},{i1},{i2},{e}"),
        ("time,H1,H1\n,import,export", "{a},{i},{e}"),
        ("time,H1,\n,import,export", "{a},{i},{e}"),
        ("time,H1", "{a},{n}"),
        ("time,meter,import,export", "{a},H1,{I},{E}"),
        ("time,meter,direction,value", both("{a},H1,<import|export>,<{i}|{e}>")),
        ("time,meter,obis,value", both("{a},H1,1-0:<1|2>.8.0,<{I}|{E}>")),
        ("time,meter,import,export", "{a},H1,{i},-{e}"),
        ("time,meter,import HT,import NT,import total,export", "{a},H1,{i2},{i1},{i},{e}"),
        ("time,meter,import L1,import L2,import L3,export", "{a},H1,{i2},{i1},0,{e}"),
        ("time,meter,import,export,reactive import,cost", "{a},H1,{i},{e},7,0.2"),
        ("time,meter,Consumption,Controlled load,Feed in", "{a},H1,{i1},{i2},{e}"),
    ],
    ids=range(13),
)
def test_layouts(site, header, row):
    write(site, "all.csv", header, row)
    assert_net(read(site, unit="kWh"))


def test_directions_and_tariffs_that_take_turns(site):
    rows = [
        (at, "export" if fed else f"import {'day' if is_day else 'night'}", fed or used)
        for at, used, fed, is_day in zip(
            HOME.edges, HOME.imports, HOME.exports, HOME.is_day, strict=False
        )
    ]
    site.write("meters/H1.csv", text(["time", "register", "kWh"], rows))
    assert_net(read(site))


@pytest.mark.parametrize("lost", ["import", "export"])
def test_an_outage_of_one_direction_is_missing_and_not_zero(site, lost):
    rows = HOME.rows(both("{a:%F %R},<import|export>,<{i}|{e}>")).splitlines()
    kept = [row for row in rows if not (row.startswith(f"{DAY} 1") and lost in row)]
    site.write("meters/H1.csv", "\n".join(["time,direction,kWh", *kept]))
    assert np.flatnonzero(np.isnan(read(site).values)).tolist() == list(range(10, 20))


def test_a_net_flow_is_split_before_it_is_averaged(site):
    rows = [(at, 2 if at.minute else -6) for at in moments(DAY, 1, 15)[:-1]]
    site.write("meters/H1.csv", text(["time", "Net kW"], rows))
    flows = read(site).flows
    assert_allclose([flows["import"], flows["export"]], 1.5)


def test_a_file_for_each_direction(site):
    write(site, "H1/consumption.csv", "time,Consumption (kWh)", "{a},{i}")
    write(site, "H1/export.csv", "time,Consumption (kWh)", "{a},{e}")
    assert_net(read(site))
    assert_net(read(site, path="meters/*"))


def test_a_streamed_table_has_directions_and_flags_too(site, monkeypatch):
    monkeypatch.setattr("fairfeeder.forecasts.sources.file_set.STREAM_OVER_BYTES", 100)
    monkeypatch.setattr("fairfeeder.readers.tables.slices.SLICE_BYTES", 1000)
    rows = HOME.rows("{a},H1,import,{i},read") + HOME.rows("{a},H1,export,{e},estimated")
    site.write("meters/all.csv", "time,meter,direction,kWh,status\n" + rows)
    reading = read(site)
    assert "streamed" in reading.understood["format"]
    assert_allclose(reading.values[:, 0], NET, atol=1e-9)
    assert reading.estimated.all()


def test_a_download_that_is_only_called_export_is_the_import(site):
    write(site, "export_H1.csv", "time,Consumption (kWh)", "{a},{i}")
    assert_net(read(site), HOME.hourly(HOME.imports))


def test_a_phase_whose_file_stops_early_leaves_the_sum_missing(site):
    for phase in ("L1", "L2", "L3"):
        rows = [(at, 1) for at in moments(DAY)[: 20 if phase == "L3" else 24]]
        site.write(f"meters/H1_{phase}.csv", text(["time", "kW"], rows))
    assert_array_equal(read(site).values[:, 0], [3] * 20 + [np.nan] * 4)
    (site.folder / "meters/H1_L3.csv").unlink()
    assert "only two phases for 'H1'" in read(site).warnings[0]


@pytest.mark.parametrize(
    ("header", "row", "keys"),
    [
        ("time,foo,bar", "{a},{i},{e}", {"import_column": "foo", "export_column": "bar"}),
        ("time,x,y,z", "{a},{i1},{i2},{e}", {"import_column": ["x", "y"], "export_column": "z"}),
        ("time,foo,bar", "{a},{n},{d}", {"column": "foo"}),
        ("time,import,PV", "{a},{i},{e}", {"export_column": "PV"}),
        (
            "time,Grid to home,Grid to battery,To grid",
            "{a},{i1},{i2},{e}",
            {"import_column": ["Grid to home", "Grid to battery"]},
        ),
    ],
    ids=range(5),
)
def test_what_the_words_leave_open_is_refused_with_the_key_that_settles_it(site, header, row, keys):
    write(site, "H1.csv", header, row)
    with pytest.raises(InputError, match=f"`{next(iter(keys))}`"):
        read(site, unit="kWh")
    assert_net(read(site, unit="kWh", **keys))


@pytest.mark.parametrize(
    ("header", "row", "keys", "said"),
    [
        ("time,kWh", "{a},{e}", {}, "0 all night, as an export is"),
        ("time,Import kWh,Izvoz kWh", "{a},{i},{e}", {}, "left out 'Izvoz kWh'"),
        ("time,Import T1 kWh", "{a},{I1}", {}, "only one tariff register"),
        ("time,Import T1 kWh,Import T2 kWh", "{a},{i1},{i2}", {"import_column": "T1"}, "left out"),
        ("time,Consumption kWh,Generation kWh", "{a},{i},{e}", {}, "taken as the export"),
        (
            "time,way,kWh",
            both("{a},<import|export>,<{i}|{e}>"),
            {"where": {"way": "import"}},
            "left out",
        ),
    ],
    ids=range(6),
)
def test_a_doubtful_reading_is_a_warning(site, header, row, keys, said):
    write(site, "H1.csv", header, row)
    assert said in " ".join(read(site, **keys).warnings)


def test_naming_the_import_with_column_does_not_lose_the_export(site):
    write(site, "H1.csv", "time,Imported kWh,Exported kWh", "{a},{i},{e}")
    assert_net(read(site, column="Imported"))


@pytest.mark.parametrize("keys", [{}, {"import_column": "Import kWh"}])
def test_a_flow_in_both_kw_and_kwh_counts_once(site, keys):
    header = "time,Import kW,Import kWh,Export kW,Export kWh"
    write(site, "H1.csv", header, "{a},{i_kw},{i},{e_kw},{e}", home := Home(15, "Europe/Berlin"))
    flows = read(site, **keys).flows
    assert_allclose(flows["import"][:, 0], home.hourly(home.imports))
    assert_allclose(flows["export"][:, 0], home.hourly(home.exports))


def test_an_unlabelled_export_is_doubted_though_a_battery_trickles_all_night(site):
    site.write(
        "meters/H1.csv", text(["time", "kWh"], zip(HOME.edges, HOME.exports + 0.01, strict=False))
    )
    assert "as an export is" in read(site).warnings[0]


def test_a_net_flow_with_the_other_sign(site):
    rows = zip(HOME.edges, HOME.exports - HOME.imports, strict=False)
    site.write("meters/H1.csv", text(["time", "Grid kW"], rows))
    assert "exporting all night" in read(site).warnings[0]
    assert_net(read(site, export_column="Grid"))


@pytest.mark.parametrize(
    ("header", "row", "keys"),
    [
        ("time,Import T1,Import T2", "{a},{i1},{i2}", {"column": "T1"}),
        ("time,H1 (import HT),H1 (import NT)", "{a},{i1},{i2}", {"column": "HT"}),
        ("time,Import,PV", "{a},{i},{p}", {"column": "Import"}),
        ("time,Import,PV", "{a},{i},{p}", {}),
        ("time,register,value", both("{a},<HT|NT>,<{i1}|{i2}>"), {"where": {"register": "HT"}}),
    ],
    ids=range(5),
)
def test_a_part_of_the_demand_is_a_warning_that_points_to_the_grid_meter(site, header, row, keys):
    write(site, "H1.csv", header, row)
    assert "[measurements.grid]" in read(site, "demand", unit="kWh", **keys).warnings[0]


def test_the_demands_tariff_registers_add_up(site):
    write(site, "H1.csv", "time,Verbrauch HT (kWh),Verbrauch NT (kWh)", "{a},{i1},{i2}")
    assert_net(read(site, "demand"), HOME.hourly(HOME.imports))


@pytest.mark.parametrize(
    ("label", "flow", "register"),
    [
        ("Einspeisung NT", "export", "off-peak"),
        ("1-0:1.8.2", "import", "tariff 2"),
        ("PV export", "export", ""),
        ("Import/Export", "net", ""),
        ("Yield today", "generation", ""),
        ("Import 15 min", "import", ""),
        ("Active energy Wh (B)", None, "L2"),
    ],
)
def test_meanings(label, flow, register):
    meaning = meaning_of(label)
    assert (meaning.flow, meaning.register, meaning.is_aside) == (flow, register, False)


EDGES = 3600 * np.arange(49) + int(moments(DAY)[0].timestamp())


def differences(kwh, seconds=EDGES):
    kwh = np.array(kwh, float)
    assert judge(seconds, kwh, False) == RegisterVerdict.CUMULATIVE
    return difference(seconds, kwh, np.zeros(len(kwh), bool), EDGES, "Europe/Berlin", False)


@pytest.mark.parametrize("seed", range(25))
def test_a_register_keeps_its_total_through_dropouts_and_spikes(seed):
    random = np.random.default_rng(seed)
    used = random.uniform(0.05, 2, 48)
    kwh = random.choice([20.0, 4000.0]) + np.append(0, used.cumsum())
    at, length = random.integers(3, 15), random.integers(1, 5)
    kwh[at : at + length] = 0
    kwh[30] = random.choice([99999, 0, kwh[30] / 2])
    found = differences(kwh)
    assert found.kwh.sum() == pytest.approx(used.sum())
    assert_allclose(found.kwh[~found.estimated], used[~found.estimated], atol=1e-8)
    assert found.estimated.sum() == length + 3
    assert judge(EDGES[:-1], used, False) == RegisterVerdict.INTERVALS


@pytest.mark.parametrize("new_reading", [0.0, 31.0])
def test_only_the_interval_of_a_replacement_is_lost(new_reading):
    used = np.random.default_rng(1).uniform(0.1, 1, 48)
    kwh = 5000 + np.append(0, used.cumsum())
    kwh[20:] += new_reading - kwh[20]
    assert_allclose(differences(kwh).kwh, np.where(np.arange(48) == 19, np.nan, used), atol=1e-8)


def test_zeros_before_a_register_is_first_read_and_after_it_is_last_are_no_energy():
    kwh = 40 + 0.5 * np.arange(49.0)
    kwh[:3] = kwh[-3:] = 0
    assert_array_equal(differences(kwh).kwh, [np.nan] * 3 + [0.5] * 42 + [np.nan] * 3)


def test_a_daily_counter_that_closes_at_midnight():
    used = np.random.default_rng(2).uniform(0.1, 1, (2, 24))
    found = differences([11.0, *used.cumsum(axis=1).ravel()])
    assert_allclose(found.kwh, used.ravel(), atol=1e-8)
    assert not found.estimated.any()


def test_a_register_at_odd_times_is_interpolated():
    seconds = EDGES[0] - 500 + np.random.default_rng(3).integers(300, 2000, 200).cumsum() - 2000
    assert_allclose(differences(700 + (seconds - seconds[0]) / 1800, seconds).kwh, 2)


def test_a_register_runs_on_from_one_days_file_to_the_next(site):
    rows = HOME.rows("{b:%F %R},{I},{E}").splitlines()
    for n in range(3):
        site.write(
            f"meters/H1-{n}.csv", "\n".join(["time,in from grid,export", *rows[24 * n :][:24]])
        )
    assert_net(read(site, unit="kWh"), np.roll(HOME.imports - HOME.exports, 1)[24:48])


def day_of(value, status="read", hours=range(24)):
    return text(["time", "kWh", "status"], [(moments(DAY)[hour], value, status) for hour in hours])


@pytest.mark.parametrize(
    "names",
    [
        ("H1.csv", "H1-fix.csv"),
        ("H1.csv", "H1 (1).csv"),
        ("H1_9.csv", "H1_10.csv"),
        ("z_H1_2024-06-05.csv", "a_H1_2024-06-06.csv"),
        ("H1_30.06.2024.csv", "H1_01.07.2024.csv"),
    ],
)
def test_a_later_delivery_replaces_an_earlier_one_whatever_the_files_times(site, names):
    site.write(f"meters/{names[0]}", day_of(1).replace(",1,", ",oops,", 1))
    os.utime(site.write(f"meters/{names[1]}", day_of(2, hours=range(3))), (0, 0))
    reading = read(site)
    assert reading.values[:, 0].tolist() == [2] * 3 + [1] * 21
    (warning,) = reading.warnings
    assert f"{names[1]} replaces {names[0]} for 'H1'. Values replaced: 2" in warning


def test_the_download_that_reaches_further_is_the_later():
    assert delivery_order({"may.csv": (0, 10**9), "june.csv": (0, 2 * 10**9)}) == {
        "may.csv": 0,
        "june.csv": 1,
    }


def test_a_measured_reading_replaces_even_a_later_estimate(site):
    site.write("meters/H1.csv", day_of(1, hours=range(20)))
    site.write("meters/H1-fix.csv", day_of(2, "Estimated"))
    reading = read(site)
    assert reading.values[:, 0].tolist() == [1] * 20 + [2] * 4
    assert reading.estimated[:, 0].tolist() == [False] * 20 + [True] * 4
    assert "replace estimates" in reading.notes[0]


@pytest.mark.parametrize(
    ("value", "status", "kw"), [("", "Geen verbruik", 0), (0, "No data", np.nan)]
)
def test_a_flag_says_what_a_blank_or_a_zero_is(site, value, status, kw):
    site.write("meters/H1.csv", day_of(value, status))
    assert_array_equal(read(site).values, kw)


def test_one_bad_file_holds_up_nobody_else_and_check_reports_it(tmp_path):
    site = Site(tmp_path)
    site.write("meters/H1.csv", day_of(1))
    site.write("meters/H2.csv", b"PK\x03\x04 cut short")
    reading = read(site)
    assert_array_equal(reading.values, [[1, np.nan, np.nan]] * 24)
    assert "H2.csv: It cannot be read: it is damaged" in reading.warnings[0]
    with pytest.raises(InputError, match="damaged"):
        site.measurement("grid", path="meters").inspect(60, LATER)


def test_meters_are_followed_day_by_day_and_others_energy_is_named(tmp_path):
    rows = (
        f"ash,a,M100,,{DAY - timedelta(1)}\nash,a,M200,{DAY},\nbirch,a,M300,{DAY + timedelta(1)},\n"
    )
    site = Site(tmp_path, "household,bus,meter,from,until\n" + rows)
    for name, kw in (("M100", 1), ("M200", 2), ("M300", 3), ("M400", 4)):
        write(site, f"readings_{name}.csv", "time,meter,kW", f"{{a}},{name},{kw}")
    assert_array_equal(read(site, day=DAY - timedelta(1)).values, [[1, np.nan]] * 24)
    assert_array_equal(read(site, day=DAY + timedelta(1)).values, [[2, 3]] * 24)
    reading = read(site)
    assert reading.strangers_kwh() == {"M300": 72, "M400": 96}
    assert not [warning for warning in reading.warnings if "birch" in warning]


def test_a_name_inside_a_files_name_is_matched_only_where_it_is_sure(tmp_path):
    site = Site(tmp_path, "household,bus\n6,a\nA,a\nH1,a\nH10,a\n")
    for name in ("usage_2024_6_H10.csv", "A_2024-06.csv", "data (6).csv"):
        site.write(f"meters/{name}", day_of(1))
    assert_array_equal(read(site).values[0], [np.nan, 1, np.nan, 1])


@pytest.mark.parametrize(
    ("usual", "odd", "is_kept"), [(1, 9999, False), (1, 80, True), (300, 900, True)]
)
def test_a_reading_that_no_such_connection_carries_is_missing(site, usual, odd, is_kept):
    kw = usual * np.random.default_rng(0).uniform(0.5, 1.5, 72)
    kw[24:30] = odd
    site.write("meters/H1.csv", text(["time", "kW"], zip(HOME.edges, kw, strict=False)))
    for quantity in ("grid", "demand"):
        assert np.isnan(read(site, quantity).values[:, 0]).sum() == (0 if is_kept else 6)
    assert_allclose(read(site, max_kw=10_000).values[:, 0], kw[24:48])


def test_pv_that_sleeps_at_night_is_zero_but_an_outage_by_day_is_missing(site):
    rows = [(at, kwh) for at, kwh in zip(HOME.edges, HOME.pv, strict=False) if kwh]
    site.write("meters/H1.csv", text(["time", "kWh"], rows))
    assert_net(read(site, "pv", max_gap_minutes=1440), HOME.hourly(HOME.pv))
    kept = [row for row in rows if row[0].date() != DAY or row[0].hour < 14]
    site.write("meters/H1.csv", text(["time", "kWh"], kept))
    assert np.flatnonzero(np.isnan(read(site, "pv").values)).tolist() == list(range(14, 23))


def test_a_spring_hour_with_the_wrong_label_is_the_hour_that_followed(site):
    spring = date(2024, 3, 31)
    rows = [
        (f"{at:%F %R}".replace("31 03:", "31 02:"), n)
        for n, at in enumerate(moments(spring, 2, 30))
    ]
    site.write("meters/H1.csv", text(["time", "kW"], rows))
    assert_net(read(site, day=spring), 2 * np.arange(23) + 0.5)


def test_the_hint_for_values_in_the_skipped_hour_leads_to_the_right_summer(site):
    rows = [(f"{at:%F %R}", 1 + at.hour) for at in moments(date(2024, 3, 30), 4)]
    site.write("meters/H1.csv", text(["time", "kW"], [*rows, ("2024-03-31 02:00", 9)]))
    with pytest.raises(InputError, match='set `timezone`: to "Europe/Berlin" if they follow it'):
        read(site)
    reading = read(site, day=date(2024, 4, 1), timezone="Europe/Berlin")
    assert_allclose(reading.values[:, 0], range(1, 25))


def test_a_price_at_an_odd_time_counts_for_as_long_as_it_held(site):
    starts = moments(DAY, 1, 5)[:-1]
    rows = sorted([*((at, 10) for at in starts), (starts[0] + timedelta(seconds=120), 110)])
    assert_allclose(site.read("price", text(["time", "price"], rows), DAY).values, [15] + [10] * 23)


@pytest.mark.parametrize(("total", "has_neighbour"), [(7.5, True), (41.2, False)])
def test_an_empty_homes_register_is_no_steady_draw(tmp_path, total, has_neighbour):
    site = Site(tmp_path)
    write(site, "H1.csv", "time,Import kWh,Export kWh", f"{{a}},{total},0")
    if has_neighbour:
        write(site, "H2.csv", "time,Import kWh,Export kWh", "{a},{I},{E}")
    assert_array_equal(read(site).values[:, 0], 0)
