"""The peers against a closed form, so that they are references in their own right."""

import math
from dataclasses import replace

import numpy as np
import pytest

from fairfeeder.core.market.terms import Households, Rules, Supply
from tests.support.markets import Lines

pytest.importorskip("casadi")

from benchmarks.peers.market import Peer
from benchmarks.peers.solvers import Ipopt, Slsqp

RULES = Rules(retail_price=0.3, tariff=0.2, power_factor=1.0)
OHMS, KV, AMPERES = 0.05, 0.4, 20.0
RATED_KW = math.sqrt(3) * KV * AMPERES
LOSS_KW = 3 * OHMS * AMPERES**2 / 1000

both_solvers = pytest.mark.parametrize("solver", [Ipopt, Slsqp])


def peer_and_interval(solver, homes, price, rules=RULES):
    """One aggregator at the source and one behind a resistive line."""
    grid = Lines([(0, 1, OHMS, 0.0, AMPERES)], KV).grid([0, 1], 0.9, 1.1)
    peer = Peer(grid, rules.utility, solver)
    return peer, peer.interval(Households(*map(np.array, homes)), price, rules)


@both_solvers
@pytest.mark.parametrize(("utility", "elasticity"), [("quadratic", 0.2), ("log", 1.5)])
def test_a_full_line_sets_the_price_behind_it(solver, utility, elasticity):
    homes = [0, 1], [5.0, 20.0], [0.0, 0.0], [elasticity] * 2
    peer, interval = peer_and_interval(solver, homes, 0.1, replace(RULES, utility=utility))
    point, served = peer.efficient(interval), (RATED_KW - LOSS_KW) / 20
    paid = 0.3 * (1 + (1 - served) / elasticity)
    if utility == "log":
        paid = 0.3 * elasticity / (served + elasticity - 1)
    assert point.solved
    assert point.price == pytest.approx([0.1, paid - 0.2], abs=1e-6)
    assert point.import_kw == pytest.approx(5 + RATED_KW)


@both_solvers
def test_pv_backs_off_to_fit_the_line(solver):
    peer, interval = peer_and_interval(solver, ([0, 1], [5.0, 0.0], [0.0, 40.0], [0.2] * 2), 0.1)
    curtailed = 1 - (RATED_KW + LOSS_KW) / 40
    assert peer.efficient(interval).price == pytest.approx([0.1, -0.01 * curtailed], abs=1e-6)


@both_solvers
def test_fair_points_meet_their_definitions(solver):
    homes = [0, 1, 1], [5.0, 12.0, 8.0], [0.0] * 3, [0.2, 0.2, 2.0]
    peer, interval = peer_and_interval(solver, homes, 0.1)
    efficient, balanced = peer.clear(interval)
    index = interval.index(balanced, efficient)
    assert index > interval.index(efficient, efficient) + 0.01
    assert (efficient.welfare - balanced.welfare) / 7.5 == pytest.approx(0.999 - index, abs=1e-7)
    assert peer.at_index(interval, efficient, index).price == pytest.approx(
        balanced.price, abs=1e-5
    )


@both_solvers
def test_an_impossible_export_is_not_solved(solver):
    rules = replace(RULES, supply=Supply("contracted", -1.0))
    homes = [0, 1], [5.0, 5.0], [0.0, 0.0], [0.2] * 2
    peer, interval = peer_and_interval(solver, homes, 0.1, rules)
    assert not peer.efficient(interval).solved
