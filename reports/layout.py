"""Where to draw each bus: at the feeder's own coordinates, or else on a single-line diagram."""

from collections import deque
from dataclasses import dataclass

import numpy as np

from fairfeeder.core.arrays import Bools, Floats

_ROOT = -1


@dataclass(frozen=True)
class FeederLayout:
    positions: Floats
    """A row of x and y for each bus."""
    parents: list[int]
    """Each bus's neighbour on its way to a source, or -1. Any other branch closes a loop."""
    is_schematic: bool


def lay_out(is_source: Bools, given: Floats, links: list[tuple[int, int]]) -> FeederLayout:
    """`given` holds the coordinates, NaN where a bus has none."""
    order, parents = _spanning_forest(is_source, links)
    known = np.isfinite(given.sum(axis=1))
    if known.mean() >= 0.5 and np.ptp(given[known], axis=0).any():
        return FeederLayout(_completed(given, known, order, parents), parents, False)
    return FeederLayout(_schematic(order, parents), parents, True)


def _spanning_forest(is_source: Bools, links: list[tuple[int, int]]) -> tuple[list[int], list[int]]:
    """The buses, each after its parent, and their parents."""
    neighbours: list[list[int]] = [[] for _ in is_source]
    for one, other in links:
        neighbours[one].append(other)
        neighbours[other].append(one)
    parents: dict[int, int] = {}
    for roots in (np.flatnonzero(is_source).tolist(), *([bus] for bus in range(len(is_source)))):
        waiting = deque(root for root in roots if root not in parents)
        parents.update(dict.fromkeys(waiting, _ROOT))
        while waiting:
            bus = waiting.popleft()
            for neighbour in neighbours[bus]:
                if neighbour not in parents:
                    parents[neighbour] = bus
                    waiting.append(neighbour)
    return list(parents), [parents[bus] for bus in range(len(is_source))]


def _completed(given: Floats, known: Bools, order: list[int], parents: list[int]) -> Floats:
    """A bus with no coordinates sits on a neighbour, by preference the one that feeds it."""
    positions, placed = given.copy(), known.copy()
    pairs = [(parents[bus], bus) for bus in order if parents[bus] != _ROOT]
    for giver, taker in (*pairs, *(pair[::-1] for pair in reversed(pairs)), *pairs):
        if placed[giver] and not placed[taker]:
            positions[taker], placed[taker] = positions[giver], True
    positions[~placed] = given[known].min(axis=0)
    return positions


def _schematic(order: list[int], parents: list[int]) -> Floats:
    """Columns count branches from the source. Each tree lies below the one before."""
    children: list[list[int]] = [[] for _ in parents]
    reach = [0] * len(parents)
    for bus in reversed(order):
        children[bus].sort(key=lambda child: -reach[child])
        reach[bus] = 1 + (reach[children[bus][0]] if children[bus] else 0)
        if parents[bus] != _ROOT:
            children[parents[bus]].append(bus)
    positions, floor = np.zeros((len(parents), 2)), 0
    for root in (bus for bus in order if parents[bus] == _ROOT):
        tree = _tree(root, children, reach)
        places = np.array(list(tree.values()))
        places[:, 1] += floor - places[:, 1].max()
        positions[list(tree)] = places
        floor = places[:, 1].min() - 1
    return positions


def _tree(root: int, children: list[list[int]], reach: list[int]) -> dict[int, tuple[int, int]]:
    """The longest path runs straight, and each lateral takes the nearest free row beside it.

    Laterals are placed from the far end inwards, which is what keeps them from crossing.
    """
    places: dict[int, tuple[int, int]] = {}
    taken = {side: np.zeros(reach[root], int) for side in (1, -1)}
    waiting = [(root, 0, 0)]
    while waiting:
        bus, first, side = waiting.pop()
        end, row = first + reach[bus], 0
        if bus != root:
            side = side or min(taken, key=lambda each: taken[each][first:end].max())
            row = taken[side][first:end].max() + 1
            taken[side][first - 1 : end] = np.maximum(taken[side][first - 1 : end], row)
        for column in range(first, end):
            places[bus] = (column, side * row)
            waiting += [(lateral, column + 1, side) for lateral in children[bus][1:]]
            bus = children[bus][0] if children[bus] else bus
    return places
