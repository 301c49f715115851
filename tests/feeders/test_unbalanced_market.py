"""Congested days on the unbalanced test feeders, cleared here and then solved by OpenDSS."""

import math
from datetime import date

import numpy as np
import pytest

from fairfeeder.core.grid import Grid
from fairfeeder.core.market.clearing import clear_interval
from fairfeeder.core.market.terms import Households, Rules
from fairfeeder.example.synthetic import draw_day, draw_homes
from tests.feeders.opendss_models import opendss_model
from tests.feeders.support import compiled, opendss_voltages, read, solve_at_constant_power
from tests.support.shared import shared_path

pytest.importorskip("opendssdirect")

RULES = Rules(retail_price=0.3, tariff=0.2)


def add_aggregators(engine, feeder, places):
    engine.Text.Command("batchedit load..* enabled=no")
    for index, (bus, phase) in enumerate(places):
        between = "." in phase or feeder.buses[bus].three_wire
        kv = feeder.buses[bus].nominal_kv / (math.sqrt(3) if phase and not between else 1)
        engine.Text.Command(
            f"new load.aggregator{index} bus1={bus}.{phase or '1.2.3'} phases={1 if phase else 3} "
            f"conn={'delta' if between else 'wye'} kv={kv} kw=1"
        )


def solve_in_opendss(engine, feeder, power_kw, reactive_kvar):
    for index, (kw, kvar) in enumerate(zip(power_kw, reactive_kvar, strict=True)):
        engine.Text.Command(f"edit load.aggregator{index} kw={kw} kvar={kvar}")
    solve_at_constant_power(engine)
    return np.array(list(opendss_voltages(engine, feeder.network.voltages.names).values()))


def highest_loading(engine, feeder):
    loadings = [0.0]
    for branch in (branch for branch in feeder.branches if branch.rated):
        engine.Circuit.SetActiveElement(branch.name)
        amperes = engine.CktElement.CurrentsMagAng()[::2][: engine.CktElement.NumPhases()]
        loadings.append(max(amperes) / engine.CktElement.NormalAmps())
    return max(loadings)


@pytest.mark.parametrize(
    ("name", "size", "band"),
    [
        ("town", 1.2, (0.97, 1.07)),
        ("13Bus/IEEE13Nodeckt.dss", 1.0, (0.99, 1.105)),
        ("37Bus/ieee37.dss", 0.9, (0.96, 1.115)),
        ("123Bus/IEEE123Master.dss", 1.3, (0.99, 1.15)),
        ("LVTestCase/Master.dss", 3.0, (0.99, 1.07)),
    ],
)
def test_a_congested_day_holds_in_opendss(tmp_path, name, size, band):
    path = opendss_model(name, tmp_path)
    feeder = read(path, existing_loads="drop")
    places = [feeder.locate(load.bus, load.phase) for load in feeder.loads]
    grid = Grid(feeder.network, [feeder.connect(*place) for place in places], *band)
    homes = draw_homes(np.full(len(places), 0.6), seed=1)
    day = draw_day(homes, date(2025, 6, 11), 60, seed=1).forecast
    scale = size * np.array([load.kw for load in feeder.loads]) / day.demand_kw.max(axis=0)
    kinds, start = set(), None
    with compiled(path) as engine:
        add_aggregators(engine, feeder, places)
        for demand, pv, price in zip(day.demand_kw, day.pv_kw, day.price, strict=True):
            agents = Households(
                np.arange(len(places)), demand * scale, pv * scale, homes.elasticity
            )
            clearing = clear_interval(grid, agents, price / 1000, RULES, start)
            assert clearing.status == "optimal"
            start = clearing.warm_start
            kinds |= {limit.kind for limit in clearing.limits}
            reactive = RULES.reactive_kvar(agents.demand_kw)
            found = solve_in_opendss(engine, feeder, clearing.chosen.power_kw, reactive)
            assert found == pytest.approx(clearing.chosen.flow.voltage_pu, abs=1e-6)
            assert band[0] - 1e-5 <= found.min() <= found.max() <= band[1] + 1e-5
            assert highest_loading(engine, feeder) <= 1.0001
    assert "max_voltage" in kinds
    assert kinds & {"min_voltage", "current"}


def test_pv_crowded_on_one_phase_lowers_that_phases_price():
    feeder = read(shared_path("data/feeders/opendss/LVTestCase/Master.dss"), existing_loads="drop")
    places = [(load.bus, load.phase) for load in feeder.loads]
    places += [("505", phase) for phase in "123"]
    phases = np.array([phase for _, phase in places])
    grid = Grid(feeder.network, [feeder.connect(*place) for place in places], 0.94, 1.08)
    ones = np.ones(len(places))
    agents = Households(np.arange(len(places)), ones, 6.0 * (phases == "2"), 0.2 * ones)
    clearing = clear_interval(grid, agents, 0.08, RULES)
    assert clearing.status == "optimal"
    binding = [limit.element for limit in clearing.limits if limit.kind == "max_voltage"]
    assert {element[-1] for element in binding} == {"2"}
    first, crowded, third = clearing.chosen.dlmp[-3:]
    assert crowded < min(first, third) - 0.02
