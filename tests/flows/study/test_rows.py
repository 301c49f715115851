"""A study's rows against backtests, and its bills against sums made by hand."""

import json
import shutil

import numpy as np
import pandas as pd
import pytest

import fairfeeder
from tests.flows.study.streets import SunnyStreet, rows_of, said
from tests.support.shared import shared_path

pytestmark = pytest.mark.slow

SHARED = "past_margin_hours", "curtailed_kwh", "shed_kwh", "car_undelivered_kwh", "pv_kwh"


def assert_equals_its_backtest(site, row):
    backtest = site.backtest(overrides=json.loads(row.overrides))
    (score,) = site.rows("scores", backtest, policy=row.policy).to_dict("records")
    assert row[[*SHARED, "settled"]].tolist() == pytest.approx(
        [score[name] for name in (*SHARED, "bills")], abs=1e-6
    )
    return backtest


def test_each_row_equals_the_backtest_with_its_overrides(tmp_path):
    site = SunnyStreet(tmp_path, days=3, x=0.1)
    site.meter(site.demand, site.pv.mul(np.linspace(0.7, 1.1, len(site.pv)), axis=0))
    site.with_margins()
    site.add('\n[real_time]\nthreshold = 9\n\n[inverters]\nvolt_watt = "ieee-1547"\n')
    site.option("efficient", 'fairness.policy = "efficient"')
    site.future("sunnier", pv_factor=1.2)
    result = site.study()
    rows = rows_of(result, "sunnier")
    assert len(rows) == 6 and rows.curtailed_kwh.round(3).nunique() >= 4
    for _, row in rows.iterrows():
        backtest = assert_equals_its_backtest(site, row)
    assert len(site.rows("margins", backtest))
    free = site.rows("scores", backtest, policy="no-market").curtailed_kwh[0]
    assert 0 < rows.curtailed_anyway_kwh["efficient"] <= free


@pytest.mark.parametrize("prices", ["", "\n[study]\nimport_price = 0.3\nexport_price = 0.1\n"])
def test_limits_on_added_cars_are_the_highest_that_are_safe(tmp_path, prices):
    site = SunnyStreet(tmp_path, days=2, prices=prices)
    site.edit("site.toml", "min_voltage_pu = 0.8", "min_voltage_pu = 0.96")
    site.add("\n[backtest]\nchunk_days = 1\ncars = 3\n")
    result = site.study("fixed-limit")
    rows = rows_of(result)
    found = rows.loc["fixed-limit"]
    assert found.safe and rows.past_margin_hours["nothing"] > rows.exporting_hours["nothing"] > 0
    assert "synthetic" in said(result)
    assert ("goes without pays less" in said(result)) == (found.car_undelivered_kwh > 0.5)
    assert ("No present prices are given" in said(result)) == (not prices)
    for name, more in (("export", (0.1, 0)), ("devices", (0, 0.1))):
        export_kw, device_kw = np.add([found.export_limit_kw, found.device_limit_kw], more)
        site.option(
            name, f"backtest = {{export_limit_kw={export_kw}, device_limit_kw={device_kw}}}"
        )
    assert not site.study("export", "devices").table.safe.any()


def test_rows_with_added_devices_equal_their_backtests(tmp_path):
    site = SunnyStreet(tmp_path)
    site.future("2030", cars=2, batteries=1)
    result = site.study("market", "fixed-limit")
    for option in ("market", "fixed-limit"):
        assert_equals_its_backtest(site, rows_of(result, "2030").loc[option])
    assert "In “2030”, with 2 synthetic cars and 1 synthetic battery" in said(result)


def grid_metered(site):
    """Every home both takes and gives in some hours."""
    net = site.demand.sub(site.pv, fill_value=0)
    both = 0.3 * (site.pv.cedar > 0)
    flows = {
        "import (kWh)": net.clip(0).add(both, axis=0),
        "export (kWh)": (-net).clip(0).add(both, axis=0),
    }
    (site.path / "meters").mkdir()
    for home in net:
        site.write(
            f"meters/{home}.csv", pd.DataFrame({name: kwh[home] for name, kwh in flows.items()})
        )
    text = (site.path / "site.toml").read_text()
    metered = text[text.index("[measurements.demand]") : text.index("[envelopes]")]
    site.edit("site.toml", metered, '[measurements.grid]\npath = "meters"\n\n')
    site.forecast_from_history()
    return [kwh[kwh.index >= site.moment("00:00")] for kwh in flows.values()]


@pytest.mark.parametrize("rule", ["metered", "local"])
def test_bills_equal_sums_made_by_hand(tmp_path, rule):
    site = SunnyStreet(tmp_path, days=2, r=0.05)
    site.add(f'standing_charge = 0.4\n\n[billing]\nrule = "{rule}"\n')
    site.add("standing_charge = 0.1\nvat_pct = 20\n")
    site.write("price.csv", site.price.abs())
    imported, exported = grid_metered(site)
    (tmp_path / "households.csv").write_text(
        "household,bus,import_price,export_price,standing_charge\n"
        "ash,near,0.41,,0\nbirch,far,,,\ncedar,far,,0.45,\n"
    )
    site.future("sunnier", pv_factor=2)
    ignore = {"backtest.people": "ignore"}
    result = site.study("market", overrides=ignore)
    bills = result.bills.query("future == 'now'").set_index(["option", "household"])
    present = imported.sum() * [0.41, 0.32, 0.32] - exported.sum() * [0.08, 0.08, 0.45]
    present += [0, 0.8, 0.8]
    for found in (bills.total["nothing"], bills.present_total["market"]):
        assert found.tolist() == pytest.approx(present.tolist())

    settled = site.rows(
        "bills", site.backtest(overrides=ignore), policy="balanced"
    ).total.to_numpy()
    tariff, wholesale = 0.2 * imported.sum(), site.price.price.abs()[imported.index] / 1000
    if rule == "local":
        supplied = (imported - exported).mul(wholesale, axis=0).sum() + tariff + [0, 0.8, 0.8]
        whole = supplied + 1.2 * (settled + 0.2)
    else:
        whole = 1.2 * (settled + tariff + 0.2)
    assert bills.total["market"].tolist() == pytest.approx(whole.tolist())
    assert rows_of(result).bills["market"] == pytest.approx(whole.sum())
    assert "only the surplus is metered" in said(result)


def test_present_bills_on_the_measured_street_are_those_of_its_downloads(tmp_path):
    for name in ("street-40", "measured-37"):
        shutil.copytree(
            shared_path(f"sites/{name}"), tmp_path / name, copy_function=shutil.copyfile
        )
    site, prices = tmp_path / "street-40", {"import_price": 0.32, "export_price": 0.081}
    given = {"study": prices, "store": tmp_path / "store"}
    result = fairfeeder.study(
        site, "2024-05-12", "2024-05-14", options=["nothing"], overrides=given, output=tmp_path
    )
    expected = []
    for meter in pd.read_csv(site / "households.csv").meter:
        read = pd.read_csv(site / "meters" / f"{meter}.csv", sep=";", decimal=",", index_col=0)
        read = read[read.index.str[:10].isin([f"{day}.05.2024" for day in (12, 13, 14)])]
        expected.append(read.sum() @ [0.32, -0.081])
    assert result.bills.present_total.tolist() == pytest.approx(expected)
