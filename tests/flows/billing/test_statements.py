import json
import os
import signal
import subprocess
import sys
import zipfile
from datetime import UTC, datetime
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest

import fairfeeder
from fairfeeder.flows.site.loading import load_site
from fairfeeder.flows.site.months import parse_month
from fairfeeder.flows.statements import month_so_far, month_to_draft
from tests.compatibility.snapshot import RELEASES
from tests.support.cli import run
from tests.support.community import DAYS, FAIR
from tests.support.sites import DAY, Folder

MONTHS = ["2024-03", "2024-04", "2024-05"]
MONEY = ["energy_amount", "tariff_amount", "rebate", "correction", "total"]


def state(site, month, *options):
    return run("statements", site, "--month", month, "--skip-unplanned", *options)


def final_bills(site, tariff):
    rows = site.table("settlement", in_force=True)
    return (rows.total + tariff * rows.tariff_kwh).groupby(rows.household).sum()


def test_a_month_is_the_sum_of_its_days_worked_out_here(settled):
    table = settled.state("2024-03").table.set_index("household")
    march = settled.during(DAYS[0]) | settled.during(DAYS[1])
    net = (settled.demand.cedar - settled.pv.cedar)[march]
    prices = settled.table("prices", in_force=True).query("aggregator == 'far'")
    energy = (net * prices.set_index("interval_start").dlmp).sum()
    cedar = table.loc["cedar"]
    assert cedar.import_kwh == pytest.approx(net.clip(lower=0).sum(), abs=5e-4)
    assert cedar.export_kwh == pytest.approx(-net.clip(upper=0).sum(), abs=5e-4)
    assert cedar.energy_amount == round(energy, 2)
    assert cedar.tariff_amount == round(0.2 * settled.demand.cedar[march].sum(), 2)
    cost = settled.table("operator", first_day=DAYS[0], last_day=DAYS[1]).cost.sum()
    assert round(table.total.sum(), 2) == round(cost + 0.2 * settled.demand[march].sum().sum(), 2)
    assert not table.loc["empty", MONEY].any()
    assert table.total.twin == table.total.birch


@pytest.mark.slow
@pytest.mark.parametrize(("seed", "currency", "unit"), [(0, "EUR", "0.01"), (1, "JPY", "1")])
def test_statements_sum_to_the_final_bills_whatever_is_corrected(planned, seed, currency, unit):
    random, site = np.random.default_rng(seed), planned
    site.edit("site.toml", '"EUR"', f'"{currency}"')
    site.edit("site.toml", "EUR/MWh", f"{currency}/MWh")
    for record in site.store.glob("*/*/*/run.json"):
        record.write_text(json.dumps(json.loads(record.read_text()) | {"currency": currency}))
    site.list_members(f"ash,near,,,{DAYS[1]}", f"joiner,far,,{DAYS[2]},", without=["ash"])
    site.demand["joiner"] = 0.7

    def settle_with_other_readings(day):
        site.demand.loc[site.during(day)] *= random.uniform(0.7, 1.2, site.demand.shape[1])
        site.meter(site.demand.mask(random.random(site.demand.shape) < 0.1), site.pv)
        site.on(day).settle(overrides=FAIR if random.random() < 0.5 else {})

    for day in DAYS:
        settle_with_other_readings(day)
    closed = {}
    for month in MONTHS:
        for day in (DAYS[0], random.choice(DAYS)):
            settle_with_other_readings(day)
        site.state(MONTHS[-1], draft=True)
        assert state(site, month, "--close").code == 0
        closed[month] = (site.path / "statements" / month / "statements.csv").read_text()

    stated = run("export", site, "statements", "--in-force").csv(
        converters=dict.fromkeys(MONEY, Decimal)
    )
    lines = stated.energy_amount + stated.tariff_amount - stated.rebate + stated.correction
    assert (lines == stated.total).all()
    assert not (stated[MONEY] % Decimal(unit)).any(axis=None)
    paid, owed = stated.groupby("household").total.sum().astype(float), final_bills(site, 0.2)
    assert (paid - owed).abs().max() < len(MONTHS) * float(unit)
    assert abs(paid.sum() - owed.sum()) <= len(MONTHS) * float(unit) / 2
    leaver = stated.query("household == 'ash' and month > '2024-03'")
    assert len(leaver)
    assert (leaver.total == leaver.correction).all()
    for month, text in closed.items():
        assert state(site, month).code == 0
        assert (site.path / "statements" / month / "statements.csv").read_text() == text


def test_a_correction_is_carried_once_and_by_the_next_open_month_alone(settled):
    march = settled.state("2024-03", close=True).table.set_index("household").total
    assert "2024-03 is closed" in settled.on(DAYS[0]).settle().warnings[-1]
    assert not settled.state("2024-04").table.correction.any()
    settled.demand.loc[settled.during(DAYS[0]), "ash"] += 1
    settled.meter(settled.demand, settled.pv)
    settled.on(DAYS[0]).settle()
    assert not settled.state("2024-05").table.correction.any()
    april = settled.state("2024-04", close=True).table.set_index("household")
    rows = settled.table("settlement", first_day=DAYS[0], last_day=DAYS[1], household="ash")
    final = rows.total.sum() + 0.2 * rows.tariff_kwh.sum()
    assert march.ash + april.correction.ash == pytest.approx(final, abs=0.01)
    assert april.correction.ash > 24 * 0.2
    assert not settled.state("2024-05", close=True).table.correction.any()


def test_settlements_that_were_deleted_are_not_refunded(settled):
    settled.state("2024-03", close=True)
    (settled.store / "settlement" / str(DAYS[0])).rename(settled.path / "elsewhere")
    april = settled.state("2024-04")
    assert not april.table.correction.any()
    assert "no longer has the settlements of 2024-03-30" in april.warnings[0]


def test_a_month_with_days_not_settled_is_only_a_draft(planned):
    planned.on(DAYS[1]).settle()
    ran = run("statements", planned, "--month", "2024-03")
    assert (ran.code, "not settled: 2024-03-01 to 2024-03-30." in ran.err) == (2, True)
    assert "not settled: 2024-03-30." in state(planned, "2024-03", "--close").err
    assert not (planned.path / "statements").exists()
    assert "draft: it lacks 2024-03-30" in state(planned, "2024-03", "--draft").out
    assert "They leave out 30 March" in (planned.path / "statements/2024-03/ash.html").read_text()


def test_bad_requests_are_refused_and_change_nothing(settled):
    def refused(*arguments):
        files = sorted(settled.path.rglob("*"))
        ran = state(settled, *arguments)
        assert (ran.code, sorted(settled.path.rglob("*"))) == (2, files)
        return ran.err

    assert "Close 2024-03 first" in refused("2024-04", "--close")
    assert "A draft cannot be closed" in refused("2024-03", "--close", "--draft")
    assert "Write it as 2024-05" in refused("March")
    assert "No day of this month is settled" in refused("2023-03", "--draft")
    assert "not a folder" in refused("2024-03", "--close", "--output", settled.path / "pv.csv")
    assert state(settled, "2024-03", "--close").code == 0
    assert "closed already" in refused("2024-03", "--close")
    assert "still open: 2024-04" in refused("2024-05", "--close")
    assert "A later month, 2024-03" in refused("2024-02", "--close")
    assert "is in EUR" in refused("2024-04", "--set", "currency=USD")
    settled.list_members("ash,far,,2024-04-01,")
    assert "overlap those in line 2" in refused("2024-04", "--close")


@pytest.mark.slow
def test_days_billed_to_other_members_are_pointed_out(settled):
    settled.list_members(f"ash,near,,,{DAYS[0]}", without=["ash"])
    assert "now gives: 2024-03-31. Settle them again" in settled.state("2024-03").warnings[0]


KILLED_AT_THE_RENAME = """
import os, pathlib, signal, sys
import fairfeeder
rename = pathlib.Path.rename
def rename_and_die(self, target):
    if sys.argv[2] == "after":
        rename(self, target)
    os.kill(os.getpid(), signal.SIGKILL)
pathlib.Path.rename = rename_and_die
fairfeeder.statements(sys.argv[1], "2024-03", close=True, skip_unplanned=True)
"""


@pytest.mark.slow
@pytest.mark.skipif(os.name == "nt", reason="needs SIGKILL")
@pytest.mark.parametrize("moment", ["before", "after"])
def test_a_kill_while_closing_leaves_the_month_closed_or_open(settled, moment):
    expected = settled.state("2024-03").table
    command = [sys.executable, "-c", KILLED_AT_THE_RENAME, settled.path, moment]
    assert subprocess.run(command, timeout=120).returncode == -signal.SIGKILL
    assert state(settled, "2024-03", "--close").code == (0 if moment == "before" else 2)
    result = settled.state("2024-03")
    assert not result.draft
    pd.testing.assert_frame_equal(result.table, expected)


def test_bills_of_the_first_release_go_into_statements(tmp_path):
    with zipfile.ZipFile(RELEASES / "0.1.0.zip") as archive:
        archive.extractall(tmp_path)
    old = fairfeeder.statements(tmp_path, DAY, skip_unplanned=True).table
    again = json.loads((Folder(tmp_path, DAY).settle().path / "run.json").read_text())
    assert again["settings"]["feeder"]["controls"] == "frozen"
    new = fairfeeder.statements(tmp_path, DAY, skip_unplanned=True, close=True).table
    assert old.tariff_amount.min() > 0
    pd.testing.assert_frame_equal(old, new)


def test_last_month_is_due_for_a_draft_once_for_each_change(settled):
    site, now = load_site(settled.path), datetime(2024, 4, 2, tzinfo=UTC)
    assert month_to_draft(site, now) is None
    text = (settled.path / "households.csv").read_text()
    (settled.path / "households.csv").write_text(text.replace(",,,\n", f",,{DAYS[0]},\n"))
    assert str(month_to_draft(site, now)) == "2024-03"
    settled.state("2024-03")
    assert month_to_draft(site, now) is None
    settled.on(DAYS[1]).settle()
    assert str(month_to_draft(site, now)) == "2024-03"
    settled.state("2024-03", close=True)
    assert month_to_draft(site, now) is None


def test_the_month_so_far_is_given_without_being_stored(planned):
    planned.on(DAYS[1]).settle()
    site, bills = load_site(planned.path), planned.table("settlement", household="birch")
    so_far = month_so_far(site, parse_month("2024-03")).tables["statements"].to_pandas()
    assert so_far.set_index("household").import_kwh.birch == pytest.approx(bills.import_kwh.sum())
    assert month_so_far(site, parse_month("2024-04")).tables["statements"].num_rows == 0
    assert "statements" not in set(fairfeeder.list_runs(planned.path).kind)
