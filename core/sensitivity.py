"""How a power flow's gauges move with the aggregators' power, to first and second order.

The quantities are the voltage gauges, the current gauges and the import, in that order.

With `U` the terminal voltages, `S` their loads and `j` the change in `S / U`, a change `dp` gives
`j = shares @ dp / U + (S / U**2) * (Z @ conj(j))`. A small feeder solves that for every aggregator
at once. A large one solves its sparse form, or the adjoint, only for what is asked.
"""

from typing import TypeAlias
from weakref import WeakKeyDictionary

import numpy as np
from scipy.linalg.lapack import zgesv
from scipy.sparse import csr_array

from fairfeeder.core.alma.problem import Curvature
from fairfeeder.core.arrays import Complexes, Floats, Ints
from fairfeeder.core.grid import Grid, PowerFlow
from fairfeeder.core.tangent import Tangent, TangentPattern

_LOSS_MODES = 12
_BENT_GAUGES = 24
_TINY = 1e-200

_Modes: TypeAlias = tuple[Floats, Floats, Complexes, Floats]
_prepared: WeakKeyDictionary[Grid, tuple[TangentPattern, _Modes, csr_array]] = WeakKeyDictionary()


class DenseSensitivities:
    def __init__(self, grid: Grid, flow: PowerFlow) -> None:
        assert grid.impedance is not None and grid.transfer is not None
        self._grid, self._flow, self._transfer = grid, flow, grid.transfer
        inverse = np.reciprocal(flow.terminal_voltage)
        self._inverse = inverse[:, None]
        coupling = (flow.terminal_kva * inverse * inverse)[:, None] * grid.impedance
        direct = grid.shares * self._inverse
        matrix = grid.identity - coupling.dot(coupling.conj())
        self._change = zgesv(matrix, direct + coupling.dot(direct.conj()))[2]
        self._current = self._change.conj()
        self._along = _along(grid, flow)
        self._turned = self._along[:, None] * grid.transfer.dot(self._current)
        self.matrix = self._turned.real[: grid.magnitude_count + 1].copy()
        self.import_gradient = self.matrix[-1]
        np.add.reduce(self._turned.real[grid.magnitude_count :], out=self.import_gradient)

    def fall(self, step_kw: Floats) -> Complexes:
        """Of the terminal voltages, to first order."""
        return self._grid.drop(self._current.dot(step_kw))

    def curvature(self, weights: Floats) -> Curvature:
        """The Hessian of the quantities' weighted sum."""
        grid = self._grid
        adjoint = (self._along * _by_phasor(grid, weights)).dot(self._transfer).conj()
        half = (self._change * (adjoint[:, None] * self._inverse)).T.dot(grid.drop(self._current))
        dense = half.real + half.real.T
        bent = weights[:-1].nonzero()[0]
        if len(bent):
            sideways = self._turned.imag[bent]
            size = np.abs(self._flow.phasors[bent]) + _TINY
            dense += (sideways.T * (weights[bent] / size)).dot(sideways)
        return Curvature(np.zeros(len(dense)), dense=dense)


class SparseSensitivities:
    def __init__(self, grid: Grid, flow: PowerFlow) -> None:
        self._grid, self._flow = grid, flow
        self._inverse = 1.0 / flow.terminal_voltage
        if grid not in _prepared:
            _prepared[grid] = TangentPattern(grid), _loss_modes(grid), grid.shares.T.tocsr()
        pattern, self._modes, self._owners = _prepared[grid]
        self._tangent = Tangent(pattern, flow.terminal_kva * self._inverse**2)
        self._along = _along(grid, flow)
        only_import = np.zeros(grid.magnitude_count + 1)
        only_import[-1] = 1.0
        self.import_gradient = self.gradient(only_import)

    def gradient(self, weights: Floats) -> Floats:
        """Of the quantities' weighted sum."""
        return self._owners @ self._marginal(weights).real

    def gradients(self, gauges: Ints, turn: complex = 1.0) -> Floats:
        """A row for each gauge. A `turn` of `-1j` gives its phasor's sideways movement instead."""
        adjoints = self._tangent.magnitude_adjoints(gauges, turn * self._along[gauges])
        return (self._owners @ (adjoints * self._inverse.conj()[:, None]).real).T

    def change(self, step_kw: Floats) -> Floats:
        """Of every quantity, to first order."""
        grid = self._grid
        current = (grid.shares @ step_kw) * self._inverse.conj()
        moved = (self._along * self._tangent.shift(current)).real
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
        bends = np.where(
            np.arange(grid.magnitude_count) < grid.voltage_count, 0, weights[:-1] / size
        )
        bent = np.flatnonzero(bends)
        bent = bent[np.argsort(-(bends * size)[bent])[:_BENT_GAUGES]]
        core = np.diag(np.concatenate([np.zeros(len(modes)), bends[bent]]))
        core[: len(modes), : len(modes)] = half + half.T
        factors = np.vstack([modes, self.gradients(bent, -1j)]) if len(bent) else modes
        return Curvature(2 * remainder * np.abs(self._owners @ marginal.real), factors, core)

    def _marginal(self, weights: Floats) -> Complexes:
        """By terminal; its real part is the weighted sum's derivative by power drawn there."""
        return (
            self._tangent.adjoint(self._along * _by_phasor(self._grid, weights)).conj()
            * self._inverse
        )


Sensitivities: TypeAlias = DenseSensitivities | SparseSensitivities


def sensitivities_at(grid: Grid, flow: PowerFlow) -> Sensitivities:
    return (SparseSensitivities if grid.impedance is None else DenseSensitivities)(grid, flow)


def _along(grid: Grid, flow: PowerFlow) -> Complexes:
    """For each phasor, the factor whose product with its change has the quantity's as real part."""
    conjugates = flow.phasors.conj()
    gauges = conjugates[: grid.magnitude_count]
    return np.concatenate(
        [
            gauges / (np.abs(gauges) + _TINY),
            conjugates[grid.supply_current_rows],
            conjugates[grid.supply_voltage_rows],
        ]
    )


def _by_phasor(grid: Grid, weights: Floats) -> Floats:
    spread = np.empty(grid.magnitude_count + 2 * len(grid.network.supply_nodes))
    spread[: grid.magnitude_count], spread[grid.magnitude_count :] = weights[:-1], weights[-1]
    return spread


def _loss_modes(grid: Grid) -> _Modes:
    """The patterns of load that lose most, their terminal loads and drops, and the rest."""
    count = len(grid.connections)
    inverse = (1.0 / grid.no_load_terminals)[:, None]

    def drops(patterns: Floats) -> Complexes:
        return grid.drop(grid.shares.dot(patterns) * inverse.conj())

    def losses(patterns: Floats) -> Floats:
        return grid.shares.T.dot((drops(patterns) * inverse).real)

    basis = np.random.default_rng(0).standard_normal((count, min(_LOSS_MODES, count)))
    for _ in range(4):
        basis = np.linalg.qr(losses(basis))[0]
    own = np.empty(count)
    for first in range(0, count, 64):
        block = np.eye(count, min(64, count - first), -first)
        own[first : first + 64] = (block * losses(block)).sum(axis=0)
    captured = (basis @ (basis.T @ losses(basis)) * basis).sum(axis=1)
    return basis.T, grid.shares.dot(basis), drops(basis), np.maximum(own - captured, 0.0)
