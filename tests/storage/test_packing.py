import json
import shutil
import zipfile
from datetime import timedelta
from pathlib import Path

import duckdb
import pandas as pd
import pytest

import fairfeeder
from fairfeeder.flows.site.loading import load_site
from fairfeeder.storage.in_force import standing_plans
from fairfeeder.storage.packing import pack_day
from tests.compatibility.snapshot import RELEASES
from tests.fairfeeder.test_reference import example
from tests.support.cli import run
from tests.support.sites import DAY, Folder, SmallSite, copy_of

ALWAYS = {"real_time.threshold": 0, "real_time.floor_kw": 0}


@pytest.fixture(scope="module")
def operated(tmp_path_factory):
    """Amended in mid-interval, out of order, twice at one moment and as a draft; then settled."""
    site = SmallSite(tmp_path_factory.mktemp("operated"), min_voltage=0.97)
    site.plan()
    for scale, clock in enumerate(["09:20", "18:00", "13:00", "18:00", "20:00"], 11):
        site.meter(scale / 10 * site.demand, site.pv)
        assert site.correct(clock, replace=True, draft=clock == "20:00", overrides=ALWAYS).run
    site.settle()
    return site


@pytest.fixture
def site(operated, tmp_path):
    return copy_of(operated, tmp_path)


def what_is_in_force(site):
    """As fairfeeder gives it, and as the manual's recipes do."""
    found = [site.table(name, in_force=True) for name in ("prices", "limits", "settlement")]
    found.append(site.table("prices", in_force=True, household="ash"))
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(site.path)
        exec(example("reference/tables.md", "python"), names := {})
        with duckdb.connect(config={"autoinstall_known_extensions": False}) as database:
            by_sql = database.sql(example("reference/tables.md", "sql")).df()
    for rows in (names["prices"], by_sql):
        rows = rows.sort_values(["interval_start", "aggregator"], ignore_index=True)
        assert (
            rows.dlmp.tolist()
            == found[0].sort_values(["interval_start", "aggregator"]).dlmp.tolist()
        )
    return found


def assert_same(found, expected):
    for one, other in zip(found, expected, strict=True):
        pd.testing.assert_frame_equal(one, other)


def files(site):
    return [file for file in site.store.rglob("*") if file.is_file()]


@pytest.mark.slow
def test_the_sites_own_tables_are_stored_once(site):
    assert len(list(site.store.rglob("roster*.parquet"))) == 2
    assert len(site.table("roster", kind="real-time")) == 3


def test_compaction_loses_nothing(site):
    def everything():
        runs = fairfeeder.list_runs(site.path)
        tables = [site.table("forecasts", run=each) for each in runs.run[:-1]]
        return [runs, site.table("roster", kind="real-time"), *tables, *what_is_in_force(site)]

    before, count = everything(), len(files(site))
    held = standing_plans(load_site(site.path).store, DAY)[1]
    files_of_a_run = len(list(held.path.iterdir()))
    assert "Packed 0 runs" in run("compact", site, "--before", "2024-05").out
    assert "Packed 5 runs of 1 day" in run("compact", site).out
    assert len(files(site)) == count - 4 * files_of_a_run
    assert_same(everything(), before)
    assert len(held.read("metrics")) == 14
    assert "Packed 0 runs" in run("compact", site).out
    assert "read 7 runs: no damage" in run("verify", site).out
    assert run("report", site).code == 0
    site.settle()
    assert site.table("settlement").total.equals(before[-2].total)


def test_a_packed_day_can_be_amended_again(site, tmp_path_factory):
    unpacked = copy_of(site, tmp_path_factory.mktemp("unpacked"))
    run("compact", site)
    for each in (site, unpacked):
        assert each.correct("11:00", replace=True, overrides=ALWAYS).run
    assert what_is_in_force(site)[0].dlmp.equals(unpacked.table("prices", in_force=True).dlmp)
    assert "Packed 6 runs" in run("compact", site).out


@pytest.mark.slow
@pytest.mark.parametrize("direction", ["packing", "unpacking"])
def test_a_kill_after_any_rename_changes_nothing_in_force(site, tmp_path_factory, direction):
    """A kill leaves the files as they are at that moment, so each moment is copied and examined."""
    store, expected, moments = load_site(site.path).store, what_is_in_force(site), []
    rename = Path.rename

    def rename_and_copy(path, target):
        rename(path, target)
        moments.append(copy_of(site, tmp_path_factory.mktemp("killed")))

    if direction == "unpacking":
        pack_day(store, DAY)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Path, "rename", rename_and_copy)
        if direction == "packing":
            pack_day(store, DAY)
        else:
            site.correct("21:00", draft=True, overrides=ALWAYS)
    assert len(moments) >= 6
    for killed in moments:
        assert_same(what_is_in_force(killed), expected)
        assert (run("verify", killed).code, run("compact", killed).code) == (0, 0)
        assert len(list(killed.store.glob("real-time/*/*"))) == 1
        assert killed.table("prices", in_force=True).equals(expected[0])


def test_a_day_with_a_damaged_run_is_not_packed(site):
    next(site.store.glob("real-time/*/*/voltages.parquet")).write_bytes(b"PAR1")
    before = sorted(files(site))
    ran = run("compact", site)
    assert (ran.code, "2024-05-23 is left as it is" in ran.err) == (1, True)
    assert sorted(files(site)) == before


def flip_a_bit(file):
    content = bytearray(file.read_bytes())
    content[len(content) // 2] ^= 1
    file.write_bytes(content)


def edit_the_record(file):
    file.write_text(json.dumps(json.loads(file.read_text()) | {"draft": True}))


def swap_for_anothers(file):
    shutil.copyfile(max(file.parents[1].glob("*/prices.parquet")), file)


@pytest.mark.parametrize(
    ("pattern", "harm"),
    [
        ("day-ahead/*/*/voltages.parquet", flip_a_bit),
        ("settlement/*/*/operator.parquet", Path.unlink),
        ("settlement/*/*/run.json", edit_the_record),
        ("real-time/*/*/run.json", lambda file: file.write_text("")),
        ("real-time/*/*/prices.parquet", swap_for_anothers),
        ("real-time/*/*", shutil.rmtree),
        ("shared/roster-*", flip_a_bit),
        ("checks/*.parquet", lambda file: file.write_bytes(b"")),
        ("feeders/*/feeder.csv", flip_a_bit),
        ("real-time/*/*/runs.zip", flip_a_bit),
        ("real-time/*/*/runs.zip", lambda file: file.write_bytes(b"PK")),
        ("real-time/*/*/runs.zip", Path.unlink),
    ],
)
def test_any_damage_is_named_by_verify_and_by_check(site, pattern, harm):
    if "zip" in pattern:
        run("compact", site)
    harmed = min(site.store.glob(pattern))
    harm(harmed)
    verified, checked = run("verify", site), run("check", site)
    assert (verified.code, checked.code) == (1, 2)
    assert harmed.name in verified.out or harmed.parent.name in verified.out
    assert "no problems found" not in checked.out


def test_export_writes_nothing_rather_than_half_a_table(site):
    fairfeeder.day_ahead(site.path, DAY - timedelta(1))
    swap_for_anothers(min(site.store.glob("real-time/*/*/prices.parquet")))
    ran = run("export", site, "prices", "--in-force")
    assert (ran.code, ran.out, "prices.parquet is damaged" in ran.err) == (1, "", True)


def test_the_first_releases_runs_are_verified_by_reading_and_can_be_packed(tmp_path):
    with zipfile.ZipFile(RELEASES / "0.1.0.zip") as archive:
        archive.extractall(tmp_path)
    site = Folder(tmp_path, DAY)
    assert "no damage; 4 have no checksums" in run("verify", site).out
    assert site.correct("20:00", replace=True, overrides=ALWAYS).run
    before = what_is_in_force(site)
    assert "Packed 2 runs" in run("compact", site).out
    assert_same(what_is_in_force(site), before)
    flip_a_bit(next(site.store.glob("backtest/*/*/settlement.parquet")))
    assert run("verify", site).code == 1
