"""The report's devices, margins and envelopes, in a real browser."""

import pytest

from tests.reports.pages import HOSTILE, Report
from tests.reports.test_browser import PHONE, assert_readable, trace
from tests.support.device_sites import DeviceSite


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    site = DeviceSite(tmp_path_factory.mktemp("devices"), min_voltage=0.984, days_before=6)
    site.meter(1.2 * site.demand, site.pv)
    site.edit("devices.csv", "cedar-battery", HOSTILE["ash"])
    site.sessions("sessions.csv", (f"{site.day} 02:00", f"{site.day} 02:30", 10))
    site.plan(overrides={"margins.confidence": 0.95})
    return site


@pytest.mark.parametrize("width", [1280, PHONE])
def test_a_homes_day_and_the_margin_in_its_price_are_shown(site, visit, width):
    page = visit(Report(site), width)
    page.select_option("#home-choice", label="cedar")
    battery = site.device(HOSTILE["ash"])
    drawn = trace(page, "home-power", HOSTILE["ash"])["y"][::2]
    assert drawn == pytest.approx(battery.power_kw.tolist(), abs=0.006)
    assert trace(page, "device-power", "Batteries")["y"][::2] == pytest.approx(drawn, abs=0.006)
    assert "cannot be delivered: birch-car" in page.inner_text("#devices")
    assert "is kept free of the lower voltage limit at far" in page.inner_text("#safety")
    assert "The price is higher because of a margin" in page.inner_text("#price-reasons")
    assert page.evaluate("window.hacked") is None
    assert_readable(page)


def test_a_report_without_households_names_no_device(site):
    report = Report(site, "--no-households")
    assert "homes" not in report.data["devices"]
    assert "cannot be delivered" in report.text
    assert "birch" not in report.text + str(report.data)
