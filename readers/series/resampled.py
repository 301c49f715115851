"""Series on the time grid, and what befell their values on the way there."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np

from fairfeeder.core.arrays import Bools, Floats, Ints
from fairfeeder.core.errors import Problem

SHOWN_FAULTS = 20
Event = Literal[
    "clipped",
    "filled",
    "held",
    "dark",
    "estimated",
    "confirmed",
    "replaced",
    "impossible",
    "blank_export",
]
"""`confirmed` is an estimate that a measured value replaced."""


@dataclass(frozen=True)
class Tally:
    count: int
    first: tuple[int, int]
    """A moment and a column."""
    columns: frozenset[int]
    detail: str = ""
    """Of the first."""

    def __add__(self, other: Tally) -> Tally:
        earlier = min(self, other, key=lambda tally: tally.first)
        return replace(
            earlier, count=self.count + other.count, columns=self.columns | other.columns
        )


@dataclass
class Resampled:
    values: Floats
    """Intervals by columns; NaN in an interval that the series does not cover in full."""
    gaps: Bools
    """Where values are missing for another reason than a fault."""
    estimated: Bools | None = None
    flows: dict[str, Floats] = field(default_factory=dict)
    """At a grid meter: `import`, `export`, and `pv` if its files have that too. `blank_export`
    is above 0 where the export is 0 only because a file's whole column is blank."""
    problems: list[Problem] = field(default_factory=list)
    """The first few cells that cannot be used, which count as missing."""
    fault_count: int = 0
    tallies: dict[Event, Tally] = field(default_factory=dict)

    @staticmethod
    def nothing(intervals: int, columns: int) -> Resampled:
        return Resampled(np.full((intervals, columns), np.nan), np.ones((intervals, columns), bool))

    def add_fault(self, describe: Callable[[], Problem], count: int = 1) -> None:
        self.fault_count += count
        if len(self.problems) < SHOWN_FAULTS and (problem := describe()) not in self.problems:
            self.problems.append(problem)

    def count(
        self,
        event: Event,
        where: Bools,
        moments: Ints,
        columns: Ints | None = None,
        detail: str = "",
    ) -> None:
        """`where` has a row for each of `moments`, and a column for each of `columns` or all."""
        if not where.any():
            return
        columns = np.arange(where.shape[1]) if columns is None else columns
        row, column = np.unravel_index(where.argmax(), where.shape)
        first = int(moments[row]), int(columns[column])
        tally = Tally(
            int(where.sum()), first, frozenset(columns[where.any(axis=0)].tolist()), detail
        )
        self.tallies[event] = self.tallies[event] + tally if event in self.tallies else tally

    def take_remarks(self, other: Resampled) -> None:
        self.problems = [*self.problems, *(p for p in other.problems if p not in self.problems)][
            :SHOWN_FAULTS
        ]
        self.fault_count += other.fault_count
        self.tallies = self.tallies | {
            event: self.tallies[event] + tally if event in self.tallies else tally
            for event, tally in other.tallies.items()
        }

    def or_else(self, other: Resampled) -> Resampled:
        """These values, and the other's where these have a gap."""
        found = replace(
            self, values=np.where(self.gaps, other.values, self.values), gaps=self.gaps & other.gaps
        )
        if other.estimated is not None:
            found.estimated = np.where(self.gaps, other.estimated, _flags(self))
        found.take_remarks(other)
        return found

    @staticmethod
    def summed(terms: Sequence[Resampled], excused: Sequence[Bools]) -> Resampled:
        """A gap in a term is 0 where it is excused, unless every term has one."""
        zeros = [term.gaps & may for term, may in zip(terms, excused, strict=True)]
        values = np.sum(
            [np.where(z, 0, t.values) for t, z in zip(terms, zeros, strict=True)], axis=0
        )
        values[np.all([term.gaps for term in terms], axis=0)] = np.nan
        faulty = np.any([np.isnan(term.values) & ~term.gaps for term in terms], axis=0)
        found = Resampled(values, np.isnan(values) & ~faulty)
        if any(term.estimated is not None for term in terms):
            found.estimated = np.any(list(map(_flags, terms)), axis=0) & ~np.isnan(values)
        for term in terms:
            found.take_remarks(term)
        return found

    def padded(self, count: int) -> Resampled:
        """With so many more intervals, of which nothing is known yet."""
        if not count:
            return self
        more = ((0, count), (0, 0))
        return replace(
            self,
            values=np.pad(self.values, more, constant_values=np.nan),
            gaps=np.pad(self.gaps, more),
            estimated=None if self.estimated is None else np.pad(self.estimated, more),
            flows={n: np.pad(flow, more, constant_values=np.nan) for n, flow in self.flows.items()},
        )

    def averaged(self, size: int) -> Resampled:
        """On a grid whose intervals are each `size` of these."""
        if size == 1:
            return self
        shape = (len(self.values) // size, size, self.values.shape[1])
        values = self.values.reshape(shape).mean(axis=1)
        flags = None if self.estimated is None else self.estimated.reshape(shape).any(axis=1)
        return replace(
            self,
            values=values,
            gaps=np.any(self.gaps.reshape(shape), axis=1),
            estimated=None if flags is None else flags & ~np.isnan(values),
            flows={name: flow.reshape(shape).mean(axis=1) for name, flow in self.flows.items()},
        )


def _flags(found: Resampled) -> Bools:
    return np.zeros(found.values.shape, bool) if found.estimated is None else found.estimated
