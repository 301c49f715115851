from tests.support.community_fixtures import *  # noqa: F403
