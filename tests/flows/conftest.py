import pytest

from tests.support.sites import SmallSite, copy_of


@pytest.fixture(scope="session")
def planned_once(tmp_path_factory):
    site = SmallSite(tmp_path_factory.mktemp("planned"), min_voltage=0.97)
    site.planned = site.plan().run
    return site


@pytest.fixture
def site(planned_once, tmp_path):
    """A small site with a congested evening, whose day is planned."""
    return copy_of(planned_once, tmp_path)
