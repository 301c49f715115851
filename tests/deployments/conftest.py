from tests.support.live_fixtures import client, live, webhook  # noqa: F401
