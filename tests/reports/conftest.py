"""Sites that have been run once for all the report's tests, which must not change their stores."""

import csv
import json
import os
import shutil
from datetime import date, timedelta

import pytest

from tests.reports.pages import HOSTILE
from tests.support.cli import run
from tests.support.sites import SmallSite


def backtest(site, first, *options):
    ran = run("backtest", site, "--local", "--from", first, "--to", site.day, *options)
    assert ran.code in (0, 3), ran.err


@pytest.fixture(scope="session")
def operated(tmp_path_factory):
    """A congested day: planned, amended twice as demand runs high, and settled."""
    site = SmallSite(tmp_path_factory.mktemp("operated"), min_voltage=0.97)
    site.planned = site.plan().run
    metered = site.demand * 1.3
    metered.loc[f"{site.day} 12:00+02:00" :] *= 1.3
    metered.loc[f"{site.day} 03:00+02:00", "ash"] = None
    site.meter(metered, site.pv)
    site.amendments = [site.correct(clock).run for clock in ("10:00", "16:00")]
    assert all(site.amendments)
    site.settle()
    return site


@pytest.fixture(scope="session")
def backtested(tmp_path_factory):
    """Three days, of which the first has no data and the last has 23 hours."""
    site = SmallSite(tmp_path_factory.mktemp("backtested"), date(2024, 3, 31), min_voltage=0.97)
    backtest(site, site.day - timedelta(2), "--policy", "efficient", "--policy", "balanced")
    return site


@pytest.fixture(scope="session")
def awkward(tmp_path_factory):
    """25 hours in quarters, an infeasible evening, a loop, and markup for every name."""
    site = SmallSite(tmp_path_factory.mktemp("awkward"), date(2024, 10, 27), 15, 0.97)
    near, far = HOSTILE["near"], HOSTILE["far"]
    files = {
        "households.csv": [
            ("household", "bus"),
            *zip(map(HOSTILE.get, site.demand), (near, far, far), strict=True),
        ],
        "feeder.csv": [
            ("from_bus", "to_bus", "r_ohm", "x_ohm", "max_current_a"),
            ("station", near, 0.08, 0.02, 200),
            (near, far, 0.18, 0.03, 120),
            ("station", far, 3.0, 0.5, 120),
        ],
    }
    for name, rows in files.items():
        with (site.path / name).open("w", newline="") as file:
            csv.writer(file).writerows(rows)
    # Reactive demand cannot be shed, so enough of it breaks the voltage limit at any price.
    site.demand.loc[f"{site.day} 22:00+01:00" : f"{site.day} 22:15+01:00"] *= 40
    demand, pv = (frame.rename(columns=HOSTILE) for frame in (site.demand, site.pv))
    site.write("demand.csv", demand)
    site.write("pv.csv", pv)
    site.meter(demand.clip(upper=12), pv)
    site.edit("site.toml", '"lane"', json.dumps(HOSTILE["site"]))
    site.plan()
    site.settle()
    backtest(site, site.day, "--set", "real_time.threshold=1")
    return site


@pytest.fixture(scope="session")
def chromium_path():
    names = ("chromium", "chromium-browser", "google-chrome", "chrome")
    path = next(filter(None, map(shutil.which, names)), None)
    if path is None:
        reason = "There is no Chromium on PATH to open reports in."
        (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)(reason)
    return path


# Playwright runs an event loop in this thread, which must be gone before any other module's tests.
@pytest.fixture(scope="module")
def browser(chromium_path):
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        flags = ["--disable-gpu", "--disable-background-networking", "--disable-component-update"]
        launched = playwright.chromium.launch(executable_path=chromium_path, args=flags)
        yield launched
        launched.close()


@pytest.fixture
def visit(browser):
    """Open a report. Any console message, script error or request then fails the test."""
    context, complaints = browser.new_context(offline=True), []
    context.set_default_timeout(120_000)

    def open_page(report, width=1280):
        page, address = context.new_page(), report.path.as_uri()
        page.set_viewport_size({"width": width, "height": 900})
        page.on("console", lambda message: complaints.append(message.text))
        page.on("pageerror", lambda error: complaints.append(error.stack))

        def note(request):
            if request.url != address and not request.url.startswith(("data:", "blob:")):
                complaints.append(request.url)

        page.on("request", note)
        page.goto(address)
        for _ in range(2400):
            if complaints or not page.locator("#loading").count():
                break
            page.wait_for_timeout(50)
        assert not complaints
        assert not page.locator("#loading").count()
        return page

    yield open_page
    context.close()
    assert not complaints
