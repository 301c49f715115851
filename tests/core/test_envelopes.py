from dataclasses import replace

import numpy as np
import pytest

from benchmarks.peers.pandapower_model import PandapowerModel
from fairfeeder.core.envelopes import envelopes_for
from fairfeeder.core.market.clearing import clear_interval
from fairfeeder.core.market.terms import Fairness, Households, Margins, Rules, Supply
from tests.support.markets import Lines, random_case

RULES = Rules(0.3, 0.2, fairness=Fairness(policy="efficient"), tariff_on="import")
BAND = 0.95, 1.05
# Two homes behind a thin line, two behind a stouter one, and one with a line to spare.
FORK = Lines(
    [
        (0, 1, 0.02, 0.01, 400),
        (1, 2, 0.05, 0.01, 20),
        (1, 3, 0.05, 0.01, 30),
        (1, 4, 0.05, 0.01, 99),
    ],
    0.4,
)
STREET = Lines([(0, 1, 0.1, 0.02, 400), (1, 2, 0.15, 0.02, 400), (2, 3, 0.2, 0.02, 400)], 0.4)


class Interval:
    def __init__(
        self, lines, buses, pv_kw=0.0, device_kw=0.0, rules=RULES, margins=None, price=0.1
    ):
        count = len(buses)
        self.lines, self.buses, self.rules = lines, buses, rules
        self.grid = lines.grid(buses, *BAND)
        self.homes = Households(
            np.arange(count),
            np.ones(count),
            pv_kw + np.zeros(count),
            np.full(count, 0.2),
            device_kw=device_kw + np.zeros(count),
        )
        self.clearing = clear_interval(self.grid, self.homes, price, rules, margins=margins)
        self.own_kw = self.clearing.household_consumption_kw - self.clearing.household_pv_kw

    def envelopes(self, draw_kw=0.0, feed_kw=0.0, **floor):
        ratings = (kw + np.zeros(len(self.buses)) for kw in (draw_kw, feed_kw))
        return envelopes_for(self.grid, self.homes, self.clearing, self.rules, *ratings, **floor)

    def pandapower(self, power_kw):
        model = PandapowerModel(self.lines.rows, self.lines.nominal_kv, 1.0, self.buses, BAND)
        return model.flow(power_kw, self.rules.reactive_kvar(self.homes.demand_kw))


def test_nothing_is_limited_on_a_feeder_with_room():
    found = Interval(STREET, [1, 2, 3], pv_kw=2.0).envelopes(3.0, 3.0)
    assert np.isnan([found.device_limit_kw, found.import_limit_kw, found.export_limit_kw]).all()


def test_one_level_takes_the_voltage_to_its_limit():
    interval = Interval(STREET, [1, 2, 3, 3], device_kw=np.array([9.0, 0, 0, 0]))
    draw_kw = np.array([11.0, 11.0, 11.0, 2.0])
    found = interval.envelopes(draw_kw)
    level = found.device_limit_kw[1]
    assert 2 < level < 9
    assert found.device_limit_kw == pytest.approx([9.0, level, level, level])
    assert found.import_limit_kw == pytest.approx(interval.own_kw + found.device_limit_kw)
    flow = interval.pandapower(interval.own_kw + np.minimum(found.device_limit_kw, draw_kw))
    assert flow.voltage_pu.min() == pytest.approx(0.95, abs=2e-6)


def test_branches_with_room_rise_further():
    interval = Interval(FORK, [2, 2, 3, 3, 4])
    limit_kw = interval.envelopes(11.0).device_limit_kw
    assert limit_kw[0] == limit_kw[1] < limit_kw[2] == limit_kw[3] < 11
    assert np.isnan(limit_kw[4])
    loading = interval.pandapower(interval.own_kw + np.fmin(limit_kw, 11.0)).loading
    assert loading[1:3] == pytest.approx(1.0, abs=1e-4)


def test_margins_are_kept():
    margins = Margins(np.full(4, 0.01), np.zeros(4), np.zeros(3))
    interval = Interval(STREET, [1, 2, 3], margins=margins)
    flow = interval.pandapower(interval.own_kw + interval.envelopes(11.0).device_limit_kw)
    assert flow.voltage_pu.min() == pytest.approx(0.96, abs=2e-6)


def test_the_substation_is_shared_equally():
    interval = Interval(STREET, [1, 2, 3], rules=replace(RULES, supply=Supply(max_import_kw=12.0)))
    limit_kw = interval.envelopes(11.0).device_limit_kw
    assert np.ptp(limit_kw) == 0
    assert interval.pandapower(interval.own_kw + limit_kw).import_kw == pytest.approx(12, abs=1e-3)


def test_a_plan_that_leans_on_a_battery_has_a_level_of_nothing():
    interval = Interval(STREET, [3, 3, 3], device_kw=np.array([20.0, -6.0, 0.0]))
    assert interval.clearing.status == "optimal"
    assert interval.envelopes(22.0).device_limit_kw == pytest.approx([20.0, 0.0, 0.0])


def test_leaning_on_a_battery_holds_back_no_other_branch():
    interval = Interval(FORK, [2, 2, 4], device_kw=np.array([15.0, -6.0, 0.0]))
    np.testing.assert_array_equal(interval.envelopes(22.0).device_limit_kw, [15.0, 0.0, np.nan])


def test_homes_with_pv_alone_may_feed_in_what_the_feeder_takes():
    pv_kw = np.array([0.0, 15.0, 15.0, 15.0])
    # At this price the plan exports nothing, so the level alone sets the limits.
    interval = Interval(STREET, [1, 1, 2, 3], pv_kw=pv_kw, price=-0.05)
    found = envelopes_for(interval.grid, interval.homes, interval.clearing, RULES)
    assert np.isnan([found.export_limit_kw[0], *found.device_limit_kw]).all()
    assert np.ptp(found.export_limit_kw[1:]) == 0
    power_kw = np.where(pv_kw > 0, -found.export_limit_kw, interval.own_kw)
    assert interval.pandapower(power_kw).voltage_pu.max() == pytest.approx(1.05, abs=2e-6)


def test_a_curtailed_plan_is_its_own_export_limit():
    interval = Interval(STREET, [1, 2, 3], pv_kw=15.0)
    assert interval.clearing.chosen.curtailed_kw.sum() > 1
    assert interval.envelopes().export_limit_kw == pytest.approx(-interval.own_kw, abs=1e-3)


@pytest.mark.parametrize(("floor_kw", "broken"), [(4.2, ()), (7.0, ("1-2",))])
def test_a_legal_floor_stands_and_says_what_it_breaks(floor_kw, broken):
    found = Interval(FORK, [2, 2, 3, 3, 4]).envelopes(11.0, min_device_kw=floor_kw)
    assert np.nanmin(found.device_limit_kw) >= floor_kw
    assert found.broken_by_floor[:1] == broken
    assert len(found.notes) == len(broken)


def test_ratings_that_would_collapse_the_feeder():
    interval = Interval(STREET, [1, 2, 3])
    huge, modest = (interval.envelopes(kw).device_limit_kw for kw in (500.0, 20.0))
    assert huge == pytest.approx(modest, abs=1e-3)


@pytest.mark.parametrize(
    "seed", [*range(40), *(pytest.param(s, marks=pytest.mark.slow) for s in (900, 901))]
)
def test_the_feeder_holds_with_every_home_at_its_limit_and_no_level_can_rise(seed):
    case, rng = (
        random_case(seed, bus_count=300 if seed >= 900 else None),
        np.random.default_rng(seed),
    )
    homes, grid, supply = case.households, case.grid, case.rules.supply
    clearing = clear_interval(*case.arguments)
    draw_kw, feed_kw = rng.choice([0.0, 1.0, 7.0], (2, len(homes.aggregator)))
    found = envelopes_for(grid, homes, clearing, case.rules, draw_kw, feed_kw)
    assert not (np.array([found.device_limit_kw, found.export_limit_kw]) < 0).any()
    if clearing.status != "optimal":
        return
    count = len(grid.connections)
    kvar = case.rules.reactive_kvar(np.bincount(homes.aggregator, homes.demand_kw, count))

    def worst(power_kw):
        flow = grid.flow(np.bincount(homes.aggregator, power_kw, count), kvar)
        return max(
            25 * (grid.min_voltage_pu - flow.voltage_pu.min()),
            25 * (flow.voltage_pu.max() - grid.max_voltage_pu),
            (flow.current_a / grid.network.max_current_a).max() - 1,
            (flow.import_kw - supply.max_import_kw) / (3 * homes.demand_kw.sum() + 1),
            (-flow.import_kw - supply.max_export_kw) / (3 * homes.pv_kw.sum() + 1),
        )

    own_kw = clearing.household_consumption_kw - clearing.household_pv_kw
    most_kw = homes.pv_kw + feed_kw - clearing.household_consumption_kw
    for limit_kw, plan_kw, rating_kw, power in (
        (found.device_limit_kw, 0.0, draw_kw, lambda kw: own_kw + kw),
        (found.export_limit_kw, -own_kw, most_kw, lambda kw: -kw),
    ):
        # A plan may lean on homes that take their neighbours' PV, and no limit can make them.
        if worst(power(np.minimum(np.maximum(plan_kw, 0.0), rating_kw))) < 1e-6:
            assert worst(power(np.fmin(limit_kw, rating_kw))) < 1e-4
        if (limit_kw < rating_kw - 0.05).any():
            assert worst(power(np.fmin(limit_kw + 0.05, rating_kw))) > 0
