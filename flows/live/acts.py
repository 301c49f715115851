"""The guard's acts: each unbroken stretch in which it changed what one home did."""

from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass
from datetime import UTC, datetime

import numpy as np
import pyarrow as pa

from fairfeeder.core.arrays import Floats
from fairfeeder.core.guard.model import Act, Cause, Ruling, Wishes
from fairfeeder.core.guard.ruling import TRACE_KW
from fairfeeder.flows.homes.offer import Offer
from fairfeeder.readers.timegrid import HOUR, Period
from fairfeeder.storage.live_tables import GUARD_ACTS

_LEAST_RAISE_KW = 0.05


@dataclass(frozen=True)
class Doing:
    """One act on one home, in one step."""

    household: str
    act: Act
    cause: Cause | None
    limit_kw: float
    plan_limit_kw: float
    kw: float


def doings(
    households: Sequence[str],
    ruling: Ruling,
    wishes: Wishes,
    plan: Offer,
    likely_kw: tuple[Floats, Floats] | None = None,
) -> Iterator[Doing]:
    """`likely_kw` are the devices' draw and the export that are wanted, if `wishes` has a bound."""
    wanted_kw, nothing = np.fmin(wishes.device_kw, ruling.device_limit_kw), np.nan * plan.price
    surplus_kw = wishes.export_kw + wishes.device_kw - wanted_kw
    device_kw, export_kw = likely_kw or (wishes.device_kw, surplus_kw)
    sides: list[tuple[Act, Act, Floats, Floats, Floats, Floats, dict[int, Cause]]] = [
        (
            *("limited_devices", "raised_devices", wishes.device_kw, device_kw),
            *(ruling.device_limit_kw, plan.device_limit_kw, ruling.import_causes),
        ),
        (
            *("limited_export", "raised_export", surplus_kw, export_kw),
            *(ruling.export_limit_kw, plan.export_limit_kw, ruling.export_causes),
        ),
    ]
    for limited, raised, most_kw, kw, limit_kw, plan_kw, causes in sides:
        for at in np.flatnonzero(wishes.follows & (most_kw > limit_kw + TRACE_KW)).tolist():
            held_kw = max(kw[at] - limit_kw[at], 0.0)
            yield Doing(households[at], limited, causes.get(at), limit_kw[at], plan_kw[at], held_kw)
        gain_kw = np.fmin(kw, limit_kw) - plan_kw
        is_raised = wishes.follows & (gain_kw > _LEAST_RAISE_KW)
        for at in np.flatnonzero(is_raised).tolist():
            yield Doing(households[at], raised, None, limit_kw[at], plan_kw[at], gain_kw[at])
    for at in np.flatnonzero(ruling.discharge_kw).tolist():
        call_kw, cause = ruling.discharge_kw[at], ruling.import_causes.get(at)
        given_kw = call_kw - wishes.discharge_kw[at]
        yield Doing(households[at], "called", cause, call_kw, nothing[at], given_kw)
    for at in np.flatnonzero(ruling.refill_kw).tolist():
        refill_kw = ruling.refill_kw[at]
        yield Doing(households[at], "refilled", None, refill_kw, nothing[at], refill_kw)


@dataclass
class _Row:
    interval_start: datetime
    start: datetime
    end: datetime
    household: str
    act: Act
    element: str | None
    kind: str | None
    limit_kw: float
    plan_limit_kw: float
    kwh: float


class IntervalActs:
    """Those of one interval, as they grow."""

    def __init__(self, interval: Period, stored: pa.Table | None = None) -> None:
        self.interval = interval
        self._rows = [_Row(**row) for row in stored.to_pylist()] if stored else []
        self._open: dict[tuple[str, Act], _Row] = {}

    def __len__(self) -> int:
        return len(self._rows)

    def add(self, done: Sequence[Doing], since: float, until: float) -> None:
        """What was in force between these seconds, as far as they lie in the interval."""
        first, last = self.interval.edges.tolist()
        since, until = max(since, first), min(until, last)
        if until <= since:
            return
        start, end = datetime.fromtimestamp(since, UTC), datetime.fromtimestamp(until, UTC)
        still_open = {}
        for each in done:
            row = self._open.get(key := (each.household, each.act))
            if row is None or row.end != start:
                when, limits = (
                    (self.interval.start, start, end),
                    (each.limit_kw, each.plan_limit_kw),
                )
                self._rows.append(row := _Row(*when, *key, None, None, *limits, 0.0))
            # Of a limit that holds a home back, the lowest is kept. Of anything else, the highest.
            keep = np.minimum if each.act.startswith("limited") else np.maximum
            row.limit_kw, row.end = float(keep(row.limit_kw, each.limit_kw)), end
            row.kwh += each.kw * (until - since) / HOUR
            if each.cause and row.element is None:
                row.element, row.kind = asdict(each.cause).values()
            still_open[key] = row
        self._open = still_open

    def table(self) -> pa.Table:
        names = GUARD_ACTS.schema.names
        return GUARD_ACTS.build({n: [getattr(row, n) for row in self._rows] for n in names})
