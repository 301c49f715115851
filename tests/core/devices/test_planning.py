from dataclasses import replace

import numpy as np
import pytest

from benchmarks.peers.day import efficient_day
from benchmarks.peers.home import regrets
from benchmarks.peers.pandapower_model import PandapowerModel
from fairfeeder.core.devices import planning
from fairfeeder.core.devices.homes import regret
from fairfeeder.core.devices.model import Needs, Sessions
from fairfeeder.core.devices.planning import plan_with_devices
from fairfeeder.core.devices.running import run_interval
from fairfeeder.core.market.clearing import clear_interval
from fairfeeder.core.market.terms import Fairness, Households, Margins, Rules, Supply
from tests.support.horizons import (
    Day,
    devices_of,
    random_day,
    sessions_of,
    shared_day,
    street_day,
    three_phase,
)
from tests.support.markets import Lines

EFFICIENT = Fairness(policy="efficient")


def settled(day, *arguments, **options):
    """The plan, once another solver has found that no home regrets it."""
    plan = plan_with_devices(*day.arguments, *arguments, **options)
    assert {clearing.status for clearing in plan.clearings} == {"optimal"}
    saved = regrets(day.devices, day.needs, plan.schedule, *day.home_terms(plan.prices))
    assert saved.max() < 0.01
    assert plan.regret == pytest.approx(saved, abs=2e-4)
    return plan


def kinds_of_limit(plan):
    return {limit.kind for clearing in plan.clearings for limit in clearing.limits}


def behind_a_line(line_kw, demand_kw, wholesale, device, sessions=None, initial_kwh=0.0, **rules):
    """One home behind an all but lossless line."""
    lines = Lines([(0, 1, 1e-6, 0.0, line_kw / (np.sqrt(3) * 0.4))], 0.4)
    agents = [
        Households(np.array([0]), np.array([kw]), np.zeros(1), np.array([0.2])) for kw in demand_kw
    ]
    needs = Needs(1.0, np.array([initial_kwh]), np.zeros((len(agents), 1)), sessions or Sessions())
    rules = Rules(0.3, 0.2, power_factor=1.0, **rules)
    terms = np.array(wholesale), rules, devices_of(device), needs
    return Day(lines, [1], lines.grid([1]), agents, *terms)


def test_behind_a_full_line_the_dear_hour_costs_the_cheap_one_and_the_round_trip():
    plan = settled(behind_a_line(8.0, [2.0, 10.0], [0.1, 0.1], {}))
    # dear = (0.1 + 0.01 * b / (0.95**2 * 5)) / 0.95**2 + 0.03 + 0.01 * b / 5
    # b = 10 * (1 + 0.2 * (1 - (dear + 0.2) / 0.3)) - 8
    dear, discharged = np.linalg.solve(
        [[1.0, -0.002 * (1 + 0.95**-4)], [2 / 0.3, 1.0]], [0.1 / 0.95**2 + 0.03, 4 - 0.4 / 0.3]
    )
    assert plan.prices[:, 0] == pytest.approx([0.1, dear], abs=1e-5)
    assert plan.schedule.power_kw[:, 0] == pytest.approx(
        [discharged / 0.95**2, -discharged], abs=1e-4
    )


@pytest.mark.parametrize("utility", ["quadratic", "log", "s-shaped"])
def test_a_charger_alone_behind_a_full_line_sets_the_price(utility):
    car, stay = {"kind": "ev", "power_kw": 10.0}, sessions_of((0, 0, 2, 9.0))
    plan = settled(behind_a_line(6.0, [0.0, 0.0], [0.05, 0.15], car, stay, utility=utility))
    assert plan.schedule.power_kw[:, 0] == pytest.approx([6.0, 3.0], abs=1e-4)
    assert plan.prices[:, 0] == pytest.approx([0.15 - 0.001 * (6 - 3), 0.15], abs=1e-4)
    first = plan.clearings[0]
    assert first.chosen.power_kw == pytest.approx(plan.households[0].device_kw, abs=1e-12)
    assert not first.household_consumption_kw.any()


def test_a_car_that_the_line_cannot_fill_takes_all_of_it_and_reports_the_rest():
    car, stay = {"kind": "ev", "power_kw": 10.0}, sessions_of((0, 0, 2, 15.0))
    plan = settled(behind_a_line(6.0, [1.0, 1.0, 1.0], [0.1] * 3, car, stay))
    assert plan.schedule.unmet_kwh[:, 0] == pytest.approx([0, 3, 0], abs=1e-3)
    assert plan.prices[:2, 0] == pytest.approx(2 * (1 + 0.5 * 3 / 15) - 0.2 - 0.006, abs=1e-3)


@pytest.mark.parametrize(
    "day",
    [
        pytest.param(street_day(), id="street"),
        pytest.param(street_day(tariff_on="consumption"), id="consumption"),
        pytest.param(street_day(supply=Supply(max_import_kw=20.0)), id="import-limit"),
        pytest.param(three_phase(street_day(3)), id="three-phase"),
    ],
)
@pytest.mark.slow
def test_efficient_prices_are_those_of_a_whole_day_ac_model(day):
    # Reactive losses and negative prices are what make the budget bind.
    rules = replace(day.rules, fairness=EFFICIENT, power_factor=1.0)
    day = replace(day, rules=rules, wholesale=day.wholesale + 0.05)
    plan, answer = settled(day, 16), efficient_day(*day.arguments)
    assert answer.solved
    assert kinds_of_limit(plan) & {"min_voltage", "import"}
    assert "budget" not in kinds_of_limit(plan)
    assert plan.prices == pytest.approx(answer.prices, abs=1e-3)


def test_pandapower_finds_the_limits_held_and_each_interval_is_cleared_as_ever():
    day = street_day()
    plan = settled(day)
    model = PandapowerModel(day.lines.rows, 0.4, 1.0, day.buses, (0.97, 1.03))
    lowest = []
    for homes, price, clearing in zip(plan.households, day.wholesale, plan.clearings, strict=True):
        net_kw = clearing.household_consumption_kw - clearing.household_pv_kw + homes.device_kw
        kvar = day.rules.reactive_kvar(np.bincount(homes.aggregator, homes.demand_kw))
        lowest.append(model.flow(np.bincount(homes.aggregator, net_kw), kvar).voltage_pu.min())
        alone = clear_interval(day.grid, homes, price, day.rules)
        assert clearing.chosen.dlmp == pytest.approx(alone.chosen.dlmp, abs=1e-5)
    assert min(lowest) == pytest.approx(0.97, abs=1e-6)
    assert plan.schedule.unmet_kwh.sum() == 0


@pytest.mark.parametrize(
    "options",
    [
        *({"fairness": Fairness(policy=p)} for p in ("floor", "capped", "common-ascent")),
        {"fairness": Fairness(basis="households"), "bus_count": 3, "hours": 18},
        {"utility": "log"},
        {"utility": "s-shaped"},
        {"clearing": "auction"},
        {"supply": Supply("contracted", 5.0)},
        {"minutes": 30},
        {"minutes": 15, "bus_count": 3},
        {"retail_price": 3.0, "tariff": 2.9},
    ],
    ids=str,
)
@pytest.mark.slow
def test_every_kind_of_market_settles(options):
    day = street_day(**options)
    settled(day, 2 * len(day.needs) // 3)


@pytest.mark.slow
@pytest.mark.parametrize("phases", [1, 3])
def test_a_feeder_too_large_for_dense_sensitivities(phases):
    day = street_day(130, hours=9)
    day = three_phase(day, 0.015) if phases == 3 else day
    assert day.grid.transfer is None
    plan = plan_with_devices(*day.arguments)
    assert {clearing.status for clearing in plan.clearings} == {"optimal"}
    assert kinds_of_limit(plan) & {"min_voltage", "max_voltage"}
    assert regret(day.devices, day.needs, plan.schedule, *day.home_terms(plan.prices)).max() < 0.01


def test_an_island_gets_through_the_night_on_its_batteries():
    day = street_day(3, supply=Supply("islanded"))
    devices = devices_of(*({"household": home, "capacity_kwh": 25.0} for home in range(6)))
    day = replace(
        day,
        agents=[replace(homes, pv_kw=2 * homes.pv_kw) for homes in day.agents],
        devices=devices,
        needs=Needs(1.0, np.full(6, 8.0), np.zeros((24, 6))),
    )
    plan = settled(day)
    for homes, clearing in zip(day.agents, plan.clearings, strict=True):
        assert clearing.chosen.flow.import_kw == pytest.approx(0, abs=1e-5)
        assert clearing.household_consumption_kw.sum() > 0.9 * homes.demand_kw.sum()
    assert (plan.schedule.stored_kwh[-1] >= 8 - 1e-5).all()


def test_an_island_with_too_little_serves_its_cars_first_and_says_what_is_unmet():
    plan = settled(street_day(3, supply=Supply("islanded"), hours=21))
    assert plan.schedule.unmet_kwh.sum() > 1


def test_the_published_prices_alone_leave_no_regret_with_the_last_level_fixed():
    day = street_day()
    plan = plan_with_devices(*day.arguments, 21)
    part = plan.schedule[:21]
    needs = replace(day.needs, heat_kw=day.needs.heat_kw[:21], final_kwh=part.stored_kwh[-1])
    terms = [a[:21] for a in day.home_terms(plan.prices)[:3]]
    only_batteries_and_cars = day.devices.household[day.devices.kind != "heat"]
    assert (
        regrets(day.devices, needs, part, *terms, day.rules)[only_batteries_and_cars].max() < 0.01
    )


def test_a_later_plan_starts_from_an_earlier_one_and_keeps_to_it():
    day = street_day()
    first, needs = plan_with_devices(*day.arguments), day.needs
    needs = replace(needs, final_kwh=needs.initial_kwh)
    for interval in range(6):
        needs = run_interval(day.devices, needs, first.schedule.power_kw[interval])[1]
    rest = replace(day, agents=day.agents[6:], wholesale=day.wholesale[6:], needs=needs)
    starts = [clearing.warm_start for clearing in first.clearings[6:]]
    second = settled(rest, starts=starts, previous=first.start[6:])
    assert second.passes == 1 < first.passes
    assert second.prices == pytest.approx(first.prices[6:], abs=5e-3)


def test_each_interval_may_have_a_grid_of_its_own():
    day = street_day(fairness=EFFICIENT)
    raised = replace(day.lines, source_pu=1.02).grid(day.buses, 0.97, 1.03)
    grids = [raised if 8 <= interval < 20 else day.grid for interval in range(24)]
    plain, tapped = settled(day), settled(replace(day, grid=grids))
    assert tapped.clearings[14].chosen.flow.voltage_pu[0] == pytest.approx(1.02)
    dearest = [
        max(c.components["voltage"].max() for c in plan.clearings[8:20]) for plan in (tapped, plain)
    ]
    assert dearest[0] < dearest[1] / 2


@pytest.mark.parametrize(("margin_pu", "gives_way"), [(0.005, False), (0.2, True)])
def test_margins_are_kept_or_give_way(margin_pu, gives_way):
    day = street_day(fairness=EFFICIENT)
    margins = [Margins(np.array([0, *[0.005] * 5]), np.zeros(6), np.zeros(5))] * 24
    margins[14] = margins[22] = replace(margins[0], min_voltage_pu=np.array([0, *[margin_pu] * 5]))
    plan = settled(day, 20, margins=margins)
    assert plan.clearings[15].chosen.flow.voltage_pu.min() == pytest.approx(0.975, abs=1e-6)
    assert any("margin" in note for note in plan.clearings[14].notes) == gives_way
    assert plan.prices[20:].max() < 1


def test_an_interval_that_nothing_can_mend_spoils_no_other():
    day = street_day(fairness=EFFICIENT)
    grids = [day.lines.grid(day.buses, 0.97, 1.03)] * 24
    grids[7] = replace(day.lines, source_pu=0.96).grid(day.buses, 0.97, 1.03)
    plan = plan_with_devices(*replace(day, grid=grids).arguments)
    assert [t for t, c in enumerate(plan.clearings) if c.status != "optimal"] == [7]
    assert plan.schedule.unmet_kwh.sum() == 0
    assert np.delete(plan.prices, 7, axis=0).max() < 0.5


def test_a_plan_that_did_not_settle_gives_its_regret_and_is_still_cleared(monkeypatch):
    monkeypatch.setattr(planning, "MOST_PASSES", 1)
    plan = plan_with_devices(*street_day(fairness=Fairness(basis="households")).arguments)
    assert plan.regret.max() > 0.01
    assert {clearing.status for clearing in plan.clearings} == {"optimal"}


def test_a_battery_that_the_feeder_cannot_refill_is_noted():
    plan = settled(behind_a_line(2.0, [0.0], [0.1], {"reserve_kwh": 4.0}))
    assert "2.1 kWh short" in plan.notes[0]


def test_no_devices_leave_the_prices_as_they_were():
    day = replace(street_day(hours=3), devices=devices_of())
    plan = plan_with_devices(
        *replace(day, needs=Needs(1.0, np.zeros(0), np.zeros((3, 0)))).arguments
    )
    for homes, price, prices in zip(day.agents, day.wholesale, plan.prices, strict=True):
        alone = clear_interval(day.grid, homes, price, day.rules)
        assert prices == pytest.approx(alone.chosen.dlmp, abs=1e-6)


@pytest.mark.parametrize("seed", range(18))
def test_random_days_settle(seed):
    settled(random_day(seed, count=8, bus_count=2 + seed % 7, minutes=(60, 30, 15)[seed % 3]), 6)


@pytest.mark.slow
@pytest.mark.parametrize("date", ["2016-11-27", "2017-06-04"])
def test_measured_days_settle_in_a_few_passes(date):
    assert settled(shared_day("flexible-lv", date), 24).passes <= 6


@pytest.mark.slow
@pytest.mark.parametrize("seed", [1, 5])
def test_under_a_bound_on_prices_chargers_take_turns_and_leave_nothing_unrelieved(seed):
    day = street_day(seed=seed)
    agents = [replace(homes, elasticity=0 * homes.elasticity + 0.04) for homes in day.agents]
    devices = replace(day.devices, min_power_kw=np.minimum(1.38, day.devices.power_kw))
    rules = replace(day.rules, max_premium=0.03)
    plan = plan_with_devices(day.grid, agents, day.wholesale, rules, devices, day.needs)
    assert (plan.prices - day.wholesale[:, None]).max() <= 0.03 + 1e-6
    assert [each.unrelieved_kw for each in plan.clearings] == [0] * len(agents)
    lowest_pu = min(each.chosen.flow.voltage_pu.min() for each in plan.clearings)
    assert lowest_pu == pytest.approx(day.grid.min_voltage_pu, abs=1e-3)
    assert plan.schedule.unmet_kwh.sum() < 0.02 * plan.schedule.charge_kw.sum()
