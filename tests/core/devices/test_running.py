import numpy as np
import pytest

from fairfeeder.core.devices.model import Needs
from fairfeeder.core.devices.running import run_interval
from tests.support.horizons import devices_of, sessions_of


@pytest.mark.parametrize(
    ("level_kwh", "requested_kw", "power_kw", "stored_kwh"),
    [
        (5.0, 9.0, 5.0, 7.0),
        (9.6, 5.0, 1.0, 10.0),
        (5.0, -4.0, -4.0, 2.5),
        (3.0, -5.0, -1.6, 2.0),
        (1.0, -5.0, 0.0, 1.0),
    ],
)
def test_a_battery_keeps_to_its_rating_capacity_and_reserve(
    level_kwh, requested_kw, power_kw, stored_kwh
):
    battery = devices_of({"efficiency": 0.8, "reserve_kwh": 2.0})
    needs = Needs(0.5, np.array([level_kwh]), np.zeros((2, 1)))
    done, later = run_interval(battery, needs, np.array([requested_kw]))
    assert (done.power_kw.item(), done.stored_kwh.item()) == pytest.approx((power_kw, stored_kwh))
    assert (later.initial_kwh.item(), len(later)) == (done.stored_kwh.item(), 1)


@pytest.mark.parametrize(
    ("need_kw", "limit_kw", "power_kw", "unmet_kwh"),
    [
        (0.5, np.nan, 0.0, 0.0),
        (3.0, np.nan, 2.02, 0.0),
        (9.0, np.nan, 5.0, 3.02),
        (3.0, 1.0, 1.0, 1.02),
    ],
)
def test_a_heat_store_that_would_run_dry_draws_unasked(need_kw, limit_kw, power_kw, unmet_kwh):
    needs = Needs(1.0, np.ones(1), np.full((1, 1), need_kw))
    done = run_interval(devices_of({"kind": "heat"}), needs, np.zeros(1), np.array([limit_kw]))[0]
    assert (done.power_kw.item(), done.unmet_kwh.item()) == pytest.approx((power_kw, unmet_kwh))


def test_the_car_that_leaves_first_is_served_first_and_an_absent_one_not_at_all():
    cars = devices_of({"kind": "ev"}, {"kind": "ev"})
    stays = sessions_of((0, -1, 5, 9.0), (0, 0, 0.5, 4.0), (1, 1, 3, 9.0))
    done, later = run_interval(
        cars, Needs(1.0, np.zeros(2), np.zeros((4, 2)), stays), np.full(2, 4.0)
    )
    assert done.power_kw[0] == pytest.approx([4.0, 0.0])
    assert done.unmet_kwh[0] == pytest.approx([1.5, 0.0])
    assert later.sessions.energy_kwh == pytest.approx([7.5, 1.5, 9.0])
    done = run_interval(cars, later, np.full(2, 4.0))[0]
    assert done.stored_kwh[0] == pytest.approx([5.5, 4.0])
    assert not done.unmet_kwh.any()
