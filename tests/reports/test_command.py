import shutil

import pytest

from tests.reports.pages import Report
from tests.support.cli import run
from tests.support.sites import SmallSite, copy_of


def test_the_newest_run_is_written_into_the_sites_reports(operated):
    report = Report(operated)
    assert report.path == operated.path / "reports" / "2024-05-23-settlement.html"
    assert "Settlement" in report.text
    assert not list(report.path.parent.glob(".*"))


def test_the_store_alone_gives_the_same_file(operated, tmp_path):
    site = copy_of(operated, tmp_path)
    for file in site.path.glob("*.csv"):
        file.unlink()
    assert Report(site).source == Report(operated).source


def test_the_output_may_be_a_new_file_or_a_folder(operated, tmp_path):
    file = tmp_path / "new" / "day.HTML"
    assert Report(operated, "--output", file).path == file
    report = Report(operated, "--output", tmp_path, "--kind", "day-ahead")
    assert report.path == tmp_path / "2024-05-23-day-ahead.html"


@pytest.mark.parametrize(
    ("name", "words"), [("site.toml", "End the name in .html"), ("site.toml/a.html", "--output")]
)
def test_an_unusable_output_is_refused_and_harms_nothing(operated, name, words):
    before = (operated.path / "site.toml").read_bytes()
    ran = run("report", operated, "--output", operated.path / name)
    assert (ran.code, ran.out) == (2, "")
    assert words in ran.err
    assert (operated.path / "site.toml").read_bytes() == before


@pytest.mark.parametrize(
    ("options", "words"),
    [
        (("--kind", "weekly"), "The kinds are"),
        (("--kind", "backtest"), "There is no backtest run"),
        (("--date", "2024-05-24"), "no run for 2024-05-24"),
        (("--date", "May"), "not a day"),
        (("--run", "7"), "no run '7'"),
    ],
)
def test_a_selection_that_fits_nothing_says_so(operated, options, words):
    ran = run("report", operated, *options)
    assert ran.code == 2
    assert words in ran.err


def test_a_site_that_never_ran_gets_no_report(tmp_path):
    assert run("report", SmallSite(tmp_path)).code == 2
    assert not (tmp_path / "reports").exists()


def test_a_date_means_the_days_own_run_before_a_newer_backtest(awkward):
    assert Report(awkward).path.name == "2024-10-27-to-2024-10-27-backtest.html"
    assert Report(awkward, "--date", awkward.day).path.name == "2024-10-27-settlement.html"


def test_a_lost_plan_is_named(operated, tmp_path):
    site = copy_of(operated, tmp_path)
    shutil.rmtree(site.store / "day-ahead")
    for kind in ("settlement", "real-time"):
        ran = run("report", site, "--kind", kind)
        assert ran.code == 1
        assert f"plan {site.planned}, which is no longer in the store" in ran.err


@pytest.mark.parametrize("kind", ["day-ahead", "settlement", "backtest"])
def test_households_can_be_left_out(awkward, kind):
    assert "__proto__" in str(Report(awkward, "--kind", kind).data)
    report = Report(awkward, "--kind", kind, "--no-households")
    assert "households" not in report.data
    assert "__proto__" not in str(report.data) + report.text


def test_warnings_that_name_households_are_left_out_with_them(operated):
    assert "first ash at" in Report(operated).text
    assert "first ash at" not in Report(operated, "--no-households").text


@pytest.mark.slow
def test_the_demo_writes_a_report_and_prints_its_path(tmp_path):
    ran = run("demo", tmp_path, "--local", "--date", "2025-06-01")
    report = tmp_path / "reports" / "2025-06-01-day-ahead.html"
    assert ran.code == 0
    assert str(report) in ran.out
    assert "is tight for" in report.read_text("utf-8")
