"""From the store's tables back to rosters, inputs and plans."""

from dataclasses import dataclass, replace
from datetime import date, datetime, timedelta

import numpy as np
import pyarrow.compute as pc

from fairfeeder.core.arrays import Floats
from fairfeeder.core.envelopes import Envelopes
from fairfeeder.core.market.terms import WarmStart
from fairfeeder.feeders.read import read_feeder
from fairfeeder.flows.site.inputs import Conditions
from fairfeeder.flows.site.loading import Site
from fairfeeder.flows.site.market import Market, attempt, build_market, site_fleet, site_roster
from fairfeeder.flows.stored.changes import changed_devices, changed_files, require_same_site
from fairfeeder.flows.stored.controls import recall_positions
from fairfeeder.flows.stored.device_tables import recall_devices, recall_fleet
from fairfeeder.flows.stored.matrices import matrices, positions, starts
from fairfeeder.flows.stored.plan import Interval, Plan, Published
from fairfeeder.forecasts.households import Aggregator, Roster
from fairfeeder.forecasts.members import MeterLink
from fairfeeder.readers.tables.names import fold
from fairfeeder.readers.timegrid import Period
from fairfeeder.storage.device_tables import ENVELOPES
from fairfeeder.storage.in_force import day_ahead_in_force, standing_plans
from fairfeeder.storage.store import StoredRun, StoreError
from fairfeeder.storage.tables import ROSTER_NUMBERS


@dataclass(frozen=True)
class StoredDay:
    """A planned day, with the households that it was planned for."""

    market: Market
    day_ahead: Plan
    in_force: Plan
    runs: tuple[StoredRun, ...]
    """The day-ahead run, then its amendments in the order in which they take effect."""
    warnings: tuple[str, ...] = ()


def recall_day(site: Site, day_ahead: StoredRun, before: datetime | None = None) -> StoredDay:
    """The day on the feeder and the settings as they are now, as a real-time check needs it."""
    require_same_site(site, day_ahead)
    day, feeder = day_ahead.record.day, read_feeder(site.settings.feeder, site.folder)
    in_file = attempt([], site_roster, site, feeder, day)
    roster = with_listed_meters(recall_roster(day_ahead), in_file, day)
    fleet, listed = recall_fleet(day_ahead), attempt([], site_fleet, site, roster)
    if fleet and listed:
        # The chargers' log may already name a device that was added after the plan.
        fleet = replace(fleet, others=tuple({*listed.names, *listed.others} - set(fleet.names)))
    market = build_market(site, feeder, roster, fleet)
    warnings = changed_files(market, day_ahead, in_file) + changed_devices(market, listed)
    return replace(recall_plans(market, day_ahead, before), warnings=warnings)


def recall_plans(market: Market, day_ahead: StoredRun, before: datetime | None = None) -> StoredDay:
    """The day as its standing plans leave it, or only those decided before a moment."""
    amendments = [
        run
        for run in standing_plans(market.site.store, day_ahead.record.day)
        if run.record.kind == "real-time" and (before is None or run.record.as_of < before)
    ]
    planned = in_force = recall_plan(market, day_ahead)
    for run in amendments:
        in_force = in_force.overlaid(recall_plan(market, run, in_force))
    return StoredDay(market, planned, in_force, (day_ahead, *amendments))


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
        aggregator=positions(table["aggregator"], names).astype(np.intp),
        aggregators=tuple(
            Aggregator(name, homes[name][0], homes[name][1], f"aggregator {name}") for name in names
        ),
        meter=tuple(pc.coalesce(table["meter"], table["household"]).to_pylist()),
        **{name: table[name].to_numpy() for name in ROSTER_NUMBERS},
    )


def with_listed_meters(roster: Roster, in_file: Roster | None, day: date) -> Roster:
    """A stored roster knows one day's meters. The file knows those before, and any correction."""
    if in_file is None:
        return roster
    position = {fold(name): at for at, name in enumerate(roster.households)}
    meter, links = list(roster.meter), dict[int, list[MeterLink]]()
    for link in in_file.meters:
        if (at := position.get(fold(in_file.households[link.household]))) is not None:
            links.setdefault(at, []).append(replace(link, household=at))
            meter[at] = link.meter if link.covers(day) else meter[at]
    every = (link for at, own in enumerate(meter) for link in links.get(at, [MeterLink(own, at)]))
    return replace(roster, meter=tuple(meter), meters=tuple(every))


def period_of(run: StoredRun) -> Period:
    """The intervals that a plan covers: a real-time run has only the end of its day."""
    starts = run.read("metrics")["interval_start"]
    record = run.record
    first = int(starts[0].as_py().timestamp())
    return Period(first, len(starts), record.interval_minutes, record.timezone)


def recall_conditions(run: StoredRun, table: str, roster: Roster, period: Period) -> Conditions:
    """A run's `forecasts` or `readings`, with NaN for households and intervals that it lacks."""
    columns = "demand_kw", "pv_kw", "wholesale_price"
    demand, pv, price = matrices(run.read(table), period, "household", roster.households, *columns)
    return Conditions(period, demand, pv, np.fmax.reduce(price, axis=1))


def recall_plan(market: Market, run: StoredRun, beneath: Plan | None = None) -> Plan:
    """A stored plan. Households and aggregators that it lacks stay as in the plan `beneath`."""
    period, metrics = period_of(run), run.read("metrics")
    columns = "demand_forecast_kw", "pv_forecast_kw", "consumption_kw", "pv_kw", "device_kw"
    households = run.read("households")
    found = matrices(households, period, "household", market.roster.households, *columns)
    found += matrices(run.read("prices"), period, "aggregator", market.aggregators, "dlmp")
    given = recall_conditions(run, "forecasts", market.roster, period)
    found += [given.demand_kw, given.pv_kw]
    if beneath:
        spares = _as_matrices(beneath[-len(period) :])
        found = [np.where(np.isnan(a), b, a) for a, b in zip(found, spares, strict=True)]
    demand, pv, consumption, produced, device_kw, dlmp, given_demand, given_pv = found
    price, import_kw, base_kw = (
        metrics[name].to_numpy() for name in ("wholesale_price", "import_kw", "base_import_kw")
    )
    statuses, warm_starts = metrics["status"].to_pylist(), recall_warm_starts(market, run)
    device_kw, intervals = np.nan_to_num(device_kw), []
    is_held, limits = _held_by_margins(run, period), _recall_envelopes(market, run, period)
    controls = recall_positions(market, run, period)
    for i, agents in enumerate(market.agents(demand, pv)):
        powers = consumption[i], produced[i], import_kw[i], base_kw[i]
        stored = Published(
            statuses[i], dlmp[i], *powers, warm_starts[i], device_kw[i], is_held[i], controls[i]
        )
        homes = replace(agents, device_kw=device_kw[i]) if market.fleet else agents
        intervals.append(
            Interval(market, homes, float(price[i]), stored=stored, envelopes=limits[i])
        )
    uncorrected = Conditions(period, given_demand, given_pv, price)
    forecast = Conditions(period, demand, pv, price)
    return Plan(forecast, uncorrected, tuple(intervals), *recall_devices(market, run, period))


def _held_by_margins(run: StoredRun, period: Period) -> list[bool]:
    if "margins" not in run.record.tables:
        return [False] * len(period)
    held = run.read("limits").filter((pc.field("margin") > 0) & ~pc.field("broken"))
    return np.isin(starts(period), held["interval_start"]).tolist()


def _recall_envelopes(market: Market, run: StoredRun, period: Period) -> list[Envelopes]:
    """A plan from before there were envelopes limits nobody."""
    homes, names = market.roster.households, ENVELOPES.schema.names[2:]
    table = (
        run.read(ENVELOPES.name)
        if ENVELOPES.name in run.record.tables
        else ENVELOPES.schema.empty_table()
    )
    return [
        Envelopes(*row)
        for row in zip(*matrices(table, period, "household", homes, *names), strict=True)
    ]


def _as_matrices(plan: Plan) -> list[Floats]:
    published = [interval.published for interval in plan.intervals]
    return [
        plan.forecast.demand_kw,
        plan.forecast.pv_kw,
        np.array([interval.consumption_kw for interval in published]),
        np.array([interval.pv_kw for interval in published]),
        np.array([interval.device_kw for interval in published]),
        np.array([interval.dlmp for interval in published]),
        plan.uncorrected.demand_kw,
        plan.uncorrected.pv_kw,
    ]


def recall_warm_starts(market: Market, run: StoredRun) -> list[WarmStart | None]:
    """One for each interval of a plan; None where it is not optimal or lacks an aggregator."""
    where = period_of(run), "aggregator", market.aggregators
    quantities = "demand_forecast_kw", "pv_forecast_kw", "efficient_power_kw"
    found = matrices(run.read("allocations"), *where, *quantities)
    found += matrices(run.read("prices"), *where, "efficient_dlmp", "dlmp")
    return [
        WarmStart(row["wholesale_price"], *(matrix[i] for matrix in found))
        if row["status"] == "optimal" and not np.isnan(found[0][i]).any()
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
