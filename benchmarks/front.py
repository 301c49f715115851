"""The traced front against pymoo's NSGA-II, by hypervolume and time.

    python -m benchmarks.front                     the paper's experiment
    python -m benchmarks.front SITE --at TIME      one interval of a site

Both evaluate the same model. NSGA-II searches the aggregators' prices, within a box drawn about
the traced front, and has a fixed supply met for it by a repair.
"""

import argparse
import time

import numpy as np
from pymoo.algorithms.moo.nsga2 import NSGA2
from pymoo.core.problem import ElementwiseProblem
from pymoo.indicators.hv import HV

from fairfeeder.core.market.clearing import fairness_indices
from fairfeeder.core.market.front import index_of, trace_front
from fairfeeder.core.market.point import Subproblem
from fairfeeder.core.market.policies import Climber
from fairfeeder.core.market.problem import MarketProblem
from fairfeeder.core.market.starts import starting_load
from fairfeeder.flows.site.loading import load_site
from fairfeeder.flows.stored.plan import one_thread
from fairfeeder.front import read_interval
from fairfeeder.paper.experiment import WHOLESALE_PRICE, Experiment

POPULATION = 100
# Of the supply. Any looser, and a point could gain welfare from power that it was not given.
_SUPPLY_MET = 1e-7


class Prices(ElementwiseProblem):
    def __init__(self, market, front):
        efficient = Climber(market).efficient(starting_load(market, None))
        fairness = fairness_indices(market, efficient)[market.rules.fairness.basis]
        self.market, self.subproblem, self.evaluations = (
            market,
            Subproblem(market, True, fairness),
            0,
        )
        prices = np.array([point.chosen.dlmp for point in front.points])
        margin = 0.1 * np.ptp(prices)
        super().__init__(
            n_var=prices.shape[1],
            n_obj=2,
            n_ieq_constr=1,
            xl=prices.min() - margin,
            xu=prices.max() + margin,
        )

    def _evaluate(self, prices, out):
        market = self.market
        point = self._at(market.aggregators.flexible_kw_at(prices))
        for _ in range(8 * (market.rules.supply.mode != "market")):
            short_kw = market.fixed_supply_kw - point.flow.import_kw if point else 0.0
            if abs(short_kw) <= _SUPPLY_MET * market.power_unit:
                break
            slope = point.network.sensitivities.import_gradient @ point.flexible_kw
            point = self._at(point.flexible_kw * (1 + short_kw / slope))
        out["F"] = [-point.welfare, -point.index] if point else [0.0, 0.0]
        out["G"] = [np.maximum(point.constraints - _SUPPLY_MET, 0).sum() if point else 1e3]

    def _at(self, flexible_kw):
        self.evaluations += 1
        return self.subproblem.at(flexible_kw)


def compare(grid, households, price, rules, generations, seeds):
    """Rows of method, evaluations, seconds and hypervolume; NSGA-II's are medians over seeds.

    Objectives are scaled so that the front's ends are 0 and 1, and the reference point is 1.1.
    """

    def traced(count):
        began = time.process_time()
        front = trace_front(grid, households, price, rules, count)
        seconds = time.process_time() - began
        chosen = [point.chosen for point in front.points]
        losses = -np.array([[p.welfare, index_of(p, rules.fairness.basis)] for p in chosen])
        return front, losses, seconds

    front, finest, _ = traced(POPULATION)
    if len(finest) < 2:
        raise SystemExit("This interval has no trade-off to compare.")

    def volume(losses):
        scaled = (losses - finest.min(axis=0)) / np.ptp(finest, axis=0)
        return HV(ref_point=np.full(2, 1.1))(scaled) if len(losses) else 0.0

    rows = []
    for count in (21, POPULATION):
        found, losses, seconds = traced(count)
        rows.append((f"ALMA, {count} points", found.rounds, seconds, volume(losses)))
    runs = []
    for seed in range(seeds):
        problem = Prices(MarketProblem(grid, households, price, rules), front)
        search = NSGA2(POPULATION).setup(
            problem, termination=("n_gen", max(generations)), seed=seed
        )
        began, marks = time.process_time(), []
        for generation in range(1, max(generations) + 1):
            search.next()
            if generation in generations:
                losses = search.pop.get("F")[search.pop.get("G")[:, 0] <= 0]
                marks.append((problem.evaluations, time.process_time() - began, volume(losses)))
        runs.append(marks)
    for generation, medians in zip(sorted(generations), np.median(runs, axis=0), strict=True):
        rows.append((f"NSGA-II, {generation} generations", *medians))
    return rows


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("site", nargs="?")
    parser.add_argument("--at")
    parser.add_argument("--generations", type=int, nargs="+", default=[20, 100, 400])
    parser.add_argument("--seeds", type=int, default=3)
    options = parser.parse_args(arguments)
    if options.site:
        if not options.at:
            parser.error("a site needs --at")
        interval = read_interval(load_site(options.site), options.at)
        market = interval.market
        case = market.grid, interval.households, interval.wholesale_price, market.rules
    else:
        experiment = Experiment(0, "direct")
        case = experiment.grid, experiment.households, WHOLESALE_PRICE, experiment.rules
    with one_thread():
        rows = compare(*case, set(options.generations), options.seeds)
    print("| method | evaluations | seconds | time ratio | hypervolume |\n|---|---|---|---|---|")
    for method, evaluations, seconds, volume in rows:
        ratio = seconds / rows[0][2]
        print(f"| {method} | {evaluations:,.0f} | {seconds:.2f} | {ratio:,.1f} | {volume:.3f} |")


if __name__ == "__main__":
    main()
