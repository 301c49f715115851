"""One resistive line, where the right answer can be written down."""

import math

import numpy as np
import pytest

from fairfeeder.core.market.clearing import clear_interval
from fairfeeder.core.market.response import respond, undo_response
from fairfeeder.core.market.terms import Fairness, Households, Rules, Supply
from fairfeeder.core.market.utilities import utility_of
from tests.support.markets import Lines

KV, OHMS = 0.4, 0.2
# The power, in kW, that a voltage drop of 1 pu would drive through the line.
SHORT_KW = 1000 * KV**2 / OHMS


def line(amperes=math.inf, band=0.1, buses=("home",)):
    return Lines([("source", "home", OHMS, 0.0, amperes)], KV).grid(buses, 1 - band, 1 + band)


def homes(demand_kw, pv_kw=0.0, elasticity=0.2, **given):
    demand_kw, pv_kw, elasticity = np.broadcast_arrays(np.atleast_1d(demand_kw), pv_kw, elasticity)
    return Households(
        np.zeros(len(demand_kw), int), 1.0 * demand_kw, 1.0 * pv_kw, elasticity, **given
    )


def rules(**more):
    return Rules(0.3, 0.2, 1.0, fairness=Fairness(policy="efficient"), **more)


def price_for(consumption_kw, demand_kw):
    return 0.3 * (1 + (1 - consumption_kw / demand_kw) / 0.2) - 0.2


def test_a_slack_line_adds_its_marginal_loss():
    clearing = clear_interval(line(), homes(30.0), 0.1, rules())
    (power,), (price,) = clearing.chosen.power_kw, clearing.chosen.dlmp
    assert price == pytest.approx(0.1 / math.sqrt(1 - 4 * power / SHORT_KW), abs=1e-7)
    assert price == pytest.approx(price_for(power, 30.0))
    assert clearing.components["loss"] == pytest.approx([price - 0.1], abs=1e-7)
    assert clearing.limits == ()


def test_a_voltage_limit_sets_the_power_and_the_demand_curve_the_price():
    clearing = clear_interval(line(band=0.03), homes(30.0), 0.1, rules())
    power = SHORT_KW * 0.97 * 0.03
    price = price_for(power, 30.0)
    assert clearing.chosen.dlmp == pytest.approx([price], abs=1e-7)
    assert clearing.components["voltage"] == pytest.approx([price - 0.1 / 0.94], abs=1e-7)
    (limit,) = clearing.limits
    assert (limit.element, limit.kind, limit.broken) == ("home", "min_voltage", False)
    assert limit.shadow_price == pytest.approx((price * 0.94 - 0.1) * SHORT_KW, rel=1e-5)


def test_a_rating_curtails_pv_that_has_no_demand_beside_it():
    clearing = clear_interval(line(amperes=20.0), homes(0.0, 40.0), 0.1, rules())
    sent = math.sqrt(3) * KV * 20.0
    exported = sent + sent**2 / SHORT_KW
    assert clearing.chosen.curtailed_kw == pytest.approx([40.0 - exported])
    assert clearing.chosen.dlmp == pytest.approx([-0.01 * (1 - exported / 40.0)], abs=1e-8)


def test_aggregators_with_no_slope_are_priced_by_their_components():
    nobody = Households(np.arange(2), np.zeros(2), np.array([10.0, 0.0]), np.full(2, 0.2))
    clearing = clear_interval(line(buses=("home", "home")), nobody, 0.1, rules())
    assert list(clearing.chosen.power_kw) == [-10.0, 0.0]
    assert clearing.chosen.dlmp == pytest.approx([0.1 / math.sqrt(1 + 40 / SHORT_KW)] * 2, abs=1e-7)


def test_at_a_negative_price_the_budget_makes_households_pay_the_average():
    clearing = clear_interval(line(), homes(30.0), -0.1, rules())
    chosen = clearing.chosen
    assert chosen.dlmp == pytest.approx(-0.1 * chosen.flow.import_kw / chosen.power_kw, abs=1e-8)
    assert [limit.kind for limit in clearing.limits] == ["budget"]


def test_a_contract_fixes_the_import_and_an_unpayable_one_relaxes_the_budget():
    contracted = rules(supply=Supply("contracted", 25.0))
    clearing = clear_interval(line(), homes(30.0), 2.0, contracted)
    assert clearing.status == "optimal"
    assert clearing.chosen.dlmp == pytest.approx([price_for(25 - 625 / SHORT_KW, 30.0)], abs=1e-7)
    assert any("relaxed" in note for note in clearing.notes)
    assert [limit.kind for limit in clearing.limits if limit.broken] == ["budget"]


@pytest.mark.parametrize("contracted_kw", [300.0, 500.0, 5000.0, -500.0])
def test_a_contract_that_the_feeder_cannot_carry_is_infeasible(contracted_kw):
    contracted = rules(supply=Supply("contracted", contracted_kw))
    clearing = clear_interval(line(), homes(30.0), 0.1, contracted)
    assert clearing.status == "infeasible"
    assert any(limit.broken for limit in clearing.limits)


def test_a_dark_island_sheds_everything_at_the_highest_choke_price():
    island = rules(supply=Supply("islanded"))
    clearing = clear_interval(line(), homes([3.0, 2.0], 0.0, [0.2, 0.1]), 0.1, island)
    assert clearing.status == "optimal"
    assert clearing.household_consumption_kw == pytest.approx([0, 0], abs=1e-7)
    assert clearing.chosen.dlmp == pytest.approx([0.3 * 11 - 0.2], abs=1e-6)
    assert "The island sheds 5.0 of 5.0 kW of demand." in clearing.notes


def test_reactive_demand_beyond_a_rating_is_infeasible_and_sets_no_price():
    clearing = clear_interval(line(amperes=5.0), homes(30.0), 0.1, Rules(0.3, 0.2, 0.8))
    (limit,) = [limit for limit in clearing.limits if limit.broken]
    assert (clearing.status, limit.element, limit.limit) == ("infeasible", "source-home", 5.0)
    assert limit.value > 22.5 / (math.sqrt(3) * KV)
    assert clearing.chosen.dlmp == pytest.approx([0.1], abs=0.01)


def test_a_feeder_that_collapses_with_no_power_drawn_is_infeasible():
    clearing = clear_interval(line(), homes(3000.0), 0.1, Rules(0.3, 0.2, 0.8))
    assert clearing.status == "infeasible"
    assert clearing.chosen.flow is None


@pytest.mark.parametrize("utility", ["quadratic", "log", "s-shaped"])
def test_every_utility_consumes_its_forecast_at_retail_with_a_consistent_value(utility):
    people = homes([1.0, 2.5, 0.0], 0.0, [0.2, 1.6, 0.3])
    curve = utility_of(people, rules(utility=utility))
    assert curve.consumption(np.full(3, 0.1)) == pytest.approx(people.demand_kw)
    rise = (curve.value(people.demand_kw + 1e-6) - curve.value(people.demand_kw - 1e-6)) / 2e-6
    assert rise[:2] == pytest.approx([0.1, 0.1], abs=1e-6)


@pytest.mark.parametrize(
    ("utility", "consumed"), [("quadratic", (0.9 - 0.1) / 0.5), ("log", 0.9 / 0.3 - 1 / 0.5)]
)
def test_parameters_given_directly_replace_the_calibration(utility, consumed):
    given = {"utility_a": np.array([0.9, np.nan]), "utility_b": np.array([0.5, np.nan])}
    people = homes([7.0, 2.0], **given)
    clearing = clear_interval(line(buses=("source",)), people, 0.1, rules(utility=utility))
    assert clearing.household_consumption_kw == pytest.approx([consumed, 2.0], abs=1e-6)


def test_an_s_shape_leaves_one_marginal_household_and_reports_its_gap():
    limited = rules(utility="s-shaped", supply=Supply(max_import_kw=2.5))
    clearing = clear_interval(line(buses=("source",)), homes([2.0, 4.0, 6.0]), 0.1, limited)
    assert clearing.household_consumption_kw == pytest.approx([1.0, 1.5, 0.0], abs=1e-6)
    # Marginal utility is 1.8 - 0.375 x beyond x = 5/6, and rises linearly from 0 up to there.
    own = 1.8 * 1.5 - 0.375 * 1.5**2 / 2 - 1.8 * (5 / 6) / 2
    assert f"1 marginal household(s) by {1.05 * 1.5 - own:.4g}" in clearing.notes[-1]


@pytest.mark.parametrize("utility", ["quadratic", "log", "s-shaped"])
def test_a_response_is_undone_except_where_the_price_hid_it(utility):
    forecast, real = homes([1.0] * 4, 2.0), homes([1.3] * 4, 3.0)
    prices, market = np.array([0.4, -0.005, -0.02, 9.0]), rules(utility=utility)
    demand_kw, pv_kw = undo_response(forecast, prices, market, *respond(real, prices, market))
    assert demand_kw == pytest.approx([1.3, 1.3, 1.3, 1.0])
    assert pv_kw == pytest.approx([3.0, 3.0, 2.0, 3.0])
