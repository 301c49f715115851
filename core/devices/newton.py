"""The linear system of an interior-point step, solved home by home.

With `A` the homes' rows, `C` the few rows that couple them and `D` a positive diagonal, it is

    [ A D A'   A D C'            ] [ y      ]   [ homes    ]
    [ C D A'   C D C' + softness ] [ lambda ] = [ coupling ]

`A D A'` is a band. Eliminating it leaves, for each aggregator, a matrix of intervals by intervals:
how its power in one interval answers its price in another. The coupling rows see only those, so
time and memory are linear in the number of homes.
"""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy import sparse
from scipy.linalg.lapack import dpbtrf, dpotrf, dpotrs, dtbtrs

from fairfeeder.core.arrays import Floats, Ints, sums
from fairfeeder.core.devices.program import DeviceProgram, Variables

# Homes are eliminated in groups of about this many rows times intervals, which fit the cache.
_GROUP_SIZE = 60_000
# Shares of the diagonal that are added to it, in turn, until round-off leaves it definite.
_SHIFTS = (1e-14, 1e-11, 1e-8, 1e-5, 1e-2)
_LEAST_PIVOT = 1e-12


@dataclass(frozen=True)
class Coupling:
    """Rows `slopes . power[interval] + slack - softness * multiplier = target`, sorted by interval.

    A row's slack is the sum of the variables whose cell is the row's number past the last cell.
    """

    interval: Ints
    slopes: Floats
    """Rows by aggregators."""
    target: Floats
    softness: Floats


class NewtonSystem:
    def __init__(
        self,
        program: DeviceProgram,
        variables: Variables,
        shape: tuple[int, int],
        coupling: Coupling,
    ) -> None:
        """`variables` start with the program's. `shape` is intervals and aggregators."""
        self._program, self._variables = program, variables
        self._shape, self._coupling = shape, coupling
        self._cells, self._count = shape[0] * shape[1], len(program.variables.upper)
        self._coupled = len(coupling.target) > 0
        self._band_terms, self._band_width = _band_terms(program.matrix)
        self._transposed = program.matrix.T.tocsr()
        if self._coupled:
            self._powered = variables.sign**2
            # The rows are laid out by interval, padded to the most of any. `_slots` finds them.
            self._intervals, self._when = np.unique(coupling.interval, return_inverse=True)
            slot = np.arange(len(self._when)) - np.searchsorted(self._when, self._when)
            self._slots = self._when * (slot.max() + 1) + slot
            self._padded = np.zeros((len(self._intervals), slot.max() + 1, shape[1]))
            self._padded[self._when, slot] = coupling.slopes
            self._members, member = np.unique(program.row_cell % shape[1], return_inverse=True)
            size = _GROUP_SIZE // len(self._intervals) + 1
            self._groups = _groups(program.row_home, member, size)
            # An interval with no coupling row shares one last column, which is never solved for.
            column = np.full(shape[0], len(self._intervals))
            column[self._intervals] = np.arange(len(self._intervals))
            self._row_column = column[program.row_cell // shape[1]]

    def rows(self, x: Floats) -> tuple[Floats, Floats]:
        """`A x` and `C x`."""
        homes = self._program.matrix @ x[: self._count]
        if not self._coupled:
            return homes, np.zeros(0)
        power = self._by_cell(self._variables.sign * x)
        return homes, self._across(power) + power[self._cells :]

    def columns(self, y: Floats, multipliers: Floats) -> Floats:
        """`A' y + C' multipliers`."""
        if not self._coupled:
            total = np.zeros(len(self._variables.cell))
        else:
            prices = np.concatenate([self.premiums(multipliers), multipliers])
            total = prices[self._variables.cell] * self._variables.sign
        total[: self._count] += self._transposed @ y
        return total

    def premiums(self, multipliers: Floats) -> Floats:
        """What the coupling rows add to each cell's price."""
        if not self._coupled:
            return np.zeros(self._cells)
        padded = np.zeros((len(self._padded), 1, self._padded.shape[1]))
        padded.reshape(-1)[self._slots] = multipliers
        premiums = np.zeros(self._shape)
        premiums[self._intervals] = (padded @ self._padded)[:, 0]
        return premiums.reshape(-1)

    def factorise(self, diagonal: Floats) -> None:
        own = diagonal[: self._count]
        band = (self._band_terms @ own).reshape(-1, self._band_width).T
        for shift in _SHIFTS:
            band[0] += shift * band[0] + _LEAST_PIVOT
            factor, failed = dpbtrf(band, lower=1)
            if not failed:
                break
        # A D A' = L diag(1 / scale**2) L'. With ones on L's diagonal, its solves need no division.
        self._scale = 1.0 / factor[0]
        self._band = np.multiply(factor, self._scale, out=factor)
        if not self._coupled:
            return
        self._links = self._program.matrix @ (own * self._program.variables.sign)
        reduced = self._reduced(self._by_cell(self._powered * diagonal))
        pivots = np.einsum("ii->i", reduced)
        for shift in _SHIFTS:
            pivots += shift * np.abs(pivots) + _LEAST_PIVOT
            self._dense, failed = dpotrf(reduced, lower=1, clean=0)
            if not failed:
                break

    def solve(self, homes: Floats, coupling: Floats) -> tuple[Floats, Floats]:
        y = self._solve_band(homes)
        if not self._coupled:
            return y, coupling
        row_cell = self._program.row_cell
        moved = self._across(sums(row_cell, self._links * y, self._cells))
        multipliers = dpotrs(self._dense, coupling - moved, lower=1)[0]
        return y - self._solve_band(self._links * self.premiums(multipliers)[row_cell]), multipliers

    def _solve_band(self, values: Floats) -> Floats:
        if not len(values):
            return values
        half = dtbtrs(self._band, values, uplo="L", diag="U")[0] * self._scale**2
        return dtbtrs(self._band, half, uplo="L", trans="T", diag="U", overwrite_b=1)[0]

    def _by_cell(self, values: Floats) -> Floats:
        return sums(self._variables.cell, values, self._cells + len(self._coupling.target))

    def _across(self, power: Floats) -> Floats:
        by_interval = power[: self._cells].reshape(*self._shape, 1)[self._intervals]
        return (self._padded @ by_interval).reshape(-1)[self._slots]

    def _reduced(self, unlinked: Floats) -> Floats:
        """The coupling rows' matrix once the homes' rows are eliminated.

        `unlinked` is how each cell's power would answer its price if the homes had no rows.
        """
        coupling, intervals = self._coupling, len(self._intervals)
        count = len(coupling.target)
        own = unlinked[: self._cells].reshape(self._shape)[coupling.interval] * coupling.slopes
        reduced = (own @ coupling.slopes.T) * (coupling.interval[:, None] == coupling.interval)
        np.einsum("ii->i", reduced)[:] += unlinked[self._cells :] + coupling.softness
        held, members = self._held(), self._members
        size = max(_GROUP_SIZE * 10 // (intervals * count), 16)
        for first in range(0, len(members), size):
            part, some = slice(first, first + size), members[first : first + size]
            spread = held[part][:, :, self._when] * coupling.slopes[:, some].T[:, None]
            across = self._padded[:, :, some] @ spread.transpose(1, 0, 2)
            reduced -= across.reshape(-1, count)[self._slots]
        return reduced

    def _held(self) -> Floats:
        """How much of that answer the homes' rows take back: aggregators by intervals twice."""
        intervals = len(self._intervals)
        held = np.zeros((len(self._members), intervals, intervals))
        for rows, members, edges in self._groups:
            links = np.zeros((intervals + 1, rows.stop - rows.start))
            links[self._row_column[rows], np.arange(links.shape[1])] = self._links[rows]
            half = dtbtrs(self._band[:, rows], links[:-1].T, uplo="L", diag="U", overwrite_b=1)[0].T
            half *= self._scale[rows]
            for member, (first, last) in zip(members, pairwise(edges), strict=True):
                part = half[:, first:last]
                held[member] += part @ part.T
        return held


def _band_terms(matrix: sparse.csr_array) -> tuple[sparse.csr_array, int]:
    """The map from `D` to the lower band of `A D A'`, column after column, and the band's width."""
    columns = matrix.tocsc()
    owner = np.repeat(np.arange(matrix.shape[1]), np.diff(columns.indptr))
    pairs = []
    for apart in range(max(np.diff(columns.indptr).max(initial=0), 1)):
        first = np.flatnonzero(owner[apart:] == owner[: len(owner) - apart])
        pairs.append([first, first + apart])
    first, second = np.concatenate(pairs, axis=1)
    below = columns.indices[second] - columns.indices[first]
    width = int(below.max(initial=0)) + 1
    places = columns.indices[first].astype(int) * width + below, owner[first]
    shape = width * matrix.shape[0], matrix.shape[1]
    return sparse.csr_array((columns.data[first] * columns.data[second], places), shape), width


def _groups(row_home: Ints, row_member: Ints, size: int) -> list[tuple[slice, Ints, list[int]]]:
    """Runs of whole homes: their rows, their aggregators, and where each one's rows begin."""
    firsts = np.flatnonzero(np.diff(row_home, prepend=-1))
    cuts = firsts[np.flatnonzero(np.diff(firsts // size, prepend=-1))].tolist()
    groups = []
    for first, last in pairwise([*cuts, len(row_home)]):
        members, edges = np.unique(row_member[first:last], return_index=True)
        groups.append((slice(first, last), members, [*edges.tolist(), last - first]))
    return groups
