"""Models whose voltage bases, earthing or switches are not what they seem."""

import numpy as np
import pytest

from fairfeeder.core.errors import InputError
from fairfeeder.core.grid import Grid
from tests.feeders.opendss_models import BASE, FEATURES, assert_matches_opendss, model
from tests.feeders.support import (
    compiled,
    opendss_voltages,
    problems,
    read,
    solve_at_constant_power,
    voltages,
    written,
)

HIGH_LEG = """
    New Transformer.ab phases=1 windings=3 buses=[a.1 lv.1.0 lv.0.2] kvs=[7.2 0.12 0.12] xhl=2
    New Transformer.ca phases=1 buses=[a.3 lv.3.1] kvs=[7.2 0.24] xhl=2
    New Load.motor bus1=lv conn=delta kv=0.24 kw=80"""
OPEN_DELTA = """
    New Transformer.one phases=1 buses=[a.1 lv.1.2] kvs=[7.2 4.16] kvas=[500 500]
    New Transformer.two like=one buses=[a.2 lv.2.3]
    New Load.d bus1=lv conn=delta kv=4.16 kw=200"""
BOOSTED = """
    New Transformer.t buses=[a lv] kvs=[12.47 4.16] taps=[0.95 1.1]
    New Capacitor.c bus1=lv kv=4.16 kvar=2000"""
UNEARTHED = """
    New Transformer.t buses=[a d.1.2.3.4] conns=[delta wye] kvs=[12.47 4.16] kvas=[900 900]
    New Line.d d e linecode=oh length=1 units=km
    New Load.e bus1=e kv=4.16 kw=400
"""


def volts_in_opendss(engine, name):
    bus, *nodes = name.split(".")
    engine.Circuit.SetActiveBus(bus)
    phasors = np.array(engine.Bus.Voltages()).view(complex)
    at = dict(zip(map(str, engine.Bus.Nodes()), phasors, strict=True))
    return abs(at[nodes[0]] - (at[nodes[1]] if nodes[1:] else 0))


@pytest.mark.parametrize(
    ("parts", "bases", "nominal_volts", "named"),
    [
        (FEATURES["split-phase"], "12.47 0.24", {"lv.1": 120, "lv.2": 120}, True),
        (FEATURES["split-phase"], "12.47 0.48", {"lv.1": 120}, True),
        (FEATURES["split-phase"], "12.47", {"lv.1": 120}, True),
        (FEATURES["split-phase"], "7.2 0.12", {"lv.1": 120, "a.1": 7200}, True),
        (HIGH_LEG, "12.47 0.24", {"lv.1": 120, "lv.3": 207.85}, True),
        (OPEN_DELTA, "", {"lv.1.2": 4160, "lv.1.3": 4160, "a.1": 7200}, True),
        (BOOSTED, "12.47 4.16", {"lv.1": 2401.8}, False),
    ],
    ids=["240", "480", "left out", "to neutral", "high leg", "open delta", "truly high"],
)
def test_one_per_unit_is_what_the_transformers_deliver(
    tmp_path, parts, bases, nominal_volts, named
):
    ending = f"Set voltagebases=[{bases}]\nCalcv" if bases else ""
    path = written(tmp_path / "master.dss", f"{BASE}{parts}\n{ending}\n")
    feeder = read(path)
    found = voltages(feeder)
    with compiled(path) as engine:
        solve_at_constant_power(engine)
        for name, nominal in nominal_volts.items():
            assert found[name] == pytest.approx(volts_in_opendss(engine, name) / nominal, abs=2e-4)
    assert not feeder.unsupplied
    assert any("voltage base is missing or" in note for note in feeder.notes) == named


def test_a_home_returns_through_a_neutral_that_is_numbered_like_a_phase(tmp_path):
    service = "New Line.s end.3.4 home.1.2 phases=2 r1=0.05 x1=0.01 r0=0.05 x0=0.01\nCalcv\n"
    path = model(tmp_path, "four-wire", service)
    feeder = read(path)
    flow = Grid(feeder.network, [feeder.connect("home")]).flow(np.array([9.0]), np.zeros(1))
    with compiled(path) as engine:
        engine.Text.Command("New Load.new phases=1 bus1=home.1.2 kv=0.23 kw=9 kvar=0")
        solve_at_constant_power(engine)
        expected = opendss_voltages(engine, ["home.1"], neutral="2")["home.1"]
    assert voltages(feeder, flow)["home.1"] == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("loads", ["keep", "drop"])
def test_an_open_conductor_is_dead_whatever_is_induced_on_it(tmp_path, loads):
    lateral = (
        "New Line.b a b r1=0.1 x1=0.1 c1=12 c0=3\nOpen Line.b 1 2\n"
        "New Load.cut bus1=b.2 phases=1 kv=7.2 kw=30\nCalcv\n"
    )
    feeder = read(model(tmp_path, after=lateral), existing_loads=loads)
    assert list(feeder.buses["b"].phases) == ["1", "3"]
    assert ("dead conductors: load.cut" in " ".join(feeder.notes)) == (loads == "keep")
    with pytest.raises(InputError, match="no phase connection"):
        feeder.connect("b", "2")


def test_a_wye_load_with_no_earth_to_return_to(tmp_path):
    feeder = read(written(tmp_path / "bare.dss", BASE + UNEARTHED))
    delta = assert_matches_opendss(model(tmp_path, after=f"{UNEARTHED}~ conn=delta\nCalcv"))
    assert voltages(feeder) == pytest.approx(voltages(delta), abs=1e-4)
    lopsided = f"{UNEARTHED}New Load.one bus1=e.1 phases=1 kv=2.4 kw=5 model=2\nCalcv"
    assert (
        "no winding is earthed: load.one." in problems(model(tmp_path, after=lopsided))[0].message
    )


def test_a_fault_and_a_blown_fuse_are_followed_and_named(tmp_path):
    path = model(tmp_path, after="New Fault.leak bus1=a.1 r=200\nNew Fault.off a enabled=no")
    feeder = read(path)
    with compiled(path) as engine:
        solve_at_constant_power(engine)
        assert voltages(feeder) == pytest.approx(opendss_voltages(engine, voltages(feeder)))
    assert "stays there: fault.leak." in feeder.notes[0]
    fused = (
        "New Line.b a b switch=y\nNew Fuse.small Line.b 1\nNew Load.b bus1=b kv=12.47 kw=900\n"
        "New Fuse.large Line.main 1 ratedcurrent=900\nCalcv"
    )
    feeder = read(model(tmp_path, after=fused), existing_loads="drop")
    assert feeder.unsupplied == {"b"}
    assert "tripped by the file's loads: fuse.small." in " ".join(feeder.notes)
