"""Seeded random markets, from easy to impossible, against IPOPT and finite differences."""

from collections import Counter
from dataclasses import replace

import pytest

from fairfeeder.core.market.clearing import clear_interval
from tests.support.markets import hard_cases, random_case

pytest.importorskip("casadi")

from benchmarks.peers.market import Peer
from tests.references.verdicts import (
    budget_relaxed,
    second_opinion,
    second_opinion_on_balance,
    shadow_price_brackets,
    worth,
)

MODES = ("market", "market", "contracted", "islanded")

pytestmark = pytest.mark.slow


def seeded(seeds, **options):
    for seed in seeds:
        case = random_case(seed, **{"mode": MODES[seed % 4], **options})
        yield seed, case, clear_interval(*case.arguments)


def first(wanted, count, **options):
    found = (cleared for cleared in seeded(range(1000), **options) if wanted(cleared[2]))
    return [next(found) for _ in range(count)]


def refuted(verdicts):
    return {key: verdict for key, verdict in verdicts.items() if verdict.startswith("wrong")}


@pytest.mark.parametrize(("utility", "basis"), [("quadratic", "need"), ("log", "households")])
def test_ipopt_betters_neither_the_efficient_nor_the_balanced_point(utility, basis):
    efficient, balanced = {}, {}
    for seed, case, clearing in seeded(range(24), utility=utility, basis=basis):
        if clearing.status != "infeasible":
            peer = Peer(case.grid, utility)
            efficient[seed] = second_opinion(case, clearing, peer)
            balanced[seed] = second_opinion_on_balance(case, clearing, peer)
    assert refuted(efficient) == refuted(balanced) == {}
    # A peer that found nothing would refute nothing.
    assert Counter(efficient.values())["same"] >= 15
    assert Counter(balanced.values())["same"] >= 7


def test_ipopt_finds_no_feasible_point_where_there_is_said_to_be_none():
    cases = first(lambda clearing: clearing.status == "infeasible", 6, policy="efficient")
    verdicts = {seed: second_opinion(case, clearing) for seed, case, clearing in cases}
    assert verdicts == dict.fromkeys(verdicts, "infeasible")


def test_ipopt_balances_no_budget_that_was_relaxed():
    cases = first(lambda c: c.status == "optimal" and budget_relaxed(c), 3, policy="efficient")
    verdicts = {seed: second_opinion(case, clearing) for seed, case, clearing in cases}
    assert verdicts == dict.fromkeys(verdicts, "relaxed")


@pytest.mark.parametrize("number", [1, 2, 3])
def test_fairness_brings_back_an_aggregator_that_was_wholly_shed(number):
    case = hard_cases()[f"wholly shed {number}"]
    clearing, rule = clear_interval(*case.arguments), case.rules.fairness
    bill = case.rules.retail_price * case.households.demand_kw.sum()
    loss = (clearing.efficient.welfare - clearing.chosen.welfare) / bill
    assert loss == pytest.approx(rule.target - clearing.chosen.jain_need, abs=1e-5)
    assert second_opinion_on_balance(case, clearing) == "same"


def test_a_tiny_rating_at_a_huge_price_is_still_feasible():
    case = hard_cases()["a tiny rating at a huge price"]
    assert second_opinion(case, clear_interval(*case.arguments)) in ("same", "relaxed")


@pytest.mark.parametrize("utility", ["quadratic", "log"])
def test_shadow_prices_are_what_more_room_is_worth(utility):
    kinds, compared = set(), 0
    for seed, case, clearing in seeded(range(110), utility=utility, policy="efficient"):
        if clearing.status == "optimal":
            for kind, claimed, (least, most) in shadow_price_brackets(case, clearing):
                margin = 1e-3 * abs(claimed) + 2e-4
                assert least - margin <= claimed <= most + margin, (seed, kind)
                compared += 1
                if abs(claimed) > 10 * margin:
                    kinds.add(kind)
    assert compared >= 60
    assert kinds >= {"min_voltage", "max_voltage", "current", "import", "supply"}
    assert utility == "log" or kinds >= {"export", "budget"}


def test_wrong_answers_are_refuted():
    def acted(clearing):
        return clearing.chosen.jain_need > clearing.efficient.jain_need + 0.01

    _, case, clearing = first(acted, 1, mode="market")[0]
    poorer = replace(clearing.efficient, welfare=clearing.efficient.welfare - 1e-5 * worth(case))
    broken = replace(clearing.limits[0], kind="budget", broken=True)
    for change in ({"efficient": poorer}, {"status": "infeasible"}, {"limits": (broken,)}):
        assert second_opinion(case, replace(clearing, **change)).startswith("wrong")
    unmoved = replace(clearing, chosen=clearing.efficient)
    assert second_opinion_on_balance(case, unmoved).startswith("wrong")
