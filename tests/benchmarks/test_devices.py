import pytest

from benchmarks.devices import days, one_day
from tests.support.device_sites import DeviceSite
from tests.support.sites import DAY


@pytest.fixture
def site(tmp_path):
    return DeviceSite(tmp_path).path


@pytest.mark.slow
def test_a_stored_plan_passes_the_checks_from_outside(site):
    (row,) = days.every_day(site, DAY, DAY).rows
    assert row["Optimal intervals"] == "24 of 24"
    assert row["Most regret"] < 0.01
    assert row["Most past a voltage limit, pu"] < 1e-6


@pytest.mark.slow
def test_copies_of_the_homes_are_planned_as_one_market(site):
    rows = one_day.growth(site, DAY, [3]).rows
    assert [row["Devices"] for row in rows] == [3, 9, 9]
    assert rows[2]["Aggregators"] == 3 * rows[1]["Aggregators"]
    assert max(row["Most regret"] for row in rows) < 0.01
