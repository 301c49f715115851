"""A statement that can be sent: whom it is from and to, its charges, and how it looks."""

import csv
import io
import logging
import re
import zipfile
from dataclasses import replace
from datetime import date, datetime, timedelta
from decimal import ROUND_HALF_UP, Decimal
from zoneinfo import ZoneInfo

import pandas as pd
import pyarrow as pa
import pytest

import fairfeeder
from fairfeeder.flows.site.loading import load_site
from fairfeeder.flows.site.months import parse_month
from fairfeeder.flows.statements import month_so_far
from fairfeeder.reports.statement import statement_page
from tests.compatibility.snapshot import RELEASES
from tests.reports.pages import HOSTILE
from tests.reports.test_statement import cells, figure, opened  # noqa: F401
from tests.support.community import BUSES, DAYS, FAIR
from tests.support.community_fixtures import *  # noqa: F403
from tests.support.device_sites import DeviceSite
from tests.support.sites import DAY

PEOPLE = {
    "ash": ("Jürgen Müller", "Obstgasse 7\n4020 Linz", "j@example.org", "de"),
    "birch": ("=cmd()", HOSTILE["ash"], "", ""),
    "cedar": ("Nguyễn Thị Hoa", "Boomgaardlaan 12\n1234 AB Utrecht", "", "nl"),
}
SENDER = """
[statements]
issuer = "Lane Energy Club\\n1 Green Way\\nLinz\\ntreasurer@example.org"
payment = "By transfer to the club\\nIBAN AT00 0000"
due_days = 14
"""
CHARGES = "\n[billing]\nstanding_charge = 0.35\nvat_pct = 19\n"


def name_people(site, people=PEOPLE):
    rows = [(home, bus, *people.get(home, [""] * 4)) for home, bus in BUSES.items()]
    with (site.path / "households.csv").open("w", newline="", encoding="utf-8") as file:
        csv.writer(file).writerows(
            [("household", "bus", "name", "address", "email", "language"), *rows]
        )


def files(site, month):
    return {file.name: file.read_bytes() for file in (site.path / "statements" / month).iterdir()}


def test_a_closed_statement_has_all_that_a_letter_needs_and_never_changes(settled, opened, caplog):  # noqa: F811
    caplog.set_level(logging.DEBUG, "fairfeeder")
    before = settled.state("2024-03").table.set_index("household").total
    name_people(settled)
    settled.add(SENDER + CHARGES)
    drafted = settled.state("2024-03")
    assert "Müller" in drafted.pages["ash"].read_text("utf-8")
    assert "addressees" not in {file.stem for file in settled.store.rglob("*")}
    closed = settled.state("2024-03", close=True)

    rows, written = closed.table.set_index("household"), files(settled, "2024-03")
    for home, row in rows.iterrows():
        net = Decimal(f"{before[home]:.2f}") + Decimal("0.70")
        vat = (net * Decimal("0.19")).quantize(Decimal("0.01"), ROUND_HALF_UP)
        assert (row.standing_charge, row.vat, row.total) == (0.7, float(vat), float(net + vat))

    due = datetime.now(ZoneInfo("Europe/Berlin")).date() + timedelta(14)
    assert written["statements.csv"].startswith(b"\xef\xbb\xbfmonth,household,")
    table = csv.DictReader(io.StringIO(written["statements.csv"].decode("utf-8-sig"), ""))
    merge = {row["household"]: row for row in table}
    assert (
        tuple(merge["ash"][key] for key in ("name", "address", "email", "language"))
        == PEOPLE["ash"]
    )
    assert [merge["birch"][key] for key in ("name", "language", "site", "currency", "page")] == [
        *("'=cmd()", "en", "lane", "EUR", "birch.html")
    ]
    assert abs(date.fromisoformat(merge["ash"]["due_date"]) - due) <= timedelta(1)
    assert len({row["number"] for row in merge.values()}) == len(BUSES)

    page = opened(closed.pages["ash"])
    assert page.inner_text("#addressee") == "Jürgen Müller\nObstgasse 7\n4020 Linz"
    assert page.inner_text("#issuer").startswith("Lane Energy Club\n1 Green Way")
    assert f"AT00 0000\nBitte geben Sie {merge['ash']['number']}" in page.inner_text("#payment")
    assert page.inner_text("#due").startswith("Zu zahlen bis")
    assert page.inner_text("#due strong") == f"{rows.total.ash:.2f} EUR".replace(".", ",")
    assert (
        "Sprachmodell" in page.inner_text("footer") and page.get_attribute("html", "lang") == "de"
    )
    page = opened(closed.pages["birch"])
    assert page.inner_text("#addressee") == f"=cmd()\n{HOSTILE['ash']}"
    assert not page.locator("img").count() and "Müller" not in page.content()

    name_people(settled, {"ash": ("Somebody Else", "Elsewhere", "", "nl")})
    settled.edit("site.toml", "Lane Energy Club", "Another Club")
    settled.edit("site.toml", "vat_pct = 19", "vat_pct = 7")
    settled.on(DAYS[0]).settle()
    settled.state("2024-03")
    assert files(settled, "2024-03") == written
    assert not settled.state("2024-04").table.correction.any()

    texts = {file: file.read_text("utf-8") for file in settled.store.rglob("run.json")}
    texts |= {file: pd.read_parquet(file).to_csv() for file in settled.store.rglob("r*.parquet")}
    texts |= {file: pd.read_parquet(file).to_csv() for file in closed.path.glob("*.parquet")}
    holders = {file for file, text in texts.items() if re.search("Müller|Obstg|Green Way", text)}
    assert holders == {closed.path / "addressees.parquet", closed.path / "run.json"}
    assert not re.search("Müller|Obstg|Green Way", caplog.text + closed.summary)


def test_a_new_charge_changes_no_day_that_was_settled_with_another(planned):
    planned.add(CHARGES)
    planned.on(DAYS[0]).settle()
    planned.edit("site.toml", "0.35", "0.50")
    planned.on(DAYS[1]).settle()
    planned.edit("site.toml", "vat_pct = 19", "vat_pct = 21")
    march = planned.state("2024-03")
    assert set(march.table.standing_charge) == {0.85}
    assert "settled with: 2024-03-30." in march.warnings[0] and "VAT is 19%" in march.warnings[1]
    keys = {"billing.standing_charge": 0.5, "billing.vat_pct": 0}
    march = planned.state("2024-03", overrides=keys, close=True)
    assert (set(march.table.standing_charge), set(march.table.vat)) == ({1.0}, {0.0})
    # One who turns out to have left gets that day's charge back, and nobody else's changes.
    planned.list_members(f"empty,near,,,{DAYS[0]}", without=["empty"])
    for day in DAYS[1:3]:
        planned.on(day).settle(overrides=FAIR if day == DAYS[2] else {})
    before = march.table.set_index("household")
    april = planned.state("2024-04").table.set_index("household")
    bills = planned.table("settlement", first_day=DAYS[0], last_day=DAYS[1], in_force=True)
    owed = (bills.total + 0.2 * bills.tariff_kwh).groupby(bills.household).sum()
    owed += pd.Series(1.0, owed.index).mask(owed.index == "empty", 0.5)
    assert (before.total + april.correction - owed).abs().max() < 0.0101


@pytest.mark.slow
@pytest.mark.parametrize("language", ["de", "nl"])
def test_a_whole_month_fits_a_phone_and_one_sheet_and_its_days_add_up(
    settled,
    opened,  # noqa: F811
    tmp_path,
    language,
):
    name_people(settled, {"cedar": (*PEOPLE["cedar"][:3], language)})
    settled.add(SENDER + CHARGES)
    settled.state("2024-03", close=True)
    month = month_so_far(load_site(settled.path), parse_month("2024-03"))
    # The two settled days are spread over 31, which keeps every sum as it is.
    days = month.tables["statement_days"].to_pandas().query("household == 'cedar'")
    sums = days.sum(numeric_only=True) / 31
    spread = [
        days.iloc[0].to_dict() | sums.to_dict() | {"day": f"2024-03-{n:02}"} for n in range(1, 32)
    ]
    month = replace(month, tables=month.tables | {"statement_days": pa.Table.from_pylist(spread)})
    (tmp_path / "page.html").write_text(statement_page(month, "cedar"), "utf-8")
    page = opened(tmp_path / "page.html")

    def money(text):
        return figure(text if language == "en" else text.replace(".", "").replace(",", "."))

    *rows, whole = cells(page, "days")
    *_, vat, total = cells(page, "lines")
    assert all(sum(map(money, row[5:-1])) == money(row[-1]) for row in rows)
    assert (
        sum(money(row[-1]) for row in rows) == money(whole[-1]) == money(total[-1]) - money(vat[-1])
    )
    assert page.inner_text("#carried").endswith(total[-1])
    assert len(re.findall(rb"/Type\s*/Page\b", page.pdf(prefer_css_page_size=True))) == 1
    page.set_viewport_size({"width": 320, "height": 640})
    assert page.evaluate("document.documentElement.scrollWidth") <= 320
    assert page.locator("#days tbody td:last-child").first.is_visible()


@pytest.mark.slow
def test_batteries_on_call_are_paid_out_of_the_surplus(tmp_path):
    site = DeviceSite(tmp_path)
    site.keep_callable(2)
    site.add("reserve_price = 0.05\n")
    site.plan()
    site.meter_with_devices()
    site.settle(overrides={"guard.reserve_price": 0}, draft=True)
    unpaid = site.table("settlement").groupby("household").total.sum()
    site.edit("site.toml", "reserve_price = 0.05", "reserve_price = 9")
    site.settle()
    change = site.table("settlement", in_force=True).groupby("household").total.sum() - unpaid
    assert change.tolist() == pytest.approx([0.1 / 3, 0.1 / 3, 0.1 / 3 - 0.1])
    stated = fairfeeder.statements(site.path, DAY, skip_unplanned=True)
    assert stated.table.reserve.tolist() == [0, 0, 0.1]
    pages = {home: page.read_text("utf-8") for home, page in stated.pages.items()}
    assert re.search("Battery kept on call, 1 day.*\N{MINUS SIGN}0.10", pages["cedar"])
    assert "on call" not in pages["ash"]


@pytest.mark.slow
def test_a_month_that_the_last_release_closed_gains_no_charge_number_or_language(tmp_path):
    with zipfile.ZipFile(RELEASES / "0.2.0.zip") as archive:
        archive.extractall(tmp_path)
    (closed,) = (r for r in load_site(tmp_path).store.runs(["statements"]) if not r.record.draft)
    keys = {
        "language": "de",
        "billing.vat_pct": 19,
        "billing.standing_charge": 1,
        "statements.due_days": 3,
    }
    again = fairfeeder.statements(tmp_path, closed.record.day, overrides=keys)
    stored = pd.read_parquet(closed.path / "statements.parquet")
    pd.testing.assert_frame_equal(again.table[stored.columns], stored)
    for total, file in zip(stored.total, again.pages.values(), strict=True):
        page = file.read_text("utf-8")
        assert f"To pay <strong>{total:.2f} EUR" in page and not re.search(
            "VAT|Standing|No\\.", page
        )
