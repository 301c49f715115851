"""pandapower's controllers and phases, and its Excel files, against pandapower itself."""

import sys

import numpy as np
import pandas as pd
import pytest

from fairfeeder.core.controls.settling import settle
from fairfeeder.core.grid import Grid
from fairfeeder.feeders.verify import base_case
from tests.feeders.support import problems, read, voltages

pandapower = pytest.importorskip("pandapower")
control = pytest.importorskip("pandapower.control")
pytestmark = pytest.mark.filterwarnings("ignore:::pandapower")

SWING_KW = (20.0, 260.0, 120.0, -280.0, 0.0)


def street(group="Dyn", **trafo):
    """With all the zero-sequence data."""
    net = pandapower.create_empty_network()
    pandapower.create_buses(net, 4, [20, 20, 0.4, 0.4], name=["grid", "mv", "lv", "end"])
    pandapower.create_ext_grid(net, 0, s_sc_max_mva=80, rx_max=0.2, x0x_max=1.5, r0x0_max=0.2)
    zero = {"r0_ohm_per_km": 0.8, "x0_ohm_per_km": 0.35, "c0_nf_per_km": 120}
    pandapower.create_line_from_parameters(net, 0, 1, 60, 0.6, 0.4, 10, 0.2, **zero)
    pandapower.create_line_from_parameters(net, 2, 3, 0.08, 0.2, 0.08, 250, 0.5, **zero)
    taps = {"tap_side": "hv", "tap_neutral": 0, "tap_min": -6, "tap_max": 6, "tap_pos": 0}
    taps |= {"tap_step_percent": 1.25, "tap_changer_type": "Ratio"}
    zero = {"vk0_percent": 5, "vkr0_percent": 1.2, "mag0_percent": 100, "mag0_rx": 0.1}
    zero |= {"si0_hv_partial": 0.9, "vector_group": group, "shift_degree": 150 * (group != "YNyn")}
    pandapower.create_transformer_from_parameters(
        net, 1, 2, 0.4, 20, 0.4, 1.2, 6, 0.6, 0.2, **(taps | zero | trafo)
    )
    return net


def saved(net, folder):
    pandapower.to_json(net, folder / "net.json")
    return folder / "net.json"


def as_workbook(net, folder):
    """What `to_excel` writes, without its optional writer."""
    with pd.ExcelWriter(folder / "net.xlsx", engine="openpyxl") as writer:
        for name, table in pandapower.io_utils.to_dict_of_dfs(net, False, False).items():
            table.to_excel(writer, sheet_name=name)
    return folder / "net.xlsx"


def swung(net, path, table="trafo", column="tap_pos"):
    """Under each load in turn: our position and voltage, and pandapower's."""
    feeder = read(path)
    grid, load = Grid(feeder.network, [feeder.connect("end")]), pandapower.create_load(net, 3, 0)
    for kw in SWING_KW:
        flow = settle(grid, np.array([kw]), np.zeros(1)).flow
        grid, net.load.loc[load, "p_mw"] = grid.at(flow.positions), kw / 1000
        pandapower.runpp(net, run_control=True, numba=False)
        (ours,) = feeder.network.controls.settings_at(flow.positions)
        yield ours, net[table][column].iloc[0], voltages(feeder, flow)["lv"], net.res_bus.vm_pu[2]


@pytest.mark.parametrize(
    ("trafo", "save"),
    [({}, saved), ({"tap_side": "lv"}, saved), ({"tap_step_percent": -1.25}, as_workbook)],
)
@pytest.mark.slow
def test_a_tap_steps_as_pandapower_steps_it(tmp_path, trafo, save):
    net = street(**trafo)
    control.DiscreteTapControl(net, 0, 0.99, 1.01)
    ours, theirs, our_pu, their_pu = zip(*swung(net, save(net, tmp_path)), strict=True)
    assert ours == theirs and len(set(ours)) > 2
    assert our_pu == pytest.approx(their_pu, abs=1e-7)


@pytest.mark.slow
def test_a_continuous_tap_holds_its_voltage(tmp_path):
    net = street()
    control.ContinuousTapControl(net, 0, 1.005)
    ours, theirs, our_pu, _ = zip(*swung(net, saved(net, tmp_path)), strict=True)
    assert our_pu == pytest.approx([1.005] * len(SWING_KW), abs=1e-3)
    assert ours == pytest.approx(theirs, abs=0.17)


@pytest.mark.slow
def test_a_shunt_steps_as_pandapower_steps_it(tmp_path):
    from pandapower.control.controller.shunt_control import DiscreteShuntController

    net = street()
    pandapower.create_shunt(net, 2, -0.04, step=0, max_step=5)
    DiscreteShuntController(net, 0, 1.0, tol=0.01)
    found = swung(net, saved(net, tmp_path), "shunt", "step")
    ours, theirs, our_pu, their_pu = zip(*found, strict=True)
    assert ours == theirs and len(set(ours)) > 2
    assert our_pu == pytest.approx(their_pu, abs=1e-7)


def lopsided(group="Dyn", **trafo):
    net = street(group, **trafo)
    pandapower.create_asymmetric_load(net, 3, 0.06, 0.01, 0.0, 0.015, 0.002, 0.0)
    pandapower.create_asymmetric_load(net, 2, 0.0, 0.02, 0.005, type="delta")
    pandapower.create_asymmetric_sgen(net, 3, 0.0, 0.0, 0.02)
    pandapower.create_load(net, 3, 0.03, 0.01)
    return net


def assert_same_by_phase(feeder, flow, net):
    pandapower.runpp_3ph(net, numba=False)
    ours = voltages(feeder, flow)
    amperes = dict(zip(feeder.network.currents.names, flow.current_a, strict=True))
    for label, phase in zip("123", "abc", strict=True):
        theirs = net.res_bus_3ph[f"vm_{phase}_pu"].tolist()
        assert [ours[f"{bus}.{label}"] for bus in net.bus.name] == pytest.approx(theirs, abs=1e-6)
        their_amperes = 1000 * net.res_line_3ph[f"i_{phase}_from_ka"][1]
        assert amperes[f"line 1.{label}"] == pytest.approx(their_amperes, abs=0.01)
    imported_kw = 1000 * net.res_ext_grid_3ph[["p_a_mw", "p_b_mw", "p_c_mw"]].sum(axis=1)[0]
    assert flow.import_kw == pytest.approx(imported_kw, abs=0.01)


@pytest.mark.parametrize("group", ["Dyn", "YNyn", "Yzn"])
@pytest.mark.slow
def test_single_phase_loads_agree_with_runpp_3ph(tmp_path, group):
    net = lopsided(group)
    feeder = read(saved(net, tmp_path))
    assert feeder.unbalanced and not feeder.warnings
    assert_same_by_phase(feeder, base_case(feeder), net)


@pytest.mark.slow
def test_a_home_on_one_phase_and_a_tap_that_has_moved_agree_with_runpp_3ph(tmp_path):
    net = lopsided()
    control.DiscreteTapControl(net, 0, 1.02, 1.04)
    feeder = read(saved(net, tmp_path), existing_loads="drop")
    assert [(load.phase, load.kw) for load in feeder.loads][:3] == [("", 30), ("1", 60), ("2", 10)]
    grid = Grid(feeder.network, [feeder.connect("end", "b")])
    flow = settle(grid, np.array([40.0]), np.array([5.0])).flow
    (tap,) = feeder.network.controls.settings_at(flow.positions)
    alone = street(tap_pos=tap)
    pandapower.create_asymmetric_load(alone, 3, p_b_mw=0.04, q_b_mvar=0.005)
    assert tap < 0
    assert_same_by_phase(feeder, flow, alone)


def test_without_zero_sequence_data_the_phases_are_said_to_be_lost(tmp_path):
    net = lopsided()
    net.line["r0_ohm_per_km"] = np.nan
    feeder = read(saved(net, tmp_path), existing_loads="drop")
    assert not feeder.unbalanced
    assert "phases are lost" in feeder.warnings[0] and "line.r0_ohm_per_km" in feeder.warnings[0]
    assert any(note.startswith("20 kW of generation is dropped") for note in feeder.notes)


def test_a_tap_that_pandapower_passes_over_is_named(tmp_path):
    assert not read(saved(street(tap_pos=-2), tmp_path)).warnings
    (warning,) = read(saved(street(tap_pos=-2, tap_changer_type=None), tmp_path)).warnings
    assert "The tap of trafo 0 is off neutral" in warning


@pytest.mark.slow
def test_a_workbook_reads_as_its_json_and_builds_no_class(tmp_path):
    net = lopsided()
    net.bus["geo"] = '{"coordinates": [1.0, 2.0], "type": "Point"}'
    control.DiscreteTapControl(net, 0, 0.99, 1.01)
    path = as_workbook(net, tmp_path)
    feeder = read(path)
    assert voltages(feeder) == pytest.approx(voltages(read(saved(net, tmp_path))), abs=1e-9)
    assert feeder.buses["end"].position == (1.0, 2.0)

    sheets = pd.read_excel(path, sheet_name=None, index_col=0)

    def rewritten():
        with pd.ExcelWriter(path, engine="openpyxl") as writer:
            for name, table in sheets.items():
                table.to_excel(writer, sheet_name=name)
        return path

    named = '{"_module": "this", "_class": "Tap", "_object": "{}"}'
    sheets["controller"]["object"] = sheets["bus"]["geo"] = sheets["line"]["object"] = named
    assert read(rewritten()).network.controls is None
    assert "this" not in sys.modules
    sheets["line"] = sheets["line"].rename(columns={"r_ohm_per_km": "r_ohm"})
    assert "lacks r_ohm_per_km" in problems(rewritten())[0].message
