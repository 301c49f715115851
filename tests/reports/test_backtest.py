import numpy as np
import pandas as pd
import pytest

from fairfeeder.reports.backtest_findings import backtest_verdict
from fairfeeder.reports.wording import Units
from tests.reports.pages import Report, figures


@pytest.fixture(scope="module")
def report(backtested):
    return Report(backtested)


@pytest.mark.slow
def test_the_verdict_sets_the_sites_own_policy_against_no_market(report):
    assert "The balanced policy keeps the feeder within its limits throughout" in report.text
    assert "With no market, it is past them for 8 hours." in report.text
    assert [policy["name"] for policy in report.data["policies"]] == [
        "No market",
        "efficient",
        "balanced",
    ]


@pytest.mark.parametrize(
    ("past", "well_past", "tone", "words"),
    [
        ([9, 5], [7, 1], "caution", "well past a limit for 1 hour, against 7 hours with no market"),
        ([9, 5], [7, 0], "good", "never well past a limit. With no market, it is for 7 hours."),
        ([0, 0], [0, 0], "good", "with or without a market"),
    ],
)
def test_the_verdict_hides_no_breach(backtested, past, well_past, tone, words):
    scores = backtested.table("scores").set_index("policy").loc[["no-market", "balanced"]]
    scores = scores.assign(violation_hours=past, past_margin_hours=well_past)
    verdict = backtest_verdict(scores, "balanced", Units("EUR", 3, 1.0))
    assert verdict.tone == tone
    assert words in verdict.headline
    assert ("for 5 hours, against 9 hours" in verdict.sentences[0]) == bool(past[1])


def test_the_calendar_has_a_gap_for_a_skipped_day_and_for_the_skipped_hour(report):
    skipped, ordinary, short = report.data["days"]
    assert (skipped["date"], skipped["edges"]) == ("2024-03-29", [])
    assert (ordinary["first"], len(ordinary["edges"])) == (0, 25)
    assert (short["first"], short["edges"][:3]) == (24, ["00:00", "01:00", "03:00"])
    assert "The figures leave out 1 day" in report.text
    evenings = [*range(17, 21), *range(24 + 16, 24 + 20)]
    baseline, *markets = (policy["series"] for policy in report.data["policies"])
    for series in markets:
        assert series["state"] == np.isin(np.arange(47), evenings).astype(int).tolist()
    voltage = np.array(baseline["min_voltage_pu"])
    assert baseline["state"] == np.select([voltage < 0.968, voltage < 0.97], [3, 2], 0).tolist()


def test_relief_is_what_the_room_gains(backtested, report):
    limits = backtested.table("limits").query("stage == 'real-time' and kind == 'min_voltage'")
    marginal = limits.groupby("policy").shadow_price.sum()
    for row in backtested.table("elements").query("binding_hours > 0").itertuples():
        assert f"at bus far 8 {row.step_value:.2f} EUR per 0.001 pu" in report.text
        assert row.relief_value == pytest.approx(marginal[row.policy])
        assert row.step_value > 0


def test_changes_in_bills_agree_with_the_scores(backtested, report):
    scores = backtested.table("scores").set_index("policy").loc["efficient"]
    for group, change in (("Nearest", "near_bill_change"), ("Farthest", "far_bill_change")):
        row = figures(report.text.split(f"{group} third")[1][:60])
        assert row[2] == round(scores[change], 2)
    shown = report.data["households"]
    bills = backtested.table("bills").query("policy == 'efficient'").set_index("household")
    totals = pd.Series(shown["bills"][1]["total"], shown["names"])
    assert totals.tolist() == pytest.approx(bills.total[totals.index].tolist(), abs=1e-4)
    assert shown["hasPv"] == [name == "cedar" for name in shown["names"]]
    assert sum(report.data["policies"][1]["changes"]["counts"]) == 3
