"""Controls in plans, checks, settlement and backtests, against OpenDSS with its own acting."""

import logging
import time
from datetime import timedelta

import numpy as np
import pytest

import fairfeeder
from fairfeeder.core.market.terms import Rules
from fairfeeder.flows.planning import progress
from tests.feeders.replay import add_aggregators, positions_in, set_positions, solve_in_opendss
from tests.feeders.support import compiled, read
from tests.support.cli import run
from tests.support.sites import DAY, HOMES, SmallSite

pytest.importorskip("opendssdirect")

# Without its regulator, the far end would be under 0.95 pu all day.
LANE = """\
New Circuit.lane basekv=0.4 pu=1.0 bus1=station r1=0.001 x1=0.001 r0=0.001 x0=0.001
New Line.up bus1=station bus2=mid r1=0.5 x1=0.1 r0=0.5 x0=0.1 c1=0 c0=0
New Transformer.reg buses=[mid near] kvs=[0.4 0.4] kvas=[100 100] xhl=0.1 %loadloss=0.1
New RegControl.reg transformer=reg winding=2 vreg=121 band=2 ptratio=1.9245
New Line.down bus1=near bus2=far r1=0.18 x1=0.03 r0=0.18 x0=0.03 c1=0 c0=0
New Load.peak bus1=far kv=0.4 kw=22
Set VoltageBases=[0.4]
CalcVoltageBases
"""
PLACES = [("near", ""), ("far", ""), ("far", "")]


@pytest.fixture
def site(tmp_path):
    site = SmallSite(tmp_path, min_voltage=0.95)
    (tmp_path / "lane.dss").write_text(LANE)
    site.edit("site.toml", '"feeder.csv"\nnominal_kv = 0.4', '"lane.dss"\nexisting_loads = "drop"')
    return site


def wide(site, table, column, key="household", **selectors):
    rows = site.table(table, **selectors)
    return rows.pivot(index="interval_start", columns=key, values=column)


def in_opendss(site, power_kw, demand_kw, first_tap=None):
    """Hour after hour with the regulator acting: its tap, the voltages and the import."""
    path = site.path / "lane.dss"
    feeder = read(path)
    with compiled(path) as engine:
        add_aggregators(engine, feeder, PLACES)
        if first_tap is not None:
            set_positions(engine, {"regcontrol.reg": first_tap})
        for power, demand in zip(power_kw[HOMES].values, demand_kw[HOMES].values, strict=True):
            kvar = Rules(0.3).reactive_kvar(demand)
            voltages = solve_in_opendss(engine, feeder, power, kvar, acting=True)
            yield positions_in(engine)["regcontrol.reg"], voltages, -engine.Circuit.TotalPower()[0]


def planned(site, **selectors):
    return [wide(site, "households", c, **selectors) for c in ("power_kw", "demand_forecast_kw")]


def test_a_plan_stores_the_taps_that_opendss_goes_through(site):
    site.edit("site.toml", "min_voltage_pu = 0.95", "min_voltage_pu = 0.9")
    result = site.plan()
    assert result.optimal and not result.warnings
    taps, voltages, _ = zip(*in_opendss(site, *planned(site)), strict=True)
    assert site.table("controls").position.tolist() == list(taps)
    assert len(set(taps)) > 4
    lowest = site.table("metrics").min_voltage_pu
    assert np.min(voltages, axis=1) == pytest.approx(lowest, abs=1e-6)
    assert f"regcontrol.reg from {min(taps)} to {max(taps)}" in str(result)


def test_a_day_starts_where_the_day_before_ended(site):
    site.demand.iloc[20:24] = 0.5
    site.write("demand.csv", site.demand)
    site.plan()
    cold = site.table("controls").position.iloc[0]
    fairfeeder.day_ahead(site.path, DAY - timedelta(1))
    left = site.table("controls", date=DAY - timedelta(1)).position.iloc[-1]
    site.plan(replace=True)
    taps = [tap for tap, *_ in in_opendss(site, *planned(site, date=DAY), first_tap=left)]
    assert site.table("controls", date=DAY).position.tolist() == taps
    assert taps[0] != cold


def test_frozen_controls_are_said_to_be_and_curtail_what_acting_ones_carry(site):
    site.plan()
    assert site.table("allocations").curtailed_kw.max() == 0
    site.edit("site.toml", "[feeder]", '[feeder]\ncontrols = "frozen"')
    frozen = site.plan(replace=True)
    assert "Controls  " not in str(frozen)
    assert site.table("allocations").curtailed_kw.max() > 1
    assert "Controls are frozen" in frozen.warnings[0]
    assert "Controls are frozen" in run("check", site).out


def test_the_operator_pays_for_the_import_at_the_taps_that_the_meters_imply(site):
    site.plan()
    demand = site.demand * 0.6
    site.meter(demand, site.pv)
    site.settle()
    power = demand.sub(site.pv.reindex(columns=HOMES, fill_value=0.0))
    first = site.table("controls").position.iloc[0]
    imports = [kw for *_, kw in in_opendss(site, power[24:], demand[24:], first)]
    assert site.table("operator").actual_import_kwh.tolist() == pytest.approx(imports, abs=2e-4)


def test_a_check_counts_on_the_regulator_and_an_amendment_carries_it_on(site):
    site.edit("site.toml", "min_voltage_pu = 0.95", "min_voltage_pu = 0.9")
    site.plan()
    left = site.table("controls").position.iloc[9]
    # At the planned tap, so light a load would be above 1.05 pu.
    site.meter(site.demand * 0.3, site.pv)
    amended = site.correct("10:00")
    assert "Triggered" in str(amended) and "the voltage at" not in str(amended)
    rows = planned(site, run=amended.run)
    taps = [tap for tap, *_ in in_opendss(site, *rows, first_tap=left)]
    assert site.table("controls", run=amended.run).position.tolist() == taps


@pytest.mark.slow
def test_a_backtest_scores_the_feeder_with_its_regulator_acting(site):
    result = fairfeeder.backtest(site.path, DAY, DAY, workers=1)
    outcomes = site.table("outcomes", run=result.run).query("policy == 'no-market'")
    homes = site.table("settlement", run=result.run).query("policy == 'no-market'")
    power = homes.pivot(index="interval_start", columns="household", values="billed_kwh")
    voltages = [found for _, found, _ in in_opendss(site, power, site.demand[24:])]
    assert outcomes.max_voltage_pu.tolist() == pytest.approx(np.max(voltages, axis=1), abs=1e-6)
    assert len(site.table("controls", run=result.run))


def test_a_long_clearing_says_how_far_it_is(monkeypatch, caplog):
    monkeypatch.setattr(progress, "_LINE_SECONDS", 0.01)
    with caplog.at_level(logging.INFO, "fairfeeder"), progress.progress_lines("") as shown:
        shown.doing, deadline = "Clearing interval 3 of 24", time.monotonic() + 30
        while "3 of 24" not in caplog.text and time.monotonic() < deadline:
            time.sleep(0.01)
    assert "Clearing interval 3 of 24: " in caplog.text
