"""A large feeder's power flow, linearised and factorised at one operating point.

With `E = S / U**2` at the terminals, extra terminal currents `i` lower the free nodes' voltages by
`v`, where `Y v - C' conj(E) C conj(v) = C' i`. The conjugate makes that a real system of twice the
size, whose pattern and ordering are worked out once for each grid.
"""

from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from fairfeeder.core.arrays import Complexes, Ints
from fairfeeder.core.grid import Grid

# Diagonal pivots keep the ordering's sparsity; this threshold leaves them only where unstable.
_PIVOT_THRESHOLD = 0.01


class TangentPattern:
    """Where each entry of the real system goes. A node's real and imaginary parts are adjacent.

    An admittance `y` gives the block `[[re y, -im y], [im y, re y]]`, and a load's `E` gives
    `[[-re E, im E], [im E, re E]]`.
    """

    def __init__(self, grid: Grid) -> None:
        order = np.argsort(grid.factors.perm_c)
        admittance = grid.free_admittance[order][:, order].tocoo()
        self.incidence = sparse.csr_array(grid.incidence[:, order])
        self.incidence_t = sparse.csr_array(self.incidence.T)
        self.phasor_matrix = sparse.csr_array(grid.phasor_matrix[:, order])
        self.phasor_matrix.sum_duplicates()
        self.phasor_matrix_t = sparse.csr_array(self.phasor_matrix.T)
        self.direct = grid.metered_directly
        self.direct_t = sparse.csr_array(self.direct.T)

        # Each terminal couples every pair of its own one or two nodes.
        ends = self.incidence.tocoo()
        same_terminal = sparse.csr_array((np.ones(ends.nnz), (np.arange(ends.nnz), ends.row)))
        pairs = (same_terminal @ same_terminal.T).tocoo()
        self._terminal = ends.row[pairs.row]
        self._sign = ends.data[pairs.row] * ends.data[pairs.col]
        rows = np.concatenate([admittance.row, ends.col[pairs.row]]).astype(np.int64)
        columns = np.concatenate([admittance.col, ends.col[pairs.col]]).astype(np.int64)
        self._size = size = 2 * len(order)
        keys = (2 * columns + np.array([[0], [1], [0], [1]])) * size
        keys += 2 * rows + np.array([[0], [0], [1], [1]])
        unique, slots = np.unique(keys, return_inverse=True)
        slots = slots.reshape(keys.shape)
        values = admittance.data
        blocks = np.array([values.real, -values.imag, values.imag, values.real])
        self._constant = np.bincount(
            slots[:, : admittance.nnz].ravel(), blocks.ravel(), len(unique)
        )
        self._slots = slots[:, admittance.nnz :].ravel()
        self._indices = (unique % size).astype(np.int32)
        self._starts = np.searchsorted(unique, np.arange(size + 1) * size).astype(np.int32)

    @cached_property
    def incidence_by_parts(self) -> sparse.csr_array:
        return sparse.kron(self.incidence, sparse.eye_array(2), format="csr")

    def matrix(self, coupling: Complexes) -> sparse.csc_array:
        load = self._sign * coupling[self._terminal]
        blocks = np.concatenate([-load.real, load.imag, load.imag, load.real])
        values = self._constant + np.bincount(self._slots, blocks, len(self._constant))
        return sparse.csc_array((values, self._indices, self._starts), (self._size, self._size))


class Tangent:
    def __init__(
        self, pattern: TangentPattern, coupling: Complexes, answer: sparse.csr_array | None = None
    ) -> None:
        """`coupling` is `E`, by terminal. `answer` takes the parts of a fall in the terminal
        voltages to those of the currents that inverters then add."""
        self._pattern, self._coupling, self._answer = pattern, coupling, answer
        matrix = pattern.matrix(coupling)
        if answer is not None:
            by_parts = pattern.incidence_by_parts
            matrix = sparse.csc_array(matrix - by_parts.T @ answer @ by_parts)
        self._factors = splu(
            matrix,
            "NATURAL",
            diag_pivot_thresh=_PIVOT_THRESHOLD,
            relax=1,
            panel_size=1,
        )

    def shift(self, current: Complexes) -> Complexes:
        """How the phasors move with these extra currents, once the loads have reacted."""
        pattern = self._pattern
        fall = self._factors.solve((pattern.incidence_t @ current).view(float)).view(complex)
        across = pattern.incidence @ fall
        drawn = current + (self._coupling * across).conj()
        if self._answer is not None:
            drawn += (self._answer @ across.view(float)).view(complex)
        return pattern.direct @ drawn - pattern.phasor_matrix @ fall

    def adjoint(self, weights: Complexes) -> Complexes:
        """`a` such that `real(a @ current) == real(weights @ shift(current))`."""
        pattern = self._pattern
        direct = pattern.direct_t @ weights
        reacting = direct.conj() * self._coupling
        if self._answer is not None:
            reacting += (direct.conj().view(float) @ self._answer).view(complex).conj()
        seed = pattern.incidence_t @ reacting - pattern.phasor_matrix_t @ weights
        solved = self._factors.solve(seed.conj().view(float), "T").view(complex)
        return direct + pattern.incidence @ solved.conj()

    def magnitude_adjoints(self, magnitudes: Ints, weights: Complexes) -> Complexes:
        """The same for single voltages or currents, a column each."""
        matrix = self._pattern.phasor_matrix
        seeds = np.zeros((len(magnitudes), matrix.shape[1]), complex)
        # For a few rows, this is several times quicker than indexing the sparse matrix.
        for seed, row, weight in zip(seeds, magnitudes.tolist(), weights.tolist(), strict=True):
            entries = slice(*matrix.indptr[row : row + 2])
            seed[matrix.indices[entries]] = -weight * matrix.data[entries]
        solved = self._factors.solve(np.conjugate(seeds, out=seeds).view(float).T, "T")
        return (self._pattern.incidence @ solved.T.view(complex).T).conj()
