import numpy as np
import pytest

from fairfeeder.core.messages import listed
from fairfeeder.reports import households
from fairfeeder.reports.wording import Units, amount, number
from tests.reports.pages import HOSTILE, Report, figures, span
from tests.support.sites import SmallSite, copy_of


def prices_of(site, report, column="dlmp", **selectors):
    table = site.table("prices", **selectors)
    wide = table.pivot(index="interval_start", columns="aggregator", values=column)
    return wide[report.data["aggregators"]["names"]].to_numpy()


def after(report, words):
    return figures(report.text.split(words, 1)[1][:200])


def test_the_verdict_names_the_limit_its_hours_and_its_worth(operated):
    report = Report(operated, "--kind", "day-ahead")
    assert "within its limits all day, and is tight for 4 hours" in report.text
    assert f"lower voltage limit at bus far binds during {span('17:00', '21:00')}" in report.text
    limits = operated.table("limits", kind="day-ahead").query("kind == 'min_voltage'")
    assert f"{limits.shadow_price.sum() / 1000:.2f} EUR per 0.001 pu" in report.text


def test_the_headline_figures_are_those_of_the_tables(operated):
    report = Report(operated, "--kind", "day-ahead")
    allocations, prices, metrics = (
        operated.table(name, kind="day-ahead") for name in ("allocations", "prices", "metrics")
    )
    mean = np.average(prices.dlmp, weights=allocations.demand_forecast_kw)
    expected = [mean, prices.dlmp.min(), prices.dlmp.max()]
    assert after(report, "Mean price")[:3] == pytest.approx(expected, abs=5e-4)
    assert after(report, "Consumption")[0] == round(allocations.consumption_kw.sum())
    assert after(report, "Net import")[0] == round(metrics.import_kw.sum())
    cost = (metrics.efficient_welfare - metrics.welfare).sum()
    assert cost > 0.01
    assert after(report, "Cost of fairness")[0] == round(cost, 2)


def test_an_amended_day_shows_the_prices_in_force_against_the_plan(operated):
    report = Report(operated, "--kind", "real-time")
    in_force = prices_of(operated, report, in_force=True)
    assert np.abs(in_force - prices_of(operated, report, kind="day-ahead")).max() > 0.01
    assert report.data["dlmp"] == pytest.approx(in_force, abs=1e-6)
    assert sum(map(np.array, report.data["components"].values())) == pytest.approx(
        in_force, abs=1e-5
    )
    planned = operated.table("metrics", kind="day-ahead").import_kw
    assert report.data["planned"]["importKw"] == pytest.approx(planned, abs=1e-3)
    assert report.data["planned"]["decidedAt"] == [10, 16]
    extra = (operated.table("metrics", in_force=True).import_kw - planned)[10:16].sum()
    assert after(report, span("10:00", "16:00"))[0] == round(extra, 1)


def test_an_earlier_run_is_shown_as_it_stood_and_says_what_came_later(operated):
    first = Report(operated, "--run", operated.amendments[0])
    assert first.data["planned"]["decidedAt"] == [10]
    own = prices_of(operated, first, run=operated.amendments[0])
    assert first.data["dlmp"][10:] == pytest.approx(own, abs=1e-6)
    assert "leaves out 1 later amendment " in first.text
    assert "leaves out 2 later amendments" in Report(operated, "--run", operated.planned).text
    assert "leaves out" not in Report(operated, "--kind", "real-time").text


@pytest.mark.slow
def test_drafts_and_replaced_plans_are_marked(operated, tmp_path):
    site = copy_of(operated, tmp_path)
    site.plan(draft=True, overrides={"fairness.policy": "efficient"})
    draft = Report(site)
    assert draft.path.name.endswith("-day-ahead-draft.html")
    assert "This is a draft" in draft.text
    assert "Fairness changed no price" in draft.text
    newer = site.plan(replace=True).run
    assert f"Run {newer} has since replaced" in Report(site, "--run", site.planned).text
    assert Report(site, "--kind", "settlement").data == Report(operated).data


def test_a_settlement_holds_each_households_bill(operated):
    report, bills = Report(operated), operated.table("settlement")
    shown = report.data["households"]
    sums = bills.groupby("household").sum(numeric_only=True).loc[shown["names"]]
    for column in ("day_ahead_amount", "real_time_amount", "rebate", "total"):
        assert shown["totals"][column] == pytest.approx(sums[column].tolist(), abs=1e-6)
    assert f"3 households paid {bills.total.sum():.2f} EUR" in report.text
    assert "Readings are missing for 1 of 72" in report.text
    assert shown["series"]["metered"][0][3] is None
    metered = operated.table("operator").actual_import_kwh
    assert report.data["meteredImportKw"] == pytest.approx(metered, abs=1e-3)


def test_a_plans_expected_cost_is_what_settlement_bills_for_the_day_ahead(awkward):
    shown = Report(awkward, "--kind", "day-ahead").data["households"]
    billed = awkward.table("settlement", kind="settlement").groupby("household").day_ahead_amount
    assert shown["totals"]["total"] == pytest.approx(
        billed.sum()[shown["names"]].tolist(), abs=1e-5
    )


def test_an_amended_plans_expected_cost_is_what_homes_that_follow_it_are_billed(operated, tmp_path):
    site = copy_of(operated, tmp_path)
    expected = Report(site, "--kind", "real-time").data["households"]["totals"]["total"]
    site.meter_the_plan()
    site.settle()
    bills = site.table("settlement").groupby("household")[["total", "rebate"]].sum()
    np.testing.assert_allclose(expected, bills.total + bills.rebate, atol=1e-5)


def test_a_very_large_site_keeps_households_totals_only(operated, monkeypatch):
    monkeypatch.setattr(households, "MOST_HOUSEHOLD_INTERVALS", 71)
    shown = Report(operated).data["households"]
    assert shown["series"] is None
    assert len(shown["totals"]["total"]) == 3


def test_failed_intervals_lead_the_verdict(awkward):
    report = Report(awkward, "--kind", "day-ahead")
    assert "The market did not clear for 0.5 hours of 25." in report.text
    assert f"within its limits during {span('22:00', '22:30')}." in report.text
    worst = awkward.table("limits", kind="day-ahead").query("kind == 'min_voltage'").value.min()
    assert f"at worst {worst:.4f} pu against 0.9700 pu" in report.text
    branch = f"{HOSTILE['near']}-{HOSTILE['far']}"
    amperes = awkward.table("limits", kind="day-ahead").set_index("element").value[branch].max()
    assert (
        f"breach is of the current rating of {branch}: {amperes:.1f} A against 120" in report.text
    )
    assert report.data["edges"][report.data["firstChoice"]["interval"]] == "22:00"


def test_the_hour_that_comes_twice_is_told_apart(awkward):
    report = Report(awkward, "--kind", "day-ahead")
    edges = report.data["edges"]
    assert len(set(edges)) == 101
    assert edges[4:21:4] == ["01:00", "02:00 CEST", "02:00 CET", "03:00", "04:00"]
    assert "it has 25 hours" in report.text


def test_an_undefined_index_is_said_to_be_so(tmp_path):
    site = SmallSite(tmp_path)
    site.edit("households.csv", "ash,near", "ash,far")
    site.plan()
    report = Report(site)
    assert "room to spare all day" in report.text
    assert f"The index is undefined during {span('00:00', '24:00')}" in report.text
    assert report.data["fairness"]["index"] == [[None] * 24] * 2


@pytest.mark.parametrize(
    ("overrides", "tone", "words"),
    [
        # The homes want 336 kWh, and their PV gives 48.
        ({"supply.mode": "islanded"}, "caution", "the plan serves 14.3% of forecast demand"),
        ({"feeder.nominal_kv": 0.02}, "bad", "The voltage collapses during 00:00"),
        (
            {"supply.mode": "contracted", "supply.contracted_kw": 10, "fairness.policy": "floor"},
            "caution",
            "The fairness target is out of reach during",
        ),
    ],
)
def test_a_poor_day_is_never_called_a_good_one(tmp_path, overrides, tone, words):
    site = SmallSite(tmp_path)
    site.plan(overrides=overrides)
    report = Report(site)
    assert f'class="verdict {tone}"' in report.markup
    assert words in report.text
    assert "room to spare" not in report.text


def test_marks_that_reorder_text_are_spelled_out(tmp_path):
    site = SmallSite(tmp_path)
    site.edit("households.csv", "bus\nash,near", "bus,aggregator\nash,near,a\u202eb")
    site.plan()
    assert "a\\u202eb" in Report(site).data["aggregators"]["names"]


def test_figures_read_well_at_any_size():
    assert [number(value, 2, signed=True) for value in (-1e-9, 1234.5, np.nan)] == [
        "0.00",
        "+1,234.50",
        "n/a",
    ]
    assert [amount(value) for value in (1e-9, 2.34, 1234.5678)] == ["0", "2.3", "1,235"]
    assert [listed("abcdef"[:size], 4) for size in (1, 3, 6)] == [
        "a",
        "a, b and c",
        "a, b, c and 3 more",
    ]
    record = type("Record", (), {"currency": "JPY", "interval_minutes": 30})
    record.settings = {"market": {"retail_price": 31.0}}
    assert Units.of(record).price(12.345) == "12.3"
