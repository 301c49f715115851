import json
import sys

import numpy as np
import pytest

from fairfeeder.core.grid import Grid
from fairfeeder.feeders.verify import base_case
from tests.feeders.support import problems, read, written
from tests.support.shared import shared_path

pandapower = pytest.importorskip("pandapower")
networks = pytest.importorskip("pandapower.networks")
pytestmark = pytest.mark.filterwarnings("ignore:::pandapower")


def awkward():
    """Two sources, a mesh, and most kinds of element, with buses numbered out of order."""
    net = pandapower.create_empty_network()
    for index, kv in {7: 110, 3: 20, 12: 20, 5: 20, 9: 20, 20: 20, 21: 0.4, 30: 20, 31: 20}.items():
        pandapower.create_bus(net, kv, index=index, name="twin" if index in (5, 9) else f"b{index}")
    pandapower.create_ext_grid(net, 7, 1.02, va_degree=150)
    pandapower.create_ext_grid(net, 20, 1.01)
    pandapower.create_transformer(net, 7, 3, "25 MVA 110/20 kV", tap_pos=2, parallel=2, df=0.8)
    pandapower.create_transformer(net, 9, 21, "0.4 MVA 20/0.4 kV", tap_pos=-1)
    cable = "NA2XS2Y 1x95 RM/25 12/20 kV"
    for first, second in ((12, 5), (5, 9), (9, 20), (12, 9), (5, 20), (3, 9), (5, 31)):
        pandapower.create_line(net, first, second, 2.5, cable, df=0.9, parallel=1 + (first == 5))
    net.line.loc[5, "in_service"] = False
    net.bus.loc[31, "in_service"] = False
    pandapower.create_switch(net, 20, 4, "l", closed=False)
    pandapower.create_switch(net, 3, 12, "b", z_ohm=0.01, in_ka=0.6)
    pandapower.create_switch(net, 9, 30, "b", closed=False)
    pandapower.create_shunt(net, 5, q_mvar=-0.3, step=2, max_step=3)
    pandapower.create_ward(net, 9, 0.1, 0.05, 0.2, 0.1)
    pandapower.create_load(net, 21, 0.3, 0.1, scaling=0.8)
    pandapower.create_load(net, 20, 0.5, 0.1)
    pandapower.create_load(net, 30, 1)
    pandapower.create_load(net, 5, 4, 1, const_z_p_percent=50)
    pandapower.create_load(net, 5, 40, in_service=False)
    pandapower.create_sgen(net, 9, 1)
    pandapower.create_gen(net, 5, 0.7, vm_pu=1.0)
    pandapower.create_gen(net, 20, 0.2, vm_pu=1.01)
    pandapower.create_storage(net, 12, 0.2, 1)
    pandapower.create_motor(net, 12, 0.1, 0.9)
    return net


def with_compensator():
    net = pandapower.create_empty_network()
    near, far = pandapower.create_buses(net, 2, 110)
    pandapower.create_ext_grid(net, near)
    pandapower.create_line(net, near, far, 20, "149-AL1/24-ST1A 110.0")
    pandapower.create_load(net, far, 20, 10)
    pandapower.create_svc(net, far, 1, -10, set_vm_pu=1.0, thyristor_firing_angle_degree=145)
    return net


def saved(net, folder):
    pandapower.to_json(net, str(folder / "net.json"))
    return folder / "net.json"


def solve(net):
    pandapower.runpp(net, numba=False, voltage_depend_loads=False, tolerance_mva=1e-9)


def assert_matches(feeder, flow, net):
    by_name = net.bus.name.notna().all() and net.bus.name.is_unique
    names = (net.bus.name if by_name else net.bus.index.to_series()).astype(str)
    expected = {names[bus]: size for bus, size in net.res_bus.vm_pu.dropna().items()}
    found = {name: flow.voltage_pu[bus.voltage_rows[0]] for name, bus in feeder.buses.items()}
    assert found == pytest.approx(expected, abs=1e-7)
    assert flow.import_kw == pytest.approx(1000 * net.res_ext_grid.p_mw.sum(), abs=1e-2)
    loading = 100 * flow.current_a / feeder.network.max_current_a
    theirs = {}
    for table, ends in (("line", ["from_bus", "to_bus"]), ("trafo", ["hv_bus", "lv_bus"])):
        rows = zip(net[table][ends].to_numpy(), net[f"res_{table}"].loading_percent, strict=True)
        for (first, second), percent in rows:
            theirs.setdefault((names[first], names[second]), []).append(percent)
    for branch in feeder.branches:
        if alike := theirs.get((branch.from_bus, branch.to_bus)):
            ours = loading[list(branch.current_rows)].max()
            assert np.nanmin(np.abs(np.array(alike) - ours)) < 0.005
    tables = [net[f"res_{table}"].loading_percent for table in ("line", "trafo", "trafo3w")]
    assert loading.max() == pytest.approx(np.nanmax(np.concatenate(tables)), abs=0.005)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["example_2.14.11", "mv_oberrhein"])
def test_samples_match_pandapower(name):
    path = shared_path(f"data/feeders/pandapower/{name}.json")
    feeder, net = read(path), pandapower.from_json(str(path))
    solve(net)
    assert_matches(feeder, base_case(feeder), net)


@pytest.mark.slow
@pytest.mark.parametrize(
    "make",
    [
        awkward,
        with_compensator,
        networks.example_multivoltage,
        networks.case30,
        lambda: networks.create_cigre_network_mv("all"),
    ],
)
def test_other_networks_match_pandapower(tmp_path, make):
    net = make()
    feeder = read(saved(net, tmp_path))
    solve(net)
    assert_matches(feeder, base_case(feeder), net)


def test_households_take_the_place_of_dropped_loads(tmp_path):
    net = awkward()
    feeder = read(saved(net, tmp_path), existing_loads="drop", source_voltage_pu=1.03)
    grid = Grid(feeder.network, [feeder.connect("b21"), feeder.connect("20")])
    flow = grid.flow(np.array([-250.0, 100.0]), np.array([30.0, 0.0]))
    for table in ("load", "sgen", "gen", "storage", "motor"):
        net[table]["in_service"] = False
    net.ext_grid["vm_pu"] = 1.03
    pandapower.create_loads(net, [21, 20], [-0.25, 0.1], [0.03, 0])
    solve(net)
    assert_matches(feeder, flow, net)
    assert sorted(load.kw for load in feeder.loads) == pytest.approx([240, 500, 4000])


def test_notes_name_what_is_approximated_or_left_out(tmp_path):
    feeder = read(saved(awkward(), tmp_path))
    notes = " ".join(feeder.notes)
    assert all(
        part in notes for part in ("gen 0 and gen 1", "voltage: load 3", "left out: 30 and 31")
    )
    names = {branch.name for branch in feeder.branches}
    assert names == {"trafo 0", "trafo 1", "switch 1", *(f"line {index}" for index in range(4))}


# pandas' JSON parser drops half of a surrogate pair, where Python's keeps it.
@pytest.mark.parametrize("mark", ["", "\ud800"], ids=["plain", "broken escape"])
def test_no_class_that_a_file_names_is_imported_or_built(tmp_path, monkeypatch, mark):
    written(tmp_path / "own_controller.py", "class Controller:\n    pass\n")
    monkeypatch.syspath_prepend(tmp_path)
    custom = {f"_module{mark}": "own_controller", f"_class{mark}": "Controller", "_object": "{}"}
    path = saved(networks.panda_four_load_branch(), tmp_path)
    plain = base_case(read(path))
    document = json.loads(path.read_text())
    buses = json.loads(document["_object"]["bus"]["_object"])
    buses["data"][0][buses["columns"].index("zone")] = custom
    document["_object"]["bus"]["_object"] = json.dumps(buses)
    document["_object"]["extra"] = {"nested": [custom]}
    flow = base_case(read(written(path, json.dumps(document))))
    assert "own_controller" not in sys.modules
    assert flow.voltage_pu.tolist() == plain.voltage_pu.tolist()


def test_a_table_of_elements_that_cannot_be_read_is_not_taken_for_empty(tmp_path):
    path = saved(networks.panda_four_load_branch(), tmp_path)
    document = json.loads(path.read_text())
    document["_object"]["load"] |= {"_module": "geopandas.geodataframe", "_class": "GeoDataFrame"}
    (problem,) = problems(written(path, json.dumps(document)))
    assert (problem.place, problem.message) == ("load", "This table is not a plain DataFrame.")


def test_empty_powers_can_be_dropped_and_a_rating_of_nothing_is_none(tmp_path):
    net = networks.panda_four_load_branch()
    net.load["q_mvar"] = np.nan
    net.line.loc[1, "df"] = 0.0
    feeder = read(saved(net, tmp_path), existing_loads="drop")
    assert feeder.network.max_current_a.min() > 0
    assert feeder.notes == ("Branches with no rating have no current limit: line2.",)


def test_frozen_controllers_are_named_and_not_run(tmp_path):
    from pandapower.control import DiscreteTapControl

    net = awkward()
    DiscreteTapControl(net, 0, 1.04, 1.06)
    feeder = read(saved(net, tmp_path), controls="frozen")
    solve(net)
    assert_matches(feeder, base_case(feeder), net)
    assert feeder.network.controls is None
    assert "controller 0 (DiscreteTapControl)" in feeder.warnings[0]


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ('{"bus":\n [', "line 2: This is not valid JSON"),
        ("[1, 2]", "not a pandapower network"),
        ('{"bus": 3}', "cannot load"),
    ],
)
def test_other_files_are_refused(tmp_path, text, words):
    assert words in str(problems(written(tmp_path / "net.json", text))[0])


@pytest.mark.parametrize(
    ("table", "column", "value", "words"),
    [
        ("ext_grid", "in_service", False, "has no source"),
        ("load", "p_mw", 50.0, "finds no solution"),
        ("load", "q_mvar", np.nan, "empty for load 0, load 1"),
        ("line", "to_bus", 99, "cannot solve"),
    ],
)
def test_networks_that_cannot_be_solved_are_refused(tmp_path, table, column, value, words):
    net = networks.panda_four_load_branch()
    net[table][column] = value
    assert words in problems(saved(net, tmp_path))[0].message
