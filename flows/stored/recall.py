"""From the store's tables back to rosters, inputs and plans."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import date, datetime

import numpy as np

from fairfeeder.core.arrays import Floats
from fairfeeder.core.envelopes import Envelopes
from fairfeeder.core.market.results import COMPONENTS, Limit
from fairfeeder.core.market.terms import WarmStart
from fairfeeder.feeders.read import read_feeder
from fairfeeder.flows.site.loading import Site
from fairfeeder.flows.site.market import Market, attempt, build_market, site_fleet, site_roster
from fairfeeder.flows.stored.changes import changed_devices, changed_files, require_same_site
from fairfeeder.flows.stored.controls import recall_positions
from fairfeeder.flows.stored.device_tables import recall_devices, recall_fleet
from fairfeeder.flows.stored.plan import Interval, Plan, Published
from fairfeeder.forecasts.conditions import Conditions
from fairfeeder.forecasts.households import Aggregator, Roster
from fairfeeder.forecasts.members import MeterLink
from fairfeeder.readers.tables.names import fold
from fairfeeder.readers.timegrid import Period
from fairfeeder.storage.device_tables import ENVELOPES
from fairfeeder.storage.in_force import Overlay, standing_plans
from fairfeeder.storage.matrices import matrices, positions
from fairfeeder.storage.older_runs import roster_meters
from fairfeeder.storage.store import StoredRun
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
    plans = Overlay([day_ahead, *_amendments(site, day, before)])
    fleet, listed = recall_fleet(plans), attempt([], site_fleet, site, roster)
    # A device that was added since is planned from the next check on.
    fleet = fleet.joined_by(listed) if fleet and listed is not None else fleet or listed
    market = build_market(site, feeder, roster, fleet)
    warnings = changed_files(market, day_ahead, in_file) + changed_devices(market, listed)
    return replace(recall_plans(market, day_ahead, before), warnings=warnings)


def recall_plans(market: Market, day_ahead: StoredRun, before: datetime | None = None) -> StoredDay:
    """The day as its standing plans leave it, or only those decided before a moment."""
    amendments = _amendments(market.site, day_ahead.record.day, before)
    overlay, planned = Overlay([day_ahead, *amendments]), recall_plan(market, Overlay([day_ahead]))
    in_force = recall_plan(market, overlay) if amendments else planned
    return StoredDay(market, planned, in_force, overlay.plans)


def _amendments(site: Site, day: date, before: datetime | None) -> list[StoredRun]:
    runs = (run for run in standing_plans(site.store, day) if run.record.kind == "real-time")
    return [run for run in runs if before is None or run.record.as_of < before]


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
        meter=tuple(roster_meters(table)),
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


def recall_conditions(
    run: StoredRun | Overlay, table: str, roster: Roster, period: Period
) -> Conditions:
    """A run's `forecasts` or `readings`, with NaN for households and intervals that it lacks."""
    columns = "demand_kw", "pv_kw", "wholesale_price"
    demand, pv, price = matrices(run.read(table), period, "household", roster.households, *columns)
    return Conditions(period, demand, pv, np.fmax.reduce(price, axis=1))


def recall_plan(market: Market, plans: Overlay) -> Plan:
    period, metrics, names = (
        period_of(plans.plans[0]),
        plans.read("metrics"),
        market.roster.households,
    )
    columns = "demand_forecast_kw", "pv_forecast_kw", "consumption_kw", "pv_kw", "device_kw"
    demand, pv, consumption, produced, device_kw = matrices(
        plans.read("households"), period, "household", names, *columns
    )
    dlmp, *components = matrices(
        plans.read("prices"), period, "aggregator", market.aggregators, "dlmp", *COMPONENTS
    )
    price, import_kw, base_kw = (
        metrics[name].to_numpy() for name in ("wholesale_price", "import_kw", "base_import_kw")
    )
    statuses, warm_starts = metrics["status"].to_pylist(), recall_warm_starts(market, plans)
    device_kw, intervals = np.nan_to_num(device_kw), []
    binding, unrelieved_kw = (
        _binding(plans, period),
        metrics["unrelieved_kw"].fill_null(0).to_pylist(),
    )
    limits = [Envelopes(*row) for row in zip(*recall_limits(plans, period, names), strict=True)]
    controls, devices = (
        recall_positions(market, plans, period),
        recall_devices(market, plans, period),
    )
    for i, agents in enumerate(market.agents(demand, pv)):
        powers = consumption[i], produced[i], import_kw[i], base_kw[i]
        stored = Published(
            statuses[i],
            dlmp[i],
            *powers,
            warm_starts[i],
            device_kw[i],
            binding[i],
            controls[i],
            {name: part[i] for name, part in zip(COMPONENTS, components, strict=True)},
            unrelieved_kw[i],
        )
        homes = (
            market.with_devices(agents, np.nan_to_num(devices[0].power_kw[i]))
            if devices[0]
            else agents
        )
        intervals.append(
            Interval(market, homes, float(price[i]), stored=stored, envelopes=limits[i])
        )
    uncorrected = recall_conditions(plans, "forecasts", market.roster, period)
    forecast = Conditions(period, demand, pv, price)
    return Plan(forecast, replace(uncorrected, price=price), tuple(intervals), *devices)


def _binding(plans: Overlay, period: Period) -> list[tuple[Limit, ...]]:
    """By interval, the `limits` table as it was before money was counted by the interval."""
    found: list[tuple[Limit, ...]] = [()] * len(period)
    for row in plans.read("limits").to_pylist():
        size, worth = (period.hours, 1.0) if row["kind"] == "budget" else (1.0, period.hours)
        value, limit, price = np.array(
            [row["value"], row["limit"], row["shadow_price"]], float
        ).tolist()
        numbers = value / size, limit / size, price / worth
        binds = Limit(row["element"], row["kind"], *numbers, row["broken"], row["margin"] or 0.0)
        found[period.index(row["interval_start"])] += (binds,)
    return found


def recall_limits(plans: Overlay, period: Period, households: Sequence[str]) -> list[Floats]:
    """The limits on devices, import and export, each as intervals by households."""
    names = ENVELOPES.schema.names[2:]
    return matrices(plans.read(ENVELOPES.name), period, "household", households, *names)


def recall_warm_starts(market: Market, plans: Overlay) -> list[WarmStart | None]:
    """One for each interval of a plan; None where it is not optimal or lacks an aggregator."""
    where = period_of(plans.plans[0]), "aggregator", market.aggregators
    quantities = "demand_forecast_kw", "pv_forecast_kw", "efficient_power_kw"
    found = matrices(plans.read("allocations"), *where, *quantities)
    found += matrices(plans.read("prices"), *where, "efficient_dlmp", "dlmp")
    return [
        WarmStart(row["wholesale_price"], *(matrix[i] for matrix in found))
        if row["status"] == "optimal" and not np.isnan(found[0][i]).any()
        else None
        for i, row in enumerate(plans.read("metrics").to_pylist())
    ]
