"""Regulators and capacitors, against OpenDSS with its own controls acting."""

from datetime import date

import numpy as np
import pytest

from fairfeeder.core.controls.settling import settle
from fairfeeder.core.market.clearing import clear_interval
from fairfeeder.core.market.terms import Households
from tests.feeders.opendss_models import model, opendss_model
from tests.feeders.replay import (
    RULES,
    add_aggregators,
    cleared_day,
    highest_loading,
    homes_on,
    named_settings,
    positions_in,
    set_positions,
    solve_in_opendss,
)
from tests.feeders.support import compiled, read, written

pytest.importorskip("opendssdirect")

FEEDER = """\
New Circuit.c basekv=12.47 bus1=src MVAsc3=150 MVAsc1=130
New Linecode.oh nphases=3 r1=0.35 x1=0.42 r0=0.7 x0=1.25 units=km
New Line.up bus1=src bus2=a linecode=oh length=4 units=km
{transformer}
New Line.down bus1=b bus2=c linecode=oh length=3 units=km
New Load.three bus1=c kv=12.47 kw=1500
New Load.one phases=1 bus1=c.1.2 conn=delta kv=12.47 kw=500
{controls}
Set VoltageBases=[12.47]
CalcVoltageBases
"""
WYE = "New Transformer.t buses=[a b] kvs=[12.47 12.47] kvas=[6000 6000] xhl=0.5"
REGULATOR = "New RegControl.r transformer=t winding=2 vreg=122 band=2 ptratio=60 ctprim=200"
BANK = "New Capacitor.k bus1=c kv=12.47 kvar=600"
SWITCH = "New CapControl.k capacitor=k element=line.down"
KINDS = {
    "line drop": (WYE, f"{REGULATOR} r=3 x=4"),
    "scalar drop": (WYE, f"{REGULATOR} ldc_z=4"),
    "highest phase": (WYE, f"{REGULATOR} ptphase=max r=2"),
    "lowest phase": (WYE, f"{REGULATOR} ptphase=min"),
    "third phase": (WYE, f"{REGULATOR} ptphase=3 x=4 maxtapchange=1"),
    "remote bus": (WYE, f"{REGULATOR} bus=c.2"),
    "first house": (WYE, f"{REGULATOR} r=6 x=6 vlimit=124"),
    "other winding": (WYE, f"{REGULATOR} tapwinding=1"),
    "few taps": (f"{WYE} wdg=2 numtaps=8 maxtap=1.04 mintap=0.96", REGULATOR),
    "stiff": (f"{WYE} xhl=0.0001 %loadloss=0.00001", f"{REGULATOR} r=3 x=4"),
    "delta": (f"{WYE} conns=[delta delta]", f"{REGULATOR} ptratio=104 r=2 x=3"),
    "wye to delta": (f"{WYE} conns=[wye delta] leadlag=lead", f"{REGULATOR} ptratio=104 r=2 x=3"),
    "autotransformer": (
        "Vsource.source.basekv=24.94\nNew AutoTrans.t buses=[a b] kvs=[24.94 12.47] "
        "kvas=[6000 6000] xhx=9",
        f"{REGULATOR} r=3",
    ),
    "voltage switch": (WYE, f"{BANK}\n{SWITCH} type=voltage ptratio=60 on=117 off=121"),
    "current switch": (WYE, f"{BANK}\n{SWITCH} type=current ctratio=1 on=80 off=60 ctphase=max"),
    "steps": (WYE, f"{BANK} numsteps=3\n{SWITCH} type=kvar on=150 off=-120"),
    "power factor": (WYE, f"{BANK} kvar=400\n{SWITCH} type=pf on=0.97 off=-0.96"),
    "delta bank": (WYE, f"{BANK} conn=delta\n{SWITCH} type=voltage ptratio=104 on=117 off=121"),
    "floating star": (WYE, f"{BANK} bus2=c.4.4.4\n{SWITCH} type=kvar on=400 off=-350"),
    "override": (
        WYE,
        f"{BANK}\n{SWITCH} type=kvar on=9000 off=-9000 voltoverride=y vmin=117 vmax=121",
    ),
    "both": (
        WYE,
        f"{REGULATOR} r=2\n{BANK}\n{SWITCH} type=kvar on=400 off=-350 delay=5 deadtime=0",
    ),
}
SHARES = (0.1, 0.6, 1.2, 0.8, 0.3, -0.5, -1.2, 0.05)


def small(folder, transformer, controls):
    return written(folder / "m.dss", FEEDER.format(transformer=transformer, controls=controls))


def swung(path, shares=SHARES):
    """Under each share of the file's loads in turn: our positions, and OpenDSS's."""
    feeder = read(path, existing_loads="drop")
    places, grid = homes_on(feeder, (0.9, 1.1))
    with compiled(path) as engine:
        add_aggregators(engine, feeder, places)
        for share in shares:
            power_kw = share * np.array([load.kw for load in feeder.loads])
            flow = settle(grid, power_kw, 0.4 * np.maximum(power_kw, 0)).flow
            grid = grid.at(flow.positions)
            found = solve_in_opendss(engine, feeder, power_kw, 0.4 * np.maximum(power_kw, 0), True)
            yield named_settings(feeder, flow.positions), positions_in(engine), flow, found


@pytest.mark.parametrize("kind", KINDS)
def test_each_kind_of_control_moves_as_opendss_moves_it(tmp_path, kind):
    seen = set()
    for ours, theirs, flow, voltages in swung(small(tmp_path, *KINDS[kind])):
        assert ours == theirs
        if kind != "autotransformer":  # Its source's side has no voltage base in OpenDSS.
            assert flow.voltage_pu == pytest.approx(voltages, abs=1e-6)
        seen.add(tuple(ours.values()))
    assert len(seen) > 1


@pytest.mark.parametrize("mode", ["cogen=y revvreg=118", "reversible=y revneutral=y"])
def test_a_regulator_changes_its_aim_when_power_flows_back(tmp_path, mode):
    path = small(tmp_path, WYE, f"{REGULATOR} vreg=126 revdelay=1 {mode}")
    (forward, *_), (ours, theirs, *_) = swung(path, (0.5, -0.3))
    assert ours == theirs
    assert ours["regcontrol.r"] < forward["regcontrol.r"] - 8


@pytest.mark.parametrize(
    ("name", "size"),
    [("town", 1.2), ("13Bus/IEEE13Nodeckt.dss", 1.0), ("123Bus/IEEE123Master.dss", 1.3)],
)
@pytest.mark.parametrize("day", [date(2025, 6, 11), date(2025, 1, 15)], ids=["sunny", "winter"])
@pytest.mark.slow
def test_nothing_moves_and_no_limit_breaks_when_a_day_is_put_back(tmp_path, name, size, day):
    path = opendss_model(name, tmp_path)
    feeder = read(path, existing_loads="drop")
    (places, grid), seen = homes_on(feeder, (0.95, 1.05)), set()
    with compiled(path) as engine:
        add_aggregators(engine, feeder, places)
        for agents, clearing in cleared_day(feeder, grid, day, size):
            assert (clearing.status, clearing.hunting) == ("optimal", ())
            load = clearing.chosen.power_kw, RULES.reactive_kvar(agents.demand_kw)
            # OpenDSS first comes from the hour before, and then starts at the stored positions.
            for _ in range(2):
                found = solve_in_opendss(engine, feeder, *load, acting=True)
                assert positions_in(engine) == named_settings(feeder, clearing.positions)
                set_positions(engine, named_settings(feeder, clearing.positions))
            assert found == pytest.approx(clearing.chosen.flow.voltage_pu, abs=1e-6)
            assert 0.95 - 1e-5 <= found.min() <= found.max() <= 1.05 + 1e-5
            assert highest_loading(engine, feeder) <= 1.0001
            seen.add(clearing.positions)
    assert len(seen) > 4


def test_a_capacitor_that_would_hunt_takes_the_position_that_keeps_the_limits(tmp_path):
    # In, it lifts the voltage past where it goes out; out, the voltage falls to where it comes in.
    controls = f"{BANK} kvar=2500\n{SWITCH} terminal=2 type=voltage ptratio=60 on=119 off=120"
    feeder = read(small(tmp_path, WYE, controls), existing_loads="drop")
    homes = Households(np.arange(2), np.array([900.0, 0.0]), np.zeros(2), np.full(2, 0.2))
    for band, steps in (((0.95, 1.01), 0), ((0.99, 1.05), 1)):
        clearing = clear_interval(homes_on(feeder, band)[1], homes, 0.1, RULES)
        assert (clearing.status, clearing.positions) == ("optimal", (steps,))
        assert clearing.hunting == ("capcontrol.k",)
        assert (
            "would hunt: capcontrol.k. The stored positions keep the limits" in clearing.notes[-1]
        )
        assert clearing.chosen.dlmp.max() < 0.11


def test_a_control_that_cannot_be_followed_is_frozen_and_named(tmp_path):
    feeder = read(small(tmp_path, WYE, f"{REGULATOR}\n{BANK}\n{SWITCH} type=time on=7 off=21"))
    assert [control.name for control in feeder.network.controls.members] == ["regcontrol.r"]
    assert "frozen" in feeder.warnings[0] and "capcontrol.k" in feeder.warnings[0]
    assert read(model(tmp_path)).network.controls is None
