from datetime import datetime
from zoneinfo import ZoneInfo

import numpy as np
import pyarrow as pa
import pytest

from fairfeeder.flows import day_ahead
from fairfeeder.flows.site.loading import load_site
from fairfeeder.storage.validation import Bounds, InvalidRunError, validate
from tests.support.cli import run
from tests.support.sites import DAY, SmallSite

BOUNDS = Bounds(0.97, 1.05, -50, 50)


@pytest.fixture(scope="module")
def tables(tmp_path_factory):
    site = SmallSite(tmp_path_factory.mktemp("site"), min_voltage=0.97)
    ids = site.plan().run, site.settle().run
    runs = map(load_site(site.path).store.run, ids)
    return {name: run.read(name) for run in runs for name in run.record.tables}


def altered(table, column, change):
    """A list of one value changes every cell."""
    cells = table[column].to_pylist()
    if isinstance(change, list):
        cells = change * len(cells)
    else:
        cells[0] = change(cells[0]) if callable(change) else change
    position = table.column_names.index(column)
    return table.set_column(position, column, pa.array(cells, table[column].type))


def test_sound_tables_pass(tables):
    assert validate(tables, BOUNDS).tables == tables


@pytest.mark.parametrize(
    ("table", "column", "change", "words"),
    [
        ("allocations", "power_kw", lambda kw: kw + 1e-3, "sum over the aggregator's households"),
        ("allocations", "curtailed_kw", 0.1, "curtailed_kw is the sum"),
        ("households", "pv_kw", 0.1, "power is consumption less PV"),
        ("households", "aggregator", "elsewhere", "sum over the aggregator's households"),
        ("households", "household", "birch", "not unique"),
        ("households", "consumption_kw", -1.0, "greater_than_or_equal_to"),
        ("prices", "loss", lambda price: price + 2e-5, "components add up"),
        ("prices", "fairness", None, "components add up"),
        ("prices", "dlmp", None, "null"),
        ("prices", "dlmp", np.inf, "finite"),
        ("prices", "aggregator", "elsewhere", "every allocation has one price"),
        ("metrics", "losses_kw", lambda kw: kw + 0.01, "add up to the import"),
        ("metrics", "import_kw", None, "add up to the import"),
        ("metrics", "import_kw", 51.0, "import stays in its limits"),
        ("metrics", "min_voltage_pu", 0.9699, "voltage stays in its band"),
        ("metrics", "max_voltage_pu", 1.0501, "voltage stays in its band"),
        ("metrics", "max_loading_pct", 100.02, "overloaded"),
        ("metrics", "status", "fine", "isin"),
        ("metrics", "jain_need", 1.01, "less_than_or_equal_to"),
        ("limits", "broken", [True], "breaks no limit"),
        ("forecasts", "demand_kw", -0.1, "greater_than_or_equal_to"),
        ("settlement", "rebate", lambda money: money + 0.01, "less the rebate"),
        ("operator", "cost", lambda money: money + 0.01, "pay the operator's cost"),
    ],
)
def test_each_rule_can_fail(tables, table, column, change, words):
    with pytest.raises(InvalidRunError, match=words):
        validate({**tables, table: altered(tables[table], column, change)}, BOUNDS)


def test_times_without_a_zone_and_missing_intervals_are_refused(tables):
    metrics = tables["metrics"]
    naive = metrics.set_column(0, "interval_start", metrics[0].cast(pa.timestamp("us")))
    with pytest.raises(InvalidRunError, match="interval_start"):
        validate({"metrics": naive})
    with pytest.raises(InvalidRunError, match="every interval has allocations"):
        validate({**tables, "metrics": metrics.slice(1)})


def test_validating_leaves_pyarrow_s_handling_of_zones_alone(tables):
    validate(tables)
    noon = datetime(2024, 5, 23, 12, tzinfo=ZoneInfo("Europe/Berlin"))
    assert pa.array([noon], pa.timestamp("us", "UTC"))[0].as_py() == noon


def test_a_run_that_fails_is_not_published(tmp_path, monkeypatch):
    site, tabulate = SmallSite(tmp_path), day_ahead.plan_tables

    def with_a_wrong_price(market, plan):
        tables = tabulate(market, plan)
        return {**tables, "prices": altered(tables["prices"], "dlmp", 9.0)}

    monkeypatch.setattr(day_ahead, "plan_tables", with_a_wrong_price)
    ran = run("day-ahead", site, "--date", DAY, "--local")
    assert (ran.code, "nothing was published" in ran.err) == (1, True)
    assert not site.store.exists()
