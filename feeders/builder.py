"""Assembles what any reader finds into a Feeder.

Voltages are per unit of each node's own base and powers are in kVA, so an admittance is in kVA
per unit squared.
"""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components, dijkstra

from fairfeeder.core.arrays import Complexes, Floats, Ints
from fairfeeder.core.messages import listed
from fairfeeder.core.network import GROUND, Magnitudes, Network, Terminal
from fairfeeder.feeders.controls import ControlsBuilder
from fairfeeder.feeders.elements import (
    Element,
    MeteredRow,
    currents_matrix,
    sparse_matrix,
    with_stiff_currents,
)
from fairfeeder.feeders.model import Branch, Bus, Feeder, FileLoad

MAX_ADMITTANCE = 1e13
"""Stands for no impedance at all: 10 MVA through it drops 1e-9 pu."""

# The far end of a line needs no limit of its own if its current is within this share of the rating.
_SAME_CURRENT = 2e-5


class Meter(NamedTuple):
    """A current to watch: one conductor of an element."""

    name: str
    conductor: int
    base_kv: float
    """The kVA that one ampere carries at 1 pu."""
    max_current_a: float


class FeederBuilder:
    def __init__(self, format_name: str, node_count: int) -> None:
        self.notes: list[str] = []
        self.warnings: list[str] = []
        self.controls = ControlsBuilder()
        self.loads: list[FileLoad] = []
        self.aliases: dict[str, str] = {}
        self.unsupplied: list[str] = []
        self.buses: dict[str, Bus] = {}
        self._format = format_name
        self._size = node_count
        self._elements: list[Element] = []
        self._source_impedances: list[Element] = []
        self._held: dict[int, complex] = {}
        self._supply_nodes: list[int] = []
        self._background: dict[Terminal, complex] = {}
        self._branches: list[tuple[Branch, float, Element | None, Sequence[Meter]]] = []

    def add_bus(self, bus: Bus) -> None:
        self.buses[bus.name] = bus

    def add_element(self, nodes: Sequence[int] | Ints, admittance: Complexes) -> Element:
        """Add a primitive admittance between these nodes, any of which may be GROUND."""
        return self.add_switched(nodes, admittance[None], 0)

    def add_switched(
        self, nodes: Sequence[int] | Ints, admittances: Complexes, present: int
    ) -> Element:
        """The same for one that a control switches, with an admittance for each position."""
        element = self._element(nodes, admittances, present)
        self._elements.append(element)
        return element

    def add_branch(
        self,
        branch: Branch,
        admittance: float,
        element: Element | None = None,
        meters: Sequence[Meter] = (),
    ) -> None:
        """Name a link between two buses; `admittance` is its series value for all phases."""
        self._branches.append((branch, admittance, element, meters))

    def hold(self, node: int, voltage: complex) -> None:
        """Add a source with no impedance."""
        self._held[node] = voltage
        self._supply_nodes.append(node)

    def add_source(self, nodes: Ints, voltages: Complexes, admittance: Complexes) -> None:
        """Add voltages behind an admittance, between the two halves of `nodes`."""
        inner = self._new_unknowns(len(voltages))
        self._held.update(zip(inner.tolist(), voltages.tolist(), strict=True))
        self._supply_nodes += nodes[nodes != GROUND].tolist()
        across = np.kron([[1, -1, -1]], np.eye(len(voltages)))
        self._source_impedances.append(
            self._element(np.concatenate([nodes, inner]), (across.T @ admittance @ across)[None])
        )

    def add_background(self, terminal: Terminal, kva: complex) -> None:
        if kva:
            self._background[terminal] = self._background.get(terminal, 0) + kva

    def build(self, files: Sequence[Path] = ()) -> Feeder:
        """The feeder, less whatever no source reaches."""
        passive = self._assemble(self._elements)
        admittance = passive + self._assemble(self._source_impedances)
        _, island = connected_components(abs(admittance), directed=False)
        live = np.flatnonzero(np.isin(island, island[list(self._held)]))
        renumber = {old: new for new, old in enumerate(live.tolist())} | {GROUND: GROUND}
        supply = list(dict.fromkeys(self._supply_nodes))

        buses = self._live_buses(renumber, set(supply))
        voltages, buses = _voltage_magnitudes(buses, len(live))
        branches, currents, ratings = self._current_magnitudes(buses)
        distance_kv = Counter(bus.nominal_kv for bus in buses.values()).most_common(1)[0][0]
        for name, distance in self._distances(buses).items():
            buses[name] = replace(buses[name], distance_ohm=distance * 1000 * distance_kv**2)
        background = {
            (renumber[first], renumber[second]): kva
            for (first, second), kva in self._background.items()
            if first in renumber and second in renumber
        }
        unsupplied = [*self.unsupplied, *(name for name in self.buses if name not in buses)]
        controls = self.controls.build(live, self._size, supply, self._metered(buses))
        network = Network(
            admittance=admittance[live][:, live],
            source_nodes=np.array([renumber[node] for node in self._held]),
            source_voltage=np.array(list(self._held.values()), complex),
            supply_nodes=np.array([renumber[node] for node in supply]),
            supply_current=passive[supply][:, live],
            voltages=voltages,
            currents=Magnitudes(currents.names, currents.matrix[:, live]),
            max_current_a=ratings,
            background_terminals=tuple(background),
            background_kva=np.array(list(background.values()), complex),
            controls=controls,
        )
        return Feeder(
            format=self._format,
            network=network,
            buses=buses,
            branches=branches,
            distance_kv=distance_kv,
            loads=tuple(load for load in self.loads if load.bus in buses),
            files=tuple(files),
            notes=(*self.notes, *_omissions(unsupplied, branches)),
            aliases={alias: name for alias, name in self.aliases.items() if name in buses},
            unsupplied=frozenset(unsupplied),
            warnings=tuple(self.warnings),
        )

    def _new_unknowns(self, count: int) -> Ints:
        self._size += count
        return np.arange(self._size - count, self._size)

    def _element(
        self, nodes: Sequence[int] | Ints, admittances: Complexes, present: int = 0
    ) -> Element:
        """`admittances` are (positions, conductors, conductors)."""
        unknowns = np.asarray(nodes)
        matrices = with_stiff_currents(admittances, unknowns != GROUND)
        if extra := matrices.shape[1] - len(unknowns):
            unknowns = np.concatenate([unknowns, self._new_unknowns(extra)])
        return Element(unknowns, matrices[present], matrices)

    def _assemble(self, elements: Sequence[Element]) -> sparse.csr_array:
        return sparse_matrix(
            [element.unknowns.repeat(len(element.unknowns)) for element in elements],
            [np.concatenate([element.unknowns] * len(element.unknowns)) for element in elements],
            [element.matrix.ravel() for element in elements],
            (self._size, self._size),
        )

    def _live_buses(self, renumber: dict[int, int], supply: set[int]) -> dict[str, Bus]:
        buses = {}
        for name, bus in self.buses.items():
            live = replace(
                bus,
                phases={label: renumber[n] for label, n in bus.phases.items() if n in renumber},
                neutral=renumber.get(bus.neutral, GROUND),
                is_source=not supply.isdisjoint(bus.phases.values()),
            )
            if live.terminals():
                buses[name] = live
        return buses

    def _current_magnitudes(
        self, buses: dict[str, Bus]
    ) -> tuple[tuple[Branch, ...], Magnitudes, Floats]:
        branches, ratings = [], []
        names: list[str] = []
        for branch, _, _, meters in self._branches:
            if branch.from_bus not in buses or branch.to_bus not in buses:
                continue
            first = len(names)
            for meter in meters:
                names.append(meter.name)
                ratings.append(meter.max_current_a)
            rated = any(math.isfinite(meter.max_current_a) for meter in meters)
            own_rows = tuple(range(first, len(names)))
            branches.append(replace(branch, current_rows=own_rows, rated=rated))
        matrix = currents_matrix(self._metered(buses), self._size)
        return tuple(branches), Magnitudes(unique_names(names), matrix), np.array(ratings, float)

    def _metered(self, buses: dict[str, Bus]) -> list[MeteredRow]:
        """What each limited current is of, in their order."""
        return [
            MeteredRow(element, meter.conductor, meter.base_kv)
            for branch, _, element, meters in self._branches
            if element and branch.from_bus in buses and branch.to_bus in buses
            for meter in meters
        ]

    def _distances(self, buses: dict[str, Bus]) -> dict[str, float]:
        index = {name: position for position, name in enumerate(buses)}
        links: dict[tuple[int, int], float] = {}
        for branch, admittance, _, _ in self._branches:
            if branch.from_bus in index and branch.to_bus in index and admittance > 0:
                ends = index[branch.from_bus], index[branch.to_bus]
                links[ends] = min(links.get(ends, math.inf), 1 / min(admittance, MAX_ADMITTANCE))
        graph = sparse.csr_array(
            (list(links.values()), tuple(np.array(list(links), np.int32).reshape(-1, 2).T)),
            shape=(len(index), len(index)),
        )
        sources = [index[name] for name, bus in buses.items() if bus.is_source]
        distances = dijkstra(graph, directed=False, indices=sources, min_only=True)
        return dict(
            zip(buses, np.where(np.isinf(distances), np.nan, distances).tolist(), strict=True)
        )


def ends_differ(charging_a: float, max_current_a: float) -> bool:
    """Whether a line's charging current is enough for its rating to need watching at both ends."""
    return charging_a > _SAME_CURRENT * max_current_a


def unique_names(names: Sequence[str]) -> tuple[str, ...]:
    """The names, with repeats numbered."""
    taken, seen, unique = set(names), set(), []
    for name in names:
        candidate, number = name, 1
        while candidate in seen or (number > 1 and candidate in taken):
            number += 1
            candidate = f"{name} #{number}"
        seen.add(candidate)
        unique.append(candidate)
    return tuple(unique)


def _voltage_magnitudes(buses: dict[str, Bus], size: int) -> tuple[Magnitudes, dict[str, Bus]]:
    row_of: dict[Terminal, int] = {}
    names: list[str] = []
    scales, with_rows = [], {}
    for name, bus in buses.items():
        terminals = bus.terminals()
        for label, terminal in terminals.items():
            if terminal not in row_of:
                row_of[terminal] = len(names)
                names.append(f"{name}.{label}" if label else name)
                scales.append(1 / bus.nominal_pu(label))
        with_rows[name] = replace(bus, voltage_rows=tuple(row_of[t] for t in terminals.values()))
    matrix = sparse_matrix(
        [np.arange(len(names)).repeat(2)],
        [np.array(list(row_of)).ravel()],
        [np.outer(scales, [1 + 0j, -1]).ravel()],
        (len(names), size),
    )
    return Magnitudes(tuple(names), matrix), with_rows


def _omissions(unsupplied: Sequence[str], branches: Sequence[Branch]) -> list[str]:
    notes = []
    if unsupplied:
        notes.append(f"Buses that no source reaches are left out: {listed(unsupplied)}.")
    if unrated := [branch.name for branch in branches if branch.current_rows and not branch.rated]:
        notes.append(f"Branches with no rating have no current limit: {listed(unrated)}.")
    return notes
