"""The live sources, against a loopback server with synthetic replies and with recordings."""

import json
import logging
import pickle
import shutil
from datetime import UTC, date, datetime

import numpy as np
import pandas as pd
import pvlib
import pytest
from numpy.testing import assert_allclose
from pydantic import ValidationError

from fairfeeder.core.errors import InputError
from fairfeeder.forecasts.interface import SourceUnavailableError
from fairfeeder.forecasts.settings import SourceSettings
from fairfeeder.forecasts.sources import inspect
from fairfeeder.forecasts.sources.service_cache import cache_folder
from tests.support.shared import shared_path
from tests.support.sources import LATER, MAY_23, WIDE, Site, moments, text, wide_rows

ROOFS = (
    "household,bus,pv_kwp,pv_tilt,pv_azimuth\n"
    "east,a,5,40,90\nflat,a,5,0,180\nnone,a,,,\nsouth,a,5,40,180\ntwice,a,10,40,180\nwest,a,5,40,270\n"
)
SECONDS = [int(at.timestamp()) for at in moments(MAY_23)]


def recording(name):
    return shared_path(f"data/{name}").read_bytes()


def energy_charts(prices):
    return {"unix_seconds": SECONDS[: len(prices)], "price": prices, "unit": "EUR / MWh"}


def awattar(prices):
    entries = [
        {"start_timestamp": at * 1000, "end_timestamp": (at + 3600) * 1000, "marketprice": price}
        for at, price in zip(SECONDS, prices, strict=False)
    ]
    return {"object": "list", "data": [{**entry, "unit": "Eur/MWh"} for entry in entries]}


def open_meteo(radiation):
    count = len(radiation)
    return {
        "hourly": {
            "time": SECONDS[1 : count + 1],
            **dict.fromkeys(("shortwave_radiation", "diffuse_radiation"), radiation),
            "direct_normal_irradiance": [0] * count,
            "temperature_2m": [20] * count,
        }
    }


REPLIES = {"energy-charts": energy_charts, "awattar": awattar, "open-meteo": open_meteo}


def stall(handler):
    handler.server.done.wait(5)


def drip(handler):
    handler.send_response(200)
    handler.end_headers()
    while not handler.server.done.wait(0.02):
        handler.wfile.write(b" ")


@pytest.fixture(params=REPLIES)
def service(request, tmp_path, server, clock):
    site = Site(tmp_path, ROOFS)

    class Service:
        good = json.dumps(REPLIES[request.param]([80] * 24)).encode()

        def reply(self, values):
            return json.dumps(REPLIES[request.param](values)).encode()

        def read(self, *answers, **keys):
            server.answers[:], server.requests[:] = answers, []
            shutil.rmtree(cache_folder())
            keys = {"source": request.param, "base_url": server.url, "retries": 2, **keys}
            if request.param == "open-meteo":
                source = site.forecast("pv", latitude=50, longitude=10, **keys)
            else:
                source = site.forecast("price", **keys)
            return source.read(site.day(), LATER)

    return Service()


def test_passing_failures_are_retried_with_back_off(service, pauses):
    answers = [
        (503, b'{"error": true}'),
        (502, b"<html>Bad gateway"),
        (429, b"", ("Retry-After", 9)),
    ]
    answers += [service.reply([]), service.good]
    assert service.read(*answers, retries=4).values.max() > 0
    assert pauses == [1, 2, 9, 8]


def test_lasting_failures_are_retryable_and_never_zeros(service, server, pauses):
    failures = [
        ((503, b'{"error": true, "reason": "overloaded"}'), "503: 'overloaded'"),
        ((502, b"<html>Bad gateway"), "answered 502"),
        ((404, b"no content available"), "not be published yet"),
        (b"<html>Log in to the network", "did not answer in JSON"),
        ((200, service.good[:50], ("Content-Length", 5000)), "could not be downloaded"),
        (service.reply([80] * 5 + [None] + [80] * 18), r"05:00 \+02:00 to .* is missing"),
        (service.reply([None] * 24), "not published"),
        (service.reply([80] * 23), r"23:00 \+02:00 to .* is missing"),
    ]
    for answer, cause in failures:
        with pytest.raises(SourceUnavailableError, match=cause):
            service.read(answer, retries=1)
        assert len(server.requests) == 2


@pytest.mark.parametrize("answer", [stall, drip])
def test_a_stall_times_out(service, answer):
    with pytest.raises(SourceUnavailableError, match=r"timed out after 0\.1 s"):
        service.read(answer, retries=0, timeout_seconds=0.1)


def test_a_long_pause_is_left_to_the_scheduler(service, pauses):
    with pytest.raises(SourceUnavailableError) as caught:
        service.read((429, b"", ("Retry-After", "Fri, 01 Jan 2100 00:00:00 GMT")))
    assert pickle.loads(pickle.dumps(caught.value)).retry_after > 3600
    assert not pauses


def test_a_refused_request_is_bad_input_and_is_not_repeated(service, server):
    with pytest.raises(InputError, match=r"400.*tempeture_2m"):
        service.read((400, recording("weather/error_400_docs_example.json")))
    assert len(server.requests) == 1


def test_a_download_past_the_cap_is_cut_off(site, server):
    def endless(handler):
        handler.send_response(200)
        handler.end_headers()
        while not handler.server.done.is_set():
            handler.wfile.write(b"0" * 65536)

    for answer in (endless, (200, b"", ("Content-Length", 10**12))):
        server.answers[:] = [answer]
        with pytest.raises(InputError, match="larger than 1 MB"):
            site.forecast("price", path=server.url, max_download_mb=1).read(site.day(), LATER)


def test_keys_are_sent_but_never_shown(service, server, monkeypatch, caplog, pauses):
    caplog.set_level(logging.DEBUG)
    monkeypatch.setenv("TEST_KEY", "open-sesame")
    echo = b'{"reason": "open-sesame is busy"}'
    reading = service.read((503, echo), service.good, api_key_env="TEST_KEY")
    _, query, headers = server.requests[0]
    assert "open-sesame" in query.get("apikey", headers["Authorization"])
    with pytest.raises(InputError, match="API key") as caught:
        service.read((401, echo), api_key_env="TEST_KEY")
    assert "is busy" in caplog.text
    assert "sesame" not in f"{reading}{caught.value}{caplog.text}"
    monkeypatch.delenv("TEST_KEY")
    with pytest.raises(InputError, match="not set"):
        service.read(service.good, api_key_env="TEST_KEY")


def test_a_file_by_url_keeps_its_secrets_and_is_fetched_again_when_short(
    site, server, monkeypatch, caplog, pauses
):
    caplog.set_level(logging.DEBUG)
    monkeypatch.setenv("TEST_KEY", "sesame3")
    rows, values = wide_rows()
    server.answers[:] = [text(WIDE, rows[:12]).encode(), text(WIDE, rows).encode()]
    url = (
        server.url.replace("//", "//me:sesame1@")
        + "/sesame0123456789ab/d.csv?t=sesame2&k={api_key}"
    )
    keys = {"path": url, "unit": "kW", "api_key_env": "TEST_KEY"}
    source = site.forecast("demand", **keys)
    reading = source.read(site.day(), LATER)
    assert_allclose(reading.values, values)
    source.read(site.day(), LATER)
    assert [query for _, query, _ in server.requests] == [{"t": "sesame2", "k": "sesame3"}] * 2
    assert (
        "sesame" not in f"{reading}{caplog.text}{SourceSettings(**keys, fallback=keys).redacted()}"
    )


def test_a_fallback_answers_and_says_why(site, server, pauses):
    site.write("p.csv", text(["time", "price"], [[at, 70] for at in moments(MAY_23)]))
    fallback = {"path": "p.csv", "unit": "EUR/MWh"}
    source = site.forecast("price", source="awattar", base_url=server.url, fallback=fallback)
    server.answers[:] = [(503, b"")]
    reading = source.read(site.day(), LATER)
    assert reading.values.tolist() == [0.07] * 24
    assert "used its fallback, p.csv" in reading.fallback
    assert "503" in reading.fallback
    assert reading.fallback == reading.warnings[0] == reading.provenance["fallback"]
    with pytest.raises(SourceUnavailableError, match=r"(?s)503.*failed too.*outside the data"):
        source.read(site.day(date(2024, 7, 1)), LATER)
    server.answers[:] = [json.dumps(awattar([80] * 24)).encode()]
    assert source.read(site.day(), LATER).fallback is None


def test_a_measurement_falls_back_when_it_has_nothing(site):
    rows, values = wide_rows()
    site.write("spare.csv", text(WIDE, rows))
    spare = {"path": "spare.csv", "unit": "kW"}
    reading = site.measurement("demand", path="m.csv", fallback=spare).read(site.day(), LATER)
    assert_allclose(reading.values, values)
    assert "no such file" in reading.fallback


def test_recorded_energy_charts(site, server):
    server.answers[:] = [body := recording("prices/energy_charts_2024-12-10.json")]
    source = site.forecast("price", source="energy-charts", base_url=server.url + "/")
    assert inspect(source, 60, LATER).understood["bidding zone"] == "DE-LU"
    reading = source.read(site.day(date(2024, 12, 11), 30), LATER)
    assert_allclose(reading.values * 1000, np.repeat(json.loads(body)["price"][24:], 2))
    query = {"bzn": "DE-LU", "start": "2023-12-31T23:00Z", "end": "2024-12-31T23:00Z"}
    assert [request[:2] for request in server.requests] == [("/price", query)]


def test_recorded_awattar(site, server):
    server.answers[:] = [body := recording("prices/awattar_2024-10-27.json")]
    source = site.forecast("price", source="awattar", base_url=server.url + "/v1", retries=0)
    day = site.day(date(2024, 10, 27))
    with pytest.raises(SourceUnavailableError, match=r"2024-10-27 23:00 \+01:00"):
        source.read(day, LATER)
    path, query, _ = server.requests[0]
    assert (path, query) == ("/v1/marketdata", {"start": "1704063600000", "end": "1735686000000"})
    expected = [entry["marketprice"] for entry in json.loads(body)["data"]]
    assert_allclose(source.read(day[:24], LATER).values * 1000, expected)


def pv_from(site, server, body, day, minutes=60, latitude=50, longitude=10):
    server.answers[:] = [body]
    place = {"latitude": latitude, "longitude": longitude}
    source = site.forecast("pv", source="open-meteo", base_url=server.url, **place)
    return source.read(site.day(day, minutes), LATER).values


def test_recorded_hourly_weather_without_a_beam(tmp_path, server):
    body = recording("weather/forecast_hourly_2026-03-02.json")
    pv = pv_from(Site(tmp_path, ROOFS), server, body, date(2026, 3, 3))
    east, flat, none, south, twice, west = pv.T
    # A flat roof sees the global radiation, which is stamped at the end of its hour.
    radiation = np.array(json.loads(body)["hourly"]["shortwave_radiation"][25:49])
    high = radiation > 300  # Glass reflects much of a low sun.
    assert_allclose(flat[high], 5 * 0.86 * radiation[high] / 1000, rtol=0.07)
    assert ((flat > 0) == (radiation > 0)).all()
    assert east.argmax() < south.argmax() < west.argmax()
    assert south.sum() > 1.2 * flat.sum()
    assert_allclose(twice, 2 * south)
    assert not none.any()
    ((path, query, _),) = server.requests
    assert (path, query["timeformat"]) == ("/v1/forecast", "unixtime")
    assert (query["start_date"], query["end_date"]) == ("2026-03-02", "2026-03-03")


def test_recorded_quarter_hours_of_instant_radiation(tmp_path, server):
    body = recording("weather/forecast_minutely15_2025-02-24.json")
    flat = pv_from(Site(tmp_path, ROOFS), server, body, date(2025, 2, 24), 15, 45.84, 6.86)[:, 1]
    radiation = np.array(json.loads(body)["minutely_15"]["shortwave_radiation_instant"][:97])
    # At about -15 degrees, the panels gain a tenth.
    assert_allclose(flat, 5 * 0.86 * 1.1 * (radiation[1:] + radiation[:-1]) / 2000, 0.08, 0.06)


@pytest.mark.filterwarnings("ignore:DatetimeIndex.dayofyear")  # In pvlib, on pandas 3.
def test_a_clear_25_hour_day_matches_pvlibs_own_chain_run_by_the_minute(tmp_path, server):
    site, day = Site(tmp_path, ROOFS), date(2024, 10, 27)
    edges = moments(day)
    times = pd.date_range(edges[0].astimezone(UTC), periods=25 * 60, freq="min")
    place = pvlib.location.Location(50, 10)
    sky = place.get_clearsky(times, model="simplified_solis").assign(temp_air=10, wind_speed=1)
    means = sky.resample("h").mean()
    hourly = {
        "time": [int(at.timestamp()) for at in edges[1:]],
        "shortwave_radiation": means["ghi"].tolist(),
        "direct_normal_irradiance": means["dni"].tolist(),
        "diffuse_radiation": means["dhi"].tolist(),
        "temperature_2m": [10] * 25,
    }
    pv = pv_from(site, server, json.dumps({"hourly": hourly}).encode(), day)
    for column, azimuth in ((0, 90), (3, 180), (5, 270)):
        system = pvlib.pvsystem.PVSystem(
            surface_tilt=40,
            surface_azimuth=azimuth,
            module_parameters={"pdc0": 5, "gamma_pdc": -0.0037},
            inverter_parameters={"pdc0": 5},
            temperature_model_parameters={"u0": 25, "u1": 6.84},
        )
        chain = pvlib.modelchain.ModelChain(
            system, place, aoi_model="physical", spectral_model="no_loss", losses_model="pvwatts"
        )
        expected = chain.run_model(sky).results.dc.fillna(0).resample("h").mean()
        assert_allclose(pv[:, column], expected, atol=0.1)
        assert pv[:, column].sum() == pytest.approx(expected.sum(), rel=0.03)


@pytest.mark.parametrize(
    ("quantity", "keys", "site_keys", "cause"),
    [
        ("demand", {"source": "awattar"}, {}, "Use file or history"),
        ("demand", {"source": "history"}, {}, r"Add \[measurements.demand\]"),
        ("pv", {"source": "open-meteo", "latitude": 1, "longitude": 1}, {}, "pv_kwp"),
        ("price", {"source": "awattar"}, {"currency": "CHF"}, "currency is 'CHF'"),
        ("price", {"source": "energy-charts"}, {"zone": "Europe/Rome"}, "bidding_zone"),
        ("price", {"source": "awattar", "fallback": "history"}, {}, r"price\.fallback\.source"),
    ],
)
def test_a_source_that_cannot_serve_is_refused_on_opening(
    tmp_path, quantity, keys, site_keys, cause
):
    with pytest.raises(InputError, match=cause):
        Site(tmp_path, **site_keys).forecast(quantity, **keys)


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({}, "needs `path`"),
        ({"path": "a", "colum": "b"}, "Extra inputs"),
        ({"source": "history", "path": "a"}, "does not take `path`"),
        ({"source": "open-meteo", "latitude": 50}, "needs `longitude`"),
        ({"path": "a", "timezone": "Berlin time"}, "not a time zone"),
        ({"path": "a", "encoding": "hex"}, "not an encoding"),
    ],
)
def test_settings_refuse_keys_that_would_be_ignored(keys, cause):
    with pytest.raises(ValidationError, match=cause):
        SourceSettings(**keys)


def test_a_moment_of_asking_needs_a_zone(site):
    with pytest.raises(ValueError, match="no time zone"):
        site.measurement("demand", path="m.csv").read(site.day(), datetime(2024, 5, 23))
