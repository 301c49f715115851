from datetime import date

import numpy as np
import pandas as pd
import pytest

from fairfeeder import InputError
from fairfeeder.forecasts.devices import read_fleet
from fairfeeder.forecasts.expected_sessions import expected_sessions, with_open_sessions_closed
from fairfeeder.forecasts.interface import SourceContext
from fairfeeder.forecasts.sessions import SessionFiles
from fairfeeder.forecasts.settings import SourceSettings
from fairfeeder.readers.timegrid import delivery_day

ZONE = "Europe/Berlin"
HEADER = "device,arrival,departure,energy_kwh\n"


def second(text):
    moment = pd.Timestamp(text)
    return (moment if moment.tzinfo else moment.tz_localize(ZONE)).timestamp()


@pytest.fixture
def read(tmp_path):
    devices = tmp_path / "devices.csv"
    devices.write_text(
        "device,household,kind,power_kw,capacity_kwh\ncar,H,ev,7,\nb,H,battery,5,9\n"
    )

    def read(*texts, key="measurements.sessions", **keys):
        for number, text in enumerate(texts):
            (tmp_path / f"log-{number}.csv").write_text(text)
        context = SourceContext(tmp_path, ZONE, "EUR", None)
        settings = SourceSettings(path="log-*.csv", **keys)
        return SessionFiles(settings, key, read_fleet(devices, ["H"]), context).log

    return read


@pytest.mark.parametrize(
    "text",
    [
        HEADER + "car,2024-05-03T16:30Z,2024-05-13T07:00+02:00,12.5\n",
        "Charger;Start;End;Energy (kWh)\nCAR;03.05.2024 18:30;13.05.2024 07:00;12,5\n",
        "device,arrival,departure,energy (Wh)\ncar,5/3/2024 6:30 PM,5/13/2024 7:00 AM,12500\n",
        HEADER + "car,03/05/2024 18:30,13/05/2024 07:00,12.5\n",
    ],
)
def test_any_usual_spelling_gives_the_same_session(read, text):
    log = read(text)
    assert (log.arrival[0], log.departure[0]) == (
        second("2024-05-03 18:30"),
        second("2024-05-13 07:00"),
    )
    assert log.energy_kwh.tolist() == [12.5]


@pytest.mark.parametrize(
    ("arrival", "departure", "hours"),
    [
        ("2024-03-30 22:00", "2024-03-31 07:00", 8),
        ("2024-10-26 22:00", "2024-10-27 07:00", 10),
        ("2024-10-27 02:40", "2024-10-27 02:10", 0.5),
        ("2024-03-31 01:00", "2024-03-31 02:30", 1.5),
    ],
)
def test_a_session_across_a_clock_change_has_its_true_length(read, arrival, departure, hours):
    log = read(f"{HEADER}car,{arrival},{departure},5\n")
    assert (log.departure - log.arrival).tolist() == [hours * 3600]


@pytest.mark.parametrize(
    ("row", "words"),
    [
        ("car,2024-05-23 18:00,2024-05-23 17:00,5", "line 2: The departure is before the arrival"),
        ("cat,2024-05-23 18:00,2024-05-23 19:00,5", "no device 'cat'. Did you mean 'car'"),
        ("b,2024-05-23 18:00,2024-05-23 19:00,5", "'b' is of kind battery"),
        ("car,soon,2024-05-23 19:00,5", "column 'arrival': 'soon' is not a date and time"),
        ("car,,2024-05-23 19:00,5", "line 2: The session has no arrival"),
        ("car,2024-05-23 18:00,2024-05-23 19:00,7400", "Call a column in Wh"),
        ("car,03/05/2024 18:00,04/05/2024 07:00,5", "Set `day_first`"),
    ],
)
def test_a_fault_names_its_place_and_fix(read, row, words):
    with pytest.raises(InputError, match=words):
        read(f"{HEADER}{row}\n", key="forecasts.sessions")


def test_two_needs_with_one_arrival_are_both_kept_in_a_booking_but_not_in_a_log(read):
    text = f"{HEADER}car,2024-05-23 17:00,2024-05-23 18:00,7\n"
    text += "car,2024-05-23 17:00,2024-05-24 07:00,20\n"
    assert read(text, key="forecasts.sessions").energy_kwh.tolist() == [7, 20]
    assert read(text).energy_kwh.tolist() == [20]


def test_a_session_is_known_from_its_arrival_unless_announced_or_forecast(read):
    text = (
        "device,arrival,departure,energy_kwh,known_at\n"
        "car,2024-05-23 18:00,2024-05-23 19:00,5,\n"
        "car,2024-05-24 18:00,2024-05-24 19:00,5,2024-05-24 09:00\n"
    )
    announced = second("2024-05-24 09:00")
    assert read(text).known_at.tolist() == [second("2024-05-23 18:00"), announced]
    assert read(text, key="forecasts.sessions").known_at.tolist() == [-np.inf, announced]


def test_overlapping_downloads_give_each_session_once_and_closed(read):
    closed, still_open = "car,2024-05-23 18:00,2024-05-24 06:00,9\n", "car,2024-05-23 18:00,,2\n"
    for files in ((closed, still_open), (still_open, closed)):
        assert read(*(HEADER + row for row in files)).energy_kwh.tolist() == [9]


def test_an_open_session_ends_as_the_cars_earlier_ones_did(read):
    rows = [
        "car,2024-05-20 18:00,,",
        "car,2024-05-21 18:00,2024-05-22 06:00,6",
        "car,2024-05-22 18:00,,",
        "car,2024-05-23 01:00,,3",
        "car,2024-05-25 18:00,2024-05-25 19:00,30",
    ]
    log = with_open_sessions_closed(read(HEADER + "\n".join(rows)))
    assert ((log.departure - log.arrival) / 3600).tolist() == [8, 12, 7, 12, 1]
    assert log.energy_kwh.tolist() == [10, 6, 6, 3, 30]


def expected(read, rows, day):
    horizon = delivery_day(day, ZONE, 60).shifted(0, 36)
    as_of = (pd.Timestamp(day, tz=ZONE) - pd.Timedelta(hours=10)).to_pydatetime()
    return expected_sessions(read(HEADER + "".join(rows)), horizon, as_of, 28)


def test_a_car_is_expected_to_do_its_average_of_the_same_weekday(read):
    # Mondays, across the spring clock change; it stayed away on one, and also came on a Wednesday.
    came = [("03-04", 8), ("03-11", 8), ("03-20", 50), ("03-25", 12), ("04-01", 99)]
    rows = [f"car,2024-{day} 18:00,2024-{day} 23:00,{kwh}\n" for day, kwh in came]
    log = expected(read, rows, date(2024, 4, 1))
    assert (log.arrival.tolist(), log.is_expected.tolist()) == (
        [second("2024-04-01 18:00")],
        [True],
    )
    assert log.energy_kwh.tolist() == [(8 + 8 + 0 + 12) / 4]


def test_a_log_in_its_first_week_lends_every_day(read):
    rows = [f"car,2024-05-{day} 18:00,2024-05-{day} 23:00,9\n" for day in range(18, 22)]
    log = expected(read, rows, date(2024, 5, 23))
    assert log.energy_kwh[log.arrival == second("2024-05-23 18:00")].tolist() == pytest.approx([9])


def test_an_old_log_of_cars_since_removed_holds_up_no_plan(read):
    row = "{},2024-05-03 18:00,2024-05-04 07:00,9\n"
    old = HEADER + "".join(map(row.format, ("van", "golf", "zoe")))
    assert read(old, HEADER + row.format("car")).energy_kwh.tolist() == [9]
