"""Every release's names still exist, and its store still opens whole."""

import json
import zipfile

import pyarrow.parquet as pq
import pytest

import fairfeeder
from fairfeeder.storage.runs import PACK
from tests.compatibility.snapshot import RELEASES, offered_names
from tests.support.cli import run
from tests.support.sites import DAY, Folder


@pytest.fixture(params=sorted(RELEASES.glob("*.zip")), ids=lambda file: file.stem)
def released(request, tmp_path):
    with zipfile.ZipFile(request.param) as archive:
        archive.extractall(tmp_path)
    return Folder(tmp_path, DAY)


def test_no_name_is_withdrawn(released):
    promised = set(json.loads((released.path / "names.json").read_text()))
    assert len(promised) > 300
    assert promised - offered_names(released.path) == set()


@pytest.mark.slow
def test_every_stored_table_opens_whole(released):
    runs = fairfeeder.list_runs(released.path)
    recorded = released.store.glob("*/*/*/run.json")
    assert {"backtest", "day-ahead", "real-time", "settlement"} <= set(runs.kind)
    assert len(runs) == sum(len(json.loads(f.read_text()).get("packed", ())) or 1 for f in recorded)
    for file in released.store.glob("*/*/*/*.parquet"):
        if file.with_name(PACK).exists():
            continue  # A pack is no run of its own. Its runs are read by `verify` and `report`.
        stored, found = pq.read_table(file), released.table(file.stem, run=file.parent.name)
        assert len(found) == stored.num_rows
        assert set(stored.column_names) <= set(found.columns)
    assert run("verify", released).code == 0
    for stored_run in runs.run[runs.kind != "statements"]:
        page = released.path / f"{stored_run}.html"
        assert run("report", released, "--run", stored_run, "--output", page).code == 0


def test_its_plans_settle_to_the_same_bills(released):
    before = released.table("settlement", in_force=True)
    released.settle()
    after = released.table("settlement", in_force=True)
    assert set(after.run) != set(before.run)
    assert after.total.tolist() == pytest.approx(before.total.tolist(), abs=1e-9)
