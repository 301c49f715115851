"""The reference pages name everything that the product offers, and their examples run."""

import dataclasses
import inspect
import re
from datetime import UTC, datetime
from pathlib import Path

import duckdb
import pyarrow as pa
import pytest
from typer.main import get_command

import fairfeeder
from fairfeeder.cli import build_app
from fairfeeder.flows.site.loading import load_site
from fairfeeder.flows.site.problems import all_keys
from fairfeeder.storage.backtest_tables import BACKTEST_TABLES
from fairfeeder.storage.records import RunRecord
from fairfeeder.storage.study_tables import STUDY_TABLES
from fairfeeder.storage.tables import TABLES
from fairfeeder.storage.validation import validate
from tests.support.sites import DAY, SmallSite

DOCS = Path(__file__).resolve().parents[2] / "docs"
COMMANDS = get_command(build_app()).commands


def page(name):
    return (DOCS / name).read_text("utf-8")


def code_words(text):
    return set(re.findall(r"`([\w.-]+)[`( ]", text))


def section(text, title):
    found = re.search(
        rf"^#+ `?{re.escape(title)}`?\n(.*?)(?=^#|\Z)", text, re.DOTALL | re.MULTILINE
    )
    assert found, f"no section on {title}"
    return found[1]


def example(name, language):
    return re.search(rf"```{language}\n(.*?)```", page(name), re.DOTALL)[1]


def test_the_site_keys_are_those_documented():
    keys = set(all_keys())
    sections = {key[:1] for key in keys if len(key) > 1}
    offered = {".".join(key) for key in keys - sections if len(key) < 3}
    first_cells = re.findall(r"^\| (`.*?) \|", page("reference/site.md"), re.MULTILINE)
    assert code_words(" ".join(first_cells)) == offered


def test_every_key_of_a_source_is_documented():
    described = code_words(page("reference/sources.md") + page("reference/files.md"))
    assert {key[2] for key in all_keys() if len(key) == 3 and key[0] != "study"} <= described
    of_entries = {key[2] for key in all_keys() if len(key) == 3 and key[0] == "study"}
    assert of_entries <= code_words(section(page("reference/site.md"), "Studies"))


@pytest.mark.parametrize("name", COMMANDS)
def test_every_command_and_option_is_documented(name):
    text = page("reference/commands.md")
    described = set(re.findall(r"--[\w-]+", section(text, name) + section(text, "Shared options")))
    options = {word for parameter in COMMANDS[name].params for word in parameter.opts}
    assert {option for option in options if option.startswith("--")} <= described


@pytest.mark.parametrize("name", TABLES)
def test_every_column_is_documented(name):
    if TABLES[name] in (*BACKTEST_TABLES, *STUDY_TABLES):
        text = page("reference/backtest-tables.md")
    else:
        text = section(page("reference/tables.md"), name)
    assert set(TABLES[name].schema.names) <= code_words(text)


def test_every_field_of_a_run_is_documented():
    assert set(RunRecord.model_fields) <= code_words(section(page("reference/tables.md"), "Layout"))


def test_the_whole_api_is_documented():
    text = page("reference/python.md")
    fields = {field.name for field in dataclasses.fields(fairfeeder.Result)}
    assert {*fairfeeder.__all__, *fields} <= code_words(text)
    for name, written in re.findall(r"^\| `(\w+)\((\w.*?)\)`", text, re.MULTILINE):
        documented = re.findall(r"(?:^|, )(\w+)", written)
        assert documented == list(inspect.signature(getattr(fairfeeder, name)).parameters)


def test_the_example_site_file_plans_a_day(tmp_path):
    site = SmallSite(tmp_path)
    text = example("reference/site.md", "toml") + example("real-time.md", "toml")
    (tmp_path / "site.toml").write_text(text)
    (tmp_path / "meters").mkdir()
    site.write("meters/demand-1.csv", site.demand)
    site.write("meters/pv-1.csv", site.pv)
    assert site.plan().optimal
    assert site.settle().warnings == ()


def test_the_python_example_runs(tmp_path, monkeypatch, capsys):
    SmallSite(tmp_path / "mill-lane", min_voltage=0.97)
    monkeypatch.chdir(tmp_path)
    exec(example("reference/python.md", "python"), {})
    printed = capsys.readouterr().out
    assert "all 24 intervals are optimal" in printed
    assert "cedar" in printed


@pytest.fixture(scope="module")
def eventful(tmp_path_factory):
    """Two days, with amendments, a replaced plan, drafts, a settlement and a backtest."""
    site = SmallSite(tmp_path_factory.mktemp("site"), min_voltage=0.97)
    site.meter(1.3 * site.demand, site.pv)
    fairfeeder.day_ahead(site.path, "2024-05-22")
    site.plan()
    site.correct("09:20")
    site.correct("18:00")
    site.correct("20:00", draft=True, overrides={"real_time.threshold": 0})
    site.plan(replace=True, overrides={"fairness.policy": "efficient"})
    opened = load_site(site.path)
    prices = opened.store.run(site.plan().run).read("prices")
    site.settle()
    prices = prices.append_column("policy", pa.repeat("balanced", len(prices)))
    with opened.store.stage() as staged:
        staged.append(validate({"prices": prices}))
        staged.publish(opened.record("backtest", DAY, datetime.now(UTC)))
    return site


@pytest.mark.parametrize("table", ["prices", "limits"])
@pytest.mark.parametrize("language", ["python", "sql"])
def test_the_recipes_read_the_plans_in_force(eventful, monkeypatch, language, table):
    monkeypatch.chdir(eventful.path)
    recipe = example("reference/tables.md", language).replace("prices.parquet", f"{table}.parquet")
    if language == "python":
        exec(recipe, names := {})
        found = names["prices"]
    else:
        with duckdb.connect(config={"autoinstall_known_extensions": False}) as database:
            found = database.sql(recipe).df()
    expected = eventful.table(table, in_force=True)
    assert expected.run.nunique() == (4 if table == "prices" else 3)
    found["interval_start"] = found.interval_start.dt.tz_convert("UTC")
    columns = [*expected.columns[:2], "run", "dlmp" if table == "prices" else "shadow_price"]
    found, expected = (rows[columns].sort_values(columns[:2]) for rows in (found, expected))
    assert found.to_numpy().tolist() == expected.to_numpy().tolist()
