"""A request for a car belongs to its member, and the card says what the schedule does."""

import re
from datetime import timedelta

import pandas as pd
import pytest

import fairfeeder
from tests.support.device_sites import ZONE, DeviceSite
from tests.support.sites import DAY, METERS
from tests.web.running import Running, column, eventually, local
from tests.web.test_browser import fits, follow_link, phone  # noqa: F401

pytestmark = pytest.mark.slow

TOMORROW, CAR = DAY + timedelta(1), "/v1/home/devices/birch-car"


@pytest.fixture
def site(tmp_path):
    """Today and tomorrow are planned, with no car in sight. Late evening is cheapest."""
    site = DeviceSite(tmp_path, min_voltage=0.9, days_after=2)
    site.sessions("sessions.csv")
    site.edit("site.toml", METERS, "")
    site.edit("devices.csv", "ev,7", "ev,4")
    hour = site.starts.tz_convert(ZONE).hour
    site.write("price.csv", pd.DataFrame({"price": 40.0 + 15 * ((hour + 2) % 24)}, site.starts))
    site.plan_on(0), site.plan_on(1)
    return site


def scheduled_kw(site, with_look_ahead=False):
    power_kw = site.device("birch-car").power_kw
    if with_look_ahead:
        rows = (
            site.table("look_ahead", kind="real-time", date=DAY)
            .query("device == 'birch-car'")
            .tail(12)
        )
        power_kw.iloc[24:36] = rows.power_kw.to_numpy()
    return power_kw


def check(site, web, day, clock):
    web.now = local(day, clock)
    return fairfeeder.real_time(site.path, web.now).run


def card(web, household="birch"):
    text = re.sub(r"<[^>]+>", " ", web.home(household).get("/").text)
    return " ".join(text.replace("\N{WORD JOINER}", "").split())


def ask(web, kwh, departure, **more):
    answer = web.home("birch").put(
        CAR, json={"energy_kwh": kwh, "departure": departure.isoformat(), **more}
    )
    assert answer.status_code == 200, answer.text
    return answer.json()


def test_one_request_from_the_evening_through_a_change_to_the_morning(site, phone):  # noqa: F811
    with Running(site, at="20:30") as web:
        page = phone()
        follow_link(page, web, "birch")

        def said(awaited):
            def look():
                page.reload()
                text = " ".join(page.inner_text(".request [role=status]").split())
                return awaited in text and text

            return eventually(look)

        def as_scheduled(power_kw):
            def kwh(values):
                return f"{values.sum():.1f}".removesuffix(".0")

            is_done = power_kw.index + pd.Timedelta(hours=1) <= web.now
            hours = power_kw.index[~is_done & (power_kw > 0.01)]
            day = "today" if hours[0].date() == web.now.date() else "tomorrow"
            return f"Charged so far, by the plan: {kwh(power_kw[is_done])} kWh. " * bool(
                power_kw[is_done].sum() > 0.05
            ) + (
                f"Still to come: {kwh(power_kw[~is_done])} kWh, {day} from {hours[0]:%H:%M} to "
                f"{hours[-1] + pd.Timedelta(hours=1):%H:%M}. That is all that you asked for."
            )

        page.fill("[name=energy_kwh]", "20")
        page.fill("[name=departure]", f"{TOMORROW}T08:00")
        with page.expect_navigation():
            page.click("text=Plan my charging")
        asked = "You asked for 20 kWh by tomorrow at 08:00. "
        assert said("20") == asked + "It is not planned yet. The next plan is due at 21:00."

        assert check(site, web, DAY, "21:00")
        assert said("Still to come") == asked + as_scheduled(scheduled_kw(site, True))
        assert "Tomorrow. Charges 00:00" in page.inner_text("#devices").replace(
            "\N{WORD JOINER}", ""
        )

        web.now = local(DAY, "23:10")
        page.reload()
        page.click("text=Change this request")
        assert page.input_value(".request [name=energy_kwh]") == "20" and fits(page)
        page.fill(".request [name=departure]", f"{TOMORROW}T06:00")
        with page.expect_navigation():
            page.click(".request button >> text=Change")
        assert said("06:00") == (
            "You asked for 20 kWh by tomorrow at 06:00. Charged so far, by the plan: 4 kWh. "
            "It is not planned yet. The next plan is due at 00:00."
        )

        assert check(site, web, TOMORROW, "00:00")
        asked = "You asked for 20 kWh by today at 06:00. "
        assert said("Still to come") == asked + as_scheduled(scheduled_kw(site))
        assert scheduled_kw(site).sum() == pytest.approx(20, abs=1e-3)

        check(site, web, TOMORROW, "05:00")
        assert (
            said("20 kWh. That")
            == asked + "Charged so far, by the plan: 20 kWh. That is all that you asked for."
        )
        web.now = local(TOMORROW, "06:01")
        page.reload()
        assert not page.locator(".request").count()


def test_a_car_that_cannot_get_it_all_is_not_told_that_it_does(site):
    with Running(site, at="14:05") as web:
        ask(web, 3, local(DAY, "14:55"))
        assert "cannot change before 15:00" in card(web) and "3 kWh short" in card(web)
        ask(web, 23, local(DAY, "20:00"))
        check(site, web, DAY, "15:00")
        eventually(lambda: "Still to come: 20 kWh" in card(web))
        assert "at most 20 kWh, which is 3 kWh short" in card(web)
        assert "all that you asked" not in card(web)


def test_a_request_is_changed_and_cancelled_by_its_identity_and_sent_twice_is_one(site):
    with Running(site, at="18:00") as web:
        first = ask(web, 15, local(TOMORROW, "17:00"), arrival=local(TOMORROW, "09:00").isoformat())
        changed = ask(
            web, 15, local(DAY, "23:00"), arrival=web.now.isoformat(), request=first["request"]
        )
        check(site, web, DAY, "18:00")
        web.now = local(DAY, "18:30")
        assert ask(web, 15, local(DAY, "23:00")) == changed
        eventually(lambda: "That is all that you asked for" in card(web))
        check(site, web, TOMORROW, "00:00")
        assert scheduled_kw(site).sum() == pytest.approx(15, abs=1e-3)

        later = ask(web, 9, local(TOMORROW, "17:00"), arrival=local(TOMORROW, "09:00").isoformat())
        assert check(site, web, TOMORROW, "01:00")
        assert (
            web.home("birch")
            .put(CAR, json={"request": later["request"], "energy_kwh": 0})
            .status_code
            == 200
        )
        eventually(lambda: "You cancelled a request" in card(web))
        assert check(site, web, TOMORROW, "02:00")
        eventually(lambda: "You cancelled" not in card(web))
        assert scheduled_kw(site).sum() == pytest.approx(15, abs=1e-3)
        assert "You asked" not in card(web)


def test_a_new_occupant_does_not_inherit_the_leavers_request(site):
    with Running(site, at="18:00") as web:
        ask(web, 15, local(TOMORROW, "17:00"), arrival=local(TOMORROW, "09:00").isoformat())
    site.edit("devices.csv", "birch-car,birch", "birch-car,ash")
    site.plan_on(1, replace=True)
    with Running(site, at="19:00") as web:
        assert "You asked" not in card(web, "ash")
        check(site, web, TOMORROW, "00:00")
    assert scheduled_kw(site).sum() == 0


def test_an_occupant_who_moves_in_after_the_day_was_planned_has_only_their_own_request(site):
    with Running(site, at="21:30") as web:
        ask(web, 15, local(TOMORROW, "17:00"), arrival=local(TOMORROW, "09:00").isoformat())
        (site.path / "households.csv").write_text(
            "household,bus,meter,from,until\nash,near,,,\ncedar,far,,,\n"
            f"birch,far,,,{DAY}\nbeech,far,birch,{TOMORROW},\n"
        )
        site.edit("devices.csv", "birch-car,birch", "birch-car,beech")
        check(site, web, TOMORROW, "00:00")
        assert scheduled_kw(site).sum() == 0
        assert "You asked" not in eventually(lambda: "Car" in (c := card(web, "beech")) and c)
        wish = {"energy_kwh": 10, "departure": local(TOMORROW, "07:00").isoformat()}
        assert web.home("beech").put(CAR, json=wish).status_code == 200
        check(site, web, TOMORROW, "01:00")
        assert scheduled_kw(site).sum() == pytest.approx(10, abs=1e-3)
        eventually(lambda: "Still to come: 10 kWh" in card(web, "beech"))
        told = column(web.home("beech").get("/v1/home"), "devices")
        assert sum(each["birch-car"] for each in told) == pytest.approx(10, abs=1e-3)


def test_a_car_that_is_added_after_tomorrow_was_planned_gets_all_that_it_asks_for(site):
    with_car = (site.path / "devices.csv").read_text()
    site.edit("devices.csv", "birch-car,birch,ev,4,,\n", "")
    site.plan_on(0, replace=True), site.plan_on(1, replace=True)
    (site.path / "devices.csv").write_text(with_car)
    with Running(site, at="20:30") as web:
        first = ask(web, 20, local(TOMORROW, "08:00"))
        check(site, web, DAY, "21:00")
        said = eventually(lambda: "Still to come: 20 kWh" in (c := card(web)) and c)
        assert "Charged so far" not in said and "Tomorrow. Charges 00:00" in said
        check(site, web, TOMORROW, "00:00")
        assert scheduled_kw(site).sum() == pytest.approx(20, abs=1e-3)

        # Asking for less than it has had by now does not undo that.
        ask(web, 1, local(TOMORROW, "08:00"), request=first["request"])
        check(site, web, TOMORROW, "01:00")
        had = f"{scheduled_kw(site).sum():.1f}".removesuffix(".0")
        assert float(had) > 8 and eventually(lambda: f"by the plan: {had} kWh" in card(web))


def test_a_sensor_may_be_a_little_off(web):
    path = "/v1/home/devices/cedar-battery"
    found = [web.home("cedar").put(path, json={"stored_kwh": kwh}).json() for kwh in (10.02, -0.02)]
    assert [each["stored_kwh"] for each in found] == [10, 0]
