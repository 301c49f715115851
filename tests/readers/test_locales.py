"""Invented price downloads and live replies, whose price is the local hour."""

import json
from datetime import UTC, date, datetime, timedelta

import numpy as np
import pytest
from numpy.testing import assert_allclose

from fairfeeder.core.errors import InputError
from tests.support.sources import BERLIN, LATER, MAY_23, WIDE, Site, moments, text

HOUR = timedelta(hours=1)


def local(at):
    return f"{at:%Y-%m-%d %H:%M}"


def utc(at):
    return local(at.astimezone(UTC))


def around(minutes=60, zone=BERLIN):
    return moments(MAY_23 - timedelta(days=1), 3, minutes, zone)[:-1]


# What precedes the price in the header, the same for a row, and the site's zone.
DOWNLOADS = {
    "packed dates": ("Data;Ora", lambda at: f"{at:%Y%m%d};{at.hour + 1}", BERLIN),
    "czech hours": ("Den;Hodina", lambda at: f"{at:%d.%m.%Y};{at.hour + 1}", BERLIN),
    "hungarian dates": ("Idő", lambda at: f"{at:%Y. %m. %d. %H:%M}", BERLIN),
    "times without zeros": ("Date;Time", lambda at: f"{at:%F};{at.hour * 100}", BERLIN),
    "ends without zeros": ("Date;HE", lambda at: f"{at:%F};{(at.hour + 1) * 100}", BERLIN),
    "india": ("Time", lambda at: f"{local(at)} IST", "Asia/Kolkata"),
    "ireland": ("Time", lambda at: f"{local(at)} IST", "Europe/Dublin"),
    "south africa": ("Time", lambda at: f"{local(at)} SAST", "Africa/Johannesburg"),
    "a bidding zone": ("Time;Zone", lambda at: f"{local(at)};WEST", "America/New_York"),
    "a region": ("Time;Region", lambda at: f"{local(at)};Est", BERLIN),
    "a tariff": ("Time;Tariff", lambda at: f"{local(at)};Z", BERLIN),
    "portugal's summer": ("Time;Time Zone", lambda at: f"{local(at - HOUR)};WEST", BERLIN),
    "a title with a year": ("Prices for 2024 (all times in UTC)\nTime", utc, BERLIN),
    "a title with brackets": ("Day-ahead prices (UTC)\nTime", utc, BERLIN),
    "a title with a date": ("Times exported on 3 June 2024 UTC\nTime", local, BERLIN),
    "a label": ("Created (UTC);today\nEnd time;tomorrow\nTime", local, BERLIN),
}


@pytest.mark.parametrize("form", DOWNLOADS)
def test_a_download_gives_each_hour_its_price(tmp_path, form):
    header, stamp, zone = DOWNLOADS[form]
    rows = [(stamp(at), at.hour) for at in around(zone=zone)]
    content = text([header, "EurosPerMegawattHour"], rows, ";")
    values = Site(tmp_path, zone=zone).read("price", content, unit="EUR/MWh").values
    assert_allclose(values, np.arange(24) / 1000)


def test_minutes_of_the_day_are_not_packed_times(site):
    rows = [(at.date(), 60 * at.hour + at.minute, 1) for at in around(15)]
    with pytest.raises(InputError, match="The periods run to 1425"):
        site.read("price", text(["Date", "Time", "Price"], rows))


def test_a_meter_number_like_a_date_is_a_name(tmp_path):
    site = Site(tmp_path, "household,bus\n20010101,a\n20010102,a\n")
    rows = [(20010100 + n, at.date(), at.time(), 900, n) for n in (1, 2) for at in around()]
    content = text(["Meter", "Date", "Time", "Interval", "kW"], rows)
    assert_allclose(site.read("demand", content).values, [[1, 2]] * 24)


@pytest.mark.parametrize("unit", ["kW\u00b7h", "kW h", "kW-hr", "K Wh"])
def test_kilowatt_hours_written_apart_are_energy(site, unit):
    rows = [(name, local(at), 0.5) for name in WIDE[1:] for at in around(30)]
    content = text(["Meter", "Time", f"Reading ({unit})"], rows)
    assert_allclose(site.read("demand", content, unit=None).values, 1)


def test_a_title_about_end_stamps_needs_the_key(site):
    rows = [(local(at), (at.hour - 1) % 24) for at in around()]
    content = "Timestamps mark the end of each interval\n" + text(["time", "price"], rows)
    with pytest.raises(InputError, match="Set `stamps`"):
        site.read("price", content)
    assert_allclose(site.read("price", content, stamps="end").values, np.arange(24))


def test_a_placeholder_among_prices_is_a_warning(site):
    rows = [(local(at), -9999 if at.hour == 3 else 80) for at in around()]
    (warning,) = site.read("price", text(["time", "price"], rows), unit="EUR/MWh").warnings
    assert "-9999 may stand for a missing one" in warning


def test_json_that_python_reads_and_arrow_does_not(site):
    entries = [{"time": local(at), "price": 10**400, "note": "\ud800"} for at in around()]
    with pytest.raises(InputError, match="is not a finite number"):
        site.read("price", json.dumps(entries))


def test_registers_are_noticed_beside_a_dead_meter_and_through_the_night(site):
    rows = [(local(at), 8 * at.day + np.clip(at.hour - 8, 0, 8), 7, 0) for at in around()]
    assert "only ever rise" in site.read("pv", text(WIDE, rows), unit="kWh").warnings[0]


def test_monthly_energy_is_spread_over_its_own_month(site):
    rows = [(date(2024, month, 1), 744, 744, 744) for month in range(1, 13)]
    assert_allclose(site.read("demand", text(WIDE, rows), unit="kWh").values, 1)


def test_punctuation_between_digits_tells_households_apart(tmp_path):
    site = Site(tmp_path, "household,bus\n1-12,a\n2-1,a\n")
    reading = site.read("pv", text(["time", "11-2", "2_1"], [(local(at), 1, 2) for at in around()]))
    assert_allclose(reading.values, [[0, 2]] * 24)


def answer(server, reply):
    """Make the server answer each request with the JSON that `reply` gives for its query."""

    def handle(request):
        body = json.dumps(reply(server.requests[-1][1])).encode()
        request.send_response(200)
        request.send_header("Content-Length", str(len(body)))
        request.end_headers()
        request.wfile.write(body)

    server.answers = [handle]


@pytest.mark.parametrize("day", [date(2025, 3, 30), date(2025, 9, 30), date(2025, 10, 26)])
def test_prices_from_a_service_that_gives_only_what_is_asked(site, server, day):
    quarters_from = moments(date(2025, 10, 1))[0].timestamp()

    def prices(query):
        start, end = (int(datetime.fromisoformat(query[at]).timestamp()) for at in ("start", "end"))
        stamps = [at for at in range(start, end, 900) if at >= quarters_from or at % 3600 == 0]
        values = [at // 3600 % 100 for at in stamps]
        return {"unix_seconds": stamps, "price": values, "unit": "EUR / MWh"}

    answer(server, prices)
    source = site.forecast("price", source="energy-charts", base_url=server.url, retries=0)
    expected = [at.timestamp() // 3600 % 100 / 1000 for at in moments(day, 1, 15)[:-1]]
    assert_allclose(source.read(site.day(day, 15), LATER).values, expected)


def test_weather_in_a_half_hour_zone_keeps_its_hour(tmp_path, server):
    day, zone = date(2024, 10, 6), "Australia/Adelaide"
    site = Site(tmp_path, "household,bus,pv_kwp\nH1,a,5\n", zone)

    def weather(query):
        first, last = (date.fromisoformat(query[key]) for key in ("start_date", "end_date"))
        stamps = moments(first, (last - first).days + 1, zone="UTC")[:-1]
        light = [300 * (at.hour == 3) for at in stamps]
        hourly = {
            "time": [int(at.timestamp()) for at in stamps],
            "shortwave_radiation": light,
            "diffuse_radiation": light,
            "temperature_2m": [20] * len(stamps),
        }
        return {"hourly": hourly}

    answer(server, weather)
    place = {"latitude": -34.9, "longitude": 138.6}
    source = site.forecast("pv", source="open-meteo", base_url=server.url, retries=0, **place)
    lit = np.flatnonzero(source.read(site.day(day, 30), LATER).values[:, 0])
    assert [f"{moments(day, 1, 30, zone)[at]:%H:%M}" for at in lit] == ["12:30", "13:00"]
