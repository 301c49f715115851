"""A day's report says what was billed and what the meters showed, whatever was planned."""

from datetime import timedelta
from pathlib import Path

import numpy as np
import pyarrow as pa
import pytest

from fairfeeder.flows.site.loading import load_site
from fairfeeder.storage.live import write_interval
from fairfeeder.storage.live_tables import GUARD_ACTS
from tests.flows.test_settlement import TAN, lane_import_kw
from tests.reports.pages import Report, figures, span
from tests.support.cli import run
from tests.support.sites import DAY, SmallSite
from tests.web.test_status import said

NAMES = {"ash": "Nguyễn", "birch": "Søren Müller"}


@pytest.fixture
def quiet(tmp_path):
    """A tenth of the usual demand, which is far from any limit."""
    site = SmallSite(tmp_path)
    site.demand /= 10
    site.write("demand.csv", site.demand)
    site.meter(site.demand, site.pv)
    return site


def verdict(report):
    tone = report.markup.partition('class="verdict ')[2].partition('"')[0]
    return tone, report.text.partition("warning")[0].partition("Median bill")[0]


@pytest.mark.slow
def test_a_day_whose_meters_broke_a_limit_is_not_green(quiet):
    quiet.add("\n[supply]\nmax_import_kw = 10\n")
    quiet.plan()
    quiet.settle()
    tone, text = verdict(Report(quiet))
    assert tone == "good" and "the feeder kept within its limits" in text

    quiet.demand.loc[f"{DAY} 19:00+02:00"] = [30, 3, 3]
    quiet.meter(quiet.demand, quiet.pv)
    quiet.settle()
    peak_kw = lane_import_kw(30 + 30j * TAN, 6 + 6j * TAN)
    assert quiet.table("operator").import_kw.max() == pytest.approx(peak_kw)
    tone, text = verdict(Report(quiet))
    assert tone == "bad" and "kept within" not in text
    assert "well past a limit for 1 hour" in text
    assert f"reached {peak_kw:.1f} kW against a limit of 10.0 kW" in text
    assert f"past it during {span('19:00', '20:00')}" in text


def test_each_limited_home_is_listed_with_its_loss_and_whether_it_kept_to_it(quiet, visit):
    quiet.add("\n[supply]\nmax_export_kw = 4\n[envelopes]\nkept = true\n")
    quiet.edit("households.csv", "ash,near\nbirch", "{ash},near\n{birch}".format(**NAMES))
    quiet.write("demand.csv", quiet.demand.rename(columns=NAMES))
    quiet.meter(quiet.demand.rename(columns=NAMES), quiet.pv)
    quiet.plan()
    quiet.settle()
    report = Report(quiet)
    page = visit(report, 360)
    limits, plan, bills = (
        run("export", quiet, table, "--household", "cedar", "--in-force").csv()
        for table in ("envelopes", "households", "settlement")
    )
    limit_kw, hours = limits.export_limit_kw, np.flatnonzero(limits.export_limit_kw.notna())
    home, feed_in, _, past, lost, forecast = (
        page.locator("#homes tbody tr").first.locator("th, td").all_text_contents()
    )
    assert home == "cedar" and feed_in.endswith(span(f"{hours[0]:02}:00", f"{hours[-1] + 1}:00"))
    assert figures(feed_in.partition("kW")[0])[0] == pytest.approx(limit_kw.min(), abs=0.05)
    over_kw = (-bills.billed_kwh - limit_kw).max()
    assert over_kw > 1 and past.startswith(f"export, by up to {over_kw:.1f} kW")
    made_kwh = np.fmin(plan.pv_kw, plan.consumption_kw + limit_kw).sum()
    assert float(forecast) == pytest.approx(48) and 48 - made_kwh > 1
    assert float(lost) == pytest.approx(48 - made_kwh, abs=0.005)
    assert f"cedar (by {over_kw:.1f} kW)" in page.inner_text("#verdict")
    assert page.evaluate("document.documentElement.scrollWidth <= innerWidth")
    assert "cedar" not in Report(quiet, "--no-households").markup

    for typed, found in (
        ("nguyen", "Nguyễn"),
        ("soren muller", "Søren Müller"),
        ("Cedar", "cedar"),
    ):
        page.fill("#household-name", typed)
        assert page.inner_text("#household-facts h3") == found
    assert f"PV lost (kWh): {lost}." in page.inner_text("#household-facts")

    # Where the guard had lifted the limit, the home did no wrong.
    starts = list(quiet.pv.index[24:][hours])
    act = {"household": "cedar", "act": "raised_export", "kwh": 0.0}
    lifted = [
        act | {"interval_start": at, "start": at, "end": at + timedelta(hours=1)} for at in starts
    ]
    acts = pa.Table.from_pylist(lifted, GUARD_ACTS.schema)
    write_interval(load_site(quiet.path).store, GUARD_ACTS, DAY, 0, acts)
    assert "went past an export" in report.text and "went past an export" not in Report(quiet).text


def test_why_this_price_gives_the_price_that_is_billed(tmp_path, visit):
    site = SmallSite(tmp_path, min_voltage=0.97)
    site.add("\n[billing]\nprice_cap = 0.12\n")
    site.demand.loc[f"{DAY} 22:00+02:00"] *= 40
    site.write("demand.csv", site.demand)
    site.plan()
    site.settle()
    bills = run("export", site, "settlement", "--household", "cedar").csv()
    assert bills.real_time_dlmp[18] > 0.13 and bills.not_optimal[22]
    page = visit(Report(site, "--kind", "day-ahead"))
    page.select_option("#aggregator-choice", label="far")
    for hour, cause in ((3, "Energy costs"), (18, "cap holds"), (22, "takes its place")):
        page.fill("#interval-choice", str(hour))
        billed, reasons = bills.billed_price[hour], page.inner_text("#price-reasons")
        assert f"is {billed:.3f} EUR/kWh" in page.inner_text("#price-title")
        assert f"a household pays {billed + 0.2:.3f} EUR/kWh" in reasons and cause in reasons
        assert ("cap holds" in reasons) == (hour == 18)


def test_a_limit_that_the_bounded_price_cannot_hold_is_no_green_day(tmp_path, visit):
    site = SmallSite(tmp_path, min_voltage=0.97)
    site.edit("site.toml", "[market]", "[market]\nmax_premium = 0.01")
    site.add("\n[inverters]\nat_night = true\nvolt_var = [[0.96, 0.1], [0.99, 0.0]]\n")
    site.write("demand.csv", site.demand * 1.2)
    site.edit(
        "households.csv", "bus\nash,near\nbirch,far", "bus,inverter_kva\nash,near\nbirch,far,5"
    )
    assert site.plan().optimal
    short_kw = run("export", site, "metrics").csv().unrelieved_kw
    kvar = run("export", site, "allocations").csv().query("aggregator == 'far'").inverter_kvar
    assert np.flatnonzero(short_kw).tolist() == [17, 18, 19, 20]
    assert said(site, "Tight", "20:59")[0] == "bad" and said(site, "Tight", "21:00")[0] != "bad"
    assert f"4 intervals ahead, by up to {short_kw.max():.1f} kW" in said(site, "Tight", "09:00")[1]

    report = Report(site)
    assert verdict(report)[0] == "bad" and "within its limits" not in verdict(report)[1]
    page = visit(report)
    page.select_option("#aggregator-choice", label="far")
    for hour in (3, 18):
        page.fill("#interval-choice", str(hour))
        reasons = page.inner_text("#price-reasons")
        assert (
            ("may rise no further" in reasons) == ("is past its lower" in reasons) == (hour == 18)
        )
    assert f"{short_kw[18]:.1f} kW more" in reasons and f"give {kvar.iloc[18]:.1f} kvar" in reasons

    site.meter(site.demand / 10, site.pv)
    site.settle()
    assert verdict(Report(site))[0] == "caution"
    page = run("explain", site, "birch", "--date", DAY).out.strip()
    assert Path(page).read_text("utf-8").count("still overloaded") == 4


@pytest.mark.slow
def test_settle_it_again_goes_once_it_is_settled_again(quiet):
    quiet.plan()
    quiet.settle()
    assert "Settle it again" in quiet.plan(replace=True).warnings[-1]
    assert "Settle it again" in Report(quiet).text
    stated = "statements", quiet, "--month", "2024-05", "--skip-unplanned"
    assert "Settle them again" in " ".join(run(*stated, "--close").out.split())
    quiet.settle()
    assert "Settle it again" not in Report(quiet).text + Report(quiet, "--kind", "day-ahead").text
    assert "Settle them again" not in " ".join(run(*stated).out.split())
