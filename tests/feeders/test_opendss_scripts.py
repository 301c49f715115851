"""Following OpenDSS scripts: their paths, their faults, and leaving no trace."""

from contextlib import suppress
from pathlib import Path

import pytest

from fairfeeder.core.errors import InputError
from tests.feeders.opendss_models import BASE, BASES, model
from tests.feeders.support import (
    compiled,
    problems,
    read,
    snapshot,
    voltages,
    written,
)

pytest.importorskip("opendssdirect")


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
    from fairfeeder.feeders.opendss import convert, script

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
