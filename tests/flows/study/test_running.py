"""Refusals, failures, resuming, workers and Prefect."""

import logging

import pandas as pd
import pytest

import fairfeeder
from fairfeeder.core.errors import PowerFlowError
from fairfeeder.flows.backtest import checkpoints
from fairfeeder.flows.study import batch
from tests.flows.study.streets import SunnyStreet, rows_of, said
from tests.support.cli import run

OPTION = '[[study.options]]\nname = "mine"\n'


@pytest.mark.parametrize(
    ("text", "arguments", "words"),
    [
        (
            OPTION + "set = { feeder.pth = 'a.csv' }",
            (),
            "'mine', feeder.pth: Unknown key. Did you mean feeder.path?",
        ),
        (OPTION + "set = { feeder.path = 'gone.csv' }", (), "gone.csv: There is no such file."),
        (OPTION + "set = ['feeder.min_voltage_pu=1.2']", (), "must be below max_voltage_pu"),
        (OPTION + "set = { forecasts.pv.path = 'gone.csv' }", (), "gone.csv"),
        (OPTION + "set = { households = 'fewer.csv' }", (), "not those of the site"),
        (OPTION + "set = { currency = 'USD' }", (), "All options must have this in common."),
        (OPTION + "set = { backtest.cars = 4 }", (), "'mine': That is 4 cars for 3 homes."),
        (OPTION + "set = 5", (), "Entry 1, `set`: Write site keys and values"),
        (
            OPTION + "cost = 5",
            (),
            "Entry 1, `cost`: Unknown key. Did you mean study.options.cost_per_year?",
        ),
        (OPTION, (), "The option changes nothing."),
        (OPTION * 2, (), "Two are named 'mine'."),
        (OPTION * 21, (), "the limit is 20"),
        ("[[study.options]]\ncost_per_year = 1", (), "Add `name = ...` under [[study.options]]."),
        (
            '[[study.options]]\nname = "Nothing"\nset = "guard.enabled=true"',
            (),
            "built-in option's name",
        ),
        ('[[study.futures]]\nname = "now"', (), "always studied"),
        (
            '[study.futures]\nname = "x"\npv_factor = 0',
            (),
            "`pv_factor`: It should be greater than 0",
        ),
        (
            '[[study.futures]]\nname = "x"\nbatteries = 9',
            (),
            "study.futures, 'x': That is 9 batteries",
        ),
        ("", ("--option", "voltvar"), "Did you mean 'volt-var'?"),
        ("", ("--set", "study.import_price=32"), "not in cents"),
        ("", ("--set", "study={import_price=0.3}"), "Add `export_price` under [study]"),
        ("", ("--set", "backtest.export_limit_kw=3"), "under `nothing` too"),
        ("", ("--output", "site.toml"), "End the name in .html."),
        ("", ("--to", "2020-01-01"), "Swap them."),
    ],
)
def test_a_bad_study_is_refused_before_any_work(tmp_path, monkeypatch, text, arguments, words):
    site = SunnyStreet(tmp_path)
    (tmp_path / "fewer.csv").write_text("household,bus\ncedar,far\n")
    site.add(f"\n{text}\n")
    monkeypatch.setattr(batch, "live_day", None)
    ran = run(*site.study_arguments, "--local", *arguments)
    assert ran.code == 2 and words in ran.err, ran.err
    assert not site.store.exists()


@pytest.mark.slow
def test_an_option_that_fails_on_a_day_is_shown_so_and_the_others_finish(tmp_path):
    site = SunnyStreet(tmp_path, days=3)
    gap = site.price[~site.on(site.price, site.last)]
    site.write("other.csv", gap)
    site.write("price.csv", site.price[~site.on(site.price, site.day)])
    site.option("other", 'forecasts.price.path = "other.csv"', cost_per_year=-3650)
    ran = run(*site.study_arguments, "--local", "--option", "other,fixed-limit")
    rows = site.table("study").set_index("option")
    assert ran.code == 3
    assert rows[["hours", "failed_days"]].to_numpy().tolist() == [[48, 0], [48, 0], [24, 1]]
    assert rows.past_margin_hours["other"] == 0 and not rows.safe["other"]
    assert rows.problem["other"].startswith(f"{site.last}: ")
    assert "cheapest safe option is a fixed limit" in ran.out
    assert "“other” failed on 1 day" in ran.out and "leave out 1 day, for bad data" in ran.out
    # It is set against the present bills of its own days.
    second = fairfeeder.study(
        site.path, *[site.last - pd.Timedelta(days=1)] * 2, options=["nothing"]
    )
    assert rows.present_bills["other"] == pytest.approx(second.table.bills[0])


@pytest.mark.slow
def test_an_option_that_fails_on_every_day_has_no_figures(tmp_path, monkeypatch):
    def no_market_works(market, policy, *more, honest=batch.live_day):
        if policy != "no-market" or market.site.settings.backtest.export_limit_kw:
            raise PowerFlowError("It collapses.")
        return honest(market, policy, *more)

    monkeypatch.setattr(batch, "live_day", no_market_works)
    result = SunnyStreet(tmp_path).study("market", hosting=True)
    row = rows_of(result).loc["market"]
    assert (row.safe, row.failed_days, row.hosting_kwp, result.optimal) == (False, 1, 0, False)
    assert row[["past_margin_hours", "bills", "cost"]].isna().all()
    assert "failed" in result.report.read_text("utf-8") and "It collapses." in said(result)


def test_a_study_with_no_day_to_replay_stores_nothing(tmp_path):
    site = SunnyStreet(tmp_path)
    ran = run("study", site.path, "--from", "2020-01-01", "--to", "2020-01-02", "--local")
    assert ran.code == 2 and "2020-01-01" in ran.err
    assert fairfeeder.list_runs(site.path).empty


@pytest.mark.slow
@pytest.mark.parametrize("is_edited", [False, True])
def test_an_interrupted_study_resumes_unless_its_files_changed(
    tmp_path, monkeypatch, caplog, is_edited
):
    site, saved = SunnyStreet(tmp_path, days=2), []

    def save(*arguments, honest=checkpoints.save):
        honest(*arguments)
        saved.append(arguments[0])
        if len(saved) == 3:
            raise KeyboardInterrupt

    monkeypatch.setattr(checkpoints, "save", save)
    with pytest.raises(KeyboardInterrupt):
        site.study("fixed-limit")
    if is_edited:
        (tmp_path / "households.csv").write_text(
            "household,bus,export_price\nash,near,\nbirch,far,\ncedar,far,0.2\n"
        )
    with caplog.at_level(logging.INFO, "fairfeeder"):
        resumed = site.study("fixed-limit")
    assert len(saved) == (7 if is_edited else 4)
    assert ("Resuming round 2: 1 of 2 days" in caplog.text) != is_edited
    assert ("interrupted: present prices" in caplog.text) == is_edited
    assert "Study, round 2 (2 replays): 2 of 2 days" in caplog.text
    pd.testing.assert_frame_equal(resumed.table, site.study("fixed-limit").table)
    assert not list((site.store / ".backtests").iterdir())


def test_the_flow_on_workers_gives_the_same_tables(tmp_path, through_prefect):
    site = SunnyStreet(tmp_path, days=2)
    local = site.study("fixed-limit", "market")
    spread = site.study("fixed-limit", "market", workers=1, local=False)
    for name in ("table", "bills"):
        pd.testing.assert_frame_equal(getattr(spread, name), getattr(local, name), check_exact=True)
    artifacts = [str(each.data) for each in through_prefect.read_artifacts()]
    assert any("| nothing | fixed-limit | market |" in text.replace("\\", "") for text in artifacts)
    assert run("verify", site.path).code == 0
    assert run("runs", site.path).out.count("current") == 2


@pytest.mark.slow
def test_an_options_secret_reaches_neither_the_store_nor_the_report(tmp_path, server):
    site = SunnyStreet(tmp_path)
    server.answers.append((tmp_path / "price.csv").read_bytes())
    address = f"{server.url}/prices.csv?key=hunter2"
    site.option("spare", f'forecasts.price.path = "{address}"', based_on="nothing")
    result = site.study("spare")
    texts = [(result.path / "run.json").read_text(), result.report.read_text("utf-8")]
    assert result.optimal and server.requests[0][1] == {"key": "hunter2"}
    assert all("prices.csv?" in text for text in texts)
    assert not any("hunter2" in text for text in (*texts, result.table.to_csv(), result.summary))
