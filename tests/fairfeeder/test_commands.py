import csv
import io
import os
import subprocess
import sys
from datetime import datetime, timedelta
from zoneinfo import ZoneInfo

import pandas as pd
import pytest

import fairfeeder
from fairfeeder.flows.site.loading import load_site
from fairfeeder.flows.site.overrides import parse_overrides
from fairfeeder.flows.summaries.layout import Summary
from fairfeeder.front import read_interval
from tests.support.cli import run, run_process
from tests.support.loopback import require_loopback
from tests.support.sites import DAY, SmallSite

CONTRACT = {
    "allocations": "aggregator bus demand_forecast_kw pv_forecast_kw power_kw consumption_kw "
    "curtailed_kw efficient_power_kw",
    "prices": "aggregator dlmp energy loss voltage congestion budget fairness efficient_dlmp",
    "households": "household aggregator demand_forecast_kw pv_forecast_kw consumption_kw pv_kw "
    "power_kw",
    "metrics": "status note wholesale_price import_kw losses_kw min_voltage_pu max_voltage_pu "
    "max_loading_pct welfare jain_need jain_households price_spread efficient_welfare "
    "efficient_jain_need efficient_jain_households efficient_price_spread operator_surplus "
    "rounds residual started_from solve_ms",
    "limits": "element kind value limit shadow_price",
    "settlement": "household day_ahead_amount real_time_amount rebate total",
}


@pytest.fixture(scope="module")
def operated(tmp_path_factory):
    site = SmallSite(tmp_path_factory.mktemp("site"), min_voltage=0.97)
    site.meter(1.3 * site.demand, site.pv)
    steps = site.plan(), site.correct("16:00"), site.settle(), site.plan()
    site.planned, site.amended, site.settled, site.draft = (step.run for step in steps)
    return site


def modules_after(*arguments):
    script = (
        "import sys, fairfeeder.cli\n"
        "try: fairfeeder.cli.main(sys.argv[1:])\n"
        "except SystemExit as stop: assert not stop.code\n"
        "print(*sys.modules)"
    )
    command = [sys.executable, "-c", script, *map(str, arguments)]
    return set(subprocess.run(command, capture_output=True, text=True, check=True).stdout.split())


@pytest.mark.slow
def test_help_and_local_runs_import_nothing_they_can_do_without(tmp_path):
    assert not modules_after("--help") & {"numpy", "pandas", "pydantic", "prefect", "rich.console"}
    local = modules_after("day-ahead", SmallSite(tmp_path), "--date", DAY, "--local")
    assert "pandera" in local
    assert not local & {"prefect", "httpx", "pvlib", "pandapower", "plotly", "matplotlib"}


@pytest.mark.parametrize("table", CONTRACT)
def test_exports_begin_with_the_promised_columns(operated, table):
    promised = ["interval_start", *CONTRACT[table].split()]
    exported = run("export", operated, table).csv(dtype=str)
    assert list(exported.columns[: len(promised)]) == promised
    assert exported.interval_start[0].endswith(":00:00+02:00")
    stored = operated.table(table)
    assert str(stored.interval_start.dt.tz) == "UTC"
    assert (pd.to_datetime(exported.interval_start) == stored.interval_start).all()
    numbers = stored.select_dtypes("number")
    parsed = exported[numbers.columns].map(float).astype(float)
    pd.testing.assert_frame_equal(parsed, numbers.astype(float), check_exact=True)


@pytest.mark.parametrize(
    ("options", "rows"),
    [
        ((), 24),
        (("--kind", "real-time"), 8),
        (("--date", DAY, "--in-force"), 24),
        (("--kind", "day-ahead", "--in-force"), 24),
    ],
)
def test_export_selects_a_run(operated, options, rows):
    assert len(run("export", operated, "metrics", *options).csv()) == rows


def test_export_says_when_the_newest_run_is_not_the_whole_plan_in_force(operated):
    assert f"run {operated.draft}, a draft." in run("export", operated, "prices").err
    assert run("export", operated, "prices", "--run", operated.draft).err == ""
    assert run("export", operated, "settlement").err == ""


def test_only_commands_that_store_need_a_store_that_can_be_written(operated):
    blocked, at = ("--set", "store=site.toml/store"), ("--at", f"{DAY}T03:00")
    assert read_interval(
        load_site(operated.path, parse_overrides(blocked[1:])), at[1]
    ).planned.wholesale_price == pytest.approx(0.066)
    for command in (("settle", "--date", DAY), ("real-time", *at)):
        ran = run(*command, operated, "--local", *blocked)
        assert (ran.code, "Results cannot be stored" in ran.err) == (2, True)
    assert "2024_05 yet" in run("runs", operated, "--set", "store=2024_05").out


def test_export_in_force_names_each_row_s_run(operated):
    ruling = run("export", operated, "metrics", "--in-force").csv()
    assert list(ruling.run) == 16 * [operated.planned] + 8 * [operated.amended]
    assert len(run("export", operated, "metrics", "--run", operated.amended).csv()) == 8
    assert set(run("export", operated, "roster", "--in-force").csv().run) == {operated.planned}
    assert list(run("export", operated, "checks").csv().outcome) == ["amended"]


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (("price",), "Did you mean prices?"),
        (("prices", "--kind", "intraday"), "The kinds are"),
        (("prices", "--date", "2024-01-01"), "no run for 2024-01-01"),
        (("prices", "--date", "2024-01-01", "--in-force"), "no run in force"),
        (("prices", "--date", ""), "is not a day"),
        (("prices", "--run", "../.."), "no run '../..'"),
        (("prices", "--run", "x", "--in-force"), "may span several runs"),
        (("settlement", "--kind", "day-ahead"), "with the table settlement"),
    ],
)
def test_export_explains_what_it_cannot_find(operated, arguments, words):
    ran = run("export", operated, *arguments)
    assert (ran.code, ran.out, words in ran.err) == (2, "", True)


def test_runs_lists_every_run(operated):
    lines = [line.split() for line in run("runs", operated).out.splitlines()[1:]]
    assert [(line[0], line[1], line[5]) for line in lines] == [
        (operated.planned, "day-ahead", "current"),
        (operated.amended, "real-time", "current"),
        (operated.settled, "settlement", "current"),
        (operated.draft, "day-ahead", "draft"),
    ]


def test_reading_commands_write_nothing(tmp_path):
    site = SmallSite(tmp_path)
    before = sorted(tmp_path.rglob("*"))
    checked = run("check", site)
    assert (checked.code, "no problems found" in checked.out) == (0, True)
    assert "3 in 2 aggregators" in checked.out
    assert "does not cover tomorrow" in checked.out
    assert "There are no runs" in run("runs", site).out
    assert fairfeeder.list_runs(site.path).empty
    assert run("export", site, "prices").code == 2
    assert sorted(tmp_path.rglob("*")) == before


def test_a_value_left_empty_is_not_taken_for_the_default(operated):
    ran = run("day-ahead", operated, "--local", "--date", "")
    assert (ran.code, "'' is not a day" in ran.err) == (2, True)
    with pytest.raises(fairfeeder.InputError, match="store"):
        fairfeeder.list_runs(operated.path, overrides={"store": None})


def test_no_site_is_bad_input(tmp_path):
    ran = run("day-ahead", tmp_path)
    assert (ran.code, "There is no site file here" in ran.err) == (2, True)


@pytest.mark.slow
def test_names_stay_text_in_exports_and_in_the_terminal(tmp_path):
    site = SmallSite(tmp_path)
    (tmp_path / "households.csv").write_text(
        'household,bus,aggregator\nash,near,"=SUM(1,2)"\nbirch,far,@[red]Süd\ncedar,far,007\n',
        "utf-8",
    )
    ran = run("day-ahead", site, "--date", DAY, "--local", "--set", r'name="a\u001b[2J [b]"')
    assert ran.out.startswith(r"a\x1b[2J [b]: day-ahead plan")
    assert set(site.table("prices").aggregator) == {"=SUM(1,2)", "@[red]Süd", "007"}
    ascii_only = {**os.environ, "PYTHONIOENCODING": "ascii"}
    exported = run_process("export", site, "prices", env=ascii_only, encoding="utf-8").out
    names = {row["aggregator"] for row in csv.DictReader(io.StringIO(exported))}
    assert names == {"'=SUM(1,2)", "'@[red]Süd", "007"}


def test_names_stay_text_in_markdown():
    from markdown_it import MarkdownIt

    name = "<b>x</b> | ![a](http://b) *c* `d`\n# e"
    page = MarkdownIt().enable("table").render(Summary(name, (("Tight", name),)).markdown())
    assert page.count("&lt;b&gt;x&lt;/b&gt; | ![a](http://b) *c* `d`\\n# e") == 2


@pytest.mark.slow
def test_init_writes_a_site_that_runs_as_it_is(tmp_path):
    assert run("init", tmp_path / "new").code == 0
    assert run("check", tmp_path / "new").code == 0
    zone = ZoneInfo("Europe/Berlin")
    before = datetime.now(zone).date()
    assert run("day-ahead", tmp_path / "new", "--local").code == 0
    eve = fairfeeder.list_runs(tmp_path / "new").day[0] - timedelta(1)
    assert before <= eve <= datetime.now(zone).date()
    assert run("init", tmp_path / "new").code == 2


def test_the_network_guard_admits_loopback_alone():
    for host in ("127.0.0.1", "::1", "localhost"):
        require_loopback(host)
    for host in ("192.0.2.1", "example.invalid"):
        with pytest.raises(ConnectionRefusedError):
            require_loopback(host)
