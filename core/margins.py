"""Margins from a site's own past forecast errors, and whether a real outcome stayed within them.

Errors are mostly common to all homes, so each past error is put through the feeder whole, and each
limit is tightened by a quantile of what those errors did to it.
"""

import math

import numpy as np
from scipy.special import stdtrit

from fairfeeder.core.arrays import Floats
from fairfeeder.core.grid import Grid, PowerFlow
from fairfeeder.core.headroom import quantities
from fairfeeder.core.market.results import LimitKind
from fairfeeder.core.market.terms import Margins

# Each sweep leaves a few percent, the feeder's relative voltage drop, of the last one's error.
_SWEEPS = 2
# In pu, A or kW. Less than this is round-off, as at a bus whose voltage is held.
_NO_MARGIN = 1e-9


def least_samples(confidence: float) -> int:
    """The fewest errors that give a margin: a third of those of which one would exceed it."""
    return max(5, math.ceil(1 / (3 * (1 - confidence)) - 1e-9))


def margins_from_errors(
    grid: Grid, flow: PowerFlow, error_kw: Floats, error_kvar: Floats, confidence: float
) -> Margins | None:
    """Margins that a new error exceeds, limit by limit, with probability `1 - confidence`.

    Errors are samples by aggregators: the real net load less its forecast. A sample with a NaN is
    left out, and with too few samples there are no margins. `flow` is the expected operating point.
    """
    known = np.isfinite(error_kw + error_kvar).all(axis=1)
    if np.count_nonzero(known) < least_samples(confidence):
        return None
    changes = np.sort(changes_from_errors(grid, flow, error_kw[known], error_kvar[known]), axis=0)
    falls, rises = (_upper_bound(ranked, confidence) for ranked in (-changes[::-1], changes))
    falls, rises = (np.where(bound > _NO_MARGIN, bound, 0.0) for bound in (falls, rises))
    voltages, rated = len(flow.voltage_pu), np.isfinite(grid.network.max_current_a)
    return Margins(
        min_voltage_pu=falls[:voltages],
        max_voltage_pu=rises[:voltages],
        current_a=rises[voltages:-1] * rated,
        import_kw=float(rises[-1]),
        export_kw=float(falls[-1]),
    )


def changes_from_errors(
    grid: Grid, flow: PowerFlow, error_kw: Floats, error_kvar: Floats
) -> Floats:
    """How each error moves the voltages, the currents and the import: samples by those."""
    kva = flow.terminal_kva[:, None] + grid.shares @ (error_kw + 1j * error_kvar).T
    voltage = flow.terminal_voltage[:, None]
    drawn = (flow.terminal_kva[:, None] / voltage).conj()
    extra = (kva / voltage).conj() - drawn
    for _ in range(_SWEEPS):
        extra = (kva / (voltage - grid.drop(extra))).conj() - drawn
    phasors = flow.phasors[:, None] + grid.shift(extra)
    supplied = phasors[grid.supply_voltage_rows] * phasors[grid.supply_current_rows].conj()
    moved = np.vstack([np.abs(phasors[: grid.magnitude_count]), supplied.real.sum(axis=0)])
    return moved.T - quantities(flow)


def _upper_bound(ranked: Floats, confidence: float) -> Floats:
    """For each column of ascending samples, the level that the next one stays below.

    A new sample is below the k-th of n with probability `k / (n + 1)`, whatever the distribution;
    the usual `k = confidence * n` would be exceeded twice too often with 20 samples. Past the
    largest sample, the bound grows as a normal distribution's prediction interval does.
    """
    count = len(ranked)
    rank = max(confidence * (count + 1), 1.0)
    if rank < count:
        below, part = int(rank) - 1, rank % 1
        return (1 - part) * ranked[below] + part * ranked[below + 1]
    further = stdtrit(count - 1, confidence) - stdtrit(count - 1, count / (count + 1))
    return ranked[-1] + further * math.sqrt(1 + 1 / count) * ranked.std(axis=0, ddof=1)


def exceeded_margins(
    margins: Margins, planned: PowerFlow, real: PowerFlow
) -> dict[LimitKind, Floats]:
    """By kind and element: 1 where the real flow strayed from the planned by more than the margin.

    It is 0 where it did not, and NaN where there was no margin.
    """
    voltage_pu, import_kw = real.voltage_pu - planned.voltage_pu, real.import_kw - planned.import_kw

    def beyond(change: Floats | float, margin: Floats | float) -> Floats:
        return np.atleast_1d(np.where(np.greater(margin, 0), np.greater(change, margin), np.nan))

    return {
        "min_voltage": beyond(-voltage_pu, margins.min_voltage_pu),
        "max_voltage": beyond(voltage_pu, margins.max_voltage_pu),
        "current": beyond(real.current_a - planned.current_a, margins.current_a),
        "import": beyond(import_kw, margins.import_kw),
        "export": beyond(-import_kw, margins.export_kw),
    }
