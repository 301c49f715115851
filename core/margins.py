"""Margins from a site's own past forecast errors, and whether a real outcome stayed within them.

Errors are mostly common to all homes, so each past error is put through the feeder whole, and each
limit is tightened by a quantile of what those errors did to it, once inverters' curves and export
limits had answered.
"""

import math
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import stdtrit

from fairfeeder.core.arrays import Bools, Floats, largest, sums, sums_by
from fairfeeder.core.controls.settling import settle
from fairfeeder.core.errors import PowerFlowError
from fairfeeder.core.grid import Grid, PowerFlow
from fairfeeder.core.headroom import Limits, of_import, quantities, quantities_of
from fairfeeder.core.inverter_flow import damped
from fairfeeder.core.inverters import Inverters
from fairfeeder.core.market.results import LimitKind
from fairfeeder.core.market.terms import Households, Margins, Outcomes, Rules

# Each sweep leaves a few percent, the feeder's relative voltage drop, of the last one's error.
_SWEEPS = 2
# In pu, A or kW. Less than this is round-off, as at a bus whose voltage is held.
_NO_MARGIN = 1e-9
# The search for the load at which the feeder just holds.
_MOST_SHED, _SHEDDING_GUESSES, _NEAR_STEPS = 0.7, 4, 0.1
_SETTLED_PU = 1e-5


@dataclass(frozen=True)
class Errors:
    """The real net load less its forecast: samples by aggregators."""

    power_kw: Floats
    kvar: Floats
    inverters: Inverters | None = None
    """As each sample has them."""


def least_samples(confidence: float) -> int:
    """The fewest errors that give a margin: a third of those of which one would exceed it."""
    return max(5, math.ceil(1 / (3 * (1 - confidence)) - 1e-9))


def margins_left(
    grid: Grid,
    homes: Households,
    rules: Rules,
    outcomes: Outcomes,
    limited: Bools,
    people_shed: bool = True,
) -> Margins | None:
    """For what curves, prices and the export limits of the `limited` homes do not answer.

    An export limit can be as low as the home's plan, so no more than that is counted. With
    `people_shed`, a price that cuts demand by some share cuts its error by as much.
    """
    owner, count, loaded = homes.aggregator, len(grid.connections), grid.carrying(homes)
    net_kw = homes.demand_kw - homes.pv_kw + (0.0 if homes.device_kw is None else homes.device_kw)
    demand_error_kw, pv_error_kw = (
        outcomes.demand_kw - homes.demand_kw,
        outcomes.pv_kw - homes.pv_kw,
    )
    beyond_plan_kw = pv_error_kw - demand_error_kw - np.maximum(net_kw, 0)
    clipped_kw = np.clip(beyond_plan_kw, 0, outcomes.pv_kw) * limited
    more_demand_kw, more_pv_kw, lost_kw = (
        sums_by(owner, kw.T, count).T for kw in (demand_error_kw, pv_error_kw, clipped_kw)
    )
    error_kvar = rules.reactive_kvar(more_demand_kw)
    inverters, clipped = grid.answering(replace(homes, pv_kw=outcomes.pv_kw), volt_watt=True), None
    if clipped_kw.any():
        held = grid.answering(replace(homes, pv_kw=outcomes.pv_kw - clipped_kw), volt_watt=True)
        clipped = Errors(more_demand_kw - more_pv_kw + lost_kw, error_kvar, held)
    power_kw, demand_kw = sums(owner, net_kw, count), sums(owner, homes.demand_kw, count)

    def with_less(share: float) -> tuple[Margins | None, float]:
        """With this share of demand shed; and how many steps the feeder is then into them."""
        try:
            flow = settle(loaded, power_kw - share * demand_kw, rules.reactive_kvar(demand_kw)).flow
        except PowerFlowError:
            # The market must cut this load, so any lighter point is as near to where it will end.
            flow = grid.base_case
        error_kw = (1 - share * people_shed) * more_demand_kw - more_pv_kw
        errors, at = Errors(error_kw, error_kvar, inverters), grid.at(flow.positions)
        found = margins_from_errors(at, flow, errors, outcomes.confidence, clipped)
        limits = Limits(at, replace(rules.supply, mode="market"), float(demand_kw.sum()), found)
        return found, largest(limits.excess(quantities(flow))[of_import(at, flow.phasors)])

    margins, excess = with_less(0.0)
    if excess <= 0 or not (inverters or people_shed):
        return margins
    # An error counts at the load that the plan will have. By then, curves may have room again.
    low, high = (0.0, excess), (_MOST_SHED, with_less(_MOST_SHED)[1])
    for _ in range(_SHEDDING_GUESSES if high[1] < 0 else 0):
        share = low[0] + (high[0] - low[0]) * low[1] / (low[1] - high[1])
        margins, excess = with_less(share)
        if abs(excess) < _NEAR_STEPS:
            break
        # Halving the end that stays keeps false position from creeping.
        if excess > 0:
            low, high = (share, excess), (high[0], high[1] / 2)
        else:
            low, high = (low[0], low[1] / 2), (share, excess)
    return margins


def margins_from_errors(
    grid: Grid, flow: PowerFlow, errors: Errors, confidence: float, clipped: Errors | None = None
) -> Margins | None:
    """Margins that a new error exceeds, limit by limit, with probability `1 - confidence`.

    `flow` is the expected operating point. The limits on the side of export are judged by the
    `clipped` errors, if there are any. With too few samples there are no margins.
    """
    if len(errors.power_kw) < least_samples(confidence):
        return None
    changes = np.sort(changes_from_errors(grid, flow, errors), axis=0)
    falls, rises = (_upper_bound(ranked, confidence) for ranked in (-changes[::-1], changes))
    voltages, rated = len(flow.voltage_pu), np.isfinite(grid.network.max_current_a)
    if clipped is not None:
        changes = np.sort(changes_from_errors(grid, flow, clipped), axis=0)
        is_of_export = np.concatenate(
            [np.ones(voltages, bool), grid.flows_back(flow.phasors), [False]]
        )
        rises = np.where(is_of_export, _upper_bound(changes, confidence), rises)
        falls[-1:] = _upper_bound(-changes[::-1, -1:], confidence)
    falls, rises = (np.where(bound > _NO_MARGIN, bound, 0.0) for bound in (falls, rises))
    return Margins(
        min_voltage_pu=falls[:voltages],
        max_voltage_pu=rises[:voltages],
        current_a=rises[voltages:-1] * rated,
        import_kw=float(rises[-1]),
        export_kw=float(falls[-1]),
    )


def changes_from_errors(grid: Grid, flow: PowerFlow, errors: Errors) -> Floats:
    """How each error moves the voltages, the currents and the import: samples by those."""
    kva = flow.terminal_kva[:, None] + grid.shares @ (errors.power_kw + 1j * errors.kvar).T
    voltage = flow.terminal_voltage[:, None]
    drawn = (flow.terminal_kva[:, None] / voltage).conj()
    extra = None
    if errors.inverters is not None:
        own = kva - (grid.shares.dot(flow.reaction.kva)[:, None] if flow.reaction else 0.0)
        # If some error collapses the feeder, the curves are taken to do no more than planned.
        with suppress(PowerFlowError):
            guess = np.broadcast_to(voltage, kva.shape)
            settled, reaction = damped(grid, errors.inverters, own, guess, _SETTLED_PU)
            extra = ((own + grid.shares.dot(reaction.kva)) / settled).conj() - drawn
    if extra is None:
        extra = (kva / voltage).conj() - drawn
        for _ in range(_SWEEPS):
            extra = (kva / (voltage - grid.drop(extra))).conj() - drawn
    return quantities_of(grid, flow.phasors[:, None] + grid.shift(extra)) - quantities(flow)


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
