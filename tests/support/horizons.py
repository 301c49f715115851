"""Horizons with devices as the arrays that `core` takes: the shared sites', and seeded ones."""

from dataclasses import dataclass, replace
from functools import cache

import numpy as np
import pandas as pd
from scipy import sparse

from fairfeeder.core.devices.model import Devices, Needs, Sessions
from fairfeeder.core.grid import Grid
from fairfeeder.core.market.terms import Households, Rules
from fairfeeder.core.network import GROUND, Magnitudes, Network
from tests.support.markets import Lines, random_case, shared_cases
from tests.support.shared import shared_path

_DEFAULTS = {
    "household": 0,
    "kind": "battery",
    "power_kw": 5.0,
    "capacity_kwh": 10.0,
    "efficiency": 0.95,
    "wear": 0.03,
    "reserve_kwh": 0.0,
    "standing_loss": 0.02,
}
_NEIGHBOURS = {"flexible-37": "measured-37", "flexible-lv": "year-lv"}


def devices_of(*rows):
    """Each row is a dict of what differs from a 5 kW, 10 kWh battery in the first home."""
    return Devices(
        *(
            np.array([row.get(name, default) for row in rows], type(default))
            for name, default in _DEFAULTS.items()
        )
    )


def sessions_of(*rows):
    """Each row is a device, an arrival, a departure and an energy."""
    device, *rest = np.array(rows, float).reshape(-1, 4).T
    return Sessions(device.astype(int), *rest)


@dataclass(frozen=True)
class Day:
    lines: Lines
    buses: list
    grid: Grid
    agents: list
    wholesale: np.ndarray
    rules: Rules
    devices: Devices
    needs: Needs

    @property
    def arguments(self):
        return self.grid, self.agents, self.wholesale, self.rules, self.devices, self.needs

    def home_terms(self, prices):
        """What a home's own problem takes after its needs, from prices by aggregator."""
        demand_kw = np.array([households.demand_kw for households in self.agents])
        pv_kw = np.array([households.pv_kw for households in self.agents])
        return prices[:, self.agents[0].aggregator], demand_kw, pv_kw, self.rules

    def under(self, **fairness):
        rules = replace(self.rules, fairness=replace(self.rules.fairness, **fairness))
        return replace(self, rules=rules)


def random_day(seed, *, count=12, minutes=60, **market):
    """A random market, stretched over a synthetic day and given devices of every kind."""
    case, rng = random_case(seed, **market), np.random.default_rng([seed, 1])
    homes, hours = case.households, minutes / 60
    size, turn = len(homes.aggregator), np.linspace(0, 2 * np.pi, count, endpoint=False)
    demand_kw = np.outer(0.6 + 0.3 * np.cos(turn), homes.demand_kw)
    demand_kw *= rng.uniform(0.7, 1.3, demand_kw.shape)
    pv_kw = np.outer(np.maximum(-np.cos(turn), 0.0), homes.pv_kw)
    agents = [replace(homes, demand_kw=d, pv_kw=g) for d, g in zip(demand_kw, pv_kw, strict=True)]
    wholesale = 0.1 + rng.choice([0.03, 0.15, 0.5]) * np.cos(turn) + rng.normal(0, 0.02, count)

    rows, stays = [], []
    for device in range(int(rng.integers(1, size + 3))):
        kind, capacity = rng.choice(["battery", "ev", "heat"]), rng.choice([0.0, 2.0, 6.0, 6.0])
        rows.append(
            {
                "household": rng.integers(size),
                "kind": kind,
                "power_kw": rng.uniform(0.5, 3),
                "capacity_kwh": capacity,
                "efficiency": rng.choice([0.8, 0.95, 1.0]),
                "wear": rng.choice([0.0, 0.03]),
                "reserve_kwh": capacity * rng.choice([0.0, 0.0, 0.3]),
            }
        )
        for _ in range(rng.integers(4) * (kind == "ev")):
            arrival, stay = rng.uniform(-2, count), rng.uniform(0, 0.8 * count)
            stays.append((device, arrival, arrival + stay, rng.uniform(0, 1.2) * stay * hours))
    devices = devices_of(*rows)
    initial_kwh = devices.capacity_kwh * rng.choice([0.0, 0.1, 0.5, 1.0], len(rows))
    heat_kw = rng.uniform(0, 1, (count, len(rows))) * rng.choice([0.3, 1.2], len(rows))
    needs = Needs(hours, initial_kwh, heat_kw, sessions_of(*stays))
    rules = replace(case.rules, tariff_on=str(rng.choice(["import", "consumption"])))
    return Day(case.lines, case.buses, case.grid, agents, wholesale, rules, devices, needs)


def three_phase(day, band=0.06):
    """The same day with each aggregator on one phase of lines that are coupled to each other."""
    rows, index = day.lines.rows, {bus: place for place, bus in enumerate(day.lines.buses)}
    ends = [index[bus] for row in rows for bus in row[:2]]
    lines = sparse.csr_array((np.tile([1.0, -1.0], len(rows)), (np.arange(len(ends)) // 2, ends)))
    incidence = sparse.kron(lines, np.eye(3), format="csr")
    phases = np.linalg.inv(0.7 * np.eye(3) + 0.3)
    series = sparse.kron(sparse.diags_array([1000 / complex(*row[2:4]) for row in rows]), phases)
    currents = sparse.csr_array(series @ incidence)
    admittance, kv = sparse.csr_array(incidence.T @ currents), day.lines.nominal_kv / np.sqrt(3)

    def magnitudes(matrix):
        return Magnitudes(tuple(map(str, range(matrix.shape[0]))), sparse.csr_array(matrix))

    network = Network(
        admittance,
        np.arange(3),
        kv * np.exp(-2j * np.pi / 3 * np.arange(3)),
        np.arange(3),
        admittance[:3],
        magnitudes(sparse.eye_array(3 * len(index)) / kv),
        magnitudes(currents),
        np.repeat([3.0 * row[4] for row in rows], 3),
    )
    connections = [((3 * index[bus] + k % 3, GROUND),) for k, bus in enumerate(day.buses)]
    return replace(day, grid=Grid(network, connections, 1 - band, 1 + band))


def street_day(bus_count=5, minutes=60, hours=24, seed=0, **rules):
    """A synthetic street from noon on, with two homes to a bus, that its devices overload."""
    rng, count, steps = np.random.default_rng(seed), 2 * bus_count, 60 // minutes
    ohms = 2.4 / bus_count / (bus_count + 1)
    lines = Lines([(b, b + 1, ohms, ohms / 4, 24.0 * count) for b in range(bus_count)], 0.4)
    buses, turn = list(range(1, bus_count + 1)), np.arange(hours * steps) * np.pi / (12 * steps)
    demand_kw = (1 + 0.5 * np.sin(turn))[:, None] * rng.uniform(0.4, 1.2, (len(turn), count))
    pv_kw = np.outer(np.maximum(np.cos(turn), 0.0), np.resize([6.0, 0.0, 3.0], count))
    owner, elasticity = np.arange(count) // 2, np.resize([0.2, 0.3, 0.25], count)
    agents = [Households(owner, d, g, elasticity) for d, g in zip(demand_kw, pv_kw, strict=True)]
    kinds = np.resize(["battery", "ev", "heat", "ev"], count)
    devices = devices_of(
        *(
            {
                "household": home - (home % 4 == 1),
                "kind": kind,
                "power_kw": 5.0 + 6 * (kind == "ev"),
            }
            for home, kind in enumerate(kinds)
        )
    )
    stays = [
        (car, steps * rng.uniform(4, 7), steps * rng.uniform(16, 20), rng.uniform(10, 30))
        for car in devices.of_kind("ev")
    ]
    needs = Needs(1 / steps, np.full(count, 4.0), 0.8 + 0 * demand_kw, sessions_of(*stays))
    wholesale = 0.1 + 0.08 * np.sin(turn) + 0.05 * np.sin(2 * turn - 1)
    rules = Rules(**{"retail_price": 0.3, "tariff": 0.2, "tariff_on": "import", **rules})
    grid = lines.grid(buses, 0.97, 1.03)
    return Day(lines, buses, grid, agents, wholesale, rules, devices, needs)


@cache
def _shared_site(name):
    folder, neighbour = shared_path(f"sites/{name}"), _NEIGHBOURS[name]
    homes = pd.read_csv(shared_path(f"sites/{neighbour}/households.csv"))["household"]
    table = pd.read_csv(folder / "devices.csv", index_col="device")
    table["household"] = pd.Index(homes).get_indexer(table["household"])
    stays = pd.read_csv(folder / "sessions.csv")
    stays["device"] = table.index.get_indexer(stays["device"])
    for column in ("arrival", "departure"):
        stays[column] = pd.to_datetime(stays[column], utc=True)
    heat = pd.DataFrame(index=pd.DatetimeIndex([], tz="UTC"))
    if (folder / "heat.csv").exists():
        heat = pd.read_csv(folder / "heat.csv", index_col=0, parse_dates=True)
    heat = heat.reindex(columns=table.index, fill_value=0.0)
    return shared_cases(neighbour), devices_of(*table.to_dict("records")), stays, heat


def shared_day(name, day, count=36):
    """From a local midnight, with half-full stores; read without the product's readers."""
    cases, devices, stays, heat = _shared_site(name)
    first = pd.Timestamp(day, tz="Europe/Berlin").tz_convert("UTC")
    starts = pd.date_range(first, periods=count, freq="h")
    hours = [cases[start] for start in starts]
    arrival, departure = ((stays[c] - first) / pd.Timedelta("1h") for c in ("arrival", "departure"))
    left_kwh = stays["energy_kwh"] * np.minimum(departure / (departure - arrival), 1.0)
    rows = np.array([stays["device"], arrival, departure, left_kwh]).T
    sessions = sessions_of(*rows[(departure > 0) & (arrival < count)])
    heat_kw = heat.reindex(starts, fill_value=0.0).to_numpy(float)
    return Day(
        hours[0].lines,
        hours[0].buses,
        hours[0].grid,
        [case.households for case in hours],
        np.array([case.price for case in hours]),
        replace(hours[0].rules, tariff_on="import"),
        devices,
        Needs(1.0, devices.capacity_kwh / 2, heat_kw, sessions),
    )
