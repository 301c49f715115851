"""Run the experiment, write its figures and their numbers, and say what it found."""

import csv
import io
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from fairfeeder.core.arrays import Floats
from fairfeeder.core.errors import FairfeederError, InputError, Problem
from fairfeeder.core.market.results import Allocation, Clearing
from fairfeeder.example.ieee37 import AGGREGATOR_BUSES
from fairfeeder.flows.summaries.layout import Summary
from fairfeeder.paper import figures
from fairfeeder.paper.experiment import NAMES, Ascent, Experiment, total_utility
from fairfeeder.reports.pictures import rendered

FRONT_POINTS = 61
RANDOM_STARTS = 100


@dataclass(frozen=True)
class Results:
    experiment: Experiment
    ascent: Ascent
    front: list[Allocation]
    ends: list[Clearing]
    """Of the random starts."""

    @property
    def points(self) -> dict[str, Allocation]:
        clearing = self.ascent.clearing
        return {
            "efficient": clearing.efficient,
            "common ascent": clearing.chosen,
            "fairest": self.front[-1],
        }

    @property
    def optimal_ends(self) -> list[Allocation]:
        return [end.chosen for end in self.ends if end.status == "optimal"]


def reproduce(folder: Path, seed: int) -> Summary:
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except FileExistsError, NotADirectoryError:
        message = "A file is in the way of this folder."
        raise InputError(Problem(str(folder), "", message, "Name another folder.")) from None
    results = run(seed)
    for name, content in _files(results).items():
        (folder / name).write_bytes(content)
    title = f"The ALMA paper's experiment, on synthetic agents (seed {seed})"
    failed = len(results.ends) - len(results.optimal_ends)
    warnings = (f"{failed} random start(s) did not converge and are not drawn.",) if failed else ()
    return Summary(title, tuple(_findings(results)), warnings, str(folder))


def run(seed: int) -> Results:
    experiment = Experiment(seed)
    ascent, front = experiment.from_small_start(), experiment.front(FRONT_POINTS)
    if ascent.clearing.status != "optimal" or not front.points:
        raise FairfeederError(f"The solver did not converge on seed {seed}.")
    ends = [experiment.from_random_start().clearing for _ in range(RANDOM_STARTS)]
    return Results(experiment, ascent, [point.chosen for point in front.points], ends)


def _files(results: Results) -> dict[str, bytes]:
    experiment, points, path = results.experiment, results.points, results.ascent.path
    households = experiment.households
    assert households.utility_a is not None and households.utility_b is not None
    by_aggregator: dict[str, Iterable[object]] = {
        "aggregator": NAMES,
        "bus": AGGREGATOR_BUSES,
        "agents": experiment.agents,
        "distance_ohm": experiment.distance_ohm,
    }
    for name, point in points.items():
        prefix = name.replace(" ", "_")
        by_aggregator |= {f"{prefix}_power_kw": point.power_kw, f"{prefix}_dlmp": point.dlmp}
    drawn = [*results.front, *(end.chosen for end in results.ends)]
    traced = len(results.front)
    return {
        "agents.csv": _table(
            aggregator=[NAMES[owner] for owner in households.aggregator],
            a=households.utility_a,
            b=households.utility_b,
            pv_kw=households.pv_kw,
        ),
        "figure7.png": rendered(figures.allocations(experiment.distance_ohm, points)),
        "figure7.csv": _table(**by_aggregator),
        "figure8.png": rendered(figures.progress(path)),
        "figure8.csv": _table(
            step=range(len(path)),
            welfare=[step.welfare for step in path],
            jain=[step.index for step in path],
            cosine=[step.cosine for step in path],
            violation=[step.violation for step in path],
        ),
        "figure9.png": rendered(figures.trade_off(results.front, results.optimal_ends)),
        "figure9.csv": _table(
            source=["front"] * traced + ["random start"] * len(results.ends),
            welfare=map(total_utility, drawn),
            jain=[point.jain_households for point in drawn],
            status=["optimal"] * traced + [end.status for end in results.ends],
            rounds=[""] * traced + [end.rounds for end in results.ends],
        ),
    }


def _table(**columns: Iterable[object]) -> bytes:
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(columns)
    writer.writerows(map(_cell, row) for row in zip(*columns.values(), strict=True))
    return text.getvalue().encode()


def _cell(value: object) -> object:
    if isinstance(value, float):
        return "" if math.isnan(value) else f"{value:.10g}"
    return value


def _findings(results: Results) -> Iterable[tuple[str, str]]:
    experiment, clearing = results.experiment, results.ascent.clearing
    efficient, distance = clearing.efficient, experiment.distance_ohm
    yield "Market", f"{len(NAMES)} aggregators of {experiment.agents.sum()} agents in all"
    for name, point in results.points.items():
        yield (
            "Figure 7",
            f"{name}: welfare {total_utility(point):,.2f}, index {point.jain_households:.4f}, "
            f"unit costs {point.dlmp.min():.3f} to {point.dlmp.max():.3f}",
        )
    yield (
        "Figure 7",
        f"without fairness, distance correlates {_correlation(distance, efficient.dlmp)} with unit "
        f"cost and {_correlation(distance, efficient.power_kw / experiment.agents)} with power "
        "per agent",
    )
    cosine = results.ascent.path[-1].cosine
    ending = "the efficient point" if math.isnan(cosine) else f"a cosine of {cosine:.6f}"
    yield "Figure 8", f"{clearing.rounds} rounds, ending at {ending}"
    indices = [end.jain_households for end in results.optimal_ends]
    if indices:
        yield (
            "Figure 9",
            f"{len(indices)} random starts end at an index of {min(indices):.4f} to "
            f"{max(indices):.4f}, in a median of {_median_rounds(results.ends):g} rounds",
        )


def _correlation(first: Floats, second: Floats) -> str:
    return f"{np.corrcoef(first, second)[0, 1]:+.2f}"


def _median_rounds(clearings: Sequence[Clearing]) -> float:
    return float(np.median([clearing.rounds for clearing in clearings]))
