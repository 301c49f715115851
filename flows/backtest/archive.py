"""A day's inputs as earlier runs stored them."""

from dataclasses import dataclass
from datetime import date, datetime
from functools import cached_property

import numpy as np
import pyarrow as pa

from fairfeeder.core.arrays import Floats
from fairfeeder.flows.site.market import Market
from fairfeeder.flows.stored.recall import recall_conditions
from fairfeeder.forecasts.conditions import Conditions
from fairfeeder.forecasts.interface import Quantity, Reading
from fairfeeder.readers.timegrid import Period
from fairfeeder.storage.in_force import day_ahead_in_force, settlement_in_force, standing_plans
from fairfeeder.storage.records import Kind
from fairfeeder.storage.store import StoredRun


def values_of(conditions: Conditions, quantity: Quantity) -> Floats:
    arrays = {"demand": conditions.demand_kw, "pv": conditions.pv_kw, "price": conditions.price}
    return arrays[quantity]


@dataclass(frozen=True)
class KeptForecast:
    """A source that gives a day's forecast again, and each revision from its moment on."""

    first: Reading
    revisions: tuple[tuple[datetime, Floats], ...] = ()
    """In time order, with NaN for what each leaves as it was."""

    def read(self, period: Period, as_of: datetime) -> Reading:
        values = self.first.values
        for moment, revised in self.revisions:
            if moment <= as_of:
                values = np.where(np.isnan(revised), values, revised)
        offset = self.first.period.index(period.start)
        return Reading(period, values[offset : offset + len(period)], warnings=self.first.warnings)

    def fingerprint(self) -> str:
        return str(self.first.provenance)


@dataclass(frozen=True)
class _DayOfRun(StoredRun):
    """A run of which only one day's rows are read: a backtest may hold years."""

    period: Period

    def read(self, table: str, filters: list[tuple] | None = None) -> pa.Table:
        start, end = self.period.start, self.period.end
        day = [("interval_start", ">=", start), ("interval_start", "<", end)]
        return super().read(table, [*day, *(filters or ())])


class Archive:
    """Runs in force come first, then the newest drafts, then the newest backtests."""

    def __init__(self, market: Market, day: date) -> None:
        self._market, self._day = market, day
        self._store, self._period = market.site.store, market.site.period(day)
        self._recalled: dict[tuple[str, str], Conditions] = {}
        self.used: dict[str, StoredRun] = {}

    def forecast(self, quantity: Quantity, with_backtests: bool) -> KeptForecast | None:
        standing = day_ahead_in_force(self._store, self._day)
        for run in self._candidates(standing, "day-ahead", with_backtests):
            values = self._values(run, "forecasts", quantity)
            if np.isnan(values).any():
                continue
            amendments = self._amendments if run is standing else []
            self.used |= {each.record.id: each for each in (run, *amendments)}
            return KeptForecast(
                Reading(self._period, values, provenance={"run": run.record.id}),
                tuple((a.record.as_of, self._values(a, "forecasts", quantity)) for a in amendments),
            )
        return None

    def measurement(self, quantity: Quantity, with_backtests: bool) -> Floats | None:
        standing = settlement_in_force(self._store, self._day)
        for run in self._candidates(standing, "settlement", with_backtests):
            table = "baseline" if run.record.kind == "backtest" else "readings"
            values = self._values(run, table, quantity) if table in run.record.tables else None
            if values is not None and not np.isnan(values).all():
                self.used[run.record.id] = run
                return values
        return None

    @cached_property
    def _amendments(self) -> list[StoredRun]:
        plans = standing_plans(self._store, self._day)
        return [run for run in plans if run.record.kind == "real-time" and self._fits(run)]

    def _candidates(
        self, standing: StoredRun | None, kind: Kind, with_backtests: bool
    ) -> list[StoredRun]:
        runs = [standing, *self._store.runs([kind], self._day)]
        runs += self._store.runs(["backtest"], self._day) if with_backtests else ()
        return [run for run in runs if run and self._fits(run)]

    def _fits(self, run: StoredRun) -> bool:
        site = self._market.site.settings
        keys = "timezone", "currency", "interval_minutes"
        # A backtest with more PV stored the roofs that it imagined.
        pv_factor = run.record.settings.get("backtest", {}).get("pv_factor", 1)
        is_real = run.record.kind != "backtest" or pv_factor == 1
        return is_real and all(getattr(run.record, key) == getattr(site, key) for key in keys)

    def _values(self, run: StoredRun, table: str, quantity: Quantity) -> Floats:
        key = run.record.id, table
        if key not in self._recalled:
            day = _DayOfRun(run.path, run.record, self._period)
            self._recalled[key] = recall_conditions(day, table, self._market.roster, self._period)
        return values_of(self._recalled[key], quantity)
