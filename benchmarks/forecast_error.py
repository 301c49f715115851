"""The error of `history` beside "same hour yesterday" and "same hour last week".

    python benchmarks/forecast_error.py SITE [SITE ...]

Each day is forecast at noon of the day before, from the site's measurement files, or from its
forecast files where it has none. At that noon, yesterday's afternoon is still to come, so
"yesterday" takes the afternoon before it. "hindsight" is the same hour yesterday throughout, which
nobody could know then; it is shown for scale. Errors are of each aggregator's total, as a share of
the mean total. The exit code is 1 unless `history` beats both forecasts that can be made.
"""

import argparse
import sys
import time
import tomllib
from datetime import datetime, timedelta
from pathlib import Path
from zoneinfo import ZoneInfo

import numpy as np

from fairfeeder.forecasts.households import read_roster
from fairfeeder.forecasts.interface import SourceContext
from fairfeeder.forecasts.settings import SourceSettings
from fairfeeder.forecasts.sources import inspect, open_forecast, open_measurement
from fairfeeder.readers.tables import read_text
from fairfeeder.readers.timegrid import DAY, delivery_day

METHODS = ("history", "yesterday", "last week", "hindsight")
WARM_UP_DAYS = 8


def aggregator_errors(folder, quantity):
    """Each method's errors and the truth, intervals by aggregators, and the seconds per day."""
    site = tomllib.loads(read_text(folder / "site.toml"))
    keys = site.get("measurements", {}).get(quantity) or site["forecasts"].get(quantity)
    if keys is None:
        return None
    roster = read_roster(folder / site["households"])
    context = SourceContext(folder, site["timezone"], site["currency"], roster)
    minutes, zone = site.get("interval_minutes", 60), ZoneInfo(context.timezone)
    meters = open_measurement(SourceSettings(**keys), quantity, context)
    history = open_forecast(SourceSettings(source="history"), quantity, context, meters)
    first, last = inspect(meters, minutes, datetime.now(zone)).span
    members = np.eye(len(roster.aggregators))[roster.aggregator]

    rows, seconds = [], []
    day = first.astimezone(zone).date() + timedelta(days=WARM_UP_DAYS)
    while (period := delivery_day(day, context.timezone, minutes)).end <= last:
        noon = datetime(day.year, day.month, day.day, 12, tzinfo=zone) - timedelta(days=1)
        started = time.process_time()
        forecast = history.read(period, noon).values
        seconds.append(time.process_time() - started)
        truth, hindsight, day_before, last_week = (
            meters.read(period.shifted(-days * DAY // period.seconds, len(period)), last).values
            for days in (0, 1, 2, 7)
        )
        known = period.shifted(-DAY // period.seconds, len(period)).ended_by(noon)
        yesterday = np.vstack([hindsight[:known], day_before[known:]])
        rows.append(np.stack([truth, forecast, yesterday, last_week, hindsight]) @ members)
        day += timedelta(days=1)
    totals = np.concatenate(rows, axis=1)
    totals = totals[:, ~np.isnan(totals).any(axis=(0, 2))]
    return totals[1:] - totals[0], totals[0], seconds


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("sites", nargs="+", type=Path, metavar="SITE", help="a site's folder")
    print(f"| Site | Quantity | Days | Error | {' | '.join(METHODS)} | ms a day |")
    print("|---|---|--:|---|--:|--:|--:|--:|--:|")
    always_best = True
    for folder in parser.parse_args().sites:
        for quantity in ("demand", "pv"):
            if (result := aggregator_errors(folder, quantity)) is None:
                continue
            errors, truth, seconds = result
            for name, size in (
                ("mean absolute", np.abs(errors).mean(axis=(1, 2))),
                ("root mean square", np.sqrt((errors**2).mean(axis=(1, 2)))),
            ):
                shares = " | ".join(f"{share:.1%}" for share in size / truth.mean())
                print(
                    f"| {folder.name} | {quantity} | {len(seconds)} | {name} | {shares} "
                    f"| {1000 * np.median(seconds):.1f} |"
                )
                always_best &= size[:3].argmin() == 0
    return 0 if always_best else 1


if __name__ == "__main__":
    sys.exit(main())
