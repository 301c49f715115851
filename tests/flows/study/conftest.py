from tests.support.source_fixtures import server  # noqa: F401
