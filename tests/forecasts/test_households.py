import numpy as np
import pytest

from fairfeeder.core.errors import InputError
from fairfeeder.forecasts.agents import agent_parameters
from fairfeeder.forecasts.households import MAX_HOUSEHOLDS, read_roster


@pytest.fixture
def roster(site):
    return lambda content, **options: read_roster(site.write("homes.csv", content), **options)


def test_aggregators_are_named_after_their_connection_by_default(roster):
    homes = roster(
        "household,bus,phase,aggregator\nh1,671,a,\nh2,671,A,\nh3,671,a,\nh4,9,,\nh5,9,,Co\n"
    )
    assert [(a.name, a.bus, a.phase, a.place) for a in homes.aggregators] == [
        ("9", "9", None, "line 5"),
        ("671.a", "671", "a", "line 2"),
        ("Co", "9", None, "line 6"),
    ]
    assert homes.aggregator.tolist() == [1, 1, 1, 0, 2]


def test_the_order_of_rows_changes_nothing(roster):
    rows = ["h10,n2,0.1", "h2,N10,0.2", "h1,n10,", "h3,n10,0.4"]
    first, second = (
        roster("household,bus,elasticity\n" + "\n".join(order)) for order in (rows, rows[::-1])
    )
    for homes in (first, second):
        assert homes.households == ("h1", "h2", "h3", "h10")
        assert [a.name for a in homes.aggregators] == ["n2", "n10"]
        np.testing.assert_array_equal(homes.elasticity, [np.nan, 0.2, 0.4, 0.1])
    assert first.places == ("line 4", "line 3", "line 5", "line 2")


def test_buses_take_the_feeders_spelling(roster):
    homes = roster("household,bus\n1,7\n2,N1\n3,x\n4,X\n5,nowhere\n", buses=["007", "n1", "x", "X"])
    assert [a.bus for a in homes.aggregators] == ["007", "n1", "nowhere", "X", "x"]


def test_every_problem_is_listed_with_its_line(roster):
    with pytest.raises(InputError) as caught:
        roster(
            "household,bus,aggregator,elasticity,pv_azimuth,utility_a,utility_b\n"
            "h1,a,A,0.2,180,,\nH1,a,A,,,,\nh3,b,A,,,,\nh4,,,,,,\nh5,a,A,-0.2,-30,,\n"
            "h6,a,A,high,,1,\n5.4E+17,a,A,,,,\n"
        )
    found = [(p.place.split(",")[0], p.message) for p in caught.value.problems]
    expected = [
        *[(3, "duplicate of line 2"), (4, "but on bus 'a' in line 2"), (5, "no bus")],
        *[(6, "-0.2"), (6, "-30"), (7, "'high'"), (7, "Only one of"), (8, "rounded")],
    ]
    assert len(found) == len(expected)
    for line, words in expected:
        assert any(place == f"line {line}" and words in message for place, message in found)


def test_a_first_row_that_looks_like_units_is_kept(roster):
    assert roster("household,bus\nA,V\nW,V\n").households == ("A", "W")


def test_one_aggregator_cannot_span_two_phases(roster):
    with pytest.raises(InputError, match="phase 'b' here"):
        roster("household,bus,phase,aggregator\nh1,1,a,A\nh2,1,b,A\n")


@pytest.mark.parametrize("column", ["elasticty", "agregator", "phases", "pv_kwh", "pv_azimut"])
def test_a_misspelt_optional_column_is_refused(roster, column):
    with pytest.raises(InputError, match=f"{column}.*Did you mean"):
        roster(f"household,bus,{column}\nh1,a,1\n")


def test_other_columns_are_named_in_a_warning(roster):
    homes = roster("Household;Bus;Street;PV size (kWp);Tilt [°]\nh1;a;High St;4,5;35\n")
    assert (homes.pv_kwp[0], homes.pv_tilt[0]) == (4.5, 35)
    assert "'Street'" in homes.warnings[0]


def test_a_size_in_watts_is_not_taken_for_kilowatts(roster):
    with pytest.raises(InputError, match="is in 'W'"):
        roster("household,bus,pv_kwp (W)\nh1,a,4500\n")


def test_agents_take_the_sites_elasticity_where_they_have_none(roster):
    homes = roster("household,bus,elasticity,utility_a,utility_b\nh1,b,,2,3\nh2,a,0.5,,\n")
    first, second = agent_parameters(homes, np.array([[1.0, 2], [3, 4]]), None, 0.2)
    assert second.demand_kw.tolist() == [3, 4]
    assert first.pv_kw.tolist() == [0, 0]
    assert first.elasticity.tolist() == [0.2, 0.5]
    assert first.aggregator.tolist() == [1, 0]
    np.testing.assert_array_equal(first.utility_b, [3, np.nan])
    with pytest.raises(ValueError, match="not finite"):
        agent_parameters(homes, np.array([[1, np.nan]]), None, 0.2)


def test_too_many_households_are_refused(roster):
    with pytest.raises(InputError, match="200,001 rows of households; the limit is 200,000"):
        roster("household,bus\n" + "h,a\n" * (MAX_HOUSEHOLDS + 1))


@pytest.mark.parametrize(("yes", "no"), [("true", "false"), ("WAHR", "FALSCH"), ("1", "0")])
def test_a_home_has_a_controller_unless_the_file_says_not(tmp_path, yes, no):
    path = tmp_path / "homes.csv"
    path.write_text(f"household,bus,controlled\na,1,{yes}\nb,1,{no}\nc,1,\n")
    assert read_roster(path).has_controller.tolist() == [True, False, True]


def test_an_unclear_answer_on_the_controller_is_refused(tmp_path):
    path = tmp_path / "homes.csv"
    path.write_text("household,bus,controlled\na,1,true\nb,1,soon\n")
    with pytest.raises(InputError, match=r"(?s)(row|line) 3.*soon.*true or false"):
        read_roster(path)
