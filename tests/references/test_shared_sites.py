"""The measured sites and a generated one, against stored answers, pandapower and IPOPT.

The peers are slow, so they check a sample. FAIRFEEDER_ALL_HOURS=1 has them check every hour.
"""

import os
from functools import cache

import numpy as np
import pandas as pd
import pytest

from fairfeeder.core.market.clearing import clear_interval
from tests.support.markets import generated_cases, shared_cases
from tests.support.shared import shared_path

pytest.importorskip("casadi")

from benchmarks.peers.market import Peer, PeerInput
from benchmarks.speed.cases import is_congested, spread

ALL_HOURS = os.environ.get("FAIRFEEDER_ALL_HOURS") == "1"
SITES = ("measured-37", "year-lv", "generated")
# The one hour of measured-37 that has no stored answer, so IPOPT always checks it.
ON_A_KINK = pd.Timestamp("2024-05-30 00:00", tz="UTC")

every_site = pytest.mark.parametrize("site", SITES)

pytestmark = pytest.mark.slow


@cache
def cleared(site):
    """By the hour's start: the case and its clearing, each started from the one before."""
    hours, start = {}, None
    for moment, case in (generated_cases() if site == "generated" else shared_cases(site)).items():
        hours[moment] = case, clear_interval(*case.arguments, start)
        start = hours[moment][1].warm_start
    return hours


def sample(site, count, wanted=lambda clearing: True):
    hours = [(moment, *hour) for moment, hour in cleared(site).items() if wanted(hour[1])]
    assert len(hours) >= (4 if site == "generated" else count)
    return hours if ALL_HOURS else spread(hours, count)


def budget_binds(clearing):
    return clearing.efficient.operator_surplus < 1e-5


def interval_of(case):
    return PeerInput(len(case.buses), case.households, case.price, case.rules)


def pandapower_model(site):
    pytest.importorskip("pandapower")
    from benchmarks.peers.pandapower_model import PandapowerModel

    case = next(iter(cleared(site).values()))[0]
    band = case.grid.min_voltage_pu, case.grid.max_voltage_pu
    lines = case.lines
    return PandapowerModel(lines.rows, lines.nominal_kv, lines.source_pu, case.buses, band)


def worst(gaps):
    moment = max(gaps, key=lambda moment: np.nan_to_num(gaps[moment], nan=np.inf))
    print(f"worst of {len(gaps)}: {gaps[moment]:.2g} at {moment}")
    return gaps[moment]


@pytest.mark.parametrize(
    ("site", "hours"), [("measured-37", 960), ("year-lv", 8736), ("generated", 48)]
)
def test_every_hour_is_optimal_and_its_components_add_up(site, hours):
    clearings = {moment: clearing for moment, (_, clearing) in cleared(site).items()}
    assert len(clearings) == hours
    assert {m: c.status for m, c in clearings.items() if c.status != "optimal"} == {}
    gaps = {
        m: np.abs(c.chosen.dlmp - sum(c.components.values())).max() for m, c in clearings.items()
    }
    assert worst(gaps) <= 1e-5


@pytest.mark.parametrize(("point", "column"), [("chosen", "dlmp"), ("efficient", "efficient_dlmp")])
def test_prices_match_the_confirmed_answers(point, column):
    rows = pd.read_csv(shared_path("sites/measured-37/expected/clearing.csv"))
    rows["interval_start"] = pd.to_datetime(rows["interval_start"], utc=True)
    expected = rows.pivot(index="interval_start", columns="aggregator", values=column)
    hours = cleared("measured-37")
    assert set(hours) - set(expected.index) == {ON_A_KINK}
    gaps = {
        moment: np.abs(getattr(hours[moment][1], point).dlmp - prices.to_numpy()).max()
        for moment, prices in expected.iterrows()
    }
    assert worst(gaps) <= 2e-4


@every_site
def test_pandapower_finds_no_limit_broken(site):
    model = pandapower_model(site)
    hours = sample(site, 40, is_congested) + sample(site, 5, lambda c: not is_congested(c))
    voltage, loading, imported = {}, {}, {}
    for moment, case, clearing in hours:
        owner = case.households.aggregator
        power_kw = np.bincount(owner, clearing.household_consumption_kw - clearing.household_pv_kw)
        flow = model.flow(power_kw, interval_of(case).kvar)
        voltage[moment] = max(
            flow.voltage_pu.max() - case.grid.max_voltage_pu,
            case.grid.min_voltage_pu - flow.voltage_pu.min(),
        )
        loading[moment] = flow.loading.max() - 1
        imported[moment] = abs(flow.import_kw - clearing.chosen.flow.import_kw)
    assert worst(voltage) <= 1e-5
    assert worst(loading) <= 1e-4
    assert worst(imported) <= 1e-4
    assert max(*voltage.values(), *loading.values()) >= -1e-5, "no hour is at a limit"


@every_site
def test_efficient_prices_are_those_of_pandapowers_opf(site):
    model, gaps = pandapower_model(site), {}
    for moment, case, clearing in sample(
        site, 4, lambda clearing: is_congested(clearing) and not budget_binds(clearing)
    ):
        # At a looser tolerance the OPF can stop 1e-3 short of its own answer.
        prices = model.efficient_prices(interval_of(case), tolerance=1e-10)
        gaps[moment] = np.abs(prices - clearing.efficient.dlmp).max()
    assert worst(gaps) <= 1e-4


@every_site
def test_ipopt_reaches_the_same_efficient_and_balanced_points(site):
    hours = (
        sample(site, 40, is_congested)
        + sample(site, 20, lambda clearing: budget_binds(clearing) and not is_congested(clearing))
        + sample(site, 5, lambda clearing: not (budget_binds(clearing) or is_congested(clearing)))
    )
    if site == "measured-37":
        hours.append((ON_A_KINK, *cleared(site)[ON_A_KINK]))
    # At a looser tolerance IPOPT stops 1e-4 inside a budget that barely binds.
    peer, efficient, chosen = Peer(hours[0][1].grid, tolerance=1e-11), {}, {}
    for moment, case, clearing in hours:
        interval = interval_of(case)
        clip = interval.curves.within_range
        for gaps, theirs, ours in zip(
            (efficient, chosen),
            peer.clear(interval),
            (clearing.efficient, clearing.chosen),
            strict=True,
        ):
            gap = np.abs(clip(theirs.price) - clip(ours.dlmp)).max()
            gaps[moment] = gap if theirs.solved else np.nan
    assert worst(efficient) <= 1e-4
    assert worst(chosen) <= 1e-4
