"""A page that is left open renews itself, or says that it is out of date."""

from datetime import timedelta

import pytest

from tests.support.sites import DAY, METERS
from tests.web.running import Running, column, eventually, local
from tests.web.test_browser import follow_link, text


@pytest.fixture
def page(browser):
    """With a clock that the test moves on. Failed requests are what these tests are about."""
    context, errors = browser.new_context(viewport={"width": 340, "height": 700}), []
    page = context.new_page()
    page.set_default_timeout(60_000)
    page.on("pageerror", errors.append)
    page.clock.install()
    yield page
    context.close()
    assert not errors


def wait_until(page, holds):
    """A fetch that the jump of the clock cut short is tried again."""
    eventually(lambda: holds() or page.clock.fast_forward(4000), seconds=60)


def test_a_members_page_follows_the_hours_and_keeps_what_is_open_and_typed(web, page):
    prices = column(web.home("birch").get(f"/v1/home?date={DAY}"), "import_price")
    follow_link(page, web, "birch")
    assert (
        text(page, "#now .big").startswith(f"{prices[12]:.3f}") and prices[19] > prices[12] + 0.01
    )
    page.click("#today summary")
    page.fill("[name=energy_kwh]", "1")
    web.now += timedelta(hours=7)
    page.clock.fast_forward("07:00:00")
    wait_until(page, lambda: "until 20:00" in text(page, "#now") and page.is_visible("#now"))
    assert text(page, "#now .big").startswith(f"{prices[19]:.3f}") and page.is_hidden("#stale")
    page.keyboard.type("2")
    assert page.input_value("[name=energy_kwh]") == "12" and page.is_visible("#today table")

    page.route("**/*", lambda route: route.abort())
    page.clock.fast_forward("01:00:00")
    wait_until(page, lambda: page.is_visible("#stale"))
    assert "out of date: it is from Thu 23 May at 19:20" in text(page, "#stale")
    assert page.is_hidden("#now") and page.is_hidden("#why")
    page.unroute("**/*")
    web.now = local(DAY + timedelta(1), "00:05")
    wait_until(page, lambda: page.is_hidden("#stale"))
    assert "24 May" in text(page, "#today h2") and page.input_value("[name=energy_kwh]") == "12"


@pytest.mark.parametrize("lost", ["store", "service"])
def test_the_operators_page_stops_saying_that_all_is_well(plain, page, lost):
    plain.edit("site.toml", METERS, "")
    plain.plan()
    with Running(plain, at="09:00") as web:
        follow_link(page, web, None)
        assert text(page, "h1") == "All is well"
        if lost == "store":
            member = web.home("ash")
            plain.store.rename(plain.path / "lost")
            assert member.get("/").status_code == 503
        else:
            web.close()
        page.clock.fast_forward("00:35")
        wait_until(page, lambda: page.is_visible("#stale"))
        assert "All is well" not in text(page, "body") + page.title()
        assert text(page, "h1") == "Out of date"
