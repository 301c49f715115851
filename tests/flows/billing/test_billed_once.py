"""A connection's energy is billed exactly once, whatever is edited and whenever."""

import random
from collections import Counter
from dataclasses import replace
from datetime import UTC, date, datetime, timedelta

import numpy as np
import pandas as pd
import pytest

import fairfeeder
from fairfeeder.flows import settlement
from fairfeeder.flows.site.loading import load_site
from fairfeeder.web.day_plans import read_day_plan
from fairfeeder.web.members import read_community
from tests.support.cli import run
from tests.support.metered_lane import ZONE, MeteredLane
from tests.support.sites import DAY


@pytest.fixture
def lane(tmp_path):
    return MeteredLane(tmp_path, days=2)


def by_name(lane):
    lane.members("ash,near", "birch,far")
    lane.download("ash", np.tile([0.5, 1.5], 12))
    lane.download("birch", np.tile([1.25, 0.75], 12))


def rename_birch(lane, bus="far"):
    lane.members("ash,near", f"beech,{bus}")
    (lane.path / "meters/birch.csv").rename(lane.path / "meters/beech.csv")


@pytest.mark.parametrize(("is_settled", "bus"), [(True, "far"), (True, "near"), (False, "far")])
def test_a_household_that_is_renamed_in_every_file_is_billed_once(lane, is_settled, bus):
    by_name(lane)
    lane.plan()
    if is_settled:
        lane.settle()
    rename_birch(lane, bus)
    for _ in range(2):
        result = lane.settle()
        assert lane.billed() == {"ash": 24, "birch": 24}
        assert lane.billed("estimated") == {"ash": 0, "birch": 0}
    assert not settlement.has_new_readings(load_site(lane.path), DAY)
    assert "gone" not in " ".join(result.warnings)


def test_a_newcomer_with_other_readings_is_no_rename(lane):
    by_name(lane)
    lane.plan(), lane.settle()
    rename_birch(lane)
    lane.download("beech", 2.0)
    lane.settle()
    assert lane.billed() == {"ash": 24, "beech": 48, "birch": 24}


def test_readings_follow_a_meter_that_was_listed_at_the_wrong_home(lane):
    for meter, kwh in (("M1", 1.0), ("M2", 2.0), ("M3", 3.0)):
        lane.download(meter, kwh)
    lane.plan(), lane.settle()
    lane.members("ash,near,M1", "birch,far,M9", "cedar,far,M2")
    result = lane.settle()
    assert lane.billed() == {"ash": 24, "birch": 0, "cedar": 48}
    assert "Never had a reading, and so not billed: birch" in " ".join(result.warnings)


@pytest.mark.parametrize("listed_from", [0, 1])
def test_a_meter_that_is_swapped_during_the_day_is_billed_for_all_of_it(lane, listed_from):
    first = DAY + timedelta(listed_from)
    lane.members(f"ash,near,M1,,{first - timedelta(1)}", f"ash,near,M7,{first}")
    hour = np.arange(24)
    lane.download("M1", np.select([hour < 14, hour == 14], [1.0, 0.25]))
    lane.download("M7", np.select([hour > 14, hour == 14], [1.0, 0.75]))
    lane.plan(), lane.settle()
    assert lane.billed() == {"ash": 24}


def test_a_renamed_household_that_keeps_its_meter_keeps_its_plan(lane):
    lane.plan()
    lane.members("ash,near,M1", "beech,far,M2", "cedar,far,M3")
    community = read_community(load_site(lane.path))
    home = read_day_plan(community, DAY).home(community.members["beech"])
    planned = lane.table("households").query("household == 'birch'")
    assert home.planned_kw.tolist() == planned.power_kw.tolist()


def settle_two_days(lane, between=lambda: None):
    for day in (DAY, DAY + timedelta(1)):
        for meter in ("M1", "M2", "M3"):
            lane.download(f"{meter}-{day}", 1.0, day=day)
        fairfeeder.day_ahead(lane.path, day), fairfeeder.settle(lane.path, day)
        between()


@pytest.mark.slow
def test_a_change_of_case_gives_one_statement(lane):
    settle_two_days(lane, lambda: lane.members("ash,near,M1", "Birch,far,M2", "cedar,far,M3"))
    stated = lane.statements(close=True)
    assert stated.table.set_index("household").import_kwh.to_dict() == dict.fromkeys(
        ["ash", "Birch", "cedar"], 48
    )
    assert "No energy is billed here for 1 May to 22 May" in stated.pages["Birch"].read_text()


@pytest.mark.slow
def test_a_page_names_no_unbilled_day_if_there_is_none_and_a_leavers_draft_goes(lane):
    span = f"{DAY},{DAY + timedelta(1)}"
    lane.members(f"ash,near,M1,{span}", f"birch,far,M2,{span}", f"cedar,far,M3,{span}")
    settle_two_days(lane)
    draft = lane.statements().pages
    assert "No energy is billed" not in draft["ash"].read_text()
    lane.members(f"ash,near,M1,{span}", f"birch,far,M2,{span}", "cedar,far,M3,2024-06-01")
    for day in (DAY, DAY + timedelta(1)):
        fairfeeder.settle(lane.path, day)
    lane.statements(close=True)
    assert sorted(page.name for page in draft["ash"].parent.glob("*.html")) == [
        "ash.html",
        "birch.html",
    ]


@pytest.mark.slow
def test_a_month_is_not_closed_while_its_bills_differ_from_the_meters(lane):
    settle_two_days(lane)
    lane.download(f"M2-{DAY}", 2.0)
    with pytest.raises(
        fairfeeder.InputError, match=r"M2 reads 48\.000 kWh, and birch is billed for 24\.000"
    ):
        lane.statements(close=True)
    lane.settle()
    assert lane.statements(close=True).table.import_kwh.sum() == 168


def test_settlement_refuses_bills_that_differ_from_the_meters(lane, monkeypatch):
    lane.download("M1", 1.0), lane.download("M2", 2.0), lane.plan()
    bill_day = settlement.bill_day

    def with_homes_mixed_up(market, day_ahead, in_force, readings, *rest):
        swapped = replace(readings, import_kw=readings.import_kw[:, [1, 0, 2]])
        return bill_day(market, day_ahead, in_force, swapped, *rest)

    monkeypatch.setattr(settlement, "bill_day", with_homes_mixed_up)
    with pytest.raises(
        fairfeeder.InputError, match=r"M1 reads 24\.000 kWh, and ash is billed for 48"
    ):
        lane.settle()


def test_a_month_that_is_still_running_cannot_be_closed(tmp_path):
    today = pd.Timestamp.now(ZONE).date()
    lane = MeteredLane(tmp_path, today)
    lane.download("M1", 1.0), lane.plan(), lane.settle()
    with pytest.raises(fairfeeder.InputError, match="still running"):
        lane.statements(f"{today:%Y-%m}", close=True)


@pytest.mark.slow
def test_a_day_of_a_month_that_was_passed_over_reaches_the_next_statement(tmp_path):
    may, june, july = date(2024, 5, 31), date(2024, 6, 1), date(2024, 7, 1)
    lane = MeteredLane(tmp_path, may, days=32)
    lane.members("ash,near,M1")
    for day in (may, june, july):
        lane.download(f"M1-{day}", 1.0, day=day)
        fairfeeder.day_ahead(lane.path, day)
    fairfeeder.settle(lane.path, june)
    one_day = lane.statements("2024-06", close=True).table.total.item()
    fairfeeder.settle(lane.path, may), fairfeeder.settle(lane.path, july)
    assert "Do not send these pages" in " ".join(lane.statements("2024-05").warnings)
    row = lane.statements("2024-07", close=True).table.iloc[0]
    assert (row.correction, row.total) == pytest.approx((one_day, 2 * one_day))


@pytest.mark.parametrize("rule", ["metered", "two-settlement"])
def test_a_day_with_no_plan_can_be_billed_at_the_wholesale_price(lane, rule):
    lane.edit("site.toml", '"metered"', f'"{rule}"')
    lane.download("M1", 3.0)
    assert "--wholesale" in run("settle", lane.path, "--date", DAY, "--local").err
    ran = run("settle", lane.path, "--date", DAY, "--wholesale", "--local")
    assert "24 intervals began before this day was planned, and are billed" in ran.err
    bills = lane.table("settlement").query("household == 'ash'")
    assert (bills.day_ahead_amount + bills.real_time_amount).sum() == pytest.approx(72 * 0.1)
    assert (bills.real_time_dlmp > 0.1).all()


def test_a_site_that_plans_on_time_is_told_of_prices_that_nobody_saw(tmp_path):
    tomorrow = datetime.now(UTC).date() + timedelta(2)
    lane = MeteredLane(tmp_path, tomorrow)
    lane.download("M1", 1.0), lane.plan()
    assert "nobody saw" not in " ".join(lane.settle().warnings)
    late = lane.store / "day-ahead" / str(tomorrow + timedelta(1))
    fairfeeder.day_ahead(lane.path, tomorrow + timedelta(1))
    (record,) = late.glob("*/run.json")
    text = record.read_text()
    created = pd.read_json(record, typ="series", convert_dates=False).created_at
    record.write_text(text.replace(f'"{created}"', f'"{tomorrow + timedelta(3)}T00:00:00Z"'))
    lane.download("M1-late", 1.0, day=tomorrow + timedelta(1))
    assert "nobody saw their prices" in " ".join(
        fairfeeder.settle(lane.path, tomorrow + timedelta(1)).warnings
    )


@pytest.mark.slow
def test_a_range_of_days_goes_on_past_one_that_fails(lane):
    days = "--from", DAY - timedelta(1), "--to", DAY + timedelta(1), "--local"
    planned = run("day-ahead", lane.path, *days)
    assert (planned.code, planned.out.count("stored run")) == (0, 3)
    assert "Planning: 3 of 3 days" in planned.err
    (
        lane.download("M1-a", 1.0, day=DAY - timedelta(1)),
        lane.download("M1-b", 1.0, day=DAY + timedelta(1)),
    )
    settled = run("settle", lane.path, *days)
    assert (settled.code, settled.out.count("stored run")) == (2, 2)
    assert f"Nothing was stored for {DAY}." in settled.err
    for unclear in (days[:2], ("--date", DAY, *days), ("--from", DAY, "--to", "2024-01-01")):
        assert run("settle", lane.path, *unclear, "--local").code == 2


@pytest.mark.parametrize("blank", [None, "n/a"])
@pytest.mark.parametrize("sunny_import", [0.0, 0.1])
def test_a_blank_export_column_wipes_nothing(lane, blank, sunny_import):
    is_sunny = np.abs(np.arange(24) - 12) < 4
    imported = np.where(is_sunny, sunny_import, 1.0)
    lane.download("M1", imported, is_sunny * 6.4), lane.plan(), lane.settle()
    lane.download("M1", imported, blank)
    assert "export column of 'M1' has no value" in " ".join(lane.settle().warnings)
    assert lane.billed("export_kwh")["ash"] == 44.8


@pytest.mark.parametrize(("pv_kw", "estimated"), [(0.0, 0), (5.0, 7)])
def test_a_blank_export_is_0_only_where_none_is_expected(lane, pv_kw, estimated):
    is_sunny = np.abs(lane.starts.tz_convert(ZONE).hour - 12) < 4
    lane.write("pv.csv", pd.DataFrame({"ash": is_sunny * pv_kw}, lane.starts))
    lane.download("M1", np.where(is_sunny[:24] & bool(pv_kw), 0.0, 1.0), None)
    lane.plan(), lane.settle()
    assert lane.billed("estimated")["ash"] == estimated
    assert lane.billed("export_kwh")["ash"] == pytest.approx(4 * estimated, rel=1e-3)


class PlainLedger:
    """Three connections, and what their meters have delivered. Names and IDs are only labels."""

    def __init__(self, lane, seed):
        self.lane, self.random, self.serial = lane, random.Random(seed), 0
        self.names, self.meters = ["ash", "birch", "cedar"], ["M1", "M2", ""]
        self.kwh, self.settled = {}, set()
        self.write()

    def write(self):
        rows = zip(self.names, ("near", "far", "far"), self.meters, strict=True)
        self.lane.members(*(",".join(row) for row in rows))
        for file in (self.lane.path / "meters").iterdir():
            file.unlink()
        for (at, day), kwh in self.kwh.items():
            self.lane.download(f"{self.meters[at] or self.names[at]}_{day}", kwh, day=day)

    def deliver(self, day, at):
        self.kwh[at, day] = np.round([self.random.uniform(0.1, 2) for _ in range(24)], 3)

    def edit(self, days):
        at, self.serial = self.random.randrange(3), self.serial + 1
        match self.random.choice(["rename", "case", "swap", "late file"]):
            case "rename":
                self.names[at] = f"home{self.serial}x"
            case "case":
                self.names[at] = self.names[at].swapcase()
            case "swap":
                self.meters[:2] = self.meters[1::-1]
                self.kwh = {((1, 0, 2)[at], day): kwh for (at, day), kwh in self.kwh.items()}
            case _:
                self.deliver(self.random.choice(days), at)
        self.write()

    def settle(self, day):
        fairfeeder.settle(self.lane.path, day)
        bills = self.lane.table("settlement", kind="settlement", date=day)
        as_read = bills.groupby("household").metered_kwh.sum()
        delivered = [kwh.sum() for (_, on), kwh in self.kwh.items() if on == day]
        assert sorted(as_read[as_read > 0]) == pytest.approx(sorted(delivered))
        assert bills.groupby("household").billed_kwh.sum().gt(0).sum() <= 3


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
def test_random_edits_late_files_settlements_and_closings_keep_to_a_plain_ledger(tmp_path, seed):
    days = [date(2024, 5, 30) + timedelta(offset) for offset in range(4)]
    ledger, stated = PlainLedger(MeteredLane(tmp_path, days[0], 4), seed), Counter()
    for count, day in enumerate(days, 1):
        fairfeeder.day_ahead(tmp_path, day)
        for at in ledger.random.sample(range(3), 2) if count > 1 else range(3):
            ledger.deliver(day, at)
        ledger.write()
        for _ in range(3):
            ledger.edit(days[:count])
            ledger.settle(ledger.random.choice(days[:count]))
        if count % 2 == 0:
            for each in days[:count]:
                ledger.settle(each)
            rows = ledger.lane.statements(f"{day:%Y-%m}", close=True).table
            assert rows.household.str.casefold().is_unique
            stated.update(dict(zip(rows.household.str.casefold(), rows.total, strict=True)))
    bills = pd.concat(ledger.lane.table("settlement", kind="settlement", date=day) for day in days)
    owed = (bills.total + 0.2 * bills.tariff_kwh).groupby(bills.household.str.casefold()).sum()
    assert {name: stated[name] for name in owed.index} == pytest.approx(owed.to_dict(), abs=0.04)
    assert sum(stated.values()) == pytest.approx(owed.sum(), abs=0.04)
