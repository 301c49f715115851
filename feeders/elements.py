"""One element's equations, and sparse matrices made of elements' rows.

Voltages are per unit of each node's own base and powers are in kVA, so an admittance is in kVA
per unit squared.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from fairfeeder.core.arrays import Bools, Complexes, Floats, Ints
from fairfeeder.core.network import GROUND

# Above this, the difference of two voltages times the admittance is mostly round-off, so the
# current becomes an unknown of its own, scaled to be of a size with the voltages.
_STIFF = 1e8
_CURRENT_SCALE = 1e5


@dataclass(frozen=True, eq=False)
class Element:
    """Equations over `unknowns`. The first rows are the currents into the element's conductors."""

    unknowns: Ints
    matrix: Complexes
    by_position: Complexes
    """(positions, unknowns, unknowns), of which `matrix` is the present one."""


class MeteredRow(NamedTuple):
    """The amperes into one conductor of an element."""

    element: Element
    conductor: int
    base_kv: float
    """The kVA that one ampere carries at 1 pu."""


def currents_matrix(metered: Sequence[MeteredRow], size: int) -> sparse.csr_array:
    """(metered, unknowns)"""
    return sparse_matrix(
        [np.full(len(each.element.unknowns), row) for row, each in enumerate(metered)],
        [each.element.unknowns for each in metered],
        [each.element.matrix[each.conductor] / each.base_kv for each in metered],
        (len(metered), size),
    )


def sparse_matrix(
    rows: list[Ints], columns: list[Ints], values: list[Complexes], shape: tuple[int, int]
) -> sparse.csr_array:
    """Entries in a row or column of GROUND are left out."""
    if not rows:
        return sparse.csr_array(shape, dtype=complex)
    row, column, value = np.concatenate(rows), np.concatenate(columns), np.concatenate(values)
    used = (row != GROUND) & (column != GROUND) & (value != 0)
    return sparse.csr_array((value[used], (row[used], column[used])), shape=shape, dtype=complex)


def with_stiff_currents(admittances: Complexes, connected: Bools) -> Complexes:
    """The equations of an element at each position, with more unknowns if it is stiff.

    Where `admittance = soft + into @ diag(stiffness) @ across`, the currents `i` join the voltages:

        currents = soft @ v + into @ i,    0 = across @ v - i / stiffness
    """
    if np.abs(admittances).max() <= _STIFF:
        return admittances
    parts = [_split_stiff(admittance, connected) for admittance in admittances]
    size, extra = len(connected), max(len(stiffness) for *_, stiffness in parts)
    matrices = np.zeros((len(parts), size + extra, size + extra), complex)
    for matrix, (soft, into, across, stiffness) in zip(matrices, parts, strict=True):
        end = size + len(stiffness)
        matrix[:size, :size] = soft
        matrix[:size, size:end] = _CURRENT_SCALE * into
        matrix[size:end, :size] = _CURRENT_SCALE * across
        # A position that is less stiff than the others holds its spare currents at 0.
        diagonal = np.append(-(_CURRENT_SCALE**2) / stiffness, np.ones(size + extra - end))
        matrix[size:, size:] = np.diag(diagonal)
    return matrices


def _split_stiff(
    admittance: Complexes, connected: Bools
) -> tuple[Complexes, Complexes, Complexes, Floats]:
    """Write an admittance as `soft + into @ diag(stiffness) @ across`, conductor group by group."""
    admittance = admittance * connected
    size = len(admittance)
    soft = np.zeros((size, size), complex)
    into, across, stiffness = [], [], []
    count, group = connected_components(admittance != 0, directed=False)
    for members in (np.flatnonzero(group == label) for label in range(count)):
        block = np.ix_(members, members)
        left, values, right = np.linalg.svd(admittance[block])
        stiff = values > _STIFF
        # What is left of a switch's shunt admittance beside its series one is only round-off.
        kept = ~stiff & (values > 1e-14 * values[0])
        soft[block] = (left[:, kept] * values[kept]) @ right[kept]
        spread = np.eye(size)[members]
        into.append(spread.T @ left[:, stiff])
        across.append(right[stiff] @ spread)
        stiffness.append(values[stiff])
    return soft, np.hstack(into), np.vstack(across), np.concatenate(stiffness)
