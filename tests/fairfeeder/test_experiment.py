import csv

import numpy as np
import pytest
from matplotlib.image import imread

from benchmarks.peers.market import Peer
from benchmarks.peers.solvers import Ipopt, Slsqp
from fairfeeder.paper import results
from fairfeeder.paper.experiment import CROWDED, NAMES, WHOLESALE_PRICE, Experiment
from tests.support.cli import run


@pytest.fixture(scope="module")
def ascents():
    return [
        (experiment, experiment.from_small_start()) for experiment in map(Experiment, range(20))
    ]


def test_the_market_is_the_papers(ascents):
    crowded = np.isin(NAMES, CROWDED)
    for experiment, _ in ascents:
        agents = experiment.agents
        assert len(agents) == 17
        assert 9 <= agents.min() <= agents[~crowded].max() < agents[crowded].min()
        assert agents.max() <= 25


def test_common_ascent_takes_a_median_of_at_most_15_rounds(ascents):
    assert {ascent.clearing.status for _, ascent in ascents} == {"optimal"}
    assert np.median([ascent.clearing.rounds for _, ascent in ascents]) <= 15
    # Every price came from an auction.
    assert not any(ascent.clearing.notes for _, ascent in ascents)


def test_so_it_does_from_far_more_unequal_starts(ascents):
    random = np.random.default_rng(0)
    ends = [experiment.ascend(random.uniform(0, 1, 17)).clearing for experiment, _ in ascents]
    assert {end.status for end in ends} == {"optimal"}
    assert np.median([end.rounds for end in ends]) <= 15


def test_the_gradients_end_opposed_unless_welfares_has_vanished(ascents):
    opposed = 0
    for _, ascent in ascents:
        clearing, last = ascent.clearing, ascent.path[-1]
        assert ascent.path[0].violation > 0.5
        assert last.index == pytest.approx(clearing.chosen.jain_households, abs=1e-9)
        if clearing.chosen.jain_households > clearing.efficient.jain_households + 1e-4:
            assert last.cosine == pytest.approx(-1, abs=1e-5)
            opposed += 1
    assert opposed >= 3


@pytest.mark.slow
@pytest.mark.parametrize("solver", [Ipopt, Slsqp])
def test_no_peer_finds_more_welfare_at_the_same_fairness(ascents, solver):
    peer = Peer(ascents[0][0].grid, utility="log", solver=solver)
    for experiment, ascent in ascents:
        interval = peer.interval(experiment.households, WHOLESALE_PRICE, experiment.rules)
        efficient = peer.efficient(interval)
        # Common ascent ends near the efficient point, so the middle of the front is tried too.
        for ours in (ascent.clearing.chosen, experiment.front(3).points[1].chosen):
            theirs = peer.at_index(interval, efficient, ours.jain_households)
            assert theirs.solved
            assert interval.index(theirs, efficient) >= ours.jain_households - 1e-9
            assert theirs.welfare - ours.welfare <= 1e-6 * ours.welfare
            # A peer that merely failed to climb would prove nothing.
            assert theirs.welfare == pytest.approx(ours.welfare, rel=1e-6)


def read(path):
    with path.open(encoding="utf-8") as stream:
        return list(csv.DictReader(stream))


def column(rows, name):
    return np.array([float(row[name]) for row in rows])


@pytest.mark.slow
def test_the_command_draws_three_figures_and_writes_their_numbers(tmp_path, monkeypatch):
    monkeypatch.setattr(results, "RANDOM_STARTS", 12)
    folder = tmp_path / "new" / "paper"
    done = run("paper", str(folder))
    assert done.code == 0
    assert "12 random starts" in done.out
    for number in (7, 8, 9):
        assert imread(folder / f"figure{number}.png").std() > 0.05

    # The written numbers must follow from the written agents alone.
    agents, figure7 = read(folder / "agents.csv"), read(folder / "figure7.csv")
    owner = np.array([NAMES.index(row["aggregator"]) for row in agents])
    a, b, pv = (column(agents, name) for name in ("a", "b", "pv_kw"))
    power, price = (column(figure7, f"common_ascent_{name}") for name in ("power_kw", "dlmp"))
    consumption = np.maximum(a / price[owner] - 1 / b, 0)
    np.testing.assert_allclose(np.bincount(owner, consumption - pv), power, rtol=1e-7)
    shares, last = power / price / column(figure7, "agents"), read(folder / "figure8.csv")[-1]
    assert float(last["jain"]) == pytest.approx(shares.mean() ** 2 / np.mean(shares**2), abs=1e-8)
    assert float(last["welfare"]) == pytest.approx(a @ np.log1p(b * consumption), rel=1e-8)

    figure9 = read(folder / "figure9.csv")
    front, ends = figure9[:-12], figure9[-12:]
    assert {row["source"] for row in ends} == {"random start"}
    traced = np.interp(column(ends, "jain"), column(front, "jain"), column(front, "welfare"))
    np.testing.assert_allclose(column(ends, "welfare"), traced, rtol=1e-6)


def test_a_file_in_the_way_is_left_alone(tmp_path):
    (tmp_path / "taken").write_text("mine")
    done = run("paper", str(tmp_path / "taken"))
    assert (done.code, (tmp_path / "taken").read_text()) == (2, "mine")
    assert "Name another folder" in done.err
