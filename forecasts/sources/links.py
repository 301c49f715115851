"""From meters to the households that they served, day by day."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from datetime import date, timedelta
from functools import cached_property
from itertools import pairwise

import numpy as np

from fairfeeder.core.arrays import Bools, Floats, Ints
from fairfeeder.forecasts.members import Membership, MeterLink
from fairfeeder.readers.series.resampled import Resampled
from fairfeeder.readers.tables.names import fold
from fairfeeder.readers.timegrid import DAY, Period, delivery_day, wall_clock

_AND = re.compile(r"\s+\+\s+")
"""Between the IDs of a home that has two metering points, such as one for each direction."""
_OWN, _ON_THE_DAY_OF_A_CHANGE, _BY_NAME = range(3)


def meter_ids(meter: str) -> frozenset[str]:
    """The IDs in a cell of the `meter` column, whatever their case."""
    return frozenset(map(fold, _AND.split(meter)))


@dataclass(frozen=True, eq=False)
class Links:
    """The arrays have an entry for each name under which a household's values may stand."""

    names: tuple[str, ...]
    """The meters' IDs, and then the households' own names."""
    meter_ids: int
    households: int
    name: Ints
    household: Ints
    start: Floats
    end: Floats
    """In seconds since 1970."""
    rank: Ints
    """One counts only where those of lower ranks have a gap."""

    @staticmethod
    def of(
        households: Sequence[str],
        meters: Sequence[MeterLink],
        timezone: str,
        everyone: Sequence[Membership] = (),
    ) -> Links:
        """`everyone` has the dated rows of the households file, also of those who have left."""

        def midnight(day: date | None, days_on: int, otherwise: float) -> float:
            if day is None or not 1900 < day.year < 2200:
                return otherwise
            return delivery_day(day + timedelta(days_on), timezone, 15).first_second

        def ids_of(link: MeterLink) -> list[str]:
            return [] if link.meter == households[link.household] else _AND.split(link.meter)

        ids = dict.fromkeys(name for link in meters for name in ids_of(link))
        taken = set(map(fold, ids))
        entries = []
        for link, rank in [
            *((link, _OWN) for link in meters),
            *_on_days_of_change(meters, everyone),
        ]:
            span = midnight(link.first_day, 0, -np.inf), midnight(link.last_day, 1, np.inf)
            home = households[link.household]
            entries += [(name, link.household, *span, rank) for name in ids_of(link) or [home]]
            if rank == _OWN and ids_of(link) and fold(home) not in taken:
                entries.append((home, link.household, *span, _BY_NAME))
        index = {
            name: at for at, name in enumerate(dict.fromkeys([*ids, *(e[0] for e in entries)]))
        }
        rows = np.array([(index[name], *rest) for name, *rest in entries], float).reshape(-1, 5)
        name, household, start, end, ranks = rows.T
        arrays = name.astype(int), household.astype(int), start, end, ranks.astype(int)
        return Links(tuple(index), len(ids), len(households), *arrays)

    @cached_property
    def is_direct(self) -> bool:
        """Whether the names are the households, for all time."""
        every = np.arange(self.households)
        is_timeless = np.isinf(self.start).all() and np.isinf(self.end).all()
        return bool(
            is_timeless
            and np.array_equal(self.name, every)
            and np.array_equal(self.household, every)
        )

    def by_household(self, by_name: Bools) -> Bools:
        """Whether it holds for any of a household's names."""
        return np.bincount(self.household, by_name[self.name], self.households) > 0

    def by_name(self, by_household: Floats) -> Floats:
        """The lowest of the values of a name's households."""
        found = np.full(len(self.names), np.inf)
        np.fmin.at(found, self.name, by_household[self.household])
        return found

    def _active(self, period: Period) -> Bools:
        starts = period.edges[:-1, None]
        active: Bools = (starts >= self.start) & (starts < self.end)
        return active

    def members(self, period: Period) -> Bools:
        """Intervals by households."""
        found = np.zeros((self.households, len(period)), bool)
        np.logical_or.at(found, self.household, self._active(period).T)
        return found.T

    def unlinked(self, period: Period) -> Bools:
        """Intervals by names: when a name is no member's."""
        found = np.zeros((len(self.names), len(period)), bool)
        np.logical_or.at(found, self.name, self._active(period).T)
        return ~found.T

    def follow(self, found: Resampled, period: Period, has_values: Bools) -> Resampled:
        """From names to households. One that is no member has NaN, and that is no gap."""
        if self.is_direct:
            return found
        active = self._active(period)
        result, *others = (
            self._gathered(found, active, (self.rank == rank) & has_values[self.name])
            for rank in np.union1d(self.rank, [_OWN])
        )
        for rank, other in zip(np.union1d(self.rank, [_OWN])[1:], others, strict=True):
            if rank == _ON_THE_DAY_OF_A_CHANGE:
                _add_where_they_take_turns(result, other, period)
            flows = {
                n: np.where(result.gaps, other.flows[n], own) for n, own in result.flows.items()
            }
            result = replace(result.or_else(other), flows=flows)
        result.gaps &= self.members(period)
        result.problems, result.fault_count = found.problems, found.fault_count
        result.tallies = found.tallies
        return result

    def _gathered(self, found: Resampled, active: Bools, used: Bools) -> Resampled:
        """The sum over each household's meters of the moment."""
        name, household, active = self.name[used], self.household[used], active[:, used]

        def total(by_name: Floats | Bools) -> Floats:
            sums = np.zeros((self.households, len(active)))
            np.add.at(sums, household, np.where(active, by_name[:, name], 0).T)
            return sums.T

        unmetered = total(np.ones(found.values.shape)) == 0

        def energy(by_name: Floats) -> Floats:
            return np.where(unmetered, np.nan, total(by_name))

        result = Resampled(energy(found.values), unmetered | (total(found.gaps) > 0))
        if found.estimated is not None:
            result.estimated = (total(found.estimated) > 0) & ~np.isnan(result.values)
        result.flows = {flow: energy(values) for flow, values in found.flows.items()}
        return result


def _add_where_they_take_turns(own: Resampled, other: Resampled, period: Period) -> None:
    """A meter's file may hold zeros for the hours before it was fitted, or after it was removed.

    So the two are added up on a day on which they both count in no more than one interval.
    """

    def counts(found: Resampled) -> Bools:
        return np.any([np.abs(each) > 0 for each in (found.values, *found.flows.values())], axis=0)

    days = np.unique(wall_clock(period.edges[:-1], period.timezone) // DAY, return_inverse=True)[1]
    shared = np.zeros((days.max(initial=0) + 1, own.values.shape[1]), int)
    np.add.at(shared, days, counts(own) & counts(other))
    added = (
        (shared[days] <= 1) & counts(other) & ~np.isnan(own.values) & (own.values != other.values)
    )
    own.values = np.where(added, own.values + other.values, own.values)
    own.flows = {n: np.where(added, flow + other.flows[n], flow) for n, flow in own.flows.items()}
    if own.estimated is not None and other.estimated is not None:
        own.estimated |= added & other.estimated


def _on_days_of_change(
    meters: Sequence[MeterLink], everyone: Sequence[Membership]
) -> Iterator[tuple[MeterLink, int]]:
    """Meters are changed during a day but listed by whole days, so each fills the other's gaps."""
    in_order = sorted(meters, key=lambda link: (link.household, link.first_day or date.min))
    for old, new in pairwise(in_order):
        if old.household != new.household or not old.last_day or not new.first_day:
            continue
        if (new.first_day - old.last_day).days != 1 or old.meter == new.meter:
            continue
        for link, day in ((old, new.first_day), (new, old.last_day)):
            rows: list[Membership | MeterLink] = [*everyone, *meters]
            if not any(fold(row.meter) == fold(link.meter) and row.covers(day) for row in rows):
                yield replace(link, first_day=day, last_day=day), _ON_THE_DAY_OF_A_CHANGE
