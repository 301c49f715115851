"""Time and memory of backtesting a year of the demo site, against a tenth of it.

python -m benchmarks.backtest [--days N] [--way local|workers|prefect]...
"""

import argparse
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import date, timedelta
from pathlib import Path

import psutil

from fairfeeder.example.demo import write_demo_site

FIRST_DAY = date(2023, 1, 1)
WAYS = {"local": ["--local"], "workers": ["--local", "--workers", "2"], "prefect": []}
_SAMPLE_SECONDS = 0.1
_NOT_ALL_OPTIMAL = 3


@dataclass(frozen=True)
class Cost:
    seconds: float
    cpu_seconds: float
    megabytes: float


def measure(arguments: Sequence[object], environment: Mapping[str, str] | None = None) -> Cost:
    """A whole fairfeeder command, with its workers and any Prefect server that it starts."""
    # -P keeps the working folder, which may be a clone, from taking the place of PYTHONPATH.
    command = [sys.executable, "-P", "-m", "fairfeeder", *map(str, arguments)]
    began, peak, cpu_seconds = time.perf_counter(), 0, dict[int, float]()
    with (
        tempfile.TemporaryFile("w+") as log,
        psutil.Popen(command, stdout=subprocess.DEVNULL, stderr=log, env=environment) as root,
    ):
        while root.poll() is None:
            with suppress(psutil.Error):
                peak = max(peak, _sample([root, *root.children(recursive=True)], cpu_seconds))
            time.sleep(_SAMPLE_SECONDS)
        seconds = time.perf_counter() - began
        if root.returncode not in (0, _NOT_ALL_OPTIMAL):
            log.seek(0)
            sys.exit(f"{' '.join(command)} ended with code {root.returncode}:\n{log.read()}")
    return Cost(seconds, sum(cpu_seconds.values()), peak / 1e6)


def backtest(site: Path, days: int, options: list[str]) -> Cost:
    span = "--from", FIRST_DAY, "--to", FIRST_DAY + timedelta(days - 1)
    cost = measure(["backtest", site, *span, *options])
    shutil.rmtree(site.parent / "store")
    return cost


def _sample(processes: list[psutil.Process], cpu_seconds: dict[int, float]) -> int:
    """Resident bytes, counting once the libraries that the processes share."""
    private = shared = 0
    for process in processes:
        memory = process.memory_info()
        mapped = getattr(memory, "shared", 0)
        private, shared = private + memory.rss - mapped, max(shared, mapped)
        cpu_seconds[process.pid] = sum(process.cpu_times()[:2])
    return private + shared


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--days", type=int, default=365)
    parser.add_argument("--homes", type=int, default=500)
    parser.add_argument("--way", action="append", choices=WAYS)
    given = parser.parse_args(arguments)
    few = max(given.days // 10, 1)
    print(
        f"| Options | {given.days} days: seconds | CPU seconds | Peak MB | {few} days: seconds "
        "| Peak MB | Time ratio | Memory ratio |\n|---|" + "---:|" * 7
    )
    with tempfile.TemporaryDirectory() as scratch:
        # Each site's files hold only its own days, so that reading them grows with the days too.
        sites = {
            days: write_demo_site(
                Path(scratch, str(days)), FIRST_DAY, days, homes=given.homes, with_devices=False
            )
            for days in (few, given.days)
        }
        for way in given.way or WAYS:
            short, long = (backtest(sites[days], days, WAYS[way]) for days in (few, given.days))
            options = f"`{' '.join(WAYS[way])}`" if WAYS[way] else "none (a temporary server)"
            print(
                f"| {options} | {long.seconds:.0f} | {long.cpu_seconds:.0f} | {long.megabytes:.0f} "
                f"| {short.seconds:.1f} | {short.megabytes:.0f} "
                f"| {long.seconds / short.seconds:.1f} | {long.megabytes / short.megabytes:.2f} |",
                flush=True,
            )


if __name__ == "__main__":
    main()
