from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

from benchmarks import warm_start
from fairfeeder.core.market.clearing import clear_interval
from fairfeeder.core.market.problem import MarketProblem
from fairfeeder.core.market.starts import StartHistory, starting_load
from fairfeeder.core.market.terms import Fairness, Supply
from tests.support.markets import random_case, shared_cases

MODES = ["market", "contracted", "islanded"]


def scaled(households, demand=1.0, pv=1.0):
    return replace(households, demand_kw=households.demand_kw * demand, pv_kw=households.pv_kw * pv)


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize("utility", ["quadratic", "log", "s-shaped"])
def test_a_start_from_any_other_interval_changes_no_price(mode, utility):
    compared = 0
    for seed in range(12):
        case, rng = random_case(seed, mode=mode, utility=utility), np.random.default_rng(seed)
        other = scaled(case.households, *rng.choice([0.0, 0.5, 1.1, 2.0], 2))
        rules = replace(case.rules, supply=Supply(MODES[seed % 3], 1.0)) if seed % 2 else case.rules
        start = clear_interval(case.grid, other, rng.choice([0, -0.1, 0.2]), rules).warm_start
        cold = clear_interval(*case.arguments)
        if start and cold.status == "optimal":
            warm = clear_interval(*case.arguments, start)
            assert warm.status == "optimal"
            assert_allclose(warm.chosen.power_kw, cold.chosen.power_kw, rtol=1e-4, atol=1e-4)
            compared += 1
    assert compared >= 4


@pytest.mark.parametrize("supply_kw", [-3.0, 0.0, 5.0, 500.0])
def test_a_fixed_supply_is_shared_out_in_full(supply_kw):
    case = random_case(3, bus_count=12)
    households = replace(case.households, pv_kw=np.ones(len(case.households.pv_kw)))
    rules = replace(case.rules, supply=Supply("contracted", supply_kw))
    flexible_kw = starting_load(MarketProblem(case.grid, households, 0.1, rules), None)
    assert flexible_kw.sum() - households.pv_kw.sum() == pytest.approx(supply_kw, abs=1e-6)


def test_history_serves_only_after_an_abrupt_change():
    case = random_case(3, bus_count=12)
    rules, homes = replace(case.rules, supply=Supply()), scaled(case.households, 0.2, 0.0)
    cheap, low, high = (
        clear_interval(case.grid, scaled(homes, size), price, rules).warm_start
        for size, price in ((1.0, 0.01), (0.5, 0.2), (1.0, 0.2))
    )
    history = StartHistory(rules, [cheap, low, None, high])
    assert history.start_for(scaled(homes, 0.9), 0.2) is high
    assert history.start_for(scaled(homes, 0.7), 0.2) is high
    assert history.start_for(scaled(homes, 0.52), 0.2) is low
    assert history.start_for(homes, 0.02) is cheap
    assert StartHistory(rules).start_for(homes, 0.2) is None
    climbing = StartHistory(replace(rules, fairness=Fairness(policy="common-ascent")), [low, high])
    assert climbing.start_for(scaled(homes, 0.5), 0.2) is high


@pytest.mark.parametrize("supply", [Supply(), Supply("islanded")], ids=lambda supply: supply.mode)
def test_on_measured_homes_the_warm_start_takes_the_fewest_rounds(supply):
    cases = list(shared_cases("measured-37").values())[:72]
    days = [[(case.households, case.price) for case in cases[at : at + 24]] for at in (0, 24, 48)]
    found = warm_start.compare(cases[0].grid, replace(cases[0].rules, supply=supply), days)
    rounds = {kind: rows[:, 0].sum() for kind, rows in found.items()}
    assert rounds["history, 1 day"] <= rounds["moved"] < rounds["cold"] < rounds["unmoved"]
