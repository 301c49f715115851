"""The power flow in which inverters answer the voltage that they themselves move.

With `v` the voltages that they answer and `measured(v)` those that result, it solves
`measured(v) = v`. Putting one in for the other would swing for ever on a steep curve.
"""

import math
from typing import TYPE_CHECKING

import numpy as np
from scipy import sparse
from scipy.linalg.lapack import dgesv

from fairfeeder.core.arrays import Complexes, Floats
from fairfeeder.core.errors import FairfeederError, PowerFlowError
from fairfeeder.core.inverters import Inverters, Reaction

if TYPE_CHECKING:
    from fairfeeder.core.grid import Grid

_SETTLED_PU, _ROUND_OFF_PU = 1e-12, 1e-9
_MOST_NEWTON_STEPS = 30
_MOST_DAMPED_STEPS = 1500
_NEAR_PU = 1e-4
# The loop gain is how many pu the inverters move the voltage for one pu that they see. Real ones
# hunt far below this.
STEEP_GAIN = 50.0


class SteepCurveError(FairfeederError):
    def __init__(self, gain: float) -> None:
        super().__init__(gain)

    def __str__(self) -> str:
        return (
            "The inverters' curve is too steep for the voltage to settle: on this feeder they "
            f"would undo a change in it up to {self.args[0]:,.0f} times over. "
            "In `inverters.volt_var` or `inverters.volt_watt`, set the points further apart."
        )


def voltage_sensors(grid: Grid, no_load_pu: Floats) -> sparse.csr_array:
    """(aggregators, terminals): from the magnitudes of `U` to each aggregator's mean, in pu.

    A terminal with no limit of its own, as between two phases, is scaled as its node's is.
    """
    limited = abs(grid.network.voltages.matrix).astype(bool).astype(float)
    nearest = (abs(grid.all_incidence) @ limited.T).argmax(axis=1)
    per_unit = no_load_pu[nearest] / np.maximum(np.abs(grid.no_load_terminals), 1e-300)
    return sparse.csr_array(grid.sparse_shares.T * per_unit)


def loop_gain(grid: Grid, inverters: Inverters) -> float:
    """An upper estimate: with every inverter on the steepest part of its curve."""
    no_load, steepest = grid.no_load_terminals, inverters.steepest
    each = np.column_stack([steepest.real, 1j * steepest.imag])
    fall = grid.drop((grid.shares.dot(each) / no_load[:, None]).conj())
    along = np.abs((fall * (no_load.conj() / np.abs(no_load))[:, None]).real).sum(axis=1)
    return 1.25 * float(grid.sensors.dot(along).max(initial=0.0))


def settle_inverters(
    grid: Grid, inverters: Inverters, kva: Complexes, voltage: Complexes
) -> tuple[Complexes, Reaction]:
    """The terminal voltages under the loads `kva`, from a guess, and what inverters then do."""
    if grid.impedance is not None and (found := _newton(grid, inverters, kva, voltage)):
        return found
    return damped(grid, inverters, kva, voltage)


def _newton(
    grid: Grid, inverters: Inverters, kva: Complexes, voltage: Complexes
) -> tuple[Complexes, Reaction] | None:
    """None if the steps go round a curve's corners, or the feeder is near collapse."""
    assert grid.impedance is not None
    sensors, shares, impedance = grid.sensors, grid.shares, grid.impedance
    no_load, size = grid.no_load_terminals, np.abs(voltage)
    # d measured = -re(felt @ conj(d power))
    felt = (sensors * (voltage.conj() / size)).dot(impedance).dot(shares / voltage.conj()[:, None])
    seen, step, last_error = sensors.dot(size), np.zeros(len(felt)), np.inf
    for _ in range(_MOST_NEWTON_STEPS):
        reaction = inverters.at(seen)
        drawn = kva + shares.dot(reaction.kva)
        before = no_load - impedance.dot((drawn / voltage).conj())
        voltage = no_load - impedance.dot((drawn / before).conj())
        gap = sensors.dot(np.abs(voltage)) - seen
        error = math.sqrt(gap.dot(gap))
        if error <= _SETTLED_PU or last_error <= error <= _ROUND_OFF_PU:
            moved = voltage - before
            if np.vdot(moved, moved).real <= grid.no_load_size * _ROUND_OFF_PU**2:
                return voltage, reaction
        elif not error < 1:
            break
        elif error > last_error and error > _NEAR_PU / 100:
            step /= 2
            seen = seen - step
            last_error *= 1.2
            continue
        matrix = (felt * reaction.slope.conj()).real.copy()
        matrix.ravel()[:: len(matrix) + 1] += 1.0
        step = dgesv(matrix, gap)[2]
        seen, last_error = seen + step, error
    return None


def damped(
    grid: Grid,
    inverters: Inverters,
    kva: Complexes,
    voltage: Complexes,
    settled_pu: float = _SETTLED_PU,
) -> tuple[Complexes, Reaction]:
    """By Nesterov's steps, which need no matrix. Arrays may have samples as a second axis."""
    gain = loop_gain(grid, inverters)
    root = math.sqrt(1 + gain)
    no_load = grid.no_load_terminals.reshape(-1, *[1] * (kva.ndim - 1))
    seen = last = grid.sensors.dot(np.abs(voltage))
    least, stalled = np.inf, 0
    for _ in range(_MOST_DAMPED_STEPS):
        reaction = inverters.at(seen)
        before = voltage
        voltage = no_load - grid.drop(((kva + grid.shares.dot(reaction.kva)) / voltage).conj())
        gap = grid.sensors.dot(np.abs(voltage)) - seen
        error = max(np.abs(gap).max(), np.abs(voltage / before - 1).max())
        stalled = 0 if error < least else stalled + 1
        least = min(error, least)
        if error <= settled_pu or (stalled and error <= _ROUND_OFF_PU):
            return voltage, reaction
        if not error < 10 or stalled > 20 + 10 * root:
            break
        ahead = seen + gap / (1 + gain)
        seen, last = ahead + (root - 1) / (root + 1) * (ahead - last), ahead
    if gain > STEEP_GAIN and kva.ndim == 1:
        grid.sweep(kva, grid.no_load_terminals)
        raise SteepCurveError(gain)
    raise PowerFlowError("The power flow has no solution: the feeder's voltage collapses.")
