"""The study's answer on streets whose right answer is known."""

from datetime import date, timedelta

import numpy as np
import pytest

from fairfeeder.flows.summaries.seasons import seasons_covered
from tests.flows.study.streets import CABLE, SunnyStreet, rows_of, said

pytestmark = pytest.mark.slow


def test_a_street_with_room_needs_nothing_even_if_a_market_lowers_its_bills(tmp_path):
    site = SunnyStreet(tmp_path, r=0.05)
    result = site.study("fixed-limit", "market", overrides={"study.import_price": 0.5})
    rows = rows_of(result)
    assert rows.safe.all() and rows.bills["market"] < rows.bills["nothing"]
    assert (result.choice, np.isnan(rows.export_limit_kw["fixed-limit"])) == ("nothing", True)
    assert result.verdict == "This street is not in trouble on these days. Do nothing."
    assert "No market is needed." in said(result)
    assert "It says nothing of winter, summer or autumn" in said(result)


def test_curves_cure_a_street_with_much_reactance(tmp_path):
    result = SunnyStreet(tmp_path, r=0.25, x=0.25).study()
    rows = rows_of(result)
    assert list(rows.index) == ["nothing", "fixed-limit", "volt-var", "market", "market-guard"]
    assert not rows.safe["nothing"] and rows.safe["fixed-limit"] and rows.safe["market-guard"]
    assert result.choice == "volt-var"
    assert "The cheapest safe option is volt-var curves" in result.verdict
    assert "not in trouble" not in result.summary


def test_the_guard_wins_where_trouble_is_rare_and_not_forecast(tmp_path):
    """Birch's kiln uses cedar's surplus at noon, but for one day, without notice."""
    site = SunnyStreet(tmp_path, days=3)
    site.demand["birch"] += 12 * (site.pv.cedar >= 20)
    site.write("demand.csv", site.demand)
    site.demand.loc[site.on(site.demand, site.last), "birch"] = 0.2
    site.meter(site.demand, site.pv)
    site.write("price.csv", 0 * site.price + 80)
    result = site.study()
    rows = rows_of(result)
    assert rows.safe.tolist() == [False, True, False, False, True]
    assert rows.curtailed_kwh["market-guard"] < rows.curtailed_kwh["fixed-limit"] / 2
    assert result.choice == "market-guard"
    assert "That flatters it" in said(result).partition("The guard sees")[2][:120]
    assert "No market is needed" not in said(result)
    assert "What it costs to run, in controllers and in time, is not counted." in said(result)


def test_no_option_is_named_safe_where_people_draw_too_much(tmp_path):
    site = SunnyStreet(tmp_path)
    result = site.study("fixed-limit", "volt-var", overrides={"feeder.min_voltage_pu": 0.99})
    rows = rows_of(result)
    assert result.choice is None and not rows.safe.any()
    assert "no option studied makes it safe" in result.verdict
    # The best limit still removes the hours of too much export.
    assert rows.exporting_hours["fixed-limit"] == 0 < rows.exporting_hours["nothing"]
    assert "Nearest to safe is a fixed limit" in said(result)
    assert "The guard sees" not in said(result)


@pytest.mark.parametrize(("cost_per_year", "choice"), [(73, "thicker"), (7300, "fixed-limit")])
def test_a_cable_is_weighed_by_its_share_of_a_year(tmp_path, cost_per_year, choice):
    site = SunnyStreet(tmp_path)
    (tmp_path / "thick.csv").write_text(CABLE.format(r=0.1, x=0.01))
    site.option("thicker", 'feeder.path = "thick.csv"', cost_per_year=cost_per_year)
    result = site.study("fixed-limit", "THICKER")
    rows = rows_of(result)
    assert (result.choice, rows.policy["thicker"]) == (choice, "no-market")
    assert rows.cost["thicker"] == pytest.approx(cost_per_year / 365)
    assert rows.cost["fixed-limit"] == pytest.approx(0.08 * rows.curtailed_kwh["fixed-limit"])
    is_same = "Every home's bill is the same as today" in said(result)
    assert (is_same, "cedar loses most" in said(result)) == (choice == "thicker", not is_same)


@pytest.mark.parametrize(("r", "agree"), [(0.16, False), (0.25, False), (0.4, True)])
def test_a_guessed_feeder_is_studied_three_ways(tmp_path, r, agree):
    result = SunnyStreet(tmp_path, r=r).study("fixed-limit", overrides={"feeder.guessed": True})
    nothing = result.table.query("option == 'nothing'").set_index("feeder")
    assert nothing.future.tolist() == ["now", "now, weak feeder", "now, strong feeder"]
    assert nothing.max_voltage_pu[["strong", "as given", "weak"]].is_monotonic_increasing
    assert (nothing.safe.nunique() == 1) == agree
    assert ("depends on the guessed cable" in result.verdict) != agree
    assert ("the answer holds" in said(result)) == agree


def test_hosting_capacity_is_where_the_voltage_reaches_its_limit(tmp_path):
    site = SunnyStreet(tmp_path, r=0.1, x=0.0)
    site.meter(0 * site.demand, site.pv)
    (tmp_path / "households.csv").write_text(
        "household,bus,pv_kwp\nash,near,0\nbirch,far,0\ncedar,far,30\n"
    )
    result = site.study("fixed-limit", hosting=True)
    # On a resistance R, the power P raises the voltage to v where P = v * (v - 1) * V**2 / R.
    most_kw = 1.052 * 0.052 * 400**2 / 0.2 / 1000
    hosted_kwp = rows_of(result).hosting_kwp
    assert 1 / 1.05 <= hosted_kwp["nothing"] / (30 * most_kw / 24) <= 1

    def lost_pct(kwp):
        output_kw = site.pv.cedar[site.on(site.pv, site.day)] * kwp / 30
        return 100 * (output_kw - np.floor(10 * most_kw) / 10).clip(0).sum() / output_kw.sum()

    assert lost_pct(hosted_kwp["fixed-limit"]) <= 5 < lost_pct(1.05 * hosted_kwp["fixed-limit"])
    curve = result.hosting.query("option == 'fixed-limit'")
    assert curve.pv_lost_pct.tolist() == pytest.approx([lost_pct(kwp) for kwp in curve.pv_kwp])
    assert "highest reading stands in" not in said(result)


def test_seasons_follow_the_hemisphere():
    june = [date(2024, 6, 1) + timedelta(offset) for offset in range(20)]
    year = [date(2024, 1, 1) + timedelta(offset) for offset in range(366)]
    assert "20 days of summer" in seasons_covered(june, "Europe/Vienna")
    assert "20 days of winter" in seasons_covered(june, "Australia/Adelaide")
    assert "are in June" in seasons_covered(june, "UTC")
    assert seasons_covered(year, "Europe/Vienna") == "The days cover every season."
    assert "every season" not in seasons_covered(year[::40], "Europe/Vienna")
