"""How a power flow's gauges move with the aggregators' power, to first and second order.

The quantities are the voltage gauges, the current gauges and the import, in that order.

With `U` the terminal voltages, `S` their loads and `j` the change in `S / U`, a change `dp` gives
`j = shares @ dp / U + (S / U**2) * (Z @ conj(j))`. A small feeder solves that for every aggregator
at once. A large one iterates it, or its adjoint, only for what is asked.
"""

from collections.abc import Callable
from weakref import WeakKeyDictionary

import numpy as np
from scipy.linalg.lapack import zgesv

from core.alma.problem import Curvature
from core.arrays import Complexes, Floats, Ints
from core.grid import Grid, PowerFlow

_LOSS_MODES = 12
_BENT_GAUGES = 8
_SETTLED = 1e-10
_MAX_SWEEPS = 200
_TINY = 1e-200


class DenseSensitivities:
    def __init__(self, grid: Grid, flow: PowerFlow) -> None:
        assert grid.impedance is not None and grid.transfer is not None
        self._grid, self._flow = grid, flow
        inverse = self._inverse = (1.0 / flow.terminal_voltage)[:, None]
        coupling = (flow.terminal_kva[:, None] * inverse * inverse) * grid.impedance
        direct = grid.shares * inverse
        matrix = -coupling.dot(coupling.conj())
        matrix.reshape(-1)[:: len(matrix) + 1] += 1.0
        self._change = zgesv(matrix, direct + coupling.dot(direct.conj()))[2]
        self._current = self._change.conj()
        self._along = _along(grid, flow)
        self._turned = self._along[:, None] * grid.transfer.dot(self._current)
        self.matrix = self._turned.real[: grid.gauge_count + 1].copy()
        self.import_gradient = self.matrix[-1]
        self._turned.real[grid.gauge_count :].sum(axis=0, out=self.import_gradient)

    def curvature(self, weights: Floats) -> Curvature:
        """The Hessian of the quantities' weighted sum."""
        grid = self._grid
        adjoint = grid.shift_adjoint(self._along * _by_phasor(grid, weights)).conj()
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
        self._coupling = (flow.terminal_kva * self._inverse**2)[:, None]
        self._along = _along(grid, flow)
        only_import = np.zeros(grid.gauge_count + 1)
        only_import[-1] = 1.0
        self.import_gradient = self.gradient(only_import)

    def gradient(self, weights: Floats) -> Floats:
        """Of the quantities' weighted sum."""
        return self._pull_back((self._along * _by_phasor(self._grid, weights))[:, None])[0]

    def gradients(self, gauges: Ints, turn: complex = 1.0) -> Floats:
        """A row for each gauge. A `turn` of `-1j` gives its phasor's sideways movement instead."""
        seeds = np.zeros((len(self._along), len(gauges)), complex)
        seeds[gauges, np.arange(len(gauges))] = turn * self._along[gauges]
        return self._pull_back(seeds)

    def change(self, step_kw: Floats) -> Floats:
        """Of every quantity, to first order."""
        grid = self._grid
        direct = (grid.shares.dot(step_kw) * self._inverse)[:, None]
        change = _fixed_point(direct, lambda j: self._coupling * grid.drop(j.conj()))
        moved = (self._along * grid.shift(change[:, 0].conj())).real
        return np.append(moved[: grid.gauge_count], moved[grid.gauge_count :].sum())

    def curvature(self, weights: Floats) -> Curvature:
        """The Hessian of the quantities' weighted sum, within the feeder's main modes of loss.

        It only steers the steps, so leaving out the rest costs rounds, not accuracy.
        """
        grid = self._grid
        modes, spread, drops, remainder = _loss_modes(grid)
        adjoint = grid.shift_adjoint(self._along * _by_phasor(grid, weights)).conj()
        marginal = adjoint * self._inverse
        half = ((spread * (marginal * self._inverse)[:, None]).T @ drops).real
        size = np.abs(self._flow.phasors[: grid.gauge_count]) + _TINY
        bends = np.where(np.arange(grid.gauge_count) < grid.voltage_count, 0, weights[:-1] / size)
        bent = np.flatnonzero(bends)
        bent = bent[np.argsort(-(bends * size**2)[bent])[:_BENT_GAUGES]]
        core = np.diag(np.concatenate([np.zeros(len(modes)), bends[bent]]))
        core[: len(modes), : len(modes)] = half + half.T
        factors = np.vstack([modes, self.gradients(bent, -1j)]) if len(bent) else modes
        return Curvature(2 * remainder * np.abs(grid.shares.T.dot(marginal).real), factors, core)

    def _pull_back(self, seeds: Complexes) -> Floats:
        grid = self._grid
        adjoint = _fixed_point(
            grid.shift_adjoint(seeds).conj(), lambda z: grid.drop_adjoint(self._coupling * z).conj()
        )
        return grid.shares.T.dot((adjoint * self._inverse[:, None]).real).T


def _along(grid: Grid, flow: PowerFlow) -> Complexes:
    """For each phasor, the factor whose product with its change has the quantity's as real part."""
    conjugates = flow.phasors.conj()
    gauges = conjugates[: grid.gauge_count]
    return np.concatenate(
        [
            gauges / (np.abs(gauges) + _TINY),
            conjugates[grid.supply_current_rows],
            conjugates[grid.supply_voltage_rows],
        ]
    )


def _by_phasor(grid: Grid, weights: Floats) -> Floats:
    spread = np.empty(grid.gauge_count + 2 * len(grid.network.supply_nodes))
    spread[: grid.gauge_count], spread[grid.gauge_count :] = weights[:-1], weights[-1]
    return spread


def _fixed_point(constant: Complexes, feedback: Callable[[Complexes], Complexes]) -> Complexes:
    """Sum the series that solves `x = constant + feedback(x)`; it shrinks as the power flow does."""
    total, term = constant.copy(), constant
    enough = _SETTLED * np.abs(constant).max(axis=0)
    for _ in range(_MAX_SWEEPS):
        term = feedback(term)
        total += term
        if (np.abs(term).max(axis=0) <= enough).all():
            break
    return total


_modes: WeakKeyDictionary[Grid, tuple[Floats, Floats, Complexes, Floats]] = WeakKeyDictionary()


def _loss_modes(grid: Grid) -> tuple[Floats, Floats, Complexes, Floats]:
    """The patterns of load that lose most, their terminal loads and drops, and each own remainder."""
    if grid not in _modes:
        count = len(grid.connections)
        inverse = (1.0 / grid.base_case.terminal_voltage)[:, None]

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
        remainder = np.maximum(own - captured, 0.0)
        _modes[grid] = basis.T, grid.shares.dot(basis), drops(basis), remainder
    return _modes[grid]
