from tests.support.source_fixtures import clock, pauses, server, site  # noqa: F401
