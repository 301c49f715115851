"""Devices as fixed load, the tariff on import, and limits tightened by margins."""

import math
from dataclasses import replace

import numpy as np
import pytest

from fairfeeder.core.market.clearing import clear_interval
from fairfeeder.core.market.curtailment import curtailment_cost
from fairfeeder.core.market.response import respond, undo_response
from fairfeeder.core.market.terms import Margins, Supply
from tests.core.soundness import KINDS, assert_sound, by_name
from tests.core.test_closed_forms import SHORT_KW, homes, line, price_for, rules
from tests.support.markets import random_case, random_margins, with_devices, with_rules


def margins(low=0.0, import_kw=0.0):
    return Margins(np.array([0.0, low]), np.zeros(2), np.zeros(1), import_kw)


def test_devices_take_their_part_of_a_voltage_limit_before_people_do():
    household = homes(30.0, device_kw=np.array([12.0]))
    chosen = clear_interval(line(band=0.05), household, 0.1, rules()).chosen
    most_kw = SHORT_KW * 0.95 * 0.05
    assert chosen.power_kw == pytest.approx([most_kw])
    assert chosen.dlmp == pytest.approx([price_for(most_kw - 12.0, 30.0)])


@pytest.mark.parametrize("device_kw", [11.0, -5.0])
def test_a_home_with_devices_alone_pays_its_marginal_loss(device_kw):
    chosen = clear_interval(
        line(), homes(0.0, device_kw=np.array([device_kw])), 0.1, rules()
    ).chosen
    assert chosen.power_kw == pytest.approx([device_kw], abs=1e-12)
    assert chosen.dlmp == pytest.approx([0.1 / math.sqrt(1 - 4 * device_kw / SHORT_KW)], abs=1e-6)


def test_a_battery_supplies_a_dark_island():
    household = homes(10.0, device_kw=np.array([-8.0]))
    chosen = clear_interval(line(), household, 0.1, rules(supply=Supply("islanded"))).chosen
    assert chosen.dlmp == pytest.approx([price_for(8.0, 10.0)])


@pytest.mark.parametrize(
    ("price", "output_kw"),
    [(0.1, 10.0), (-0.002, 8.0), (-0.009, 4.0), (-0.1, 4.0), (-0.208, 2.0), (-0.3, 0.0)],
)
def test_under_a_tariff_on_import_pv_gives_up_its_export_first(price, output_kw):
    household, terms = homes(1.0, 10.0, device_kw=np.array([3.0])), rules(tariff_on="import")
    prices = np.array([price])
    readings = respond(household, prices, terms)
    assert readings[1] == pytest.approx([output_kw])
    outputs = np.linspace(0, 10, 101)
    many = homes(np.ones(101), 10.0, device_kw=np.full(101, 3.0))
    cost = curtailment_cost(many, outputs, terms) - price * outputs
    assert outputs[cost.argmin()] == pytest.approx(output_kw)
    # Where output follows the home's own use, or has stopped, it says nothing of the sun.
    forecast = replace(household, demand_kw=np.array([2.0]), pv_kw=np.array([7.0]))
    demand_kw, pv_kw = undo_response(forecast, prices, terms, *readings)
    assert demand_kw == pytest.approx([1.0])
    assert pv_kw == pytest.approx([7.0 if output_kw in (4.0, 0.0) else 10.0])


def test_a_margin_moves_the_limit_and_is_listed_with_it():
    clearing = clear_interval(line(band=0.05), homes(40.0), 0.1, rules(), margins=margins(0.01))
    assert clearing.chosen.power_kw == pytest.approx([SHORT_KW * 0.96 * 0.04])
    ((limit,), notes) = clearing.limits, clearing.notes
    assert (limit.value, limit.limit, limit.margin) == pytest.approx((0.96, 0.95, 0.01))
    assert not limit.broken and not notes


def test_a_margin_out_of_reach_gives_way_and_leaves_the_others():
    terms = rules(supply=Supply(max_import_kw=50.0))
    clearing = clear_interval(line(band=0.05), homes(40.0), 0.1, terms, margins=margins(0.07, 3.0))
    assert clearing.status == "optimal"
    assert clearing.margins.min_voltage_pu == pytest.approx([0.0, 0.025], abs=1e-6)
    assert clearing.margins.import_kw == 3.0
    assert clearing.chosen.flow.voltage_pu[1] == pytest.approx(0.975, abs=1e-6)
    assert clearing.notes == ("The margins at home could not be kept, and were reduced.",)


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS, ids=by_name)
def test_random_markets_are_sound_and_no_margin_changes_their_status(kind):
    kept = 0
    for seed in range(14):
        case = with_devices(random_case(seed, **kind), seed)
        case = with_rules(case, tariff_on="import", clearing=("direct", "auction")[seed % 5 == 0])
        plain, asked = clear_interval(*case.arguments), random_margins(case, seed)
        tight = clear_interval(*case.arguments, margins=asked)
        assert_sound(case, plain)
        assert_sound(case, tight)
        assert tight.status == plain.status
        if tight.status == "optimal":
            assert (tight.margins is asked) != any("margins" in note for note in tight.notes)
        if applied := tight.margins:
            flow, grid = tight.chosen.flow, case.grid
            assert (flow.voltage_pu >= grid.min_voltage_pu + applied.min_voltage_pu - 1e-6).all()
            assert (flow.voltage_pu <= grid.max_voltage_pu - applied.max_voltage_pu + 1e-6).all()
            assert (
                flow.current_a + applied.current_a <= grid.network.max_current_a * 1.000001
            ).all()
            kept += 1
    assert kept >= 5
