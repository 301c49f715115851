"""Reports in a real browser. `visit` fails a test on any console message or request."""

import json
from datetime import date

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from fairfeeder.readers.timegrid import delivery_days
from fairfeeder.storage.records import RunRecord
from tests.reports.pages import HOSTILE, Report, figures, span
from tests.support.cli import run
from tests.support.shared import shared_path
from tests.support.sites import SmallSite, copy_of

PHONE = 360


def trace(page, chart, name):
    script = "([chart, name]) => document.getElementById(chart).data.find((t) => t.name === name)"
    return page.evaluate(script, [chart, name])


def point_at(page, chart, x, y, click=True):
    """Move the mouse to a chart's own coordinates."""
    page.locator(f"#{chart}").evaluate("(chart) => chart.scrollIntoView({ block: 'center' })")
    box = page.locator(f"#{chart} .nsewdrag").bounding_box()
    (left, right), (bottom, top) = page.locator(f"#{chart}").evaluate(
        "(chart) => [chart.layout.xaxis.range, chart.layout.yaxis.range]"
    )
    across = box["x"] + box["width"] * (x - left) / (right - left)
    down = box["y"] + box["height"] * (y - top) / (bottom - top)
    page.mouse.move(across, down)
    page.locator(f"#{chart} .hovertext").wait_for()
    if click:
        page.mouse.click(across, down)


def assert_readable(page):
    assert page.evaluate("document.documentElement.scrollWidth <= innerWidth")
    for slip in ("NaN", "nan ", "undefined.", "null", "None", "Infinity"):
        assert slip not in page.inner_text("body")
    untitled = page.evaluate(
        """[...document.querySelectorAll(".js-plotly-plot")]
        .filter((chart) => chart.id !== "feeder")
        .filter(({ id, layout }) => !layout.xaxis.title.text
            || (id !== "components" && !layout.yaxis.title.text))
        .map((chart) => chart.id)"""
    )
    assert untitled == []


def test_a_day_follows_the_chosen_hour_aggregator_and_household(operated, visit):
    page = visit(Report(operated))
    prices = operated.table("prices", in_force=True).set_index("aggregator")
    far, near = (prices.loc[name].reset_index() for name in ("far", "near"))

    page.fill("#interval-choice", "18")
    assert page.inner_text("#interval-label") == span("18:00", "19:00")
    assert f"for far is {far.dlmp[18]:.3f} EUR/kWh at 18:00" in page.inner_text("#price-title")
    reasons = page.inner_text("#price-reasons")
    assert (
        f"Dearer by {far.voltage[18]:.3f} because the voltage at bus far is at its lower limit."
        in reasons
    )
    assert f"Cheaper by {-far.fairness[18]:.3f} because this aggregator gets less" in reasons
    assert len(trace(page, "feeder", "tight buses")["x"]) == 1
    for name, column in (("with", "dlmp"), ("without", "efficient_dlmp")):
        expected = [near[column][18], far[column][18]]
        assert trace(page, "distance", name)["y"] == pytest.approx(expected, abs=1e-6)
    colours = trace(page, "feeder", "buses")["marker"]["color"]
    assert colours == pytest.approx([near.dlmp[18], far.dlmp[18]], abs=1e-6)
    page.check("[name=colouring][value=voltage]")
    assert min(trace(page, "feeder", "buses")["marker"]["color"]) == 0.97

    point_at(page, "heatmap", 3.5, 0)
    assert f"for near is {near.dlmp[3]:.3f} EUR/kWh at 03:00" in page.inner_text("#price-title")
    assert trace(page, "feeder", "tight buses")["x"] == []
    page.click("#later")
    assert page.inner_text("#interval-label") == span("04:00", "05:00")
    page.check("[name=heat][value=difference]")

    page.fill("#household-name", "CED")
    bill = operated.table("settlement").query("household == 'cedar'")
    total = figures(page.inner_text("#household-facts tbody tr:last-child"))
    assert total == [round(bill.billed_kwh.sum(), 2), round(bill.total.sum(), 2)]
    page.click("#household-facts a >> nth=1")
    assert f"for far is {far.dlmp.max():.3f}" in page.inner_text("#price-title")
    page.fill("#household-name", "oak")
    assert page.inner_text("#household-hint") == "No household has such a name."
    assert_readable(page)


def test_a_backtest_follows_the_chosen_policy_day_and_hour(backtested, visit):
    page = visit(Report(backtested))
    outcomes = backtested.table("outcomes").set_index(["policy", "interval_start"])

    def shows(policy, moment):
        shown = figures(page.inner_text("#moment tr:has-text('Mean price')"))
        rows = [(name, pd.Timestamp(moment, tz="Europe/Berlin")) for name in ("no-market", policy)]
        return shown == pytest.approx([outcomes.mean_price[row] for row in rows], abs=6e-4)

    point_at(page, "policy-calendar", 2, 18.5)
    assert page.inner_text("#moment-title").endswith(f"31 Mar 2024, {span('18:00', '19:00')}")
    assert shows("balanced", "2024-03-31 18:00")
    page.check("[name=policy][value='1']")
    assert shows("efficient", "2024-03-31 18:00")
    assert not shows("balanced", "2024-03-31 18:00")
    page.fill("#interval-choice", "2")
    assert shows("efficient", "2024-03-31 03:00")
    page.fill("#day-choice", "2024-03-30")
    assert shows("efficient", "2024-03-30 02:00")
    page.fill("#day-choice", "2024-03-29")
    assert page.is_visible("#day-missing")
    page.check("[name=calendar][value=price_spread]")
    assert page.locator("#limits table:visible").count() == 1

    page.fill("#household-name", "birch")
    bills = backtested.table("bills").query("household == 'birch'").set_index("policy").total
    expected = bills[["no-market", "efficient", "balanced"]].round(2).tolist()
    assert figures(page.inner_text("#household-facts tbody tr:first-child")) == expected
    assert_readable(page)


def assert_no_markup_took_effect(page):
    assert page.evaluate("window.hacked") is None
    assert page.locator("img, svg a, svg tspan[style*=bold], [href^=http]").count() == 0
    assert page.locator("script").count() == 3
    assert page.inner_text("h1 bdi") == HOSTILE["site"]
    assert page.title().startswith(HOSTILE["site"])
    page.fill("#household-name", HOSTILE["birch"])
    assert page.inner_text("#household-facts h3") == HOSTILE["birch"]
    assert HOSTILE["far"] in page.inner_text("#household-facts")
    assert_readable(page)


def test_an_awkward_day_on_a_phone_keeps_names_as_text(awkward, visit):
    page = visit(Report(awkward, "--kind", "settlement"), PHONE)
    assert "cannot be split into components" in page.inner_text("#price-reasons")
    assert "is broken" in page.inner_text("#interval-limits")
    assert "Closes a loop" in page.inner_text("#feeder-legend")
    assert HOSTILE["near"] in page.locator("#heatmap .ytick").all_text_contents()
    point_at(page, "heatmap", 50.5, 1, click=False)
    assert page.text_content("#heatmap .hovertext").startswith(HOSTILE["far"])
    page.fill("#interval-choice", "11")
    assert page.inner_text("#interval-label") == span("02:45 CEST", "02:00 CET")
    assert page.is_visible("#components")
    assert_no_markup_took_effect(page)


def test_an_awkward_backtest_on_a_phone_keeps_names_as_text(awkward, visit):
    report = Report(awkward, "--kind", "backtest")
    page = visit(report, PHONE)
    assert page.get_attribute("#interval-choice", "max") == "99"
    dots = trace(page, "bill-distance", "Without PV")
    point_at(page, "bill-distance", dots["x"][1], dots["y"][1], click=False)
    name = report.data["households"]["names"][1]
    assert name in (HOSTILE["ash"], HOSTILE["birch"])
    assert page.text_content("#bill-distance .hovertext").startswith(name)
    assert_no_markup_took_effect(page)


def test_each_phase_of_a_bus_has_its_own_price(tmp_path, visit):
    feeder = shared_path("data/feeders/opendss/13Bus/IEEE13Nodeckt.dss")
    assert run("init", tmp_path, "--feeder", feeder).code == 0
    assert run("day-ahead", tmp_path, "--local").code == 0
    report = Report(tmp_path, "--no-households")
    assert not report.data["feeder"]["isSchematic"]
    page = visit(report)
    page.fill("#interval-choice", "19")
    prices = run("export", tmp_path, "prices").csv(dtype={"aggregator": str})
    bus = report.data["feeder"]["buses"].index("675")
    for phase in "12":
        page.select_option("#phase-choice", phase)
        drawn = trace(page, "feeder", "buses")
        expected = prices.dlmp[prices.aggregator == f"675.{phase}"].iloc[19]
        shown = drawn["marker"]["color"][drawn["customdata"].index(bus)]
        assert shown == pytest.approx(expected, abs=1e-6)
    assert_readable(page)


def test_one_dear_aggregator_among_1200_can_be_found(tmp_path, visit):
    site, homes = SmallSite(tmp_path), [f"h{number}" for number in range(1200)]
    lines = [f"station,hub{hub},0.001,0.001,5000" for hub in range(30)]
    lines += [f"hub{i % 30},b{i},0.01,0.002,{2.5 if i == 777 else 90}" for i in range(1200)]
    header = "from_bus,to_bus,r_ohm,x_ohm,max_current_a"
    (tmp_path / "feeder.csv").write_text("\n".join([header, *lines]))
    members = "".join(f"{home},b{home[1:]}\n" for home in homes)
    (tmp_path / "households.csv").write_text(f"household,bus\n{members}")
    demand = np.outer(site.demand.ash / 4, np.ones(1200))
    site.write("demand.csv", pd.DataFrame(demand, site.demand.index, homes))
    site.write("pv.csv", site.pv.rename(columns={"cedar": "h0"}))
    assert site.plan(overrides={"fairness.policy": "efficient"}).optimal
    report = Report(site)
    page = visit(report)
    assert "for b777 is" in page.inner_text("#price-title")
    assert "the current in hub27-b777 is at its rating" in page.inner_text("#price-reasons")
    assert len(trace(page, "feeder", "tight branches")["x"]) > 0
    cells = np.array(page.evaluate("document.getElementById('heatmap').data[0].z"))
    assert cells.shape == (200, 24)
    assert cells.max() == pytest.approx(site.table("prices").dlmp.max(), abs=1e-6)
    assert_readable(page)


def test_a_year_fits_a_phone(backtested, tmp_path, visit):
    """The stored days are repeated, since replaying a year would take minutes."""
    site = copy_of(backtested, tmp_path)
    (folder,) = (site.store / "backtest").glob("*/*")
    starts = delivery_days(date(2024, 3, 29), date(2025, 3, 28), "Europe/Berlin", 60).starts
    outcomes = pq.read_table(folder / "outcomes.parquet")
    year = pd.concat(
        rows.iloc[np.arange(len(starts)) % 24].assign(interval_start=starts)
        for _, rows in outcomes.to_pandas().groupby("policy")
    )
    pq.write_table(pa.Table.from_pandas(year, outcomes.schema), folder / "outcomes.parquet")
    record = json.loads((folder / "run.json").read_text())
    forged = RunRecord(**record | {"last_day": "2025-03-28", "checksums": {}})
    (folder / "run.json").write_text(forged.sealed())
    page = visit(Report(site, "--no-households"), PHONE)
    cells = np.array(page.evaluate("document.getElementById('policy-calendar').data[0].z"), float)
    assert cells.shape == (365, 24)
    assert np.argwhere(np.isnan(cells)).tolist() == [[2, 2]]
    page.fill("#day-choice", "2024-10-27")
    assert page.get_attribute("#interval-choice", "max") == "24"
    assert_readable(page)
