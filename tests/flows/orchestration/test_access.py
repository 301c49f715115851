"""Who may use the servers that fairfeeder starts. Each is started here, on loopback."""

import uuid
from importlib.metadata import version

import httpx
import pytest
from prefect.client.orchestration import get_client
from prefect.settings import (
    PREFECT_API_AUTH_STRING,
    PREFECT_API_URL,
    PREFECT_HOME,
    PREFECT_SERVER_API_AUTH_STRING,
    temporary_settings,
)
from websockets.exceptions import InvalidStatus
from websockets.sync.client import connect

from fairfeeder.flows.orchestration.passwords import password_file, password_to_require, server_home
from fairfeeder.flows.orchestration.server import announce, prefect_server, running_server
from tests.support.cli import run
from tests.support.prefect_password import PASSWORD
from tests.support.sites import DAY, SmallSite

LOGIN = tuple(PASSWORD.split(":"))


@pytest.mark.parametrize(
    ("login", "headers", "status"),
    [
        (LOGIN, {}, 201),
        (LOGIN, {"Host": "localhost:4300", "Origin": "http://localhost:4300"}, 201),
        (None, {}, 401),
        (("tests", "guess"), {}, 401),
        (LOGIN, {"Origin": "http://page.test"}, 403),
        (LOGIN, {"Origin": "http://127.0.0.1:1"}, 403),
        (LOGIN, {"Origin": "null"}, 403),
        (LOGIN, {"Host": "page.test:4200", "Origin": "http://page.test:4200"}, 403),
        (LOGIN, {"Host": "localhost.page.test"}, 403),
    ],
)
def test_a_post_with_no_content_type_acts_only_for_the_owner(
    prefect_api_url, through_prefect, login, headers, status
):
    name = uuid.uuid4().hex
    body = f'{{"name": "{name}"}}'
    answer = httpx.post(f"{prefect_api_url}/flows/", content=body, headers=headers, auth=login)
    assert "content-type" not in answer.request.headers
    assert answer.status_code == status
    exists = httpx.get(f"{prefect_api_url}/flows/name/{name}", auth=LOGIN).is_success
    assert exists == (status == 201)


def test_another_page_cannot_open_the_events_socket(prefect_api_url):
    address = prefect_api_url.replace("http", "ws") + "/events/in"
    with connect(address, subprotocols=["prefect"]):
        pass
    with pytest.raises(InvalidStatus, match="403"):
        connect(address, subprotocols=["prefect"], origin="http://page.test")


@pytest.mark.parametrize(("given", "words"), [("tests:guess", "refused the"), (None, "needs a")])
@pytest.mark.parametrize("command", [("day-ahead", "--date", DAY), ("serve",)])
def test_a_wrong_password_is_reported_as_that(tmp_path, prefect_api_url, given, words, command):
    site = SmallSite(tmp_path)
    with temporary_settings({PREFECT_API_URL: prefect_api_url, PREFECT_API_AUTH_STRING: given}):
        ran = run(command[0], site, *command[1:])
    assert (ran.code, f"{words} password" in ran.err) == (1, True)
    assert "does not answer" not in ran.err
    assert "guess" not in ran.err


def test_the_generated_password_is_kept_and_goes_to_no_other_server(tmp_path):
    own, other = "http://127.0.0.1:1/api", "http://127.0.0.1:2/api"
    with temporary_settings({PREFECT_HOME: tmp_path}), announce(own):
        generated = password_to_require()
        assert len(generated) > 32
        assert running_server() == (own, generated) == (own, password_to_require())
        with temporary_settings({PREFECT_API_URL: "http://localhost:1/api/"}):
            assert running_server() == (own, generated)
        with temporary_settings({PREFECT_API_URL: other}):
            assert running_server() == (other, None)
        with temporary_settings({PREFECT_SERVER_API_AUTH_STRING: "my:own"}):
            assert password_to_require().get_secret_value() == "my:own"
            assert running_server() == (own, password_to_require())
        assert "my:own" not in password_file().read_text()


@pytest.mark.slow
def test_the_temporary_server_is_closed_even_after_its_kept_database_is_damaged(tmp_path):
    with temporary_settings({PREFECT_HOME: tmp_path}):
        kept = server_home() / f"empty-{version('prefect')}.db"
        kept.write_bytes(b"damaged")
        with prefect_server() as url, get_client(sync_client=True) as client:
            assert client.read_flows() == []
            assert httpx.post(f"{url}/flows/filter").status_code == 401
    assert kept.read_bytes().startswith(b"SQLite")
