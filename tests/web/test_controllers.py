"""What evcc, EMHASS and OpenADR clients are told of limits, from the plan and from the guard."""

import math
import re
from datetime import datetime, timedelta

import numpy as np
import pytest
import yaml

from tests.recipes.programs import example
from tests.support.device_sites import DeviceSite
from tests.support.sites import copy_of
from tests.web.running import OPENADR, Running, column, local
from tests.web.test_live import Guarded, car, idle
from tests.web.test_openadr import faults, read_with_openadr3, read_with_toadr3

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def sunny_once(tmp_path_factory):
    """Cedar's 24 kW at noon are more than the feeder takes."""
    site = DeviceSite(tmp_path_factory.mktemp("sunny"), min_voltage=0.98, days_after=2)
    site.write("pv.csv", site.pv * 3)
    site.keep_callable(2)
    site.edit("site.toml", "min_voltage_pu", "max_voltage_pu = 1.015\nmin_voltage_pu")
    site.plan_on(0)
    return site


@pytest.fixture
def sunny(sunny_once, tmp_path):
    return copy_of(sunny_once, tmp_path / "lane")


def test_evcc_gets_the_export_limit_as_a_share_of_the_roof(sunny):
    with Running(sunny) as web:
        home = web.home("cedar")

        def percent(query=""):
            return home.get(f"/v1/home/evcc/curtailment{query}")

        limit_w = 1000 * home.get("/v1/home").json()["now"]["export_limit_kw"]
        assert 0 < limit_w < 23_000
        assert percent("?nominal_w=24000").text == str(math.floor(limit_w / 240))
        assert percent("?nominal_w=24000&own_use_w=720").json() == math.floor(limit_w / 240) + 3
        assert percent(f"?nominal_w={limit_w - 1:.0f}").json() == 100
        assert (percent().status_code, "nominal_w" in percent().text) == (422, True)
        web.now = local(sunny.day, "02:00")
        assert percent().json() == 100
    (sunny.path / "households.csv").write_text(
        "household,bus,pv_kwp\nash,near,\nbirch,far,\ncedar,far,24\n"
    )
    with Running(sunny) as web:
        found = web.home("cedar").get("/v1/home/evcc/curtailment").json()
        assert found == math.floor(limit_w / 240)


def test_every_address_in_the_evcc_recipe_answers_as_evcc_needs(sunny):
    text = example("controllers.md", "curtailedpercent")
    keys = yaml.safe_load(text)
    assert f"nominal_w={keys['hems']['productionnominalmax']}" in text
    assert keys["loadpoints"][0]["circuit"] == keys["circuits"][0]["name"]
    with Running(sunny) as web:
        home = web.home("cedar")
        answers = [home.get(path).json() for path in re.findall(r"example\.org(\S+)", text)]
    assert [type(answer) for answer in answers] == [list, list, int, int]


def test_emhass_gets_forecasts_that_its_limits_allow(sunny):
    with Running(sunny, at="00:10") as web:
        home = web.home("cedar")
        body = home.get("/v1/home/emhass?connection_w=4000").json()
        own = home.get("/v1/home/emhass?forecasts=false").json()
    load_w, pv_w = np.array(body["load_power_forecast"]), np.array(body["pv_power_forecast"])
    assert load_w == pytest.approx(1000 * sunny.demand.cedar[24:48].to_numpy(), abs=0.5)
    assert pv_w == pytest.approx(3000 * sunny.pv.cedar[24:48].to_numpy(), abs=0.5)
    assert (load_w - pv_w).max() > 4000
    assert (load_w - pv_w <= body["maximum_power_from_grid"]).all()
    assert body["compute_curtailment"] is True
    assert body.keys() - own.keys() == {"load_power_forecast", "pv_power_forecast"}


def test_evcc_follows_the_guard_and_gets_no_limit_that_cannot_bind(sunny):
    with Guarded(sunny) as web:
        birch = web.homes["birch"]
        assert birch.get("/v1/home/evcc/limit").json() > 0
        web.settled(ash=idle("ash", 0.3), birch=car(0), cedar=idle("cedar", 0.3))
        assert (web.limits("birch")["device_limit_kw"] or math.inf) >= 7
        assert birch.get("/v1/home/evcc/limit").json() == 0
        web.minute(ash=idle("ash", 3), birch=car(7), cedar=idle("cedar", 5))
        now = web.limits("birch")
        assert now["live"] and 0 < now["device_limit_kw"] < 7
        limit_w = birch.get("/v1/home/evcc/limit").json()
        assert limit_w == pytest.approx(1000 * now["device_limit_kw"], abs=1)


def ruling(events, moment, name):
    """As a client finds it: from the event of the highest priority that covers the moment."""
    for event in sorted(events, key=lambda event: event.priority):
        for interval in event.intervals:
            period = interval.interval_period
            if 0 <= moment.timestamp() - period.start.timestamp() < period.duration.total_seconds():
                return next((p.values[0] for p in interval.payloads if p.type == name), None)
    return None


@pytest.mark.parametrize("read", [read_with_openadr3, read_with_toadr3])
def test_an_openadr_client_has_the_live_limit_until_it_ends_and_then_the_plans(sunny, read):
    with Guarded(sunny, at="12:10") as web:
        cedar, token = web.homes["cedar"], web.token("cedar")
        planned_kw = column(cedar.get("/v1/home"), "export_limit_kw")[0]
        assert len(cedar.get(f"{OPENADR}/events").json()) == 1
        web.minute(ash=idle("ash", 0), birch=car(0, 0), cedar=idle("cedar", -planned_kw))
        now, events = web.limits("cedar"), read(web.url + OPENADR, token, "cedar")
        ends = datetime.fromisoformat(now["valid_until"])
        assert now["export_limit_kw"] < planned_kw - 1
        for moment, kw in ((web.now, now["export_limit_kw"]), (ends, planned_kw)):
            assert ruling(events, moment, "EXPORT_CAPACITY_LIMIT") == pytest.approx(kw)
        assert ruling(events, ends, "EXPORT_CAPACITY_SUBSCRIPTION") == pytest.approx(planned_kw)
        assert cedar.get(f"{OPENADR}/events?skip=1").json()[0]["priority"] == 1
        answer = cedar.get(f"{OPENADR}/events").json()
        web.now += timedelta(minutes=10)
        cedar.get("/v1/home"), web.wait()
        assert cedar.get(f"{OPENADR}/events/{events[0].id}").status_code == 404
    assert faults("get", "/events", 200, answer) == []
