"""Seeded random feeders and markets, and the shared sites, as the arrays that `core` takes."""

import json
import math
import tomllib
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import sparse

from benchmarks.speed.generated import NOMINAL_KV, RULES, generate
from fairfeeder.core.grid import Grid
from fairfeeder.core.inverters import Curve, Curves
from fairfeeder.core.market.terms import Fairness, Households, Margins, Rules, Supply
from fairfeeder.core.network import GROUND, Magnitudes, Network
from tests.support.shared import shared_path


@dataclass(frozen=True)
class Lines:
    """A balanced feeder. Rows are from, to, ohms of resistance and reactance, and amperes."""

    rows: list
    nominal_kv: float
    source_pu: float = 1.0

    @property
    def buses(self):
        return list(dict.fromkeys(bus for row in self.rows for bus in row[:2]))

    def grid(self, buses, min_voltage_pu=0.95, max_voltage_pu=1.05):
        index = {bus: i for i, bus in enumerate(self.buses)}
        count = len(self.rows)
        ends = [index[bus] for row in self.rows for bus in row[:2]]
        incidence = sparse.csr_array(
            (np.tile([1.0, -1.0], count), (np.arange(2 * count) // 2, ends))
        )
        currents = sparse.diags_array([1000 / complex(*row[2:4]) for row in self.rows]) @ incidence
        admittance = sparse.csr_array(incidence.T @ currents)
        network = Network(
            admittance,
            np.array([0]),
            np.array([self.nominal_kv * self.source_pu + 0j]),
            np.array([0]),
            admittance[[0]],
            Magnitudes(
                tuple(map(str, index)), sparse.eye_array(len(index), format="csr") / self.nominal_kv
            ),
            Magnitudes(
                tuple(f"{r[0]}-{r[1]}" for r in self.rows),
                sparse.csr_array(currents) / math.sqrt(3),
            ),
            np.array([row[4] for row in self.rows], float),
        )
        connections = [((index[bus], GROUND),) for bus in buses]
        return Grid(network, connections, min_voltage_pu, max_voltage_pu)


@dataclass(frozen=True)
class Case:
    lines: Lines
    buses: list
    grid: Grid
    households: Households
    price: float
    rules: Rules

    @property
    def arguments(self):
        return self.grid, self.households, self.price, self.rules


def random_case(seed, *, bus_count=None, utility="quadratic", mode="market", **fairness):
    """Negative, zero and spiking prices; heavy PV; dead meters; limits from loose to impossible."""
    rng = np.random.default_rng(seed)
    bus_count = bus_count or int(rng.integers(2, 25))
    count = int(rng.integers(max(1, bus_count // 3), bus_count + 1))
    buses = rng.integers(0 if rng.random() < 0.2 else 1, bus_count, count).tolist()
    owner = np.repeat(np.arange(count), rng.integers(1, rng.choice([2, 4, 20]), count))
    homes = len(owner)
    demand = rng.lognormal(0, rng.choice([0.3, 1.2]), homes)
    demand *= rng.choice([1, 0, 1e-3], homes, p=[[1, 0, 0], [0.7, 0.25, 0.05]][rng.integers(2)])
    pv = rng.choice([0, 0, 1, 3, 10]) * rng.uniform(0, 2, homes) * (rng.random(homes) < 0.6)
    elasticity = rng.uniform(0.1, rng.choice([0.1, 0.4, 2.0]), homes)

    kv = float(rng.choice([0.4, 4.8, 20.0]))
    parents = [int(rng.integers(max(0, bus - 3), bus)) for bus in range(1, bus_count)]
    resistance = rng.lognormal(0, 0.7, bus_count - 1)
    carried = np.bincount(np.array(buses)[owner], np.maximum(demand, pv), bus_count) + 0.1
    for bus in range(bus_count - 1, 0, -1):
        carried[parents[bus - 1]] += carried[bus]
    drop = np.zeros(bus_count)
    for bus in range(1, bus_count):
        drop[bus] = drop[parents[bus - 1]] + resistance[bus - 1] * carried[bus]
    resistance *= rng.uniform(0.003, 0.09) * 1000 * kv**2 / drop.max()
    reactance = resistance * rng.uniform(0.1, 1.5, bus_count - 1)
    rating = (
        carried[1:] / (math.sqrt(3) * kv) * rng.uniform(rng.choice([0.4, 0.9, 3]), 3, bus_count - 1)
    )
    rows = list(zip(parents, range(1, bus_count), resistance, reactance, rating, strict=True))
    if bus_count > 4 and rng.random() < 0.2:
        rows.append((1, bus_count - 1, 3 * resistance.mean(), reactance.mean(), math.inf))
    lines = Lines(rows, kv, float(rng.choice([1.0, 1.0, 1.01])))
    band = rng.choice([0.015, 0.03, 0.05])

    total = demand.sum() + 0.1
    supply = Supply(
        mode,
        float(rng.uniform(-0.1, 1.1) * total),
        float(rng.uniform(0.3, 1.2) * total)
        if rng.random() < 0.2 and mode == "market"
        else math.inf,
        float(rng.uniform(0, 0.5) * pv.sum())
        if rng.random() < 0.2 and mode == "market"
        else math.inf,
    )
    price = rng.choice(
        [
            0,
            -0.01,
            rng.uniform(-0.02, 0.005),
            rng.uniform(-0.5, 0),
            rng.uniform(0.5, 5),
            *rng.uniform(0, 0.3, 4),
        ]
    )
    rules = Rules(
        retail_price=0.3,
        tariff=float(rng.choice([0.0, 0.2, 0.2])),
        power_factor=float(rng.choice([1.0, 0.95, 0.9])),
        utility=utility,
        supply=supply,
        fairness=Fairness(**fairness),
    )
    grid = lines.grid(buses, 1 - band, 1 + band)
    return Case(lines, buses, grid, Households(owner, demand, pv, elasticity), float(price), rules)


@cache
def hard_cases():
    """Synthetic markets that once defeated the solver, by what makes each hard.

    They are stored whole, so that they stay as they are when `random_case` changes.
    """
    cases = {}
    for line in Path(__file__).with_name("hard_markets.jsonl").read_text().splitlines():
        market = json.loads(line)
        lines, buses, rules = Lines(**market["lines"]), market["buses"], market["rules"]
        rules |= {"supply": Supply(**rules["supply"]), "fairness": Fairness(**rules["fairness"])}
        homes = Households(**{name: np.array(v) for name, v in market["households"].items()})
        grid = lines.grid(buses, *market["band"])
        cases[market["name"]] = Case(lines, buses, grid, homes, market["price"], Rules(**rules))
    return cases


def generated_cases():
    """A synthetic congested day, at its own prices and at negative ones, where the budget binds."""
    market = generate(37, 17, 340)
    lines = Lines([tuple(line) for line in market.lines], NOMINAL_KV)
    grid = lines.grid(market.buses, market.grid.min_voltage_pu, market.grid.max_voltage_pu)
    return {
        (day, hour): Case(lines, market.buses, grid, each.households, each.price * factor, RULES)
        for day, factor in enumerate([1.0, -0.5])
        for hour, each in enumerate(market.hours)
    }


def with_devices(case, seed):
    """Some homes charge and some discharge, whether or not they have any demand or PV."""
    rng, homes = np.random.default_rng([seed, 1]), case.households
    size = np.maximum(homes.demand_kw, homes.pv_kw) + 0.2
    device_kw = size * rng.uniform(-0.6, 0.6, len(size)) * (rng.random(len(size)) < 0.5)
    return replace(case, households=replace(homes, device_kw=device_kw))


def with_curves(case, seed, at_night=True):
    """A steep volt-var curve inside the band, at every roof and at half the other homes."""
    grid, homes = case.grid, case.households
    low, high = grid.min_voltage_pu, grid.max_voltage_pu
    curve = Curve([(low, 0.44), (low + 0.01, 0), (high - 0.01, 0), (high, -0.44)])
    has_battery = np.random.default_rng([seed, 3]).random(len(homes.pv_kw)) < 0.5
    rating_kva = np.maximum(1.05 * homes.pv_kw, homes.demand_kw * has_battery)
    grid = Grid(grid.network, grid.connections, low, high, Curves(curve, at_night=at_night))
    return replace(case, grid=grid, households=replace(homes, inverter_kva=rating_kva))


def with_rules(case, **changes):
    return replace(case, rules=replace(case.rules, **changes))


def random_margins(case, seed):
    """From slight to more than the whole band."""
    rng, grid = np.random.default_rng([seed, 2]), case.grid
    share, network = rng.choice([0.05, 0.3, 1.5]), grid.network
    lower, upper = share * (grid.max_voltage_pu - 1) * rng.random((2, len(network.voltages.names)))
    ratings = np.nan_to_num(network.max_current_a, posinf=10.0)
    total_kw = case.households.demand_kw.sum()
    supply_kw = (share * total_kw * rng.random(2) / 2).tolist()
    return Margins(lower, upper, share * ratings * rng.random(len(ratings)), *supply_kw)


def shared_cases(name):
    """Every hour of a shared site, by its start in UTC, read without the product's readers."""
    folder = shared_path(f"sites/{name}")
    settings = tomllib.loads((folder / "site.toml").read_text())
    feeder, market = settings["feeder"], settings["market"]
    rows = pd.read_csv(folder / "feeder.csv", dtype={"from_bus": str, "to_bus": str})
    lines = Lines(rows.to_numpy().tolist(), feeder["nominal_kv"], feeder["source_voltage_pu"])
    homes = pd.read_csv(folder / "households.csv", dtype={"bus": str})
    owner = pd.factorize(homes.get("aggregator", homes["bus"]), sort=True)[0]
    buses = homes["bus"].groupby(owner).first().tolist()
    elasticity = np.broadcast_to(homes.get("elasticity", market["elasticity"]), len(homes))
    grid = lines.grid(buses, feeder["min_voltage_pu"], feeder["max_voltage_pu"])
    demand, pv, price = (
        pd.read_csv(folder / f"{table}.csv", index_col=0) for table in ("demand", "pv", "price")
    )
    demand_kw, pv_kw = (
        np.ascontiguousarray(table.reindex(columns=homes["household"], fill_value=0), float)
        for table in (demand, pv)
    )
    rules = Rules(market["retail_price"], market["tariff"], market["power_factor"])
    return {
        start: Case(lines, buses, grid, Households(owner, d, g, elasticity), c / 1000, rules)
        for start, d, g, c in zip(
            pd.to_datetime(demand.index, utc=True), demand_kw, pv_kw, price["price"], strict=True
        )
    }
