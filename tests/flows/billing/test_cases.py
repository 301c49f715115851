"""Small sites that release 0.1.0 billed wrongly, where the shared material is at hand."""

import shutil

import pytest

from tests.support.community import FAIR
from tests.support.shared import shared_path
from tests.support.sites import Folder

pytestmark = pytest.mark.slow


@pytest.fixture
def case(tmp_path):
    def planned(name):
        for file in shared_path(f"cases/bills/{name}").iterdir():
            shutil.copyfile(file, tmp_path / file.name)
        site = Folder(tmp_path, "2026-06-10")
        site.plan()
        return site

    return planned


def settle(site, **options):
    warnings = " ".join(site.settle(**options).warnings)
    return site.table("settlement").groupby("household").sum(numeric_only=True).round(2), warnings


def test_a_site_that_names_no_rule_keeps_its_bills(case):
    sums, warnings = settle(case("baseline"))
    assert (sums.total.tolist(), warnings) == ([1.72, 5.88, 5.88], "")


def test_twins_pay_the_same_under_the_metered_rule(case):
    site = case("twins")
    for hour in range(16, 24):
        site.correct(f"{hour}:00")
    assert settle(site)[0].total[["B", "C"]].tolist() == [6.03, 17.89]
    totals = settle(site, overrides=FAIR)[0].total
    assert totals.B == totals.C


@pytest.mark.parametrize(("name", "home"), [("vacant", "V"), ("dead-zero", "C")])
def test_no_use_pays_nothing(case, name, home):
    sums, warnings = settle(case(name), overrides={"billing.rebate": "energy"})
    assert sums.total[home] == 0
    assert f"read 0 all day: {home}" in warnings


def test_a_consumer_who_is_paid_is_named(case):
    assert "A (took 32.4 kWh, receives 6.73)" in settle(case("weak-source"))[1]


@pytest.mark.parametrize("name", ["high-source", "background"])
def test_infeasible_hours_cost_the_wholesale_price(case, name):
    site = case(name)
    settle(site)
    assert site.table("settlement").query("not_optimal").billed_price.unique().tolist() == [0.1]


def test_a_glitch_is_one_missing_reading(case):
    sums, warnings = settle(case("glitch"))
    assert sums.reading_missing.tolist() == [0, 0, 1]
    assert "'C'" in warnings


@pytest.mark.parametrize(
    ("name", "home", "kwh"),
    [
        *[("corrected", "C", 24.45), ("join", "N", 48), ("join-early", "N", 0)],
        *[("dead-blank-long", "V", 1.2), ("meter-swap", "C", 48.9)],
    ],
)
def test_the_right_energy_is_billed(case, name, home, kwh):
    site = case(name)
    if name == "corrected":
        site.settle()
        shutil.copyfile(site.path / "fix.csv", site.path / "meters-fix.csv")
    if name == "join":
        site.edit("households.csv", "A,green", "A,green\nN,mill")
    assert settle(site)[0].billed_kwh[home] == pytest.approx(kwh, abs=0.06)
