"""The bound on the premium, and the size of a price's components."""

from dataclasses import replace

import numpy as np
import pytest

from fairfeeder.core.market.clearing import clear_interval
from fairfeeder.core.market.response import respond
from fairfeeder.core.market.terms import Households, Margins, Rules, Supply
from tests.core.soundness import KINDS, by_name
from tests.support.markets import Lines, random_case, random_margins, with_devices, with_rules

GRID = Lines([("station", "home", 1e-6, 1e-6, np.inf)], 0.4).grid(["home"])
HOME = Households(np.array([0]), np.array([100.0]), np.array([0.0]), np.array([0.1]))


def cleared(max_import_kw, margin_kw=None):
    """At the wholesale price the home takes 100 kW, and at the bound 90."""
    rules = Rules(0.3, 0.2, supply=Supply(max_import_kw=max_import_kw), max_premium=0.3)
    margins = margin_kw and Margins(np.zeros(2), np.zeros(2), np.zeros(1), margin_kw)
    return clear_interval(GRID, HOME, 0.1, rules, margins=margins)


def test_below_the_bound_it_changes_nothing():
    clearing = cleared(95.0)
    assert clearing.chosen.dlmp == pytest.approx([0.25], abs=1e-4)
    assert (clearing.unrelieved_kw, clearing.last_resort_kw) == (0, None)


def test_at_the_bound_the_plan_says_by_how_much_the_limit_is_broken():
    clearing = cleared(80.0)
    assert clearing.status == "optimal"
    assert 0.4 - 3e-4 <= clearing.chosen.dlmp[0] <= 0.4
    assert clearing.unrelieved_kw == pytest.approx(10.0, abs=0.02)
    assert clearing.chosen.flow.import_kw == pytest.approx(90.0, abs=0.02)
    (limit,) = clearing.limits
    assert (limit.kind, limit.broken, limit.value) == ("import", True, pytest.approx(90, abs=0.02))
    assert "the import is above 80 kW: 10.0 kW more would have to go" in clearing.notes[0]


def test_margins_give_way_first():
    clearing = cleared(93.0, margin_kw=8.0)
    assert clearing.chosen.dlmp == pytest.approx([0.4], abs=3e-4)
    assert (clearing.unrelieved_kw, clearing.limits[0].broken) == (0, False)
    assert clearing.margins.import_kw == pytest.approx(3.0, abs=0.02)
    assert cleared(80.0, margin_kw=8.0).unrelieved_kw == pytest.approx(10.0, abs=0.02)


@pytest.mark.parametrize("kind", KINDS, ids=by_name)
def test_random_markets_keep_the_bound_and_publish_true_flows(kind):
    unrelieved = 0
    for seed in range(12):
        premium = (0.05, 0.3)[seed % 2]
        case = with_rules(random_case(seed, **kind), max_premium=premium)
        case = with_devices(case, seed) if seed % 3 == 0 else case
        margins = random_margins(case, seed) if seed % 4 == 0 else None
        clearing, homes = clear_interval(*case.arguments, margins=margins), case.households
        assert clearing.status != "not-converged"
        if clearing.status != "optimal":
            continue
        chosen = clearing.chosen
        assert chosen.dlmp.max() <= case.price + premium + 1e-9
        assert sum(clearing.components.values()) == pytest.approx(chosen.dlmp, abs=1e-5)
        net_kw = clearing.household_consumption_kw - clearing.household_pv_kw
        net_kw += 0 if homes.device_kw is None else homes.device_kw
        kvar = case.rules.reactive_kvar(np.bincount(homes.aggregator, homes.demand_kw))
        flow = case.grid.flow(np.bincount(homes.aggregator, net_kw), kvar)
        assert flow.voltage_pu == pytest.approx(chosen.flow.voltage_pu, abs=1e-8)
        is_broken = any(limit.broken and limit.kind != "budget" for limit in clearing.limits)
        assert is_broken == (clearing.unrelieved_kw > 0)
        assert is_broken or flow.voltage_pu.min() >= case.grid.min_voltage_pu - 1e-6
        unrelieved += is_broken
    assert unrelieved


@pytest.mark.parametrize(
    ("seed", "kind"),
    [
        (2002, {"policy": "floor"}),
        (2043, {"policy": "floor"}),
        (84, {}),
        (7013, {"mode": "islanded"}),
    ],
)
def test_components_are_of_a_size_that_explains_the_price_where_fairness_ends(seed, kind):
    case = with_rules(random_case(seed, **kind), max_premium=(1.0, 0.05)[seed != 2002])
    case = with_devices(case, seed) if seed == 84 else case
    clearing = clear_interval(
        *case.arguments, margins=random_margins(case, seed) if seed == 84 else None
    )
    highest = max(np.abs(clearing.chosen.dlmp).max(), case.rules.retail_price)
    assert max(np.abs(part).max() for part in clearing.components.values()) <= 3 * highest
    assert sum(clearing.components.values()) == pytest.approx(clearing.chosen.dlmp, abs=1e-5)


@pytest.mark.parametrize("tariff_on", ["consumption", "import"])
def test_pv_with_no_controller_never_backs_off(tariff_on):
    owner, rules = np.array([0, 0]), Rules(0.3, 0.2, tariff_on=tariff_on)
    homes = Households(owner, np.ones(2), np.array([5.0, 7.0]), np.full(2, 0.1))
    homes = replace(homes, controlled=np.array([True, False]))
    clearing = clear_interval(GRID, homes, -0.5, rules)
    assert (
        clearing.household_pv_kw.tolist()
        == respond(homes, np.full(2, -0.5), rules)[1].tolist()
        == [0, 7]
    )
    assert clearing.chosen.power_kw == pytest.approx([clearing.household_consumption_kw.sum() - 7])
