"""Other spellings of each kind of download. Each must read as the home's true flows."""

import json
from datetime import date, timedelta

import numpy as np
import pytest

from fairfeeder.core.errors import InputError
from tests.readers.downloads import ID, Home, both
from tests.readers.test_suppliers import assert_flows, grid

ZONE, DAY = "Europe/Vienna", date(2025, 5, 20)
HOME = Home(60, ZONE, DAY - timedelta(1))
ROWS = list(
    zip(HOME.edges, HOME.edges[1:], HOME.imports.tolist(), HOME.exports.tolist(), strict=False)
)


def read(folder, content, day=DAY, **keys):
    return grid(folder, ZONE, f"{ID}.txt", content, day, **keys)


@pytest.mark.parametrize(
    "stamp",
    [
        "ma {a:%d.%m.%Y} klo {a:%H.%M}",
        "{a:%d.%m.%Y} Di {a:%R}",
        "{a:%F} (Tue) {a:%R}",
        "{a:%a %b %d %Y %T} GMT+0200 (Central European Summer Time)",
        "{a:%a %b %d %T %Y}",
        "Dienstag, {a:%d}. Mai 2025 um {a:%R}",
        "martes, {a:%d} de mayo de 2025 {a:%R}",
        "tirsdag {a:%d.%m.%Y} kl. {a:%R}",
        "{a:%d}. toukokuuta 2025 {a:%R}",
        "mardi {a:%d/%m/%Y} à {a:%Hh%M}",
        "{a:%B %d, %Y} at {a:%I:%M %p}",
    ],
)
def test_a_stamp_may_have_words_in_it(tmp_path, stamp):
    content = "Time;Import (kWh);Export (kWh)\n" + HOME.rows(stamp + ";{i};{e}")
    assert_flows(read(tmp_path, content), HOME, day=DAY)


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("Kennzahl;Wert (kWh)", both("<1-1:1.9.0 P.01;{i}|1-1:2.9.0 P.01;{e}>")),
        ("Zählwerk;Wert (kW)", both("<1-1:1.5.0;{i_kw}|1-1:2.5.0;{e_kw}>")),
        ("name;kWh", both("<import;{i}|export;{e}>")),
        ("OBIS;kWh", both("<1.9.0 G.01;{i}|2.9.0 G.01;{e}>") + "\n1-1:2.9.0 G.03;0,02"),
        ("import reading (kWh);import (kWh);export (kWh)", "{I};{i};{e}"),
    ],
)
def test_the_flows_are_found_among_codes_shares_and_registers(tmp_path, header, row):
    rows = "\n".join("{a:%d.%m.%Y %R};" + line for line in row.splitlines())
    assert_flows(read(tmp_path, f"Zeit;{header}\n{HOME.rows(rows)}"), HOME, day=DAY)


@pytest.mark.parametrize("comes_last", [False, True])
@pytest.mark.parametrize(("edge", "total"), [("start", "%F"), ("start", "%F %R"), ("end", "%F")])
def test_a_days_total_with_no_end_is_left_out(tmp_path, edge, total, comes_last):
    lines = [f"{edge},Import (kWh),Export (kWh)"]
    for day in (ROWS[:24], ROWS[24:48], ROWS[48:]):
        sums = np.array([row[2:] for row in day]).sum(axis=0)
        own = [f"{row[edge == 'end']:%F %R},{row[2]},{row[3]}" for row in day]
        own.insert(24 * comes_last, f"{day[0][0]:{total}},{sums[0]:.2f},{sums[1]:.2f}")
        lines += own
    assert_flows(read(tmp_path, "\n".join(lines)), HOME, day=DAY)


def test_a_second_row_at_midnight_that_is_no_total_is_still_a_duplicate(tmp_path):
    content = f"start,Import (kWh)\n{HOME.rows('{a:%F %R},{i}')}{DAY} 00:00,3.5\n"
    assert "duplicate" in " ".join(read(tmp_path, content).warnings)


def test_a_register_shows_that_a_row_holds_both_autumn_hours(tmp_path):
    home, day = Home(15, ZONE, date(2025, 10, 25)), date(2025, 10, 26)
    by_clock, register, lines = {}, 500.0, ["Datum;Verbrauch (kWh);Verbrauch (Zählerstand)"]
    for start, kwh in zip(home.edges, home.imports, strict=False):
        by_clock[f"{start:%F %R}"] = by_clock.get(f"{start:%F %R}", 0) + kwh
    for stamp, kwh in by_clock.items():
        register += kwh
        lines.append(f"{stamp};{kwh:.3f};" + f"{register:.3f}" * stamp.endswith("23:45"))
    found = read(tmp_path, "\n".join(lines), day).flows["import"][:, 0]
    assert found.sum() == pytest.approx(home.hourly(home.imports, day).sum())


def test_values_far_from_their_register_are_refused_until_one_is_named(tmp_path):
    home = Home(15, ZONE, HOME.first)
    content = "Beginn;Zählerstand Bezug (kWh);Bezug (kWh)\n" + home.rows("{a:%F %R};{I};{i_kw}")
    with pytest.raises(InputError, match=r"adds up to 106.* counted 26.*`import_column`"):
        read(tmp_path, content)
    reading = read(tmp_path, content, import_column="Zählerstand Bezug (kWh)")
    assert reading.flows["import"][:, 0] == pytest.approx(home.hourly(home.imports, DAY))


def test_daily_totals_are_not_taken_for_export_at_night(tmp_path):
    content = "date,import (kWh),export (kWh)\n" + "".join(
        f"2025-05-{day},{4 + day % 3}.5,{20 - day % 2}.5\n" for day in range(18, 23)
    )
    assert "all night" not in " ".join(read(tmp_path, content).warnings)


def records(**columns):
    return [
        {"time": row[0].isoformat()} | {name: row[at] for name, at in columns.items()}
        for row in ROWS
    ]


BOTH = records(import_kwh=2, export_kwh=3)
DOCUMENTS = {
    "deep inside": {"data": {"viewer": {"homes": [{"meter": {"nodes": BOTH}}]}}},
    "two like lists": {"unit": "kWh", "import": records(value=2), "export": records(value=3)[5:]},
    "two unlike lists": {"a": {"rows": records(import_kwh=2)}, "b": records(export_kwh=3)},
    "days": [
        {"date": str(HOME.first + timedelta(n)), "total": 1.5, "rows": BOTH[24 * n :][:24]}
        for n in range(3)
    ],
    "pairs": {
        name: [[int(row[0].timestamp() * 1000), row[at]] for row in ROWS]
        for name, at in (("import_kwh", 2), ("export_kwh", 3))
    },
    "keyed by time": {a.isoformat(): {"import_kwh": i, "export_kwh": e} for a, _, i, e in ROWS},
}


@pytest.mark.parametrize("shape", [*DOCUMENTS, "a record to a line"])
def test_json_loses_no_flow_whatever_its_shape(tmp_path, shape):
    lines = map(json.dumps, [DOCUMENTS[shape]] if shape in DOCUMENTS else BOTH)
    assert_flows(read(tmp_path, "\n".join(lines)), HOME, day=DAY)
