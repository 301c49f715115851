"""The unit of work: a few days, read once and lived under every trial that shares their inputs."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from datetime import date, timedelta
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from fairfeeder.core.errors import FairfeederError
from fairfeeder.flows.backtest import checkpoints
from fairfeeder.flows.backtest.chunk import (
    carries_over,
    leaving_no_garbage,
    require_shared,
    shortened,
    stop_at_a_broken_file,
)
from fairfeeder.flows.backtest.day import leniently, live_day, on_the_day
from fairfeeder.flows.backtest.fixed_limits import fixed_limits_table
from fairfeeder.flows.backtest.inputs import DayInputs, InputReader
from fairfeeder.flows.backtest.nights import Nights
from fairfeeder.flows.backtest.replay import true_homes, wholesale_offer
from fairfeeder.flows.backtest.totals import combine
from fairfeeder.flows.backtest.what_if import Street, at_flat_price, imagined_inputs
from fairfeeder.flows.homes.response import HomeResponse
from fairfeeder.flows.site.loading import Site
from fairfeeder.flows.site.market import Market
from fairfeeder.flows.stored.plan import one_thread
from fairfeeder.flows.study.contracts import Contracts, whole_bills
from fairfeeder.flows.study.trials import EXTREMES, SUMS
from fairfeeder.storage.backtest_tables import DAYS, NO_MARKET
from fairfeeder.storage.validation import Validated

_KEPT_READERS = 3


@dataclass(frozen=True, repr=False, eq=False)
class Variant:
    """What a worker needs of a trial."""

    street: Street
    policy: str
    contracts: Contracts | None
    is_ladder: bool


# No repr: Dask logs a failed task's arguments, and a source's address may hold a key.
@dataclass(frozen=True, repr=False, eq=False)
class Batch:
    reading: Site
    variants: tuple[Variant, ...]
    days: tuple[date, ...]
    is_first: bool
    stamp: dict[str, str]
    folder: Path
    readers: dict[Any, InputReader] = field(default_factory=dict)
    """Shared by the batches of one reading that run in one process, so that each past day's error
    is found once."""

    @property
    def name(self) -> str:
        return f"{self.days[0]} to {self.days[-1]}"


def replay_batch(batch: Batch, on_day: Callable[[], None] = lambda: None) -> None:
    require_shared(batch.reading, batch.stamp["software"], batch.folder)
    with leaving_no_garbage(), one_thread():
        lives = [_Life(variant, batch.reading) for variant in batch.variants]
        reader, rows, errors, in_advance = _reader(batch, lives), [], [], set[str]()
        waking = [life for life in lives if carries_over(life.market, [life.variant.policy])]
        if waking and not batch.is_first:
            # As in a backtest's chunk: where these days start is found by living the day before.
            eve = _read(reader, batch.days[0] - timedelta(1))
            for life in waking:
                life.live(eve)
        for day in batch.days:
            inputs = _read(reader, day)
            errors.append(inputs if isinstance(inputs, FairfeederError) else None)
            stop_at_a_broken_file(batch.reading, errors)
            for life in lives:
                life.days[str(day)] = life.live(inputs)
            rows.append(_day_row(day, inputs))
            in_advance.update(
                () if isinstance(inputs, FairfeederError) else inputs.known_in_advance
            )
            on_day()
        tables = {"days": pa.Table.from_pylist(rows, DAYS.schema)}
        for at, life in enumerate(lives):
            tables |= {f"{at}-{name}": table for name, table in life.tables().items()}
        # Only sums of these are published, and those are validated then.
        checkpoints.save(batch.folder, Validated(tables), batch.stamp, sorted(in_advance))


def _reader(batch: Batch, lives: Sequence[_Life]) -> InputReader:
    """One that reads what the neediest trial needs, and no more."""
    markets = [life.market for life in lives if life.variant.policy != NO_MARKET]
    market = max(markets, key=lambda each: each.site.settings.guard.enabled, default=None)
    if market is None:
        market = _without_past_errors(lives[0].market)
    # Inverters' ratings are looked for only on a grid that has curves.
    grid = next((life.market.grid for life in lives if life.market.grid.curves), market.grid)
    key = bool(markets), market.site.settings.guard.enabled, grid.curves is not None
    if key not in batch.readers:
        street = replace(batch.variants[0].street, site=batch.reading)
        batch.readers[key] = street.reader(replace(market, grid=grid))
    while len(batch.readers) > _KEPT_READERS:
        del batch.readers[next(each for each in batch.readers if each != key)]
    return batch.readers[key]


def _without_past_errors(market: Market) -> Market:
    settings = market.site.settings
    changes = {
        "margins": settings.margins.model_copy(update={"confidence": None}),
        "real_time": settings.real_time.model_copy(update={"trigger": "threshold"}),
    }
    return replace(market, site=replace(market.site, settings=settings.model_copy(update=changes)))


def _read(reader: InputReader, day: date) -> DayInputs | FairfeederError:
    try:
        return reader.read(day)
    except FairfeederError as error:
        return error.with_traceback(None)


def _day_row(day: date, inputs: DayInputs | FairfeederError) -> dict[str, Any]:
    if isinstance(inputs, FairfeederError):
        return {"day": str(day), "replayed": False, "problem": shortened(str(inputs).splitlines())}
    return {
        "day": str(day),
        "replayed": True,
        "warnings": shortened(list(dict.fromkeys(inputs.warnings))),
        "stored_runs": " ".join(inputs.stored_runs) or None,
    }


class _Life:
    """One trial, day after day."""

    def __init__(self, variant: Variant, reading: Site) -> None:
        self.variant, self.market = variant, variant.street.simulated()
        self.days: dict[str, dict[str, Any]] = {}
        self._nights, source = Nights(), self.market.site.settings.forecasts.price
        self._flat_price = None if source == reading.settings.forecasts.price else source.value

    def live(self, inputs: DayInputs | FairfeederError) -> dict[str, Any]:
        try:
            if isinstance(inputs, FairfeederError):
                raise inputs
            return self._figures(inputs)
        except FairfeederError as error:
            self._nights.forget()
            return {"problem": shortened(str(error).splitlines())}

    def _figures(self, inputs: DayInputs) -> dict[str, Any]:
        if self._flat_price is not None:
            inputs = at_flat_price(self.market, inputs, self._flat_price)
        inputs = imagined_inputs(self.market, inputs)
        market, policy = on_the_day(self.market, inputs, self._nights), self.variant.policy
        homes, period = true_homes(market, inputs), inputs.forecast.period
        if self.variant.is_ladder:
            ladder = fixed_limits_table(leniently(market), inputs, homes, self._nights)
            return {"hours": len(period) * period.hours, "ladder": ladder}
        replay, score = live_day(market, policy, inputs, homes, self._nights)
        found, available_kw = score.by_interval, np.array([each.pv_kw for each in homes])
        offer, response = wholesale_offer(market, inputs.forecast), HomeResponse(market.rules)
        free_kw = [
            response.to(offer[at], replace(each, device_kw=replay.behaviour.device_kw[at])).pv_kw
            for at, each in enumerate(homes)
        ]
        anyway_kw = np.minimum((available_kw - free_kw).sum(axis=1), found["curtailed_kw"])
        by_hour = {
            "hours": np.ones(len(period)),
            "past_margin_hours": found["past_margin"],
            "exporting_hours": found["past_margin_exporting"],
            **{
                f"{name}_kwh": found[f"{name}_kw"] for name in ("pv", "curtailed", "demand", "shed")
            },
            "curtailed_anyway_kwh": anyway_kw,
            "pv_worth": found["pv_kw"] * np.maximum(inputs.forecast.price, 0),
        }
        summed = "car_undelivered_kwh", "heat_unmet_kwh", "not_optimal"
        is_net = inputs.baseline.is_net if inputs.baseline else None
        return {
            **{name: float(np.sum(values)) * period.hours for name, values in by_hour.items()},
            **{name: float(np.sum(found[name])) for name in summed},
            **{name: pd.Series(found[name]).agg(way) for name, way in EXTREMES.items()},
            "settled": float(score.by_household["total"].sum()),
            "bills": whole_bills(
                market, inputs, replay, self.variant.contracts, policy != NO_MARKET
            ),
            "homes": {
                "pv_kwh": available_kw.sum(axis=0) * period.hours,
                "highest_pv_kw": available_kw.max(axis=0),
                "is_net": np.zeros(available_kw.shape[1], bool) if is_net is None else is_net,
            },
        }

    def tables(self) -> dict[str, pa.Table]:
        numbers = [(name, pa.float64()) for name in (*SUMS, *EXTREMES)]
        schema = pa.schema([("day", pa.string()), ("problem", pa.string()), *numbers])
        rows = [{"day": day, **found} for day, found in self.days.items()]
        tables = {"figures": pa.Table.from_pylist(rows, schema)}
        if ladders := [row["ladder"] for row in rows if "ladder" in row]:
            tables["ladder"] = combine("fixed_limits", ladders)
        if billed := [row for row in rows if "bills" in row]:
            tables["bills"] = pa.table({row["day"]: row["bills"] for row in billed})
            tables["homes"] = pa.Table.from_pandas(
                by_home([pd.DataFrame(row["homes"]) for row in billed]), preserve_index=False
            )
        return tables


def by_home(parts: Sequence[pd.DataFrame]) -> pd.DataFrame:
    ways = {"pv_kwh": "sum", "highest_pv_kw": "max", "is_net": "any"}
    return pd.concat(parts).groupby(level=0).agg(ways)
