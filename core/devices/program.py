"""The shape of every program solved here, and a way to state one a block at a time.

    minimise    sum(cost * x + curvature * x**2 / 2)  +  prices . power
    subject to  matrix @ x = target,  0 <= x <= upper

A *cell* is one aggregator in one interval, numbered `interval * aggregators + aggregator`. Each
variable adds `sign` times itself to the power of its cell. Each row belongs to one home and one
interval, and shares variables only with that home's rows of that interval and its neighbours. So
with rows sorted by home and time, `matrix @ matrix.T` is a narrow band.
"""

from collections.abc import Sequence
from dataclasses import dataclass, fields

import numpy as np
from scipy import sparse

from fairfeeder.core.arrays import Floats, Ints

type Numbers = Floats | float

# A variable with less room than this, in kW, is a constant.
_NO_ROOM = 1e-9


@dataclass(frozen=True)
class Variables:
    upper: Floats
    cost: Floats
    curvature: Floats
    cell: Ints
    sign: Floats

    @classmethod
    def of(
        cls, upper: Floats, cost: Numbers, curvature: Numbers, cell: Ints, sign: Numbers = 1.0
    ) -> Variables:
        """Those with any room, from arrays that broadcast to the shape of `upper`."""
        free = upper > _NO_ROOM
        arrays = np.broadcast_arrays(upper, cost, curvature, cell, sign)
        return cls(*(array[free] for array in arrays))

    @classmethod
    def joined(cls, parts: Sequence[Variables]) -> Variables:
        return cls(*(np.concatenate([getattr(p, f.name) for p in parts]) for f in fields(cls)))


@dataclass(frozen=True)
class DeviceProgram:
    variables: Variables
    matrix: sparse.csr_array
    target: Floats
    row_home: Ints
    row_cell: Ints
    home: Ints
    """By variable."""
    lower: Floats
    kept: Ints
    """These two turn a solution back into the variables as they were stated."""

    def stated(self, x: Floats) -> Floats:
        """Every variable's value, by the number that `Builder.add` gave it."""
        values = self.lower.copy()
        values[self.kept] += x
        return values


class Builder:
    """Collects variables and rows. Arguments broadcast, and numbers come back in their shape."""

    def __init__(self, aggregator: Ints, aggregator_count: int) -> None:
        """`aggregator` is by household."""
        self._aggregator, self._aggregator_count = aggregator, aggregator_count
        self._variables: list[Floats] = [np.zeros((7, 0))]
        self._rows: list[Floats] = [np.zeros((3, 0))]
        self._terms: list[Floats] = [np.zeros((3, 0))]

    def add(
        self,
        interval: Ints,
        home: Ints,
        upper: Numbers,
        *,
        lower: Numbers = 0.0,
        cost: Numbers = 0.0,
        curvature: Numbers = 0.0,
        sign: Numbers = 0.0,
    ) -> Ints:
        """New variables. One with a `lower` bound has no curvature or sign."""
        return _append(self._variables, interval, home, lower, upper, cost, curvature, sign)

    def equations(self, interval: Ints, home: Ints, target: Numbers) -> Ints:
        return _append(self._rows, interval, home, target)

    def term(self, rows: Ints, variables: Ints, coefficient: Numbers = 1.0) -> None:
        _append(self._terms, rows, variables, coefficient)

    def net_power_in(self, rows: Ints) -> None:
        """Add each home's power so far to its row. `rows` is intervals by homes, -1 for none."""
        table = np.concatenate(self._variables, axis=1)
        row, sign = rows[table[0].astype(int), table[1].astype(int)], table[-1]
        chosen = np.flatnonzero((row >= 0) & (sign != 0))
        self.term(row[chosen], chosen, sign[chosen])

    def program(self) -> DeviceProgram:
        interval, home, lower, upper, cost, curvature, sign = np.concatenate(self._variables, 1)
        row_interval, row_home, target = np.concatenate(self._rows, axis=1)
        rows, columns, values = np.concatenate(self._terms, axis=1)
        home, row_home, rows, columns = (a.astype(int) for a in (home, row_home, rows, columns))
        target = target - np.bincount(rows, values * lower[columns], len(target))

        free = upper - lower > _NO_ROOM
        used = free[columns]
        rows, columns, values = rows[used], (free.cumsum() - 1)[columns[used]], values[used]
        order = np.lexsort((row_interval, row_home, self._aggregator[row_home]))
        order = order[np.bincount(rows, minlength=len(target))[order] > 0]
        place = np.empty(len(target), int)
        place[order] = np.arange(len(order))
        kept = np.flatnonzero(free)
        cell = self._cell(interval[kept], home[kept])
        return DeviceProgram(
            Variables((upper - lower)[kept], cost[kept], curvature[kept], cell, sign[kept]),
            sparse.csr_array((values, (place[rows], columns)), shape=(len(order), len(kept))),
            target[order],
            row_home[order],
            self._cell(row_interval[order], row_home[order]),
            home[kept],
            lower,
            kept,
        )

    def _cell(self, interval: Floats, home: Ints) -> Ints:
        return interval.astype(int) * self._aggregator_count + self._aggregator[home]


def _append(blocks: list[Floats], *columns: Numbers | Ints) -> Ints:
    shape = np.broadcast(*columns).shape
    block = np.empty((len(columns), *shape))
    for row, column in enumerate(columns):
        block[row] = column
    first = sum(earlier.shape[1] for earlier in blocks)
    blocks.append(block.reshape(len(columns), -1))
    return first + np.arange(blocks[-1].shape[1]).reshape(shape)
