"""What a pandapower network's own loads and generators draw, as constant powers in kVA."""

from collections.abc import Iterator
from copy import deepcopy
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandapower
from pandapower.pypower import idx_bus
from pandapower.pypower.makeYbus import makeYbus

from fairfeeder.core.arrays import Bools, Complexes, Ints
from fairfeeder.feeders.pandapower.tables import (
    ASYMMETRIC,
    LOADS_AND_GENERATORS,
    SELF_SETTING,
    active,
)

DELTA_PAIRS = ((0, 1), (1, 2), (2, 0))
"""The phases that a delta load's a, b and c lie between."""


@dataclass(frozen=True)
class Solved:
    """The balanced power flow. Arrays are by pandapower's live nodes."""

    case: dict[str, Any]
    node_of: Ints
    """By bus index."""
    voltage: Complexes
    is_source: Bools
    drawn: Complexes


def read_solution(net: Any) -> Solved:
    case, node_of = net._ppc, net._pd2ppc_lookups["bus"].copy()
    nodes = case["bus"][case["bus"][:, idx_bus.BUS_TYPE] != idx_bus.NONE]
    branches = case["branch"][case["internal"]["branch_is"]]
    voltage = nodes[:, idx_bus.VM] * np.exp(1j * np.radians(nodes[:, idx_bus.VA]))
    admittance = makeYbus(case["baseMVA"], nodes, branches)[0] * (case["baseMVA"] * 1000)
    solved = -voltage * (admittance @ voltage).conj()
    stated = (nodes[:, idx_bus.PD] + 1j * nodes[:, idx_bus.QD]) * 1000
    # Where a device set its own power, the solved value freezes it.
    set_itself = nodes[:, idx_bus.BUS_TYPE] == idx_bus.PV
    for table in SELF_SETTING:
        rows = active(net, table)
        for column in {"bus", "from_bus", "to_bus"} & set(rows.columns):
            at = node_of[rows[column].to_numpy(int)]
            set_itself[at[(at >= 0) & (at < len(nodes))]] = True
    is_source = nodes[:, idx_bus.BUS_TYPE] == idx_bus.REF
    drawn = np.where(set_itself & ~is_source, solved, stated)
    for generator in active(net, "gen").itertuples():
        node = node_of[generator.bus]
        if not generator.slack and node in np.flatnonzero(is_source):
            drawn[node] -= generator.p_mw * generator.scaling * 1000
    return Solved(case, node_of, voltage, is_source, drawn)


def phase_powers(net: Any, table: str) -> Iterator[tuple[int, bool, Complexes]]:
    """Each row in service: its bus, whether it is a delta, and what its three phases draw."""
    sign = -1000 if table.endswith("sgen") else 1000
    for row in active(net, table).to_dict("records"):
        if table in ASYMMETRIC:
            mva = [complex(row[f"p_{phase}_mw"], row[f"q_{phase}_mvar"]) for phase in "abc"]
        else:
            mva = [complex(row["p_mw"], row["q_mvar"]) / 3] * 3
        yield row["bus"], str(row.get("type")) == "delta", sign * row["scaling"] * np.array(mva)


def by_phase(net: Any, solved: Solved) -> tuple[Complexes, Complexes]:
    """What is drawn in wye and in delta, each (nodes, 3). All that names no phase is shared."""
    wye: Complexes = np.zeros((len(solved.drawn), 3), complex)
    delta = np.zeros_like(wye)
    for table in (*ASYMMETRIC, "load", "sgen"):
        for bus, is_delta, kva in phase_powers(net, table):
            if net.bus.in_service.at[bus] and 0 <= (node := solved.node_of[bus]) < len(wye):
                (delta if is_delta else wye)[node] += kva
    rest = solved.drawn - wye.sum(axis=1) - delta.sum(axis=1)
    wye += np.where(np.isclose(rest, 0), 0, rest)[:, None] / 3
    return wye, delta


def solved_by_phase(net: Any, solved: Solved) -> Any:
    """A copy of the network after `runpp_3ph`, which passes over storage, motors and wards' power.

    So all that is drawn is first written as asymmetric loads.
    """
    copy = deepcopy(net)
    for table in LOADS_AND_GENERATORS:
        copy[table] = copy[table].iloc[:0]
    bus_at = {int(solved.node_of[bus]): bus for bus in active(net, "bus").index}
    for kind, drawn in zip(("wye", "delta"), by_phase(net, solved), strict=True):
        for node in np.flatnonzero(drawn.any(axis=1)).tolist():
            mva = drawn[node] / 1000
            pandapower.create_asymmetric_load(copy, bus_at[node], *mva.real, *mva.imag, type=kind)
    pandapower.runpp_3ph(copy, numba=False, max_iteration=100, tolerance_mva=1e-8)
    return copy
