import numpy as np
import pytest

from fairfeeder.core.settlement import Position, rebate_shares, settle
from fairfeeder.core.statements import apportion, currency_decimals, nearest_units, round_month


def test_a_metered_bill_with_an_energy_rebate_worked_by_hand():
    homes = Position(*np.array([[[2, 1, -3]], [[0.1, 0.2, 0.2]], [[3, 0, -1]], [[0.1, 0.4, 0.4]]]))
    shares = rebate_shares("energy", np.abs(homes.actual_kwh), np.ones(3, bool))
    bills = settle(homes, Position(*np.array([[0.5], [0.1], [2.5], [0.15]])), "metered", shares)
    # Charged 0.3, 0 and -0.4 against a cost of 0.05 + 0.3, so 0.45 is short: 3 parts to 1.
    np.testing.assert_allclose(bills.day_ahead_amount, [[0.3, 0, -0.2]])
    np.testing.assert_allclose(bills.total, [[0.3 + 0.3375, 0, -0.4 + 0.1125]])


def test_a_day_without_energy_is_shared_equally_among_those_billed():
    shares = rebate_shares("energy", np.zeros((4, 3)), np.array([True, False, True]))
    assert shares.tolist() == [0.5, 0, 0.5]


def test_halves_round_as_on_a_calculator():
    assert nearest_units(np.array([0.5, 2.5, -0.5, 100 * 1.005])).tolist() == [1, 3, -1, 101]
    assert [currency_decimals(code) for code in ("EUR", "JPY", "KWD")] == [2, 0, 3]


def test_equal_sums_stay_equal_where_another_can_give_way():
    assert apportion(np.array([1.4, 1.4, 2.2, 0.0])).tolist() == [1, 1, 3, 0]
    assert sorted(apportion(np.array([1.4, 1.4, 0.0]))) == [0, 1, 2]


@pytest.mark.parametrize("seed", range(20))
def test_a_rounded_month_adds_up_and_stays_close(seed):
    random = np.random.default_rng(seed)
    count = int(random.integers(1, 600))
    exact = random.normal(0, 10 ** random.uniform(-1, 6), (3, count))
    exact = exact[:, random.integers(0, count, count)] * (random.random(count) > 0.1)
    totals = exact[0] + exact[1] - exact[2]
    month = round_month(*exact)
    assert (month.energy + month.tariff - month.rebate == month.total).all()
    assert month.total.sum() == round(totals.sum())
    assert np.abs(month.total - totals).max() < 1
    assert np.abs([month.energy, month.tariff] - exact[:2]).max() <= 0.5
    assert np.abs(month.rebate - exact[2]).max() < 2
    assert not month.total[totals == 0].any()
