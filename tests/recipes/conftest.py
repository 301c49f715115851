from datetime import UTC, datetime

import pytest

from tests.web.running import ZONE, Running


class InRealTime(Running):
    """The other programs go by the machine's clock."""

    def _utc_now(self):
        return datetime.now(UTC)


@pytest.fixture
def today():
    return datetime.now(ZONE).date()


@pytest.fixture
def serve():
    return lambda site: InRealTime(site, at="00:00")
