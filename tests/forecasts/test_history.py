import subprocess
import sys
from datetime import date, timedelta
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from fairfeeder.core.errors import InputError
from fairfeeder.forecasts.sources import ArraySource
from fairfeeder.readers.timegrid import delivery_days
from tests.support.shared import shared_path
from tests.support.sources import BERLIN, MAY_23, WIDE, Site, text, wide_rows

SHAPE = 1 + np.arange(24) / 10
SUN = np.maximum(np.sin((np.arange(24) - 6) / 12 * np.pi), 0).round(3)
SIZES = np.array([1.0, 2, 3])


def meters(shape=SHAPE, last=MAY_23, minutes=60):
    """Five weeks in which every day is the same by the clock."""
    period = delivery_days(last - timedelta(35), last, BERLIN, minutes)
    return ArraySource(period, np.outer(shape[period.starts.tz_convert(BERLIN).hour], SIZES))


def forecast(site, source, quantity="demand", day=MAY_23, **keys):
    period = site.day(day, source.period.minutes)
    history = site.forecast(quantity, source, source="history", **keys)
    return history.read(period, period.start - timedelta(hours=12))


@pytest.mark.parametrize("minutes", [15, 60])
@pytest.mark.parametrize("day", [MAY_23, date(2024, 3, 31), date(2024, 10, 27), date(2024, 10, 29)])
def test_a_steady_habit_is_forecast_exactly_by_the_clock(site, day, minutes):
    source = meters(last=day, minutes=minutes)
    reading = forecast(site, source, day=day)
    assert_allclose(reading.values, source.values[-len(reading.period) :])
    assert not reading.warnings
    assert not reading.known_in_advance


def test_pv_follows_the_sun_across_a_change_of_clock(site):
    day = date(2024, 10, 28)
    period = delivery_days(day - timedelta(35), day, BERLIN, 60)
    source = ArraySource(period, np.outer(SUN[period.starts.hour], SIZES))
    assert_allclose(forecast(site, source, "pv", day).values, source.values[-24:])


@pytest.mark.parametrize("quantity", ["demand", "pv"])
def test_only_what_was_known_counts(site, quantity):
    rows, _ = wide_rows(date(2024, 5, 10), 14, minutes=30)
    gate = len(rows) - 72
    rows[gate - 1][1] = ""

    def from_file():
        site.write("m.csv", text(WIDE, rows))
        source = site.measurement(quantity, path="m.csv", unit="kW", max_gap_minutes=60)
        history = site.forecast(quantity, source, source="history")
        reading = history.read(site.day(), site.day().start - timedelta(hours=12))
        return reading.values, history.fingerprint()

    before, fingerprint = from_file()
    rows[gate:] = [[row[0], 50, "broken", 0] for row in rows[gate:]]
    assert_array_equal(from_file()[0], before)
    assert from_file()[1] != fingerprint
    rows[gate - 1][2] = 50
    assert not np.array_equal(from_file()[0], before)


def test_gaps_do_not_bias_the_forecast(site):
    source = meters()
    source.values[np.random.default_rng(0).random(source.values.shape) < 0.4] = np.nan
    source.values[-24 * 20 :, 0] = np.nan
    assert_allclose(forecast(site, source).values, np.outer(SHAPE, SIZES))


def test_a_dead_meter_is_named_and_its_silence_is_forgotten_when_it_revives(site):
    source = meters()
    source.values[-24 * 5 :, 0] = 0
    source.values[-24 * 12 : -24 * 2, 1] = 0
    reading = forecast(site, source)
    assert_allclose(reading.values, np.outer(SHAPE, [0, 2, 3]))
    (warning,) = reading.warnings
    assert "'H1' have read 0" in warning


def test_a_new_household_borrows_from_the_others(site):
    source = meters()
    source.values[:, 2] = np.nan
    reading = forecast(site, source)
    assert_allclose(reading.values, np.outer(SHAPE, [1, 2, 1.5]))
    assert "'H3'" in reading.warnings[0]


def test_a_new_roof_borrows_by_its_size_and_no_roof_stays_at_zero(tmp_path):
    site = Site(tmp_path, "household,bus,pv_kwp\nH1,a,2\nH2,a,\nH3,a,8\n")
    rows = [[row[0], SUN[n % 24]] for n, row in enumerate(wide_rows(date(2024, 5, 15), 8)[0])]
    site.write("m.csv", text(["time", "H1"], rows))
    history = site.forecast("pv", site.measurement("pv", path="m.csv", unit="kW"), source="history")
    assert_allclose(history.read(site.day(), site.day().start).values, np.outer(SUN, [1, 0, 4]))


def test_weekends_and_a_change_of_level_show(site):
    source = meters(last=date(2024, 5, 25))
    source.values[source.period.starts.tz_convert(BERLIN).day_of_week >= 5] *= 2
    friday, saturday = (forecast(site, source, day=date(2024, 5, day)).values for day in (24, 25))
    assert (saturday > 1.1 * friday).all()
    source = meters()
    source.values[-60:] *= 1.5
    level = forecast(site, source).values / np.outer(SHAPE, SIZES)
    assert ((level > 1.4) & (level < 1.55)).all()


def test_old_or_few_readings_are_a_warning_and_none_an_error(site):
    source = meters()
    source.values[-24 * 6 :] = np.nan
    assert "stop at 2024-05-18 00:00" in forecast(site, source).warnings[0]
    with pytest.raises(InputError, match="no readings from"):
        forecast(site, source, lookback_days=3)
    source.values[: -24 * 6 - 12] = np.nan
    reading = forecast(site, source)
    assert np.isfinite(reading.values).all()
    assert "12 intervals" in reading.warnings[-1]


def test_history_stands_in_for_a_file_that_has_not_arrived(site):
    source = site.forecast("demand", meters(), path="late.csv", unit="kW", fallback="history")
    reading = source.read(site.day(), site.day().start)
    assert_allclose(reading.values, np.outer(SHAPE, SIZES))
    assert reading.provenance["source"] == "history"


@pytest.mark.slow
def test_history_beats_the_plain_forecasts_on_both_measured_sites():
    script = Path(__file__).parents[2] / "benchmarks" / "forecast_error.py"
    sites = [shared_path(f"sites/{name}") for name in ("measured-37", "year-lv")]
    run = subprocess.run([sys.executable, script, *sites], capture_output=True, text=True)
    assert run.returncode == 0, run.stdout + run.stderr
    assert run.stdout.count("mean absolute") == 4
