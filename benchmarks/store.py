"""The size of a year's store, and the time to export it, before and after `compact`.

    python -m benchmarks.store SITE --date DAY [--days 365]

One day of the site is planned, checked in every interval and settled. Its runs are then stored
again for each of the following days, with their times moved.
"""

import argparse
import hashlib
import resource
import subprocess
import sys
import tempfile
from datetime import date, timedelta
from pathlib import Path

import pyarrow as pa
import pyarrow.compute as pc

import fairfeeder
from fairfeeder.flows.site.loading import Site, load_site
from fairfeeder.storage.validation import Validated


def moved(table: pa.Table, shift: timedelta) -> pa.Table:
    for at, field in enumerate(table.schema):
        if pa.types.is_timestamp(field.type):
            table = table.set_column(at, field, pc.add(table[field.name], shift))
    return table


def fill(site: Site, day: date, days: int, keys: dict[str, object]) -> None:
    fairfeeder.day_ahead(site.file, day, overrides=keys)
    for start in site.period(day).starts:
        fairfeeder.real_time(site.file, start.to_pydatetime(), overrides=keys)
    fairfeeder.settle(site.file, day, overrides=keys)
    store = site.store
    runs = [
        (run.record, {name: run.read(name) for name in run.record.tables}) for run in store.runs()
    ]
    for shift in map(timedelta, range(1, days)):
        for record, tables in reversed(runs):
            times = {"day": day + shift, "last_day": day + shift, "as_of": record.as_of + shift}
            with store.stage() as staged:
                staged.append(
                    Validated({name: moved(rows, shift) for name, rows in tables.items()})
                )
                staged.publish(record.model_copy(update={**times, "based_on": ()}))
        store.log_check(day + shift, moved(store.checks(day), shift))


def timed(site: Site, command: str, *arguments: str) -> tuple[float, bytes]:
    """The CPU seconds of a whole command, and what it printed."""
    before = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
    words = [command, str(site.file), *arguments, "--set", f"store={site.store.path}"]
    printed = subprocess.check_output([sys.executable, "-m", "fairfeeder", *words])
    return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before, printed


def measure(label: str, site: Site) -> str:
    files = [file.stat() for file in site.store.path.rglob("*") if file.is_file()]
    exporting, printed = timed(site, "export", "prices", "--in-force")
    megabytes = sum(file.st_blocks for file in files) * 512 / 1e6
    verifying, _ = timed(site, "verify")
    print(
        f"| {label} | {len(files):,} | {megabytes:,.0f} | {exporting:.1f} | {verifying:.1f} |",
        flush=True,
    )
    return hashlib.sha256(printed).hexdigest()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("site", type=Path)
    parser.add_argument("--date", type=date.fromisoformat, required=True)
    parser.add_argument("--days", type=int, default=365)
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        keys: dict[str, object] = {
            "store": folder,
            "real_time.threshold": 0,
            "real_time.floor_kw": 0,
        }
        site = load_site(options.site, keys)
        fill(site, options.date, options.days, keys)
        print("| Store | Files | MB on disk | `export prices --in-force`, s | `verify`, s |")
        print("|---|---:|---:|---:|---:|")
        before = measure("As written", site)
        seconds, printed = timed(site, "compact", "--before", "2199-01")
        is_same = measure("After `compact`", site) == before
    print(f"\n{printed.decode().strip()} It took {seconds:.0f} s.")
    print(f"The exports are {'identical' if is_same else 'DIFFERENT'}.")


if __name__ == "__main__":
    main()
