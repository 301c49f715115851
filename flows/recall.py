"""From the store's tables back to rosters, inputs and plans."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import date, datetime, timedelta

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from core.arrays import Floats, Ints
from core.errors import InputError
from core.market.terms import WarmStart
from flows.inputs import Conditions
from flows.market import Market, attempt, open_market, site_roster
from flows.plan import Interval, Plan, Published
from flows.site import Site
from forecasts.households import Aggregator, Roster
from forecasts.timegrid import Period
from storage.in_force import day_ahead_in_force, standing_plans
from storage.store import StoredRun, StoreError
from storage.tables import ROSTER_NUMBERS


@dataclass(frozen=True)
class StoredDay:
    """A planned day, with the households that it was planned for."""

    market: Market
    day_ahead: Plan
    in_force: Plan
    runs: tuple[StoredRun, ...]
    """The day-ahead run, then its amendments in the order in which they take effect."""
    warnings: tuple[str, ...]


def recall_day(site: Site, day_ahead: StoredRun, before: datetime | None = None) -> StoredDay:
    """The day as its standing plans leave it, or only those decided before a moment."""
    require_same_site(site, day_ahead)
    market = open_market(site, recall_roster(day_ahead))
    amendments = [
        run
        for run in standing_plans(site.store, day_ahead.record.day)
        if run.record.kind == "real-time" and (before is None or run.record.as_of < before)
    ]
    planned = in_force = recall_plan(market, day_ahead)
    for run in amendments:
        in_force = in_force.overlaid(recall_plan(market, run, in_force))
    warnings = _changes_since(market, day_ahead)
    return StoredDay(market, planned, in_force, (day_ahead, *amendments), warnings)


def require_same_site(site: Site, run: StoredRun) -> None:
    """Runs of one day are billed together, so they must mean the same by a time and a price."""
    record = run.record
    planned = {
        "name": record.site,
        "timezone": record.timezone,
        "currency": record.currency,
        "interval_minutes": record.interval_minutes,
    }
    problems = [
        site.problem(
            key,
            f"The store's plan for {record.day} was made with {key} = {value!r}.",
            f"Use --set {key}={value} for that day, or give this site a store of its own.",
        )
        for key, value in planned.items()
        if getattr(site.settings, key) != value
    ]
    if problems:
        raise InputError(problems)


def _changes_since(market: Market, run: StoredRun) -> tuple[str, ...]:
    warnings = []
    if sorted(run.record.inputs["feeder"].values()) != sorted(market.provenance["feeder"].values()):
        warnings.append("The feeder's files have changed since this day was planned.")
    roster = attempt([], site_roster, market.site, market.feeder)
    joined = sorted(set(roster.households) - set(market.roster.households)) if roster else []
    if joined:
        warnings.append(
            f"Households added since this day was planned are left out of it: {len(joined)}, "
            f"first {joined[0]}. `day-ahead --replace` takes them in."
        )
    return tuple(warnings)


def recall_roster(run: StoredRun) -> Roster:
    table = run.read("roster")
    households, owners, buses, phases = (
        table[name].to_pylist() for name in ("household", "aggregator", "bus", "phase")
    )
    homes = dict(zip(owners, zip(buses, phases, strict=True), strict=True))
    names = list(homes)
    if "allocations" in run.record.tables:
        in_order = next(run.batches("allocations"))["aggregator"].unique().to_pylist()
        names = list(dict.fromkeys([*in_order, *names]))
    return Roster(
        file=str(run.path / "roster.parquet"),
        households=tuple(households),
        places=tuple(f"household {name}" for name in households),
        aggregator=_positions(table["aggregator"], names).astype(np.intp),
        aggregators=tuple(
            Aggregator(name, homes[name][0], homes[name][1], f"aggregator {name}") for name in names
        ),
        warnings=(),
        **{name: table[name].to_numpy() for name in ROSTER_NUMBERS},
    )


def _positions(column: pa.ChunkedArray, names: Sequence[str]) -> Ints:
    return pc.index_in(column, value_set=pa.array(names, pa.string())).fill_null(-1).to_numpy()


def _matrices(
    table: pa.Table, period: Period, key: str, names: Sequence[str], *columns: str
) -> list[Floats]:
    """Columns as intervals by names, with NaN where the table has no row."""
    seconds = table["interval_start"].cast(pa.int64()).to_numpy() // 1_000_000
    rows, places = (seconds - period.first_second) // period.seconds, _positions(table[key], names)
    known = (places >= 0) & (rows >= 0) & (rows < len(period))
    found = []
    for column in columns:
        matrix = np.full((len(period), len(names)), np.nan)
        matrix[rows[known], places[known]] = table[column].to_numpy()[known]
        found.append(matrix)
    return found


def period_of(run: StoredRun) -> Period:
    """The intervals that a plan covers: a real-time run has only the end of its day."""
    starts = run.read("metrics")["interval_start"]
    record = run.record
    first = int(starts[0].as_py().timestamp())
    return Period(first, len(starts), record.interval_minutes, record.timezone)


def recall_conditions(run: StoredRun, table: str, roster: Roster, period: Period) -> Conditions:
    """A run's `forecasts` or `readings`, with NaN for households and intervals that it lacks."""
    columns = "demand_kw", "pv_kw", "wholesale_price"
    demand, pv, price = _matrices(run.read(table), period, "household", roster.households, *columns)
    return Conditions(period, demand, pv, np.fmax.reduce(price, axis=1))


def recall_plan(market: Market, run: StoredRun, beneath: Plan | None = None) -> Plan:
    """A stored plan. Households and aggregators that it lacks stay as in the plan `beneath`."""
    period, metrics = period_of(run), run.read("metrics")
    columns = "demand_forecast_kw", "pv_forecast_kw", "consumption_kw", "pv_kw"
    households = run.read("households")
    found = _matrices(households, period, "household", market.roster.households, *columns)
    found += _matrices(run.read("prices"), period, "aggregator", market.aggregators, "dlmp")
    given = recall_conditions(run, "forecasts", market.roster, period)
    found += [given.demand_kw, given.pv_kw]
    if beneath:
        spares = _as_matrices(beneath[-len(period) :])
        found = [np.where(np.isnan(a), b, a) for a, b in zip(found, spares, strict=True)]
    demand, pv, consumption, produced, dlmp, given_demand, given_pv = found
    price, import_kw = metrics["wholesale_price"].to_numpy(), metrics["import_kw"].to_numpy()
    statuses, warm_starts = metrics["status"].to_pylist(), recall_warm_starts(market, run)
    intervals = []
    for i, agents in enumerate(market.agents(demand, pv)):
        stored = Published(
            statuses[i], dlmp[i], consumption[i], produced[i], import_kw[i], warm_starts[i]
        )
        intervals.append(Interval(market, agents, float(price[i]), stored=stored))
    uncorrected = Conditions(period, given_demand, given_pv, price)
    return Plan(Conditions(period, demand, pv, price), uncorrected, tuple(intervals))


def _as_matrices(plan: Plan) -> list[Floats]:
    published = [interval.published for interval in plan.intervals]
    return [
        plan.forecast.demand_kw,
        plan.forecast.pv_kw,
        np.array([interval.consumption_kw for interval in published]),
        np.array([interval.pv_kw for interval in published]),
        np.array([interval.dlmp for interval in published]),
        plan.uncorrected.demand_kw,
        plan.uncorrected.pv_kw,
    ]


def recall_warm_starts(market: Market, run: StoredRun) -> list[WarmStart | None]:
    """One for each interval of a plan; None where it is not optimal or lacks an aggregator."""
    where = period_of(run), "aggregator", market.aggregators
    quantities = "demand_forecast_kw", "pv_forecast_kw", "efficient_power_kw"
    matrices = _matrices(run.read("allocations"), *where, *quantities)
    matrices += _matrices(run.read("prices"), *where, "efficient_dlmp", "dlmp")
    return [
        WarmStart(row["wholesale_price"], *(matrix[i] for matrix in matrices))
        if row["status"] == "optimal" and not np.isnan(matrices[0][i]).any()
        else None
        for i, row in enumerate(run.read("metrics").to_pylist())
    ]


def starts_from_day_before(market: Market, day: date) -> list[WarmStart | None]:
    try:
        run = day_ahead_in_force(market.site.store, day - timedelta(days=1))
        return recall_warm_starts(market, run) if run else []
    except StoreError:
        # A start only saves time, so a damaged yesterday must not cost today's plan.
        return []
