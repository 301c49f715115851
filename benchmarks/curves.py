"""How much longer a tight hour takes to clear when inverters follow curves.

    python -m benchmarks.curves [SITE]

Each hour is cleared cold, with and without a curve, in turn. Its demand is raised until a limit
binds in both, since a curve often cures the hour. Every roof is rated at its highest forecast.
"""

import argparse
import time
from dataclasses import replace
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.speed.cases import Cases, generated_cases, is_congested, site_cases, spread
from fairfeeder.core.grid import Grid
from fairfeeder.core.inverters import Curve, Curves
from fairfeeder.core.market.clearing import clear_interval
from fairfeeder.flows.site.inverters import VOLT_VAR

_REPEATS = 5


def ratios(cases: Cases, curve: Curve) -> np.ndarray:
    """Of CPU time, by hour."""
    plain = cases.grid
    band = plain.min_voltage_pu, plain.max_voltage_pu
    grids = plain, Grid(plain.network, plain.connections, *band, Curves(curve, at_night=True))
    rating_kva = np.max([hour.households.pv_kw for hour in cases.hours], axis=0)
    found = []
    for hour in spread(cases.hours, 20):
        for factor in (1.0, 1.15, 1.3, 1.5):
            demand_kw = factor * hour.households.demand_kw
            homes = replace(hour.households, demand_kw=demand_kw, inverter_kva=rating_kva)
            terms = homes, hour.price, cases.rules
            if all(is_congested(clear_interval(grid, *terms)) for grid in grids):
                seconds = np.zeros((_REPEATS, 2))
                for repeat, which in np.ndindex(seconds.shape):
                    began = time.process_time()
                    clear_interval(grids[which], *terms)
                    seconds[repeat, which] = time.process_time() - began
                found.append(np.divide(*seconds.min(axis=0)[::-1]))
                break
    return np.array(found)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("site", nargs="?", type=Path)
    site = parser.parse_args().site
    print("| Feeder | Curve | Tight hours | Time, median | Worst |\n|---|---|--:|--:|--:|")
    with threadpool_limits(1):
        for cases in [*([site_cases(site)] if site else []), *map(generated_cases, (37, 500))]:
            low, high = cases.grid.min_voltage_pu, cases.grid.max_voltage_pu
            steep = [(low, 0.44), (low + 0.01, 0), (high - 0.01, 0), (high, -0.44)]
            for name, points in (("`ieee-1547`", VOLT_VAR["ieee-1547"]), ("Steep", steep)):
                if len(found := ratios(cases, Curve(points))):
                    figures = f"{len(found)} | {np.median(found):.2f} | {found.max():.2f}"
                    print(f"| {cases.name} | {name} | {figures} |", flush=True)


if __name__ == "__main__":
    main()
