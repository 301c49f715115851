import re
from pathlib import Path

import numpy as np
import pytest

from fairfeeder.core.grid import Grid
from fairfeeder.feeders.cables import CABLES, find_cable
from tests.feeders.support import problems, read, written

HEADER = "from_bus,to_bus,cable,length_m\n"
STREET = HEADER + "station,a,NAYY 4x150 SE,150\na,b,NAYY 4x50 SE,80\na,c,48-AL1/8-ST1A 0.4,200\n"


def feeder(tmp_path, text, kv=0.4):
    return read(written(tmp_path / "feeder.csv", text), nominal_kv=kv)


def voltages(found, bus="b", kw=40.0):
    return Grid(found.network, [found.connect(bus)]).flow(np.array([kw]), np.zeros(1)).voltage_pu


@pytest.mark.slow
def test_cables_are_pandapowers_standard_types(tmp_path):
    pp = pytest.importorskip("pandapower")
    net = pp.create_empty_network()
    types = {name: kind for name, kind in net.std_types["line"].items() if find_cable(name)}
    assert len(types) == 19
    for name, kind in types.items():
        stated = kind["r_ohm_per_km"], kind["x_ohm_per_km"], 1000 * kind["max_i_ka"]
        assert find_cable(name)[:3] == pytest.approx(stated), name
    bus = dict(zip(("station", "a", "b", "c"), pp.create_buses(net, 4, 0.4), strict=True))
    pp.create_ext_grid(net, bus["station"])
    pp.create_load(net, bus["b"], 0.04)
    for first, second, name, metres in (row.split(",") for row in STREET.splitlines()[1:]):
        pp.create_line(net, bus[first], bus[second], int(metres) / 1000, name)
    pp.runpp(net, numba=False)
    found = feeder(tmp_path, STREET)
    assert voltages(found) == pytest.approx(net.res_bus.vm_pu.to_numpy(), abs=1e-5)
    assert found.network.max_current_a.tolist() == [270, 142, 210]


def test_the_manual_has_each_low_voltage_cable():
    page = (Path(__file__).parents[2] / "docs/reference/feeders.md").read_text("utf-8")
    rows = re.findall(r"^\| `(.*)` \| ([\d.]+) \| ([\d.]+) \| (\d+) \|$", page, re.MULTILINE)
    listed = {name: tuple(map(float, figures)) for name, *figures in rows}
    assert listed == {name: c[:3] for name, c in CABLES.items() if c.highest_kv == 1}


@pytest.mark.parametrize(
    "name",
    [
        *("nayy 4x150", "NAYY-J 4 x 150 SM", "NAYY 4\u00d7150 mm\u00b2", "NAYY 4x150SE 0.6/1kV"),
        *("Al 150", "150 mm2 Al", "4x150 aluminium", "NAYY 4x1x150", "NAYY_4_150", "E-AY2Y 4*150"),
    ],
)
def test_a_cable_is_known_as_people_write_it(name):
    assert find_cable(name) == CABLES["NAYY 4x150"]


@pytest.mark.parametrize(
    "text",
    [
        "From bus;To bus;Cable;Length (m)\ns;a;Al 150;150,0\na;b;Al 50;80 m\n",
        "from_bus,to_bus,cable,length_m,r_ohm,x_ohm\ns,a,,,0.0312,0.012\na,b,Al 50,80,,\n",
        "from_bus,to_bus,cable,length_m\ns,a,Al 150,300\ns,a,Al 150,300\na,b,Al 50,80\n",
        # Release 0.2.0 passed over such columns, whatever they held.
        "from_bus,to_bus,r_ohm,x_ohm,cable,length_km\ns,a,0.0312,0.012,old,1\na,b,0.05136,0.00664,,\n",
    ],
)
def test_the_same_street_in_other_words(tmp_path, text):
    in_ohms = "from_bus,to_bus,r_ohm,x_ohm\ns,a,0.0312,0.012\na,b,0.05136,0.00664\n"
    expected = voltages(feeder(tmp_path, in_ohms))
    assert voltages(feeder(tmp_path, text)) == pytest.approx(expected, abs=1e-12)


def test_a_row_with_no_cable_places_a_home_and_adds_no_bus(tmp_path):
    found = feeder(tmp_path, STREET + "b,Ash,,0\nstation,birch,,0\n")
    assert list(found.buses) == ["station", "a", "b", "c"]
    assert found.points == {"Ash": "b", "birch": "station"}
    assert found.connect("ash") == found.connect("b")


def test_a_rating_outranks_the_cables_own(tmp_path):
    text = HEADER.strip() + ",max_current_a\ns,a,Al 150,10,200\na,b,Al 150,10,\n"
    assert feeder(tmp_path, text).network.max_current_a.tolist() == [200, 270]


@pytest.mark.parametrize(
    ("row", "said"),
    [
        ("b,d,NAYY 4x15,10", "sizes of NAYY are 50, 70"),
        ("b,d,thick,10", "Write it like NAYY 4x150"),
        ("b,d,NAYZ 4x150,10", "Did you mean NAYY 4x150?"),
        ("b,d,Al 150,", "length_m is empty"),
        ("b,d,Al 150,-3", "length_m is -3"),
        ("b,d,Al 150,0.2 km", "0.2 km"),
        ("b,d,,30", "cable is empty"),
        ("b,c,,0", "in another row too"),
        ("bb,ash,,0", "check the spelling of 'bb'"),
    ],
)
def test_a_bad_row_is_named_with_its_fix(tmp_path, row, said):
    (problem,) = problems(written(tmp_path / "feeder.csv", f"{STREET}{row}\n"), nominal_kv=0.4)
    assert problem.place.startswith("line 5")
    assert said in str(problem)


def test_another_unit_or_voltage_does_not_pass(tmp_path):
    path = written(tmp_path / "feeder.csv", STREET.replace("length_m", "Length (km)"))
    assert "Renaming is not enough" in str(problems(path, nominal_kv=0.4)[0])
    assert "not made for 20 kV" in str(problems(written(path, STREET), nominal_kv=20)[0])
    assert "in kilometres?" in feeder(tmp_path, HEADER + "s,a,Al 150,0.15\n").warnings[0]
    assert feeder(tmp_path, STREET).warnings == ()
