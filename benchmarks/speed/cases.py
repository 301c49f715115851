"""The congested intervals of a site or of a generated market, as `clear_interval` takes them."""

import math
import tempfile
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import UTC, date, datetime, timedelta
from pathlib import Path

import numpy as np

from benchmarks.speed.generated import DAY, RULES, Hour, generate
from fairfeeder.core.errors import InputError, Problem
from fairfeeder.core.grid import Grid
from fairfeeder.core.market.clearing import clear_interval
from fairfeeder.core.market.results import Clearing
from fairfeeder.core.market.terms import Rules
from fairfeeder.flows.homes.sources import open_sources
from fairfeeder.flows.site.inputs import pull_forecasts
from fairfeeder.flows.site.loading import load_site
from fairfeeder.flows.site.market import Market, open_market
from fairfeeder.forecasts.sources import inspect
from fairfeeder.readers.tables import read_table

NETWORK_LIMITS = ("min_voltage", "max_voltage", "current", "import", "export")


@dataclass(frozen=True)
class Cases:
    name: str
    grid: Grid
    rules: Rules
    hours: list[Hour]
    line_data: tuple | None = None
    """What `PandapowerModel` is built from, if the feeder is a table of lines."""
    tightest_day: date = DAY

    def clear(self, hour: Hour) -> Clearing:
        return clear_interval(self.grid, hour.households, hour.price, self.rules)


def is_congested(clearing: Clearing) -> bool:
    """An interval that was not solved counts, so that no benchmark passes over it."""
    binds = any(limit.kind in NETWORK_LIMITS for limit in clearing.limits)
    return binds or clearing.status != "optimal"


def spread[T](items: Sequence[T], most: int) -> list[T]:
    """At most so many of the items, evenly spaced."""
    count = min(most, len(items))
    return [items[index] for index in np.linspace(0, len(items) - 1, count).round().astype(int)]


def generated_cases(
    bus_count: int, aggregator_count: int | None = None, homes_each: int = 30, most: int = 4
) -> Cases:
    """By default with the demo's 17 aggregators to 37 buses, and about its homes to each."""
    count = aggregator_count or round(bus_count * 17 / 37)
    market = generate(bus_count, count, count * homes_each)
    cases = Cases(f"{bus_count} buses", market.grid, RULES, market.hours)
    by_load = sorted(
        market.hours, key=lambda h: (h.households.demand_kw - h.households.pv_kw).sum()
    )
    # The hours of most import and of most export, in turn.
    extremes = [hour for pair in zip(by_load[::-1], by_load, strict=True) for hour in pair][:most]
    return replace(cases, hours=[hour for hour in extremes if is_congested(cases.clear(hour))])


def site_cases(path: Path, first_day: date | None = None, days: int = 40) -> Cases:
    """From the first day of the site's demand forecasts, or from tomorrow if they have none."""
    with tempfile.TemporaryDirectory() as store:
        # The other solvers' models of one interval have the tariff on consumption alone, and no
        # bound on prices.
        keys = {"store": store, "fairness.policy": "balanced", "market.tariff_on": "consumption"}
        site = load_site(path, keys)
        market = open_market(site)
    sources, now = open_sources(site, market.roster), datetime.now(UTC)
    if first_day is None:
        span = inspect(sources.forecasts["demand"], site.settings.interval_minutes, now).span
        first_day = site.day_of(span[0] if span else now + timedelta(1))
    cases = Cases(
        site.settings.name,
        market.grid,
        replace(market.rules, max_premium=None),
        [],
        line_data(market),
    )
    tight, problems = Counter[date](), []
    for day in (first_day + timedelta(offset) for offset in range(days)):
        try:
            forecast = pull_forecasts(sources, site.period(day), min(now, site.gate_closure(day)))
        except InputError as error:
            problems = problems or list(error.problems)
            continue
        agents = market.agents(forecast.demand_kw, forecast.pv_kw)
        hours = map(Hour, agents, forecast.price.tolist(), strict=False)
        congested = [hour for hour in hours if is_congested(cases.clear(hour))]
        cases.hours.extend(congested)
        tight[day] = len(congested)
    if not tight:
        message = f"None of the {days} days from {first_day} has its forecasts."
        raise InputError([Problem(str(path), "", message, "Give another --date."), *problems])
    return replace(cases, tightest_day=tight.most_common(1)[0][0])


def line_data(market: Market) -> tuple | None:
    feeder = market.site.settings.feeder
    if market.feeder.format != "CSV":
        return None
    table = read_table(market.site.path(feeder.path), expect=("from_bus", "to_bus"))
    columns = table.locate(("from_bus", "to_bus", "r_ohm", "x_ohm"), ("max_current_a",))
    starts, ends = (
        [market.feeder.locate(bus)[0] for bus in table.text(columns[name])]
        for name in ("from_bus", "to_bus")
    )
    ohms = [table.numbers(columns[name])[0] for name in ("r_ohm", "x_ohm")]
    ratings = np.full(len(table), math.inf)
    if "max_current_a" in columns:
        ratings = np.nan_to_num(table.numbers(columns["max_current_a"])[0], nan=math.inf)
    return (
        list(zip(starts, ends, *ohms, ratings, strict=True)),
        feeder.nominal_kv,
        feeder.source_voltage_pu or 1.0,
        market.buses,
        (feeder.min_voltage_pu, feeder.max_voltage_pu),
    )
