"""One interval's clearing, timed beside the peers in this process."""

import math
import time
import tracemalloc
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from benchmarks.peers.market import Peer, PeerInput
from benchmarks.peers.solvers import Ipopt, Slsqp
from benchmarks.speed.cases import Cases, generated_cases, spread
from benchmarks.speed.markdown import Table
from fairfeeder.core.arrays import Floats
from fairfeeder.core.grid import Grid
from fairfeeder.core.market.results import Clearing

type Prices = tuple[Floats, ...]
"""Efficient, and then fair if the solver gives them; NaN where it failed."""

SAME_PRICE = 1e-4
# The loosest at which each keeps well within SAME_PRICE; ALMA's own tolerance is tighter.
_TOLERANCES = {Ipopt: 1e-7, Slsqp: 1e-6}
_DENSE_NODES = 150
_ALMA = "ALMA"


@dataclass
class Record:
    """One solver's results, with an entry for each interval."""

    milliseconds: list[float] = field(default_factory=list)
    """With the solvers taking turns on each interval, so that each finds the CPU's caches cold."""
    back_to_back: list[float] = field(default_factory=list)
    """With each solver running through all the intervals, as it would through a day."""
    steps: list[int] = field(default_factory=list)
    gaps: list[float] = field(default_factory=list)
    """From ALMA's prices; infinite if either failed, and absent if their problems differ."""

    @property
    def median_ms(self) -> float:
        return float(np.median(self.milliseconds))

    @property
    def agreement(self) -> dict[str, object]:
        same = sum(gap <= SAME_PRICE for gap in self.gaps)
        return {
            "Same prices": f"{same} of {len(self.gaps)}" if self.gaps else None,
            "Largest gap": max(self.gaps, default=None),
        }


def race(
    cases: Cases,
    peers: dict[str, Callable[[PeerInput], tuple[Prices, int]]],
    repeats: int,
    back_to_back: bool = False,
) -> dict[str, Record]:
    """The solvers take turns on each interval, so that all meet the same load on the machine."""
    records = {name: Record() for name in (_ALMA, *peers)}
    all_runs = []
    for hour in cases.hours:
        interval = PeerInput(len(cases.grid.connections), hour.households, hour.price, cases.rules)
        runs = {_ALMA: partial(cases.clear, hour)}
        runs |= {name: partial(solve, interval) for name, solve in peers.items()}
        all_runs.append(runs)
        # This first run is not timed, as it may build a peer's model.
        answers = {name: run() for name, run in runs.items()}
        times = np.median([[_cpu_ms(run) for run in runs.values()] for _ in range(repeats)], axis=0)
        for name, milliseconds in zip(runs, times.tolist(), strict=True):
            records[name].milliseconds.append(milliseconds)
        clearing = answers.pop(_ALMA)
        records[_ALMA].steps.append(clearing.rounds)
        for name, (prices, steps) in answers.items():
            records[name].steps.append(steps)
            has_budget = len(prices) == 2
            if has_budget or clearing.efficient.operator_surplus > 1e-5 * interval.money:
                records[name].gaps.append(_gap(interval, clearing, prices))
    if back_to_back:
        passes = [
            [[_cpu_ms(runs[name]) for runs in all_runs] for name in records] for _ in range(repeats)
        ]
        for record, row in zip(records.values(), np.median(passes, axis=0), strict=True):
            record.back_to_back = row.tolist()
    return records


def _cpu_ms(run: Callable[[], object]) -> float:
    began = time.process_time()
    run()
    return 1000 * (time.process_time() - began)


def _gap(interval: PeerInput, clearing: Clearing, prices: Prices) -> float:
    failed = not np.isfinite(prices).all()
    if failed or clearing.status != "optimal":
        return 0.0 if failed and clearing.status == "infeasible" else math.inf
    # Prices beyond an aggregator's range all clear the same power.
    clip = interval.curves.within_range
    ours = clearing.efficient.dlmp, clearing.chosen.dlmp
    return max(float(np.abs(clip(a) - clip(b)).max()) for a, b in zip(ours, prices, strict=False))


def _general(
    cases: Cases, solver: type[Ipopt | Slsqp]
) -> Callable[[PeerInput], tuple[Prices, int]]:
    peer = Peer(cases.grid, cases.rules.utility, solver, _TOLERANCES[solver])

    def solve(interval: PeerInput) -> tuple[Prices, int]:
        points = peer.clear(interval)
        prices = tuple(point.price if point.solved else point.price * np.nan for point in points)
        return prices, points[1].iterations

    return solve


def _pandapower(cases: Cases) -> Callable[[PeerInput], tuple[Prices, int]]:
    from benchmarks.peers.pandapower_model import PandapowerModel

    model = PandapowerModel(*cases.line_data)
    return lambda interval: ((model.efficient_prices(interval),), 0)


def beside_peers(cases: Cases, repeats: int, most_hours: int) -> Table:
    title = f"Congested intervals of {cases.name}"
    if not cases.hours or cases.rules.utility == "s-shaped":
        reason = "The peers have no S-shaped utility." if cases.hours else "There are none."
        return Table(title, reason, [])
    sample = Cases(cases.name, cases.grid, cases.rules, spread(cases.hours, most_hours))
    peers, left_out = {"IPOPT": _general(cases, Ipopt)}, ""
    if cases.grid.network.admittance.shape[0] <= _DENSE_NODES:
        peers["SLSQP"] = _general(cases, Slsqp)
    else:
        left_out += f" SLSQP is dense, and is left out above {_DENSE_NODES} nodes."
    if cases.line_data and cases.rules.utility == "quadratic":
        peers["pandapower OPF"] = _pandapower(cases)
    else:
        left_out += " pandapower is run only on a CSV feeder with quadratic utilities."
    records = race(sample, peers, repeats, back_to_back=True)
    ours = records[_ALMA]
    return Table(
        title,
        f"{len(sample.hours)} of {len(cases.hours)} intervals, each the median CPU time of "
        f"{repeats} run(s) from a cold start. The solvers take turns on each interval, or else run "
        "through all of them back to back. ALMA's time runs from "
        "households to published results. The peers' models are built, and each aggregator's "
        "curve is added up, outside their times. All give the efficient and then the balanced "
        "point, except pandapower: it gives the efficient point with no budget, and is compared "
        f"where the budget is slack. Prices are the same within {SAME_PRICE:g} per kWh." + left_out,
        [
            {
                "Solver": name,
                "Median ms": record.median_ms,
                "Mean ms": float(np.mean(record.milliseconds)),
                "Median / ALMA's": record.median_ms / ours.median_ms,
                "Mean / ALMA's": sum(record.milliseconds) / sum(ours.milliseconds),
                "Back to back: median ms": float(np.median(record.back_to_back)),
                "Back to back / ALMA's": float(
                    np.median(record.back_to_back) / np.median(ours.back_to_back)
                ),
                "Rounds or iterations": round(np.median(record.steps)) or None,
                **record.agreement,
            }
            for name, record in records.items()
        ],
    )


def beside_ipopt(bus_counts: Iterable[int], repeats: int) -> Table:
    rows = []
    for bus_count in bus_counts:
        cases = generated_cases(bus_count)
        ours, ipopt = race(cases, {"IPOPT": _general(cases, Ipopt)}, repeats).values()
        rows.append(
            {
                "Buses": bus_count,
                "Aggregators": len(cases.grid.connections),
                "ALMA ms": ours.median_ms,
                "IPOPT ms": ipopt.median_ms,
                "IPOPT / ALMA": ipopt.median_ms / ours.median_ms,
                "In the worst hour": float(min(np.divide(ipopt.milliseconds, ours.milliseconds))),
                "Rounds": round(np.median(ours.steps)),
                **ipopt.agreement,
            }
        )
    return Table(
        "Beside IPOPT, by size",
        "Synthetic radial feeders with 30 homes to an aggregator. Median CPU time for both points, "
        "over those of the day's two hours of most import and two of most export that are "
        "congested.",
        rows,
    )


def growth(title: str, sizes: Sequence[tuple[int, int]], repeats: int) -> Table:
    """`sizes` are buses and aggregators, of which one grows."""
    rows: list[dict] = []
    for bus_count, aggregator_count in sizes:
        cases = generated_cases(bus_count, aggregator_count, homes_each=10)
        ours, grid = race(cases, {}, repeats)[_ALMA], cases.grid
        tracemalloc.start()
        statuses = [cases.clear(hour).status for hour in cases.hours]
        peak_bytes = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        exponent = None
        if rows:
            grown = bus_count * aggregator_count / (rows[-1]["Buses"] * rows[-1]["Aggregators"])
            exponent = math.log(ours.median_ms / rows[-1]["Median ms"], grown)
        rows.append(
            {
                "Buses": bus_count,
                "Aggregators": aggregator_count,
                "Factorising ms": _cpu_ms(partial(Grid, grid.network, grid.connections)),
                "Median ms": ours.median_ms,
                "Slowest ms": max(ours.milliseconds),
                "Exponent": exponent,
                "Rounds": round(np.median(ours.steps)),
                "Arrays MB": peak_bytes / 1e6,
                "Optimal": f"{statuses.count('optimal')} of {len(statuses)}",
            }
        )
    return Table(
        title,
        "CPU time to clear a congested hour of a synthetic radial feeder with 10 homes to an "
        "aggregator. From the row above, time grows as size to the power of the exponent. Arrays "
        "are the peak that Python and NumPy allocate while clearing.",
        rows,
    )
