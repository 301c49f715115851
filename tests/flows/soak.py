"""A month of operation in which everything goes wrong: python -m tests.flows.soak [--days 31]

A synthetic street with a battery, a car and a heat pump goes through the steps that `serve` takes,
on a simulated clock. Its processes are killed in mid-write, readings come late or wrong and are
corrected, and sources vanish. Its statements must equal those of a run that settles the same plans
once, on the right readings.
"""

import argparse
import multiprocessing
import os
import shutil
import signal
import sys
import tempfile
from collections import Counter
from contextlib import contextmanager, suppress
from datetime import date, datetime, time, timedelta
from pathlib import Path

import numpy as np
import pandas as pd

import fairfeeder
from fairfeeder.flows.billing.ledger import Ledger
from fairfeeder.flows.day_ahead import plan_day
from fairfeeder.flows.orchestration import backlog
from fairfeeder.flows.real_time import correct_day
from fairfeeder.flows.settlement import settle_day
from fairfeeder.flows.site.loading import load_site
from fairfeeder.flows.site.months import Month
from fairfeeder.flows.statements import state_month
from fairfeeder.storage.packing import pack_day
from fairfeeder.storage.verification import verify_store
from tests.support.device_sites import ZONE, DeviceSite

EVE = date(2024, 9, 30)
"""Its month is closed early, and then corrected. The next has a day of 25 hours."""
MONTH = Month.of(EVE).next
ONE_DAY = timedelta(1)
AT_ONCE = timedelta(0)
WRITES = ("open", "os.mkdir", "os.rename", "os.remove", "shutil.rmtree")


def operate(path, now, writes_left):
    """What `serve` and a treasurer would do at this moment, up to a kill."""
    site = load_site(path)

    def die_in_time(event, arguments):
        nonlocal writes_left
        is_read = event == "open" and not arguments[2] & (os.O_WRONLY | os.O_RDWR)
        if event in WRITES and not is_read and str(arguments[0]).startswith(str(site.store.path)):
            writes_left -= 1
            if writes_left == 0:
                os.kill(os.getpid(), signal.SIGKILL)

    sys.addaudithook(die_in_time)
    today, roster = site.day_of(now), Ledger(site).roster
    # A dead source is bad input. Any other error ends the process, and fails the test.
    for day in backlog.days_to_plan(site, now, AT_ONCE):
        with suppress(fairfeeder.InputError):
            plan_day(site, day, request=backlog.plan_request(site, day, now), now=now)
    if roster.members_on(today).any():
        with suppress(fairfeeder.InputError):
            correct_day(site, now)
    for day in backlog.days_past_settlement(site, now, AT_ONCE):
        with suppress(fairfeeder.InputError):
            if backlog.reason_not_to_settle(site, day, now) is None:
                settle_day(site, day, request=backlog.settlement_request(site, day))
    with suppress(fairfeeder.InputError):
        state_month(site, Month.of(EVE), close=True)
    for day in site.store.days("real-time"):
        if day < today:
            pack_day(site.store, day)


class Street(DeviceSite):
    def __init__(self, path, days):
        super().__init__(path, EVE, days_before=3, days_after=days + 2)
        self.billed_days = [EVE + later * ONE_DAY for later in range(days + 1)]
        self.edit("site.toml", 'path = "demand.csv"\nunit = "kW"', 'source = "history"')
        self.edit("site.toml", "metered_demand.csv", "meters/*.csv")
        self.add('[billing]\nrule = "metered"\nrebate = "energy"\nprice_cap = 1.0\n')
        homes = {"ash": "near", "birch": "far", "cedar": "far"}
        rows = [f"{name},{bus},{EVE},{self.billed_days[-1]}\n" for name, bus in homes.items()]
        (path / "households.csv").write_text("household,bus,from,until\n" + "".join(rows))
        (path / "meters").mkdir()


class Soak:
    def __init__(self, folder, days, seed):
        self.random, self.events = np.random.default_rng(seed), Counter()
        self.street = street = Street(folder / "disturbed", days)
        self.site = load_site(street.path)
        self.day_of = street.starts.tz_convert(ZONE).date
        self.readings = street.demand * self.random.uniform(0.7, 1.4, street.demand.shape)
        self.read_until = 0
        # For one home a day: whether its readings are late or wrong, and for how many days.
        self.faults = {
            day: (self.random.choice(list(street.demand)), *self.random.integers([0, 1], [2, 5]))
            for day in street.billed_days
        }
        self.faults[EVE] = "ash", True, 2
        # The first plan needs a past, which only a member's meter has.
        street.write("demand.csv", street.demand)
        street.edit(
            "site.toml",
            'source = "history"',
            'source = "history"\nfallback = { path = "demand.csv", unit = "kW" }',
        )
        self.processes = multiprocessing.get_context("forkserver")
        self.processes.set_forkserver_preload(["__main__", "pandera.pandas"])

    def deliver(self, now, everything=False):
        """Devices do as the plan in force says, and the meter files follow with their faults."""
        street = self.street
        ended = self.readings.index[self.read_until : street.starts.searchsorted(now)]
        self.read_until += len(ended)
        for day in sorted(set(ended.tz_convert(ZONE).date)):
            with suppress(fairfeeder.InputError):
                planned = street.table("households", date=day, in_force=True)
                drawn = planned.pivot(index="interval_start", columns="household").device_kw
                self.readings.loc[ended] += drawn.reindex(ended).fillna(0)
        for day, (home, is_wrong, delay) in self.faults.items():
            right = self.readings[: self.read_until][self.day_of[: self.read_until] == day]
            is_mended = everything or self.site.day_of(now) > day + int(delay) * ONE_DAY
            if len(right):
                first = right[home] + 1 if is_wrong else right[home] if is_mended else np.nan
                street.write(f"meters/{day}.csv", right.assign(**{home: first}))
            if is_wrong and is_mended:
                street.write(f"meters/{day}-corrected.csv", right[[home]])

    @contextmanager
    def dead_sources(self):
        names = [n for n in ("price.csv", "meters", "heat.csv") if self.random.random() < 0.1]
        paths = [self.street.path / name for name in names]
        self.events["dead sources"] += len(paths)
        for path in paths:
            path.rename(path.with_suffix(".away"))
        yield
        for path in paths:
            path.with_suffix(".away").rename(path)

    def step(self, now, writes_left=-1):
        process = self.processes.Process(target=operate, args=(self.street.path, now, writes_left))
        process.start()
        process.join()
        assert process.exitcode in (0, -signal.SIGKILL)
        self.events["kills"] += bool(process.exitcode)

    def live(self, hours):
        days = self.street.billed_days
        self.step(self.site.gate_closure(EVE))
        for now in (datetime.combine(d, time(h), self.site.zone) for d in days for h in hours):
            self.deliver(now)
            with self.dead_sources():
                self.step(now, int(self.random.integers(1, 80)))
                if self.random.random() < 0.7:
                    self.step(now)
        now = datetime.combine(days[-1] + ONE_DAY, time(7), self.site.zone)
        self.deliver(now, everything=True)
        self.step(now)
        assert not verify_store(self.site.store).damage
        self.events.update(fairfeeder.list_runs(self.street.path).kind)
        fairfeeder.statements(self.street.path, str(MONTH), close=True)
        return self.street.table("statements", in_force=True)

    def undisturbed(self):
        calm = Street(self.street.path.with_name("undisturbed"), len(self.street.billed_days) - 1)
        calm.write("meters/all.csv", self.readings)
        for name in ("day-ahead", "real-time", "shared"):
            shutil.copytree(self.street.store / name, calm.store / name)
        for day in calm.billed_days:
            fairfeeder.settle(calm.path, day)
        for month in (EVE, str(MONTH)):
            fairfeeder.statements(calm.path, month, close=True)
        return calm.table("statements", in_force=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--days", type=int, default=31, choices=range(2, 32), metavar="2..31")
    parser.add_argument(
        "--hours", type=int, nargs="+", default=[7, 11, 15, 19], help="of the checks"
    )
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        soak = Soak(Path(folder).resolve(), options.days, options.seed)
        found, expected = soak.live(options.hours), soak.undisturbed()
    print(", ".join(f"{count} {what}" for what, count in soak.events.items()))
    print(found.drop(columns="run").to_string(index=False))
    # What was corrected after the first month closed is on the second month's statements.
    own_lines = [
        rows[rows.month == str(MONTH)].drop(columns=["correction", "total", "run"])
        for rows in (found, expected)
    ]
    pd.testing.assert_frame_equal(*own_lines, check_exact=True)
    totals = [rows.groupby("household").total.sum().round(2) for rows in (found, expected)]
    pd.testing.assert_series_equal(*totals, check_exact=True)
    assert soak.events["kills"] and found.correction.any() and not found.estimated_kwh[3:].any()
    print("The statements equal those of the undisturbed run.")


if __name__ == "__main__":
    main()
