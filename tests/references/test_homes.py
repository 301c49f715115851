"""Devices, the tariff on import and margins, against IPOPT on a program with every home in it."""

import numpy as np
import pytest

from fairfeeder.core.market.clearing import clear_interval
from tests.support.markets import random_case, random_margins, with_devices, with_rules

casadi = pytest.importorskip("casadi")

from benchmarks.peers.ac import AcModel  # noqa: E402
from benchmarks.peers.market import Peer  # noqa: E402
from tests.references.verdicts import second_opinion_on_balance, worth  # noqa: E402


def most_welfare(case, margins):
    """Welfare and each home's PV output with no budget, from the homes' costs as stated."""
    homes, rules, grid = case.households, case.rules, case.grid
    retail, tariff, count = rules.retail_price, rules.tariff, len(homes.demand_kw)
    model = AcModel(grid.network, grid.connections, grid.min_voltage_pu, grid.max_voltage_pu)
    used, run, imported = (casadi.SX.sym(name, count) for name in ("used", "run", "imported"))
    state = casadi.SX.sym("state", model.size)
    demand, pv, elasticity = homes.demand_kw, homes.pv_kw, homes.elasticity
    member = np.eye(model.count)[:, homes.aggregator]
    kvar = rules.reactive_kvar(member @ demand)
    network = model.equations(state, member @ (used * demand - run * pv + homes.device_kw), kvar)
    a, b = retail * (1 + 1 / elasticity) - tariff, retail / elasticity
    value = demand * (a * used - b * used**2 / 2) - 0.01 * pv * (1 - run) ** 2 / 2
    unavoidable = np.maximum(demand + homes.device_kw - pv, 0)
    fees = tariff * (imported - unavoidable) * (rules.tariff_on == "import")
    welfare = casadi.sum1(value - fees) - case.price * network.import_kw

    # The model's rows are squares of the voltages beyond the source, then of the loadings.
    ratings = grid.network.max_current_a
    rated = np.isfinite(ratings)
    lowest = np.append(1 + margins.min_voltage_pu[1:] / grid.min_voltage_pu, np.ones(rated.sum()))
    highest = 1 - np.append(
        margins.max_voltage_pu[1:] / grid.max_voltage_pu, (margins.current_a / ratings)[rated]
    )
    supply = rules.supply
    imports = margins.export_kw - supply.max_export_kw, supply.max_import_kw - margins.import_kw
    if supply.mode != "market":
        imports = (supply.contracted_kw * (supply.mode == "contracted"),) * 2
    short = imported - (demand + homes.device_kw - run * pv)
    program = {
        "x": casadi.vertcat(used, run, imported, state),
        "f": -welfare + 1e-12 * casadi.sumsqr(imported),
        "g": casadi.vertcat(network.balance_kva, network.limited, network.import_kw, short),
    }
    options = {"print_level": 0, "sb": "yes", "tol": 1e-10, "bound_relax_factor": 0.0}
    solver = casadi.nlpsol("homes", "ipopt", program, {"ipopt": options, "print_time": False})
    zeros, free = np.zeros(model.size), np.full(model.size, np.inf)
    found = solver(
        x0=np.append(np.full(3 * count, 0.5), zeros),
        lbx=np.append(np.zeros(3 * count), -free),
        ubx=np.append(np.repeat([100, 1, 1e3], count), free),
        lbg=np.concatenate([zeros, model.lower * lowest**2, imports[:1], np.zeros(count)]),
        ubg=np.concatenate([zeros, model.upper * highest**2, imports[1:], np.full(count, np.inf)]),
    )
    output_kw = pv * found["x"].full().ravel()[count : 2 * count]
    return (-float(found["f"]), output_kw) if solver.stats()["success"] else None


@pytest.mark.slow
@pytest.mark.parametrize("tariff_on", ["consumption", "import"])
def test_ipopt_finds_the_same_welfare_and_pv_output(tariff_on):
    compared = curtailed = held_back = 0
    for seed in range(60):
        mode = ("market", "market", "contracted", "islanded")[seed % 4]
        case = with_devices(random_case(seed, mode=mode, policy="efficient", bus_count=6), seed)
        case = with_rules(case, tariff=0.2, tariff_on=tariff_on)
        clearing = clear_interval(*case.arguments, margins=random_margins(case, seed))
        if not clearing.margins or any(limit.kind == "budget" for limit in clearing.limits):
            continue
        if found := most_welfare(case, clearing.margins):
            assert clearing.chosen.welfare == pytest.approx(found[0], abs=1e-6 * worth(case)), seed
            assert clearing.household_pv_kw == pytest.approx(found[1], abs=2e-3), seed
            compared += 1
            curtailed += clearing.chosen.curtailed_kw.sum() > 0.1
            held_back += any(limit.margin for limit in clearing.limits)
    assert compared >= 30 and curtailed >= 8 and held_back >= 10


@pytest.mark.slow
@pytest.mark.parametrize("basis", ["need", "households"])
def test_ipopt_does_not_better_the_balanced_point_around_devices(basis):
    verdicts = []
    for seed in range(30):
        case = with_devices(random_case(seed, basis=basis, bus_count=6), seed)
        clearing = clear_interval(*case.arguments)
        power_kw = clearing.efficient.power_kw
        if basis == "households" and ((power_kw > 1e-6) & (power_kw < 1e-3)).any():
            continue  # The method page promises no convergence with an import under a watt.
        verdicts.append(second_opinion_on_balance(case, clearing, Peer(case.grid)))
    assert not [verdict for verdict in verdicts if verdict.startswith("wrong")]
    assert verdicts.count("same") >= 5
