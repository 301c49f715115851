from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import brentq

from fairfeeder.core.market.aggregators import Aggregators
from fairfeeder.core.market.auction import Auction, AuctionMarket
from fairfeeder.core.market.clearing import clear_interval, fairness_indices
from fairfeeder.core.market.point import Subproblem
from fairfeeder.core.market.policies import Climber
from fairfeeder.core.market.starts import starting_load
from fairfeeder.core.market.terms import Fairness, Households, Rules, Supply
from fairfeeder.core.market.utilities import utility_of
from tests.support.markets import Lines, random_case

RULES = Rules(0.3, tariff=0.1, clearing="auction")
UTILITIES = ["quadratic", "log", "s-shaped"]


class Bidders:
    """Households that answer the two questions of an auction, and give nothing else away."""

    def __init__(self, utility):
        self.consumption, self.marginal_value = utility.consumption, utility.marginal_value


def random_households(rng, count, elasticity=None):
    owner = np.repeat(np.arange(count), rng.integers(1, 25, count))
    homes = len(owner)
    pv = rng.uniform(0, 5, homes) * (rng.random(homes) < rng.choice([0, 0.3, 1], count)[owner])
    elasticities = np.full(homes, elasticity) if elasticity else rng.uniform(0.1, 2, homes)
    return Households(owner, rng.lognormal(0, 1, homes), pv, elasticities)


def auction_of(households, rules=RULES):
    owner = households.aggregator
    bidders = Bidders(utility_of(households, rules))
    return Auction(bidders, owner, households.pv_kw, owner.max() + 1, 0.2)


def one_aggregator(demand, pv, elasticity):
    demand = np.array(demand, float)
    return Households(
        np.zeros(len(demand), int), demand, np.array(pv, float), np.full(len(demand), elasticity)
    )


def clear(auction, consumption_kw, **options):
    return auction.clear(np.array([consumption_kw], float), np.array([True]), **options)[0]


@pytest.mark.parametrize("utility", UTILITIES)
@pytest.mark.parametrize("elasticity", [0.1, 0.2, 0.4, 0.6, 1.0, 2.0, None])
def test_auction_and_direct_clearing_agree(utility, elasticity):
    rng, rules = np.random.default_rng(1), replace(RULES, utility=utility)
    households = random_households(rng, 200, elasticity)
    direct, auction = Aggregators(households, 200, rules, 0.1), auction_of(households, rules)
    for _ in range(3):
        flexible_kw = direct.flexible_kw_at(rng.lognormal(-1.6, 1, 200))
        held = flexible_kw > 0
        expected = direct.answer(*direct.locate(flexible_kw)).price
        assert held.sum() > 100
        assert_allclose(auction.clear(flexible_kw, held)[held], expected[held], rtol=0, atol=1e-12)


@pytest.mark.parametrize("trickle_kw", [1e-5, 1e-7, 1e-9])
def test_a_trickle_sells_at_the_price_of_the_first_kilowatt(trickle_kw):
    price = clear(auction_of(one_aggregator([1, 2], [0, 0], 0.2)), trickle_kw)
    assert price == pytest.approx(1.7 - trickle_kw / 2, abs=1e-10)


def test_the_price_is_where_the_stated_demand_curves_meet_the_power():
    homes = random_households(np.random.default_rng(2), 1)

    def excess(price):
        share = np.maximum(0, 1 + homes.elasticity * (1 - (price + 0.1) / 0.3))
        return homes.demand_kw @ share - 0.3 * homes.demand_kw.sum()

    price = clear(auction_of(homes), 0.3 * homes.demand_kw.sum())
    assert price == pytest.approx(brentq(excess, 0, 5, xtol=1e-14), abs=1e-12)


def test_the_first_exchange_is_the_papers():
    auction = auction_of(one_aggregator([2, 6, 1], [0, 0, 3], 1.0))
    clear(auction, 11, limit=1)
    # At 0.2 the buyers bid 1.6 for 8 kW. The operator gives 8 kW, and the seller offers 2 kW.
    assert auction.price[0] == pytest.approx(1.6 / 10)
    supply = 8 + 3 - (1 + (0.2 - 0.16) / 0.3)
    assert_allclose(auction.bid_kw[:2], [supply / 4, 3 * supply / 4])
    assert auction.bids_cost.tolist() == [True, True, False]


def test_roles_switch_both_ways_with_the_price():
    auction = auction_of(one_aggregator([4, 4], [0, 3.5], 1.0))
    for consumption_kw, roles in ((9, [True, True]), (5, [True, False]), (9, [True, True])):
        price = clear(auction, consumption_kw)
        assert price == pytest.approx(0.2 + 0.3 * (1 - consumption_kw / 8), abs=1e-12)
        assert (auction.bid_kw > [0, 3.5]).tolist() == roles
        assert roles[1] or not auction.bids_cost[1]


@pytest.mark.parametrize(("elasticity", "damped"), [(0.1, True), (0.3, True), (1.5, False)])
def test_damping_sets_in_only_where_the_papers_rule_fails(elasticity, damped):
    homes = one_aggregator([1, 2, 3, 4], [0, 0, 0, 0], elasticity)
    homes = replace(homes, elasticity=homes.elasticity * [0.9, 1, 1.05, 1.1])
    auction = auction_of(homes)
    price = clear(auction, 9.9)
    assert price == pytest.approx(0.2 + 0.3 * 0.1 / (homes.elasticity @ homes.demand_kw), abs=1e-12)
    assert auction.damped[0] == damped


def test_a_warm_start_saves_exchanges():
    warm_exchanges = cold_exchanges = 0
    for seed in range(20):
        homes = random_households(np.random.default_rng(seed), 1)
        total = homes.demand_kw.sum()
        warm, cold = auction_of(homes), auction_of(homes)
        clear(warm, 0.4 * total)
        warm.exchanges = 0
        assert clear(warm, 0.41 * total) == pytest.approx(clear(cold, 0.41 * total), abs=1e-12)
        warm_exchanges += warm.exchanges
        cold_exchanges += cold.exchanges
    assert warm_exchanges <= cold_exchanges / 2


def test_no_price_is_made_up():
    homes = one_aggregator([1, 2], [0, 5], 0.2)
    assert np.isnan(clear(auction_of(homes), 5))
    assert np.isnan(clear(auction_of(homes), 1, limit=1))


@pytest.mark.parametrize("utility", UTILITIES)
def test_a_site_gets_the_same_prices_either_way(utility):
    compared = 0
    for seed in range(24):
        case = random_case(
            seed, utility=utility, mode=["market", "contracted", "islanded"][seed % 3]
        )
        direct = clear_interval(*case.arguments)
        if direct.status == "optimal":
            bid = clear_interval(*case.arguments[:3], replace(case.rules, clearing="auction"))
            assert bid.status == "optimal"
            assert_allclose(bid.chosen.dlmp, direct.chosen.dlmp, rtol=1e-6, atol=1e-6)
            compared += 1
    assert compared >= 15


def line_of(count):
    return Lines([(i, i + 1, 0.02, 0.01, 1e3) for i in range(count)], 0.4).grid(range(1, count + 1))


PAIR = Households(np.arange(2), np.array([2.0, 3.0]), np.zeros(2), np.full(2, 0.2))


@pytest.mark.parametrize(
    ("households", "price", "changes", "note"),
    [
        (PAIR, 0.1, {}, None),
        (PAIR, -0.05, {}, "at 2 of 2 aggregators, where the price is 0 or less"),
        (
            replace(PAIR, demand_kw=np.array([2.0, 0])),
            0.1,
            {},
            "1 of 2 aggregators, where no house",
        ),
        (
            PAIR,
            0.1,
            {"utility": "s-shaped", "supply": Supply("contracted", 1.0)},
            "where the price lies on a jump",
        ),
    ],
)
def test_the_run_says_what_replaced_the_auction(households, price, changes, note):
    cleared = clear_interval(line_of(2), households, price, replace(RULES, **changes))
    said = [line for line in cleared.notes if line.startswith("Direct clearing replaced")]
    assert cleared.status == "optimal"
    assert any(note in line for line in said) if note else not said


def test_prices_come_from_the_bids_unless_they_do_not_converge(monkeypatch):
    market = AuctionMarket(line_of(2), PAIR, 0.1, RULES)
    monkeypatch.setattr(market.auction, "clear", lambda *_: np.array([0.123, np.nan]))
    answers = market.answer(*market.aggregators.locate(PAIR.demand_kw))
    assert_allclose(answers.price, [0.123, 0.2])
    assert market.remarks(answers) == [
        "Direct clearing replaced the auction at 1 of 2 aggregators, "
        "where the bids did not converge."
    ]


@pytest.mark.parametrize("utility", UTILITIES)
def test_theorem_1_the_price_is_the_gradient_of_the_households_utilities(utility):
    rng, rules = np.random.default_rng(4), replace(RULES, utility=utility)
    households = random_households(rng, 50)
    owner, curves = households.aggregator, utility_of(households, rules)
    auction = auction_of(households, rules)
    flexible_kw = np.bincount(owner, curves.consumption(rng.uniform(0.05, 0.3, 50)[owner]))

    def total_utility(consumption_kw):
        auction.clear(consumption_kw, flexible_kw > 0)
        return np.bincount(owner, curves.value(auction.bid_kw))

    slope = (
        (total_utility(flexible_kw * (1 + 1e-5)) - total_utility(flexible_kw * (1 - 1e-5)))
        / 2e-5
        / flexible_kw
    )
    assert_allclose(auction.clear(flexible_kw, flexible_kw > 0), slope, atol=1e-6)


@pytest.mark.parametrize("utility", UTILITIES)
@pytest.mark.parametrize("basis", ["need", "households"])
def test_the_fairness_gradient_includes_the_auctions_price_response(utility, basis):
    rng = np.random.default_rng(5)
    households = random_households(rng, 6)
    households = replace(households, pv_kw=households.pv_kw / 20)
    rules = replace(RULES, utility=utility, fairness=Fairness(basis))
    market = AuctionMarket(line_of(6), households, 0.1, rules)
    efficient = Climber(market).efficient(starting_load(market, None))
    subproblem = Subproblem(market, fairness=fairness_indices(market, efficient)[basis])
    flexible_kw = market.aggregators.flexible_kw_at(rng.uniform(0.1, 0.25, 6))
    differences = [
        (
            subproblem.at(flexible_kw + step).objectives
            - subproblem.at(flexible_kw - step).objectives
        )
        / 2e-5
        for step in 1e-5 * np.eye(6)
    ]
    assert_allclose(
        subproblem.at(flexible_kw).derivatives()[0].T, differences, rtol=1e-5, atol=1e-8
    )
