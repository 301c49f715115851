"""What homes report, and the loop that it closes."""

import json
import random
from datetime import timedelta

import pytest

from fairfeeder.flows.site.loading import load_site
from fairfeeder.storage.device_reports import read_reports
from fairfeeder.web.device_reports import ReportBook, Told, checked_report
from fairfeeder.web.members import Device, Member
from tests.support.device_sites import DeviceSite
from tests.support.sites import DAY
from tests.web.running import Running, column, eventually, local

CAR, BATTERY = "/v1/home/devices/birch-car", "/v1/home/devices/cedar-battery"


def stay(departure, energy_kwh=5, **more):
    return json.dumps({"departure": departure, "energy_kwh": energy_kwh, **more})


def test_a_report_that_cannot_be_true_is_refused_with_the_reason(web, lane):
    evening, homes = f"{DAY}T18:20+02:00", {CAR: web.home("birch"), BATTERY: web.home("cedar")}
    for path, body, reason in (
        (BATTERY, '{"stored_kwh": 55}', "capacity of 10 kWh"),
        (BATTERY, '{"stored_kwh": -1}', "greater than or equal to 0"),
        (BATTERY, '{"stored_kwh": NaN}', "finite"),
        (BATTERY, '{"stored_kwh": 1e999}', "finite"),
        (BATTERY, '{"stored_kwh": true}', "valid number"),
        (BATTERY, '{"stored_kwh": 1, "import_kwh": 0}', "import_kwh"),
        (BATTERY, stay(evening), "reports `stored_kwh`"),
        (BATTERY, "{}", "reports `stored_kwh`"),
        (BATTERY, "[" * 10_000, "Invalid JSON"),
        (BATTERY, b"\xff", "Invalid JSON"),
        (CAR, '{"stored_kwh": 1}', "A car reports"),
        (CAR, stay(evening, 42.1), "at most 42 kWh"),
        (CAR, stay(f"{DAY}T18:00"), "timezone"),
        (CAR, stay(f"{DAY}T12:00+02:00"), "after the arrival"),
        (CAR, stay(f"{DAY + timedelta(8)}T07:00Z"), "departure must be within 7 days"),
        (CAR, stay("9999-12-31T23:59-12:00"), "departure must be within"),
        (CAR, stay(evening, arrival="0001-01-01T00:00+12:00"), "arrival must be within"),
    ):
        answer = homes[path].put(path, content=body)
        assert answer.status_code == 422 and reason in answer.json()["detail"], answer.text
    assert not (lane.store / "device-reports").exists()
    assert homes[CAR].put(CAR, content=stay(evening, 42)).status_code == 200
    assert homes[BATTERY].put(BATTERY, json={"stored_kwh": 10}).status_code == 200


def test_a_report_that_cannot_be_stored_is_not_acknowledged(web, lane):
    (lane.store / "device-reports").write_text("in the way")
    assert web.home("cedar").put(BATTERY, json={"stored_kwh": 1}).status_code == 503


def test_a_device_may_have_any_name(lane):
    lane.edit("devices.csv", "birch-car", "Büro/Wall box #2?")
    with Running(lane) as web:
        path = "/v1/home/devices/B%C3%BCro%2FWall%20box%20%232%3F"
        answer = web.home("birch").put(path, content=stay(f"{DAY}T18:00Z"))
    assert answer.json()["device"] == "Büro/Wall box #2?"


def test_the_sessions_that_stand_are_those_that_no_later_one_overlaps(plain):
    store, now, draw = load_site(plain.path).store, local(DAY, "12:00"), random.Random(0)
    book, car, made = ReportBook(), Device("car", "ev", 7, None), []
    book.standing(store, [], now)
    for number in range(30):
        arrival = now + timedelta(hours=draw.randrange(100))
        departure = arrival + timedelta(hours=draw.randint(1, 12))
        told = Told(arrival=arrival, departure=departure, energy_kwh=number / 10)
        made.append(checked_report(Member("ash", (), (car,)), car, told, now, ()))
        book.add(store, made[-1])
    expected = [
        old
        for at, old in enumerate(made)
        if not any(n.arrival < old.departure and old.arrival < n.departure for n in made[at + 1 :])
    ]
    assert 1 < len(expected) < len(made)
    assert book.standing(store, ["car"], now) == expected
    assert ReportBook().standing(store, ["car"], now) == expected


@pytest.mark.slow
def test_the_loop_closes(tmp_path):
    site = DeviceSite(tmp_path)
    site.sessions("sessions.csv")
    site.plan()
    site.meter_with_devices()
    with Running(site, at="13:00:00.7") as web:
        home = web.home("birch")

        def charging_kw():
            return [devices["birch-car"] for devices in column(home.get("/v1/home"), "devices")]

        assert min(column(home.get("/v1/home"), "import_price")) > 0.2
        assert sum(charging_kw()) == pytest.approx(0, abs=1e-6)
        meters = (site.path / "metered_demand.csv").read_bytes()
        assert home.put(CAR, content=stay(f"{DAY}T20:00+02:00", 12)).status_code == 200
        assert home.put("/v1/home/devices/ash-heat", json={"stored_kwh": 0}).status_code == 404
        assert "The next plan is due at 14:00" in home.get("/").text

        # A check is as of a whole second, here the one in which the report came.
        assert site.correct("13:00").run
        assert "birch-car needs 12.0 kWh by 20:00" in site.table("checks").triggers[0]
        eventually(lambda: sum(charging_kw()) > 1, seconds=5)
        assert sum(charging_kw()[:7]) == pytest.approx(12, abs=1e-3)
        assert sum(charging_kw()[7:]) == pytest.approx(0, abs=1e-3)
        assert "Still to come: 12\N{NO-BREAK SPACE}kWh" in home.get("/").text
        assert (site.path / "metered_demand.csv").read_bytes() == meters

        # The home charges as it was told, and its meter shows that.
        day = home.get(f"/v1/home?date={DAY}")
        metered = site.demand.copy()
        metered.iloc[24:48, 1] += [devices["birch-car"] for devices in column(day, "devices")]
        site.meter(metered, site.pv)
        assert home.get("/v1/home/statements/2024-05").status_code == 404
        site.settle(overrides={"billing.rule": "metered"})
        web.now = local(DAY + timedelta(1), "08:00")
        eventually(lambda: home.get("/v1/home/statements/2024-05").status_code == 200)
        bill = home.get("/v1/home/statements/2024-05").json()
        used_kwh = metered.birch.iloc[24:48].to_numpy()
        assert bill["import_kwh"] == pytest.approx(used_kwh.sum(), abs=1e-3)
        by_hand = used_kwh @ column(day, "import_price")
        assert bill["energy_amount"] + bill["tariff_amount"] == pytest.approx(by_hand, abs=0.011)
        for page in ("/", "/statements/2024-05"):
            assert f"{bill['total']:.2f}" in home.get(page).text
    assert len(read_reports(load_site(site.path).store, local(DAY, "00:00"), web.now)) == 1
