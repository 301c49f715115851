"""Whole processes: the time and peak memory of a command, reading and writing included."""

import json
import subprocess
import sys
import tempfile
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from datetime import date
from pathlib import Path

import numpy as np

from benchmarks.speed.cases import NETWORK_LIMITS
from benchmarks.speed.generated import (
    DAY,
    generate,
    write_crowded_site,
    write_generated_site,
    write_site_on_feeder,
)
from benchmarks.speed.markdown import Table
from fairfeeder.core.errors import FairfeederError
from fairfeeder.example.files import FileFormat
from fairfeeder.flows.site.loading import load_site
from fairfeeder.storage.store import Store

# A child inherits its parent's peak memory, so a small process stands between the two.
_LAUNCHER = """
import json, os, subprocess, sys, time
began = time.perf_counter()
child = subprocess.Popen(sys.argv[1:], stdout=subprocess.DEVNULL)
_, status, used = os.wait4(child.pid, 0)
child.returncode = os.waitstatus_to_exitcode(status)
peak = used.ru_maxrss * (1 if sys.platform == "darwin" else 1024)
seconds = time.perf_counter() - began, used.ru_utime + used.ru_stime
print(json.dumps([child.returncode, *seconds, peak / 1e6]))
"""
_NOT_ALL_OPTIMAL = 3


@dataclass(frozen=True)
class Planned:
    """`cost` and `outcome` are table cells."""

    cost: dict[str, float]
    outcome: dict[str, object]
    size: dict[str, int]


def run_command(*arguments: object) -> list[float]:
    """Seconds on the clock, seconds of CPU, and peak resident megabytes."""
    command = [sys.executable, "-m", "fairfeeder", *map(str, arguments)]
    done = subprocess.run(
        [sys.executable, "-c", _LAUNCHER, *command], capture_output=True, text=True, check=True
    )
    code, *cost = json.loads(done.stdout)
    if code not in (0, _NOT_ALL_OPTIMAL):
        raise FairfeederError(f"{' '.join(command)} ended with code {code}:\n{done.stderr}")
    return cost


def _median(costs: Sequence[Sequence[float]]) -> dict[str, float]:
    return dict(zip(("Seconds", "CPU seconds", "Peak MB"), np.median(costs, axis=0), strict=True))


def plan_day(site: Path, day: date, repeats: int) -> Planned:
    """Each run has an empty store of its own, so the site's is left alone."""
    costs = []
    for _ in range(repeats):
        with tempfile.TemporaryDirectory() as store:
            options = "--date", day, "--local", "--set", f"store='{store}'"
            costs.append(run_command("day-ahead", site, *options))
            run = next(Store(Path(store)).runs())
            metrics, limits = (run.read(name).to_pandas() for name in ("metrics", "limits"))
            size = {
                "Buses": len(run.read("buses")),
                "Aggregators": len(run.read("prices")) // len(metrics),
                "Households": len(run.read("roster")),
            }
    outcome = {
        "Clearing seconds": float(metrics["solve_ms"].sum()) / 1000,
        "Congested": limits["interval_start"][limits["kind"].isin(NETWORK_LIMITS)].nunique(),
        "Optimal": f"{(metrics['status'] == 'optimal').sum()} of {len(metrics)}",
    }
    return Planned(_median(costs), outcome, size)


def start_up(site: Path, name: str, day: date, repeats: int) -> Table:
    # The first run fills the caches of files and of compiled modules.
    helps = [run_command("--help") for _ in range(2 * repeats + 2)][1:]
    planned = plan_day(site, day, repeats)
    return Table(
        "Whole commands",
        f"Medians. The day is {day} of {name}: {planned.outcome['Congested']} intervals are "
        f"congested, and {planned.outcome['Optimal']} optimal.",
        [
            {"Command": "`fairfeeder --help`", **_median(helps)},
            {"Command": "`fairfeeder day-ahead --local`", **planned.cost},
        ],
    )


def by_households(counts: Iterable[int], formats: Iterable[FileFormat], repeats: int) -> Table:
    rows = []
    for file_format in formats:
        before = None
        for count in counts:
            with tempfile.TemporaryDirectory() as scratch:
                site = write_crowded_site(Path(scratch, "crowded"), count, file_format)
                planned = plan_day(site, DAY, repeats)
            cost = planned.cost
            rows.append(
                {
                    "Files": file_format,
                    "Households": count,
                    **cost,
                    "CPU / row above": before and cost["CPU seconds"] / before["CPU seconds"],
                    "Memory / row above": before and cost["Peak MB"] / before["Peak MB"],
                    **planned.outcome,
                }
            )
            before = cost
    return Table(
        "Growth with households",
        "The whole `day-ahead --local` process for 24 hours, with a column for each household in "
        "its forecasts. The feeder is the demo's, uprated so that it is as congested at each size.",
        rows,
    )


def large_feeder(file: Path | None, home_count: int) -> Table:
    rows = []
    with tempfile.TemporaryDirectory() as scratch:
        if file:
            sites = {
                f"{file.name}, loads {done}": write_site_on_feeder(
                    Path(scratch, action), file, home_count, action
                )
                for action, done in (("keep", "kept"), ("drop", "replaced"))
            }
            homes = (
                "They add a fifth to the file's loads where those are kept, and have the same "
                "peak where they replace them."
            )
        else:
            market = generate(home_count // 2, home_count * 12 // 100, home_count)
            sites = {"synthetic": write_generated_site(Path(scratch, "large"), market)}
            homes = "The feeder is radial and balanced."
        for name, site in sites.items():
            planned, feeder = plan_day(site, DAY, 1), load_site(site).settings.feeder
            band = {"Band, pu": f"{feeder.min_voltage_pu:.3f} to {feeder.max_voltage_pu:.3f}"}
            rows.append({"Feeder": name, **planned.size, **band, **planned.cost, **planned.outcome})
    return Table(
        "A day on a large feeder",
        f"The whole `day-ahead --local` process, once, for synthetic homes, half with PV. {homes} "
        "The band allows 85% of the fall and of the rise in voltage that their forecasts cause.",
        rows,
    )
