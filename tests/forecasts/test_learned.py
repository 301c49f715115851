"""Holidays, the temperature and the learned method, on synthetic homes."""

from datetime import date, timedelta

import numpy as np
import pytest
from numpy.testing import assert_allclose
from pydantic import ValidationError

from fairfeeder.forecasts.settings import SourceSettings
from fairfeeder.forecasts.sources import ArraySource
from fairfeeder.readers.timegrid import delivery_days
from tests.forecasts.test_service_limits import send
from tests.support.sources import BERLIN

DAY = date(2024, 5, 9)
"""Ascension Day, a Thursday."""


def weeks(minutes=60):
    period = delivery_days(DAY - timedelta(35), DAY, BERLIN, minutes)
    return period, period.starts.tz_convert(BERLIN)


def forecast(site, kw, minutes=60, **keys):
    meters, day = ArraySource(weeks(minutes)[0], kw), site.day(DAY, minutes)
    source = site.forecast("demand", meters, source="history", **keys)
    return source.read(day, day.start - timedelta(hours=12))


@pytest.mark.parametrize("minutes", [15, 60])
def test_steady_homes_are_forecast_as_they_are_through_gaps_and_silence(site, minutes):
    kw = np.tile([1.0, 2.0, 3.0], (len(weeks(minutes)[0]), 1))
    kw[::7, 1], kw[-4 * 24 * 60 // minutes :, 2] = np.nan, 0
    values = forecast(site, kw, minutes, method="learned").values
    assert_allclose(values, np.tile([1, 2, 0], (len(values), 1)))


def test_a_few_hours_of_readings_are_enough(site):
    kw = np.full((len(weeks()[0]), 3), np.nan)
    kw[-40:-36] = 2
    assert_allclose(forecast(site, kw, method="learned").values, 2)


@pytest.mark.parametrize("method", ["mean", "learned"])
def test_a_holiday_is_forecast_more_like_a_weekend(site, method):
    local = weeks()[1]
    is_off = (local.weekday >= 5) | (local.date == date(2024, 5, 1))
    kw = np.repeat(np.where(is_off, 1.0, 3.0)[:, None], 3, axis=1)
    plain, knowing = (
        forecast(site, kw, method=method, **keys) for keys in ({}, {"holidays": "DE"})
    )
    assert plain.values.mean() > 2.6
    assert knowing.values.mean() < 2.3


def test_a_cold_day_is_foreseen_for_the_homes_that_heat(site, server):
    period = weeks()[0]
    celsius = np.repeat(np.random.default_rng(0).uniform(4, 12, 36), 24)
    celsius[-30:] = -2
    kw = 1 + np.outer(15 - celsius, [0.2, 0, 0])
    leads = {f"temperature_2m_previous_day{n}": celsius.tolist() for n in (1, 2, 3)}
    hourly = {"time": period.edges[:-1].tolist(), **leads}
    server.answers[:] = [lambda handler: send(handler, 200, {"hourly": hourly})]
    keys = {"method": "learned", "latitude": 50, "longitude": 10, "base_url": server.url}
    blind, knowing = forecast(site, kw, method="learned"), forecast(site, kw, **keys)
    errors = [np.abs(each.values[:, 0] - kw[-24:, 0]).mean() for each in (blind, knowing)]
    assert errors[1] < errors[0] / 2
    assert_allclose(knowing.values[:, 1], blind.values[:, 1])
    assert "Open-Meteo" in knowing.notes[0]

    server.answers[:] = [(503, b"")]
    without = forecast(site, kw, **keys | {"latitude": 51})
    assert_allclose(without.values, blind.values)
    assert "without the temperature" in without.warnings[0]


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"holidays": "Germania"}, "not the code of a country"),
        ({"latitude": 50, "longitude": 10}, 'only with method = "learned"'),
        ({"latitude": 50, "method": "learned"}, "needs `longitude`"),
    ],
)
def test_keys_that_would_do_nothing_are_refused(keys, cause):
    with pytest.raises(ValidationError, match=cause):
        SourceSettings(source="history", **keys)
