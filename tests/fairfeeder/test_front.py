from dataclasses import replace

import numpy as np
import pytest
from matplotlib.image import imread

from benchmarks import front as benchmark
from fairfeeder.core.market.clearing import clear_interval
from fairfeeder.core.market.front import index_of, trace_front
from fairfeeder.core.market.terms import Fairness
from fairfeeder.paper.experiment import WHOLESALE_PRICE, Experiment
from tests.support.cli import run
from tests.support.markets import random_case
from tests.support.shared import shared_path

CONGESTED = "2024-05-29T03:00"


@pytest.mark.parametrize("basis", ["need", "households"])
def test_fronts_run_from_the_efficient_point_and_trade_welfare_for_fairness(basis):
    with_trade_off = 0
    for seed in range(16):
        case = random_case(seed, basis=basis, policy="efficient")
        efficient, front = clear_interval(*case.arguments), trace_front(*case.arguments, 6)
        assert bool(front.points) == (efficient.status == "optimal")
        if front.points:
            assert front.points[0].chosen.welfare == pytest.approx(efficient.chosen.welfare)
            assert {point.status for point in front.points} == {"optimal"}
            assert (np.diff([index_of(p.chosen, basis) for p in front.points]) > 0).all()
            assert (np.diff([point.chosen.welfare for point in front.points[1:]]) <= 0).all()
            with_trade_off += len(front.points) > 3
    assert with_trade_off >= 4


def test_continuation_finds_the_floor_policys_points_in_fewer_rounds():
    experiment = Experiment(0, "direct")
    front, separately = experiment.front(21), 0
    assert (len(front.points), front.missed) == (21, 0)
    for point in front.points[1:]:
        floor = Fairness("households", "floor", point.chosen.jain_households)
        rules = replace(experiment.rules, fairness=floor)
        alone = clear_interval(experiment.grid, experiment.households, WHOLESALE_PRICE, rules)
        assert alone.chosen.welfare == pytest.approx(point.chosen.welfare, rel=1e-6)
        separately += alone.rounds
    assert front.rounds < 0.7 * separately


def test_the_benchmark_scores_both_methods():
    experiment = Experiment(0, "direct")
    case = experiment.grid, experiment.households, WHOLESALE_PRICE, experiment.rules
    coarse, fine, searched = (row[-1] for row in benchmark.compare(*case, {2}, 1))
    assert searched < coarse < fine < 1.1**2


def front(*arguments):
    return run("front", str(shared_path("sites/measured-37")), *arguments)


def marked(text, mark):
    (line,) = [line for line in text.splitlines() if mark in line]
    return [float(cell) for cell in line.split()[:8]]


def test_the_command_marks_the_efficient_and_the_chosen_point(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    done = front("--at", "2024-05-29T03:59")
    assert done.code == 0
    assert "2024-05-29 03:00 CEST" in done.out
    assert marked(done.out, "efficient")[2:4] == [0, 0]
    index, _, _, loss_pct, *_ = marked(done.out, "chosen (balanced)")
    assert loss_pct / 100 == pytest.approx(0.999 - index, abs=2e-6)
    (picture,) = tmp_path.iterdir()
    assert picture.name == "front-2024-05-29T0300+0200.png"
    assert imread(picture).std() > 0.05


def test_a_sites_name_stays_text_in_the_picture(tmp_path):
    picture = tmp_path / "front.SVG"
    settings = ("name=$\\frac$ <b> 東", "fairness.policy=floor", "fairness.target=0.98")
    done = front("--at", CONGESTED, "--output", str(picture), *(f"--set={s}" for s in settings))
    assert done.code == 0
    assert marked(done.out, "chosen (floor)")[0] == 0.98
    assert "<b>" not in picture.read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("arguments", "code", "said"),
    [
        (["--at", "2024-05-12T13:00", "--set", "market.tariff=0"], 0, "There is no front"),
        (["--at", CONGESTED, "--set", "feeder.min_voltage_pu=0.9999"], 3, "Broken: min_voltage"),
        (["--at", "noon"], 2, "is not a time"),
        (["--at", "2020-01-01T12:00"], 2, "outside the data"),
        (["--at", CONGESTED, "--output", "front.txt"], 2, "ends in .png"),
        (["--at", CONGESTED, "--output", "nowhere/front.png"], 2, "does not exist"),
    ],
)
def test_with_no_front_the_command_says_why(tmp_path, monkeypatch, arguments, code, said):
    monkeypatch.chdir(tmp_path)
    done = front(*arguments)
    assert done.code == code
    assert said in done.out + done.err
    assert not list(tmp_path.iterdir())
