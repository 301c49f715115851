from datetime import UTC, date, datetime, time

import pytest

from fairfeeder.core.errors import InputError
from fairfeeder.flows.site.loading import load_site
from fairfeeder.flows.site.overrides import parse_overrides
from fairfeeder.flows.site.times import parse_day, parse_moment
from tests.support.sites import SITE

CLEAN = SITE.format(minutes=60, min_voltage=0.95)


@pytest.fixture
def load(tmp_path):
    def load(text=CLEAN, *overrides, encoding="utf-8"):
        (tmp_path / "site.toml").write_bytes(text.encode(encoding))
        return load_site(tmp_path, parse_overrides(overrides))

    return load


def complaints(load, *arguments):
    with pytest.raises(InputError) as caught:
        load(*arguments)
    return [str(problem) for problem in caught.value.problems]


def test_defaults(load, tmp_path):
    site = load()
    rules, real_time = site.settings.rules(), site.settings.real_time
    assert (rules.power_factor, rules.utility, rules.clearing) == (0.95, "quadratic", "direct")
    assert (rules.fairness.basis, rules.fairness.policy) == ("need", "balanced")
    assert (rules.fairness.target, rules.fairness.max_welfare_loss) == (0.999, 0.005)
    assert (rules.supply.mode, rules.supply.max_import_kw) == ("market", float("inf"))
    assert (real_time.threshold, real_time.voltage_margin_pu) == (0.1, 0.002)
    assert (real_time.loading_margin, real_time.responding) == (0.03, False)
    assert site.store.path == tmp_path / "store"
    assert load_site(tmp_path / "site.toml") == site


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        (CLEAN, "utf-8-sig"),
        (CLEAN, "utf-16"),
        ("# Straße\n" + CLEAN, "cp1252"),
        (CLEAN.replace("\n", "\r\n"), "utf-8"),
        (CLEAN.replace(" = ", "\u00a0=\u00a0"), "utf-8"),
        (CLEAN.replace("0.30", '"0.30"').replace("= 60", '= "60"'), "utf-8"),
        (CLEAN.replace('"EUR"', '"eur"').replace("Europe/Berlin", "europe/berlin"), "utf-8"),
    ],
)
def test_a_resaved_file_reads_the_same(load, text, encoding):
    assert load(text, encoding=encoding) == load()


def test_every_problem_comes_at_once_with_its_line(load):
    text = CLEAN.replace("tariff =", "tarif =").replace("Europe/Berlin", "Berlin")
    text = text.replace("= 60", "= 45").replace("retail_price = 0.30", "retail_price = -1")
    zone, minutes, price, typo = complaints(load, text)
    assert "site.toml, line 2, timezone: 'Berlin' is not a zone's name" in zone
    assert "line 4, interval_minutes: It should be 15, 30 or 60, not 45." in minutes
    assert "line 13, market.retail_price: It should be greater than 0, not -1." in price
    assert "line 14, market.tarif: Unknown key. Did you mean market.tariff?" in typo


@pytest.mark.parametrize(
    ("old", "new", "expected"),
    [
        ("[market]", "[market]\nstore = 'x'", "store? It belongs above the first section."),
        ("[market]", "[market]\npolicy = 'floor'", "It belongs under [fairness]."),
        ("[forecasts.pv]", "[forecasts.PV]", "Did you mean forecasts.pv?"),
        ('unit = "kW"', 'units = "kW"', "line 18, forecasts.demand.units: Unknown key. Did you"),
        ("retail_price = 0.30", "", "Add `retail_price = ...` under [market]."),
        ("0.30", "0,30", "line 13: This is not valid TOML"),
        ("0.30", "0,30", "decimal point"),
        ("0.30", "true", "must be a number"),
        ("0.30", "nan", "finite"),
        ("0.20", "20", "not in cents"),
        ('"lane"', "lane", "Put text in quotes"),
        ('"lane"', "\u201clane\u201d", "straight quotes"),
        ('"feeder.csv"', r'"C:\data\feeder.csv"', "single quotes"),
        ("[market]", "[market]\n[market]", "once"),
        ("[market]", "[supply]\nmode = 'contracted'\n[market]", "needs `contracted_kw`"),
        ("[market]", "[fairness]\npolicy = 'eficient'\n[market]", "Did you mean efficient?"),
        ("[market]", "[schedule]\ngate_closure = 14\n[market]", "time of day"),
    ],
)
def test_a_problem_names_its_cause(load, old, new, expected):
    assert expected in " ".join(complaints(load, CLEAN.replace(old, new, 1)))


def test_several_syntax_errors_are_found_together(load):
    found = complaints(load, CLEAN.replace("0.30", "0,30").replace('"lane"', "lane"))
    assert [text.split("site.toml, ")[1].split(":")[0] for text in found] == ["line 1", "line 13"]


def test_overrides_need_no_quotes(load, tmp_path):
    site = load(
        CLEAN,
        "fairness.policy=Efficient",
        "supply.max_import_kw = 12",
        "real_time.responding=true",
        "store=2024-05-23",
        "name=7 #1",
        "schedule.gate_closure=9:30",
    )
    assert site.settings.fairness.policy == "efficient"
    assert site.settings.rules().supply.max_import_kw == 12
    assert site.settings.real_time.responding is True
    assert site.store.path == tmp_path / "2024-05-23"
    assert site.settings.name == "7 #1"
    assert site.settings.schedule.gate_closure == time(9, 30)


def test_a_bad_override_is_blamed_on_the_option(load):
    assert complaints(load, CLEAN, "policy", "fairness.polcy=floor") == [
        "--set, policy: This is not a key and a value. Write key=value, as in "
        "fairness.policy=efficient.",
        "--set, fairness.polcy: Unknown key. Did you mean fairness.policy?",
    ]


def test_stored_settings_hold_no_secret(load):
    site = load(CLEAN, "forecasts.price.path=https://me:hunter2@127.0.0.1/p.csv?token=hunter2")
    record = site.record("day-ahead", date(2024, 5, 23), datetime.now(UTC))
    assert "hunter2" not in record.model_dump_json()
    assert "127.0.0.1/p.csv" in record.model_dump_json()


def test_gate_closure_keeps_local_time_across_a_clock_change(load):
    site = load()
    assert site.gate_closure(date(2024, 3, 31)) == datetime(2024, 3, 30, 13, tzinfo=UTC)
    assert site.gate_closure(date(2024, 4, 1)) == datetime(2024, 3, 31, 12, tzinfo=UTC)


def test_times_are_local_and_never_guessed(load):
    site = load()
    assert parse_moment(site, "2024-05-23 18:00") == datetime(2024, 5, 23, 16, tzinfo=UTC)
    assert parse_moment(site, "2024-10-27T02:00+01:00") == datetime(2024, 10, 27, 1, tzinfo=UTC)
    with pytest.raises(InputError, match=r"occurs twice.*02:30\+02:00 or .*02:30\+01:00"):
        parse_moment(site, "2024-10-27T02:30")
    with pytest.raises(InputError, match="is skipped"):
        parse_moment(site, "2024-03-31T02:30")
    for text in ("05/06/2024", "2024-02-30", "0001-01-01"):
        with pytest.raises(InputError, match="Write it as 2024-05-23"):
            parse_day(site, text)
