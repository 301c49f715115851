from tests.support.source_fixtures import pauses, server, site  # noqa: F401
