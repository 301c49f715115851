"""Kinds of download, each as synthetic as can be and each read as its own register says."""

import json
from datetime import timedelta

import numpy as np
import pandas as pd
import pytest

import fairfeeder
from fairfeeder.flows.homes.sources import open_sources
from fairfeeder.flows.site.inputs import pull_forecasts, pull_readings
from fairfeeder.flows.site.loading import load_site
from fairfeeder.flows.site.market import site_roster
from fairfeeder.forecasts.sources import file_set
from fairfeeder.forecasts.sources.service_cache import cache_folder
from fairfeeder.readers.meters.deliveries import delivery_order
from tests.support.device_sites import LOGGED, DeviceSite
from tests.support.metered_lane import ZONE, MeteredLane
from tests.support.sites import DAY

KWH = np.round(np.random.default_rng(0).uniform(0.1, 0.9, 24), 3)
CLOCK = pd.date_range(DAY, periods=25, freq="h")


@pytest.fixture
def lane(tmp_path):
    lane = MeteredLane(tmp_path, days=40)
    lane.members("ash,near,M1")
    return lane


def read(lane, day=DAY, **keys):
    site = load_site(lane.path, {f"measurements.grid.{key}": value for key, value in keys.items()})
    period = site.period(day)
    return pull_readings(
        open_sources(site, site_roster(site, None)), period, period.end + timedelta(9)
    )


def save(lane, lines, name="M1.csv"):
    (lane.path / "meters" / name).write_text("\n".join(lines) + "\n", "utf-8")


def with_register(values, counted=KWH):
    register = 4000 + np.r_[0, np.cumsum(counted)]
    rows = zip(CLOCK, register, ["", *values], strict=True)
    return ["time,meter reading (kWh),import (kWh)", *(f"{at},{r:.3f},{v}" for at, r, v in rows)]


def test_values_beside_an_opening_reading_are_the_use_since_the_row_before(lane):
    save(lane, with_register(KWH))
    found = read(lane, import_column="import")
    assert (found.import_kw[:, 0], found.warnings) == (pytest.approx(KWH), ())


def test_a_blank_is_what_the_register_says(lane):
    counted = np.where(np.arange(24) // 4 == 3, 0, KWH)
    save(
        lane,
        with_register(["" if at == 5 else kwh or "" for at, kwh in enumerate(counted)], counted),
    )
    found = read(lane, import_column="import")
    assert found.import_kw[:, 0] == pytest.approx(counted)
    assert np.flatnonzero(found.estimated).tolist() == [5]


def test_values_that_contradict_the_register_give_way_to_it_and_are_marked(lane):
    save(lane, with_register(np.where(np.arange(24) == 7, 5.0, KWH)))
    found = read(lane, import_column="import")
    assert found.import_kw[:, 0] == pytest.approx(KWH)
    assert np.flatnonzero(found.estimated).tolist() == [7]
    assert "do not add up to what register" in " ".join(found.warnings)


def test_days_that_could_be_dated_either_way_are_refused_and_the_hint_works(lane):
    used = [5.1, 7.2, 9.3, 6.4, 8.5]
    rows = zip(
        pd.date_range(DAY - timedelta(1), periods=5).date, 900 + np.cumsum(used), used, strict=True
    )
    save(lane, ["date,reading,usage (kWh)", *(f"{day},{r:.1f},{u}" for day, r, u in rows)])
    with pytest.raises(fairfeeder.InputError, match="Set `stamps`"):
        read(lane)
    assert read(lane, stamps="end").import_kw.sum() == pytest.approx(9.3)
    assert read(lane, stamps="start").import_kw.sum() == pytest.approx(7.2)


def ranges(form="{},{},{}"):
    return [form.format(*row) for row in zip(CLOCK, CLOCK[1:], KWH, strict=False)]


def sdat(kwh=KWH, created="2024-05-24T04:00:00Z"):
    points = "".join(
        f"<r:Observation><r:Position><r:Sequence>{at}</r:Sequence></r:Position>"
        f"<r:Volume>{value}</r:Volume></r:Observation>"
        for at, value in enumerate(kwh, 1)
    )
    return [
        f'<?xml version="1.0"?><r:ValidatedMeteredData_14 xmlns:r="http://www.strom.ch">'
        f"<r:Creation>{created}"
        "</r:Creation><r:MeteringData><r:Interval><r:StartDateTime>2024-05-22T22:00:00Z"
        "</r:StartDateTime></r:Interval><r:Resolution><r:Resolution>60</r:Resolution><r:Unit>MIN"
        "</r:Unit></r:Resolution><r:ConsumptionMeteringPoint><r:VSENationalID>M1</r:VSENationalID>"
        f"</r:ConsumptionMeteringPoint>{points}</r:MeteringData></r:ValidatedMeteredData_14>"
    ]


HOURS = list(zip(CLOCK, KWH, strict=False))
KINDS = {
    "a total among the rows": [
        "from,to,import (kWh)",
        f"{CLOCK[0]},{CLOCK[24]},{KWH.sum()}",
        *ranges(),
    ],
    "a row for each OBIS code": [
        "time;Obiscode;Wert (kWh)",
        *(f"{at};{code};{kwh * (code < '2')}" for at, kwh in HOURS for code in ("1.8.0", "2.8.0")),
    ],
    **{
        f"a weekday in {language}": [
            "time;import (kWh)",
            *(f"{word} {at:%d.%m.%Y %H:%M};{kwh}" for at, kwh in HOURS),
        ]
        for language, word in (
            ("French", "jeudi"),
            ("Polish", "czwartek,"),
            ("Portuguese", "quinta-feira"),
        )
    },
    "SDAT-CH": sdat(),
    "nested JSON": [
        json.dumps([{"time": str(at), "grid": {"import": {"kWh": kwh}}} for at, kwh in HOURS])
    ],
}


@pytest.mark.parametrize("kind", KINDS)
def test_it_reads_as_a_plain_table_does(lane, kind):
    save(lane, KINDS[kind])
    found = read(lane)
    assert (found.import_kw[:, 0], found.warnings) == (pytest.approx(KWH), ())


def nem12(*days):
    rows = [
        f"300,2024052{day},{','.join([str(kwh)] * 48)},A,,,{updated}," for day, kwh, updated in days
    ]
    return ["100,NEM12,202405250000,A,B", "200,M1,E1,1,E1,N1,S1,kWh,30,", *rows, "900"]


@pytest.mark.parametrize("in_one_file", [False, True])
def test_the_later_update_of_a_nem12_day_wins_whatever_its_file_is_called(lane, in_one_file):
    lane.edit("site.toml", ZONE, "Australia/Brisbane")
    first = (3, 0.5, 20240601120000), (4, 0.3, 20240525020000)
    second = (3, 0.1, 20240524020000), (4, 0.2, 20240602120000)
    save(lane, nem12(*first, *second * in_one_file), "a.csv")
    save(lane, nem12(*second), "b_corrected.csv")
    assert [read(lane, DAY + timedelta(n)).import_kw.sum() for n in (0, 1)] == pytest.approx(
        [24, 9.6]
    )


def test_the_later_sdat_document_wins(lane):
    save(lane, sdat(2 * KWH, "2024-06-01T04:00:00Z"), "a.xml"), save(lane, sdat(), "b.xml")
    assert read(lane).import_kw[:, 0] == pytest.approx(2 * KWH)


@pytest.mark.parametrize("owner", ["Correia", "Final", "Amendola"])
def test_a_days_correction_wins_whoever_the_file_is_named_after(owner):
    month, day = (1714514400, 1717192800), (1716415200, 1716501600)
    files = {
        f"{owner}_2024-05.csv": month,
        f"{owner}_2024-05_corrected.csv": month,
        f"{owner}_2024-05-23_corrected.csv": day,
        f"{owner}_2024-05_corrected_2024-06-20.csv": month,
    }
    assert delivery_order(dict(reversed(files.items())), [owner]) == {
        n: at for at, n in enumerate(files)
    }


def entsoe(*auctions):
    def series(price, more):
        return (
            f"<TimeSeries>{more}<currency_Unit.name>EUR</currency_Unit.name><price_Measure_Unit.name>"
            "MWH</price_Measure_Unit.name><curveType>A03</curveType><Period><timeInterval><start>"
            "2024-05-22T22:00Z</start><end>2024-05-23T22:00Z</end></timeInterval><resolution>PT60M"
            f"</resolution><Point><position>1</position><price.amount>{price}</price.amount></Point>"
            "</Period></TimeSeries>"
        )

    kinds = {
        "day-ahead": (50, "<contract_MarketAgreement.type>A01</contract_MarketAgreement.type>"),
        "intraday": (60, "<contract_MarketAgreement.type>A07</contract_MarketAgreement.type>"),
        "second": (
            70,
            "<{0}>2</{0}>".format("classificationSequence_AttributeInstanceComponent.position"),
        ),
    }
    body = "".join(series(*kinds[name]) for name in auctions)
    return f'<?xml version="1.0"?><Publication_MarketDocument>{body}</Publication_MarketDocument>'


def prices(lane, content, **overrides):
    (lane.path / "price.csv").write_bytes(content)
    site = load_site(lane.path, overrides)
    sources = open_sources(site, site_roster(site, None))
    return pull_forecasts(sources, site.period(DAY), site.gate_closure(DAY)).price


def test_only_the_day_ahead_auction_is_planned_on(lane):
    assert set(prices(lane, entsoe("intraday", "day-ahead", "second").encode())) == {0.05}
    for other in ("intraday", "second"):
        with pytest.raises(fairfeeder.InputError, match=f"no day-ahead prices.*{other}"):
            prices(lane, entsoe(other).encode())
    where = {"forecasts.price.where": {"Sequence": "Sequence 2"}}
    assert set(prices(lane, entsoe("second").encode(), **where)) == {0.07}


def test_ranges_of_hours_as_a_mac_saves_them(lane):
    rows = [f"23-05-2024;{at:02}\xa0-\xa0{(at + 1) % 24:02};{50 + at},5" for at in range(24)]
    found = prices(lane, "\r".join([";Hours;Price", *rows]).encode("mac-roman"))
    assert found == pytest.approx((50.5 + np.arange(24)) / 1000)


@pytest.mark.slow
def test_bad_rows_in_a_chargers_log_are_warnings(tmp_path):
    site = DeviceSite(tmp_path)
    site.edit("site.toml", '[forecasts.sessions]\npath = "sessions.csv"', "")
    site.add(LOGGED + 'household_column = "who"\ntime_column = ["in", "out"]\ncolumn = "took"\n')
    (tmp_path / "log.csv").write_text(
        "who,in,out,took\nold-car,2023-01-01 18:00,2023-01-02 07:00,9\n"
        "birch-car,2023-02-02 18:00,2023-02-02 07:00,9\n"
        "birch-car,2023-03-01 18:00,2023-03-02 07:00,-0.001\n"
        "birch-car,2024-05-22 13:00,2024-05-23 07:00,30\n"
    )
    warnings = [text for text in site.plan().warnings if "left out" in text]
    assert [f"line {n}" in text for n, text in enumerate(warnings, 2)] == [True] * 3
    assert site.device("birch-car").power_kw.sum() == pytest.approx(30 * 7 / 18, abs=1e-3)


class TestManyFiles:
    @pytest.fixture
    def parsed(self, lane, tmp_path_factory, monkeypatch):
        """The names of the files that are parsed, of a meter with a file for each of 40 days."""
        monkeypatch.setenv("FAIRFEEDER_CACHE", str(tmp_path_factory.mktemp("cache")))
        monkeypatch.setattr("fairfeeder.forecasts.sources.listing.SETTLED_NANOSECONDS", 0)
        for offset in range(40):
            lane.download(
                f"M1_{DAY + timedelta(offset)}", KWH + offset, day=DAY + timedelta(offset)
            )
        names, parse = [], file_set.read_series
        monkeypatch.setattr(
            file_set, "read_series", lambda *given: names.append(given[1]) or parse(*given)
        )
        assert read(lane).import_kw[:, 0] == pytest.approx(KWH)
        assert len(names) == 40
        names.clear()
        return names

    def test_only_a_file_that_changed_is_parsed_again(self, lane, parsed):
        assert read(lane, DAY + timedelta(39)).import_kw[:, 0] == pytest.approx(KWH + 39)
        assert parsed == []
        lane.download(f"M1_{DAY}", KWH[::-1])
        assert read(lane).import_kw[:, 0] == pytest.approx(KWH[::-1])
        assert len(parsed) == 1
        (lane.path / f"meters/M1_{DAY}.csv").unlink()
        assert np.isnan(read(lane).import_kw).all()

    def test_a_changed_key_is_noticed(self, lane, parsed):
        assert read(lane, stamps="end").import_kw[:23, 0] == pytest.approx(KWH[1:])

    def test_a_correction_and_a_fault_still_name_their_files(self, lane, parsed):
        lane.download("M1_fix", 2 * KWH)
        found = read(lane)
        assert found.import_kw[:, 0] == pytest.approx(2 * KWH)
        assert f"M1_fix.csv replaces M1_{DAY}.csv" in " ".join(found.warnings)
        day = DAY + timedelta(5)
        lane.download(f"M1_{day}", ["x", -4, *KWH[2:]], day=day)
        for _ in range(2):
            said = " ".join(read(lane, day).warnings)
            assert f"M1_{day}.csv, line 2" in said and f"M1_{day}.csv, line 3" in said

    @pytest.mark.parametrize(
        "damage", [lambda file: file.unlink(), lambda file: file.write_text("x" * 9000)]
    )
    def test_the_cache_can_be_lost(self, lane, parsed, damage):
        (file,) = cache_folder().glob("meter-files/*")
        damage(file)
        assert read(lane).import_kw[:, 0] == pytest.approx(KWH)
        assert len(parsed) == 40

    def test_a_meter_that_stopped_long_ago_has_a_gap_and_is_not_absent(self, lane, parsed):
        site = load_site(lane.path)
        period, sources = (
            site.period(DAY + timedelta(400)),
            open_sources(site, site_roster(site, None)),
        )
        reading = sources.sections["grid"].read(period, period.end)
        assert np.isnan(reading.values).all() and not reading.absent.any()
        assert reading.span[0] == site.period(DAY).start
