"""Small OpenDSS models, and the check of one against OpenDSS itself."""

from textwrap import dedent

import pytest

from fairfeeder.feeders.verify import base_case
from tests.feeders.support import (
    compiled,
    opendss_voltages,
    read,
    solve_at_constant_power,
    voltages,
    written,
)
from tests.support.shared import shared_path

BASE = """\
Clear
New Circuit.town basekv=12.47 pu=1.02 bus1=src MVAsc3=200 MVAsc1=180
New Linecode.oh nphases=3 r1=0.3 x1=0.4 r0=0.6 x0=1.2 c1=9 c0=4 units=km
New Line.main bus1=src bus2=a linecode=oh length=2 units=km
New Load.town bus1=a kv=12.47 kw=900 pf=0.9 model=2
"""
BASES = "Set voltagebases=[12.47 4.16 0.4 0.208]\nCalcv\n"
FEATURES = {
    "four-wire": """
        New Transformer.t buses=[a lv.1.2.3.4] conns=[delta wye] kvs=[12.47 0.4] kvas=[250 250]
        New Reactor.earth phases=1 bus1=lv.4 r=5 x=0
        New Linecode.cable nphases=4 units=km rmatrix=[.3|.05 .3|.05 .05 .3|.05 .05 .05 .3]
        ~ xmatrix=[.8|.7 .8|.7 .7 .8|.7 .7 .7 .8] cmatrix=[0|0 0|0 0 0|0 0 0 0] normamps=400
        New Line.street phases=4 bus1=lv.1.2.3.4 bus2=end.1.2.3.4 linecode=cable length=0.3
        New Load.home phases=1 bus1=end.2.4 kv=0.23 kw=20
        New Load.shop bus1=end.1.2.3.4 kv=0.4 kw=30""",
    "split-phase": """
        New Line.tap phases=1 bus1=a.3 bus2=pole.3 r1=0.2 x1=0.2 r0=0.2 x0=0.2
        New Transformer.t phases=1 windings=3 buses=[pole.3 lv.1.0 lv.0.2] kvs=[7.2 0.12 0.12]
        ~ kvas=[50 25 25] xhl=2 xht=2 xlt=1.4 %imag=0.5 %noloadloss=0.2
        New Load.lamp phases=1 bus1=lv.1 kv=0.12 kw=3
        New Load.stove phases=1 bus1=lv.1.2 kv=0.24 kw=9
        New Load.both phases=2 bus1=lv.1.2 kv=0.208 kw=5""",
    "floating-delta": """
        New Transformer.t buses=[a d] conns=[wye delta] kvs=[12.47 4.16] kvas=[900 900]
        New Line.d bus1=d bus2=end linecode=oh length=1 units=km
        New Load.pair phases=1 bus1=end.3.1 conn=delta kv=4.16 kw=200
        New Load.open phases=2 bus1=end.1.2.3 conn=delta kv=4.16 kw=100
        New Capacitor.c bus1=end conn=delta kv=4.16 kvar=150""",
    "star-points": """
        New Transformer.t buses=[a.1.2.3.4 d] conns=[wye delta] kvs=[12.47 4.16] kvas=[900 900]
        New Capacitor.c bus1=d bus2=d.4.4.4 kv=4.16 kvar=150
        New Load.pair phases=1 bus1=d.1.2 conn=delta kv=4.16 kw=200
        New Load.lopsided phases=1 bus1=a.1 kv=7.2 kw=400""",
    "generators": """
        New Line.b bus1=a bus2=b linecode=oh length=3 units=km
        New Generator.g bus1=b kv=12.47 kw=400 kvar=50 conn=delta
        New XYCurve.eff npts=2 xarray=[0 1] yarray=[0.9 0.97]
        New PVSystem.pv phases=1 bus1=b.2 kv=7.2 kva=100 pmpp=90 effcurve=eff
        New Storage.s bus1=b kv=12.47 kwrated=100 kwhrated=400 %stored=50 state=charging
        New Isource.i bus1=b amps=2
        New Load.fixed bus1=b kv=12.47 kw=100 status=fixed
        Set loadmult=0.7""",
    "switches-and-sources": """
        New Line.b bus1=a bus2=b linecode=oh length=3 units=km
        New Line.closed bus1=b bus2=c switch=yes r1=1e-4 r0=1e-4 x1=0 x0=0 c1=0 c0=0
        New Line.ring bus1=c bus2=src linecode=oh length=6 units=km
        New Vsource.other bus1=c basekv=12.47 pu=1.01 angle=-1 MVAsc3=50 MVAsc1=40
        New Line.open bus1=c bus2=dark switch=yes
        New Line.beyond bus1=dark bus2=darker linecode=oh
        New Load.dark bus1=darker kv=12.47 kw=50
        New Line.off bus1=a bus2=c linecode=oh enabled=no
        Open Line.open term=2""",
    "regulator": """
        var @taps=124 @side=reg
        New Transformer.r phases=1 buses=[a.1 reg.1] kvs=[7.2 7.2] kvas=[900 900] xhl=0.01
        New RegControl.r transformer=r winding=2 vreg=@taps band=1 ptratio=60
        New Load.r phases=1 bus1=@side.1 kv=7.2 kw=200
        New Capacitor.c bus1=a kv=12.47 kvar=600
        New CapControl.c capacitor=c element=line.main type=voltage ptratio=60 on=110 off=118
        Line.main.length=4
        /* New Load.huge bus1=a kw=1e9
        */
        Edit Load.town kw=(600 2 *) ! a formula""",
    "geometry": """
        New WireData.w gmrac=0.03 diam=0.9 rac=0.19 runits=mi radunits=in gmrunits=ft normamps=530
        New LineGeometry.g nconds=4 nphases=3 reduce=yes
        ~ cond=1 wire=w x=-4 h=28 units=ft
        ~ cond=2 wire=w x=-1 h=28
        ~ cond=3 wire=w x=3 h=28
        ~ cond=4 wire=w x=0 h=24
        New Line.b bus1=a bus2=b geometry=g length=2 units=mi
        New Reactor.series bus1=b bus2=c x=0.5
        New AutoTrans.t buses=[c d] kvs=[12.47 4.16] kvas=[2000 2000] xhx=4
        New Load.d bus1=d kv=4.16 kw=500""",
}


def model(folder, feature="", after=""):
    return written(
        folder / "master.dss", f"{BASE}{dedent(FEATURES.get(feature, ''))}\n{BASES}{after}"
    )


def town(folder):
    """A synthetic unbalanced feeder: three regulators, a switched capacitor and laterals."""
    lines = [
        "Clear",
        "New Circuit.town basekv=12.47 pu=1.0 bus1=src MVAsc3=120 MVAsc1=100",
        "New Linecode.oh nphases=3 r1=0.35 x1=0.42 r0=0.7 x0=1.25 c1=9 c0=4 units=km normamps=260",
        "New Linecode.spur nphases=1 r1=0.9 x1=0.6 r0=0.9 x0=0.6 units=km normamps=90",
        "New Line.up bus1=src bus2=mid linecode=oh length=4 units=km",
    ]
    for phase in (1, 2, 3):
        lines += [
            f"New Transformer.r{phase} phases=1 buses=[mid.{phase} n0.{phase}] kvs=[7.2 7.2]",
            "~ kvas=[2500 2500] xhl=0.01 %loadloss=0.001",
            f"New RegControl.r{phase} transformer=r{phase} winding=2 vreg=121 band=2 ptratio=60",
            "~ ctprim=200 r=1.5 x=2",
        ]
    for bus in range(1, 7):
        phase = 1 + bus % 3
        lines += [
            f"New Line.n{bus} bus1=n{bus - 1} bus2=n{bus} linecode=oh length=1.4 units=km",
            f"New Load.n{bus} bus1=n{bus} kv=12.47 kw=260 pf=0.95",
            f"New Line.s{bus} phases=1 bus1=n{bus}.{phase} bus2=s{bus}.{phase} linecode=spur",
            "~ length=2 units=km",
            f"New Load.s{bus} phases=1 bus1=s{bus}.{phase} kv=7.2 kw={120 + 25 * bus} pf=0.95",
        ]
    lines += [
        "New Capacitor.c bus1=n3 kv=12.47 kvar=300",
        "New CapControl.c capacitor=c element=line.n3 type=kvar ptratio=1 ctratio=1",
        "~ onsetting=280 offsetting=-120",
    ]
    return written(folder / "town.dss", "\n".join([*lines, BASES]))


def opendss_model(name, folder):
    """The generated town, which needs no outside file, or a public test feeder."""
    return town(folder) if name == "town" else shared_path(f"data/feeders/opendss/{name}")


def assert_matches_opendss(path, neutral=None):
    feeder = read(path)
    flow = base_case(feeder)
    with compiled(path) as engine:
        solve_at_constant_power(engine)
        expected = opendss_voltages(engine, feeder.network.voltages.names, neutral)
        assert voltages(feeder, flow) == pytest.approx(expected, abs=1e-6)
        assert flow.losses_kw == pytest.approx(engine.Circuit.Losses()[0] / 1000, abs=0.01)
        for branch in feeder.branches[:200]:
            engine.Circuit.SetActiveElement(branch.name)
            amperes = engine.CktElement.CurrentsMagAng()[::2][: engine.CktElement.NumPhases()]
            ours = flow.current_a[list(branch.current_rows[: len(amperes)])]
            assert ours == pytest.approx(amperes, abs=0.01)
    return feeder
