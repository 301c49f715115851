"""Collects a file's controls, with the elements that they switch and the phasors that they read."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from fairfeeder.core.arrays import Floats, Ints
from fairfeeder.core.controls.model import Control, ControlKind, Controls
from fairfeeder.core.controls.rules import Rule
from fairfeeder.core.network import GROUND, Terminal
from fairfeeder.feeders.elements import Element, MeteredRow, sparse_matrix


@dataclass(frozen=True)
class _Added:
    name: str
    kind: ControlKind
    settings: Floats
    present: int
    elements: Sequence[Element]
    rule: Rule


class ControlsBuilder:
    def __init__(self) -> None:
        self._added: list[_Added] = []
        self._voltages: dict[int, tuple[Terminal, float]] = {}
        self._currents: dict[int, MeteredRow] = {}
        """These two are by reading."""

    def read_voltages(self, terminals: Sequence[Terminal], per_pu: float) -> Ints:
        """Readings of the voltage across each pair of nodes, in a unit with `per_pu` to 1 pu."""
        readings = self._new_readings(len(terminals))
        self._voltages |= {at: (pair, per_pu) for at, pair in zip(readings, terminals, strict=True)}
        return np.array(readings, int)

    def read_currents(self, metered: Sequence[MeteredRow]) -> Ints:
        readings = self._new_readings(len(metered))
        self._currents |= dict(zip(readings, metered, strict=True))
        return np.array(readings, int)

    def add(
        self,
        name: str,
        kind: ControlKind,
        settings: Floats,
        present: int,
        elements: Sequence[Element],
        rule: Rule,
    ) -> None:
        """Each of the elements has an admittance for each of the settings."""
        self._added.append(_Added(name, kind, settings, present, elements, rule))

    def build(
        self, live: Ints, size: int, supply: Sequence[int], limited: Sequence[MeteredRow]
    ) -> Controls | None:
        """Over the `live` ones of `size` unknowns. A control that no source reaches is left out."""
        # The last entry is what GROUND indexes.
        renumber = np.full(size + 1, GROUND)
        renumber[live] = np.arange(len(live))
        added = [each for each in self._added if renumber[each.elements[0].unknowns].max() >= 0]
        if not added:
            return None
        elements = [element for each in added for element in each.elements]
        sizes = [len(element.unknowns) for element in elements]
        first_row = dict(zip(elements, np.cumsum([0, *sizes]).tolist(), strict=False))
        unknowns = np.concatenate([element.unknowns for element in elements])
        shape = size, len(unknowns)
        by_unknown = sparse_matrix(
            [unknowns], [np.arange(shape[1])], [np.ones(shape[1], complex)], shape
        )

        def spread(metered: dict[int, MeteredRow], count: int) -> sparse.csr_array:
            matrix = sparse.lil_array((count, len(unknowns)))
            for row, (element, conductor, base_kv) in metered.items():
                if element in first_row:
                    matrix[row, first_row[element] + conductor] = 1 / base_kv
            return matrix.tocsr()

        sensors = self._sensors(size)[:, live]
        return Controls(
            tuple(_control(each, first_row, renumber) for each in added),
            tuple(each.present for each in added),
            sensors,
            by_unknown[live],
            by_unknown[list(supply)],
            spread(dict(enumerate(limited)), len(limited)),
            spread(self._currents, sensors.shape[0]),
        )

    def _new_readings(self, count: int) -> range:
        first = len(self._voltages) + len(self._currents)
        return range(first, first + count)

    def _sensors(self, size: int) -> sparse.csr_array:
        rows, columns, values = [], [], []
        for reading, (terminal, per_pu) in self._voltages.items():
            rows.append(np.full(2, reading))
            columns.append(np.array(terminal))
            values.append(per_pu * np.array([1, -1], complex))
        for reading, (element, conductor, base_kv) in self._currents.items():
            rows.append(np.full(len(element.unknowns), reading))
            columns.append(element.unknowns)
            values.append(element.matrix[conductor] / base_kv)
        return sparse_matrix(rows, columns, values, (len(rows), size))


def _control(added: _Added, first_row: dict[Element, int], renumber: Ints) -> Control:
    rows, nodes, entries = [], [], []
    for element in added.elements:
        count = len(element.unknowns)
        rows.append(first_row[element] + np.arange(count).repeat(count))
        nodes.append(np.tile(renumber[element.unknowns], count))
        entries.append(element.by_position.reshape(len(added.settings), count * count))
    node = np.concatenate(nodes)
    kept = node != GROUND
    placed = np.concatenate(rows)[kept], node[kept], np.hstack(entries)[:, kept]
    return Control(added.name, added.kind, added.settings, added.rule, *placed)
