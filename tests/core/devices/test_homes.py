from dataclasses import replace

import numpy as np
import pytest

from benchmarks.peers.home import regrets
from fairfeeder.core.devices.homes import best_answer, own_controller, regret
from fairfeeder.core.devices.model import Needs
from fairfeeder.core.devices.running import plugged_rating_kw, run_interval
from fairfeeder.core.market.terms import Rules
from tests.support.horizons import devices_of, random_day, sessions_of

RULES = Rules(0.3, 0.2, tariff_on="import")
CAR = {"kind": "ev", "power_kw": 4.0}


def one_home(device, prices, initial_kwh=0.0, stays=(), heat_kw=0.0, pv_kw=0.0, rules=RULES):
    column = np.zeros((len(prices), 1))
    needs = Needs(1.0, np.array([initial_kwh]), column + heat_kw, sessions_of(*stays))
    terms = (column + np.reshape(values, (-1, 1)) for values in (prices, 1.0, pv_kw))
    return devices_of(device), needs, *terms, rules


def priced_at_random(seed):
    day = random_day(seed, count=10, bus_count=3, minutes=(60, 30, 15)[seed % 3])
    noise = np.random.default_rng(seed).normal(0, 0.01, (10, len(day.buses)))
    return day.devices, day.needs, *day.home_terms(day.wholesale[:, None] + noise)


@pytest.mark.parametrize("seed", range(12))
def test_another_solver_finds_nothing_better_and_measures_the_same_regret(seed):
    devices, needs, prices, *rest = priced_at_random(seed)
    best = best_answer(devices, needs, prices, *rest)
    assert regrets(devices, needs, best, prices, *rest) == pytest.approx(0, abs=2e-5)
    other = prices[::-1]
    assert regret(devices, needs, best, other, *rest) == pytest.approx(
        regrets(devices, needs, best, other, *rest), abs=2e-5
    )
    linear = own_controller(devices, needs, prices, *rest)
    assert regrets(devices, needs, linear, prices, *rest, spread=0.0).max() < 1e-4


@pytest.mark.parametrize("seed", range(12))
def test_devices_that_are_run_as_scheduled_reach_the_scheduled_levels(seed):
    devices, needs, prices, *rest = priced_at_random(seed)
    schedule = best_answer(devices, needs, np.abs(prices), *rest)
    # Sessions that overlap may be served in another order.
    alone = np.bincount(needs.sessions.device, minlength=len(devices)) < 2
    for interval, power_kw in enumerate(schedule.power_kw):
        done, needs = run_interval(devices, needs, power_kw)
        for name in ("power_kw", "stored_kwh", "unmet_kwh"):
            scheduled = getattr(schedule, name)[interval, alone]
            assert getattr(done, name)[0, alone] == pytest.approx(scheduled, abs=1e-4)


def test_a_car_spreads_over_near_prices_and_its_own_controller_does_not():
    terms = one_home(CAR, [0.1, 0.105, 0.2], stays=[(0, 0, 3, 4.0)])
    assert best_answer(*terms).power_kw[:, 0] == pytest.approx([3, 1, 0], abs=1e-4)
    assert own_controller(*terms).power_kw[:, 0] == pytest.approx([4, 0, 0], abs=1e-4)


def test_part_of_an_interval_gives_part_of_the_rating_and_the_rest_is_unmet_at_departure():
    schedule = best_answer(*one_home(CAR, [0.1] * 4, stays=[(0, 0.75, 2.5, 10.0)]))
    assert schedule.power_kw[:, 0] == pytest.approx([1, 4, 2, 0])
    assert schedule.stored_kwh[:, 0] == pytest.approx([1, 5, 7, 0])
    assert schedule.unmet_kwh[:, 0] == pytest.approx([0, 0, 3, 0])


def test_overlapping_sessions_share_the_charger():
    terms = one_home(CAR, [0.1, 0.2, 0.3], stays=[(0, 0, 3, 7.0), (0, 0.5, 1, 2.0), (0, 2, 2, 1.0)])
    assert plugged_rating_kw(*terms[:2])[:, 0] == pytest.approx(4.0)
    schedule = best_answer(*terms)
    assert schedule.power_kw[:, 0] == pytest.approx([4, 4, 1], abs=1e-5)
    assert schedule.unmet_kwh[:, 0] == pytest.approx([0, 1, 0])


@pytest.mark.parametrize(("departure", "due_kwh"), [(8.0, 3.0), (np.inf, 0.0), (-1.0, 0.0)])
def test_a_car_that_stays_past_the_horizon_is_due_its_share(departure, due_kwh):
    schedule = best_answer(*one_home(CAR, [0.1, 0.2], stays=[(0, -3, departure, 12.0)]))
    assert schedule.power_kw.sum() == pytest.approx(due_kwh, abs=1e-5)
    assert not schedule.unmet_kwh.any()


def test_a_battery_is_not_emptied_because_the_horizon_ends():
    terms = one_home({}, [0.1, 0.1, 0.9], initial_kwh=6.0)
    assert best_answer(*terms).stored_kwh[-1, 0] == pytest.approx(6.0)
    lower = replace(terms[1], final_kwh=np.array([2.0]))
    assert best_answer(terms[0], lower, *terms[2:]).stored_kwh[-1, 0] == pytest.approx(2.0)


def test_a_battery_below_its_reserve_refills_at_once():
    schedule = best_answer(*one_home({"reserve_kwh": 6.0}, [0.5, 0.4, 0.1, 0.1]))
    assert schedule.stored_kwh[:, 0] == pytest.approx([4.75, 6, 6, 6], abs=1e-5)


@pytest.mark.parametrize("price", [-0.4, -0.6, -5.0])
def test_a_full_battery_never_charges_and_discharges_at_once(price):
    # It would pay once (price + 0.2) * (1 - 0.95**2) + 0.03 * 0.95**2 < 0, below -0.478.
    schedule = best_answer(*one_home({}, [price], initial_kwh=10.0))
    assert (schedule.charge_kw.item(), schedule.discharge_kw.item()) == (0, 0)


def test_a_tariff_on_import_makes_a_battery_store_its_own_surplus():
    def stored(rules):
        return best_answer(*one_home({}, [0.1, 0.1], pv_kw=[4, 0], rules=rules)).discharge_kw[1, 0]

    assert stored(RULES) == pytest.approx(1.0)
    assert stored(replace(RULES, tariff_on="consumption")) == 0


def test_heat_runs_ahead_of_its_need_and_loses_some():
    schedule = best_answer(*one_home({"kind": "heat"}, [0.05, 0.3], heat_kw=2.0))
    assert schedule.power_kw[:, 0] == pytest.approx([2 + 2 / 0.98, 0])


def test_an_own_controller_keeps_to_its_envelope():
    terms = one_home(CAR, [0.1, 0.2, 0.3, 0.4], stays=[(0, 0, 4, 7.0)])
    limit_kw = np.array([[0.0], [2.5], [np.nan], [9.0]])
    assert own_controller(*terms, limit_kw).power_kw[:, 0] == pytest.approx(
        [0, 2.5, 4, 0.5], abs=1e-4
    )
    terms = one_home({}, [0.9, 0.1], initial_kwh=6.0)
    limited = own_controller(*terms, export_limit_kw=np.full((2, 1), 1.5))
    assert limited.power_kw[0, 0] == pytest.approx(-2.5, abs=1e-4)


def test_what_a_kind_does_not_use_may_be_nan():
    unused = dict.fromkeys(
        ["capacity_kwh", "efficiency", "wear", "reserve_kwh", "standing_loss"], np.nan
    )
    terms = one_home(CAR | unused, [0.1, 0.2], np.nan, [(0, 0, 2, 3.0)], np.nan)
    schedule = best_answer(*terms)
    assert regret(*terms[:2], schedule, *terms[2:]) == pytest.approx([0.0])
    assert run_interval(*terms[:2], schedule.power_kw[0])[0].stored_kwh.item() == pytest.approx(3)


@pytest.mark.parametrize(
    ("prices", "demand_kw", "pv_kw", "initial_kwh"),
    [
        ([33, 32, 31, 31, 44], [2.7, 2.5, 2.9, 1.4, 1.7], [3.4, 3.7, 0, 0, 0], 5.7),
        ([53, 54, 41, 34, 48, 54], [0.9, 0.8, 3, 2.7, 2.2, 1.7], [0, 0, 0, 2, 2.3, 0], 3.4),
    ],
)
def test_a_battery_on_which_mehrotras_steps_go_in_circles(prices, demand_kw, pv_kw, initial_kwh):
    devices, needs, prices, _, pv_kw, rules = one_home(
        {}, np.divide(prices, 1000), initial_kwh, pv_kw=pv_kw
    )
    terms = prices, np.array(demand_kw)[:, None], pv_kw, rules
    best = best_answer(devices, needs, *terms)
    assert regrets(devices, needs, best, *terms) == pytest.approx(0, abs=2e-5)
