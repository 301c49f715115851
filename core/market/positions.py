"""An interval whose allocation and control positions agree with each other.

The positions `P` set the prices, and the allocation `x(P)` moves the controls from where the
interval before left them, `P0`. They agree where

    P = settle(P0, x(P))

That is iterated from what homes would take at the wholesale price. Starting instead from `x(P0)`
could curtail PV for a tap that the PV itself would have moved.

Deadbands and whole steps can leave no such `P`. The next best is one at rest under its own
allocation, `P = settle(P, x(P))`. Where there is none of those either, the controls hunt.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from fairfeeder.core.arrays import Floats, sums
from fairfeeder.core.controls.model import Positions
from fairfeeder.core.controls.settling import differing, next_positions, settle, worst_excess
from fairfeeder.core.errors import PowerFlowError
from fairfeeder.core.grid import Grid
from fairfeeder.core.market.limits import BROKEN
from fairfeeder.core.market.response import respond
from fairfeeder.core.market.results import Clearing
from fairfeeder.core.market.terms import Households, Rules, WarmStart
from fairfeeder.core.messages import listed

# Each try is a whole clearing. Nearly every interval agrees within the first few; the rest are for
# finding positions at rest.
_CARRIED_TRIES, _MOST_TRIES = 4, 10
# A clearing that does not converge takes a hundred times as long, and a tap seldom mends it.
_MOST_FAILURES = 2


@dataclass(frozen=True)
class _Try:
    clearing: Clearing
    at_rest: bool
    reached: Positions
    """Where this allocation takes the controls from the interval before."""
    excess: float
    """How far it is past a limit there; 0 if it keeps them."""

    def rank(self) -> tuple[bool, bool, float, float]:
        """Lower is better."""
        welfare = np.nan_to_num(self.clearing.chosen.welfare, nan=-np.inf)
        return self.clearing.status != "optimal", not self.at_rest, self.excess, -welfare


def clear_with_controls(
    clear: Callable[[Grid, WarmStart | None], Clearing],
    grid: Grid,
    households: Households,
    wholesale_price: float,
    rules: Rules,
    start: WarmStart | None,
) -> Clearing:
    """`grid` stands at the positions of the interval before, and `clear` holds positions fixed."""
    owner, count = households.aggregator, len(grid.connections)
    reactive_kvar = rules.reactive_kvar(sums(owner, households.demand_kw, count))
    tries: dict[Positions, _Try] = {}
    unhindered_kw = sums(owner, _unhindered_kw(households, wholesale_price, rules), count)
    positions: Positions | None = _settled(grid, unhindered_kw, reactive_kvar)
    while positions is not None and len(tries) < _MOST_TRIES:
        clearing = clear(grid.at(positions), start)
        if rules.fairness.policy != "common-ascent":
            start = clearing.warm_start or start
        last = tries[positions] = _judged(grid, clearing, reactive_kvar)
        failures = sum(each.clearing.status == "not-converged" for each in tries.values())
        if last.reached == positions or failures == _MOST_FAILURES:
            break
        if len(tries) < _CARRIED_TRIES and last.reached not in tries:
            positions = last.reached
        else:
            positions = _towards_rest(grid, tries, reactive_kvar)
    return _published(grid, tries)


def _unhindered_kw(households: Households, wholesale_price: float, rules: Rules) -> Floats:
    """By household. With a fixed supply the wholesale price says nothing, so the forecast."""
    price = wholesale_price if rules.supply.mode == "market" else rules.usual_dlmp
    consumption_kw, pv_kw = respond(households, np.full(len(households.pv_kw), price), rules)
    return consumption_kw - pv_kw + (0.0 if households.device_kw is None else households.device_kw)


def _settled(grid: Grid, power_kw: Floats, reactive_kvar: Floats) -> Positions:
    try:
        return settle(grid, power_kw, reactive_kvar).flow.positions
    except PowerFlowError:
        return grid.positions


def _judged(grid: Grid, clearing: Clearing, reactive_kvar: Floats) -> _Try:
    if (flow := clearing.chosen.flow) is None:
        return _Try(clearing, True, clearing.positions, np.inf)
    at_rest = next_positions(grid, flow) == flow.positions
    try:
        reached = settle(grid, clearing.chosen.power_kw, reactive_kvar, flow).flow
    except PowerFlowError:
        return _Try(clearing, at_rest, grid.positions, np.inf)
    excess = worst_excess(grid, reached)
    return _Try(clearing, at_rest, reached.positions, excess if excess > BROKEN else 0.0)


def _towards_rest(
    grid: Grid, tries: dict[Positions, _Try], reactive_kvar: Floats
) -> Positions | None:
    """The next positions to try; None once some are at rest, or there are no new ones."""
    if any(each.at_rest and each.clearing.status == "optimal" for each in tries.values()):
        return None
    for positions, each in reversed(tries.items()):
        onward = _settled(grid.at(positions), each.clearing.chosen.power_kw, reactive_kvar)
        if onward not in tries:
            return onward
        # Controls that overshoot together may come to rest if only one of them moves.
        for index, new in enumerate(onward):
            if (alone := (*positions[:index], new, *positions[index + 1 :])) not in tries:
                return alone
    return None


def _published(grid: Grid, tries: dict[Positions, _Try]) -> Clearing:
    agreed = (each for positions, each in tries.items() if each.reached == positions)
    best = next(agreed, None) or min(tries.values(), key=_Try.rank)
    clearing = replace(best.clearing, rounds=sum(each.clearing.rounds for each in tries.values()))
    flow = clearing.chosen.flow
    onward = next_positions(grid, flow) if flow else clearing.positions
    if not (hunting := differing(grid, [clearing.positions, best.reached, onward])):
        return clearing
    note = f"The controls would hunt: {listed(hunting, most=4)}."
    if clearing.status == "optimal":
        risk = f", but others that they may take break one by {best.excess:.2%}"
        note += f" The stored positions keep the limits{risk if best.excess else ''}."
    return replace(clearing, notes=(*clearing.notes, note), hunting=hunting)
