"""A home is told the plan in force, at the prices that it will be billed."""

import shutil
import zipfile
from datetime import timedelta

import numpy as np
import pandas as pd
import pytest

import fairfeeder
from tests.compatibility.snapshot import RELEASES
from tests.support.sites import DAY, Folder, SmallSite
from tests.web.running import OPENADR, Running, column, eventually, local

LIMITS = ("device_limit_kw", "import_limit_kw", "export_limit_kw")
WITH_PRICES = ("", "/evcc/grid", "/evcc/feedin", "/evcc/limit", "/evcc/curtailment", "/emhass")
TOMORROW = DAY + timedelta(1)


def own(site, table, household, **selectors):
    rows = site.table(table, in_force=True, **selectors)
    return rows[rows.household == household].reset_index()


def with_billing(site, keys):
    site.edit("site.toml", "[market]", f"[billing]\n{keys}\n\n[market]")


def test_the_intervals_run_from_the_current_one_to_the_last_planned(web, lane):
    answer = web.home("birch").get("/v1/home")
    body, stored = answer.json(), own(lane, "households", "birch")[24 + 12 :]
    assert (body["household"], body["currency"], body["notice"]) == ("birch", "EUR", None)
    assert body["now"].items() > body["intervals"][0].items() and body["now"]["live"] is False
    assert body["now"]["start"] == f"{DAY}T12:00:00+02:00"
    assert column(answer, "end")[-1] == f"{DAY + timedelta(2)}T00:00:00+02:00"
    assert column(answer, "planned_kw") == pytest.approx(stored.power_kw.tolist(), abs=1e-8)
    car = [devices["birch-car"] for devices in column(answer, "devices")]
    assert car == pytest.approx(stored.device_kw.tolist(), abs=1e-8)
    envelopes = own(lane, "envelopes", "birch")[24 + 12 :]
    assert envelopes.device_limit_kw.isna().any() and envelopes.device_limit_kw.notna().any()
    for name in LIMITS:
        np.testing.assert_allclose(np.array(column(answer, name), float), envelopes[name], 0, 1e-8)


@pytest.mark.slow
def test_prices_are_the_billed_ones_whatever_happens_to_the_day(plain):
    """A cap, a floor, an infeasible hour, an amendment, newcomers, and an edit after the plan."""
    with_billing(plain, "price_cap = 0.12\nprice_floor = 0.07")
    plain.demand.loc[f"{DAY} 05:00+02:00"] *= 40
    plain.write("demand.csv", plain.demand)
    plain.plan()
    metered = plain.demand.clip(upper=12) * 1.3
    plain.meter(metered, plain.pv)
    with Running(plain) as web:
        first = column(web.home("birch").get(f"/v1/home?date={DAY}"), "export_price")
        assert plain.correct("10:00").run
        plain.meter(metered.assign(elm=1.0, fir=1.0), plain.pv)
        plain.edit("households.csv", "cedar,far\n", "cedar,far\nelm,far\nfir,station\n")
        plain.edit("site.toml", "tariff = 0.20", "tariff = 0.25")
        plain.edit("site.toml", "price_cap = 0.12", "price_cap = 0.5")
        homes = {name: web.home(name) for name in ("ash", "birch", "elm", "fir")}
        eventually(lambda: homes["fir"].get("/v1/home").status_code == 200)
        told = {name: home.get(f"/v1/home?date={DAY}") for name, home in homes.items()}
    plain.settle()
    for name, answer in told.items():
        billed = own(plain, "settlement", name).billed_price
        assert column(answer, "export_price") == pytest.approx(billed.tolist(), abs=1e-8)
        assert column(answer, "import_price") == pytest.approx((billed + 0.2).tolist(), abs=1e-8)
    last = column(told["birch"], "export_price")
    assert (min(last), max(last), last[5]) == (0.07, 0.12, 0.07)
    assert last[:10] == first[:10] and last[10:] != first[10:]
    assert set(column(told["elm"], "planned_kw")) == {None}


@pytest.mark.parametrize(
    ("tariff_on", "equals"), [("import", "export_price"), ("consumption", "import_price")]
)
def test_using_own_solar_power_costs_the_tariff_only_where_that_is_on_consumption(
    plain, tariff_on, equals
):
    plain.plan(overrides={"market.tariff_on": tariff_on})
    with Running(plain) as web:
        answer = web.home("cedar").get("/v1/home")
    assert column(answer, "own_use_price") == column(answer, equals)


def test_no_plan_is_said_and_a_draft_is_none(plain):
    plain.plan(draft=True)
    with Running(plain) as web:
        home = web.home("ash")
        for route in (*WITH_PRICES, f"?date={DAY}", f"/evcc/grid?date={DAY}"):
            answer = home.get(f"/v1/home{route}")
            assert (answer.status_code, answer.json()["code"]) == (404, "no_plan")
        assert home.get(f"{OPENADR}/events").json() == []
        assert "There is no price just now" in home.get("/").text
        plain.plan()
        eventually(lambda: home.get("/v1/home").status_code == 200, seconds=5)
        assert len(home.get(f"{OPENADR}/events").json()) == 1


def test_tomorrow_never_stands_in_for_today(web, lane):
    shutil.rmtree(lane.store / "day-ahead" / str(DAY))
    home = web.home("birch")
    body = home.get("/v1/home").json()
    assert body["now"] is None and str(DAY) in body["notice"]
    assert body["intervals"][0]["start"].startswith(f"{TOMORROW}T00:00")
    assert [home.get(f"/v1/home/{r}").status_code for r in ("evcc/limit", "emhass")] == [404, 404]


@pytest.mark.parametrize("day", ["soon", "0001-01-01", "9999-12-31", "2024-02-30", ""])
def test_a_day_that_is_none_is_refused(web, day):
    assert web.home("ash").get("/v1/home", params={"date": day}).status_code == 422


def test_a_store_of_the_first_release_is_served(tmp_path):
    with zipfile.ZipFile(RELEASES / "0.1.0.zip") as archive:
        archive.extractall(tmp_path)
    site = Folder(tmp_path, DAY)
    with Running(site) as web:
        home, operator = web.home("birch"), web.home(None)
        answer = home.get(f"/v1/home?date={DAY}")
        billed = own(site, "settlement", "birch").real_time_dlmp
        assert column(answer, "export_price") == pytest.approx(billed.tolist(), abs=1e-8)
        assert {limit for name in LIMITS for limit in column(answer, name)} == {None}
        assert home.get("/v1/home/evcc/limit").text == "0"
        for route in ("/", "/statements/2024-05", "/v1/home/emhass", f"{OPENADR}/events"):
            assert home.get(route).status_code == 200
        assert "Cannot be read" not in operator.get("/operator").text


def test_evcc_gets_rates_and_a_limit_in_watts(web, lane):
    home = web.home("birch")
    plan = home.get("/v1/home").json()["intervals"]
    for route, price in (("grid", "import_price"), ("feedin", "export_price")):
        rates = [{"start": i["start"], "end": i["end"], "value": i[price]} for i in plan]
        assert home.get(f"/v1/home/evcc/{route}").json() == rates
    told = []
    for hour in range(24):
        web.now = local(DAY, f"{hour:02}:59")
        told.append(int(home.get("/v1/home/evcc/limit").text))
    limits_w = own(lane, "envelopes", "birch", date=DAY).device_limit_kw * 1000
    assert (limits_w < 1).any() and (limits_w > 1).any() and limits_w.isna().any()
    binding_w = limits_w.where(limits_w < 7000)  # The car's rating.
    assert told == np.floor(binding_w).clip(lower=1).fillna(0).tolist()


def test_emhass_gets_lists_of_the_horizons_length(web, lane):
    home = web.home("birch")
    limits_w = np.floor(own(lane, "envelopes", "birch").import_limit_kw[24 + 12 :] * 1000)
    for query, count, most_w in (("", 36, 100_000), ("?horizon=9&connection_w=5000", 9, 5000)):
        body = home.get(f"/v1/home/emhass{query}").json()
        assert (body["prediction_horizon"], body["optimization_time_step"]) == (count, 60)
        assert {len(part) for part in body.values() if isinstance(part, list | dict)} == {count}
        own_use_w = body["load_power_forecast"]
        expected = limits_w.fillna(most_w).clip(upper=most_w)[:count].clip(lower=own_use_w)
        assert body["maximum_power_from_grid"] == expected.tolist()
        rates = home.get("/v1/home/evcc/grid").json()[:count]
        assert body["load_cost_forecast"] == {rate["start"]: rate["value"] for rate in rates}


def test_emhass_stops_at_a_day_without_a_plan(web, lane):
    shutil.rmtree(lane.store / "day-ahead" / str(DAY))
    web.now = local(DAY - timedelta(1), "20:00")
    home = web.home("birch")
    assert len(column(home.get("/v1/home"), "start")) == 4 + 24
    body = home.get("/v1/home/emhass").json()
    prices = list(body["load_cost_forecast"].values())
    assert prices[:4] == column(home.get("/v1/home"), "import_price")[:4]
    # EMHASS needs five intervals.
    assert (body["prediction_horizon"], prices[4]) == (5, prices[3])


def test_the_repeated_hour_is_told_apart(tmp_path):
    site = SmallSite(tmp_path, DAY.replace(month=10, day=27), minutes=15)
    fairfeeder.day_ahead(site.path, site.day)
    with Running(site) as web:
        web.now = local(site.day, "02:20").replace(fold=1)
        home = web.home("ash")
        assert home.get("/v1/home").json()["now"]["start"] == f"{site.day}T02:15:00+01:00"
        starts = pd.to_datetime(column(home.get(f"/v1/home?date={site.day}"), "start"), utc=True)
        assert "until 02:30 CET" in home.get("/").text
    assert len(starts) == 100 and set(np.diff(starts)) == {pd.Timedelta(minutes=15)}


@pytest.mark.slow
def test_a_damaged_day_is_an_outage_of_that_day_alone(web, lane, caplog):
    (file,) = lane.store.glob(f"day-ahead/{TOMORROW}/*/prices.parquet")
    whole = file.read_bytes()
    file.write_bytes(whole[:100])
    home, anyone = web.home("birch"), web.client()
    for answer in (home.get("/v1/home"), anyone.get("/health")):
        assert answer.status_code == 503 and str(lane.path) not in answer.text
    assert str(file) in caplog.text
    assert home.get("/v1/home/evcc/limit").status_code == 200
    file.write_bytes(whole)
    eventually(lambda: anyone.get("/health").status_code == 200)
    shutil.rmtree(lane.store)
    assert anyone.get("/health").status_code == 503
