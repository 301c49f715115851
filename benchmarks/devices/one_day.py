"""The speed of one day's plan: beside other solvers, with more homes, and as a whole process."""

import tempfile
import time
import tracemalloc
from dataclasses import dataclass, fields, replace
from datetime import date
from importlib.util import find_spec
from pathlib import Path

import numpy as np
from scipy import sparse

from benchmarks.devices.days import plan
from benchmarks.peers.day import efficient_day
from benchmarks.speed.cases import line_data
from benchmarks.speed.markdown import Table
from benchmarks.speed.processes import plan_day
from fairfeeder.core.arrays import Floats
from fairfeeder.core.devices.model import Devices, Needs, Sessions
from fairfeeder.core.devices.planning import DevicePlan, plan_with_devices
from fairfeeder.core.grid import Grid
from fairfeeder.core.market.terms import Households, Rules
from fairfeeder.core.network import GROUND, Magnitudes
from fairfeeder.flows.site.loading import load_site


@dataclass(frozen=True)
class Day:
    grid: Grid
    agents: list[Households]
    wholesale: Floats
    rules: Rules
    devices: Devices
    needs: Needs
    published: int

    @property
    def arguments(self) -> tuple:
        return self.grid, self.agents, self.wholesale, self.rules, self.devices, self.needs

    def timed(self, repeats: int) -> tuple[DevicePlan, float]:
        """The plan, from nothing, and the median CPU time."""
        seconds = []
        for _ in range(repeats):
            began = time.process_time()
            found = plan_with_devices(*self.arguments, self.published)
            seconds.append(time.process_time() - began)
        return found, float(np.median(seconds))


def _read(path: Path, day: date, overrides: dict) -> tuple[Day, tuple]:
    with tempfile.TemporaryDirectory() as store:
        planned = plan(load_site(path, {"store": store, **overrides}), day)
    market, whole = planned.market, planned.conditions
    agents, devices = market.agents(whole.demand_kw, whole.pv_kw), market.fleet.devices
    terms = whole.price, market.rules, devices, planned.needs, planned.published
    return Day(market.grid, agents, *terms), line_data(market)


def beside_peers(path: Path, date_: date) -> Table:
    day, lines = _read(path, date_, {"fairness.policy": "efficient"})
    found, before = day.timed(3)
    answer = efficient_day(*day.arguments)
    seconds = (before + day.timed(3)[1]) / 2
    budgets = [any(limit.kind == "budget" for limit in c.limits) for c in found.clearings]
    compared = np.flatnonzero(np.logical_not(budgets))
    kvar = [day.rules.reactive_kvar(np.bincount(a.aggregator, a.demand_kw)) for a in day.agents]

    def row(name: str, took: float, prices: Floats, power_kw: Floats) -> dict[str, object]:
        flows = map(day.grid.flow, power_kw[: day.published], kvar, strict=False)
        pu = np.array([flow.voltage_pu for flow in flows])
        past_pu = max(day.grid.min_voltage_pu - pu.min(), pu.max() - day.grid.max_voltage_pu, 0.0)
        return {
            "Solver": name,
            "CPU seconds": took,
            "Times fairfeeder's": took / seconds,
            "Most that a price is from IPOPT's": np.abs(prices - answer.prices)[compared].max(),
            "Most past a voltage limit, pu": past_pu,
        }

    power_kw = np.array([clearing.chosen.power_kw for clearing in found.clearings])
    name = "IPOPT, AC" + ("" if answer.solved else " (not solved)")
    rows = [
        row("fairfeeder", seconds, found.prices, power_kw),
        row(name, answer.solve_seconds, answer.prices, answer.power_kw),
    ]
    if find_spec("pypsa"):
        from benchmarks.peers.day_pypsa import linear_day

        linear = linear_day(lines, *day.arguments[1:])
        rows += [
            row(f"PyPSA with HiGHS, linear: {part}", took, linear.prices, linear.power_kw)
            for part, took in (("in all", linear.seconds), ("HiGHS alone", linear.solve_seconds))
        ]
    method = (
        f"The efficient plan of {date_}, with its look-ahead: {answer.variables:,} variables for "
        f"IPOPT, whose time leaves out stating the program. Prices are compared in the "
        f"{len(compared)} published intervals of {day.published} whose budget is slack."
    )
    return Table("Beside other solvers", method, rows)


def multiplied(day: Day, times: int, own_feeders: bool) -> Day:
    """Copies of the homes, each a little different: on a stouter feeder, or on copies of it."""
    rng, network, grid = np.random.default_rng(0), day.grid.network, day.grid
    homes, nodes = len(day.agents[0].aggregator), network.admittance.shape[0]
    copies, stouter = (times, 1) if own_feeders else (1, times)

    def repeated(matrix: sparse.csr_array, scale: float = 1.0) -> sparse.csr_array:
        return sparse.csr_array(sparse.block_diag([scale * matrix] * copies))

    def numbered(indices: np.ndarray, step: int, count: int = times) -> np.ndarray:
        return (step * np.arange(count)[:, None] + indices).ravel()

    def varied(values: Floats) -> Floats:
        tiled = np.tile(values, times)
        return tiled * rng.uniform(0.9, 1.1, tiled.shape)

    network = replace(
        network,
        admittance=repeated(network.admittance, stouter),
        source_nodes=numbered(network.source_nodes, nodes, copies),
        source_voltage=np.tile(network.source_voltage, copies),
        supply_nodes=numbered(network.supply_nodes, nodes, copies),
        supply_current=repeated(network.supply_current, stouter),
        voltages=Magnitudes(network.voltages.names * copies, repeated(network.voltages.matrix)),
        currents=Magnitudes(
            network.currents.names * copies, repeated(network.currents.matrix, stouter)
        ),
        max_current_a=stouter * np.tile(network.max_current_a, copies),
    )
    buses = numbered(np.array([terminals[0][0] for terminals in grid.connections]), nodes, copies)
    connections = [((bus, GROUND),) for bus in buses.tolist()]
    owner = numbered(day.agents[0].aggregator, own_feeders * len(grid.connections))
    agents = [
        Households(owner, varied(a.demand_kw), varied(a.pv_kw), np.tile(a.elasticity, times))
        for a in day.agents
    ]
    devices = Devices(*(np.tile(getattr(day.devices, f.name), times) for f in fields(Devices)))
    stays, needs = day.needs.sessions, day.needs
    sessions = Sessions(
        numbered(stays.device, len(day.devices)),
        np.tile(stays.arrival, times),
        np.tile(stays.departure, times),
        varied(stays.energy_kwh),
    )
    initial_kwh, heat_kw = np.tile(needs.initial_kwh, times), np.tile(needs.heat_kw, times)
    return replace(
        day,
        grid=Grid(network, connections, grid.min_voltage_pu, grid.max_voltage_pu),
        agents=agents,
        devices=replace(devices, household=numbered(day.devices.household, homes)),
        needs=Needs(needs.interval_hours, initial_kwh, heat_kw, sessions),
    )


def growth(path: Path, date_: date, multiples: list[int]) -> Table:
    day, rows = _read(path, date_, {})[0], []
    sizes = [(1, False), *((times, False) for times in multiples), (multiples[0], True)]
    for times, own_feeders in sizes:
        larger = multiplied(day, times, own_feeders)
        found, seconds = larger.timed(3 if times == 1 else 1)
        tracemalloc.start()
        larger.timed(1)
        megabytes = tracemalloc.get_traced_memory()[1] / 1e6
        tracemalloc.stop()
        first = rows[0] if rows else {"CPU seconds": seconds, "Peak MB": megabytes}
        rows.append(
            {
                "Homes": len(larger.agents[0].aggregator),
                "Devices": len(larger.devices),
                "Aggregators": len(larger.grid.connections),
                "Passes": found.passes,
                "Most regret": found.regret.max(),
                "CPU seconds": seconds,
                "Times the time": seconds / first["CPU seconds"],
                "Peak MB": megabytes,
                "Times the memory": megabytes / first["Peak MB"],
            }
        )
    method = f"Scheduling and clearing {date_} alone. Memory is what they allocate."
    return Table("More homes", method, rows)


def whole(path: Path, day: date) -> Table:
    planned = plan_day(path, day, 3)
    method = f"`fairfeeder day-ahead --date {day} --local`: the median of three."
    return Table("A whole process", method, [planned.cost | planned.outcome])
