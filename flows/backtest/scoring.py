"""What would really have happened on a replayed day, beside the same day with no market."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from datetime import date
from itertools import chain
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from fairfeeder.core.arrays import Bools, Floats
from fairfeeder.core.controls.model import Positions
from fairfeeder.core.devices.model import unmet_price
from fairfeeder.core.market.curtailment import curtailment_cost, import_tariff
from fairfeeder.core.market.results import Limit
from fairfeeder.core.market.terms import Households
from fairfeeder.core.market.utilities import utility_of
from fairfeeder.flows.backtest.devices import car_energy_kwh
from fairfeeder.flows.backtest.homes import Behaviour
from fairfeeder.flows.backtest.inputs import DayInputs
from fairfeeder.flows.backtest.relief import Relief
from fairfeeder.flows.backtest.replay import LenientMarket, Replay
from fairfeeder.flows.backtest.violations import (
    MarginTest,
    Violations,
    element_rows,
    find_violations,
    margin_tests,
)
from fairfeeder.flows.site.market import Market
from fairfeeder.flows.stored.tabulate import Tables, starts
from fairfeeder.forecasts.conditions import Conditions
from fairfeeder.storage.backtest_tables import BILLS, ELEMENTS, OUTCOMES
from fairfeeder.storage.columns import pick

_NO_POWER_KW = 1e-6
_NO_PRICE = 1e-6


@dataclass(frozen=True)
class Score:
    by_interval: dict[str, Any]
    by_household: dict[str, Floats]
    violations: Violations
    limits: list[Limit]
    """Those that bind in the plan in force, interval after interval."""
    margins: list[MarginTest]
    positions: Positions
    """Where the day truly leaves the controls."""


def score_day(
    market: LenientMarket,
    inputs: DayInputs,
    homes: list[Households],
    replay: Replay,
    positions: Positions,
) -> Score:
    """`positions` are where the day before truly left the controls."""
    period, price = inputs.forecast.period, inputs.forecast.price
    demand, available = np.array([h.demand_kw for h in homes]), np.array([h.pv_kw for h in homes])
    done = replay.behaviour
    consumption, pv = done.consumption_kw, done.pv_kw
    # As in the clearing, reactive power follows the baseline and not the response.
    flows = list(
        market.flows(done.power_kw, done.homes or homes, positions or market.grid.positions)
    )
    violations = find_violations(market, flows, (consumption + pv).sum(axis=1))
    utility = [
        utility_of(h, market.rules).value(c) for h, c in zip(homes, consumption, strict=True)
    ]
    curtailing = [
        curtailment_cost(replace(each, device_kw=device_kw), pv_kw, market.rules)
        for each, device_kw, pv_kw in zip(homes, done.device_kw, pv, strict=True)
    ]
    value = (
        np.array(utility) - np.array(curtailing) - _device_costs(market, demand - available, done)
    )
    tests = [
        margin_tests(market, *pair) for pair in zip(replay.in_force.intervals, homes, strict=True)
    ]
    supply_cost = price * np.array([flow.import_kw for flow in flows])
    shed, curtailed = np.maximum(demand - consumption, 0), available - pv
    dlmp = np.array([interval.published.dlmp for interval in replay.in_force.intervals])
    limits = [() if i.is_stored else i.clear().limits for i in replay.in_force.intervals]
    by_interval = {
        **violations.columns,
        **_fairness(market, demand, consumption, done.power_kw, dlmp),
        **_forecast_errors(market, "day_ahead_", inputs.forecast, inputs.baseline),
        **_forecast_errors(market, "", replay.in_force.forecast, inputs.baseline),
        "interval_start": starts(period),
        "binding": [any(one.kind not in ("budget", "supply") for one in each) for each in limits],
        "reoptimised": replay.reoptimised,
        "not_optimal": replay.settlement.not_optimal,
        "demand_kw": demand.sum(axis=1),
        "pv_kw": available.sum(axis=1),
        "consumption_kw": consumption.sum(axis=1),
        "curtailed_kw": curtailed.sum(axis=1),
        "shed_kw": shed.sum(axis=1),
        "welfare": (value.sum(axis=1) - supply_cost) * period.hours,
        "wholesale_price": price,
        "mean_price": dlmp.mean(axis=1),
        "price_spread": np.ptp(dlmp, axis=1),
        "missing_readings": replay.settlement.missing.sum(axis=1),
        "device_kw": done.device_kw.sum(axis=1),
        "clipped_kw": done.clipped_kw.sum(axis=1),
        **_undelivered(market, inputs, done),
        "margins_kept": [float(len(each)) for each in tests],
        "margins_exceeded": [float(sum(is_exceeded for *_, is_exceeded in each)) for each in tests],
    }
    bills = replay.settlement.bills
    # A home that keeps its supplier also pays less there, or earns less, when a market moves it.
    paid = (bills.total + bills.supplier_amount).sum(axis=0)
    by_household = {
        "consumption_kwh": consumption.sum(axis=0) * period.hours,
        "pv_kwh": pv.sum(axis=0) * period.hours,
        "curtailed_kwh": curtailed.sum(axis=0) * period.hours,
        "shed_kwh": shed.sum(axis=0) * period.hours,
        "rebate": bills.rebate.sum(axis=0),
        "total": bills.total.sum(axis=0),
        "benefit": value.sum(axis=0) * period.hours - paid,
        "paid": paid,
    }
    return Score(
        by_interval,
        by_household,
        violations,
        [*chain(*limits)],
        [*chain(*tests)],
        flows[-1].positions,
    )


def _device_costs(market: LenientMarket, own_kw: Floats, done: Behaviour) -> Floats | float:
    """Money per hour, intervals by households: wear, needs not met, and the devices' tariff."""
    if market.fleet is None or done.devices is None:
        return 0.0
    rows, devices, rules = done.devices, market.fleet.devices, market.rules
    on_import, hours = import_tariff(rules), market.site.settings.interval_minutes / 60
    on_use = (rules.tariff - on_import) * rows.charge_kw
    running = np.where(devices.kind == "battery", devices.wear * rows.discharge_kw, on_use)
    imported_kw = np.maximum(own_kw + done.device_kw, 0) - np.maximum(own_kw, 0)
    return (
        market.device_kw(running + unmet_price(rules) * rows.unmet_kwh / hours)
        + on_import * imported_kw
    )


def _undelivered(market: LenientMarket, inputs: DayInputs, done: Behaviour) -> dict[str, Floats]:
    possible = lacking = heat = np.zeros_like(done.pv_kw[:, 0])
    if market.fleet and done.devices:
        possible, lacking = car_energy_kwh(market, inputs, done.devices)
        heat = done.devices.unmet_kwh[:, market.fleet.devices.of_kind("heat")].sum(axis=1)
    return {"car_possible_kwh": possible, "car_undelivered_kwh": lacking, "heat_unmet_kwh": heat}


def _fairness(
    market: LenientMarket, demand: Floats, consumption: Floats, power_kw: Floats, dlmp: Floats
) -> dict[str, Floats]:
    need, used, power = map(market.by_aggregator, (demand, consumption, power_kw))
    paid = dlmp + market.rules.tariff
    is_free = paid <= _NO_PRICE * market.rules.retail_price
    sizes = np.bincount(market.roster.aggregator)
    return {
        "jain_need": _jain(used, need * paid, need > 0, is_free),
        "jain_households": _jain(power, sizes * paid, power > _NO_POWER_KW, is_free),
    }


def _jain(amounts: Floats, divisors: Floats, members: Bools, is_free: Bools) -> Floats:
    """For each interval; NaN with fewer than two members, or with one that pays nothing."""
    shares = np.divide(amounts, divisors, out=np.zeros_like(amounts), where=members & ~is_free)
    count, squares = members.sum(axis=1), (shares**2).sum(axis=1)
    defined = (count >= 2) & (squares > 0) & ~(members & is_free).any(axis=1)
    undefined = np.full(len(count), np.nan)
    return np.divide(shares.sum(axis=1) ** 2, count * squares, out=undefined, where=defined)


def _forecast_errors(
    market: LenientMarket, prefix: str, forecast: Conditions, baseline: Conditions | None
) -> dict[str, Floats]:
    """Each aggregator's absolute error, added up. Homes without a reading are left out."""
    errors = {}
    for name in ("demand", "pv"):
        expected = getattr(forecast, f"{name}_kw")
        gaps = expected - (getattr(baseline, f"{name}_kw") if baseline else np.nan)
        total = np.abs(market.by_aggregator(np.nan_to_num(gaps))).sum(axis=1)
        errors[f"{prefix}{name}_error_kw"] = np.where(np.isnan(gaps).all(axis=1), np.nan, total)
    return errors


def of_members(market: Market, bills: pa.Table, days: pa.Table) -> pa.Table:
    """Without the homes that were members on no replayed day, whose 0 would water down a mean."""
    replayed = (date.fromisoformat(day["day"]) for day in days.to_pylist() if day["replayed"])
    was_member = np.any([market.roster.members_on(day) for day in replayed], axis=0)
    names = pa.array(market.roster.households).filter(was_member)
    return bills.filter(pc.field("household").isin(names))


def score_tables(
    market: LenientMarket,
    score: Score,
    no_market: Score,
    hours: float,
    labels: dict[str, str],
    reliefs: Iterable[Relief] = (),
) -> Tables:
    """One policy's `outcomes` for a day, and that day's part of `bills` and `elements`."""

    def labelled(count: int) -> dict[str, pa.Array]:
        return {name: pa.repeat(text, count) for name, text in labels.items()}

    tight, owner = no_market.violations.violated, market.roster.aggregator
    distances = np.array([market.feeder.buses[bus].distance_ohm for bus in market.buses], float)
    ours, theirs = dict(score.by_household), no_market.by_household
    bills = {
        "household": market.roster.households,
        "aggregator": pick(market.aggregators, owner),
        "bus": pick(market.buses, owner),
        "distance_ohm": np.where(np.isfinite(distances), distances, np.nan)[owner],
        "bill_change": ours.pop("paid") - theirs["paid"],
        "benefit_change": ours["benefit"] - theirs["benefit"],
    }
    found = element_rows(market, score.violations, score.limits, score.margins, reliefs, hours)
    rows = [row | labels for row in found]
    return {
        "outcomes": OUTCOMES.build({**score.by_interval, "tight": tight, **labelled(len(tight))}),
        "bills": BILLS.build({**ours, **bills, **labelled(len(owner))}),
        "elements": ELEMENTS.build({n: [row[n] for row in rows] for n in ELEMENTS.schema.names}),
    }
