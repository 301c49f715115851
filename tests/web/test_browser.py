"""Both pages in Chromium, at the width of a small phone."""

import csv
import json

import pytest

from tests.reports.pages import HOSTILE
from tests.support.sites import DAY
from tests.web.running import Running, column, local

WIDTH = 340
MINUS = "\N{MINUS SIGN}"


@pytest.fixture
def phone(browser):
    """Any script error, or anything that the page's policy blocks, fails the test."""
    contexts, complaints = [], []

    def open_page(**options):
        contexts.append(browser.new_context(viewport={"width": WIDTH, "height": 700}, **options))
        page = contexts[-1].new_page()
        page.set_default_timeout(60_000)
        page.on("pageerror", lambda error: complaints.append(error.stack))
        page.on("console", lambda m: "status of 4" in m.text or complaints.append(m.text))
        return page

    yield open_page
    for context in contexts:
        context.close()
    assert not complaints


def follow_link(page, web, household):
    token, asked = web.token(household), []
    page.on("request", lambda request: asked.append(request.url.partition("#")[0]))
    page.goto(f"{web.url}/sign-in#{token}")
    page.wait_for_url(web.url + ("/" if household else "/operator"))
    assert len(asked) == 3 and token not in "".join(asked)


def fits(page):
    return page.evaluate("document.documentElement.scrollWidth") <= WIDTH


def text(page, selector):
    return page.inner_text(selector).replace("\N{WORD JOINER}", "")


def test_a_member_sees_prices_and_bills_and_asks_for_a_charge(web, phone):
    web.now, page, home = local(DAY, "18:20"), phone(), web.home("birch")
    follow_link(page, web, "birch")
    prices = column(home.get(f"/v1/home?date={DAY}"), "import_price")
    assert fits(page) and len(page.content()) < 30_000
    assert text(page, "#now .big") == f"{prices[18]:.3f} EUR/kWh"
    assert text(page, "#now .tag") == "Dear" and "Device limit" in text(page, "#now")
    heights = [bar.bounding_box()["height"] for bar in page.locator("#today .bars i").all()]
    scale = max(heights) / max(prices)
    assert heights == pytest.approx([price * scale for price in prices], abs=0.5)
    assert "Cheap" in text(page, "#tomorrow")
    assert text(page, "#why h2") == "Why it is dear now"
    parts = page.locator("#why tbody td:first-of-type").all_inner_texts()
    assert sum(float(part.replace(MINUS, "-")) for part in parts) == pytest.approx(
        round(prices[18], 3)
    )

    page.click("#today summary")
    assert page.locator("#today tbody tr").count() == 24 and fits(page)

    page.fill("[name=energy_kwh]", "200")
    page.click("text=Plan my charging")
    assert "at most 88.6 kWh" in text(page, "[role=alert]")
    assert page.input_value("[name=energy_kwh]") == "200"
    page.fill("[name=energy_kwh]", "20")
    page.click("text=Plan my charging")
    assert "by tomorrow at 07:00" in text(page, "[role=status]")
    ((report,),) = (device["reports"] for device in home.get("/v1/home/devices").json())
    assert (report["energy_kwh"], report["departure"]) == (20, "2024-05-24T05:00:00Z")

    total = f"{home.get('/v1/home/statements/2024-05').json()['total']:.2f}"
    assert text(page, "#bills .big").startswith(total)
    page.click("text=See it day by day")
    assert total in text(page, "#due") and fits(page)


def test_it_works_without_scripts(web, phone):
    page = phone(java_script_enabled=False)
    page.goto(web.url)
    page.fill("#token", "mistyped")
    page.click("button")
    assert "mistyped or revoked" in text(page, "[role=alert]")
    page.fill("#token", web.token("birch"))
    page.click("button")
    page.fill("[name=energy_kwh]", "9")
    page.click("text=Plan my charging")
    assert "You asked for 9" in text(page, "[role=status]")
    page.click("text=Sign out")
    page.goto(web.url)
    assert text(page, "h1") == "Sign in"


def test_the_operator_sees_all_sites_and_names_stay_text(lane, plain, phone):
    names = {**HOSTILE, "cedar": "W" * 120}
    homes = [(names[name], "far") for name in plain.demand]
    with (plain.path / "households.csv").open("w", newline="") as file:
        csv.writer(file).writerows([("household", "bus"), *homes])
    demand, pv = (frame.rename(columns=names) for frame in (plain.demand, plain.pv))
    plain.write("demand.csv", demand)
    plain.write("pv.csv", pv)
    demand.iloc[28:, 0] = None
    plain.meter(demand, pv)
    plain.edit("site.toml", '"lane"', json.dumps(names["site"]))
    plain.plan()
    plain.settle()
    lane.correct("12:00")
    with Running(plain, lane) as web:
        page = phone()
        follow_link(page, web, None)
        assert text(page, "h1") == "1 of 2 sites needs attention" and fits(page)
        assert page.locator(".site h2").all_inner_texts() == [names["site"], "lane"]
        assert names["ash"] in text(page, ".site .metering")
        page.click(".site >> text=May 2024")
        page.wait_for_selector("text=Download")
        assert fits(page)
        page.get_by_text(names["birch"]).click()
        page.wait_for_selector("#due")
        assert text(page, "h1") == names["birch"]
        for name in (names["ash"], names["cedar"]):
            home = phone()
            follow_link(home, web, name)
            assert text(home, "h1") == name and fits(home)
            assert not home.locator("#devices").count() and not home.evaluate("window.hacked")
