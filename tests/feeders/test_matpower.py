import math

import numpy as np
import pytest

from fairfeeder.core.errors import InputError
from fairfeeder.feeders.matpower.parse import parse_case
from fairfeeder.feeders.verify import base_case
from tests.feeders.support import problems, read, voltages, written
from tests.support.shared import shared_path

# A mesh with a phase-shifting transformer, a shunt, generators of both kinds and parts out of use.
CASE = """\
function net = mesh()
%{
mpc.baseMVA = 1;
%}
net.version = '2';
net.baseMVA = 50/5;
net.bus = [
    10 3 0.1 0    0    0   1 1 5 110 1 1.1 0.9;
    20 1 2   0.5  0    0   1 1 0 20  1 1.1 0.9;   % the busbar's [own] load
    30 2 1   0.3  0    0   1 1 0 20  1 1.1 0.9;
    40 1 3   1    0.01 0.4 1 1 0 20  1 1.1 0.9
    50 4 9   9    0    0   1 1 0 20  1 1.1 0.9;
];
net.gen = [
    10, 0,   0,   Inf, -Inf, 1.02, 10, 1, 9, 0;
    30, 1.5, 0,   9,   -9,   1.01, 10, 1, 9, 0;
    40, 0.5, 0.1, 9,   -9,   1,    10, 1, 9, 0;
    20, 7,   0,   9,   -9,   1,    10, 0, 9, 0;
];
net.branch = [
    10 20 0.002 0.05 0     25 0 0 0.98 30 1 -360 360;
    20 30 0.03  0.04 0.002 8  0 0 0    0  1 -360 360;
    30 40 0.02  0.02 0     0  0 0 0    0  1 -360 360;
    20 40 0.05  0.04 0     0  0 0 0    0  1 -360 ...
        360;
    20 40 0.01  0.01 0     0  0 0 0    0  0 -360 360;
    40 50 0.01  0.01 0     0  0 0 0    0  1 -360 360;
];
net.bus_name = {'Grid'; 'Busbar'; 'Mill'; 'King''s 5%'; 'Spare'};
net.dcline = [1 2];
end
"""


@pytest.mark.parametrize(
    ("name", "lowest_pu", "losses_kw", "branches"),
    [("case33bw", 0.9131, 202.7, 32), ("case141", 0.9279, 632.7, 140)],
)
def test_distribution_cases_give_their_published_results(name, lowest_pu, losses_kw, branches):
    feeder = read(shared_path(f"data/feeders/matpower/{name}.m"))
    flow = base_case(feeder)
    assert flow.voltage_pu.min() == pytest.approx(lowest_pu, abs=5e-5)
    assert flow.losses_kw == pytest.approx(losses_kw, abs=0.05)
    assert len(feeder.branches) == branches
    assert "no rating" in feeder.notes[0]


@pytest.mark.filterwarnings("ignore:::pandapower")
@pytest.mark.parametrize("name", ["mesh", "case33bw", "case141"])
def test_voltages_match_pandapower(tmp_path, name):
    pandapower = pytest.importorskip("pandapower")
    from pandapower.converter.pypower import from_ppc

    path = written(tmp_path / "mesh.m", CASE)
    if name != "mesh":
        path = shared_path(f"data/feeders/matpower/{name}.m")
    case = parse_case(path.read_text(), name)
    net = from_ppc(
        {"baseMVA": case["baseMVA"].item()} | {k: case[k] for k in ("bus", "gen", "branch")}
    )
    pandapower.runpp(net, numba=False, trafo_model="pi", tolerance_mva=1e-7)
    feeder = read(path)
    expected = {str(bus): size for bus, size in net.res_bus.vm_pu.dropna().items()}
    assert voltages(feeder) == pytest.approx(expected, abs=1e-7)
    import_kw = 1000 * net.res_ext_grid.p_mw.sum()
    assert base_case(feeder).import_kw == pytest.approx(import_kw, abs=1e-2)


def test_ratings_names_and_notes(tmp_path):
    feeder = read(written(tmp_path / "mesh.m", CASE))
    ratings = dict(zip(feeder.network.currents.names, feeder.network.max_current_a, strict=True))
    assert ratings["10-20"] == pytest.approx(25_000 / 110 / math.sqrt(3))
    assert ratings["10-20 (far end)"] == pytest.approx(25_000 / 20 / math.sqrt(3))
    assert feeder.locate("King's 5%") == ("40", "")
    notes = " ".join(feeder.notes)
    assert all(
        part in notes for part in ("dcline", "left out: 50", "30-40 and 20-40", "power at 30")
    )
    with pytest.raises(InputError, match="No source reaches bus '50'"):
        feeder.connect("50")


def test_dropping_leaves_only_the_network(tmp_path):
    path = written(tmp_path / "mesh.m", CASE)
    feeder = read(path, existing_loads="drop", source_voltage_pu=0.99)
    assert feeder.network.background_terminals == ()
    assert voltages(feeder)["10"] == pytest.approx(0.99)
    assert [load.kw for load in feeder.loads] == [100, 2000, 1000, 3000]


@pytest.mark.parametrize(
    ("source", "expected"),
    [
        ("mpc.x = [1 -2, 1 - 2, 1-2 +3];", [[1, -2, -1, -1, 3]]),
        ("mpc.x = [-2^2 2^-1 2^3^2 6/2*3 1e3 .5 (1 -2)];", [[-4, 0.5, 64, 9, 1000, 0.5, -1]]),
        ("mpc.x = [12/sqrt(4) sin(acos(0.6))]", [[6, 0.8]]),
        ("a = [1 2; 3 4]; mpc.x = 12./a .* a.^2;", [[12, 24], [36, 48]]),
        ("mpc.x = [1 2 3; 4 5 6]; mpc.x(end, 2:end) = mpc.x(1, [1 2]);", [[1, 2, 3], [4, 1, 2]]),
        ("a = [1 2]; mpc.x = a; a(1, 1) = 9;", [[1, 2]]),
        ("define_constants; mpc.x = [PD BR_X ANGMIN];", [[3, 4, 12]]),
        ("[~, PV] = idx_bus(); mpc.x = PV;", [[2]]),
        ("mpc.names = {'a' 1 -2; 'b' 3 4}; mpc.x = 1;", [[1]]),
        ("[~, ~, ~, ~, ~, ~, P] = idx_bus; mpc.x = P;", [[3]]),
    ],
)
def test_expressions_mean_what_they_mean_in_matlab(source, expected):
    assert parse_case(source, "case.m")["x"] == pytest.approx(np.array(expected))


@pytest.mark.parametrize(
    "statement",
    [
        "disp('hello');",
        "net = scale_load(2, net);",
        "if 0, net.baseMVA = 1; end",
        "for k = 1:2",
        "net.bus(:, 3) = net.bus(:, 3)';",
        "net.bus(:, 3) = net.bus(:, 3) * net.bus(:, 4);",
        "net.bus(:, 3) = [1 2];",
        "net.bus(9, 3) = 1;",
        "net.bus(2, :) = [];",
        "net.bus(net.bus(:, 3) > 1, 3) = 0;",
        "net.x = [1 2; 3];",
        "net.x = [1.2.3];",
        "net.x = 2i;",
        "net.x = unknown;",
    ],
)
def test_anything_else_is_refused_with_its_line(tmp_path, statement):
    text = CASE.removesuffix("end\n")
    (problem,) = problems(written(tmp_path / "case.m", f"{text}{statement}\n"))
    assert problem.place == f"line {text.count(chr(10)) + 1}"
    assert statement in problem.message


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("30 40 0.02", "30 41 0.02", "mpc.branch, row 3: There is no bus 41"),
        ("10 3 0.1", "10 1 0.1", "has no source"),
        ("20 1 2 ", "20 1 NaN ", "row 2: PD is nan"),
        ("40 1 3 ", "40 1 3000 ", "finds no solution"),
        ("net.gen =", "net.generators =", "mpc.gen: It is missing"),
    ],
)
def test_inconsistent_cases_are_refused(tmp_path, old, new, words):
    assert words in str(problems(written(tmp_path / "case.m", CASE.replace(old, new)))[0])


def test_comments_may_be_in_any_code_page_but_names_may_not(tmp_path):
    path = written(tmp_path / "case.m", CASE)
    plain = voltages(read(path))
    path.write_bytes(f"% 配电网节点数据\n{CASE}".encode("gbk"))
    assert voltages(read(path)) == plain
    path.write_bytes(CASE.replace("Mill", "配电网节点").encode("gbk"))
    assert "text is not valid" in problems(path)[0].message


def test_block_comments_nest():
    source = "mpc.a = 1;\n%{\n  %{\n  %}\nmpc.a = 2;\n%}\n#{\nmpc.a = 3;\n#}\n%}\nmpc.b = 4;"
    assert parse_case(source, "case.m") == {"a": 1, "b": 4}


@pytest.mark.parametrize("line", ["%{\nmpc.a = 2;", "mpc = [];", "mpc.a.b = 2;"])
def test_what_would_undo_a_field_is_refused(line):
    with pytest.raises(InputError, match="line 2: Cannot interpret"):
        parse_case(f"mpc.a = 1;\n{line}", "case.m")
