import pytest

from tests.support.community import DAYS, FAIR, Community
from tests.support.sites import copy_of


@pytest.fixture(scope="session")
def community_planned_once(tmp_path_factory):
    site = Community(tmp_path_factory.mktemp("community"))
    for day in DAYS:
        site.on(day).plan()
    assert site.on(DAYS[1]).correct("18:00").run
    return site


@pytest.fixture(scope="session")
def community_settled_once(community_planned_once, tmp_path_factory):
    site = copy_of(community_planned_once, tmp_path_factory.mktemp("settled"))
    for day in DAYS:
        site.on(day).settle(overrides=FAIR)
    return site


@pytest.fixture
def planned(community_planned_once, tmp_path):
    return copy_of(community_planned_once, tmp_path)


@pytest.fixture
def settled(community_settled_once, tmp_path):
    return copy_of(community_settled_once, tmp_path)
