import numpy as np
import pytest

from benchmarks.peers.pandapower_model import PandapowerModel
from fairfeeder.core.margins import (
    Errors,
    changes_from_errors,
    exceeded_margins,
    least_samples,
    margins_from_errors,
)
from tests.support.markets import Lines, random_case

STREET = Lines([(0, 1, 0.1, 0.05, 100), (1, 2, 0.15, 0.05, 100), (1, 3, 0.2, 0.05, np.inf)], 0.4)
GRID, PLANNED_KW = STREET.grid([1, 2, 3]), np.array([8.0, 10.0, 6.0])
PLANNED = GRID.flow(PLANNED_KW, 0.3 * PLANNED_KW)


def test_errors_move_the_feeder_as_in_pandapower():
    error_kw, error_kvar = np.random.default_rng(0).normal(0, 3, (2, 3, 3))
    model = PandapowerModel(STREET.rows, 0.4, 1.0, [1, 2, 3], (0.9, 1.1))
    before = model.flow(PLANNED_KW, 0.3 * PLANNED_KW)
    changes = changes_from_errors(GRID, PLANNED, Errors(error_kw, error_kvar))
    for change, kw, kvar in zip(changes, error_kw, error_kvar, strict=True):
        after = model.flow(PLANNED_KW + kw, 0.3 * PLANNED_KW + kvar)
        assert change[:4] == pytest.approx(after.voltage_pu - before.voltage_pu, abs=1e-6)
        assert change[4:6] == pytest.approx(100 * (after.loading - before.loading)[:2], abs=1e-2)
        assert change[-1] == pytest.approx(after.import_kw - before.import_kw, abs=1e-3)


def test_a_large_feeder_is_moved_as_by_its_own_power_flow():
    case = random_case(5, bus_count=400)
    grid, power_kw = case.grid, np.bincount(case.households.aggregator, case.households.demand_kw)
    assert grid.transfer is None
    flow, real = grid.flow(0.5 * power_kw, 0 * power_kw), grid.flow(0.7 * power_kw, 0.1 * power_kw)
    change = changes_from_errors(grid, flow, Errors(0.2 * power_kw[None], 0.1 * power_kw[None]))[0]
    assert change[:400] == pytest.approx(real.voltage_pu - flow.voltage_pu, abs=1e-5)


@pytest.mark.parametrize(
    ("samples", "confidence", "skewed"),
    [(7, 0.95, False), (20, 0.95, False), (20, 0.95, True), (10, 0.8, True), (60, 0.9, True)],
)
def test_a_margin_is_exceeded_as_often_as_the_confidence_says(samples, confidence, skewed):
    rng, exceeded = np.random.default_rng(1), []

    def errors(count):
        common = rng.gamma(2, 0.7, count) - 1.4 if skewed else rng.normal(0, 1, count)
        return common[:, None] + rng.normal(0, 0.3, (count, 3))

    for _ in range(400):
        past, later = errors(samples), errors(100)
        margins = margins_from_errors(GRID, PLANNED, Errors(past, 0.3 * past), confidence)
        falls = -changes_from_errors(GRID, PLANNED, Errors(later, 0.3 * later))[:, 2]
        exceeded.append(np.mean(falls > margins.min_voltage_pu[2]))
    assert np.mean(exceeded) == pytest.approx(1 - confidence, rel=0.2)


def test_too_few_samples_give_no_margins():
    errors = np.random.default_rng(2).normal(0, 1, (least_samples(0.95), 3))
    assert margins_from_errors(GRID, PLANNED, Errors(errors, 0 * errors), 0.95) is not None
    errors = errors[1:]
    assert margins_from_errors(GRID, PLANNED, Errors(errors, 0 * errors), 0.95) is None


def test_a_forecast_that_is_always_too_low_tightens_one_side_only():
    errors = np.random.default_rng(3).uniform(1, 2, (30, 3))
    margins = margins_from_errors(GRID, PLANNED, Errors(errors, 0 * errors), 0.9)
    assert (margins.min_voltage_pu > 0).tolist() == [False, True, True, True]
    assert (margins.current_a > 0).tolist() == [True, True, False]
    assert not margins.max_voltage_pu.any()
    assert margins.export_kw == 0 < margins.import_kw

    real = GRID.flow(PLANNED_KW + np.array([0.0, 3.0, 0.0]), 0.3 * PLANNED_KW)
    exceeded = exceeded_margins(margins, PLANNED, real)
    np.testing.assert_array_equal(exceeded["current"], [0, 1, np.nan])
    np.testing.assert_array_equal(exceeded["import"], [0])
    assert np.isnan(exceeded["max_voltage"]).all()
