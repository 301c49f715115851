"""Inverters' curves against EPRI's OpenDER, OpenDSS's InvControl and IPOPT."""

import logging
from dataclasses import replace

import casadi
import numpy as np
import opendssdirect
import pytest

from fairfeeder.core.market.clearing import clear_interval
from fairfeeder.core.market.terms import Fairness
from fairfeeder.flows.site.inverters import InverterSettings
from tests.support.markets import generated_cases, with_curves, with_rules
from tests.support.sites import SmallSite

pytestmark = pytest.mark.slow

STREET = """\
New Circuit.street basekv=0.4 pu=1.0 bus1=station MVAsc3=1e7 MVAsc1=1e7
New Linecode.cable nphases=3 r1=0.32 x1=0.25 r0=0.9 x0=0.7 c1=0 c0=0 units=km normamps=400
New Line.first bus1=station bus2=near linecode=cable length=0.25 units=km
New Line.second bus1=near bus2=far linecode=cable length=0.35 units=km
Set voltagebases=[0.4]
Calcvoltagebases
"""
HOMES = {"ash": ("near", 3, 25.0), "birch": ("far.2", 1, 8.0), "cedar": ("far.1", 1, 12.0)}
CURVE = [[0.96, 0.44], [0.99, 0], [1.01, 0], [1.04, -0.44]]


def test_the_ieee_curves_are_openders(caplog):
    from opender import DER_PV

    caplog.set_level(logging.CRITICAL)
    curves = InverterSettings(volt_var="ieee-1547", volt_watt="ieee-1547").curves()
    for voltage_pu in (0.9, 0.93, 0.96, 1.0, 1.03, 1.055, 1.07, 1.09):
        inverter = DER_PV()
        inverter.der_file.QV_MODE_ENABLE = inverter.der_file.PV_MODE_ENABLE = True
        inverter.der_file.NP_PRIO_OUTSIDE_MIN_Q_REQ = "REACTIVE"
        inverter.der_file.NP_VA_MAX = rating = inverter.der_file.NP_P_MAX
        inverter.der_file.NP_Q_MAX_INJ = inverter.der_file.NP_Q_MAX_ABS = 0.44 * rating
        inverter.update_der_input(v_pu=voltage_pu, f=60, p_dc_pu=1.0)
        watts, vars_ = inverter.run()
        at = np.array([voltage_pu])
        assert curves.volt_var(at)[0] == pytest.approx([vars_ / rating], abs=1e-6)
        assert curves.pv_share(at, volt_watt=True)[0] == pytest.approx([watts / rating], abs=1e-6)


def opendss_voltages_pu(rows):
    dss = opendssdirect.NewContext()
    lines = [*STREET.splitlines()]
    for row in rows.itertuples():
        bus, phases, kva = HOMES[row.household]
        where = f"bus1={bus} phases={phases} kv={0.4 if phases == 3 else 0.4 / 3**0.5} "
        where += "vminpu=0.5 vmaxpu=1.5"
        kvar = row.demand_forecast_kw * np.tan(np.arccos(0.95))
        lines += [
            f"New Load.{row.household} {where} kw={row.consumption_kw} kvar={kvar}",
            f"New PVSystem.{row.household} {where} kva={kva} pmpp={kva} %cutin=0 %cutout=0 "
            f"irradiance={row.pv_forecast_kw / kva} kvarmax={kva} kvarmaxabs={kva}",
        ]
    voltages, shares = np.transpose([[0.5, 0.44], *CURVE, [1.5, -0.44]]).tolist()
    lines += [
        f"New XYCurve.curve npts=6 xarray={voltages} yarray={shares}",
        "New InvControl.all mode=voltvar vvc_curve1=curve voltage_curvex_ref=rated "
        "refreactivepower=varmax deltaq_factor=0.1 varchangetolerance=1e-6 "
        "voltagechangetolerance=1e-7",
        "Set maxcontroliter=2000 tolerance=1e-9 maxiterations=100",
        "Solve",
    ]
    dss.Text.Commands("\n".join(lines))
    return dict(zip(dss.Circuit.AllNodeNames(), dss.Circuit.AllBusMagPu(), strict=True))


def test_three_phase_voltages_are_those_of_opendss_invcontrol(tmp_path):
    site = SmallSite(tmp_path)
    (tmp_path / "street.dss").write_text(STREET)
    site.edit("site.toml", '"feeder.csv"\nnominal_kv = 0.4', '"street.dss"\nmax_voltage_pu = 1.1')
    (tmp_path / "households.csv").write_text(
        "household,bus,phase,inverter_kva\nash,near,,25\nbirch,far,2,8\ncedar,far,1,12\n"
    )
    site.write("demand.csv", 0.5 * site.demand)
    site.write(
        "pv.csv",
        site.pv.assign(
            ash=2.5 * site.pv.cedar, birch=0.3 * site.pv.cedar, cedar=1.5 * site.pv.cedar
        ),
    )
    site.plan(overrides={"inverters.at_night": True}, draft=True)
    without = site.table("voltages")
    site.plan(overrides={"inverters.volt_var": CURVE, "inverters.at_night": True})
    homes, voltages = site.table("households"), site.table("voltages")
    assert (voltages.voltage_pu - without.voltage_pu).abs().max() > 0.01
    kvar = site.table("allocations").inverter_kvar
    assert kvar.min() < -2 and kvar.max() > 2
    for clock in ("03:00", "10:00", "12:00", "19:00"):
        start = f"{site.day} {clock}+02:00"
        expected = opendss_voltages_pu(homes[homes.interval_start == start])
        ours = voltages[voltages.interval_start == start].set_index("element").voltage_pu
        assert ours.to_dict() == pytest.approx(
            {name: expected[name] for name in ours.index}, abs=2e-4
        )


def ipopt_prices(case):
    """The efficient point on the branch flow equations of a radial feeder, with the true corners
    rounded by a formula of their own. Each price is the multiplier of its bus's balance."""
    homes, rules, grid, lines = case.households, case.rules, case.grid, case.lines
    index = {bus: at for at, bus in enumerate(lines.buses)}
    owner, base_kw = np.array([index[bus] for bus in case.buses])[homes.aggregator], 1000.0
    problem = casadi.Opti()
    used, squared = problem.variable(len(owner)), problem.variable(len(index))
    active, reactive, current = (problem.variable(len(lines.rows)) for _ in range(3))
    at_bus = (owner == np.arange(len(index))[:, None]) / base_kw
    voltages, shares = np.transpose(grid.curves.volt_var.points)
    turns = np.diff(np.concatenate([[0], np.diff(shares) / np.diff(voltages), [0]]))
    share = shares[0]
    for corner, turn in zip(voltages, turns, strict=True):
        past = casadi.sqrt(squared) - corner
        share += turn * (
            casadi.fmin(casadi.fmax(past + 2e-4, 0), 4e-4) ** 2 / 8e-4 + casadi.fmax(past - 2e-4, 0)
        )
    drawn = casadi.mtimes(at_bus, used - homes.pv_kw)
    drawn_kvar = (
        at_bus @ rules.reactive_kvar(homes.demand_kw) - (at_bus @ homes.inverter_kva) * share
    )
    for line, (start, end, r_ohm, x_ohm, rating_a) in enumerate(lines.rows):
        start, end, r, x = index[start], index[end], *np.array([r_ohm, x_ohm]) / lines.nominal_kv**2
        p, q, loss = active[line], reactive[line], current[line]
        drawn[start], drawn_kvar[start] = drawn[start] + p, drawn_kvar[start] + q
        drawn[end], drawn_kvar[end] = drawn[end] - p + r * loss, drawn_kvar[end] - q + x * loss
        problem.subject_to(
            squared[end] == squared[start] - 2 * (r * p + x * q) + (r * r + x * x) * loss
        )
        problem.subject_to(loss * squared[start] == p * p + q * q)
        problem.subject_to(loss <= (rating_a * 3**0.5 * lines.nominal_kv / base_kw) ** 2)
    problem.subject_to(balance := drawn[1:] == 0)
    problem.subject_to([drawn_kvar[1:] == 0, squared[0] == 1, used >= 0])
    problem.subject_to(problem.bounded(grid.min_voltage_pu**2, squared[1:], grid.max_voltage_pu**2))
    choke = rules.retail_price * (1 + 1 / homes.elasticity) - rules.tariff
    slope = rules.retail_price / (homes.elasticity * homes.demand_kw)
    value = casadi.dot(choke, used) - casadi.dot(slope, used**2) / 2
    problem.minimize(case.price * drawn[0] * base_kw - value)
    problem.set_initial(squared, 1)
    problem.set_initial(used, homes.demand_kw)
    problem.solver("ipopt", {"print_time": False}, {"print_level": 0, "sb": "yes", "tol": 1e-10})
    prices = np.abs(problem.solve().value(problem.dual(balance))) / base_kw
    return prices[[index[bus] - 1 for bus in case.buses]]


def test_prices_are_ipopts_on_the_same_model():
    tight = 0
    for hour in (18, 19, 20):
        case = with_rules(
            with_curves(generated_cases()[0, hour], hour), fairness=Fairness(policy="efficient")
        )
        homes = case.households
        case = replace(
            case,
            households=replace(homes, demand_kw=1.3 * homes.demand_kw, pv_kw=0 * homes.pv_kw),
        )
        clearing = clear_interval(*case.arguments)
        assert clearing.chosen.flow.reaction.slope.any()
        assert clearing.chosen.dlmp == pytest.approx(ipopt_prices(case), abs=1e-6)
        tight += bool(clearing.limits)
    assert tight >= 2
