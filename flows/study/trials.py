"""A trial is one option on one imagined street, over all the study's days."""

from collections.abc import Collection, Generator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from fairfeeder.core.arrays import Floats
from fairfeeder.flows.backtest.checkpoints import digest
from fairfeeder.flows.site.loading import Site
from fairfeeder.flows.study.options import Option
from fairfeeder.storage.backtest_tables import NO_MARKET

SUMS = (
    *("hours", "past_margin_hours", "exporting_hours", "pv_kwh", "curtailed_kwh"),
    *("curtailed_anyway_kwh", "demand_kwh", "shed_kwh", "car_undelivered_kwh", "heat_unmet_kwh"),
    *("settled", "not_optimal", "pv_worth"),
)
EXTREMES = {"min_voltage_pu": "min", "max_voltage_pu": "max", "max_loading_pct": "max"}
_ROUND_OFF = 1e-9


@dataclass(frozen=True, eq=False, repr=False)
class Trial:
    option: Option
    what_if: dict[str, Any] = field(default_factory=dict)
    """Keys of `[backtest]`, on top of the option's."""
    is_ladder: bool = False
    """Whether all fixed limits are scored, and nothing else."""

    def imagining(self, **keys: Any) -> Trial:
        """Factors multiply what the trial has already, and devices add to it."""
        old = self.site.settings.backtest
        new = {key: getattr(old, key) * keys[key] for key in keys if key.endswith("_factor")}
        new |= {key: getattr(old, key) + keys[key] for key in keys if key in ("cars", "batteries")}
        changes = {key: value for key, value in (keys | new).items() if value != getattr(old, key)}
        return replace(self, what_if=self.what_if | changes)

    @cached_property
    def site(self) -> Site:
        site = self.option.market.site
        keys = site.settings.backtest.model_copy(update=self.what_if)
        return replace(site, settings=site.settings.model_copy(update={"backtest": keys}))

    @property
    def policy(self) -> str:
        return self.site.settings.fairness.policy if self.option.is_market else NO_MARKET

    @property
    def overrides(self) -> dict[str, Any]:
        keys = {
            f"backtest.{key}": value for key, value in self.what_if.items() if value is not None
        }
        return {**self.option.overrides, **keys}

    @cached_property
    def key(self) -> str:
        """Trials with one key have one outcome."""
        sites = (each.settings.model_dump() for each in (self.site, self.option.reading))
        return digest([*sites, self.policy, self.is_ladder, self.option.contracts is None])


@dataclass(frozen=True, eq=False)
class Outcome:
    trial: Trial
    days: pd.DataFrame
    """By day: `SUMS` and `EXTREMES`, or else a `problem`."""
    bills: pd.DataFrame
    """Days by households."""
    homes: pd.DataFrame
    """By household: its `pv_kwh`, its `highest_pv_kw`, and whether it `is_net` metered."""
    ladder: pd.DataFrame | None = None

    def without(self, days: Collection[str]) -> Outcome:
        rows, bills = (each[~each.index.isin(days)] for each in (self.days, self.bills))
        return replace(self, days=rows, bills=bills)

    @cached_property
    def problems(self) -> pd.Series[str]:
        return self.days.problem.dropna()

    @cached_property
    def figures(self) -> dict[str, float]:
        """Of the days that did not fail; NaN if all did."""
        rows = self.days[self.days.problem.isna()]
        sums = {name: float(rows[name].sum(min_count=1)) for name in SUMS}
        return sums | {name: float(rows[name].agg(way)) for name, way in EXTREMES.items()}

    @property
    def hours_past(self) -> float:
        return self.figures["past_margin_hours"]

    @property
    def importing_hours(self) -> float:
        return self.hours_past - self.figures["exporting_hours"]

    @property
    def allowed_hours(self) -> float:
        share = self.trial.site.settings.study.max_hours_pct / 100
        return share * self.figures["hours"] + _ROUND_OFF

    @property
    def is_safe(self) -> bool:
        """A day that failed may have been the worst."""
        return self.problems.empty and self.hours_past <= self.allowed_hours

    @property
    def pv_lost_pct(self) -> float:
        """For the feeder's sake: beyond what prices below 0 stop on any feeder."""
        lost_kwh = self.figures["curtailed_kwh"] - self.figures["curtailed_anyway_kwh"]
        return 100 * max(lost_kwh, 0) / (self.figures["pv_kwh"] or np.inf)

    def totals(self, days: Sequence[str] | pd.Index[str]) -> Floats:
        """By household; NaN unless it has all these days."""
        rows = self.bills.reindex(days).to_numpy()
        return rows.sum(axis=0) if len(rows) else np.full(rows.shape[1], np.nan)


type Search[T] = Generator[list[Trial], list[Outcome], T]
"""Asks for trials, is sent their outcomes, and ends with its answer. Searches run side by side, so
that what they ask for at one time shares a reading of the days."""
