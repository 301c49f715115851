"""What must hold of every clearing, on seeded random markets."""

from dataclasses import replace

import numpy as np
import pytest

from fairfeeder.core.alma import model
from fairfeeder.core.market.clearing import clear_interval
from fairfeeder.core.market.terms import Households
from tests.core.soundness import KINDS, assert_sound, by_name
from tests.support.markets import random_case


@pytest.mark.parametrize("kind", KINDS, ids=by_name)
def test_random_markets_end_optimal_or_infeasible(kind):
    for seed in range(60 if kind else 400):
        case = random_case(seed, **kind)
        print("seed", seed)
        assert_sound(case, clear_interval(*case.arguments))


@pytest.mark.parametrize(
    ("seed", "kind"),
    [
        pytest.param(531, {}, id="curvature beyond the QP's precision"),
        pytest.param(880, {}, id="a falling penalty that cycles"),
        pytest.param(1085, {}, id="dependent walls and limits"),
        pytest.param(1115, {}, id="no export allowed and nobody home"),
        pytest.param(1483, {}, id="welfare weighs almost nothing"),
        pytest.param(1657, {}, id="a spike that sheds almost everyone"),
        pytest.param(2650, {}, id="timid steps"),
        pytest.param(2806, {}, id="a wrongly guessed active row"),
        pytest.param(2862, {}, id="a narrow valley"),
        pytest.param(4383, {}, id="an idle leaf beyond a voltage limit"),
        pytest.param(7069, {}, id="no step along the first direction helps"),
        pytest.param(10168, {}, id="many fair steps in a row are too long"),
        pytest.param(190, {"mode": "contracted"}, id="fairness finds more welfare"),
        pytest.param(
            903, {"mode": "islanded", "policy": "floor"}, id="round-off at a high penalty"
        ),
        pytest.param(336, {"mode": "contracted"}, id="shed leaves on a kink"),
        pytest.param(43, {"utility": "log"}, id="log demand at a negative price"),
        pytest.param(
            327, {"utility": "log", "mode": "islanded", "basis": "households"}, id="rash steps"
        ),
    ],
)
def test_hard_markets(seed, kind):
    case = random_case(seed, **kind)
    assert_sound(case, clear_interval(*case.arguments))


@pytest.mark.parametrize("seed", [226, 307, 412, 490, 834])
def test_a_thin_line_at_a_high_price_is_not_called_infeasible(seed):
    case = random_case(seed)
    clearing = clear_interval(*case.arguments)
    assert clearing.status == "optimal"
    assert_sound(case, clearing)


@pytest.mark.parametrize("bus_count", [250, 400])
def test_large_random_markets(bus_count):
    for seed in range(4):
        case = random_case(seed, bus_count=bus_count)
        assert_sound(case, clear_interval(*case.arguments))


def test_a_feeder_that_breaks_hundreds_of_limits_keeps_its_programs_small(monkeypatch):
    case, rows, solve = random_case(5, bus_count=250, mode="contracted"), [], model.solve_program
    monkeypatch.setattr(model, "solve_program", lambda p: rows.append(len(p.room)) or solve(p))
    clearing = clear_interval(*case.arguments)
    assert clearing.status == "infeasible"
    assert max(rows) < len(clearing.limits) / 2


def other_start(clearing, seed):
    rng = np.random.default_rng(seed)
    start = clearing.warm_start
    prices = rng.choice([0.02, 0.5]) * rng.normal(size=len(start.dlmp))
    return replace(start, efficient_dlmp=prices, dlmp=prices, wholesale_price=rng.uniform(0, 0.3))


def shuffled(homes, seed):
    order = np.random.default_rng(seed).permutation(len(homes.demand_kw))
    columns = (homes.aggregator, homes.demand_kw, homes.pv_kw, homes.elasticity)
    return Households(*(column[order] for column in columns))


@pytest.mark.parametrize(
    "kind", [k for k in KINDS if "common-ascent" not in k.values()], ids=by_name
)
def test_prices_depend_on_neither_the_start_nor_the_order_of_households(kind):
    # At a wholesale price of 0, seed 11915 starts every aggregator on a kink.
    for seed in range(25) if kind else [*range(150), 11915]:
        case = random_case(seed, **kind)
        cold = clear_interval(*case.arguments)
        if cold.status != "optimal":
            continue
        homes = shuffled(case.households, seed)
        warm = clear_interval(case.grid, homes, case.price, case.rules, other_start(cold, seed))
        assert warm.efficient.dlmp == pytest.approx(cold.efficient.dlmp, abs=1e-5), seed
        assert warm.chosen.dlmp == pytest.approx(cold.chosen.dlmp, abs=1e-5), seed


@pytest.mark.parametrize("rate", [100.0, 5000.0])
def test_markets_clear_in_a_currency_of_large_numbers(rate):
    for seed in range(40):
        case = random_case(seed)
        rules = replace(case.rules, retail_price=0.3 * rate, tariff=case.rules.tariff * rate)
        case = replace(case, rules=rules, price=case.price * rate)
        print("seed", seed)
        assert_sound(case, clear_interval(*case.arguments))
