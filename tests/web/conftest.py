from datetime import timedelta

import pytest

import fairfeeder
from tests.reports.conftest import browser, chromium_path  # noqa: F401
from tests.support.device_sites import DeviceSite
from tests.support.sites import SmallSite, copy_of
from tests.web.running import Running


@pytest.fixture(scope="session")
def lane_planned_once(tmp_path_factory):
    """Devices and a tight evening. Yesterday is settled, and today and tomorrow are planned."""
    site = DeviceSite(tmp_path_factory.mktemp("lane"), min_voltage=0.98, days_after=2)
    for offset in (-1, 0, 1):
        site.plan_on(offset)
    site.meter_with_devices()
    fairfeeder.settle(site.path, site.day - timedelta(1))
    return site


@pytest.fixture
def lane(lane_planned_once, tmp_path):
    return copy_of(lane_planned_once, tmp_path / "lane")


@pytest.fixture
def web(lane):
    with Running(lane) as running:
        yield running


@pytest.fixture
def plain(tmp_path):
    """No devices and no plan. Its evening is tight."""
    return SmallSite(tmp_path / "plain", min_voltage=0.97)
