"""The same homes in PyPSA, on a linear network, solved by HiGHS. It needs `pip install pypsa`.

It is the linear program that a PyPSA user would state: no losses and no spreading terms, demand
shed in steps, and voltage limits from the linearised drops along a radial feeder.
"""

import logging
import math
import time
from dataclasses import dataclass
from itertools import pairwise

import networkx
import numpy as np
import pandas as pd
import pypsa
import xarray

from fairfeeder.core.arrays import Floats

# Each aggregator's demand curve, as steps between these multiples of the retail price.
_STEPS = np.array([0.0, 0.4, 0.7, 0.85, 1.0, 1.15, 1.3, 1.6, 2.0, 3.0, 5.0, 12.0])
_LARGE_KW = 1e6


@dataclass(frozen=True)
class LinearAnswer:
    prices: Floats
    power_kw: Floats
    """These two are intervals by aggregators."""
    seconds: float
    solve_seconds: float


def linear_day(line_data, agents, wholesale, rules, devices, needs) -> LinearAnswer:
    """`line_data` is what `PandapowerModel` takes. The supply is the market's, with no limit."""
    logging.disable(logging.WARNING)
    began = time.process_time()
    lines, kv, source_pu, buses, band = line_data
    tree = networkx.Graph([(*line[:2], {"line": place}) for place, line in enumerate(lines)])
    source = next(line[0] for line in lines if all(line[0] != other[1] for other in lines))
    net, count = pypsa.Network(), len(agents)
    net.set_snapshots(range(count))
    net.snapshot_weightings[:] = needs.interval_hours
    net.add("Bus", [f"bus {bus}" for bus in tree])
    starts, ends, resistance, reactance, rating = map(np.array, zip(*lines, strict=True))
    names = [f"line {place}" for place in range(len(lines))]
    most_kw = np.minimum(math.sqrt(3) * kv * rating, _LARGE_KW)
    net.add("Line", names, bus0=_named("bus", starts), bus1=_named("bus", ends), x=1, s_nom=most_kw)
    supply = {"p_nom": _LARGE_KW, "p_min_pu": -1, "marginal_cost": pd.Series(wholesale)}
    net.add("Generator", "supply", bus=f"bus {source}", **supply)
    groups = _named("aggregator", range(len(buses)))
    net.add("Bus", groups)
    net.add("Link", groups, bus0=_named("bus", buses), bus1=groups, p_nom=_LARGE_KW, p_min_pu=-1)
    _add_people(net, agents, groups, rules)
    _add_homes(net, agents, rules, devices, needs)

    # Each bus's drop is the sum, along its path, of (r * p + x * q) / (1000 * kv**2).
    paths = np.zeros((len(tree), len(lines)))
    for row, bus in enumerate(tree):
        for ends in pairwise(networkx.shortest_path(tree, source, bus)):
            place = tree.edges[ends]["line"]
            paths[row, place] = 1.0 if lines[place][0] == ends[0] else -1.0
    demand_kw = np.array([np.bincount(a.aggregator, a.demand_kw) for a in agents])
    line_kvar = rules.reactive_kvar(demand_kw) @ paths[[list(tree).index(bus) for bus in buses]]
    model = net.optimize.create_model()
    ohms = xarray.DataArray(paths * resistance, {"node": range(len(tree)), "name": names})
    drop = (model["Line-s"] * ohms).sum("name")
    fixed = xarray.DataArray(
        line_kvar @ (paths * reactance).T, {"snapshot": net.snapshots, "node": range(len(tree))}
    )
    model.add_constraints(drop <= 1000 * kv**2 * (source_pu - band[0]) - fixed, name="lowest")
    model.add_constraints(drop >= 1000 * kv**2 * (source_pu - band[1]) - fixed, name="highest")
    options = {"output_flag": False, "threads": 1}
    status = net.optimize.solve_model(solver_name="highs", solver_options=options, io_api="direct")
    seconds = time.process_time() - began
    if status[1] != "optimal":
        raise ArithmeticError(f"HiGHS ended with {status}.")
    # HiGHS keeps only the time on the clock, so it solves the program once more.
    model.solver_model.clearSolver()
    began = time.process_time()
    model.solver_model.run()
    return LinearAnswer(
        net.buses_t.marginal_price[groups].to_numpy(),
        net.links_t.p0[groups].to_numpy(),
        seconds,
        time.process_time() - began,
    )


def _named(kind: str, names) -> list[str]:
    return [f"{kind} {name}" for name in names]


def _add_people(net, agents, groups, rules) -> None:
    def bought_kw(paid: float) -> Floats:
        shares = np.maximum(1 + agents[0].elasticity * (1 - paid), 0)
        return np.array([np.bincount(a.aggregator, a.demand_kw * shares) for a in agents])

    for step, (low, high) in enumerate(pairwise(_STEPS)):
        names = _named(f"demand {step}", groups)
        width_kw = pd.DataFrame(bought_kw(low) - bought_kw(high), columns=names)
        worth = rules.retail_price * (low + high) / 2 - rules.tariff
        limits = {"p_nom": 1, "p_min_pu": -width_kw, "p_max_pu": 0}
        net.add("Generator", names, bus=groups, marginal_cost=worth, **limits)


def _add_homes(net, agents, rules, devices, needs) -> None:
    """A home's own use sits behind its meter, where it sets the tariff, and is handed back."""
    pv_kw, count = np.array([a.pv_kw for a in agents]), len(agents)
    own = np.union1d(np.flatnonzero(pv_kw.any(axis=0)), devices.household)
    homes, groups = _named("home", own), _named("aggregator", agents[0].aggregator[own])
    demand_kw = np.array([a.demand_kw[own] for a in agents])
    tariff = rules.tariff * (rules.tariff_on == "import")
    net.add("Bus", homes)
    for name, ends, cost in (("import", (groups, homes), tariff), ("export", (homes, groups), 0.0)):
        names = _named(name, own)
        net.add("Link", names, bus0=ends[0], bus1=ends[1], p_nom=_LARGE_KW, marginal_cost=cost)
    for name, where, kw in (("use", homes, demand_kw), ("handed back", groups, -demand_kw)):
        names = _named(name, own)
        net.add("Load", names, bus=where, p_set=pd.DataFrame(kw, columns=names))
    names = _named("pv", own)
    net.add(
        "Generator", names, bus=homes, p_nom=1, p_max_pu=pd.DataFrame(pv_kw[:, own], columns=names)
    )

    own = np.flatnonzero(devices.kind == "battery")
    names, final_kwh = _named("battery", own), np.full((count, len(own)), np.nan)
    final_kwh[-1] = needs.initial_kwh[own] - devices.reserve_kwh[own]
    net.add(
        "StorageUnit",
        names,
        bus=_named("home", devices.household[own]),
        p_nom=devices.power_kw[own],
        max_hours=(devices.capacity_kwh - devices.reserve_kwh)[own] / devices.power_kw[own],
        efficiency_store=devices.efficiency[own],
        efficiency_dispatch=devices.efficiency[own],
        marginal_cost=devices.wear[own],
        state_of_charge_initial=final_kwh[-1],
        state_of_charge_set=pd.DataFrame(final_kwh, columns=names),
    )
    if len(own := np.flatnonzero(devices.kind == "heat")):
        names, homes = _named("heat", own), _named("home", devices.household[own])
        net.add("Bus", names)
        net.add("Link", names, bus0=homes, bus1=names, p_nom=devices.power_kw[own])
        net.add("Load", names, bus=names, p_set=pd.DataFrame(needs.heat_kw[:, own], columns=names))
        levels = {"e_nom": devices.capacity_kwh[own], "e_initial": needs.initial_kwh[own]}
        net.add("Store", names, bus=names, standing_loss=devices.standing_loss[own], **levels)

    stays = needs.sessions
    rating_kw = stays.plugged(count) * devices.power_kw[stays.device]
    arrival = np.maximum(stays.arrival, 0.0)
    due_kwh = stays.energy_kwh * np.clip((count - arrival) / (stays.departure - arrival), 0, 1)
    due_kwh = np.minimum(due_kwh, needs.interval_hours * rating_kw.sum(axis=0))
    names = _named("session", range(len(arrival)))
    net.add(
        "Generator",
        names,
        bus=_named("home", devices.household[stays.device]),
        p_nom=1,
        p_min_pu=pd.DataFrame(-rating_kw, columns=names),
        p_max_pu=0,
        e_sum_min=-stays.energy_kwh,
        e_sum_max=-due_kwh,
    )
