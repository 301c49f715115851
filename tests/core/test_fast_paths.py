"""Derivatives against finite differences, and each fast path against the plain one."""

from dataclasses import replace

import numpy as np
import pytest

from fairfeeder.core import grid as grid_module
from fairfeeder.core.alma.active_set import solve_program
from fairfeeder.core.alma.model import Model
from fairfeeder.core.alma.problem import Curvature
from fairfeeder.core.alma.quadratic import Program, Slack, solve_dense
from fairfeeder.core.market.clearing import clear_interval
from fairfeeder.core.sensitivity import DenseSensitivities, SparseSensitivities
from tests.support.markets import random_case


def sparse_twin(grid, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(grid_module, "_DENSE_WORK", 0)
        patch.setattr(grid_module, "_FEW_TERMINALS", 0)
        return grid_module.Grid(
            grid.network, grid.connections, grid.min_voltage_pu, grid.max_voltage_pu
        )


def quantities(flow):
    return np.concatenate([flow.voltage_pu, flow.current_a, [flow.import_kw]])


@pytest.mark.parametrize("seed", range(8))
def test_sensitivities_match_finite_differences(seed, monkeypatch):
    case = random_case(seed)
    dense, rng = case.grid, np.random.default_rng(seed)
    sparse = sparse_twin(dense, monkeypatch)
    power = np.bincount(case.households.aggregator, case.households.demand_kw) + 0.05
    step, weights = (
        1e-5 * power * rng.normal(size=len(power)),
        rng.random(dense.magnitude_count + 1),
    )
    above, below = (quantities(dense.flow(power + s, 0.3 * power)) for s in (step, -step))
    change = pytest.approx((above - below) / 2, rel=1e-5, abs=1e-9 * np.abs(above - below).max())

    matrix = DenseSensitivities(dense, dense.flow(power, 0.3 * power)).matrix
    lazy = SparseSensitivities(sparse, sparse.flow(power, 0.3 * power))
    loaded = above > 1e-6
    assert np.where(loaded, matrix @ step, (above - below) / 2) == change
    assert np.where(loaded, lazy.change(step), (above - below) / 2) == change
    assert lazy.gradient(weights * loaded) == pytest.approx((weights * loaded) @ matrix)
    rows = np.flatnonzero(loaded[:-1])
    assert lazy.gradients(rows) == pytest.approx(matrix[rows], abs=1e-9)


def test_the_sparse_feeder_and_the_general_step_give_the_same_prices(monkeypatch):
    compared = 0
    for seed in range(40):
        case = random_case(seed, policy="efficient")
        fast = clear_interval(*case.arguments)
        sparse = clear_interval(*replace(case, grid=sparse_twin(case.grid, monkeypatch)).arguments)
        with monkeypatch.context() as patch:
            patch.setattr(Model, "solve_as_before", lambda self: None)
            plain = clear_interval(*case.arguments)
        for other in (sparse, plain):
            assert other.status == fast.status, seed
            if fast.status == "optimal":
                assert other.chosen.dlmp == pytest.approx(fast.chosen.dlmp, abs=1e-5), seed
        compared += fast.status == "optimal"
    assert compared >= 30


@pytest.mark.parametrize("elastic", [False, True])
@pytest.mark.parametrize("seed", range(6))
def test_the_active_set_method_solves_the_program_that_daqp_does(seed, elastic):
    rng, size, count = np.random.default_rng(seed), 150, 9
    width = rng.choice([0.02, 0.3, np.inf], (2, size))
    program = Program(
        Curvature(rng.lognormal(0, 2, size), rng.normal(size=(4, size)), np.diag(rng.random(4))),
        gradient=rng.normal(size=size),
        rows=rng.normal(size=(count, size)),
        rhs=rng.normal(size=count) * 5,
        lower=-width[0],
        upper=width[1],
        slacks=[Slack(slice(0, None), 0.3, 1.0)] * elastic,
        goal_rows=0,
        guessed_active=np.zeros(count, bool),
        last_bound_multipliers=np.zeros(size),
    )
    fast, plain = solve_program(program), solve_dense(program)
    assert np.count_nonzero(plain.bound_multipliers) > 20
    for part in ("step", "slacks", "multipliers", "bound_multipliers"):
        assert getattr(fast, part) == pytest.approx(getattr(plain, part), abs=1e-7)
