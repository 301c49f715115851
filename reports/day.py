"""A day as a stored run leaves it: each interval from the plan that rules it."""

from dataclasses import dataclass, field
from datetime import datetime, timedelta
from functools import cached_property
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

from fairfeeder.core.arrays import Bools, Floats
from fairfeeder.core.messages import listed
from fairfeeder.flows.site.billing import BillingSettings
from fairfeeder.flows.site.wording import clock
from fairfeeder.flows.stored.recall import period_of
from fairfeeder.reports.feeder import distances
from fairfeeder.reports.limits import network_limits
from fairfeeder.reports.wording import DASH, Units
from fairfeeder.storage.in_force import Overlay, standing_plans
from fairfeeder.storage.store import Store, StoredRun, StoreError


def plans_behind(store: Store, run: StoredRun) -> list[StoredRun]:
    """The day-ahead plan and its amendments, as they stood when the run was stored."""
    record = run.record
    if record.kind == "day-ahead":
        return [run]
    if record.kind == "settlement":
        return [_require(store, run, plan) for plan in record.based_on]
    earlier = [plan for plan in standing_plans(store, record.day) if plan.record.id < record.id]
    planned = [plan for plan in earlier if plan.record.kind == "day-ahead"]
    amendments = [
        plan
        for plan in earlier
        if plan.record.kind == "real-time" and plan.record.as_of < record.as_of
    ]
    base = planned[-1:] or plans_behind(store, _require(store, run, record.amends))[:1]
    return [*base, *amendments, run]


def _require(store: Store, run: StoredRun, plan_id: str | None) -> StoredRun:
    if plan_id and (plan := store.run(plan_id, run.record.day)):
        return plan
    raise StoreError(
        f"{run.path} rests on plan {plan_id}, which is no longer in the store. "
        "Restore it from a backup."
    )


@dataclass(frozen=True)
class ReportDay:
    """Matrices are by interval, then by aggregator, with the nearest to the substation first."""

    plans: list[StoredRun]
    _matrices: dict[str, Floats] = field(default_factory=dict, init=False, repr=False)

    def read(self, table: str) -> pd.DataFrame:
        return Overlay(self.plans).read(table).to_pandas()

    @cached_property
    def settings(self) -> dict:
        return self.plans[-1].record.settings

    @cached_property
    def units(self) -> Units:
        return Units.of(self.plans[-1].record)

    @cached_property
    def metrics(self) -> pd.DataFrame:
        return self.read("metrics")

    @cached_property
    def starts(self) -> pd.DatetimeIndex:
        return pd.DatetimeIndex(self.metrics.interval_start)

    @cached_property
    def limits(self) -> pd.DataFrame:
        limits = self.read("limits")
        return limits.assign(interval=self.starts.get_indexer(limits.interval_start))

    @cached_property
    def _priced(self) -> pd.DataFrame:
        """An aggregator that an amendment lacks keeps its day-ahead rows, as in its bills."""
        keys = ["interval_start", "aggregator"]
        rows = self.read("allocations").merge(self.read("prices"), on=keys)
        if len(self.plans) == 1:
            return rows
        both = pd.concat([rows, ReportDay(self.plans[:1])._priced], ignore_index=True)
        return both.drop_duplicates(keys)

    @cached_property
    def aggregators(self) -> pd.DataFrame:
        """Their `bus` and `distance_ohm`, by name."""
        rows = self._priced.drop_duplicates("aggregator").set_index("aggregator")[["bus"]]
        rows = rows.assign(distance_ohm=distances(self.plans[-1], rows.bus))
        return rows.sort_values("distance_ohm", kind="stable")

    def spread(self, rows: pd.DataFrame, column: str, key: str, names: pd.Index) -> Floats:
        """One column as a matrix of intervals by names, NaN where there is no row."""
        matrix = np.full((len(self.starts), len(names)), np.nan)
        across = names.get_indexer(rows[key])
        known = across >= 0
        down = self.starts.get_indexer(rows.interval_start)
        matrix[down[known], across[known]] = rows[column].to_numpy(float)[known]
        return matrix

    def matrix(self, column: str) -> Floats:
        if column not in self._matrices:
            names = self.aggregators.index
            self._matrices[column] = self.spread(self._priced, column, "aggregator", names)
        return self._matrices[column]

    def total_kw(self, column: str) -> Floats:
        return np.nansum(self.matrix(column), axis=1)

    def total_kwh(self, column: str) -> float:
        return float(self.total_kw(column).sum() * self.units.interval_hours)

    def mean_prices(self, column: str = "dlmp") -> Floats:
        """For each interval, weighted by forecast demand."""
        return _weighted_mean(self.matrix(column), self.matrix("demand_forecast_kw"), 1)

    def mean_price(self, column: str = "dlmp", during: Bools | slice = slice(None)) -> float:
        prices, demand = self.matrix(column)[during], self.matrix("demand_forecast_kw")[during]
        return float(_weighted_mean(prices, demand, None))

    @cached_property
    def failed(self) -> Bools:
        return (self.metrics.status != "optimal").to_numpy()

    @cached_property
    def unrelieved(self) -> Bools:
        """Intervals that were cleared, but break a limit even at the highest price allowed."""
        return (self.metrics.unrelieved_kw > 0).to_numpy() & ~self.failed

    def unpublished(self, billing: BillingSettings) -> Bools:
        return billing.at_wholesale(self.plans[0].record, period_of(self.plans[0]))

    def billed_prices(self, billing: BillingSettings) -> Floats:
        is_priced = ~(self.failed | self.unpublished(billing))[:, None]
        wholesale = self.metrics.wholesale_price.to_numpy()[:, None]
        return billing.billed_price(self.matrix("dlmp"), is_priced, wholesale)

    @cached_property
    def tight(self) -> Bools:
        """Intervals that were cleared, with a limit of the network binding."""
        return self.mask(network_limits(self.limits)) & ~self.failed

    @cached_property
    def fairness_acted(self) -> Bools:
        """Intervals in which fairness moved a price by enough to be seen."""
        moved = np.abs(self.matrix("dlmp") - self.matrix("efficient_dlmp"))
        return np.nanmax(moved, axis=1) > 0.1 ** (self.units.price_digits + 1)

    def mask(self, limits: pd.DataFrame) -> Bools:
        return np.isin(np.arange(len(self.starts)), limits.interval)

    def clock(self, moment: datetime) -> str:
        record = self.plans[0].record
        return clock(moment, record.day, ZoneInfo(record.timezone))

    @cached_property
    def edges(self) -> list[str]:
        end = self.starts[-1] + timedelta(hours=self.units.interval_hours)
        return [self.clock(moment) for moment in (*self.starts, end)]

    def when(self, intervals: Bools) -> str:
        """Stretches of local time, joined as in a sentence."""
        changes = np.flatnonzero(np.diff(np.r_[0, intervals, 0])).reshape(-1, 2)
        spans = [f"{self.edges[start]}{DASH}{self.edges[end]}" for start, end in changes]
        return listed(spans, 5) + (" stretches" if len(spans) > 5 else "")


def _weighted_mean(prices: Floats, demand: Floats, axis: int | None) -> Floats:
    # With no demand at all, the tiny weights leave a plain mean.
    weights = demand + 1e-12
    return np.nansum(prices * weights, axis=axis) / np.nansum(weights, axis=axis)
