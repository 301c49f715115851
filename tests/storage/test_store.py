import json
import shutil
import signal
import struct
import subprocess
import sys
from datetime import UTC, datetime, timedelta

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import fairfeeder
from fairfeeder.flows.site.loading import load_site
from fairfeeder.storage.in_force import Overlay, standing_plans
from fairfeeder.storage.store import StoreError
from fairfeeder.storage.validation import validate
from tests.support.cli import run
from tests.support.sites import DAY, SmallSite

KILLED_WHILE_WRITING = """
import os, signal, sys, pathlib, pyarrow.parquet as pq, fairfeeder
die = lambda *_, **__: os.kill(os.getpid(), signal.SIGKILL)
if sys.argv[2] == "table":
    pq.ParquetWriter.close = die
else:
    pathlib.Path.rename = die
fairfeeder.day_ahead(sys.argv[1], "2024-05-23", replace=True)
"""

WRITING_TOGETHER = """
import sys, fairfeeder, fairfeeder.flows.day_ahead as job
write = job.write_plan
def write_on_cue(*arguments):
    print("ready", flush=True)
    input()
    return write(*arguments)
job.write_plan = write_on_cue
fairfeeder.day_ahead(sys.argv[1], "2024-05-23")
"""


@pytest.fixture
def site(tmp_path):
    return SmallSite(tmp_path)


@pytest.mark.slow
@pytest.mark.skipif(not hasattr(signal, "SIGKILL"), reason="needs SIGKILL")
@pytest.mark.parametrize("moment", ["table", "rename"])
def test_a_killed_writer_leaves_the_previous_run_current(site, moment):
    previous = site.plan().run
    killed = subprocess.run([sys.executable, "-c", KILLED_WHILE_WRITING, site.path, moment])
    assert killed.returncode == -signal.SIGKILL
    assert list(site.store.glob(".staging/*/*.parquet"))
    assert list(fairfeeder.list_runs(site.path).run) == [previous]
    assert set(site.table("prices", in_force=True).run) == {previous}
    assert site.plan(replace=True).run > previous
    assert not list(site.store.glob(".staging/*"))


@pytest.mark.slow
def test_of_two_writers_at_once_both_are_stored_and_one_is_in_force(site):
    command = [sys.executable, "-c", WRITING_TOGETHER, site.path]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen(command, **pipes) as one, subprocess.Popen(command, **pipes) as other:
        assert [writer.stdout.readline() for writer in (one, other)] == ["ready\n"] * 2
        for writer in (one, other):
            print(file=writer.stdin, flush=True)
    assert (one.returncode, other.returncode) == (0, 0)
    runs = fairfeeder.list_runs(site.path)
    assert list(runs.draft) == [False, True]
    assert [len(site.table("households", run=run)) for run in runs.run] == [72, 72]


def test_a_run_in_the_making_survives_another_writer_and_is_written_in_pieces(site):
    opened = load_site(site.path)
    prices = opened.store.run(site.plan().run).read("prices")
    with opened.store.stage() as staged:
        for policy in ("balanced", "efficient"):
            piece = prices.append_column("policy", pa.repeat(policy, 48))
            staged.append(validate({"prices": piece.append_column("stage", [["day-ahead"] * 48])}))
            site.plan()
        first = DAY - timedelta(1)
        staged.publish(opened.record("backtest", first, datetime.now(UTC), last_day=DAY))
    assert site.table("prices", kind="backtest", date=DAY).policy.value_counts().tolist() == [
        48,
        48,
    ]
    assert "policy" not in site.table("prices", date=DAY)
    assert "a backtest. --in-force gives" in run("export", site, "prices").err
    assert site.table("prices", date=first).empty
    assert "policy" not in site.table("prices", in_force=True)


def test_a_run_records_what_it_was_made_from(site):
    result = site.plan(overrides={"fairness.policy": "efficient"})
    record = json.loads((result.path / "run.json").read_text())
    assert (record["format_version"], record["kind"]) == (1, "day-ahead")
    assert record["as_of"] == "2024-05-22T12:00:00Z"
    assert record["software_version"] == run("--version").out.split()[1]
    assert record["settings"]["fairness"]["policy"] == "efficient"
    assert "demand.csv" in json.dumps(record["inputs"]["forecasts"]["demand"])
    assert {file.stem for file in result.path.glob("*.parquet")} == set(record["tables"])
    assert site.table("forecasts").demand_kw.sum() == site.demand[24:].sum().sum()


def test_the_plan_in_force_is_the_last_decided_by_the_start(site):
    opened = load_site(site.path)
    day_ahead = opened.store.run(site.plan().run)
    midnight = opened.period(DAY).start

    def amend(hours, draft=False):
        as_of = midnight + timedelta(hours=hours)
        metrics = day_ahead.read("metrics", [("interval_start", ">=", as_of)])
        record = opened.record("real-time", DAY, as_of, draft=draft)
        with opened.store.stage() as staged:
            staged.append(validate({"metrics": metrics}))
            return staged.publish(record).record.id

    late, _tied, _overtaken = amend(20), amend(6), amend(11.2)
    early, noon, _draft = amend(6), amend(11.7), amend(15, draft=True)
    ruling = Overlay(standing_plans(opened.store, DAY)).parts("metrics")
    assert [(run.record.id, len(rows)) for run, rows in ruling] == [
        (day_ahead.record.id, 6),
        (early, 6),
        (noon, 8),
        (late, 4),
    ]


def test_a_clock_set_back_does_not_reorder_runs(site):
    first = site.plan()
    record = json.loads((first.path / "run.json").read_text())
    future = {"id": "21000101T000000-000000", "created_at": "2100-01-01T00:00:00Z"}
    (first.path / "run.json").write_text(json.dumps(record | future))
    first.path.rename(first.path.with_name(future["id"]))
    assert site.plan(replace=True).run == "21000101T000000-000001"


def test_older_runs_open_and_newer_formats_are_refused(site):
    folder = site.plan().path
    limits = folder / "metrics.parquet"
    pq.write_table(pq.read_table(limits).drop_columns("note"), limits)
    record = json.loads((folder / "run.json").read_text())
    del record["details"], record["checksums"]
    (folder / "run.json").write_text(json.dumps(record | {"unheard_of": 1}))
    assert site.table("metrics").note.isna().all()
    (folder / "run.json").write_text(json.dumps(record | {"format_version": 3}))
    with pytest.raises(StoreError, match="Upgrade fairfeeder"):
        site.table("metrics")


def test_a_damaged_run_is_named_and_does_not_cost_the_next_day(site):
    folder = fairfeeder.day_ahead(site.path, DAY - timedelta(1)).path
    (folder / "prices.parquet").write_bytes(b"PAR1")
    ran = run("export", site, "prices")
    assert (ran.code, "prices.parquet is damaged" in ran.err) == (1, True)
    assert site.plan().optimal


def test_no_harm_to_an_amendment_goes_unnoticed_in_the_bills(site):
    site.plan()
    site.meter(1.3 * site.demand, site.pv)
    folder = site.correct("22:00").path
    file = folder / "prices.parquet"
    content = bytearray(file.read_bytes())
    price = pq.read_table(file)["dlmp"][0].as_py()
    content[content.index(struct.pack("<d", price)) + 5] ^= 1
    file.write_bytes(content)
    with pytest.raises(StoreError, match=r"prices\.parquet is damaged"):
        site.settle()
    for text in ('{"format_version": "1"}', None):
        record = folder / "run.json"
        record.write_text(text) if text else record.unlink()
        with pytest.raises(StoreError, match=r"run\.json is damaged"):
            site.settle()
    shutil.rmtree(folder.parent)
    folder.parent.write_text("")
    with pytest.raises(StoreError, match="Cannot read"):
        site.settle()
