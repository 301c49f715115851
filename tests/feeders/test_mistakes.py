"""Ordinary files that must be read, and modelling mistakes that must be named."""

import tomllib

import pytest

from fairfeeder.example.starter import write_starter_site
from tests.feeders.support import problems, read, voltages, written

STREET = """\
Set DefaultBaseFrequency=50
New Circuit.lane basekv=10.5
New Transformer.t buses=[sourcebus lv] conns=[delta wye] kvs=[10.5 0.4] kvas=[160 160] xhl=4
New Linecode.cable nphases=3 r1=0.2 x1=0.1 r0=0.8 x0=0.4 units=km normamps=250 basefreq=50
New Line.l bus1=lv bus2=end linecode=cable length=0.3
New Load.home bus1=end.2 phases=1 kv=0.23 kw=9
Set VoltageBases=[10.5 0.4]
CalcVoltageBases
"""


@pytest.fixture
def street(tmp_path):
    pytest.importorskip("opendssdirect")

    def changed(old="", new="", name="m.dss", **keys):
        return read(written(tmp_path / name, STREET.replace(old, new) if old else STREET), **keys)

    return changed


@pytest.mark.parametrize(
    ("old", "new", "name"),
    [
        ("New Line.l ", "! CU_50\0\0\nNew Line.l ", "m.dss"),
        ("=cable ", "=cable\0\0 ", "m.dss"),
        ("", "", "master.txt"),
        ("", "", "Master"),
        (
            "New Load.home",
            "New Loadshape.y npts=9 mult=(file=y.csv)\nNew Load.home yearly=y",
            "m.dss",
        ),
        ("New Load.home", "New Loadshape.y csvfile=gone/y.csv\nNew Load.home daily=y", "m.dss"),
    ],
)
def test_what_opendss_reads_or_a_snapshot_does_not_need_is_read(street, old, new, name):
    feeder = street(old, new, name)
    assert voltages(feeder) == voltages(street()) and not feeder.warnings


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("kv=0.23 ", "", "load.home (12.47 kV where there is 0.231)"),
        ("kv=0.23 ", "kv=0.4 ", "load.home (0.4 kV"),
        ("Set DefaultBaseFrequency=50", "", "solved at 60 Hz, but the data of line.l is for 50 Hz"),
        (" 0.4]", " 0.433]", "rated for 230 V reach 262 V"),
    ],
)
def test_a_mistake_gets_a_warning(street, old, new, words):
    (warning,) = street(old, new).warnings
    assert words in warning


def test_the_base_voltage_is_what_1_pu_is_at_homes_alone(street):
    own = voltages(street(" 0.4]", " 0.433]"))
    feeder = street(" 0.4]", " 0.433]", base_voltage_v=230, max_voltage_pu=1.1)
    assert voltages(feeder)["end.2"] * 230 == pytest.approx(own["end.2"] * 433 / 3**0.5)
    assert voltages(feeder)["sourcebus.1"] == own["sourcebus.1"]
    assert not feeder.warnings
    assert "reach 196 V" in street(base_voltage_v=230, min_voltage_pu=0.85).warnings[0]
    assert not street(min_voltage_pu=0.9, max_voltage_pu=1.1).warnings


def test_a_table_of_lines_has_a_base_voltage_too(tmp_path):
    path = written(tmp_path / "f.csv", "from_bus,to_bus,r_ohm,x_ohm\na,b,0.1,0.1\n")
    assert "set feeder.base_voltage_v = 230" in read(path, nominal_kv=0.433).warnings[0]
    rebased = read(path, nominal_kv=0.433, base_voltage_v=230)
    assert voltages(rebased)["b"] == pytest.approx(433 / 3**0.5 / 230)
    assert "which here is 250 V" in str(problems(path, nominal_kv=0.433, base_voltage_v=400)[0])


def test_generation_that_is_dropped_is_named(street):
    added = "New PVSystem.roof bus1=end kv=0.4 pmpp=35 kva=40\nNew Load.home"
    notes = street("New Load.home", added, existing_loads="drop").notes
    assert any(note.startswith("35 kW of generation") and "pvsystem.roof" in note for note in notes)


@pytest.mark.parametrize("heading", ["r_ohm_per_km", "R (Ohm/km)", "r_pu", "r_mohm"])
def test_no_hint_changes_a_unit(tmp_path, heading):
    path = written(tmp_path / "f.csv", f"from_bus,to_bus,{heading},x_ohm\na,b,0.1,0.1\n")
    (problem,) = problems(path, nominal_kv=0.4)
    assert "Renaming is not enough" in problem.fix and heading in problem.place


@pytest.mark.slow
def test_a_stray_conductor_is_named_and_does_not_widen_the_band(street, tmp_path):
    spur = "New Transformer.s phases=2 buses=[sourcebus.1.2 s.1.2] conns=[delta wye] kvs=[10.5 0.4]"
    feeder = street("New Load.home", f"{spur}\nNew Load.home")
    starter = write_starter_site(tmp_path / "site", feeder.files[0])
    assert any("s.1 (0.58 pu)" in note and "likely a mistake" in note for note in starter.notes)
    assert tomllib.loads(starter.site_file.read_text())["feeder"]["min_voltage_pu"] == 0.95
