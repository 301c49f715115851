"""A site that has only the utility's meters, through every command."""

from dataclasses import replace
from datetime import date, timedelta

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import fairfeeder
from fairfeeder.flows.homes.sources import open_sources
from fairfeeder.flows.site.inputs import pull_forecasts, pull_readings
from fairfeeder.flows.site.loading import load_site
from fairfeeder.flows.site.market import site_roster
from fairfeeder.forecasts.sources.own_use import OwnUse
from tests.support.cli import run
from tests.support.shared import shared_path
from tests.support.sites import DAY, HOMES, SITE, SmallSite
from tests.support.sources import LATER

GRID = '[measurements.grid]\npath = "meters"\n'
PRICE = '[forecasts.price]\npath = "price.csv"\nunit = "EUR/MWh"\n'


class GridSite(SmallSite):
    """Each home has a file of cumulative registers. Cedar's roof is not in the households file."""

    def __init__(self, path, sources=GRID):
        super().__init__(path)
        self.net = self.demand - self.pv.reindex(columns=HOMES, fill_value=0)
        (path / "meters").mkdir()
        end = self.net.index[-1] + timedelta(hours=1)
        for home, kw in self.net.items():
            flows = pd.DataFrame({"Bezug kWh": kw.clip(0), "Einspeisung kWh": (-kw).clip(0)})
            flows.loc[end] = 0.0
            self.write(f"meters/{home}.csv", 3000 + flows.cumsum().shift(fill_value=0))
        self.sources(sources)

    def sources(self, text):
        head = SITE.format(minutes=60, min_voltage=0.9).partition("[forecasts.demand]")[0]
        (self.path / "site.toml").write_text(head + PRICE + text)

    def opened(self):
        site = load_site(self.path)
        return open_sources(site, site_roster(site, None)), site.period(DAY)

    def readings(self):
        return pull_readings(*self.opened(), LATER)


@pytest.mark.slow
def test_a_grid_meter_is_enough_by_itself(tmp_path):
    site = GridSite(tmp_path)
    checked = run("check", site)
    assert checked.code == 0, checked.err
    for said in ("import: 'Bezug kWh'", "export: 'Einspeisung kWh'", "differences are taken"):
        assert said in " ".join(checked.out.split())
    site.plan()
    site.correct("14:00")
    site.settle()
    billed = site.table("settlement").pivot(index="interval_start", columns="household")
    assert_allclose(billed["billed_kwh"], site.net[24:], atol=1e-9)
    assert_allclose(billed["export_kwh"], (-site.net[24:]).clip(0), atol=1e-9)
    assert run("backtest", site, "--from", DAY, "--to", DAY, "--local").code == 0


def test_without_a_pv_meter_the_export_is_forecast_as_pv(tmp_path):
    site = GridSite(tmp_path)
    sources, period = site.opened()
    forecast = pull_forecasts(sources, period, period.start)
    assert_allclose(forecast.demand_kw - forecast.pv_kw, site.net[24:], atol=1e-9)
    assert forecast.pv_kw.max() == pytest.approx(3)
    assert not forecast.warnings


def test_with_a_pv_meter_the_demand_is_whole_and_never_negative(tmp_path):
    site = GridSite(tmp_path, GRID + '[measurements.pv]\npath = "pv.csv"\nunit = "kW"\n')
    assert_allclose(site.readings().demand_kw, site.demand[24:], atol=1e-9)
    site.pv.iloc[24 + 12], site.pv.iloc[24 + 13] = 2.9, np.nan
    site.write("pv.csv", site.pv)
    readings = site.readings()
    assert_allclose(readings.demand_kw[12:14, 2], 0)
    assert_allclose(readings.demand_kw - readings.pv_kw, readings.import_kw - readings.export_kw)
    assert not [warning for warning in readings.warnings if "exported far more" in warning]
    site.write("pv.csv", site.pv * 0)
    assert "'cedar' exported far more than the PV gave" in " ".join(site.readings().warnings)


def test_a_home_with_no_grid_meter_is_read_from_its_demand(tmp_path):
    site = GridSite(tmp_path, GRID + '[measurements.demand]\npath = "ash.csv"\nunit = "kW"\n')
    (tmp_path / "meters/ash.csv").unlink()
    site.write("ash.csv", site.demand[["ash"]])
    readings = site.readings()
    assert_allclose(readings.demand_kw[:, 0], site.demand["ash"][24:])
    assert np.isnan(readings.import_kw).all(axis=0).tolist() == [True, False, False]
    assert not readings.warnings


def test_a_forecast_of_the_import_beside_one_of_the_whole_roof_is_a_warning(tmp_path):
    site = GridSite(tmp_path, GRID + '[forecasts.pv]\npath = "pv.csv"\nunit = "kW"\n')
    sources, period = site.opened()
    assert "counts twice" in pull_forecasts(sources, period, period.start).warnings[0]


def test_readings_are_compared_with_a_whole_forecast_as_if_the_pv_were_known(tmp_path):
    files = "".join(f'[forecasts.{q}]\npath = "{q}.csv"\nunit = "kW"\n' for q in ("demand", "pv"))
    site = GridSite(tmp_path, GRID + files)
    forecast = pull_forecasts(*site.opened(), LATER)
    readings = site.readings().with_self_consumption(forecast)
    assert_allclose(
        [readings.demand_kw, readings.pv_kw], [forecast.demand_kw, forecast.pv_kw], atol=1e-9
    )


def test_devices_come_off_the_net_flow_before_it_is_split(tmp_path):
    class Car:
        draw_kw, feed_kw = np.array([0, 0, 2.0]), np.zeros(3)

        def power_kw(self, period, as_of):
            return np.tile(self.draw_kw, (len(period), 1))

    site = GridSite(tmp_path)
    sources, period = site.opened()
    less_the_car = {q: OwnUse(source, q, Car()) for q, source in sources.measurements.items()}
    own = pull_readings(replace(sources, without_devices=less_the_car), period, LATER, own_use=True)
    expected = site.net[24:] - Car.draw_kw
    assert_allclose([own.demand_kw, own.pv_kw], [expected.clip(0), (-expected).clip(0)], atol=1e-9)


def test_each_entry_of_a_list_has_keys_of_its_own(tmp_path):
    entry = '[[measurements.grid]]\npath = "{}"\n{}\n'
    site = GridSite(tmp_path, entry.format("meters", "") + entry.format("ash.csv", 'unit = "W"'))
    (tmp_path / "meters/ash.csv").unlink()
    site.write("ash.csv", 1000 * site.demand[["ash"]])
    readings = site.readings()
    assert_allclose(readings.import_kw - readings.export_kw, site.net[24:], atol=1e-9)
    site.edit("site.toml", 'unit = "W"', 'units = "W"')
    ran = run("check", site)
    assert ran.code == 2
    assert "Entry 2, `units`: Unknown key. Did you mean" in " ".join((ran.out + ran.err).split())


@pytest.mark.slow
@pytest.mark.parametrize("day", [date(2016, 3, 27), date(2016, 10, 30)])
def test_a_measured_home_settles_to_its_own_registers(tmp_path, day):
    path = shared_path("data/meters/opsd_registers.csv")
    site = SmallSite(tmp_path, day)
    GridSite.sources(site, f'[measurements.grid]\npath = "{path}"\nunit = "kWh"\n')
    (tmp_path / "households.csv").write_text("household,bus\nresidential4,near\n")
    fairfeeder.day_ahead(tmp_path, day)
    site.settle()
    billed = site.table("settlement").set_index("interval_start")
    steps = -pd.read_csv(path, index_col=0, parse_dates=True).diff(-1).loc[billed.index]
    assert len(billed) in (23, 25)
    assert_allclose(billed[["import_kwh", "export_kwh"]], steps.iloc[:, :2], atol=1e-8)
    assert_allclose(billed["billed_kwh"], steps.iloc[:, 0] - steps.iloc[:, 1], atol=1e-8)
