"""Inverters' curves in the power flow, in its sensitivities and in a clearing."""

from dataclasses import replace

import numpy as np
import pytest

from fairfeeder.core import grid as grid_module
from fairfeeder.core import inverter_flow
from fairfeeder.core.grid import Grid
from fairfeeder.core.headroom import OperatingPoint, quantities
from fairfeeder.core.inverters import CORNER_PU, Curve, Curves
from fairfeeder.core.market.clearing import clear_interval
from fairfeeder.core.market.terms import Households, Rules
from tests.support.markets import Lines, random_case, with_curves

POINTS = [(0.97, 0.44), (0.98, 0.0), (1.02, 0.0), (1.03, -0.44)]
LINE = Lines([("station", "home", 0.3, 0.3, np.inf)], 0.4)
RULES = Rules(0.3, 0.2, power_factor=1.0)


def one_home(demand_kw, pv_kw, points=POINTS, price=0.1, band=0.1, **keys):
    plain = LINE.grid(["home"])
    grid = Grid(plain.network, plain.connections, 1 - band, 1 + band, Curves(Curve(points), **keys))
    numbers = (np.array([each], float) for each in (demand_kw, pv_kw, 0.2))
    homes = Households(np.array([0]), *numbers, inverter_kva=np.array([30.0]))
    return clear_interval(grid, homes, price, RULES)


def test_a_curve_is_its_straight_lines_but_for_a_sliver_at_each_corner():
    voltage_pu = np.linspace(0.9, 1.1, 20001)
    share, slope, _ = Curve(POINTS)(voltage_pu)
    gap = np.abs(share - np.interp(voltage_pu, *np.transpose(POINTS)))
    at_corner = np.abs(voltage_pu[:, None] - np.transpose(POINTS)[0]).min(axis=1) < CORNER_PU
    assert gap[~at_corner].max() < 1e-12
    assert gap.max() == pytest.approx(44 * CORNER_PU / 4)
    assert slope == pytest.approx(np.gradient(share, voltage_pu), abs=0.3)


@pytest.mark.parametrize(
    ("dense_work", "few"), [(10**7, 150), (0, 150), (0, 0)], ids=["small", "long", "large"]
)
def test_sensitivities_are_the_power_flows_own_differences(monkeypatch, dense_work, few):
    monkeypatch.setattr(grid_module, "_DENSE_WORK", dense_work)
    monkeypatch.setattr(grid_module, "_FEW_TERMINALS", few)
    answered = 0
    for seed in range(20):
        case = with_curves(random_case(seed), seed)
        grid, homes = case.grid.carrying(case.households), case.households
        power_kw = np.bincount(homes.aggregator, homes.demand_kw - homes.pv_kw)
        step_kw = 1e-6 * np.abs(power_kw).mean() * np.cos(np.arange(len(power_kw)))
        flows = [grid.flow(power_kw + way * step_kw, 0 * power_kw) for way in (-1, 0, 1)]
        moved = (quantities(flows[2]) - quantities(flows[0])) / 2
        point, voltages = OperatingPoint(grid, power_kw, flows[1]), slice(grid.voltage_count)
        for found in (point.change(step_kw), point.slopes(np.arange(len(moved))) @ step_kw):
            size = np.abs(moved[voltages]).max()
            assert found[voltages] == pytest.approx(moved[voltages], abs=1e-4 * size + 1e-13)
            assert found[-1] == pytest.approx(moved[-1], rel=1e-4)
        answered += bool(flows[1].reaction and flows[1].reaction.slope.any())
    assert answered >= 5


@pytest.mark.parametrize("at_night", [True, False])
def test_random_markets_clear_and_every_inverter_is_on_its_curve_and_within_its_rating(at_night):
    displaced = 0
    for seed in range(30):
        case = with_curves(random_case(seed), seed, at_night)
        clearing, homes = clear_interval(*case.arguments), case.households
        assert clearing.status != "not-converged"
        if clearing.status != "optimal":
            continue
        chosen, output_kw = clearing.chosen, clearing.household_pv_kw
        assert sum(clearing.components.values()) == pytest.approx(chosen.dlmp, abs=1e-5)
        voltage_pu = chosen.flow.voltage_pu[[case.lines.buses.index(bus) for bus in case.buses]]
        share = np.interp(voltage_pu, *np.transpose(case.grid.curves.volt_var.points))
        running_kva = homes.inverter_kva * (at_night | (output_kw > 1e-3))
        rating_kva = np.bincount(homes.aggregator, running_kva)
        assert (np.abs(chosen.inverter_kvar) <= (np.abs(share) + 3e-3) * rating_kva).all()
        if at_night:
            assert chosen.inverter_kvar == pytest.approx(
                share * rating_kva, abs=3e-3 * rating_kva.max()
            )
        used_kva = np.hypot(output_kw, share[homes.aggregator] * homes.inverter_kva)
        assert (used_kva <= homes.inverter_kva * 1.001).all()
        lost_kw = np.bincount(homes.aggregator, homes.pv_kw - output_kw)
        assert chosen.curtailed_kw == pytest.approx(lost_kw, abs=1e-9)
        displaced += bool((lost_kw * (chosen.dlmp > 0) > 1e-6).any())
    assert displaced


def test_reactive_power_has_priority_and_what_it_displaces_is_curtailed():
    clearing = one_home(0.0, 30.0, points=[(1.0, 0.0), (1.01, -0.44)])
    assert clearing.chosen.inverter_kvar == pytest.approx([-0.44 * 30])
    assert clearing.household_pv_kw == pytest.approx([30 * np.sqrt(1 - 0.44**2)], rel=2e-3)
    assert clearing.chosen.curtailed_kw == pytest.approx(30 - clearing.household_pv_kw)


def test_an_idle_inverter_gives_no_reactive_power_unless_it_can_at_night():
    assert one_home(20.0, 0.0).chosen.inverter_kvar == [0]
    assert one_home(20.0, 0.0, at_night=True).chosen.inverter_kvar > 1
    assert one_home(20.0, 1.0).chosen.inverter_kvar > 1
    backed_off = one_home(20.0, 1.0, price=-0.05)
    assert (backed_off.household_pv_kw, backed_off.chosen.inverter_kvar) == ([0], [0])


def test_a_plan_does_not_count_on_volt_watt():
    watt = Curve([(1.01, 1.0), (1.02, 0.0)])
    clearing = one_home(0.0, 20.0, points=[(1.0, 0.0)], volt_watt=watt)
    assert clearing.household_pv_kw == pytest.approx([20.0])
    assert clearing.chosen.flow.voltage_pu.max() > 1.03


def test_a_curve_too_steep_to_settle_is_named_as_the_cause():
    with pytest.raises(inverter_flow.SteepCurveError, match=r"too steep.*inverters\.volt_var"):
        one_home(10.0, 5.0, points=[(1 - 1e-11, 1.0), (1 + 1e-11, -1.0)])


def test_both_ways_to_settle_agree_on_a_steep_curve():
    case = with_curves(random_case(3), 3)
    homes = replace(case.households, inverter_kva=5 * case.households.inverter_kva)
    grid = case.grid.carrying(homes)
    power_kw = np.bincount(homes.aggregator, homes.demand_kw - homes.pv_kw)
    flow = grid.flow(power_kw, 0 * power_kw)
    loads = grid.shares.dot(power_kw + 0j)
    voltage, _ = inverter_flow.damped(grid, grid.inverters, loads, grid.no_load_terminals)
    assert inverter_flow.loop_gain(grid, grid.inverters) > 2
    assert voltage == pytest.approx(flow.terminal_voltage, rel=1e-9)
