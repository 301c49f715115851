"""Who may see what, and how much anyone may ask."""

import re
from datetime import timedelta

import pytest

from fairfeeder.flows.site.loading import load_site
from fairfeeder.storage.tokens import revoke_tokens
from fairfeeder.web.app import ROUTERS
from fairfeeder.web.gate import MAX_BODY_BYTES, RateLimit
from fairfeeder.web.refusals import RefusalError
from tests.support.sites import DAY
from tests.web.running import OPENADR, Running, column, eventually, local

OPEN = {
    *(("GET", "/health"), ("GET", "/sign-in"), ("POST", "/sign-out")),
    *(("GET", f"{OPENADR}/auth/server"), ("POST", f"{OPENADR}/auth/token")),
}
SESSION = {"departure": f"{DAY}T23:00+02:00", "energy_kwh": 5}


def walk(client, event):
    """Every route, with all that could name birch. A new parameter needs a value here."""
    values = {"month": "2024-05", "day": DAY, "number": 1, "device": "birch-car", "id": "x"}
    values |= {"event_id": event["id"], "program_id": event["programID"]}
    for route in (route for router in ROUTERS for route in router.routes):
        for method in route.methods:
            path = route.path_format.format(**values)
            body = {"PUT": {"json": SESSION}, "POST": {"data": {"device": "birch-car"}}}
            answer = client.request(method, f"{path}?household=birch", **body.get(method, {}))
            yield method, route.path_format, answer


def sign_in(web, token, **headers):
    browser = web.client()
    return browser, browser.post("/sign-in", data={"token": token}, headers=headers)


@pytest.mark.slow
def test_no_route_gives_a_home_away(web, lane):
    birch = web.home("birch")
    event = birch.get(f"{OPENADR}/events").json()[0]
    bill = birch.get("/v1/home/statements/2024-05").json()
    private = ["birch", "cedar", f"{bill['total']:.2f}", event["id"]]
    private.append(f"{birch.get('/v1/home').json()['now']['import_price']}")
    described = web.client().get("/openapi.json").json()["paths"]
    for stranger in (web.client(), web.client("ff_made-up")):
        answers = list(walk(stranger, event))
        assert {path for _, path, _ in answers} >= set(described)
        for method, path, answer in answers:
            assert (method, path) in OPEN or answer.status_code == 401, (method, path)
            assert not [word for word in (*private, "lane") if word in answer.text]
    for ash in (web.home("ash"), sign_in(web, web.token("ash"))[0]):
        for method, path, answer in walk(ash, event):
            assert not [word for word in private if word in answer.text], (method, path)
            if path.startswith(("/operator", "/metrics")) or "{device" in path:
                assert answer.status_code in (401, 403, 404)
    assert not (lane.store / "device-reports").exists()
    # The same walk does find these words where they may be.
    own = " ".join(answer.text for _, _, answer in walk(birch, event))
    assert [word for word in private if word not in own] == ["cedar"]


def test_the_operator_is_no_home(web):
    operator = web.home(None)
    assert operator.get("/v1/home").status_code == 403
    assert operator.put("/v1/home/devices/birch-car", json=SESSION).status_code == 403
    assert operator.get("/").headers["location"] == "/operator"


def test_homes_of_one_name_in_two_sites_are_apart(lane, plain):
    plain.plan()
    with Running(lane, plain) as web:
        for at, site in enumerate((lane, plain)):
            rows = site.table("households", date=DAY, in_force=True).query("household == 'ash'")
            told = column(web.home("ash", at).get(f"/v1/home?date={DAY}"), "planned_kw")
            assert told == pytest.approx(rows.power_kw.tolist(), abs=1e-8)
        answer = web.home("birch", 1).put("/v1/home/devices/birch-car", json=SESSION)
        assert answer.status_code == 404
        metrics = web.home(None, 1).get("/metrics").text
        assert 'today_planned{site="lane"} 1' in metrics
        assert 'today_planned{site="lane (2)"} 1' in metrics


def test_revoking_ends_every_token_and_cookie_of_one_home_at_once(web, lane):
    tokens = [web.token("ash"), web.token("ash")]
    clients = [*map(web.client, tokens), sign_in(web, tokens[0])[0]]
    others = web.home("birch"), web.home(None)
    assert [client.get("/").status_code for client in clients] == [200] * 3
    stored = "".join(f"{file.name}{file.read_text()}" for file in lane.store.glob("tokens/*"))
    assert not [s for s in (*tokens, *clients[2].cookies.values()) if s[-20:] in stored]
    assert revoke_tokens(load_site(lane.path).store, "ASH") == 2
    assert [client.get("/").status_code for client in clients] == [401] * 3
    assert [client.get("/", follow_redirects=True).status_code for client in others] == [200] * 2


def test_a_token_ends_with_its_membership_and_outlasts_a_new_meter(web, lane):
    homes = {name: web.home(name) for name in ("ash", "birch")}
    assert len(column(homes["ash"].get("/v1/home"), "start")) == 36
    (lane.path / "households.csv").write_text(
        "household,bus,meter,from,until\ncedar,far,,,\n"
        f"ash,near,,,{DAY}\nash,near,,{DAY + timedelta(2)},\n"
        f"birch,far,,,{DAY}\nbirch,far,new,{DAY + timedelta(1)},\n"
    )
    eventually(lambda: len(column(homes["ash"].get("/v1/home"), "start")) == 12)
    for ahead in (1, 2):
        web.now = local(DAY + timedelta(ahead), "00:00")
        assert [home.get("/v1/home/devices").status_code for home in homes.values()] == [401, 200]
    newcomer = web.home("ash")
    # With the first row gone, the old token still does not open the second membership.
    lane.edit("households.csv", f"ash,near,,,{DAY}\n", "")
    lane.edit("devices.csv", "ash-heat", "new-heat")
    eventually(lambda: "new-heat" in newcomer.get("/v1/home/devices").text)
    assert homes["ash"].get("/v1/home/devices").status_code == 401


def test_a_home_that_is_struck_out_is_out_but_a_mistake_locks_nobody_out(plain):
    plain.plan()
    with Running(plain) as web:
        ash, birch, operator = web.home("ash"), web.home("birch"), web.home(None)
        plain.edit("households.csv", "ash,near\n", "")
        eventually(lambda: ash.get("/v1/home").status_code == 401)
        plain.edit("households.csv", "household,bus", "garbled")
        eventually(lambda: "Cannot be read" in operator.get("/operator").text)
        assert [home.get("/v1/home").status_code for home in (ash, birch)] == [401, 200]


def test_the_cookie_is_safe_against_other_sites(web, lane):
    token = web.token("birch")
    browser, answer = sign_in(web, f" https://example.org/sign-in#{token}\n")
    cookie = answer.headers["set-cookie"].lower()
    assert "httponly" in cookie and "samesite=lax" in cookie and "secure" not in cookie
    assert token.lower() not in cookie
    assert (
        "Secure" in sign_in(web, token, **{"X-Forwarded-Proto": "https"})[1].headers["set-cookie"]
    )
    assert sign_in(web, token, Origin="https://example.org")[1].status_code == 403
    assert browser.get("/v1/home").status_code == 401
    page = browser.get("/")
    assert "frame-ancestors 'none'" in page.headers["content-security-policy"]
    assert page.headers["cache-control"] == "no-store"
    key = re.search(r'name="form_key" value="(\w+)"', page.text)[1]
    form = {"device": "birch-car", "energy_kwh": "7,5", "departure": f"{DAY}T23:00"}
    for given, headers in (
        ("", {}),
        (key, {"Origin": "http://127.0.0.1:1"}),
        (key, {"Origin": "null"}),
        (key, {"Sec-Fetch-Site": "same-site"}),
    ):
        assert (
            browser.post("/", data=form | {"form_key": given}, headers=headers).status_code == 403
        )
    assert not (lane.store / "device-reports").exists()
    answer = browser.post("/", data=form | {"form_key": key}, headers={"Origin": web.url})
    assert answer.status_code == 303 and "You asked for 7.5" in browser.get("/").text
    browser.post("/sign-out")
    assert browser.get("/").status_code == 401


def test_a_long_body_is_refused_with_or_without_its_length(web):
    home, path, padding = web.home("cedar"), "/v1/home/devices/cedar-battery", MAX_BODY_BYTES - 16
    fitting = b'{"stored_kwh":1}' + b" " * padding
    assert home.put(path, content=fitting).status_code == 200
    for content in (fitting + b" ", iter([fitting, b" "]), b" " * 5_000_000):
        assert home.put(path, content=content).status_code == 413
    assert web.client().post("/sign-in", content=fitting * 2).status_code == 413


@pytest.mark.slow
def test_one_who_asks_too_often_holds_up_nobody_else(web):
    for client, usual in ((web.home("ash"), 200), (web.client("ff_made-up"), 401)):
        answers = (client.get("/v1/home/evcc/limit") for _ in range(5000))
        count, refused = next((n, a) for n, a in enumerate(answers) if a.status_code != usual)
        assert count >= 200
        assert (refused.status_code, refused.headers["retry-after"]) == (429, "1")
    assert web.home("birch").get("/v1/home").status_code == 200


def test_a_rate_limit_fills_again_up_to_its_burst():
    now = [0.0]
    limit = RateLimit("requests", burst=3, per_second=0.5, clock=lambda: now[0])
    for now[0], allowed in ((0, 3), (1.9, 0), (2, 1), (1000, 3)):
        for _ in range(allowed):
            limit.take("ash")
        with pytest.raises(RefusalError, match=r"Try again in [12] s"):
            limit.take("ash")
