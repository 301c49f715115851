import math
import re
from contextlib import suppress
from pathlib import Path
from textwrap import dedent

import numpy as np
import pytest

from core.errors import InputError
from core.grid import Grid
from feeders.describe import describe_feeder
from feeders.settings import FeederSettings
from feeders.verify import base_case
from tests.feeders.support import (
    compiled,
    opendss_voltages,
    problems,
    read,
    snapshot,
    solve_at_constant_power,
    voltages,
    written,
)
from tests.support.shared import shared_path

pytest.importorskip("opendssdirect")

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
            ours = flow.current_a[list(branch.current_gauges[: len(amperes)])]
            assert ours == pytest.approx(amperes, abs=0.01)
    return feeder


@pytest.mark.parametrize(
    "name",
    [
        "13Bus/IEEE13Nodeckt.dss",
        "37Bus/ieee37.dss",
        "123Bus/IEEE123Master.dss",
        "123Bus/IEEE123Switches.dss",
        "LVTestCase/Master.dss",
        "8500-Node/Master.dss",
        "8500-Node/Master-unbal.dss",
    ],
)
def test_samples_match_opendss(name):
    feeder = assert_matches_opendss(shared_path(f"data/feeders/opendss/{name}"))
    assert not feeder.unsupplied
    assert all(math.isfinite(bus.distance_ohm) for bus in feeder.buses.values())


@pytest.mark.parametrize("feature", FEATURES)
def test_other_features_match_opendss(tmp_path, feature):
    path = model(tmp_path, feature)
    feeder = assert_matches_opendss(path, neutral="4" if feature == "four-wire" else None)
    empty = read(path, existing_loads="drop")
    assert empty.network.background_terminals == ()
    assert empty.network.voltages.names == feeder.network.voltages.names
    assert all(0.9 < size < 1.1 for size in voltages(empty).values())


def test_limits_hold_where_homes_feel_them(tmp_path):
    def gauges(feature, bus):
        feeder = read(model(tmp_path, feature))
        return [name for name, owner in feeder.gauge_buses.items() if owner == bus]

    assert gauges("four-wire", "end") == ["end.1", "end.2", "end.3"]
    assert gauges("floating-delta", "end") == ["end.1.2", "end.1.3", "end.2.3"]
    assert gauges("star-points", "d") == ["d.1.2", "d.1.3", "d.2.3"]
    assert gauges("split-phase", "lv") == ["lv.1", "lv.2"]


def test_a_household_returns_through_the_neutral(tmp_path):
    path = model(tmp_path, "four-wire")
    feeder = read(path)
    flow = Grid(feeder.network, [feeder.connect("end", "L3")]).flow(np.array([-15.0]), np.zeros(1))
    with compiled(path) as engine:
        engine.Text.Command("New Load.pv phases=1 bus1=end.3.4 kv=0.23 kw=-15 kvar=0")
        solve_at_constant_power(engine)
        expected = opendss_voltages(engine, feeder.network.voltages.names, neutral="4")
    assert voltages(feeder, flow) == pytest.approx(expected, abs=1e-6)


def test_phases_may_be_spelled_in_the_usual_ways(tmp_path):
    feeder = read(model(tmp_path, "floating-delta"))
    for label, spellings in {
        "2": ["2", "b", "L2", "B-N", "2.0", "phase B"],
        "1.3": ["3.1", "ca", "L1-L3", "13", "1,3"],
        "": ["", None, "abc", "1.2.3"],
    }.items():
        assert {feeder.locate("A", spelling) for spelling in spellings} == {("a", label)}
    assert feeder.locate("a.3") == ("a", "3")
    assert len(feeder.connect("end")) == 3
    for bus, phase, words in [("end", "1", "Use 1.2, 1.3, 2.3"), ("a", "4", "no phase connection")]:
        with pytest.raises(InputError, match=words):
            feeder.connect(bus, phase)


def test_only_stated_ratings_are_limits(tmp_path):
    def ratings(feature):
        network = read(model(tmp_path, feature)).network
        return dict(zip(network.currents.names, network.max_current_a, strict=True))

    four_wire = ratings("four-wire")
    assert four_wire["line.main.1"] == math.inf
    assert four_wire["line.street.4"] == 400
    assert four_wire["transformer.t.1"] == pytest.approx(1.1 * 250 / 12.47 / math.sqrt(3))
    assert ratings("geometry")["line.b.2"] == 530
    assert ratings("split-phase")["transformer.t.1 (winding 2)"] == pytest.approx(1.1 * 25 / 0.12)


def test_check_names_what_is_frozen_unrated_or_cut_off(tmp_path):
    def notes(feature):
        feeder = read(model(tmp_path, feature))
        return " ".join(describe_feeder(feeder, FeederSettings(path="f")).notes)

    assert "generator.g, pvsystem.pv, storage.s and isource.i" in notes("generators")
    assert "left out: dark and darker" in notes("switches-and-sources")
    assert all(part in notes("regulator") for part in ("RegControl (1)", "limit: line.main"))


def test_check_gives_the_cause_of_a_high_empty_feeder_and_a_fix_that_works(tmp_path):
    def warnings(after):
        keys = {"existing_loads": "drop", "max_voltage_pu": 1.06}
        feeder = read(model(tmp_path, "regulator", f"Load.town.kw=3000\n{after}"), **keys)
        return describe_feeder(feeder, FeederSettings(path="f", **keys)).broken_limits

    broken, cause = warnings("")
    assert "above 1.06 pu at reg.1" in broken
    assert "regulators and capacitors are frozen" in cause
    assert warnings("\n".join(re.findall(r"'(S.*?)'", cause))) == ()


@pytest.mark.parametrize("feature", ["four-wire", "geometry"])
def test_missing_voltage_bases_are_worked_out(tmp_path, feature):
    stated = voltages(read(model(tmp_path, feature)))
    feeder = read(written(tmp_path / "bare.dss", BASE + FEATURES[feature]))
    assert voltages(feeder) == pytest.approx(stated, abs=1e-3)


def test_a_model_saved_on_windows_is_followed_through_its_folders(tmp_path):
    folder = tmp_path / "My feeder (2)"
    shape = written(folder / "Parts" / "Data" / "Shape.CSV", "100\n300\n")
    loads = written(
        folder / "Parts" / "Loads.DSS",
        "New Loadshape.s npts=2 mult=(file=data\\shape.csv) useactual=yes\n"
        "New Load.shaped bus1=a kv=12.47 kw=1 yearly=s\n",
    )
    places = written(folder / "xy.csv", "bus,x,y\nSRC, 0, 1\na 2 3\n")
    text = f"! Café\n{BASE}Redirect parts\\loads.dss\n{BASES}BusCoords XY.csv\n"
    (folder / "master.dss").write_bytes(text.replace("\n", "\r\n").encode("utf-8-sig"))
    feeder = read(folder / "master.dss")
    assert set(feeder.files) == {folder / "master.dss", shape, loads, places}
    assert [load.kw for load in feeder.loads] == [900, 300]
    assert feeder.buses["a"].position == (2, 3)


def test_a_full_path_on_another_machine_is_looked_for_nearby(tmp_path):
    written(tmp_path / "loads.dss", "New Load.wrong bus1=a kv=12.47 kw=1")
    written(tmp_path / "parts" / "loads.dss", "New Load.right bus1=a kv=12.47 kw=2")
    feeder = read(model(tmp_path, after='Redirect "C:\\My models\\Parts\\Loads.dss"'))
    assert [load.kw for load in feeder.loads] == [900, 2]
    assert "is not there, so" in feeder.notes[0]


def test_comments_may_be_in_any_code_page_but_names_may_not(tmp_path):
    path = tmp_path / "master.dss"
    path.write_bytes(f"! Сеть\r\n{BASE}Load.town.kw=5 // нагрузка\n{BASES}".encode("cp1251"))
    assert [load.kw for load in read(path).loads] == [5]
    path.write_bytes(f"{BASE}New Line.x a улица\n{BASES}".encode("cp1251"))
    assert "line 6: The text is not valid" in str(problems(path)[0])


@pytest.fixture
def reports_in_view(tmp_path, monkeypatch):
    """OpenDSS writes to the folder that it was imported in, where a test would not see it."""
    from feeders.opendss import convert, script

    def run_script(engine, path):
        engine.Basic.DataPath(str(tmp_path))
        return script.run_script(engine, path)

    monkeypatch.setattr(convert, "run_script", run_script)


@pytest.mark.usefixtures("reports_in_view")
def test_reading_leaves_no_trace(tmp_path, monkeypatch):
    folder, here = tmp_path / "model", tmp_path / "here"
    here.mkdir()
    monkeypatch.chdir(here)
    plain = voltages(read(model(folder, "regulator")))
    habits = f"""
        New Loadshape.s npts=2 mult=[1 2] action=dblsave
        New Monitor.m line.main
        ~ mode=1
        New EnergyMeter.m line.main 1 zonedump
        RegControl.r.debug=yes
        New Generator.idle bus1=a kv=12.47 kw=0 kvar=0 userm=own.dll
        Set demandinterval=true log=yes recorder=yes tracecontrol=yes datapath="{tmp_path}/out"
        Solve mode=daily number=24
        sh voltages
        Export voltages "{tmp_path}/voltages.csv"
        Save circuit
        Dump
        Plot profile
        FileEdit master.dss
        DOScmd echo done > "{tmp_path}/done.txt"
        cd "{tmp_path}"
    """
    path = model(folder, "regulator", habits)
    before = snapshot(tmp_path), sorted(tmp_path.rglob("*"))
    feeder = read(path)
    assert (snapshot(tmp_path), sorted(tmp_path.rglob("*"))) == before
    assert Path.cwd() == here
    assert voltages(feeder) == pytest.approx(plain, abs=1e-8)
    notes = " ".join(feeder.notes)
    assert all(part in notes for part in ("'doscmd'", "'export'", "generator.idle is not loaded"))


@pytest.mark.parametrize(
    "lines",
    [
        "N Loadshape.s npts=2 mult=[1 2] ac=d\n~ act=sng\nLoadshape.s.a=d\nB loadshape..* a=d",
        "New TShape.s npts=2 temp=[1 2]\nM stddev=1\nEd TShape.s action=d",
        "Exp voltages\nSa circuit\nDOS echo done > done.txt\nAlign inner.dss\nDistri kw=9",
        "Se Line.main\nSet rec=yes dem=yes querylog=yes\n? Line.main.length\nSol",
        'var @n="2 mult=[1 2] action=dblsave mean=1"\nNew Loadshape.s npts=@n.0',
        'var @n=2\nNew Loadshape.s npts="@n.0 mult=[1 2] action=dblsave"',
    ],
)
@pytest.mark.usefixtures("reports_in_view")
def test_no_spelling_or_nesting_gets_a_file_written(tmp_path, monkeypatch, lines):
    monkeypatch.chdir(tmp_path)
    written(tmp_path / "parts" / "inner.dss", lines)
    written(tmp_path / "parts" / "outer.dss", "Comp inner")
    path = model(tmp_path, after="Red parts/outer.dss")
    before = sorted(tmp_path.rglob("*")), snapshot(tmp_path)
    with suppress(InputError):
        read(path)
    assert (sorted(tmp_path.rglob("*")), snapshot(tmp_path)) == before
    assert Path.cwd() == tmp_path


@pytest.mark.parametrize(
    "lines",
    [
        "Load.town.xfkva=2000\nNew EnergyMeter.m line.main peakcurrent=[20 20 20]\nSolve\n"
        "AllocateLoads",
        "Set %Normal=50",
    ],
)
def test_statements_that_change_the_circuit_are_followed(tmp_path, lines):
    def state(after):
        path = model(
            tmp_path, after=f"Line.main.normamps=200 emergamps=300\nLoad.town.pf=.9\n{after}"
        )
        feeder = read(path)
        return path, (sum(load.kw for load in feeder.loads), feeder.network.max_current_a[0])

    _, plain = state("")
    path, changed = state(lines)
    assert changed != pytest.approx(plain)
    with compiled(path) as engine:
        engine.Loads.First()
        engine.Lines.First()
        assert changed == pytest.approx((engine.Loads.kW(), engine.Lines.NormAmps()))


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("Redirect gone.dss", "There is no file 'gone.dss'"),
        ("Redirect master.dss", "redirects to itself"),
        ("New Line.x bus1=a bus2=b linecode=none_such", "none_such"),
        ("New Line.x lenght=3", "lenght"),
        ("New Gadget.x", "not of a class"),
        ("Nwe Line.x", "'Nwe' is not known"),
        ("Set cktmodel=positive", "positive-sequence"),
        ("Set loadmult 0.3", "names no option"),
        ("Set voltagebases=12.47, 0.4", "names no option"),
        ("New Line.x phases=1 a.1 b.1", "OpenDSS says: Invalid inline math entry"),
        ("Estimate", "not supported"),
        ("New EnergyMeter.m line.main action=reduce", "not supported"),
        ("New Loadshape.a')]}\"b", "every kind of quote"),
    ],
)
def test_faults_are_refused_with_their_line(tmp_path, line, words):
    (problem,) = problems(written(tmp_path / "master.dss", f"{BASE}{line}\n"))
    assert problem.place == "line 6"
    assert words in problem.message


def test_a_load_that_the_feeder_cannot_carry_can_still_be_dropped(tmp_path):
    path = model(tmp_path, after="New Load.huge bus1=a kv=12.47 kw=900000 vminpu=0 vlowpu=0")
    assert "finds no solution" in problems(path)[0].message
    assert voltages(read(path, existing_loads="drop"))["a.1"] == pytest.approx(1.02, abs=1e-3)


@pytest.mark.parametrize(
    "lines",
    [
        'var @size="300\nEdit Load.town kw=@size pf=0.9',
        "Line.main.length=2\nSet class=Load\nEdit town kw=300",
    ],
    ids=["a quote left open", "the class set apart"],
)
def test_loosely_written_edits_reach_their_object(tmp_path, lines):
    assert [load.kw for load in read(model(tmp_path, after=lines)).loads] == [300]


def test_a_part_of_a_model_is_not_a_circuit(tmp_path):
    assert "defines no circuit" in problems(written(tmp_path / "codes.dss", "Clear\n"))[0].message
