from datetime import UTC, date, datetime

import numpy as np
import pandas as pd
import pytest

from fairfeeder.core.errors import InputError
from fairfeeder.readers.timegrid import delivery_day, delivery_days, wall_clock


@pytest.mark.parametrize("minutes", [15, 30, 60])
@pytest.mark.parametrize(
    ("zone", "day", "start", "hours"),
    [
        ("Europe/Berlin", "2024-03-31", "2024-03-30 23:00", 23),
        ("Europe/Berlin", "2024-10-27", "2024-10-26 22:00", 25),
        ("Asia/Kathmandu", "2024-05-23", "2024-05-22 18:15", 24),
        ("America/Santiago", "2024-09-08", "2024-09-08 04:00", 23),  # Midnight is skipped.
        ("America/Havana", "2024-11-03", "2024-11-03 04:00", 25),  # Midnight comes twice.
    ],
)
def test_a_delivery_day_runs_from_local_midnight_to_midnight(zone, day, start, hours, minutes):
    period = delivery_day(date.fromisoformat(day), zone, minutes)
    assert len(period) * period.hours == hours
    assert period.starts[0] == pd.Timestamp(start, tz="UTC")
    assert set(period.starts.tz_convert(zone).strftime("%Y-%m-%d")) == {day}


def test_a_half_hour_clock_change_needs_a_finer_grid():
    assert len(delivery_day(date(2024, 10, 6), "Australia/Lord_Howe", 30)) == 47
    with pytest.raises(InputError, match="15 or 30"):
        delivery_day(date(2024, 10, 6), "Australia/Lord_Howe", 60)


def test_slices_moments_and_labels():
    period = delivery_day(date(2024, 10, 27), "Europe/Berlin", 60)
    assert [period.label(2), period[3:].label(0)] == [
        "2024-10-27 02:00 +02:00",
        "2024-10-27 02:00 +01:00",
    ]
    assert period.ended_by(datetime(2024, 10, 27, 1, tzinfo=UTC)) == 3
    assert period.ended_by(datetime(2024, 10, 27, 0, 59, 59, tzinfo=UTC)) == 2
    assert period.ended_by(datetime(2030, 1, 1, tzinfo=UTC)) == 25


@pytest.mark.parametrize("zone", ["Europe/Berlin", "America/Chicago", "Australia/Adelaide"])
def test_the_wall_clock_agrees_with_pandas_through_a_year(zone):
    year = delivery_days(date(2024, 1, 1), date(2024, 12, 31), zone, 30)
    expected = year.starts.tz_convert(zone).tz_localize(None).as_unit("s").asi8
    np.testing.assert_array_equal(wall_clock(year.edges[:-1], zone), expected)
