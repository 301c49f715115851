"""The product's own pages, as Chromium shows them."""

import io
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import UTC, datetime, time
from pathlib import Path
from zoneinfo import ZoneInfo

from PIL import Image
from playwright.sync_api import Page, sync_playwright

import fairfeeder
from docs.pictures.results import DEMO_DAY, command, demo_site
from fairfeeder.example.demo import TIMEZONE
from fairfeeder.flows.site.loading import load_site
from fairfeeder.storage.tokens import issue_token
from fairfeeder.web.server import Address, WebServer
from fairfeeder.web.sites import WebService
from tests.docs.following import DOCS, follow

_NOW = datetime.combine(DEMO_DAY, time(18, 3), ZoneInfo(TIMEZONE)).astimezone(UTC)
_PHONE_WIDTH, _PHONE_HEIGHT, _GAP = 390, 800, 24
_SCALE = 1.25


@contextmanager
def _browser_page(width: int, height: int) -> Iterator[Page]:
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
        yield browser.new_page(
            viewport={"width": width, "height": height}, device_scale_factor=_SCALE
        )
        browser.close()


@contextmanager
def _signed_in(household: str | None, width: int, height: int) -> Iterator[Page]:
    """The first page of a home on the demo site, or with None the operator's."""
    token = issue_token(load_site(demo_site()).store, household, _NOW)
    server = WebServer(WebService([demo_site()], {}, lambda: _NOW), Address("127.0.0.1", 0))
    with server.in_background(), _browser_page(width, height) as page:
        page.goto(f"{server.url}/sign-in#{token}")
        page.wait_for_url(lambda url: "sign-in" not in url)
        yield page


def report() -> bytes:
    path = command("report", demo_site(), "--kind", "day-ahead", "--date", DEMO_DAY)
    with _browser_page(1280, 950) as page:
        page.goto(Path(path).resolve().as_uri())
        page.locator("#loading").wait_for(state="detached", timeout=120_000)
        return page.screenshot()


def home_page() -> bytes:
    """Three screens of one phone, side by side, for the home with the most devices."""
    fleet = fairfeeder.load_table(demo_site(), "fleet", date=DEMO_DAY, kind="day-ahead")
    household = fleet.groupby("household").size().idxmax()
    screens = []
    with _signed_in(household, _PHONE_WIDTH, _PHONE_HEIGHT) as page:
        for section in ("header", "#why", "#devices"):
            page.locator(section).evaluate("part => part.scrollIntoView({behavior: 'instant'})")
            screens.append(Image.open(io.BytesIO(page.screenshot())))
    width, height = screens[0].size
    row = Image.new("RGB", (len(screens) * (width + _GAP) - _GAP, height), "white")
    for place, screen in enumerate(screens):
        row.paste(screen, (place * (width + _GAP), 0))
    row.save(png := io.BytesIO(), "png")
    return png.getvalue()


def operator_page() -> bytes:
    fairfeeder.real_time(demo_site(), _NOW.replace(minute=0))
    with _signed_in(None, 800, 400) as page:
        return page.screenshot(full_page=True)


def study() -> bytes:
    """The top of the report, at the end of the first tutorial."""
    follow(DOCS / "first-study.md")
    with _browser_page(960, 860) as page:
        page.goto(next(Path("mill-lane/reports").glob("*study.html")).resolve().as_uri())
        return page.screenshot()


def statement() -> bytes:
    """The page of one member, at the end of the community's tutorial."""
    follow(DOCS / "community.md")
    with _browser_page(820, 400) as page:
        page.goto(next(Path("orchard-lane/statements/2024-05").glob("cedar*")).resolve().as_uri())
        return page.screenshot(full_page=True)
