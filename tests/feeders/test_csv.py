import math
import pickle

import numpy as np
import pytest
from pydantic import ValidationError

from fairfeeder.core.errors import InputError
from fairfeeder.core.grid import Grid
from fairfeeder.feeders.csv import Line, feeder_from_lines
from fairfeeder.feeders.describe import describe_feeder
from fairfeeder.feeders.settings import FeederSettings
from tests.feeders.support import problems, read, written

HEADER = "from_bus,to_bus,r_ohm,x_ohm,max_current_a\n"
STREET = HEADER + "station,007,0.1,0.05,200\n007,Süd,0.2,0.1,\n"


def flow_of(feeder, bus, kw, kvar=0.0):
    return Grid(feeder.network, [feeder.connect(bus)]).flow(np.array([kw]), np.array([kvar]))


def test_one_line_matches_the_closed_form():
    r, x, watts, var, volts = 0.2, 0.1, 30e3, 10e3, 1.02 * 400
    flow = flow_of(feeder_from_lines([("a", "b", r, x, 100)], 0.4, 1.02), "b", 30.0, 10.0)
    middle = volts**2 / 2 - r * watts - x * var
    far = math.sqrt(middle + math.sqrt(middle**2 - (r**2 + x**2) * (watts**2 + var**2)))
    amperes = math.hypot(watts, var) / far / math.sqrt(3)
    assert flow.voltage_pu == pytest.approx([1.02, far / 400], abs=1e-12)
    assert flow.current_a == pytest.approx([amperes])
    assert flow.losses_kw == pytest.approx(3 * amperes**2 * r / 1000)


@pytest.mark.parametrize("ohms", [0, 1e-9, 1e-6])
def test_a_line_without_impedance_carries_its_current_and_loses_nothing(ohms):
    plain = flow_of(feeder_from_lines([("a", "c", 2, 1)], 20), "c", 900.0)
    lines = [("a", "a2", ohms, 0), ("a2", "b", 2, 1), ("b", "c", ohms, 0, 30)]
    joined = flow_of(feeder_from_lines(lines, 20), "c", 900.0)
    assert joined.current_a == pytest.approx([plain.current_a[0]] * 3, rel=1e-8)
    assert joined.losses_kw == pytest.approx(plain.losses_kw, abs=1e-5)


@pytest.mark.parametrize("seed", range(5))
def test_random_meshes_do_not_depend_on_row_order_and_conserve_power(seed):
    random = np.random.default_rng(seed)
    ends = [(random.integers(bus), bus) for bus in [*range(1, 30), 12, 25]]
    lines = [Line(f"n{a}", f"n{b}", *random.uniform(0.01, 0.3, 2)) for a, b in ends]
    flow = flow_of(feeder_from_lines(lines, 11), "n29", 2000.0, 500.0)
    shuffled = [lines[index] for index in random.permutation(len(lines))]
    again = flow_of(feeder_from_lines(shuffled, 11), "n29", 2000.0, 500.0)
    assert np.sort(again.voltage_pu) == pytest.approx(np.sort(flow.voltage_pu), abs=1e-11)
    heat_kw = 3 * flow.current_a**2 @ [line.r_ohm for line in lines] / 1000
    assert flow.losses_kw == pytest.approx(heat_kw, abs=1e-6)


def test_the_feeder_names_its_parts(tmp_path):
    path = written(tmp_path / "feeder.csv", STREET)
    feeder = pickle.loads(pickle.dumps(read(path, nominal_kv=0.4)))
    assert feeder.files == (path,)
    assert [name for name, bus in feeder.buses.items() if bus.is_source] == ["station"]
    assert feeder.buses["Süd"].distance_ohm == pytest.approx(math.hypot(0.3, 0.15))
    assert feeder.bus_of_voltage["Süd"] == "Süd"
    assert feeder.branch_of_current["007-Süd"].to_bus == "Süd"
    assert feeder.network.max_current_a.tolist() == [200, math.inf]
    assert feeder.notes == ("Branches with no rating have no current limit: 007-Süd.",)


def test_a_spreadsheets_export_reads_the_same(tmp_path):
    text = "Our street\n\nFrom bus;To bus;R (ohm);X (ohm);Max current (A)\n"
    text += "station;007;0,1;0,05;200\n 007 ;Süd;0,2;0,1;n/a\n;;;;\n"
    (tmp_path / "saved.csv").write_bytes(text.replace("\n", "\r\n").encode("utf-16"))
    saved = read(tmp_path / "saved.csv", nominal_kv=0.4)
    clean = read(written(tmp_path / "clean.csv", STREET), nominal_kv=0.4)
    assert saved.buses == clean.buses
    assert (saved.network.admittance != clean.network.admittance).nnz == 0


def test_every_problem_is_listed_with_its_line(tmp_path):
    rows = "a,b,-1,0,10\nb,b,1,1,10\nb,c,,1,0\nc,d,one,1,5\nx,y,1,1,5\nz,d,1,1,5\n"
    found = problems(written(tmp_path / "feeder.csv", HEADER + rows))
    for place, words in [
        ("line 2", "r_ohm is -1"),
        ("line 3", "to itself"),
        ("line 4", "r_ohm is empty"),
        ("line 4", "max_current_a is 0"),
        ("line 5", "one"),
        ("line 6", "disconnected"),
        ("line 7", "only one can be the source"),
        ("", "does not state its voltage"),
    ]:
        assert any(p.place.startswith(place) and words in p.message for p in found), (words, found)
    assert all(problem.file.endswith("feeder.csv") for problem in found)


@pytest.mark.parametrize(
    ("name", "text", "keys", "words"),
    [
        ("f.csv", HEADER + "a,b,1,1,\nb,a,1,1,\n", {"nominal_kv": 1}, "none is the source"),
        ("f.csv", STREET, {"nominal_kv": 400}, "did you mean 0.4?"),
        ("f.glm", "", {}, "not a known feeder format"),
        ("f.m", "", {"nominal_kv": 1}, "states its own voltages"),
    ],
)
def test_refusals_name_the_cause(tmp_path, name, text, keys, words):
    assert words in str(problems(written(tmp_path / name, text), **keys)[0])


def test_a_missing_file_suggests_its_neighbour(tmp_path):
    written(tmp_path / "feeder.csv", STREET)
    assert problems(tmp_path / "feder.csv")[0].fix == "Did you mean 'feeder.csv'?"


def test_a_missing_library_names_its_extra(tmp_path, monkeypatch):
    monkeypatch.setattr("fairfeeder.feeders.read.find_spec", lambda module: None)
    assert "[opendss]" in problems(written(tmp_path / "master.dss", ""))[0].fix


def test_connecting_suggests_a_bus_and_refuses_a_phase():
    feeder = feeder_from_lines([("station", "north", 1, 1)], 0.4)
    assert feeder.locate(" NORTH ", "abc") == ("north", "")
    with pytest.raises(InputError, match="Did you mean 'north'"):
        feeder.connect("nroth")
    with pytest.raises(InputError, match="balanced"):
        feeder.connect("north", "1")


def test_the_description_names_a_limit_broken_before_the_market():
    feeder = feeder_from_lines([("a", "b", 1, 1)], 0.4, source_voltage_pu=1.06)
    broken, cause = describe_feeder(feeder, FeederSettings(path="f")).broken_limits
    assert "The source itself is at 1.0600 pu" in cause
    assert "above 1.05 pu" in broken
    assert "b (1.0600)" in broken
    assert not describe_feeder(feeder, FeederSettings(path="f", max_voltage_pu=1.06)).broken_limits


@pytest.mark.parametrize("keys", [{"nominal_kV": 1}, {"min_voltage_pu": 1.1}, {"nominal_kv": 0}])
def test_settings_refuse_nonsense(keys):
    with pytest.raises(ValidationError):
        FeederSettings(path="f.csv", **keys)
