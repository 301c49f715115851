"""Where inputs come from, what is said about them, and what happens when they are bad or gone."""

import os
import subprocess
import sys
from contextlib import suppress
from datetime import timedelta

import pytest

import fairfeeder
from fairfeeder.core.errors import InputError
from fairfeeder.flows.backtest import chunk
from tests.flows.backtest.streets import Street, assert_same
from tests.support.cli import run

SOURCES = ("demand", "pv", "price", "metered_demand", "metered_pv")


def remove_sources(site):
    for name in (*SOURCES, "households"):
        (site.path / f"{name}.csv").unlink()


@pytest.mark.slow
def test_a_site_without_measurements_gets_the_day_ahead_stage_and_is_told(tmp_path):
    site = Street(tmp_path)
    site.without_meters()
    ran = run(*site.arguments, "--local")
    assert ran.code == 0
    assert "no measurements, so this is the day-ahead stage alone" in ran.out
    assert "The demand, PV and price forecasts are taken as known in advance" in ran.out
    assert set(site.rows("prices").stage) == set(site.rows("scores").stage) == {"day-ahead"}
    scores, billed = site.rows("scores"), site.rows("settlement", policy="balanced")
    assert scores.violation_hours[0] > 0 == scores.violation_hours[1]
    assert scores.demand_error_kw.isna().all()
    assert (billed.real_time_amount == 0).all()
    assert billed.rebate.sum() == pytest.approx(site.rows("metrics").operator_surplus.sum())


@pytest.mark.slow
def test_history_is_not_called_known_in_advance(tmp_path):
    site = Street(tmp_path)
    site.forecast_from_history()
    (warning,) = site.backtest().warnings
    assert warning.startswith("The price forecast is taken as known in advance")


@pytest.mark.slow
def test_days_with_bad_data_are_reported_and_the_others_go_on(tmp_path):
    site = Street(tmp_path, days=5)
    whole = site.backtest()
    days = [site.day + timedelta(offset) for offset in range(5)]
    site.demand.loc[site.moment("08:00", days[0]), "birch"] = -3.0
    site.write("demand.csv", site.demand)
    site.metered_demand.loc[site.moment("08:00", days[3])] = 95.0
    site.meter(site.metered_demand[~site.on(site.metered_demand, days[1])], site.metered_pv)
    ran = run(*site.arguments, "--local")

    assert ran.code == 3
    report = site.rows("days")
    assert report.replayed.tolist() == [False, False, True, False, True]
    for at, words in ((0, "is negative"), (1, "There is no reading"), (3, "cannot carry")):
        assert words in report.problem[at]
        assert f"{days[at]} was skipped" in ran.out
    kept, everything = site.rows("settlement"), site.rows("settlement", whole)
    assert_same(kept, everything[everything.interval_start.isin(kept.interval_start)], 0)
    assert site.rows("scores").hours.tolist() == [48, 48]


@pytest.mark.slow
def test_a_day_that_fails_validation_is_skipped_alone(tmp_path, monkeypatch):
    site, honest = Street(tmp_path, days=5), chunk.day_tables

    def faulty(market, policies, inputs, *more):
        tables = honest(market, policies, inputs, *more)
        if inputs.forecast.period.start == site.moment("00:00"):
            tables["households"] = tables["households"].slice(1)
        return tables

    monkeypatch.setattr(chunk, "day_tables", faulty)
    assert not site.backtest().optimal
    days = site.rows("days")
    assert days.replayed.tolist() == [False, True, True, True, True]
    assert "failed validation" in days.problem[0]


@pytest.mark.slow
def test_missing_readings_are_scored_alike_under_every_policy(tmp_path):
    site = Street(tmp_path)
    site.metered_demand.loc[site.moment("18:00"), "birch"] = None
    site.meter(site.metered_demand, site.metered_pv)
    assert "values are missing" in " ".join(site.backtest().warnings)
    hour = site.rows("outcomes", interval_start=site.moment("18:00"))
    filled = site.metered_demand.fillna(site.demand).loc[site.moment("18:00")].sum()
    assert hour.missing_readings.tolist() == [1, 1]
    assert hour.demand_kw.tolist() == pytest.approx([filled, filled])
    assert site.rows("readings").demand_kw.isna().sum() == 1


def test_a_broken_file_is_refused_without_trying_every_day(tmp_path, monkeypatch):
    site, tried, honest = Street(tmp_path, days=12), [], chunk._replay
    (site.path / "price.csv").write_text("time,price\nsoon,3\nlater,4\n")
    monkeypatch.setattr(chunk, "_replay", lambda *given: tried.append(given) or honest(*given))
    with pytest.raises(InputError, match=r"price\.csv"):
        site.backtest()
    assert len(tried) == 3


@pytest.mark.slow
def test_days_outside_the_data_store_nothing(tmp_path):
    site = Street(tmp_path)
    ran = run("backtest", site, "--from", "2020-01-01", "--to", "2020-01-09", "--local")
    assert ran.code == 2
    assert "outside the data" in ran.err
    assert "None of the 9 days can be replayed" in ran.err
    assert fairfeeder.list_runs(site.path).empty
    assert not list((site.store / ".backtests").iterdir())


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ("--from 2024-05-23 --to 2024-05-22", ["before the first"]),
        ("--from 1990-01-01 --to 2024-05-22", ["the limit is 3,660"]),
        ("--from May --to 23.5.24 --policy balance", ["'May'", "'23.5.24'", "mean balanced?"]),
        ("--from today --to today --workers 0 --dask here", ["only one", "1 to 256", "tcp://"]),
    ],
)
def test_a_bad_request_gets_all_its_problems_at_once(tmp_path, options, words):
    site = Street(tmp_path)
    ran = run("backtest", site, *options.split())
    assert ran.code == 2
    assert all(word in ran.err for word in words)
    assert not site.store.exists()


@pytest.mark.slow
def test_an_operated_day_is_replayed_after_its_files_are_gone(tmp_path):
    site = Street(tmp_path)
    site.backtest(overrides={"store": "elsewhere"})
    expected = site.table("settlement", overrides={"store": "elsewhere"})
    used = {site.plan().run, site.settle().run}
    remove_sources(site)
    result = site.backtest()
    assert_same(site.rows("settlement"), expected)
    assert set(site.rows("days").stored_runs[0].split()) == used
    assert "Inputs come from earlier runs on 1 day" in result.summary


@pytest.mark.slow
def test_an_earlier_backtest_can_be_replayed_under_another_policy(tmp_path):
    site = Street(tmp_path, days=2)
    site.backtest(policies=["floor"], overrides={"store": "elsewhere"})
    expected = site.table("bills", overrides={"store": "elsewhere"})
    site.backtest()
    remove_sources(site)
    site.backtest(policies=["floor"])
    assert_same(site.rows("bills"), expected)


@pytest.mark.slow
def test_stored_forecasts_arrive_when_they_did_in_operation(tmp_path):
    site = Street(tmp_path, noise=0)
    site.plan()
    evening = slice(site.moment("17:00"), None)
    site.demand.loc[evening] *= 1.4
    site.write("demand.csv", site.demand)
    site.meter(site.demand, site.pv)
    assert site.correct("15:00").run
    site.settle()
    site.backtest(stored=True)
    outcomes = site.rows("outcomes", policy="balanced")
    assert outcomes.interval_start[outcomes.reoptimised].tolist() == [site.moment("15:00")]
    assert_same(site.rows("prices", stage="real-time"), site.table("prices", in_force=True), 1e-5)


@pytest.mark.slow
def test_stored_inputs_that_do_not_exist_are_named(tmp_path):
    with pytest.raises(InputError, match=r"forecasts\.demand: No earlier run stored it"):
        Street(tmp_path).backtest(stored=True)


@pytest.mark.slow
def test_a_backtest_leaves_operation_alone_and_adds_one_folder(tmp_path):
    site = Street(tmp_path, days=5)
    site.plan(), site.correct("19:00"), site.settle()

    def files():
        found = (file for file in site.store.rglob("*") if file.is_file())
        return {file: file.read_bytes() for file in found}

    before, in_force = files(), site.table("prices", in_force=True)
    result = site.backtest()
    after = files()
    assert before.items() <= after.items()
    assert {file.parent for file in after.keys() - before.keys()} == {result.path}
    assert len(after) - len(before) == 19
    assert site.table("prices", in_force=True).equals(in_force)


@pytest.mark.slow
def test_local_imports_neither_prefect_nor_dask_and_draws_a_bar_on_a_terminal(tmp_path):
    pty = pytest.importorskip("pty")
    site = Street(tmp_path, days=2)
    script = (
        "import sys; sys.modules.update(prefect=None, distributed=None, dask=None)\n"
        "from fairfeeder.cli import main; main()"
    )
    screen, terminal = pty.openpty()
    command = [sys.executable, "-c", script, *map(str, site.arguments), "--local"]
    environment = {**os.environ, "TERM": "xterm", "NO_COLOR": "1", "COLUMNS": "100"}
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=terminal, env=environment) as ran:
        os.close(terminal)
        shown = b""
        with os.fdopen(screen, "rb", buffering=0) as reader, suppress(OSError):
            while piece := reader.read(4096):
                shown += piece
        assert b"no-market" in ran.stdout.read()
    assert ran.returncode == 0, shown
    assert b"2/2 days, 0:00:00 remaining" in shown
