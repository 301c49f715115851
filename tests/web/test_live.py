"""The guard inside the real service, with a clock that the tests move on."""

from datetime import datetime, timedelta
from pathlib import Path

import numpy as np
import pytest

from fairfeeder.flows.site.loading import load_site
from fairfeeder.flows.site.market import open_market
from fairfeeder.storage.live import live_days, read_acts, read_day, read_state
from fairfeeder.storage.live_tables import LIVE_MEANS
from fairfeeder.web.metrics import GUARD_GAUGES
from tests.support.device_sites import DeviceSite
from tests.support.sites import HOMES, copy_of
from tests.web.running import Running, eventually, local

pytestmark = pytest.mark.slow
READINGS, HEAD = "/v1/home/readings", "/v1/feeder/readings"
AIM_PU = 0.981
"""The limit, and the cushion that the guard keeps."""
QUIET = {"ash": 0.3, "birch": 0.3, "cedar": 0.3}


class Guarded(Running):
    def __init__(self, site, at="19:10"):
        super().__init__(site, at=at)
        self.site = load_site(site.path)
        self.homes = {name: self.home(name) for name in HOMES}
        self.operator = self.client(self.token(None))
        self.wait()

    def wait(self):
        """Until the guard has stepped at this moment."""
        return eventually(lambda: (s := read_state(self.site.store)) and s.at == self.now and s)

    def send(self, name, body):
        body = body if isinstance(body, dict) else {"power_kw": body}
        return self.homes[name].post(READINGS, json=body)

    def minute(self, head=None, **readings):
        """These readings, and then the step that follows them."""
        silent = set(self.wait().silent)
        for name, body in readings.items():
            assert (answer := self.send(name, body)).status_code == 200, answer.text
            if silent == set(HOMES):
                # The first reading starts a step at once, which must not race with the others.
                silent = set(eventually(lambda: len((s := self.wait()).silent) < 3 and s).silent)
        if head is not None:
            assert self.operator.post(HEAD, json={"power_kw": head}).json()["used"]
        self.now += timedelta(seconds=60)
        self.homes["ash"].get("/v1/home")
        return self.wait()

    def settled(self, **readings):
        """Long enough for a limit to rise."""
        return [self.minute(**readings) for _ in range(6)][-1]

    def limits(self, name):
        return self.homes[name].get("/v1/home").json()["now"]

    def lowest_pu(self, **net_kw):
        market, power_kw = open_market(self.site), np.array([net_kw[name] for name in HOMES])
        use_kw = np.array([net_kw.get(f"{name}_use", net_kw[name]) for name in HOMES])
        (homes,) = market.agents(np.maximum(use_kw, 0)[None], 0 * use_kw[None])
        return market.flow(power_kw, homes).voltage_pu.min()


@pytest.fixture(scope="module")
def guarded_once(tmp_path_factory):
    site = DeviceSite(tmp_path_factory.mktemp("guarded"), min_voltage=0.98, days_after=2)
    site.keep_callable(2)
    site.edit("site.toml", "min_voltage_pu", "max_voltage_pu = 1.02\nmin_voltage_pu")
    site.plan_on(0)
    site.plan_on(1)
    return site


@pytest.fixture
def street(guarded_once, tmp_path):
    return copy_of(guarded_once, tmp_path / "lane")


@pytest.fixture
def web(street):
    with Guarded(street) as running:
        yield running


def car(kw, own_kw=0.3):
    return {"power_kw": own_kw + kw, "devices": {"birch-car": kw}}


def idle(name, kw):
    device = {"ash": "ash-heat", "birch": "birch-car", "cedar": "cedar-battery"}[name]
    return {"power_kw": kw, "devices": {device: 0}}


def test_room_raises_a_limit_until_the_readings_stop(web):
    planned = web.limits("birch")
    assert (planned["live"], planned["valid_until"], planned["discharge_kw"]) == (False, None, 0)
    assert planned["device_limit_kw"] < 3

    web.settled(**QUIET)
    live = web.homes["birch"].get("/v1/home").json()
    assert live["now"]["live"] and (live["now"]["device_limit_kw"] or 7) > 6
    assert live["intervals"][0]["device_limit_kw"] == planned["device_limit_kw"]
    assert live["now"]["fallback"]["device_limit_kw"] == planned["device_limit_kw"]
    assert live["now"]["import_price"] == planned["import_price"]
    assert datetime.fromisoformat(live["now"]["valid_until"]) == web.now + timedelta(minutes=3)

    assert [web.minute().silent for _ in range(4)][-1] == tuple(HOMES)
    assert web.limits("birch") == planned


def test_a_car_gets_just_the_room_that_is_left_and_the_act_is_stored(web):
    began = web.now
    state = web.minute(ash=idle("ash", 3), cedar=idle("cedar", 4), birch=car(7, 2))
    limit_kw = web.limits("birch")["device_limit_kw"]
    lowest_pu = web.lowest_pu(ash=3, birch=2 + limit_kw, birch_use=2, cedar=4)
    assert 1 < limit_kw < 7 and lowest_pu == pytest.approx(AIM_PU, abs=2e-5)
    assert web.limits("birch")["import_limit_kw"] == pytest.approx(2 + limit_kw, abs=1e-3)
    assert state.limited == 1 and state.unrelieved is None

    def stored():
        acts = read_acts(web.site.store, web.sites[0].day, "BIRCH").to_pylist()
        return [a for a in acts if a["act"] == "limited_devices" and a["end"] > web.now]

    (act,) = eventually(stored)
    assert (act["element"], act["kind"]) == ("far", "min_voltage") and act["start"] >= began
    assert act["limit_kw"] == pytest.approx(limit_kw, abs=1e-3) and act["kwh"] > 0


def test_a_battery_is_called_for_no_more_than_its_share_and_is_refilled_after_a_restart(street):
    with Guarded(street) as web:
        peak, given_kwh, call_kw = {"ash": idle("ash", 4), "birch": idle("birch", 7)}, 0.0, 0.0
        # What the plan has the battery give anyway is the home's own energy, and no part of a call.
        own_kw = -web.limits("cedar")["devices"]["cedar-battery"]
        for minute in range(32):
            battery = {"power_kw": 7 - call_kw, "devices": {"cedar-battery": -call_kw}}
            state = web.minute(**peak, cedar=battery)
            call_kw = web.limits("cedar")["discharge_kw"]
            given_kwh += max(call_kw - own_kw, 0) / 60
            if minute == 3:
                lowest_pu = web.lowest_pu(ash=4, birch=7, cedar=7 - call_kw, cedar_use=7)
                assert lowest_pu == pytest.approx(AIM_PU, abs=2e-5) and state.called == 1
                assert web.limits("birch")["device_limit_kw"] == 0
        assert given_kwh == pytest.approx(2 * 0.95, abs=0.01)
        assert call_kw == 0 and state.unrelieved == "far"
    with Guarded(street, at="22:10") as web:
        web.settled(**QUIET)
        assert web.limits("cedar")["refill_kw"] > 1


def test_export_is_limited_to_what_the_feeder_takes_across_midnight(street):
    with Guarded(street, at="23:57") as web:
        export_kw = 15.0
        for _ in range(6):
            web.minute(ash=0.0, birch=0.0, cedar=idle("cedar", -export_kw))
            export_kw = web.limits("cedar")["export_limit_kw"]
            # 1.019 pu behind 0.26 ohm: P = U (U - U0) / R, less a little for the reactance
            assert export_kw == pytest.approx(407.6 * 7.6 / 0.26 / 1000, rel=0.005)
    days = [street.day, street.day + timedelta(1)]
    acts = [read_acts(web.site.store, day).to_pandas() for day in days]
    before, after = (rows[rows.act == "limited_export"] for rows in acts)
    assert before.end.max() == after.start.min() == local(days[1], "00:00")


def test_the_head_corrects_the_sum_of_silent_homes(web):
    web.settled(birch=car(0), head=1.0)
    free_kw = web.limits("birch")["device_limit_kw"] or 7
    state = web.minute(birch=car(0), head=16.0)
    assert state.has_head and state.silent == ("ash", "cedar")
    assert free_kw > 6 and web.limits("birch")["device_limit_kw"] < 3
    assert web.homes["ash"].post(HEAD, json={"power_kw": 1}).status_code == 403
    assert web.operator.post(HEAD, json={"power_kw": 1, "site": "LANE"}).status_code == 200
    assert web.operator.post(HEAD, json={"power_kw": 1, "site": "road"}).status_code == 404
    assert web.operator.post(HEAD, json={"power_kw": 16_000}).status_code == 422


def test_voltages_show_that_the_cable_is_weaker_than_its_model(web, tmp_path):
    weak = copy_of(web.sites[0], tmp_path / "weak")
    weak.edit("feeder.csv", "0.08,0.02", "0.12,0.03")
    weak.edit("feeder.csv", "0.18,0.03", "0.27,0.045")
    market = open_market(load_site(weak.path))

    def truth(car_kw):
        (homes,) = market.agents(np.array([[3.0, 1.0, 2.0]]), np.zeros((1, 3)))
        return market.flow(np.array([3, 1 + car_kw, 2]), homes).voltage_pu[-2:]

    near, far = 400 / 3**0.5 * truth(7)
    state = web.minute(
        ash=idle("ash", 3) | {"voltage_v": near},
        birch=car(7, 1) | {"voltage_v": far * 3**0.5},
        cedar=idle("cedar", 2) | {"voltage_v": far},
    )
    assert state.drop_factor == pytest.approx(1.5, abs=0.03) and state.voltage_error_pu < -0.005
    assert truth(web.limits("birch")["device_limit_kw"]).min() == pytest.approx(AIM_PU, abs=3e-4)
    metrics = eventually(lambda: "guard_voltage" in (m := web.operator.get("/metrics").text) and m)
    assert 'fairfeeder_guard_limited_homes{site="lane"} 1.0' in metrics


def test_bad_readings_are_refused_with_the_reason_and_harm_nobody(web):
    web.settled(**QUIET)
    before = web.limits("ash")["device_limit_kw"]
    later = (web.now + timedelta(minutes=5)).isoformat()
    for body, words in [
        ({}, "needs `power_kw`"),
        ({"power_kw": "3"}, "power_kw"),
        ({"power_kw": True}, "power_kw"),
        ({"power": 3}, "power"),
        ({"power_kw": 3500}, "not W"),
        ({"power_kw": -3500}, "feed in"),
        ({"power_kw": 20, "at": later}, "in the future"),
        ({"power_kw": 20, "at": "2024-05-23T19:10"}, "timezone"),
        ({"power_kw": 20, "voltage_v": 23}, "voltage_v"),
        ({"power_kw": 20, "voltage_v": 300}, "231 V"),
        ({"power_kw": 20, "pv_kw": -4}, "pv_kw"),
        ({"power_kw": 20, "devices": {"cedar-battery": 1}}, "birch-car"),
        ({"power_kw": 20, "devices": {"birch-car": 7000}}, "not W"),
        ({"export_kwh": 5}, "import_kwh"),
    ]:
        answer = web.send("birch", body)
        assert answer.status_code == 422 and words in answer.json()["detail"], body
    for text in ('{"power_kw": NaN}', '{"power_kw": 1e999}', "[1]", "\xff", ""):
        assert web.homes["birch"].post(READINGS, content=text).status_code == 422
    for minutes, words in ((2, "newer"), (60 * 24 * 365 * 50, "old")):
        late = {"power_kw": 25, "at": (web.now - timedelta(minutes=minutes)).isoformat()}
        answer = web.send("birch", late).json()
        assert not answer["used"] and words in answer["notice"] and answer["limits"]["live"]
    assert web.client().post(READINGS, json={"power_kw": 1}).status_code == 401

    flood = eventually(lambda: [a for _ in range(40) if (a := web.send("birch", 0.3)).is_error])
    assert flood[0].status_code == 429 and flood[0].headers["Retry-After"]
    web.minute(ash=0.3, cedar=0.3)
    assert web.limits("ash")["device_limit_kw"] == before


def test_readings_become_means_that_outlast_a_restart_and_are_then_forgotten(street):
    def registers(web, import_kwh, export_kwh=50.0):
        return web.send("birch", {"import_kwh": import_kwh, "export_kwh": export_kwh})

    with Guarded(street, at="19:50") as web:
        assert not registers(web, 100.0).json()["used"]
        web.send("ash", 1.0)
        web.now += timedelta(minutes=5)
        assert registers(web, 100.5).json()["used"]
        web.now += timedelta(minutes=1)
        assert "backwards" in registers(web, 0.0).json()["detail"]
    with Guarded(street, at="19:56") as web:
        registers(web, 0.0)
        web.now += timedelta(minutes=10)
        registers(web, 0.0, 50.5)
    means = read_day(web.site.store, LIVE_MEANS, street.day).to_pandas()
    birch = means[means.household == "birch"]
    assert birch.seconds.tolist() == [540, 360]
    assert birch.mean_kw.tolist() == pytest.approx([(5 * 6 - 4 * 3) / 9, -3])

    first = street.day
    for days, is_kept in ((7, True), (8, False)):
        street.day = first + timedelta(days)
        with Guarded(street) as web:
            assert "No plan" in web.wait().problem
            assert web.send("ash", 1.0).json() == {"used": True, "notice": None, "limits": None}
        assert (first in live_days(web.site.store, LIVE_MEANS)) == is_kept


def test_every_gauge_of_the_guard_is_in_the_manual():
    manual = (Path(__file__).parents[2] / "docs" / "guard.md").read_text("utf-8")
    assert [name for name in GUARD_GAUGES if f"`{name}`" not in manual] == []


def test_a_site_without_the_guard_takes_readings_and_keeps_the_plans_limits(lane):
    with Running(lane) as web:
        answer = web.home("birch").post(READINGS, json={"power_kw": 25}).json()
        assert answer["used"] and not answer["limits"]["live"]
    store = load_site(lane.path).store
    assert read_state(store) is None and len(read_day(store, LIVE_MEANS, lane.day)) == 1
