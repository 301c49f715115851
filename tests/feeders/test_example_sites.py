import tomllib
from datetime import date, timedelta

import numpy as np
import pandas as pd
import pytest

import fairfeeder
from fairfeeder.core.errors import InputError
from fairfeeder.example import ieee37
from fairfeeder.example.demo import demo_homes, write_demo_site
from fairfeeder.example.starter import write_starter_site
from fairfeeder.example.synthetic import draw_day
from tests.feeders.opendss_models import town
from tests.feeders.support import snapshot, written
from tests.feeders.test_matpower import CASE
from tests.support.cli import run
from tests.support.shared import shared_path

DAY = date(2027, 3, 3)


def test_the_lines_agree_with_another_transcription_of_ieee_37():
    other = pd.read_csv(shared_path("sites/measured-37/feeder.csv"), dtype={0: str, 1: str})
    expected = {(row[0], row[1]): row[2:] for row in other.itertuples(index=False)}
    assert len(ieee37.LINES) == len(expected)
    for line in ieee37.LINES:
        assert line[2:] == pytest.approx(expected[line[:2]], abs=2e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("day", "hours"),
    [("2026-12-21", 24), ("2027-03-28", 23), ("2027-07-11", 24), ("2031-10-26", 25)],
)
def test_the_demo_shows_a_congested_peak_and_curtailment(tmp_path, day, hours):
    site = write_demo_site(tmp_path, date.fromisoformat(day))
    result = fairfeeder.day_ahead(site, day)
    assert result.optimal
    assert not result.warnings
    assert not fairfeeder.load_table(site, "metrics").unrelieved_kw.any()
    market = tomllib.loads(site.read_text())["market"]
    assert (market["elasticity"], market["max_premium"]) == (0.04, market["retail_price"])
    assert "elasticity" not in pd.read_csv(tmp_path / "households.csv")
    allocations = fairfeeder.load_table(site, "allocations")
    assert len(allocations) == 17 * hours
    assert 0.005 < allocations.curtailed_kw.sum() / allocations.pv_forecast_kw.sum() < 0.3
    assert {"min_voltage", "max_voltage"} <= set(fairfeeder.load_table(site, "limits").kind)


def test_a_day_is_the_same_in_any_span_and_format(tmp_path):
    write_demo_site(tmp_path / "one", DAY, homes=40)
    write_demo_site(tmp_path / "many", DAY - timedelta(31), 40, homes=40, file_format="parquet")
    for name in ("forecasts/demand", "measurements/pv", "measurements/price"):
        one = pd.read_csv(tmp_path / "one" / f"{name}.csv", index_col=0)
        many = pd.read_parquet(tmp_path / "many" / f"{name}.parquet").set_index("interval_start")
        same_days = many.loc[pd.to_datetime(one.index, utc=True)]
        assert same_days.to_numpy() == pytest.approx(one.to_numpy(), abs=1e-12)


def test_shapes_are_believable_through_the_year():
    homes, _ = demo_homes()
    days = [draw_day(homes, date(2027, 1, 1) + timedelta(n), 60, 0) for n in range(0, 365, 7)]
    demand = np.array([day.forecast.demand_kw.sum(axis=1) for day in days])
    pv = np.array([day.forecast.pv_kw.sum(axis=1) for day in days])
    measured = np.array([day.measured.demand_kw.sum(axis=1) for day in days])
    assert 8000 < 8760 * demand.mean() / 500 < 11000
    assert 1500 < 8760 * pv.mean() / homes.pv_kwp.sum() < 2000
    assert set(demand.argmax(axis=1)) <= {20, 21}
    assert not pv[:, :6].any()
    assert pv[26].sum() > 1.4 * pv[0].sum()
    assert demand[2].sum() > 1.2 * demand[16].sum()
    assert 0.01 < np.abs(measured / demand - 1).mean() < 0.08


def test_an_hour_is_the_mean_of_its_quarters():
    homes, _ = demo_homes(30)
    hourly, quarters = (draw_day(homes, DAY, minutes, 0).measured for minutes in (60, 15))
    means = quarters.demand_kw.reshape(24, 4, -1).mean(axis=1)
    assert hourly.demand_kw == pytest.approx(means, abs=1e-3)


def test_the_demo_replaces_its_own_files_and_no_others(tmp_path):
    write_demo_site(tmp_path, DAY, homes=20)
    site = write_demo_site(tmp_path, DAY + timedelta(9), homes=20)
    assert "2027-03-13" in site.read_text()
    site.write_text(site.read_text() + "# mine\n")
    before = snapshot(tmp_path)
    with pytest.raises(InputError, match=r"site\.toml: This file is in the way"):
        write_demo_site(tmp_path, DAY, homes=20)
    assert snapshot(tmp_path) == before


@pytest.mark.parametrize("name", ["site.toml", "households.csv", "forecasts/pv.csv", "forecasts"])
def test_the_starter_overwrites_nothing(tmp_path, name):
    street = written(tmp_path / "street.csv", "from_bus,to_bus,r_ohm,x_ohm\na,b,0.1,0.1\n")
    written(tmp_path / "site" / name, "mine")
    before = snapshot(tmp_path)
    with pytest.raises(InputError, match="in the way"):
        write_starter_site(tmp_path / "site", street)
    assert snapshot(tmp_path) == before


@pytest.mark.slow
def test_the_starter_plans_to_its_last_day_and_settles(tmp_path):
    starter = write_starter_site(tmp_path / 'a "quoted" name', today=date(2024, 5, 8))
    assert starter.last_day == date(2024, 8, 6)
    for day in (starter.last_day, starter.first_day):
        assert fairfeeder.day_ahead(starter.site_file, day).optimal
    assert not fairfeeder.settle(starter.site_file, starter.first_day).warnings


def assert_init_plans(folder, feeder):
    write_starter_site(folder, feeder, today=date(2024, 5, 8))
    planned = run("day-ahead", folder, "--local", "--date", "2024-05-09")
    assert planned.code == 0, planned.out + planned.err
    assert "Warning" not in planned.out + planned.err
    return tomllib.loads((folder / "site.toml").read_text())["feeder"]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "library"),
    [
        ("matpower/case33bw.m", "numpy"),
        ("pandapower/example_2.14.11.json", "pandapower"),
        ("opendss/13Bus/IEEE13Nodeckt.dss", "opendssdirect"),
        ("opendss/37Bus/ieee37.dss", "opendssdirect"),
    ],
)
def test_init_plans_on_the_samples(tmp_path, name, library):
    pytest.importorskip(library)
    settings = assert_init_plans(tmp_path, shared_path(f"data/feeders/{name}"))
    assert settings["existing_loads"] == "drop"


@pytest.mark.slow
def test_init_copies_a_feeder_of_one_file(tmp_path):
    case = written(tmp_path / "mesh.m", CASE)
    assert assert_init_plans(tmp_path / "site", case)["path"] == "feeder.m"
    assert (tmp_path / "site" / "feeder.m").read_text() == CASE
    assert "base-case losses" in run("check", tmp_path / "site").out.lower()


def test_the_init_command_passes_on_the_feeder_and_its_voltage(tmp_path):
    street = written(tmp_path / "street.csv", "from_bus,to_bus,r_ohm,x_ohm\na,b,0.1,0.1\n")
    assert run("init", tmp_path / "site", "--feeder", street, "--nominal-kv", 11).code == 0
    assert "nominal_kv = 11.0" in (tmp_path / "site" / "site.toml").read_text()


@pytest.mark.slow
def test_init_gives_a_regulated_feeder_the_usual_band(tmp_path):
    pytest.importorskip("opendssdirect")
    settings = assert_init_plans(tmp_path / "site", town(tmp_path))
    assert (settings["min_voltage_pu"], settings["max_voltage_pu"]) == (0.95, 1.05)
    assert fairfeeder.load_table(tmp_path / "site", "controls").position.nunique() > 3


def test_init_refuses_a_feeder_that_no_band_fits(tmp_path):
    case = written(tmp_path / "mesh.m", CASE.replace("0.98 30", "0.5 30"))
    with pytest.raises(InputError, match=r"With no load the voltages run from 1\.02 to 2\.0"):
        write_starter_site(tmp_path / "site", case)
    assert not (tmp_path / "site").exists()


def test_init_fits_homes_to_a_weak_csv_feeder_in_the_folder(tmp_path):
    rows = "from_bus,to_bus,r_ohm,x_ohm,max_current_a\na,b,0.4,0.2,20\nb,c,0.9,0.2,\n"
    settings = assert_init_plans(tmp_path, written(tmp_path / "lines.csv", rows))
    assert (settings["path"], settings["nominal_kv"]) == ("lines.csv", 0.4)
