"""A clearing whose inverters have room for their reactive power, and give none while idle.

Which of them run, and how much PV their reactive power displaces, follow from the result. So the
interval is cleared on a guess of both, and again if the result does not bear it out.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from fairfeeder.core.arrays import Floats, sums
from fairfeeder.core.controls.settling import settle
from fairfeeder.core.errors import PowerFlowError
from fairfeeder.core.grid import Grid
from fairfeeder.core.inverter_flow import STEEP_GAIN, SteepCurveError, loop_gain
from fairfeeder.core.market.curtailment import pv_output_kw
from fairfeeder.core.market.response import respond
from fairfeeder.core.market.results import Allocation, Clearing
from fairfeeder.core.market.terms import Households, Rules

# After the first guesses, PV and reactive power are only ever taken away, so the search ends.
_FREE_GUESSES, _MOST_GUESSES = 2, 6
# As shares of a rating: the room that a guess leaves, and the most that it may leave unused.
_SPARE, _WASTED = 1e-3, 2e-2


def clear_with_inverters(
    clear: Callable[[Households], Clearing],
    grid: Grid,
    homes: Households,
    wholesale_price: float,
    rules: Rules,
) -> Clearing:
    assert grid.curves is not None
    curves, owner = grid.curves, homes.aggregator
    price = wholesale_price if rules.supply.mode == "market" else rules.usual_dlmp
    output_kw = pv_output_kw(homes, np.full(len(owner), price), rules)
    active_kva = replace(homes, pv_kw=output_kw).active_kva(curves.at_night)
    most_kw: Floats = np.full(len(owner), np.inf)
    rounds = 0
    if (output_kw > curves.least_pv_share(volt_watt=False) * active_kva).any():
        voltage_pu = _unhindered_voltage_pu(grid, homes, price, rules)
        most_kw = most_kw if voltage_pu is None else _room_kw(grid, homes, voltage_pu, _SPARE)
    for guess in range(1, _MOST_GUESSES + 1):
        pv_kw = np.minimum(homes.pv_kw, most_kw)
        clearing = clear(guessed := replace(homes, pv_kw=pv_kw, inverter_kva=active_kva))
        rounds += clearing.rounds
        if (flow := clearing.chosen.flow) is None or clearing.status == "not-converged":
            break
        voltage_pu, output_kw = grid.inverter_voltage_pu(flow), clearing.household_pv_kw
        running_kva = replace(homes, pv_kw=output_kw).active_kva(curves.at_night)
        room_kw, is_free = _room_kw(grid, homes, voltage_pu, 0.0), guess < _FREE_GUESSES
        is_wrong = (running_kva < active_kva) | is_free & (running_kva > active_kva)
        is_wrong &= curves.volt_var(voltage_pu)[0][owner] != 0
        is_wrong |= output_kw > room_kw
        is_wrong |= is_free & (pv_kw < np.minimum(homes.pv_kw, room_kw) - _WASTED * running_kva)
        if not is_wrong.any():
            break
        room_kw = _room_kw(grid, homes, voltage_pu, _SPARE * guess)
        active_kva = running_kva if is_free else np.minimum(active_kva, running_kva)
        most_kw = room_kw if is_free else np.minimum(most_kw, room_kw)
    displaced_kw = sums(owner, homes.pv_kw - pv_kw, len(grid.connections))

    def counted(allocation: Allocation) -> Allocation:
        return replace(allocation, curtailed_kw=allocation.curtailed_kw + displaced_kw)

    return replace(
        clearing,
        chosen=counted(clearing.chosen),
        efficient=counted(clearing.efficient),
        rounds=rounds,
        notes=(*clearing.notes, *_steepness(grid.carrying(guessed), clearing)),
    )


def _room_kw(grid: Grid, homes: Households, voltage_pu: Floats, spare: float) -> Floats:
    """By household, the most PV beside the reactive power at these voltages."""
    assert grid.curves is not None and homes.inverter_kva is not None
    share = grid.curves.pv_share(voltage_pu, volt_watt=False)[0]
    room_kw = homes.inverter_kva * (share - spare * (share < 1))[homes.aggregator]
    return np.where(homes.inverter_kva > 0, np.maximum(room_kw, 0.0), np.inf)


def _unhindered_voltage_pu(
    grid: Grid, homes: Households, price: float, rules: Rules
) -> Floats | None:
    owner, count = homes.aggregator, len(grid.connections)
    consumption_kw, pv_kw = respond(homes, np.full(len(owner), price), rules)
    power_kw = consumption_kw - pv_kw + (0.0 if homes.device_kw is None else homes.device_kw)
    loaded = grid.carrying(homes, grid.answering(replace(homes, pv_kw=pv_kw), volt_watt=False))
    reactive_kvar = rules.reactive_kvar(sums(owner, homes.demand_kw, count))
    try:
        flow = settle(loaded, sums(owner, power_kw, count), reactive_kvar).flow
    except PowerFlowError:
        return None
    return grid.inverter_voltage_pu(flow)


def _steepness(grid: Grid, clearing: Clearing) -> tuple[str, ...]:
    if clearing.status != "not-converged" or grid.inverters is None:
        return ()
    gain = loop_gain(grid, grid.inverters)
    return (str(SteepCurveError(gain)),) if gain > STEEP_GAIN else ()
