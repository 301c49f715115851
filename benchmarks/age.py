"""What three years of daily meter files cost each command, beside one month of them.

    python -m benchmarks.age [--homes 80] [--per-home]

The readings are synthetic. Each day has one file for all homes, or with --per-home one for each.
Every command runs once before it is measured, as on a site that has run until yesterday, and then
finds the newest day's files changed.
"""

import argparse
import os
import shutil
import subprocess
import sys
import tempfile
from datetime import UTC, date, datetime, timedelta
from pathlib import Path

import numpy as np

from fairfeeder.readers.timegrid import delivery_day

SITE = """\
name = "age"
timezone = "UTC"
currency = "EUR"
households = "households.csv"
feeder = { path = "feeder.csv", nominal_kv = 0.4 }
market = { retail_price = 0.3, tariff = 0.15 }
margins = { confidence = 0.95 }
forecasts.price = { path = "price.csv", unit = "EUR/MWh" }
measurements.grid = { path = "meters" }
"""


def write_day(folder: Path, day: date, homes: int, per_home: bool) -> None:
    stamps = [at.isoformat() for at in delivery_day(day, "UTC", 60).starts]
    kwh = np.random.default_rng(day.toordinal()).uniform(0.1, 0.9, (homes, 24))
    rows = [
        [f"H{home},{at},{kwh[home, n]:.3f},0\n" for n, at in enumerate(stamps)]
        for home in range(homes)
    ]
    for name, lines in enumerate(rows if per_home else [[line for own in rows for line in own]]):
        text = "meter,start,import (kWh),export (kWh)\n" + "".join(lines)
        (folder / "meters" / f"{name}_{day}.csv").write_text(text)


def write_site(folder: Path, today: date, days: int, homes: int, per_home: bool) -> None:
    (folder / "meters").mkdir(parents=True)
    (folder / "site.toml").write_text(SITE)
    (folder / "households.csv").write_text(
        "household,bus\n" + "".join(f"H{at},n{at % 8}\n" for at in range(homes))
    )
    lines = "".join(f"{f'n{at - 1}' if at else 'station'},n{at},0.01,0.004\n" for at in range(8))
    (folder / "feeder.csv").write_text("from_bus,to_bus,r_ohm,x_ohm\n" + lines)
    hours = [at for n in (-1, 0, 1) for at in delivery_day(today + timedelta(n), "UTC", 60).starts]
    (folder / "price.csv").write_text(
        "time,price\n" + "".join(f"{at.isoformat()},80\n" for at in hours)
    )
    for back in range(days):
        write_day(folder, today - timedelta(back), homes, per_home)


def measure(folder: Path, *arguments: object) -> tuple[float, float]:
    """CPU seconds and the peak in MB, of a process of its own."""
    command = [
        sys.executable,
        "-m",
        "fairfeeder",
        str(arguments[0]),
        str(folder),
        *map(str, arguments[1:]),
    ]
    environment = os.environ | {"FAIRFEEDER_CACHE": str(folder / "cache")}
    with tempfile.TemporaryFile("w+") as said:
        process = subprocess.Popen(command, env=environment, stdout=said, stderr=said)
        _, status, usage = os.wait4(process.pid, 0)
        process.returncode = os.waitstatus_to_exitcode(status)
        if process.returncode not in ((0, 3) if arguments[0] == "status" else (0,)):
            said.seek(0)
            raise SystemExit(said.read())
    return usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 1024


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--homes", type=int, default=80)
    parser.add_argument("--per-home", action="store_true")
    given, today = parser.parse_args(), datetime.now(UTC).date()
    yesterday = today - timedelta(1)
    commands = {
        "Plan": ("day-ahead", "--date", today, "--replace", "--local"),
        "Check": ("real-time", "--at", f"{today}T12:00", "--draft", "--local"),
        "Settlement": ("settle", "--date", yesterday, "--local"),
        "Status": ("status",),
    }
    found: dict[str, list[tuple[float, float]]] = {name: [] for name in ("First plan", *commands)}
    for days in (31, 1096):
        folder = Path(tempfile.mkdtemp())
        write_site(folder, today, days, given.homes, given.per_home)
        found["First plan"].append(measure(folder, "day-ahead", "--date", yesterday, "--local"))
        for name, arguments in commands.items():
            measure(folder, *arguments)
            write_day(folder, today, given.homes, given.per_home)
            found[name].append(measure(folder, *arguments))
        shutil.rmtree(folder)
    print("| Command | A month | Three years | Time | Memory |\n|---|--:|--:|--:|--:|")
    for name, ((young_s, young_mb), (old_s, old_mb)) in found.items():
        sizes = f"{young_s:.1f} s, {young_mb:.0f} MB | {old_s:.1f} s, {old_mb:.0f} MB"
        print(f"| {name} | {sizes} | {old_s / young_s:.2f} | {old_mb / young_mb:.2f} |")


if __name__ == "__main__":
    main()
