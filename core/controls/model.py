"""A feeder's controls, and how the network's matrices follow their positions.

Each control switches some elements between tabulated admittances. With `E` all those elements'
rows of currents, any of the network's matrices `X` becomes

    X(positions) = X(present) + spread_X @ (E(positions) - E(present))
"""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy import sparse

from fairfeeder.core.arrays import Complexes, Floats, Ints
from fairfeeder.core.controls.rules import Rule

type Positions = tuple[int, ...]
"""For each control, an index into its `settings`. Empty on a feeder with none."""

ControlKind = Literal["regulator", "capacitor"]


@dataclass(frozen=True)
class Control:
    name: str
    kind: ControlKind
    settings: Floats
    """By position, as the feeder's file counts: a tap's number, or the steps switched in."""
    rule: Rule
    rows: Ints
    nodes: Ints
    """These two place each entry of `E` that it switches."""
    entries: Complexes
    """(positions, entries)"""

    def position_of(self, setting: float) -> int:
        return int(np.abs(self.settings - setting).argmin())


@dataclass(frozen=True)
class Controls:
    members: tuple[Control, ...]
    positions: Positions
    """Those at which the network's matrices, and `sensors`, stand."""
    sensors: sparse.csr_array
    """(readings, nodes): from node voltages to the volts and amperes that the rules read."""
    spread_admittance: sparse.csr_array
    spread_supply: sparse.csr_array
    spread_currents: sparse.csr_array
    spread_sensors: sparse.csr_array
    """Each has the rows of its matrix, and a column for each row of `E`."""

    def change(self, positions: Positions) -> sparse.csr_array:
        """`E(positions) - E(present)`."""
        moves = zip(self.members, self.positions, positions, strict=True)
        values = np.concatenate([each.entries[new] - each.entries[old] for each, old, new in moves])
        rows = np.concatenate([each.rows for each in self.members])
        nodes = np.concatenate([each.nodes for each in self.members])
        shape = self.spread_sensors.shape[1], self.sensors.shape[1]
        return sparse.csr_array((values, (rows, nodes)), shape=shape)

    def settings_at(self, positions: Positions) -> list[float]:
        pairs = zip(self.members, positions, strict=True)
        return [float(control.settings[position]) for control, position in pairs]
