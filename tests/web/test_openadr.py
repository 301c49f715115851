"""Two independent clients read a 25-hour day, and the replies fit the specification."""

import asyncio
from datetime import date, timedelta
from functools import cache

import numpy as np
import openadr3
import pytest
import toadr3
import yaml
from openapi_schema_validator import OAS30Validator, oas30_format_checker

from tests.support.device_sites import DeviceSite
from tests.support.shared import shared_path
from tests.web.running import OPENADR, Running

LONG_DAY = date(2024, 10, 27)
NAME = "Müller: 12 Lane/b+c"
PAYLOADS = ("PRICE", "EXPORT_PRICE", "IMPORT_CAPACITY_LIMIT", "EXPORT_CAPACITY_LIMIT")

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def web(tmp_path_factory):
    site = DeviceSite(tmp_path_factory.mktemp("autumn"), LONG_DAY, 30, 0.98, days_after=2)
    site.write("pv.csv", site.pv * 3)
    site.edit("site.toml", "[market]", "[supply]\nmax_export_kw = 10\n\n[market]")
    for file in site.path.glob("*.csv"):
        text = file.read_text().replace("cedar-battery", "battery").replace("cedar", NAME)
        file.write_text(text, "utf-8")
    for offset in (-1, 0, 1):
        site.plan_on(offset)
    with Running(site) as running:
        yield running


@pytest.fixture(scope="module")
def expected(web):
    """The long day's starts and payloads, from the store."""
    site, chosen = web.sites[0], {"date": LONG_DAY, "in_force": True}
    dlmp = site.table("prices", **chosen).query("aggregator == 'far'").dlmp
    own = site.table("envelopes", **chosen).query("household == @NAME")
    for limits_kw in (own.import_limit_kw, own.export_limit_kw):
        assert limits_kw.notna().any() and limits_kw.isna().any()
    values = np.column_stack([dlmp + 0.2, dlmp, own.import_limit_kw, own.export_limit_kw])
    return [start.timestamp() for start in own.interval_start], values


def read_with_openadr3(url, token, name=NAME):
    with openadr3.create_ven_client(url, openadr3.fetch_token(url, name, token)) as client:
        (program,) = client.programs()
        events = client.events(programID=program.id)
        assert client.event(events[0].id).id == events[0].id
        assert client.vens() == []
    return events


def read_with_toadr3(url, token, name=NAME):
    async def read():
        config = toadr3.OAuthScopeConfig(
            f"{url}/auth/token", "client_credentials", "read_targets", name, token
        )
        async with toadr3.ToadrClient(url, config) as client:
            (program,) = await client.get_programs()
            return await client.get_events(program_id=program.id)

    return asyncio.run(read())


@pytest.mark.parametrize("read", [read_with_openadr3, read_with_toadr3])
def test_a_client_reads_the_long_day(web, expected, read):
    today, tomorrow, yesterday = read(web.url + OPENADR, web.token(NAME))
    assert [len(event.intervals) for event in (today, tomorrow, yesterday)] == [50, 48, 48]
    periods = [interval.interval_period for interval in today.intervals]
    assert [period.start.timestamp() for period in periods] == expected[0]
    assert {period.duration.total_seconds() for period in periods} == {1800}
    payloads = [{p.type: p.values for p in interval.payloads} for interval in today.intervals]
    values = [[row.get(name, [np.nan]) for name in PAYLOADS] for row in payloads]
    np.testing.assert_allclose(np.array(values, float).squeeze(axis=2), expected[1], 0, 1e-8)


@cache
def specification():
    text = shared_path("data/openadr/openadr3-3.1.0.yaml").read_text("utf-8")
    return yaml.load(text, getattr(yaml, "CSafeLoader", yaml.SafeLoader))


def faults(method, path, status, body):
    reply = specification()["paths"][path][method]["responses"][str(status)]
    if "$ref" in reply:
        reply = specification()["components"]["responses"][reply["$ref"].rpartition("/")[2]]
    schema = {**reply["content"]["application/json"]["schema"], **specification()}
    return list(OAS30Validator(schema, format_checker=oas30_format_checker).iter_errors(body))


def test_replies_fit_the_specification(web):
    token = web.token(NAME)
    home, anyone = web.client(token), web.client()
    event = home.get(f"{OPENADR}/events").json()[0]
    form = {"grant_type": "client_credentials", "client_id": NAME, "client_secret": token}
    lists = ("programs", "events", "reports", "subscriptions", "vens", "resources", "notifiers")
    for client, method, path, asked, data, status in (
        *((home, "get", f"/{name}", "", None, 200) for name in lists),
        (home, "get", "/programs/{programID}", f"/programs/{event['programID']}", None, 200),
        (home, "get", "/events/{eventID}", f"/events/{event['id']}", None, 200),
        (home, "get", "/events/{eventID}", "/events/other", None, 404),
        (home, "get", "/events", "/events?limit=51", None, 400),
        (home, "post", "/events", "", None, 403),
        (anyone, "get", "/events", "", None, 401),
        (anyone, "get", "/auth/server", "", None, 200),
        (anyone, "post", "/auth/token", "", form, 200),
        (anyone, "post", "/auth/token", "", form | {"grant_type": "password"}, 400),
        (anyone, "post", "/auth/token", "", form | {"client_id": "ash"}, 401),
    ):
        answer = client.request(method, OPENADR + (asked or path), data=data)
        assert answer.status_code == status
        assert faults(method, path, status, answer.json()) == []
    event["intervals"][0]["intervalPeriod"]["start"] = "noon"
    assert faults("get", "/events", 200, [event])


def test_events_are_paged_and_filtered(web):
    home = web.home("ash")

    def offsets(query):
        events = home.get(f"{OPENADR}/events?{query}").json()
        return [(date.fromisoformat(e["id"][:10]) - LONG_DAY) / timedelta(1) for e in events]

    assert offsets("") == offsets("targets=ash") == [0, 1, -1]
    assert [offsets(f"skip={skip}&limit=2") for skip in (0, 2, 4)] == [[0, 1], [-1], []]
    assert offsets("active=true") == [0, 1]
    assert offsets("limit=0") == offsets("programID=other") == offsets("targets=birch") == []
    assert home.get(f"{OPENADR}/events?skip=-1").status_code == 400


def test_basic_credentials_are_read_encoded_or_not(web):
    token, form = web.token(NAME), {"grant_type": "client_credentials"}
    for name, secret, status in (
        (NAME, token, 200),
        (NAME.encode("latin-1"), token, 200),
        ("M%C3%BCller%3A+12+Lane%2Fb%2Bc", token, 200),
        ("ash", token, 401),
        (NAME, "wrong", 401),
        (NAME, web.token(None), 401),
    ):
        answer = web.client().post(f"{OPENADR}/auth/token", data=form, auth=(name, secret))
        assert answer.status_code == status
