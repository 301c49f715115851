"""Congested days on the unbalanced test feeders, cleared here and then solved by OpenDSS."""

from datetime import date

import numpy as np
import pytest

from fairfeeder.core.grid import Grid
from fairfeeder.core.market.clearing import clear_interval
from fairfeeder.core.market.terms import Households
from tests.feeders.opendss_models import opendss_model
from tests.feeders.replay import (
    RULES,
    add_aggregators,
    cleared_day,
    highest_loading,
    homes_on,
    solve_in_opendss,
)
from tests.feeders.support import compiled, read
from tests.support.shared import shared_path

pytest.importorskip("opendssdirect")


@pytest.mark.slow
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
    feeder = read(path, existing_loads="drop", controls="frozen")
    (places, grid), kinds = homes_on(feeder, band), set()
    with compiled(path) as engine:
        add_aggregators(engine, feeder, places)
        for agents, clearing in cleared_day(feeder, grid, date(2025, 6, 11), size):
            assert clearing.status == "optimal"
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
