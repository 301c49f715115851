"""The one form that every feeder takes: balanced or not, radial or meshed.

A node is one conductor of one bus, or the whole bus in a balanced model. Voltages and currents
may be in any units for which `voltage * conj(current)` is kVA.
"""

from dataclasses import dataclass, field, replace

import numpy as np
from scipy import sparse

from fairfeeder.core.arrays import Complexes, Floats, Ints
from fairfeeder.core.controls.model import Controls, Positions

GROUND = -1

type Terminal = tuple[int, int]
"""The node that a load draws from and the node, or GROUND, that it returns to."""

type Connection = tuple[Terminal, ...]
"""The terminals over which an aggregator's power is split equally."""


@dataclass(frozen=True)
class Magnitudes:
    """Named magnitudes that can be limited: `abs(matrix @ node_voltages)`."""

    names: tuple[str, ...]
    matrix: sparse.csr_array
    """(magnitudes, nodes)"""


@dataclass(frozen=True)
class Network:
    admittance: sparse.csr_array
    """(nodes, nodes), sources included."""
    source_nodes: Ints
    """Nodes whose voltage is held. A source's own impedance is a branch from such a node."""
    source_voltage: Complexes
    supply_nodes: Ints
    """Nodes at which the import is metered: the source nodes, if sources have no impedance."""
    supply_current: sparse.csr_array
    """From node voltages to the current into the feeder's branches and shunts at each of those."""
    voltages: Magnitudes
    """In per unit."""
    currents: Magnitudes
    """In amperes."""
    max_current_a: Floats
    """For each of `currents`; infinite where there is no rating."""
    background_terminals: tuple[Terminal, ...] = ()
    background_kva: Complexes = field(default_factory=lambda: np.zeros(0, complex))
    """Constant power drawn at each background terminal; negative for generation."""
    controls: Controls | None = None
    """Those that act. Frozen ones are simply part of the admittance."""

    def at(self, positions: Positions) -> Network:
        """The same network with its controls at these positions."""
        controls = self.controls
        if controls is None or positions == controls.positions:
            return self
        change = controls.change(positions)
        currents = self.currents.matrix + controls.spread_currents @ change
        sensors = controls.sensors + controls.spread_sensors @ change
        return replace(
            self,
            admittance=self.admittance + controls.spread_admittance @ change,
            supply_current=self.supply_current + controls.spread_supply @ change,
            currents=Magnitudes(self.currents.names, currents),
            controls=replace(controls, positions=positions, sensors=sensors),
        )
