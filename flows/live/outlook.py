"""A day's plan in force, as the guard needs it at any moment."""

import math
from dataclasses import dataclass, replace
from datetime import date
from functools import cached_property

import numpy as np

from fairfeeder.core.arrays import Bools, Floats
from fairfeeder.core.grid import PowerFlow
from fairfeeder.core.guard.sensing import Expected
from fairfeeder.core.guard.voltages import VoltageFit, fit_voltages
from fairfeeder.flows.homes.offer import Offer, offer_in
from fairfeeder.flows.homes.sources import open_sources
from fairfeeder.flows.planning.past_errors import ErrorReader, PastErrors
from fairfeeder.flows.site.loading import Site
from fairfeeder.flows.site.market import Market
from fairfeeder.flows.stored.plan import Plan
from fairfeeder.flows.stored.recall import recall_day
from fairfeeder.readers.tables.names import fold
from fairfeeder.storage.in_force import day_ahead_in_force

VOLTAGE_SPAN = 0.2
"""A voltage this far from nominal is a fault of the meter, or of its unit."""
_LOW_VOLTAGE_KV = 1.0
_ROOT_3 = math.sqrt(3)


@dataclass(frozen=True, eq=False)
class Outlook:
    day: date
    market: Market
    plan: Plan

    @cached_property
    def places(self) -> dict[str, int]:
        """Of each household, by its folded name."""
        return {fold(name): at for at, name in enumerate(self.market.roster.households)}

    @cached_property
    def device_places(self) -> dict[str, int]:
        fleet = self.market.fleet
        return {fold(name): at for at, name in enumerate(fleet.names if fleet else ())}

    def offer(self, at: int) -> Offer:
        """With the limits that homes fall back on."""
        interval = self.plan.intervals[at]
        limits = interval.envelop()
        return replace(
            offer_in(interval),
            device_limit_kw=limits.device_limit_kw,
            import_limit_kw=limits.import_limit_kw,
            export_limit_kw=limits.export_limit_kw,
        )

    def expected(self, at: int, seen_pv_kw: Floats) -> Expected:
        """`seen_pv_kw` is the most that each roof has been seen to give."""
        plan, roster = self.plan, self.market.roster
        interval, limits = plan.intervals[at], plan.intervals[at].envelop()
        count = len(self.device_places)
        power_kw = plan.devices.power_kw[at : at + 2] if plan.devices else np.zeros((1, count))
        power_kw, published = np.nan_to_num(power_kw), interval.published
        rated_kw = np.where(np.isnan(roster.inverter_kva), roster.pv_kwp, roster.inverter_kva)
        known_kw = np.fmax(
            np.fmax(plan.forecast.pv_kw.max(axis=0), roster.highest_pv_kw), seen_pv_kw
        )
        is_day = plan.forecast.pv_kw[max(at - 1, 0) : at + 2].any()
        return Expected(
            replace(interval.households, demand_kw=published.consumption_kw, pv_kw=published.pv_kw),
            power_kw[0],
            power_kw[-1],
            limits.device_limit_kw,
            limits.export_limit_kw,
            np.where(np.isnan(rated_kw), known_kw, rated_kw) * is_day,
        )

    @cached_property
    def _terminal_pu(self) -> Floats:
        """By aggregator: the nominal voltage across its terminals, which may be two phases."""
        market, grid = self.market, self.market.grid
        idle_pu = np.real(grid.shares.T @ np.abs(grid.no_load_terminals))
        found = []
        for bus, size_pu in zip(market.buses, idle_pu.tolist(), strict=True):
            usual = (*market.feeder.buses[bus].nominal_across.values(), 1.0, _ROOT_3, 2.0)
            found.append(min(usual, key=lambda pu: abs(pu - size_pu)))
        return np.array(found)

    @cached_property
    def nominal_v(self) -> Floats:
        """By household. NaN behind a transformer that the model leaves out."""
        kv = np.array([self.market.feeder.buses[bus].nominal_kv for bus in self.market.buses])
        volts = np.where(kv <= _LOW_VOLTAGE_KV, 1000 * kv / _ROOT_3 * self._terminal_pu, np.nan)
        return volts[self.market.roster.aggregator]

    def fit(self, flow: PowerFlow, voltage_v: Floats, head_v: float | None) -> VoltageFit | None:
        """`flow` is the model's at the powers that were read with these voltages."""
        grid, owner = self.market.grid.at(flow.positions), self.market.roster.aggregator
        model_pu, idle_pu = (
            (np.real(grid.shares.T @ np.abs(each.terminal_voltage)) / self._terminal_pu)[owner]
            for each in (flow, grid.base_case)
        )
        source = next((bus for bus in self.market.feeder.buses.values() if bus.is_source), None)
        head_gap_pu = 0.0
        if head_v and source:
            head_pu = per_unit(np.array(head_v), np.array(1000 * source.nominal_kv / _ROOT_3))
            source_pu = np.abs(flow.phasors[grid.supply_voltage_rows]).mean()
            head_gap_pu = float(np.nan_to_num(head_pu - source_pu))
        return fit_voltages(per_unit(voltage_v, self.nominal_v), model_pu, idle_pu, head_gap_pu)

    def margins_kw(
        self, at: int, is_silent: Bools, errors: PastErrors | None
    ) -> tuple[Floats, Floats]:
        """By how much the silent homes may draw more than planned, and less, by household.

        Their past errors are added up before the quantile is taken, since not all miss at once.
        """
        confidence, nothing = self.market.site.settings.margins.confidence, 0.0 * is_silent
        if errors is None or confidence is None or not is_silent.any():
            return nothing, nothing
        if (rows := errors.rows_like(int(self.plan.forecast.period.edges[at]), 5)) is None:
            return nothing, nothing
        demand_kw, pv_kw = errors.errors_kw(rows)
        errors_kw = (demand_kw - pv_kw) * is_silent
        weights = errors_kw.std(axis=0) + 1e-9 * is_silent
        less_kw, more_kw = np.quantile(errors_kw.sum(axis=1), [1 - confidence, confidence])
        return max(more_kw, 0) * weights / weights.sum(), max(-less_kw, 0) * weights / weights.sum()


def per_unit(voltage_v: Floats, nominal_v: Floats) -> Floats:
    """A meter may give the voltage to neutral or between phases. NaN if it is near neither."""
    found = np.full(np.shape(voltage_v), np.nan)
    for factor in (1 / _ROOT_3, _ROOT_3, 1.0):
        pu = voltage_v / (factor * nominal_v)
        found = np.where(np.abs(pu - 1) <= VOLTAGE_SPAN, pu, found)
    return found


def read_outlook(site: Site, day: date) -> Outlook | None:
    """None if no plan is in force."""
    if (day_ahead := day_ahead_in_force(site.store, day)) is None:
        return None
    stored = recall_day(site, day_ahead)
    return Outlook(day, stored.market, stored.in_force)


def read_errors(outlook: Outlook) -> PastErrors | None:
    """Those that the day's margins are made from. None where the site keeps no margins."""
    market = outlook.market
    if market.site.settings.margins.confidence is None:
        return None
    return ErrorReader(market, open_sources(market.site, market.roster)).before(outlook.day)
