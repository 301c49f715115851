"""The efficient plan of a whole horizon as one AC program in IPOPT, with no budget."""

import math
import time
from dataclasses import dataclass

import casadi
import numpy as np

from benchmarks.peers.ac import AcModel
from benchmarks.peers.home import Model, add_home, ipopt
from fairfeeder.core.arrays import Floats


@dataclass(frozen=True)
class DayAnswer:
    prices: Floats
    power_kw: Floats
    """These two are intervals by aggregators."""
    solved: bool
    variables: int
    solve_seconds: float
    """CPU time in IPOPT, without stating the program or deriving it."""


def market_model(agents, aggregator_count, rules, devices, needs) -> tuple[Model, Floats, Floats]:
    """Homes and quadratic demand; the variables of each aggregator's power, and their rows.

    An aggregator's households with one elasticity share a variable.
    """
    model, hours, retail = Model(), needs.interval_hours, rules.retail_price
    owner, elasticity = agents[0].aggregator, agents[0].elasticity
    demand_kw = np.array([households.demand_kw for households in agents])
    pv_kw = np.array([households.pv_kw for households in agents])
    taken = [[{} for _ in range(aggregator_count)] for _ in agents]
    for household, aggregator in enumerate(owner.tolist()):
        own = demand_kw[:, household], pv_kw[:, household]
        for t, terms in enumerate(add_home(model, household, devices, needs, *own, rules).net_kw):
            taken[t][aggregator] |= terms
    for aggregator, e in sorted(set(zip(owner.tolist(), elasticity.tolist(), strict=True))):
        alike_kw = demand_kw[:, (owner == aggregator) & (elasticity == e)].sum(axis=1)
        for t in np.flatnonzero(alike_kw > 0):
            choke, fall = retail * (1 + 1 / e) - rules.tariff, retail / (e * alike_kw[t])
            taken[t][aggregator][model.variable(cost=-hours * choke, curvature=hours * fall)] = 1.0
    powers, rows = np.zeros((2, len(agents), aggregator_count), int)
    for at in np.ndindex(powers.shape):
        powers[at] = model.variable(-math.inf)
        rows[at] = model.row({**taken[at[0]][at[1]], int(powers[at]): -1.0}, 0.0, 0.0)
    return model, powers, rows


def efficient_day(grid, agents, wholesale, rules, devices, needs, tolerance=1e-8) -> DayAnswer:
    count, supply = len(grid.connections), rules.supply
    model, powers, rows = market_model(agents, count, rules, devices, needs)
    lower, upper = np.array(model.columns).T[:2]
    network = AcModel(grid.network, grid.connections, grid.min_voltage_pu, grid.max_voltage_pu)
    states = casadi.SX.sym("states", network.size, len(agents))
    x, objective, *constraints = model.program()
    ranges = [np.array(model.ranges)]
    fixed_kw = {"contracted": supply.contracted_kw, "islanded": 0.0}.get(supply.mode)
    imports = (-supply.max_export_kw, supply.max_import_kw) if fixed_kw is None else (fixed_kw,) * 2
    tangent = 0.0 if supply.mode == "islanded" else math.tan(math.acos(rules.power_factor))
    for t, households in enumerate(agents):
        kvar = tangent * np.bincount(households.aggregator, households.demand_kw, count)
        equations = network.equations(states[:, t], x[powers[t].tolist()], casadi.SX(kvar))
        objective += needs.interval_hours * wholesale[t] * equations.import_kw
        constraints += [equations.balance_kva, equations.limited, equations.import_kw]
        limited = np.column_stack([network.lower, network.upper])
        ranges += [np.zeros((network.size, 2)), limited, np.array([imports])]
    program = {
        "x": casadi.vertcat(x, casadi.vec(states)),
        "f": objective,
        "g": casadi.vertcat(*constraints),
    }
    solver = ipopt(program, tol=tolerance)
    free, (least, most) = np.full(states.numel(), np.inf), np.concatenate(ranges).T
    began = time.process_time()
    answer = solver(lbx=np.append(lower, -free), ubx=np.append(upper, free), lbg=least, ubg=most)
    seconds = time.process_time() - began
    prices = answer["lam_g"].full().ravel()[rows] / needs.interval_hours
    return DayAnswer(
        prices,
        answer["x"].full().ravel()[powers],
        solver.stats()["success"],
        len(lower) + len(free),
        seconds,
    )
