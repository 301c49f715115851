"""How an OpenDSS circuit's conductors are joined, driven and earthed."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy.cluster.hierarchy import DisjointSet

from fairfeeder.core.arrays import Complexes
from fairfeeder.core.network import GROUND
from fairfeeder.feeders.opendss.engine import CircuitPart, each, each_of_class, primitive_admittance

TRANSFORMERS = ("transformer", "autotrans")
# OpenDSS ties delta windings to earth by a millionth of their admittance.
_EARTHED = 1e-3


def network_parts(engine: Any) -> Iterator[tuple[CircuitPart, Complexes]]:
    """Make each source and passive element the active one in turn, and give its admittance."""
    circuit = engine.Circuit
    for parts in (
        lambda: each(engine, circuit.FirstPDElement, circuit.NextPDElement),
        lambda: each_of_class(engine, "fault"),
        lambda: each(engine, engine.Vsources.First, engine.Vsources.Next),
    ):
        for part in parts():
            yield part, primitive_admittance(engine)


class Wiring:
    def __init__(self) -> None:
        self.wired = {GROUND}
        self.carried: set[int] = set()
        """A star point that no line or earthing reaches is no neutral for a home to return to."""
        self._zones = DisjointSet()
        self._conductors = DisjointSet()
        self._earthed: set[str] = set()
        self._driven: set[int] = set()

    def add(self, part: CircuitPart, admittance: Complexes) -> None:
        nodes, width = part.nodes.ravel().tolist(), part.nodes.shape[1]
        self.wired.update(nodes)
        for node in nodes:
            self._conductors.add(node)
        for bus in part.buses:
            self._zones.add(bus)
        if part.kind == "line" or (part.kind == "reactor" and part.phases == 1):
            self.carried.update(nodes)
        if part.kind in (*TRANSFORMERS, "vsource"):
            self._driven.update(nodes)
        elif len(part.buses) == 2:
            for first, second, link in zip(
                nodes, nodes[width:], admittance.diagonal(width), strict=False
            ):
                if link and GROUND not in (first, second):
                    self._conductors.merge(first, second)
        if part.kind != "transformer" and admittance[:width, width:].any():
            self._zones.merge(part.buses[0], part.buses[1])
        if part.kind in (*TRANSFORMERS, "reactor") or GROUND in nodes:
            self._look_for_earth(part, admittance)

    def earthed_buses(self) -> set[str]:
        """Those from which a current can return through the earth."""
        return _joined(self._zones, self._earthed)

    def driven_nodes(self) -> set[int]:
        """Those that reach a source or a winding. Any other has only an induced voltage."""
        return self.joined_to(self._driven)

    def joined_to(self, nodes: set[int]) -> set[int]:
        return _joined(self._conductors, nodes & self.wired)

    def _look_for_earth(self, part: CircuitPart, admittance: Complexes) -> None:
        if part.kind in ("capacitor", "fault"):
            return
        owners = np.repeat(part.buses, part.nodes.shape[1])
        connected = part.nodes.ravel() != GROUND
        for bus in set(part.buses):
            # Buses joined by a conductor rise and fall together.
            mine = connected & (owners == bus) if part.kind == "transformer" else connected
            block = admittance[mine][:, mine]
            if block.size and abs(block.sum()) > _EARTHED * np.abs(block).max():
                self._earthed.add(bus)


def _joined(groups: DisjointSet, members: set[Any]) -> set[Any]:
    roots = {groups[member] for member in members}
    return {member for member in groups if groups[member] in roots}
