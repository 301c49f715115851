"""Rounds to the efficient point from each kind of start.

    python -m benchmarks.warm_start SITE --from DAY --to DAY [--every N]

Each interval is cleared in all three supply modes. The contract is for half the mean demand.
"""

import argparse
import time
from collections import defaultdict
from dataclasses import replace
from datetime import date, timedelta

import numpy as np

from fairfeeder.core.market import problem
from fairfeeder.core.market.clearing import clear_interval
from fairfeeder.core.market.policies import Climber
from fairfeeder.core.market.starts import StartHistory, starting_load
from fairfeeder.core.market.terms import Fairness, Supply
from fairfeeder.flows.homes.sources import open_sources
from fairfeeder.flows.site.inputs import pull_forecasts
from fairfeeder.flows.site.loading import load_site
from fairfeeder.flows.site.market import open_market
from fairfeeder.flows.stored.plan import one_thread

LONG_HISTORY_DAYS = 14


def read_days(market, first, last):
    """Each day's intervals, as households and a wholesale price."""
    site, days = market.site, []
    sources = open_sources(site, market.roster)
    for offset in range((last - first).days + 1):
        day = first + timedelta(days=offset)
        forecast = pull_forecasts(sources, site.period(day), site.gate_closure(day))
        agents = market.agents(forecast.demand_kw, forecast.pv_kw)
        days.append(list(zip(agents, forecast.price.tolist(), strict=True)))
    return days


def compare(grid, rules, days, every=1):
    """By kind of start, each interval's rounds and milliseconds, on one day in `every`."""
    rules = replace(rules, fairness=Fairness(policy="efficient"))
    stored, measured = [], defaultdict(list)
    for number, day in enumerate(days):
        yesterday = StartHistory(rules, stored[-1] if stored else ())
        fortnight = StartHistory(rules, [s for past in stored[-LONG_HISTORY_DAYS:] for s in past])
        stored.append([])
        for households, price in day:
            last = yesterday.last
            if last is not None and number % every == 0:
                for kind in KINDS:
                    began = time.perf_counter()
                    market = problem.MarketProblem(grid, households, price, rules)
                    climber = Climber(market)
                    climber.efficient(_starting_load(kind, market, yesterday, fortnight))
                    measured[kind].append((climber.rounds, 1000 * (time.perf_counter() - began)))
            cleared = clear_interval(grid, households, price, rules, last).warm_start
            for keep in (yesterday.add, fortnight.add, stored[-1].append):
                keep(cleared)
    return {kind: np.array(rows) for kind, rows in measured.items()}


KINDS = ("cold", "unmoved", "moved", "history, 1 day", f"history, {LONG_HISTORY_DAYS} days")


def _starting_load(kind, market, yesterday, fortnight):
    if kind == "cold":
        return starting_load(market, None)
    if kind == "unmoved":
        # The old power, as far as households can take it today.
        aggregators = market.aggregators
        flexible_kw = yesterday.last.efficient_power_kw + aggregators.pv_kw
        return np.clip(flexible_kw, 0.0, aggregators.table.most_kw)
    if kind == "moved":
        return starting_load(market, yesterday.last)
    history = yesterday if kind == KINDS[3] else fortnight
    start = history.start_for(market.aggregators.households, market.wholesale_price)
    return starting_load(market, start)


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("site")
    parser.add_argument("--from", dest="first", type=date.fromisoformat, required=True)
    parser.add_argument("--to", dest="last", type=date.fromisoformat, required=True)
    parser.add_argument("--every", type=int, default=1, help="measure one day in this many")
    options = parser.parse_args(arguments)
    market = open_market(load_site(options.site))
    days = read_days(market, options.first, options.last)
    demand_kw = np.mean([households.demand_kw.sum() for day in days for households, _ in day])
    print("Mean rounds, and in brackets the time as a share of the cold start's.\n")
    print(f"| supply | intervals | {' | '.join(KINDS)} |\n{'|---' * (2 + len(KINDS))}|")
    for supply in (Supply(), Supply("contracted", demand_kw / 2), Supply("islanded")):
        with one_thread():
            found = compare(market.grid, replace(market.rules, supply=supply), days, options.every)
        # The median of each interval's own ratio, which other work on the machine hardly moves.
        cells = [
            f"{rows[:, 0].mean():.2f} ({np.median(rows[:, 1] / found['cold'][:, 1]):.2f})"
            for rows in found.values()
        ]
        print(f"| {supply.mode} | {len(found['cold'])} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
