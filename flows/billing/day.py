"""Settlement in memory: from a day's plans and readings to its bills."""

from dataclasses import dataclass, replace

import numpy as np

from fairfeeder.core.arrays import Bools, Floats, Ints
from fairfeeder.core.errors import InputError, PowerFlowError
from fairfeeder.core.grid import PowerFlow
from fairfeeder.core.market.terms import Households
from fairfeeder.core.settlement import Bills, Position, rebate_shares, settle
from fairfeeder.flows.billing.metered_feeder import feeder_columns
from fairfeeder.flows.homes.offer import offered_prices
from fairfeeder.flows.site.market import Market
from fairfeeder.flows.stored.plan import Plan
from fairfeeder.flows.stored.tabulate import Tables, household_keys, repeated, starts
from fairfeeder.forecasts.conditions import Conditions
from fairfeeder.forecasts.sources.auction import in_the_next_auction
from fairfeeder.readers.timegrid import Period
from fairfeeder.storage.tables import OPERATOR, SETTLEMENT


@dataclass(frozen=True)
class Placement:
    """Where each household that is billed stands in the day's plans."""

    household: Ints
    """Its index in the plans, or -1 if they were made without it."""
    aggregator: Ints
    """The planned aggregator whose prices it pays."""

    @classmethod
    def as_planned(cls, market: Market) -> Placement:
        return cls(np.arange(len(market.roster.households)), market.roster.aggregator)

    def arrange(self, planned: Floats) -> Floats:
        """From the plans' households to the billed ones, with 0 for those not planned."""
        return np.where(self.household >= 0, planned[:, self.household], 0.0)


@dataclass(frozen=True)
class Estimates:
    """What stands in for missing readings. Intervals by households; NaN leaves it to the plan."""

    demand_kw: Floats
    pv_kw: Floats
    never_read: Bools
    """By household. Such a one is not billed."""


@dataclass(frozen=True)
class Energy:
    """What is billed, in kWh. Intervals by households."""

    consumption_kwh: Floats
    import_kwh: Floats
    export_kwh: Floats
    missing: Bools
    """Where there is no reading."""
    estimated: Bools
    """Where an estimate is billed: ours for a missing reading, or the meter file's own."""


@dataclass(frozen=True)
class Settlement:
    period: Period
    households: Position
    """At the prices that are billed."""
    operator: Position
    bills: Bills
    energy: Energy
    shares: Floats
    """Of the operator's surplus, by household."""
    day_ahead_dlmp: Floats
    real_time_dlmp: Floats
    """The plans' own prices, before the cap, the floor and the wholesale fallback."""
    not_optimal: Bools
    """By interval: whether the day-ahead plan or the plan in force is not optimal."""
    feeder: dict[str, np.ndarray]
    """By interval: the state that the readings put the feeder in, as columns of `operator`."""

    @property
    def missing(self) -> Bools:
        return self.energy.missing


def bill_day(
    market: Market,
    day_ahead: Plan,
    in_force: Plan,
    readings: Conditions,
    placement: Placement | None = None,
    estimates: Estimates | None = None,
    at_wholesale: Bools | None = None,
    callable_kwh: Floats | float = 0.0,
) -> Settlement:
    """Bill the market's households, which are those of the plans unless `placement` is given.

    `callable_kwh` is by household: what its batteries kept for the guard.
    """
    period, billing = day_ahead.forecast.period, market.site.settings.billing
    placement = placement or Placement.as_planned(market)
    is_billed = market.roster.members_on(market.site.day_of(period.start))
    if estimates:
        is_billed &= ~estimates.never_read
    energy = _energy(market, in_force, readings, placement, estimates, is_billed)
    plans = day_ahead, in_force
    dlmps = [_published(plan, "dlmp")[:, placement.aggregator] for plan in plans]
    first_price, last_price = (
        offered_prices(plan.intervals, billing, placement.aggregator, at_wholesale)
        for plan in plans
    )
    planned_kwh = placement.arrange(_published(day_ahead, "power_kw")) * period.hours * is_billed
    net_kwh = energy.import_kwh - energy.export_kwh
    households = Position(planned_kwh, first_price, net_kwh, last_price)

    # Devices draw no reactive power, so it follows the rest of the demand.
    device_kw = placement.arrange(
        _planned_demand_kw(in_force) - _published(in_force, "consumption_kw")
    )
    reactive_demand_kw = (
        np.maximum(energy.consumption_kwh / period.hours - device_kw, 0) * is_billed
    )
    agents = market.agents(
        reactive_demand_kw, np.maximum(energy.consumption_kwh - net_kwh, 0) / period.hours
    )
    for at, planned in enumerate(interval.households for interval in in_force.intervals):
        if planned.inverter_kva is not None and (own_kva := agents[at].inverter_kva) is not None:
            rated_kva = np.maximum(own_kva, placement.arrange(planned.inverter_kva[None])[0])
            agents[at] = replace(agents[at], inverter_kva=rated_kva)
        if planned.phase_kw is not None:
            agents[at] = replace(agents[at], phase_kw=placement.arrange(planned.phase_kw.T).T)
    flows = _metered_flows(market, in_force, net_kwh / period.hours, agents)
    # Net of what the feeder would draw with no households.
    taken_kw = np.array([flow.import_kw - market.base_import_at(flow.positions) for flow in flows])
    # An hour of the next auction was planned at an estimate, at which nothing was bought.
    # The local part of a price is reckoned from the wholesale price that it was built on.
    is_newest = in_the_next_auction(period) | billing.is_local
    wholesale = np.where(is_newest, in_force.forecast.price, day_ahead.forecast.price)
    operator = Position(
        day_ahead_kwh=_bought_kw(market, day_ahead) * period.hours,
        day_ahead_price=wholesale,
        actual_kwh=taken_kw * period.hours,
        real_time_price=np.where(np.isnan(readings.price), wholesale, readings.price),
    )
    shares = rebate_shares(billing.rebate, energy.import_kwh + energy.export_kwh, is_billed)
    reserve = market.site.settings.guard.reserve_price * callable_kwh * is_billed
    bills = settle(households, operator, billing.rule, shares, reserve)
    failed = np.any([_published(plan, "status") != "optimal" for plan in plans], axis=0)
    gross_kw = (2 * energy.consumption_kwh - net_kwh).sum(axis=1) / period.hours
    feeder = feeder_columns(market, flows, gross_kw)
    return Settlement(
        period, households, operator, bills, energy, shares, dlmps[0], dlmps[1], failed, feeder
    )


def _published(plan: Plan, name: str) -> np.ndarray:
    """One attribute of what was published, with the intervals first."""
    return np.array([getattr(interval.publish(), name) for interval in plan.intervals])


def _planned_demand_kw(plan: Plan) -> Floats:
    """What a demand meter would read: it sees devices too."""
    return _published(plan, "power_kw") + _published(plan, "pv_kw")


def expects_pv(market: Market, in_force: Plan, readings: Conditions, placement: Placement) -> Bools:
    """By household: whether it has PV, so that the want of a PV reading is a missing reading."""
    has_pv = placement.arrange(in_force.forecast.pv_kw).sum(axis=0) > 0
    has_pv |= (readings.pv_kw > 0).any(axis=0)
    if market.site.settings.measurements.pv:
        has_pv |= market.roster.pv_kwp > 0
    return has_pv


def _energy(
    market: Market,
    in_force: Plan,
    readings: Conditions,
    placement: Placement,
    estimates: Estimates | None,
    is_billed: Bools,
) -> Energy:
    demand, pv = readings.demand_kw, readings.pv_kw
    missing = np.isnan(demand) | (np.isnan(pv) & expects_pv(market, in_force, readings, placement))
    if estimates:
        demand, pv = filled(demand, estimates.demand_kw), filled(pv, estimates.pv_kw)
    demand = filled(demand, placement.arrange(_planned_demand_kw(in_force)))
    net = demand - filled(pv, placement.arrange(_published(in_force, "pv_kw")))
    imported, exported = np.maximum(net, 0), np.maximum(-net, 0)
    if readings.import_kw is not None and readings.export_kw is not None:
        # A home may both take and give within one interval, which only its own meter sees.
        is_metered = ~np.isnan(readings.import_kw + readings.export_kw)
        imported = np.where(is_metered, readings.import_kw, imported)
        exported = np.where(is_metered, readings.export_kw, exported)
        missing &= ~is_metered
    estimated = missing if readings.estimated is None else missing | readings.estimated
    billed_hours = readings.period.hours * is_billed
    is_member = market.roster.members_on(market.site.day_of(readings.period.start))
    kwh = demand * billed_hours, imported * billed_hours, exported * billed_hours
    return Energy(*kwh, missing=missing & is_member, estimated=estimated & is_billed)


def filled(values: Floats, stand_ins: Floats) -> Floats:
    return np.where(np.isnan(values), stand_ins, values)


def _bought_kw(market: Market, day_ahead: Plan) -> Floats:
    # Net of the plan's own base, since the feeder's model may have changed since.
    base_kw = np.nan_to_num(_published(day_ahead, "base_import_kw"), nan=market.base_import_kw)
    bought_kw = _published(day_ahead, "import_kw") - base_kw
    return filled(bought_kw, _published(day_ahead, "power_kw").sum(axis=1))


def _metered_flows(
    market: Market, plan: Plan, power: Floats, agents: list[Households]
) -> list[PowerFlow]:
    period, flows = plan.forecast.period, market.flows(power, agents, plan.positions_before(0))
    found = []
    for i in range(len(period)):
        try:
            found.append(next(flows))
        except PowerFlowError:
            largest = int(np.abs(power[i]).argmax())
            message = (
                f"The feeder cannot carry the readings for {period.label(i)}, "
                f"{power[i].sum():,.0f} kW in all. The largest is "
                f"{power[i, largest]:,.1f} kW, at {market.roster.households[largest]}."
            )
            fix = "Check their unit, and look for a faulty meter."
            raise InputError(market.site.problem("measurements", message, fix)) from None
    return found


def settlement_tables(market: Market, settlement: Settlement) -> Tables:
    period, homes, bills = settlement.period, settlement.households, settlement.bills
    energy, rules = settlement.energy, market.site.settings.market
    tariffed_kwh = energy.import_kwh if rules.tariff_on == "import" else energy.consumption_kwh
    matrices = {
        "day_ahead_amount": bills.day_ahead_amount,
        "real_time_amount": bills.real_time_amount,
        "rebate": bills.rebate,
        "reserve": bills.reserve,
        "total": bills.total,
        "day_ahead_kwh": homes.day_ahead_kwh,
        "day_ahead_dlmp": settlement.day_ahead_dlmp,
        "metered_kwh": np.where(energy.missing, np.nan, homes.actual_kwh),
        "billed_kwh": homes.actual_kwh,
        "real_time_dlmp": settlement.real_time_dlmp,
        "reading_missing": energy.missing,
        "not_optimal": np.repeat(settlement.not_optimal, len(market.roster.households)),
        "import_kwh": energy.import_kwh,
        "export_kwh": energy.export_kwh,
        "estimated": energy.estimated,
        "billed_price": homes.real_time_price,
        "billed_day_ahead_price": homes.day_ahead_price,
        "tariff_kwh": tariffed_kwh,
    }
    billed = {
        **household_keys(market, period),
        "aggregator": repeated(market.aggregators, period, market.roster.aggregator),
        **{name: matrix.ravel() for name, matrix in matrices.items()},
    }
    operator = {
        "interval_start": starts(period),
        "planned_import_kwh": settlement.operator.day_ahead_kwh,
        "day_ahead_price": settlement.operator.day_ahead_price,
        "actual_import_kwh": settlement.operator.actual_kwh,
        "real_time_price": settlement.operator.real_time_price,
        "cost": bills.operator_cost,
        "surplus": bills.operator_surplus,
        "missing_readings": energy.missing.sum(axis=1),
        **settlement.feeder,
    }
    return {"settlement": SETTLEMENT.build(billed), "operator": OPERATOR.build(operator)}
