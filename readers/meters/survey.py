"""A look at each meter's values, to settle what the files' words leave open."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fairfeeder.core.arrays import Bools, Floats, Ints
from fairfeeder.core.errors import Problem
from fairfeeder.readers.series.parts import Part, differ

_SAMPLE_CELLS = 1_000_000
_FEWEST_INTERVALS = 100
_MOST_PARTS = 12
"""Of one meter, from all through its time."""
_SAME_KWH = 0.1


@dataclass(frozen=True)
class Points:
    """One meter's values in order of time, in kWh or kW, none of them NaN."""

    seconds: Ints
    values: Floats
    estimated: Bools
    conflicts: int = 0
    """Moments that were left out, as one file gives them different values."""

    def before(self, moment: int) -> Points:
        kept = self.seconds < moment
        return Points(self.seconds[kept], self.values[kept], self.estimated[kept])


def sampled(parts: Sequence[Part], at_stamps: bool = False) -> dict[int, Points]:
    """By meter: its first values in some of the parts."""
    counts = Counter(target for part in parts for target in part.targets[:1].tolist())
    seen: Counter[int] = Counter()
    chosen = []
    for part in sorted(parts, key=lambda part: int(part.starts[0])):
        first = int(part.targets[0])
        is_short = len(part.starts) * _MOST_PARTS < _FEWEST_INTERVALS
        if is_short or seen[first] % -(-counts[first] // _MOST_PARTS) == 0:
            chosen.append(part)
        seen[first] += 1
    covered = {target for part in chosen for target in part.targets.tolist()}
    chosen += [part for part in parts if not covered.issuperset(part.targets.tolist())]
    size = max(_FEWEST_INTERVALS, _SAMPLE_CELLS // max(sum(len(p.targets) for p in chosen), 1))
    return gather(chosen, at_stamps, size)[0]


def gather(
    parts: Sequence[Part], at_stamps: bool, most: int | None = None
) -> tuple[dict[int, Points], list[Problem]]:
    """By meter: the parts' values, each at its stamp or else its start, and what was unreadable."""
    pieces: dict[int, list[tuple[Ints, Floats, Bools, Ints]]] = defaultdict(list)
    problems: list[Problem] = []
    for part in parts:
        stop = min(len(part.starts), most or len(part.starts))
        block = part.raw(0, stop)
        seconds = (part.ends if at_stamps and part.origin.stamped_at_end else part.starts)[:stop]
        flags = np.zeros(block.values.shape, bool) if block.estimated is None else block.estimated
        problems += [describe() for describe in list(block.faults.values())[:1]]
        values = block.values * part.unit.scale
        for column, target in enumerate(part.targets.tolist()):
            known = ~np.isnan(values[:, column])
            delivery = np.full(int(known.sum()), part.origin.delivery)
            pieces[target].append(
                (seconds[known], values[known, column], flags[known, column], delivery)
            )
    return {
        target: _joined(*map(np.concatenate, zip(*found, strict=True)))
        for target, found in pieces.items()
    }, problems


def _joined(seconds: Ints, values: Floats, estimated: Bools, delivery: Ints) -> Points:
    """Of several values for one moment, a measured one counts, and then the latest delivery's."""
    if (np.diff(seconds) > 0).all():
        return Points(seconds, values, estimated)
    order = np.lexsort((delivery, ~estimated, seconds))
    seconds, values = seconds[order], values[order]
    estimated, delivery = estimated[order], delivery[order]
    is_last = np.append(np.diff(seconds) > 0, True)
    rivals = ~is_last[:-1] & (np.diff(delivery) == 0) & (estimated[1:] == estimated[:-1])
    rivals &= differ(values[1:], values[:-1]) & (np.abs(np.diff(values)) > _SAME_KWH)
    in_conflict = is_last & np.append(False, rivals)
    kept = is_last & ~in_conflict
    return Points(seconds[kept], values[kept], estimated[kept], int(in_conflict.sum()))
