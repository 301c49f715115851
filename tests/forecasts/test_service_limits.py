"""Services' limits, licences and archives, against mocks that keep to their documents."""

import json
import os
import subprocess
import sys
from datetime import UTC, date, datetime, timedelta
from urllib.parse import parse_qsl, urlsplit

import numpy as np
import pytest
from numpy.testing import assert_allclose

from fairfeeder.core.errors import InputError
from fairfeeder.forecasts.interface import SourceUnavailableError
from fairfeeder.forecasts.sources.auction import in_the_next_auction
from fairfeeder.forecasts.sources.service_cache import cache_folder
from tests.support.sites import SmallSite
from tests.support.sources import LATER, MAY_23, Site, moments, text

OPEN = "CC BY 4.0 (creativecommons.org/licenses/by/4.0) from Bundesnetzagentur | SMARD.de"
PRIVATE = "The data provided herein is for private and internal use only."


def send(handler, status, document):
    body = json.dumps(document).encode()
    handler.send_response(status)
    handler.send_header("Content-Length", str(len(body)))
    handler.end_headers()
    handler.wfile.write(body)


def price_at(second):
    return 20 + second // 3600 % 97


class EnergyCharts:
    """It answers two requests a minute, with the prices that are published."""

    def __init__(self, clock, published_until=LATER):
        self.clock, self.published_until, self.answered = clock, published_until, []

    def __call__(self, handler):
        query = dict(parse_qsl(urlsplit(handler.path).query))
        if sum(at > self.clock.time() - 60 for at in self.answered) >= 2:
            return send(handler, 429, {"detail": "Too many requests"})
        self.answered.append(self.clock.time())
        start, end = (int(datetime.fromisoformat(query[n]).timestamp()) for n in ("start", "end"))
        seconds = range(start, min(end + 1, int(self.published_until.timestamp())), 3600)
        if not seconds:
            return send(handler, 404, {"detail": "no content available"})
        licence = OPEN if query["bzn"] in ("DE-LU", "AT", "FR") else PRIVATE
        prices = {"unix_seconds": list(seconds), "price": list(map(price_at, seconds))}
        return send(handler, 200, {"license_info": licence, **prices, "unit": "EUR / MWh"})


def prices(site, server, zone="DE-LU", day=MAY_23, **keys):
    keys = {"source": "energy-charts", "base_url": server.url, "bidding_zone": zone} | keys
    return site.forecast("price", retries=0, **keys).read(site.day(day), LATER)


def test_a_years_prices_take_one_request_for_every_run_and_site(site, server, clock):
    server.answers[:] = [EnergyCharts(clock)]
    for day in (MAY_23, date(2024, 10, 27), date(2024, 3, 31), MAY_23):
        reading = prices(site, server, day=day)
        assert_allclose(reading.values * 1000, price_at(site.day(day).edges[:-1]))
    assert len(server.requests) == 1
    assert OPEN in reading.notes[0]
    assert OPEN in reading.provenance["credit"]
    assert not reading.warnings


def test_sites_in_several_zones_take_turns(site, server, clock):
    server.answers[:] = [mock := EnergyCharts(clock, datetime(2024, 1, 3, tzinfo=UTC))]
    for zone in ("DE-LU", "AT", "FR", "FI", "ES"):
        reading = prices(site, server, zone, date(2024, 1, 2))
    assert len(server.requests) == len(mock.answered) == 5
    assert np.ptp(mock.answered) == 122
    assert "private and internal use only" in reading.warnings[0]
    assert "credit" not in reading.provenance


@pytest.mark.slow
def test_workers_that_start_together_ask_once(site, server, clock):
    server.answers[:] = [EnergyCharts(clock)]
    program = (
        "import pathlib, sys; from tests.support.sources import *\n"
        "site = Site(pathlib.Path(sys.argv[1]))\n"
        f"source = site.forecast('price', source='energy-charts', base_url={server.url!r})\n"
        "source.read(site.day(), LATER)"
    )
    folders = [site.folder / name for name in "ab"]
    workers = [
        subprocess.Popen([sys.executable, "-c", program, at], env=os.environ) for at in folders
    ]
    assert [worker.wait(200) for worker in workers] == [0, 0]
    assert len(server.requests) == 1


def test_a_days_allowance_is_not_waited_for(site, server, clock):
    server.answers[:] = [b'{"data": []}']
    source = site.forecast("price", source="awattar", base_url=server.url, retries=0)
    for _ in range(101):
        with pytest.raises(SourceUnavailableError) as caught:
            source.read(site.day(), LATER)
    assert len(server.requests) == 100
    assert caught.value.retry_after > 86_000


def test_a_damaged_cache_costs_only_a_request(site, server, clock):
    server.answers[:] = [EnergyCharts(clock)]
    first = prices(site, server)
    for path in cache_folder().rglob("*.json"):
        path.write_text('{"2024-05')
    assert prices(site, server).provenance == first.provenance
    assert len(server.requests) == 2


def test_prices_that_cannot_exist_yet_are_not_asked_for(site, server, clock):
    today = datetime.now(UTC).date()
    server.answers[:] = [EnergyCharts(clock, datetime.now(UTC) + timedelta(hours=40))]
    prices(site, server, day=today)
    source = site.forecast("price", source="energy-charts", base_url=server.url)
    ahead = site.day(today).shifted(0, 96)
    for _ in range(3):
        with pytest.raises(SourceUnavailableError, match="not published") as caught:
            source.read(ahead, LATER)
    assert len(server.requests) <= 2
    assert caught.value.retry_after > 0


def test_lisbons_last_hour_is_estimated_until_the_next_auction(tmp_path, server, clock):
    site = Site(tmp_path, zone="Europe/Lisbon")
    server.answers[:] = [mock := EnergyCharts(clock, moments(MAY_23)[-1])]
    right = price_at(site.day().edges[:-1]) / 1000
    early = prices(site, server, "FR")
    assert_allclose(early.values, [*right[:23], right[22]])
    assert "2024-05-23 23:00 +01:00 to midnight" in early.warnings[0]
    assert np.flatnonzero(in_the_next_auction(site.day())).tolist() == [23]
    mock.published_until = LATER
    late = prices(site, server, "FR")
    assert_allclose(late.values, right)
    assert not late.warnings


@pytest.mark.parametrize(("zone", "rows"), [("Europe/Berlin", 23), ("Europe/Lisbon", 22)])
def test_no_other_missing_hour_is_estimated(tmp_path, zone, rows):
    content = text(["time", "price"], [(at, 0.1) for at in moments(MAY_23, zone=zone)[:rows]])
    with pytest.raises(InputError, match="missing"):
        Site(tmp_path, zone=zone).read("price", content)


def previous_runs(handler):
    """The diffuse light, in W/m2, is 100 times the days by which it was forecast."""
    query = dict(parse_qsl(urlsplit(handler.path).query))
    first, last = (datetime.fromisoformat(f"{query[n]}T00:00Z") for n in ("start_date", "end_date"))
    if first.year < 2016:
        return send(handler, 400, {"error": True, "reason": "'start_date' is out of allowed range"})
    times = list(range(int(first.timestamp()), int(last.timestamp()) + 86_400, 3600))
    hourly = {"time": times}
    for name in query["hourly"].split(","):
        variable, _, lead = name.partition("_previous_day")
        value = {"temperature_2m": 20, "direct_normal_irradiance": 0}.get(
            variable, 100 * int(lead or 9)
        )
        hourly[name] = [value if first.year >= 2024 else None] * len(times)
    return send(handler, 200, {"hourly": hourly})


@pytest.fixture
def roof(tmp_path, server):
    server.answers[:] = [previous_runs]
    site = Site(tmp_path, "household,bus,pv_kwp,pv_tilt\nH1,a,1,0\n")

    def read(day, hours_before):
        source = site.forecast(
            "pv", source="open-meteo", latitude=50, longitude=10, base_url=server.url
        )
        return source.read(site.day(day), site.day(day).start - timedelta(hours=hours_before))

    return read


def test_a_backtest_gets_the_weather_as_it_was_forecast_then(roof, server):
    at_noon_before = roof(MAY_23, 12)
    # The hour that ends at noon was forecast a day before by then; the next one only two.
    assert_allclose(at_noon_before.values[10:14, 0] / 0.086, [1, 1, 2, 2], rtol=0.07)
    assert not at_noon_before.known_in_advance
    assert_allclose(roof(MAY_23, -6).values[10:14, 0] / 0.086, 1, rtol=0.07)
    roof(MAY_23 + timedelta(3), 12)
    assert len(server.requests) == 1


@pytest.mark.parametrize(("year", "cause"), [(2015, "out of allowed range"), (2020, "missing")])
def test_what_the_archive_lacks_is_asked_for_once(roof, server, pauses, year, cause):
    for day, hours_before in ((10, 12), (10, 0), (11, 12)):
        with pytest.raises(InputError, match=cause):
            roof(date(year, 5, day), hours_before)
    assert (len(server.requests), pauses) == (1, [])


@pytest.mark.slow
def test_a_lisbon_site_plans_on_time_and_is_corrected(tmp_path, server, clock):
    server.answers[:] = [mock := EnergyCharts(clock, moments(MAY_23)[-1])]
    site = SmallSite(tmp_path, MAY_23 + timedelta(1))
    site.day = MAY_23
    site.edit("site.toml", "Europe/Berlin", "Europe/Lisbon")
    service = f'source = "energy-charts"\nbidding_zone = "PT"\nbase_url = "{server.url}"'
    site.edit("site.toml", 'path = "price.csv"\nunit = "EUR/MWh"', service)
    assert "next day's auction" in " ".join(site.plan().warnings)
    site.meter_the_plan()
    planned = site.table("prices", in_force=True)["dlmp"].to_numpy()
    mock.published_until = LATER
    site.correct("15:00")
    change = site.table("prices", in_force=True)["dlmp"].to_numpy() - planned
    assert_allclose(change[-2:], 0.001, rtol=0.2)
    site.correct("16:00")
    assert len(server.requests) == 2
