"""How a power flow's quantities move with the aggregators' power, to first and second order.

The *quantities* are the limited voltages, the limited currents and the import, in that order.
Derivatives are per kW.

With `U` the terminal voltages, `S` their loads and `j` the change in `S / U`, a change `dp` gives

    j = shares @ dp / U + (S / U**2) * (Z @ conj(j))

Inverters that follow curves add `shares @ (slope * dv) / U`, where `dv` is the change in the
voltages that they answer. A small feeder solves that for every aggregator at once. A large one
solves its sparse form, or the adjoint, only for what is asked. The terminals then draw the extra
currents `conj(j)`, which move each phasor `z` by `dz`, and

    d|z|    = re(conj(z) / |z| * dz)
    d2|z|   = re(conj(z) / |z| * d2z) + im(conj(z) / |z| * dz)**2 / |z|
    dimport = re(conj(I) dV + conj(V) dI),  summed over the supply
"""

from weakref import WeakKeyDictionary

import numpy as np
from scipy.linalg.lapack import dgesv
from scipy.sparse import csr_array, kron

from fairfeeder.core.alma.problem import Curvature
from fairfeeder.core.arrays import Complexes, Floats, Ints
from fairfeeder.core.grid import Grid, PowerFlow
from fairfeeder.core.tangent import Tangent, TangentPattern

# A large feeder's curvature keeps this many modes of loss and limited currents. Each costs time in
# every step, and what is left out costs only rounds.
_LOSS_MODES = 12
_CURVED_CURRENTS = 24
# The modes only steer, so a few power iterations find them well enough.
_POWER_ITERATIONS = 4
# Aggregators solved for at once, to bound the memory.
_BLOCK = 64
# Keeps a current of exactly 0 from being divided by.
_TINY = 1e-200
# Viewed as pairs of reals, `k` times these gives the two rows of `-k * conj(j)`.
_BY_PART = np.array([[-1.0], [1j]])

type _Modes = tuple[Floats, Floats, Complexes, Floats]
_patterns: WeakKeyDictionary[Grid, TangentPattern] = WeakKeyDictionary()
# Taps hardly change the modes, so all of a feeder's positions share those of its origin.
_modes: WeakKeyDictionary[Grid, tuple[_Modes, csr_array]] = WeakKeyDictionary()


class DenseSensitivities:
    def __init__(self, grid: Grid, flow: PowerFlow) -> None:
        assert grid.impedance is not None and grid.transfer is not None
        self._grid, self._flow = grid, flow
        inverse = np.reciprocal(flow.terminal_voltage)
        self._inverse = inverse[:, None]
        # The conjugate makes the equation linear only in real numbers. So each terminal has two
        # adjacent rows, for the real and the imaginary part of its `j`.
        size = 2 * len(inverse)
        coupling = (flow.terminal_kva * inverse * inverse)[:, None, None] * _BY_PART
        matrix = (coupling * grid.impedance[:, None]).view(float).reshape(size, size)
        matrix.ravel()[:: size + 1] += 1.0
        self._matrix, self._sensed = matrix, None
        if (reaction := flow.reaction) is not None and reaction.slope.any():
            along = flow.terminal_voltage.conj() / np.abs(flow.terminal_voltage)
            self._sensed = -(grid.sensors * along).dot(grid.impedance).view(float)
            """(aggregators, parts): from `j` to `dv`."""
            answered = (grid.shares * reaction.slope).T * inverse
            matrix -= np.ascontiguousarray(answered).view(float).T.dot(self._sensed)
        direct = inverse.view(float).reshape(-1, 2, 1) * grid.shares.real[:, None]
        self._parts = dgesv(matrix, direct.reshape(size, -1))[2]
        """`j`: (parts, aggregators)."""
        self._projections = _projections(grid, flow)
        # re(t * conj(j)) = re(t) re(j) + im(t) im(j)
        self._projected = self._projections[:, None] * grid.transfer
        moved = self._projected.view(float).dot(self._parts)
        moved[grid.import_index] = moved[grid.magnitude_count :].sum(axis=0)
        self.matrix = moved[: grid.import_index + 1]
        """(quantities, aggregators)"""
        self.import_gradient = moved[grid.import_index]

    def fall(self, step_kw: Floats) -> Complexes:
        """Of the terminal voltages, to first order."""
        return self._grid.drop(self._parts.dot(step_kw).view(complex).conj())

    def curvature(self, weights: Floats) -> Curvature:
        """The Hessian of the quantities' weighted sum: the loads' second-order currents, taken
        through the adjoint, and each magnitude's sideways movement.
        """
        grid, change = self._grid, self._parts[::2] + 1j * self._parts[1::2]
        current, adjoint = change.conj(), _by_phasor(grid, weights).dot(self._projected).conj()
        if self._sensed is not None:
            # Inverters undo too much of a load's effect for the direct one to stand for the whole.
            adjoint = dgesv(self._matrix.T, adjoint.conj().view(float))[2].view(complex).conj()
        marginal = adjoint[:, None] * self._inverse
        half = (change * marginal).T.dot(grid.drop(current))
        dense = half.real + half.real.T
        if self._sensed is not None and self._flow.reaction is not None:
            bends = (marginal[:, 0].dot(grid.shares) * self._flow.reaction.bend).real
            moved = self._sensed.dot(self._parts)
            dense += (moved.T * bends).dot(moved)
        curved = weights[: grid.magnitude_count].nonzero()[0]
        if len(curved):
            sideways = self._projected[curved].dot(current).imag
            size = np.abs(self._flow.phasors[curved]) + _TINY
            dense += (sideways.T * (weights[curved] / size)).dot(sideways)
        return Curvature(np.zeros(len(dense)), dense=dense)


class SparseSensitivities:
    def __init__(self, grid: Grid, flow: PowerFlow) -> None:
        self._grid, self._flow = grid, flow
        self._inverse = 1.0 / flow.terminal_voltage
        if grid.bare not in _patterns:
            _patterns[grid.bare] = TangentPattern(grid)
        if grid.origin not in _modes:
            _modes[grid.origin] = _loss_modes(grid.origin), grid.sparse_shares.T.tocsr()
        self._modes, self._owners = _modes[grid.origin]
        coupling = flow.terminal_kva * self._inverse**2
        self._tangent = Tangent(_patterns[grid.bare], coupling, _inverters_answer(grid, flow))
        self._projections = _projections(grid, flow)
        only_import = np.zeros(grid.magnitude_count + 1)
        only_import[grid.import_index] = 1.0
        self.import_gradient = self.gradient(only_import)

    def gradient(self, weights: Floats) -> Floats:
        """Of the quantities' weighted sum."""
        return self._owners @ self._marginal(weights).real

    def gradients(self, magnitudes: Ints, turn: complex = 1.0) -> Floats:
        """(magnitudes, aggregators). A `turn` of `-1j` gives the sideways movement instead."""
        adjoints = self._tangent.magnitude_adjoints(
            magnitudes, turn * self._projections[magnitudes]
        )
        return (self._owners @ (adjoints * self._inverse.conj()[:, None]).real).T

    def change(self, step_kw: Floats) -> Floats:
        """Of every quantity, to first order."""
        grid = self._grid
        current = (grid.sparse_shares @ step_kw) * self._inverse.conj()
        moved = (self._projections * self._tangent.shift(current)).real
        return np.append(moved[: grid.magnitude_count], moved[grid.magnitude_count :].sum())

    def curvature(self, weights: Floats) -> Curvature:
        """The Hessian of the quantities' weighted sum, within the feeder's main modes of loss.

        It only steers the steps, so leaving out the rest costs rounds, not accuracy.
        """
        grid = self._grid
        modes, spread, drops, remainder = self._modes
        marginal = self._marginal(weights)
        half = ((spread * (marginal * self._inverse)[:, None]).T @ drops).real
        size = np.abs(self._flow.phasors[: grid.magnitude_count]) + _TINY
        curvatures = np.where(
            np.arange(grid.magnitude_count) < grid.voltage_count,
            0,
            weights[: grid.magnitude_count] / size,
        )
        curved = np.flatnonzero(curvatures)
        curved = curved[np.argsort(-(curvatures * size)[curved])[:_CURVED_CURRENTS]]
        core = np.diag(np.concatenate([np.zeros(len(modes)), curvatures[curved]]))
        core[: len(modes), : len(modes)] = half + half.T
        factors = np.vstack([modes, self.gradients(curved, -1j)]) if len(curved) else modes
        return Curvature(2 * remainder * np.abs(self._owners @ marginal.real), factors, core)

    def _marginal(self, weights: Floats) -> Complexes:
        """By terminal; its real part is the weighted sum's derivative by power drawn there."""
        return (
            self._tangent.adjoint(self._projections * _by_phasor(self._grid, weights)).conj()
            * self._inverse
        )


type Sensitivities = DenseSensitivities | SparseSensitivities


def sensitivities_at(grid: Grid, flow: PowerFlow) -> Sensitivities:
    return (SparseSensitivities if grid.transfer is None else DenseSensitivities)(grid, flow)


def _inverters_answer(grid: Grid, flow: PowerFlow) -> csr_array | None:
    """From a fall in the terminal voltages to the currents that inverters add, both as parts."""
    if flow.reaction is None or not len(sloped := flow.reaction.slope.nonzero()[0]):
        return None
    voltage, parts = flow.terminal_voltage, csr_array([[1.0, -1j]])
    sensed = kron(csr_array(grid.sensors)[sloped] * (-voltage / np.abs(voltage)), parts).real
    drawn = (
        grid.sparse_shares.T.tocsr()[sloped] * flow.reaction.slope[sloped, None] * (1 / voltage)
    ).conj()
    return csr_array(kron(drawn, parts).real.T @ sensed)


def _projections(grid: Grid, flow: PowerFlow) -> Complexes:
    """For each phasor, the factor whose product with its change has the quantity's as real part."""
    conjugates = flow.phasors.conj()
    magnitudes = conjugates[: grid.magnitude_count]
    return np.concatenate(
        [
            magnitudes / (np.abs(magnitudes) + _TINY),
            conjugates[grid.supply_current_rows],
            conjugates[grid.supply_voltage_rows],
        ]
    )


def _by_phasor(grid: Grid, weights: Floats) -> Floats:
    spread = np.empty(grid.magnitude_count + 2 * len(grid.network.supply_nodes))
    spread[: grid.magnitude_count], spread[grid.magnitude_count :] = (
        weights[: grid.magnitude_count],
        weights[grid.import_index],
    )
    return spread


def _loss_modes(grid: Grid) -> _Modes:
    """The leading eigenvectors of the losses' Hessian at no load, by subspace iteration.

    Gives them as (modes, aggregators); their loads and voltage drops as (terminals, modes); and,
    by aggregator, the part of the Hessian's diagonal that they leave out.
    """
    count = len(grid.connections)
    inverse = (1.0 / grid.no_load_terminals)[:, None]

    def drops(patterns: Floats) -> Complexes:
        return grid.drop(grid.sparse_shares.dot(patterns) * inverse.conj())

    def losses(patterns: Floats) -> Floats:
        return grid.sparse_shares.T.dot((drops(patterns) * inverse).real)

    basis = np.random.default_rng(0).standard_normal((count, min(_LOSS_MODES, count)))
    for _ in range(_POWER_ITERATIONS):
        basis = np.linalg.qr(losses(basis))[0]
    own = np.empty(count)
    for first in range(0, count, _BLOCK):
        block = np.eye(count, min(_BLOCK, count - first), -first)
        own[first : first + _BLOCK] = (block * losses(block)).sum(axis=0)
    captured = (basis @ (basis.T @ losses(basis)) * basis).sum(axis=1)
    return basis.T, grid.sparse_shares.dot(basis), drops(basis), np.maximum(own - captured, 0.0)
