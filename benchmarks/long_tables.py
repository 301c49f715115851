"""Reading a year of quarter hours from one long table, which is streamed.

    python -m benchmarks.long_tables [--homes N]

The synthetic files go to the temporary folder, one at a time. For 10,000 homes the CSV is 12 GB.
"""

import argparse
import resource
import sys
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from datetime import UTC, date, datetime
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.csv as csv
import pyarrow.parquet as parquet

from benchmarks.speed.markdown import Table
from fairfeeder.core.arrays import Ints
from fairfeeder.forecasts.households import read_roster
from fairfeeder.forecasts.interface import SourceContext
from fairfeeder.forecasts.settings import SourceSettings
from fairfeeder.forecasts.sources import open_measurement
from fairfeeder.readers.timegrid import delivery_days

ZONE = "Europe/Berlin"
YEAR = delivery_days(date(2024, 1, 1), date(2024, 12, 31), ZONE, 15)
CLOCK_CHANGE = date(2024, 10, 27)
_BATCH = 2**20
_LEVELS = 1499


def watt_hours(interval: Ints, home: Ints) -> Ints:
    return (interval * 7919 + home * 104729 + interval * home) % _LEVELS


def write(path: Path, homes: int, by_time: bool) -> None:
    names = [f"H{home:06}" for home in range(homes)]
    pd.DataFrame({"household": names, "bus": "a"}).to_csv(path.parent / "homes.csv", index=False)
    local = pd.to_datetime(YEAR.edges[:-1], unit="s", utc=True).tz_convert(ZONE).tz_localize(None)
    meters, stamps, energies = map(pa.array, (names, local, np.arange(_LEVELS) / 1000))
    schema = pa.schema({"meter": meters.type, "time": pa.timestamp("s"), "kWh": energies.type})
    if path.suffix == ".csv":
        writer = csv.CSVWriter(path, schema, write_options=csv.WriteOptions(quoting_style="none"))
    else:
        writer = parquet.ParquetWriter(path, schema)
    with writer:
        for first in range(0, homes * len(YEAR), _BATCH):
            rows = np.arange(first, min(first + _BATCH, homes * len(YEAR)))
            interval, home = np.divmod(rows, homes) if by_time else np.divmod(rows, len(YEAR))[::-1]
            values = energies.take(watt_hours(interval, home))
            writer.write_table(
                pa.table([meters.take(home), stamps.take(interval), values], schema=schema)
            )


def read(path: Path) -> dict[str, float]:
    roster = read_roster(path.parent / "homes.csv")
    context = SourceContext(path.parent, ZONE, "EUR", roster)
    meters = open_measurement(SourceSettings(path=path.name), "demand", context)
    costs = {}
    for name, first, last in (
        ("First day: seconds", CLOCK_CHANGE, CLOCK_CHANGE),
        ("Another day", date(2024, 5, 23), date(2024, 5, 23)),
        ("28 days", date(2024, 3, 10), date(2024, 4, 6)),
    ):
        period, began = delivery_days(first, last, ZONE, 15), time.process_time()
        read_kw = meters.read(period, datetime.now(UTC)).values
        costs[name] = time.process_time() - began
        homes = np.arange(len(roster.households))
        for interval, row in zip(np.searchsorted(YEAR.edges, period.edges), read_kw, strict=False):
            np.testing.assert_allclose(row, 4 * watt_hours(interval, homes) / 1000)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return costs | {"Peak MB": peak * (1 if sys.platform == "darwin" else 1024) / 1e6}


def in_own_process(job: Callable, *arguments: object) -> dict[str, float]:
    with ProcessPoolExecutor(1) as pool:
        return pool.submit(job, *arguments).result()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--homes", type=int, default=10_000)
    homes, rows = parser.parse_args().homes, []
    for suffix, order in (("parquet", "time"), ("parquet", "meter"), ("csv", "time")):
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder) / f"meters.{suffix}"
            in_own_process(write, path, homes, order == "time")
            size = {"File": f"{suffix} by {order}", "GB": path.stat().st_size / 1e9}
            rows.append(size | in_own_process(read, path))
    method = "CPU time of one run. Every value read is checked against the one written."
    print(Table(f"{homes * len(YEAR):,} rows", method, rows))


if __name__ == "__main__":
    main()
