"""The network that an OpenDSS model becomes."""

import math

import numpy as np
import pytest

from fairfeeder.core.errors import InputError
from fairfeeder.core.grid import Grid
from fairfeeder.feeders.describe import describe_feeder
from fairfeeder.feeders.settings import FeederSettings
from tests.feeders.opendss_models import BASE, FEATURES, assert_matches_opendss, model
from tests.feeders.support import (
    compiled,
    opendss_voltages,
    read,
    solve_at_constant_power,
    voltages,
    written,
)
from tests.support.shared import shared_path

pytest.importorskip("opendssdirect")


@pytest.mark.slow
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
    def rows(feature, bus):
        feeder = read(model(tmp_path, feature))
        return [name for name, owner in feeder.bus_of_voltage.items() if owner == bus]

    assert rows("four-wire", "end") == ["end.1", "end.2", "end.3"]
    assert rows("floating-delta", "end") == ["end.1.2", "end.1.3", "end.2.3"]
    assert rows("star-points", "d") == ["d.1.2", "d.1.3", "d.2.3"]
    assert rows("split-phase", "lv") == ["lv.1", "lv.2"]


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
    assert "limit: line.main" in notes("regulator")


def test_check_gives_the_cause_of_a_high_empty_feeder_and_a_fix_that_works(tmp_path):
    def warnings(after, controls):
        keys = {"existing_loads": "drop", "max_voltage_pu": 1.06, "controls": controls}
        feeder = read(model(tmp_path, "regulator", f"Load.town.kw=3000\n{after}"), **keys)
        return describe_feeder(feeder, FeederSettings(path="f", **keys)).broken_limits

    for broken, cause in (warnings("", "frozen"), warnings("Solve\nSet ControlMode=off", "acting")):
        assert "above 1.06 pu at reg.1" in broken
        assert "regulators and capacitors are frozen" in cause
    assert warnings("", "acting") == ()


@pytest.mark.parametrize("feature", ["four-wire", "geometry"])
def test_missing_voltage_bases_are_worked_out(tmp_path, feature):
    stated = voltages(read(model(tmp_path, feature)))
    feeder = read(written(tmp_path / "bare.dss", BASE + FEATURES[feature]))
    assert voltages(feeder) == pytest.approx(stated, abs=1e-3)
