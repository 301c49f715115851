"""What must hold of every clearing, on seeded random markets."""

from dataclasses import replace

import numpy as np
import pytest

from fairfeeder.core.alma import model
from fairfeeder.core.market.clearing import clear_interval
from fairfeeder.core.market.terms import Households
from tests.core.soundness import KINDS, assert_sound, by_name
from tests.support.markets import hard_cases, random_case

IMPOSSIBLE = ("curvature beyond the QP's precision",)


def sound_and_optimal(cases):
    """How many are optimal: calling every market infeasible would pass for sound."""
    count = 0
    for number, case in enumerate(cases):
        print("market", number)
        clearing = clear_interval(*case.arguments)
        assert_sound(case, clearing)
        count += clearing.status == "optimal"
    return count


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS, ids=by_name)
def test_random_markets_end_optimal_or_infeasible(kind):
    cases = [random_case(seed, **kind) for seed in range(60 if kind else 400)]
    assert sound_and_optimal(cases) >= 0.7 * len(cases)


@pytest.mark.parametrize("name", hard_cases())
def test_hard_markets(name):
    case = hard_cases()[name]
    clearing = clear_interval(*case.arguments)
    assert clearing.status == ("infeasible" if name in IMPOSSIBLE else "optimal")
    assert_sound(case, clearing)


@pytest.mark.slow
@pytest.mark.parametrize("bus_count", [250, 400])
def test_large_random_markets(bus_count):
    assert sound_and_optimal(random_case(seed, bus_count=bus_count) for seed in range(4)) >= 3


def test_a_feeder_that_breaks_hundreds_of_limits_keeps_its_programs_small(monkeypatch):
    case, rows, solve = random_case(5, bus_count=250, mode="contracted"), [], model.solve_program
    monkeypatch.setattr(model, "solve_program", lambda p: rows.append(len(p.rhs)) or solve(p))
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


@pytest.mark.slow
@pytest.mark.parametrize(
    "kind", [k for k in KINDS if "common-ascent" not in k.values()], ids=by_name
)
def test_prices_depend_on_neither_the_start_nor_the_order_of_households(kind):
    cases = [random_case(seed, **kind) for seed in range(25 if kind else 150)]
    compared = 0
    for seed, case in enumerate([*cases, hard_cases()["everyone starts on a kink"]]):
        cold = clear_interval(*case.arguments)
        if cold.status != "optimal":
            continue
        homes = shuffled(case.households, seed)
        warm = clear_interval(case.grid, homes, case.price, case.rules, other_start(cold, seed))
        assert warm.efficient.dlmp == pytest.approx(cold.efficient.dlmp, abs=1e-5), seed
        assert warm.chosen.dlmp == pytest.approx(cold.chosen.dlmp, abs=1e-5), seed
        compared += 1
    assert compared >= 0.7 * len(cases)


@pytest.mark.parametrize("rate", [100.0, 5000.0])
def test_markets_clear_in_a_currency_of_large_numbers(rate):
    def converted(case):
        rules = replace(case.rules, retail_price=0.3 * rate, tariff=case.rules.tariff * rate)
        return replace(case, rules=rules, price=case.price * rate)

    assert sound_and_optimal(converted(random_case(seed)) for seed in range(40)) >= 30
