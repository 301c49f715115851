"""One home's day as it was billed, or else as it is planned. Numbers only."""

from collections.abc import Mapping
from dataclasses import dataclass
from datetime import date

import numpy as np
import pandas as pd
import pyarrow.compute as pc

from fairfeeder.core.arrays import Bools, Floats
from fairfeeder.core.errors import InputError, Problem
from fairfeeder.core.messages import did_you_mean, quoted
from fairfeeder.flows.billing.ledger import Ledger
from fairfeeder.flows.billing.outdated import is_replanned
from fairfeeder.flows.homes.price_parts import PRICE_COLUMNS, price_parts
from fairfeeder.flows.site.billing import BillingSettings
from fairfeeder.flows.site.loading import Site
from fairfeeder.flows.site.months import Month
from fairfeeder.flows.stored.recall import period_of, recall_limits
from fairfeeder.readers.tables.names import fold
from fairfeeder.readers.timegrid import Period
from fairfeeder.reports.day import plans_behind
from fairfeeder.reports.home_limits import LIMITS
from fairfeeder.storage.in_force import Overlay, settlement_in_force
from fairfeeder.storage.live import read_acts
from fairfeeder.storage.matrices import matrices
from fairfeeder.storage.older_runs import settlement_rows
from fairfeeder.storage.records import RunRecord


@dataclass(frozen=True)
class DayBill:
    rows: pd.DataFrame
    """The home's rows of `settlement`, by interval."""
    standing_charge: float
    has_vat: bool
    is_after_closing: bool
    """Whether the month's closed statement rests on other bills for this day."""
    is_replanned: bool


@dataclass(frozen=True)
class ExplainedDay:
    """Arrays are by interval, and prices are per kWh, before the tariff."""

    household: str
    households: list[str]
    """All that the day has."""
    record: RunRecord
    """Of the bills, or else of the day-ahead plan."""
    period: Period
    billing: BillingSettings
    price: Floats
    parts: Mapping[str, Floats]
    not_optimal: Bools
    unpublished: Bools
    unrelieved: Bools
    limits_kw: Mapping[str, Floats]
    acts: pd.DataFrame
    """The home's rows of `guard_acts`."""
    bill: DayBill | None

    @property
    def tariff(self) -> float:
        return self.record.settings["market"]["tariff"]


def explained_day(site: Site, household: str, day: date) -> ExplainedDay:
    bills = settlement_in_force(site.store, day)
    plans = Overlay(plans_behind(site.store, bills)) if bills else Overlay.of_day(site.store, day)
    if plans is None:
        message, fix = f"No plan is in force for {day}.", "`fairfeeder runs SITE` lists the days."
        raise InputError(Problem(str(site.store.path), "", message, fix))
    run, period, metrics = bills or plans.plans[0], period_of(plans.plans[0]), plans.read("metrics")
    roster = run.read("roster").to_pydict()
    known = {fold(name): at for at, name in enumerate(roster["household"])}
    if (at := known.get(fold(household))) is None:
        message = f"{quoted(household)} is not in the {'bills' if bills else 'plan'} for {day}."
        fix = did_you_mean(household, roster["household"], "Check the name and the day.", quoted)
        raise InputError(Problem("", "HOUSEHOLD", message, fix))
    name, aggregator, prices = (
        roster["household"][at],
        roster["aggregator"][at],
        plans.read("prices"),
    )
    names = prices["aggregator"].unique().to_pylist()
    columns = matrices(prices, period, "aggregator", names, *PRICE_COLUMNS)
    wholesale = metrics["wholesale_price"].to_numpy()
    not_optimal = np.array(metrics["status"].to_pylist()) != "optimal"
    billing, bill = site.settings.billing.for_plan(run.record.settings), None
    if bills:
        own = settlement_rows(site.store, bills).filter(pc.field("household") == name)
        bill = _bill(site, bills.record, own.to_pandas().sort_values("interval_start"))
        billing = BillingSettings.recorded(bills.record.settings)
    unpublished = billing.at_wholesale(plans.plans[0].record, period)
    if aggregator in names or bill is None:
        paying = names.index(aggregator)
    else:
        # A home that joined at an aggregator of its own paid the prices of the nearest.
        gaps = np.abs(columns[0] - bill.rows.real_time_dlmp.to_numpy()[:, None]).sum(axis=0)
        paying = int(np.nanargmin(gaps))
    own_columns, is_priced = [column[:, paying] for column in columns], ~(not_optimal | unpublished)
    price = billing.billed_price(own_columns[0], is_priced, wholesale)
    price = bill.rows.billed_price.to_numpy() if bill else price
    limits = (each[:, 0] for each in recall_limits(plans, period, [name]))
    return ExplainedDay(
        name,
        roster["household"],
        run.record,
        period,
        billing,
        price,
        price_parts(price, wholesale, is_priced, own_columns),
        not_optimal,
        unpublished,
        metrics["unrelieved_kw"].fill_null(0.0).to_numpy() > 0,
        dict(zip(LIMITS, limits, strict=True)),
        read_acts(site.store, day, name).to_pandas(),
        bill,
    )


def _bill(site: Site, bills: RunRecord, rows: pd.DataFrame) -> DayBill:
    ledger, month = Ledger(site), Month.of(bills.day)
    charges, closed = ledger.charges(month), ledger.closed.get(month)
    return DayBill(
        rows.reset_index(drop=True),
        charges.on(bills, "standing_charge"),
        bool(charges.on(bills, "vat_pct")),
        closed is not None and bills.id not in closed.record.based_on,
        is_replanned(site.store, bills),
    )
