"""The speed benchmark runs and compares answers. No time is asserted."""

from dataclasses import replace

import pytest

pytest.importorskip("casadi")

from benchmarks.speed import processes, solvers
from benchmarks.speed.__main__ import SECTIONS, main
from benchmarks.speed.cases import generated_cases, site_cases
from benchmarks.speed.generated import DAY, write_crowded_site
from benchmarks.speed.sections import Sections


def files_of(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def test_every_solver_gives_the_same_prices_on_a_site(tmp_path):
    pytest.importorskip("pandapower")
    cases = site_cases(write_crowded_site(tmp_path / "site", 100), days=1)
    table = solvers.beside_peers(replace(cases, hours=cases.hours[-1:]), repeats=1, most_hours=1)
    same = {row["Solver"]: row["Same prices"] for row in table.rows}
    assert same == {"ALMA": None, "IPOPT": "1 of 1", "SLSQP": "1 of 1", "pandapower OPF": "1 of 1"}
    assert "\n| pandapower OPF | " in str(table)


def test_a_peer_with_other_prices_is_counted_as_differing():
    cases = generated_cases(12, most=1)
    clearing = cases.clear(cases.hours[0])
    prices = clearing.efficient.dlmp, clearing.chosen.dlmp + 0.001
    record = solvers.race(cases, {"off": lambda interval: (prices, 0)}, repeats=1)["off"]
    assert record.agreement == {"Same prices": "0 of 1", "Largest gap": pytest.approx(0.001)}


def test_generated_feeders_are_congested_and_solved():
    assert solvers.beside_ipopt([37], repeats=1).rows[0]["Same prices"] == "4 of 4"
    rows = solvers.growth("Buses", [(30, 10), (60, 10)], repeats=1).rows
    assert [row["Optimal"] for row in rows] == ["4 of 4"] * 2


@pytest.mark.slow
def test_a_whole_process_is_measured_and_leaves_the_site_alone(tmp_path):
    site = write_crowded_site(tmp_path / "site", 60)
    before = files_of(site)
    planned = processes.plan_day(site, DAY, repeats=1)
    assert planned.size == {"Buses": 37, "Aggregators": 17, "Households": 60}
    assert planned.outcome["Optimal"] == "24 of 24"
    assert planned.outcome["Congested"] > 0
    assert files_of(site) == before


@pytest.mark.slow
def test_a_section_prints_its_table(capsys, monkeypatch):
    pytest.importorskip("pandapower")
    monkeypatch.setattr("os.environ", {})
    assert set(SECTIONS) == {name for name in vars(Sections) if not name.startswith("_")}
    assert main(["--only", "sizes", "--quick"]) == 0
    rows = [line.split("|") for line in capsys.readouterr().out.splitlines() if "4 of 4" in line]
    assert [row[1].strip() for row in rows] == ["37", "100"]


def test_a_missing_site_is_named(tmp_path, capsys, monkeypatch):
    pytest.importorskip("pandapower")
    monkeypatch.setattr("os.environ", {})
    assert main([str(tmp_path / "absent"), "--only", "peers"]) == 2
    assert "absent" in capsys.readouterr().err
