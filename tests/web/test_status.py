"""Each way in which a site can need attention, and each in which it only seems to."""

import re
import shutil
from datetime import timedelta
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from prometheus_client.parser import text_string_to_metric_families

import fairfeeder
from fairfeeder.flows.site.loading import load_site
from fairfeeder.web.findings import findings
from fairfeeder.web.metrics import GAUGES
from fairfeeder.web.status import site_status
from tests.support.sites import DAY, METERS, Folder
from tests.web.running import local

YESTERDAY, TOMORROW = DAY - timedelta(1), DAY + timedelta(1)


def said(site, label, clock, day=DAY):
    status = site_status(load_site(site.path), local(day, clock))
    (found,) = (each for each in findings(status) if each.label == label)
    return found.tone, " ".join((found.answer, *found.details))


def test_tomorrows_plan_is_late_half_an_hour_after_gate_closure(lane):
    assert said(lane, "Planned", "23:00") == ("good", "Today and tomorrow are planned.")
    assert said(lane, "Planned", "14:30", TOMORROW)[0] == "good"
    assert said(lane, "Planned", "14:31", TOMORROW)[0] == "bad"
    shutil.rmtree(lane.store / "day-ahead" / str(DAY))
    assert said(lane, "Planned", "09:00")[0] == "bad"
    tone, text = said(lane, "Planned", "09:00", TOMORROW)
    assert tone == "bad" and f"not billed: {DAY}" in text


def test_checks_are_late_once_two_are_missed(lane):
    assert said(lane, "Checked", "12:00")[0] == "bad"
    lane.correct("23:00")
    assert said(lane, "Checked", "01:05", TOMORROW)[0] != "bad"
    tone, text = said(lane, "Checked", "01:06", TOMORROW)
    assert tone == "bad" and "yesterday at 23:00" in text


def test_a_live_meter_is_late_after_three_hours_and_is_named(plain):
    plain.demand.loc[f"{DAY} 09:00+02:00" :, "birch"] = None
    plain.meter(plain.demand, plain.pv)
    assert said(plain, "Metered", "12:00")[0] == "good"
    tone, text = said(plain, "Metered", "12:01")
    assert tone == "bad" and "1 of 3 homes. birch." in text
    plain.edit("site.toml", "[market]", "[real_time]\nreading_delay_minutes = 60\n[market]")
    assert said(plain, "Metered", "12:01")[0] == "good"


def test_daily_files_are_due_at_settlement(plain):
    plain.meter(plain.demand[:24], plain.pv[:24])
    assert said(plain, "Metered", "06:29", TOMORROW)[0] == "good"
    assert said(plain, "Metered", "06:31", TOMORROW)[0] == "bad"
    assert said(plain, "Metered", "12:00", DAY + timedelta(9))[0] == "bad"


@pytest.mark.slow
@pytest.mark.parametrize("stop", ["00:00", "02:00"])
def test_live_meters_that_stop_at_a_midnight_are_late_and_a_daily_one_is_not(plain, stop):
    def deliver(live_until, daily_until):
        read = plain.demand[plain.demand.index < live_until].copy()
        read.loc[read.index >= daily_until, "cedar"] = None
        plain.meter(read, plain.pv)

    plain.demand = pd.concat([plain.demand.shift(-2, "24h"), plain.demand])
    plain.pv = pd.concat([plain.pv.shift(-2, "24h"), plain.pv])
    yesterday = Folder(plain.path, YESTERDAY)
    yesterday.plan()
    # Cedar's file of the day before comes at five each morning. The checks see that.
    for clock, filed in (
        ("04:00", YESTERDAY - timedelta(1)),
        ("06:00", YESTERDAY),
        ("22:00", YESTERDAY),
    ):
        deliver(local(YESTERDAY, clock), local(filed, "00:00"))
        yesterday.correct(clock)
    deliver(local(DAY, stop), local(DAY, "00:00"))
    assert said(plain, "Metered", "03:00")[0] == "good"
    tone, text = said(plain, "Metered", "20:00")
    assert tone == "bad" and "2 of 3 homes. ash and birch." in text


def test_a_meter_with_no_known_habit_is_judged_like_the_others(plain):
    plain.demand.loc[f"{DAY} 00:00+02:00" :, "birch"] = None
    plain.meter(plain.demand, plain.pv)
    assert "1 of 3 homes. birch." in said(plain, "Metered", "20:00")[1]


@pytest.mark.slow
def test_estimates_and_a_newer_plan_need_attention_until_they_are_settled_again(lane):
    def billed():
        return said(lane, "Billed", "12:00")

    read = pd.read_csv(lane.path / "metered_demand.csv", index_col=0)
    read.assign(ash=read.ash.mask(np.arange(len(read)) == 5)).to_csv(
        lane.path / "metered_demand.csv"
    )
    fairfeeder.settle(lane.path, YESTERDAY, replace=True)
    assert billed()[0] == "bad" and f"for want of readings, of ash: {YESTERDAY}." in billed()[1]
    read.to_csv(lane.path / "metered_demand.csv")
    fairfeeder.settle(lane.path, YESTERDAY)
    assert billed() == ("good", f"Billed up to {YESTERDAY}.")
    lane.plan_on(-1, replace=True)
    assert billed()[0] == "bad" and f"after they were billed: {YESTERDAY}." in billed()[1]
    fairfeeder.settle(lane.path, YESTERDAY)
    assert billed()[0] == "good"


def test_a_lost_store_is_not_taken_for_a_site_with_no_bills(lane):
    fairfeeder.statements(lane.path, "2024-05", draft=True)
    (lane.path / "statements" / "2024-05").rename(lane.path / "statements" / "2024-04")
    assert "the store no longer has" in said(lane, "Store", "12:00")[1]
    shutil.rmtree(lane.path / "statements")
    status = site_status(
        load_site(lane.path), local(DAY, "12:00"), first_day=YESTERDAY - timedelta(1)
    )
    assert f"now begins on {YESTERDAY}" in status.faults["store"]
    shutil.rmtree(lane.store)
    assert said(lane, "Billed", "12:00") == ("bad", "It is not known which bills are due.")
    assert "does not exist" in said(lane, "Store", "12:00")[1] and not lane.store.exists()


def test_unbilled_days_are_named_once_they_are_due(lane):
    assert said(lane, "Billed", "06:29", TOMORROW) == ("good", f"Billed up to {YESTERDAY}.")
    tone, text = said(lane, "Billed", "07:00", DAY + timedelta(60))
    assert tone == "bad" and f"Not billed: {DAY} and {TOMORROW}." in text


def test_tight_hours_are_those_still_to_come(plain):
    plain.plan()
    hours = plain.table("limits").query("kind == 'min_voltage'").interval_start
    assert hours.dt.tz_convert("Europe/Berlin").dt.hour.tolist() == [17, 18, 19, 20]
    tone, text = said(plain, "Tight", "18:30")
    assert tone == "caution" and "bus far: reached for 3 hours, first today at 18:00" in text
    assert said(plain, "Tight", "21:00")[0] == "good"


def test_an_infeasible_hour_ahead_needs_attention(plain):
    plain.demand.loc[f"{DAY} 22:00+02:00"] *= 40
    plain.write("demand.csv", plain.demand)
    plain.plan()
    assert said(plain, "Tight", "22:59")[0] == "bad"
    assert said(plain, "Tight", "23:00")[0] == "good"


def test_a_site_without_meters_lacks_nothing(plain):
    plain.edit("site.toml", METERS, "")
    plain.plan()
    status = site_status(load_site(plain.path), local(DAY, "09:00"))
    assert "bad" not in {each.tone for each in findings(status)}


def test_a_part_that_cannot_be_read_spares_the_others(lane):
    (file,) = lane.store.glob("settlement/*/*/run.json")
    file.write_text("{")
    tone, text = said(lane, "Billed", "12:00")
    assert tone == "bad" and str(file) in text
    assert said(lane, "Planned", "12:00")[0] == "good"


@pytest.mark.slow
def test_the_page_and_the_metrics_say_the_same_and_the_links_work(web, lane):
    web.now = local(TOMORROW, "07:10")
    lane.correct("23:00")
    operator = web.home(None)
    families = text_string_to_metric_families(operator.get("/metrics").text)
    figures = {s.name.removeprefix("fairfeeder_"): s.value for f in families for s in f.samples}
    assert set(figures) == set(GAUGES)
    expected = {"all_well": 0, "today_planned": 1, "tomorrow_planned": 0, "plan_late": 0}
    expected |= {"unbilled_days": 1, "check_late": 1, "late_meters": 0}
    expected["last_reading_timestamp_seconds"] = local(TOMORROW, "07:00").timestamp()
    assert {name: figures[name] for name in expected} == expected
    page = operator.get("/operator").text
    assert "needs attention" in page and f"Not billed: {DAY}." in page
    month, report = "/operator/sites/1/statements/2024-05", f"/operator/sites/1/reports/{YESTERDAY}"
    assert {month, report} <= set(re.findall(r'href="(/operator/[^"]+)"', page))
    assert "Plotly" in operator.get(report).text
    total = web.home("birch").get("/v1/home/statements/2024-05").json()["total"]
    for path in (month, f"{month}.csv", f"{month}?household=birch"):
        assert str(total) in operator.get(path).text
    for path in ("2/reports/today", "1/reports/2020-01-01", "1/statements/2020-01"):
        assert operator.get(f"/operator/sites/{path}").status_code == 404


def test_every_metric_is_in_the_manual():
    manual = (Path(__file__).parents[2] / "docs" / "web.md").read_text("utf-8")
    assert [name for name in GAUGES if f"`{name}`" not in manual] == []
