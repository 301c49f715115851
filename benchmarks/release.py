"""Whole commands beside an earlier release, in one run, with their prices compared.

    python -m benchmarks.release [--site SITE --from DAY --to DAY] [--only NAME]... [--commit ID]

  history   a backtest of SITE on `history` forecasts, under `efficient` and `balanced`
  year      a year's backtest of the earlier release's demo site
  prefect   a day of that site through a temporary Prefect server, from the second run on

The earlier release is taken from this clone's history, and runs on the same libraries.
"""

import argparse
import compileall
import io
import os
import subprocess
import sys
import tarfile
import tempfile
from collections.abc import Sequence
from pathlib import Path
from statistics import median

import numpy as np
import pyarrow.parquet as pq

from benchmarks.backtest import FIRST_DAY, Cost, measure
from benchmarks.speed.markdown import Table

_ROOT = Path(__file__).resolve().parents[1]
_RELEASE_0_1_0 = "6030fa9"
_WRITE_DEMO = """
import datetime, pathlib, sys
from fairfeeder.example.demo import write_demo_site
folder, first_day, days = sys.argv[1:]
write_demo_site(pathlib.Path(folder), datetime.date.fromisoformat(first_day), int(days))
"""
_ON_HISTORY = (
    'forecasts.demand={source="history"}',
    'forecasts.pv={source="history"}',
    'measurements.demand={path="demand.csv",unit="kW"}',
    'measurements.pv={path="pv.csv",unit="kW"}',
)


class Comparison:
    def __init__(self, commit: str, scratch: Path) -> None:
        self._scratch, release = scratch, scratch / "release"
        archive = subprocess.check_output(["git", "archive", commit], cwd=_ROOT)
        with tarfile.open(fileobj=io.BytesIO(archive)) as files:
            files.extractall(release, filter="data")
        compileall.compile_dir(release, quiet=2)
        # With a home of its own, Prefect finds no server to use.
        common = {k: v for k, v in os.environ.items() if not k.startswith("PREFECT_")}
        self._today = common | {"PREFECT_HOME": str(scratch / "prefect")}
        self._earlier = self._today | {"PYTHONPATH": str(release)}

    def demo_site(self, days: int) -> Path:
        site = self._scratch / f"demo-{days}"
        command = [sys.executable, "-P", "-c", _WRITE_DEMO, site, str(FIRST_DAY), str(days)]
        subprocess.run(command, env=self._earlier, check=True)
        return site

    def row(self, name: str, command: Sequence[object], repeats: int = 1) -> dict[str, object]:
        """The two releases take turns, so that a drift in the machine's speed slows both."""
        turns = [
            [self._run(command, each) for each in (self._earlier, self._today)]
            for _ in range(repeats)
        ]
        earlier, today = ([cost for cost, _ in runs] for runs in zip(*turns, strict=True))
        before, after = (median(cost.seconds for cost in costs) for costs in (earlier, today))
        (_, old_prices), (_, new_prices) = turns[0]
        return {
            "Command": name,
            "Earlier: seconds": before,
            "Now: seconds": after,
            "Times as fast": before / after,
            "Earlier: peak MB": earlier[0].megabytes,
            "Now: peak MB": today[0].megabytes,
            "Largest gap in a price": float(np.abs(new_prices - old_prices).max()),
        }

    def _run(self, command: Sequence[object], environment: dict) -> tuple[Cost, np.ndarray]:
        with tempfile.TemporaryDirectory(dir=self._scratch) as store:
            cost = measure([*command, "--set", f"store='{store}'"], environment)
            (prices,) = Path(store).glob("*/*/*/prices.parquet")
            return cost, pq.read_table(prices, columns=["dlmp"])["dlmp"].to_numpy()


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--site", type=Path, help="with its readings in demand.csv and pv.csv")
    parser.add_argument("--from", dest="first_day")
    parser.add_argument("--to", dest="last_day")
    parser.add_argument("--only", action="append", choices=("history", "year", "prefect"))
    parser.add_argument("--commit", default=_RELEASE_0_1_0)
    given = parser.parse_args()
    wanted = given.only or [*["history"] * bool(given.site), "year", "prefect"]
    if "history" in wanted and not (given.site and given.first_day and given.last_day):
        parser.error("`history` needs --site, --from and --to")
    rows = []
    with tempfile.TemporaryDirectory() as scratch:
        comparison = Comparison(given.commit, Path(scratch))
        if "history" in wanted:
            command = ["backtest", given.site, "--from", given.first_day, "--to", given.last_day]
            command += ["--policy", "efficient", "--policy", "balanced", "--local"]
            command += [word for key in _ON_HISTORY for word in ("--set", key)]
            rows.append(comparison.row(f"Backtest of {given.site.name} on `history`", command, 3))
        if "year" in wanted:
            span = "--from", FIRST_DAY, "--to", FIRST_DAY.replace(month=12, day=31)
            command = ["backtest", comparison.demo_site(365), *span, "--local"]
            rows.append(comparison.row("Backtest of the demo's year", command))
        if "prefect" in wanted:
            command = ["day-ahead", comparison.demo_site(1), "--date", FIRST_DAY]
            comparison.row("The first run, which fills the caches", command)
            rows.append(comparison.row("`day-ahead` through a temporary server", command, 3))
    print(Table(f"Beside commit {given.commit}", "Medians of whole processes.", rows))


if __name__ == "__main__":
    main()
