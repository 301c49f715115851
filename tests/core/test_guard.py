"""The guard's ruling against closed forms, on random feeders, and in a loop with late homes."""

import math
from collections import deque
from dataclasses import replace

import numpy as np
import pytest

from fairfeeder.core.devices.model import Devices
from fairfeeder.core.errors import PowerFlowError
from fairfeeder.core.guard.feeder import Street
from fairfeeder.core.guard.model import Cause, Means, Wishes
from fairfeeder.core.guard.ruling import rule
from fairfeeder.core.guard.sensing import Expected, Heard, Senses, Told
from fairfeeder.core.guard.steadying import Steadier
from fairfeeder.core.guard.voltages import fit_voltages
from fairfeeder.core.headroom import quantities
from fairfeeder.core.market.terms import Households, Rules, Supply
from tests.support.markets import Lines, random_case

RULES = Rules(0.3, power_factor=1.0)
# Behind 0.4 ohm, a voltage U takes P = U (400 - U) / R.
IMPORT_KW, EXPORT_KW = 380 * 20 / 400, 420 * 20 / 400
FAR = Street(Lines([("source", "far", 0.4, 0.0, math.inf)], 0.4).grid(["far"]), RULES)


def case(use, pv=0.0, device=0.0, owner=None, controlled=None, **given):
    use = np.array(use, float)
    zero, owner = 0 * use, np.zeros(len(use), int) if owner is None else np.array(owner)
    homes = Households(owner, use, zero + pv, zero + 0.2, controlled=controlled)
    names = ["feed_kw", "least_kw", "planned_kw", "battery_kw", "callable_kw", "refill_kw"]
    arrays = {name: zero + given.pop(name, 0.0) for name in names}
    arrays["draw_kw"] = zero + given.pop("draw_kw", 11.0)
    means = Means(legal_kw=given.pop("legal_kw", 0.0), queue=np.arange(len(use)), **arrays)
    wishes = Wishes.known(homes, use - homes.pv_kw, zero + device, zero)
    return replace(wishes, **{name: zero + kw for name, kw in given.items()}), means


def test_devices_share_the_room_at_one_level_and_a_small_wish_leaves_more_for_the_others():
    ruling = rule(FAR, *case([2, 2, 2], device=[11, 11, 1]))
    assert ruling.device_limit_kw[:2] == pytest.approx((IMPORT_KW - 7) / 2, abs=1e-3)
    assert ruling.import_causes == dict.fromkeys((0, 1), Cause("far", "min_voltage"))
    assert ruling.unrelieved is None


def test_a_schedule_comes_first_as_far_as_the_feeder_allows():
    ruling = rule(FAR, *case([3, 3], device=11, planned_kw=[10, 0]))
    assert ruling.device_limit_kw == pytest.approx([10, 3], abs=1e-3)
    ruling = rule(FAR, *case([6, 6], device=11, planned_kw=[10, 0]))
    assert ruling.device_limit_kw == pytest.approx([7, 0], abs=1e-3)


def test_an_idle_home_may_start_with_what_would_still_hold():
    assert rule(FAR, *case([6, 6])).device_limit_kw == pytest.approx([7, 7], abs=1e-3)
    assert np.isnan(rule(FAR, *case([1, 1])).device_limit_kw).all()


def test_cars_take_turns_where_the_level_is_too_low_to_run_at():
    wishes, means = case([2.5] * 4, device=11, least_kw=4.14)
    limits_kw = rule(FAR, wishes, replace(means, queue=np.array([3, 0, 2, 1]))).device_limit_kw
    assert limits_kw.tolist() == [0, 4.14, 0, 4.14]


def test_batteries_are_called_by_their_ratings_only_once_devices_are_at_the_legal_floor():
    batteries = {"battery_kw": [0, 4, 8, 8], "callable_kw": [0, 4, 8, 1]}
    assert not rule(FAR, *case([4.5] * 4, device=[11, 0, 0, 0], **batteries)).discharge_kw.any()
    ruling = rule(FAR, *case([5.5] * 4, device=[11, 0, 0, 0], legal_kw=4, **batteries))
    assert ruling.device_limit_kw[0] == 4 and ruling.unrelieved is None
    assert ruling.discharge_kw == pytest.approx([0, 2, 4, 1], abs=1e-3)
    ruling = rule(FAR, *case([9] * 4, **batteries))
    assert ruling.discharge_kw == pytest.approx([0, 4, 8, 1]) and ruling.unrelieved.element == "far"


def test_a_refill_takes_only_the_room_that_is_left():
    refill = {"battery_kw": [0, 5], "refill_kw": [0, 5]}
    ruling = rule(FAR, *case([3, 3], device=[11, 0], **refill))
    assert ruling.refill_kw == pytest.approx([0, 2], abs=1e-3)
    assert not rule(FAR, *case([5, 5], device=[11, 0], **refill)).refill_kw.any()


def test_export_shares_what_a_home_without_a_controller_leaves():
    controlled = np.array([True, True, False])
    ruling = rule(FAR, *case([0, 0, 0], pv=[12, 12, 9], controlled=controlled))
    assert ruling.export_limit_kw[:2] == pytest.approx((EXPORT_KW - 9) / 2, abs=1e-3)
    assert np.isnan([ruling.export_limit_kw[2], ruling.device_limit_kw[2]]).all()


def test_under_a_cloud_the_limit_is_ready_for_the_sun():
    ruling = rule(FAR, *case([0, 0], pv=2, sudden_pv_kw=13))
    assert ruling.export_limit_kw == pytest.approx(EXPORT_KW / 2, abs=1e-3)


def test_a_home_that_ignores_its_limit_is_made_up_for_and_told_its_share():
    ruling = rule(FAR, *case([0, 0], pv=15, stuck_export_kw=[15, 0]))
    assert ruling.export_limit_kw == pytest.approx([EXPORT_KW / 2, EXPORT_KW - 15], abs=1e-3)


def test_another_branch_is_left_alone_and_the_substations_limit_holds():
    rows = [("source", "weak", 0.4, 0.0, math.inf), ("source", "strong", 1e-4, 0.0, math.inf)]
    street = Street(Lines(rows, 0.4).grid(["weak", "strong"]), RULES)
    given = case([12, 12], device=11, owner=[0, 1], battery_kw=5, callable_kw=5)
    np.testing.assert_allclose(rule(street, *given).device_limit_kw, [7, np.nan], atol=1e-3)
    capped = replace(street, rules=replace(RULES, supply=Supply(max_import_kw=20)))
    ruling = rule(capped, *given)
    assert (
        ruling.discharge_kw[0] == pytest.approx(ruling.discharge_kw[1])
        and ruling.discharge_kw[0] > 2
    )
    assert ruling.import_causes[1] == Cause("substation", "import")


@pytest.mark.parametrize("seed", [*range(30), 33, 118, 119])
def test_on_any_feeder_the_ruling_breaks_nothing_that_holding_everything_back_would_mend(seed):
    market, random = random_case(seed), np.random.default_rng(seed)
    homes, street = market.households, Street(market.grid, market.rules)
    scale, count = homes.demand_kw.mean() + 0.1, len(homes.demand_kw)
    draw_kw = 3 * scale * (random.random(count) < 0.5)
    device_kw = draw_kw * (random.random(count) < 0.6)
    given = homes.demand_kw, homes.pv_kw, device_kw, homes.aggregator
    wishes, means = case(*given, draw_kw=draw_kw, planned_kw=draw_kw * random.random(count) ** 4)
    ruling = rule(street, wishes, means)

    def excess(device_limit_kw, export_limit_kw):
        power_kw = np.fmax(wishes.own_kw + np.fmin(device_kw, device_limit_kw), -export_limit_kw)
        try:
            return street.limits(homes).excess(quantities(street.flow(homes, power_kw)))
        except PowerFlowError:
            return np.array([np.inf])

    found = excess(ruling.device_limit_kw, ruling.export_limit_kw)
    # A line that is overloaded whatever is done still feels other branches through its voltage.
    assert found.max() <= 1.01 * max(excess(0.0, 0.0).max(), 0) + 0.01
    if excess(np.nan, np.nan).max() < 0:
        assert not (ruling.device_limit_kw < device_kw - 1e-3).any()
        assert not (ruling.export_limit_kw < wishes.export_kw - 1e-3).any()


def test_one_bad_voltmeter_moves_neither_the_factor_nor_the_offset():
    model = np.array([0.99, 0.98, 0.97, 0.96, 0.95])
    idle, fault = np.ones(5), np.array([0, 0.1, 0, 0, 0])
    weak = fit_voltages(1 + 1.4 * (model - 1) + fault, model, idle)
    assert (weak.factor, weak.offset_pu) == pytest.approx((1.4, 0))
    high = fit_voltages(model + 0.02 + fault, model, idle)
    assert (high.factor, high.offset_pu) == pytest.approx((1, 0.02))
    both = fit_voltages(1.02 + 1.4 * (model - 1), model, idle, head_gap_pu=0.02)
    assert both.in_model(np.array([0.95]), idle[:1]) == pytest.approx(0.95)
    assert fit_voltages(np.where(model > 0.975, model, np.nan), model, idle) is None


@pytest.mark.parametrize("tells_devices", [True, False])
@pytest.mark.parametrize("late", [0, 2])
@pytest.mark.parametrize(("use", "sun", "car"), [(3, 0, 11), (1, 12, 0), (7.5, 0, 11)])
def test_limits_come_to_rest_however_late_the_homes_answer(use, sun, car, late, tells_devices):
    """Three homes with a car and a battery each, whose forecast is a third too low."""
    kinds, ones = np.array(["ev", "battery"] * 3), np.ones(3)
    devices = Devices(np.repeat([0, 1, 2], 2), kinds, np.tile([11.0, 5.0], 3), *np.zeros((5, 6)))
    wishes, means = case(ones * use * 2 / 3, sun * 2 / 3, draw_kw=16, battery_kw=5, callable_kw=5)
    expected = Expected(wishes.homes, *np.zeros((2, 6)), *np.full((2, 3), np.nan), ones * 1.2 * sun)
    senses, steadier = Senses(devices, kinds == "battery", 3), Steadier()
    on_the_way, totals_kw = (
        deque([Told(*np.full((2, 3), np.nan), *np.zeros((2, 3)))] * (late + 1)),
        [],
    )
    for minute in range(40):
        told = on_the_way.popleft()
        car_kw = np.fmin(car, told.device_limit_kw)
        power_kw = np.fmax(use - sun + car_kw - told.discharge_kw, -told.export_limit_kw)
        device_kw = np.c_[car_kw, -told.discharge_kw].ravel() * (1 if tells_devices else np.nan)
        heard = Heard(power_kw, ones * np.nan, ones > 0, device_kw)
        sensed = senses.sense(FAR, heard, expected, (0 * ones, 0 * ones), 60 * minute, 60)
        ruling = steadier.steadied(rule(FAR, sensed.wishes, means), 60 * minute, 60)
        on_the_way.append(Told(*list(vars(ruling).values())[:4]))
        senses.note(on_the_way[-1], 60 * minute)
        totals_kw.append(power_kw.sum())
    aim_kw = -EXPORT_KW if sun else IMPORT_KW
    assert totals_kw[-10:] == pytest.approx([aim_kw] * 10, abs=0.61)
    assert np.abs(totals_kw[-10:]).max() <= abs(aim_kw) + 1e-3
    moves = np.diff(totals_kw)
    assert np.count_nonzero(np.diff(np.sign(moves[np.abs(moves) > 0.05]))) <= 1
