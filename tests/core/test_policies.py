"""Each policy reaches the point that defines it."""

from dataclasses import replace

import numpy as np
import pytest

from fairfeeder.core.market import policies
from fairfeeder.core.market.clearing import clear_interval
from fairfeeder.core.market.terms import Fairness, Households, Rules, Supply
from tests.support.markets import Lines, hard_cases, shared_cases


@pytest.fixture(scope="module")
def measured():
    return list(shared_cases("measured-37").values())


def index_of(allocation, basis):
    return allocation.jain_need if basis == "need" else allocation.jain_households


@pytest.mark.slow
@pytest.mark.parametrize("basis", ["need", "households"])
@pytest.mark.parametrize("policy", ["balanced", "floor", "capped", "common-ascent"])
def test_every_measured_hour_meets_its_policy(measured, policy, basis):
    fairness = Fairness(basis, policy)
    start, acted = None, 0
    for hour, case in enumerate(measured):
        rules = replace(case.rules, fairness=fairness)
        clearing = clear_interval(case.grid, case.households, case.price, rules, start)
        start = clearing.warm_start
        assert clearing.status == "optimal", hour
        # These lie on an idle spur beyond bus 738, and share its voltage.
        assert not {"711", "740", "741"} & {limit.element for limit in clearing.limits}, hour
        before, after = index_of(clearing.efficient, basis), index_of(clearing.chosen, basis)
        bill = rules.retail_price * case.households.demand_kw.sum()
        loss = (clearing.efficient.welfare - clearing.chosen.welfare) / bill
        if np.isnan(before) or (before >= fairness.target and policy != "common-ascent"):
            assert loss == 0, hour
            continue
        acted += 1
        assert after >= before - 1e-9 and loss >= -1e-9, hour
        if policy == "balanced":
            assert loss == pytest.approx(fairness.target - after, abs=1e-6), hour
        elif policy == "floor":
            assert after == pytest.approx(fairness.target, abs=1e-6), hour
        elif policy == "capped":
            room = min(fairness.target - after, fairness.max_welfare_loss - loss)
            assert room == pytest.approx(0, abs=1e-6), hour
    assert acted >= 80


@pytest.mark.parametrize("basis", ["need", "households"])
@pytest.mark.parametrize("policy", ["floor", "capped", "common-ascent"])
def test_an_island_shares_a_trickle_of_pv(measured, policy, basis):
    dusk = [
        case
        for case in measured
        if 0 < case.households.pv_kw.sum() < 1e-3 * case.households.demand_kw.sum()
    ]
    assert len(dusk) >= 12
    for case in dusk[:12]:
        rules = replace(case.rules, supply=Supply("islanded"), fairness=Fairness(basis, policy))
        clearing = clear_interval(case.grid, case.households, case.price, rules)
        assert clearing.status == "optimal"
        used_kw = clearing.chosen.consumption_kw.sum()
        assert used_kw == pytest.approx(case.households.pv_kw.sum(), rel=1e-4)
        if policy == "floor" and basis == "need":
            short = any("out of reach" in note for note in clearing.notes)
            assert short or clearing.chosen.jain_need == pytest.approx(0.999, abs=1e-6)


def street(demand_kw, amperes=1000.0, **fairness):
    lines = Lines([("s", "a", 0.02, 0.01, 1000.0), ("a", "b", 0.2, 0.05, amperes)], 0.4)
    homes = Households(np.arange(2), np.array(demand_kw), np.zeros(2), np.full(2, 0.2))
    rules = Rules(0.3, 0.2, 1.0, fairness=Fairness(**fairness))
    return lines.grid(["a", "b"], 0.97, 1.03), homes, 0.1, rules


@pytest.mark.parametrize("weight", [0.1, 1.0, 25.0])
def test_the_weight_sets_the_rate_of_exchange(weight):
    clearing = clear_interval(*street([20.0, 24.0], weight=weight))
    loss = (clearing.efficient.welfare - clearing.chosen.welfare) / (0.3 * 44)
    assert loss > 1e-4
    assert loss == pytest.approx(weight * (0.999 - clearing.chosen.jain_need), abs=1e-7)


@pytest.mark.parametrize("rule", [{"weight": 0.0}, {"policy": "capped", "max_welfare_loss": 0.0}])
def test_fairness_that_may_cost_nothing_changes_nothing(rule):
    clearing = clear_interval(*street([20.0, 24.0], **rule))
    assert clearing.efficient.jain_need < 0.99
    assert np.array_equal(clearing.chosen.dlmp, clearing.efficient.dlmp)


def test_a_target_of_one_gives_equal_homes_one_price():
    clearing = clear_interval(*street([20.0, 24.0], policy="floor", target=1.0))
    assert clearing.status == "optimal"
    assert np.ptp(clearing.efficient.dlmp) > 0.1
    assert np.ptp(clearing.chosen.dlmp) < 1e-3


def test_a_floor_out_of_reach_is_flagged():
    grid, homes, price, rules = street([20.0, 24.0], amperes=10.0, policy="floor")
    contracted = replace(rules.supply, mode="contracted", contracted_kw=26.0)
    clearing = clear_interval(grid, homes, price, replace(rules, supply=contracted))
    assert clearing.status == "optimal"
    assert clearing.chosen.jain_need < 0.9
    assert any("out of reach" in note for note in clearing.notes)


@pytest.mark.parametrize(("demand_kw", "price"), [([20.0, 0.0], 0.1), ([2.0, 2.0], -0.5)])
def test_the_index_is_undefined_with_one_member_or_a_price_paid_below_zero(demand_kw, price):
    grid, homes, _, rules = street(demand_kw)
    clearing = clear_interval(grid, homes, price, rules)
    assert clearing.status == "optimal"
    assert np.isnan(clearing.chosen.jain_need)
    assert clearing.chosen is clearing.efficient


def test_the_end_of_the_front_does_not_buy_a_trace_of_index_with_an_extreme_price(monkeypatch):
    case = hard_cases()["a trace of index at an extreme price"]
    chosen = clear_interval(*case.arguments).chosen
    monkeypatch.setattr(policies, "_FORGONE", 0.0)
    fairest = clear_interval(*case.arguments).chosen
    assert chosen.jain_need == pytest.approx(fairest.jain_need, abs=1e-4)
    assert np.abs(chosen.dlmp).max() < np.abs(fairest.dlmp).max() / 50


def test_an_extreme_price_that_remains_is_noted():
    clearing = clear_interval(*hard_cases()["an extreme price that remains"].arguments)
    assert f"up to {clearing.chosen.dlmp.max():,.2f} per kWh" in " ".join(clearing.notes)


def test_a_deficit_that_the_climbs_did_not_see_is_not_published_as_optimal(monkeypatch):
    grid, homes, _, rules = street([2.0, 2.0], policy="efficient")
    assert clear_interval(grid, homes, -0.1, rules).chosen.operator_surplus > -1e-8
    monkeypatch.setattr(policies, "FEASIBLE", np.inf)
    blind = clear_interval(grid, homes, -0.1, rules)
    assert blind.chosen.operator_surplus < -1e-4
    assert blind.status == "not-converged"
