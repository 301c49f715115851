"""Where the controls come to rest under a given load."""

from dataclasses import dataclass

import numpy as np

from fairfeeder.core.arrays import Floats
from fairfeeder.core.controls.model import Positions
from fairfeeder.core.errors import PowerFlowError
from fairfeeder.core.grid import Grid, PowerFlow

# Each move is a power flow. A dozen regulators crossing their whole range take about forty.
_MOST_MOVES = 200
# A load that collapses the feeder at the old positions comes on in these shares, as over an hour.
_RAMP = (0.25, 0.5, 0.7, 0.85)


@dataclass(frozen=True)
class Settled:
    flow: PowerFlow
    """At the positions reached, which it names."""
    hunting: tuple[str, ...] = ()
    """The controls that never come to rest. The flow is then the one that keeps the limits best."""


def next_positions(grid: Grid, flow: PowerFlow) -> Positions:
    """After the controls that are first in time have moved; the flow's own if all are at rest."""
    grid = grid.at(flow.positions)
    if (controls := grid.network.controls) is None:
        return ()
    readings = controls.sensors @ grid.node_voltages(flow)
    moves: dict[int, tuple[float, int]] = {}
    for index, (control, position) in enumerate(zip(controls.members, flow.positions, strict=True)):
        steps, delay = control.rule.move(readings, position)
        if (new := min(max(position + steps, 0), len(control.settings) - 1)) != position:
            moves[index] = delay, new
    first = min((delay for delay, _ in moves.values()), default=0.0)
    moved = {index: new for index, (delay, new) in moves.items() if delay == first}
    return tuple(moved.get(index, position) for index, position in enumerate(flow.positions))


def settle(
    grid: Grid, power_kw: Floats, reactive_kvar: Floats, near: PowerFlow | None = None
) -> Settled:
    """The power flow once the controls, starting from the grid's positions, have acted.

    `near` only speeds up the power flow. Raises PowerFlowError if the feeder collapses.
    """
    try:
        return _settle(grid, power_kw, reactive_kvar, near)
    except PowerFlowError:
        if not grid.positions:
            raise
    for share in _RAMP:
        near = _settle(grid, share * power_kw, share * reactive_kvar, None).flow
        grid = grid.at(near.positions)
    return _settle(grid, power_kw, reactive_kvar, near)


def settled_base_case(grid: Grid) -> PowerFlow:
    """The feeder with no households, once its controls have acted."""
    nothing = np.zeros(len(grid.connections))
    return settle(grid, nothing, nothing).flow if grid.positions else grid.base_case


def _settle(grid: Grid, power_kw: Floats, reactive_kvar: Floats, near: PowerFlow | None) -> Settled:
    positions = grid.positions
    flows: dict[Positions, PowerFlow] = {}
    while positions not in flows and len(flows) < _MOST_MOVES:
        near = flows[positions] = grid.at(positions).flow(power_kw, reactive_kvar, near)
        positions = next_positions(grid, near)
        if positions == near.positions:
            return Settled(near)
    visited = list(flows)
    cycle = visited[visited.index(positions) :] if positions in flows else visited
    best = min((flows[each] for each in cycle), key=lambda flow: worst_excess(grid, flow))
    return Settled(best, differing(grid, cycle))


def worst_excess(grid: Grid, flow: PowerFlow) -> float:
    """How far the flow is past its tightest limit, in pu or as a share of a rating."""
    return float(
        max(
            grid.min_voltage_pu - flow.voltage_pu.min(),
            flow.voltage_pu.max() - grid.max_voltage_pu,
            (flow.current_a / grid.network.max_current_a).max(initial=0.0) - 1,
        )
    )


def differing(grid: Grid, positions: list[Positions]) -> tuple[str, ...]:
    """The names of the controls that are not at one position throughout."""
    assert grid.network.controls is not None
    by_control = zip(grid.network.controls.members, zip(*positions, strict=True), strict=True)
    return tuple(control.name for control, taken in by_control if len(set(taken)) > 1)
