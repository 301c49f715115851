"""What the devices have done: the schedules in force, corrected by readings and homes' reports."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from datetime import date, datetime, timedelta

import numpy as np
import pyarrow as pa

from fairfeeder.core.arrays import Floats
from fairfeeder.core.devices.model import Devices
from fairfeeder.core.errors import InputError, Problem
from fairfeeder.flows.homes.device_horizon import KnownDevices
from fairfeeder.flows.homes.device_sources import DeviceSources, open_device_sources
from fairfeeder.flows.homes.device_state import LONGEST_STAY_SECONDS, DeviceState
from fairfeeder.flows.homes.requests import counting
from fairfeeder.flows.site.inputs import Sources, source_context
from fairfeeder.flows.site.loading import Site
from fairfeeder.flows.site.market import Market, attempt, site_fleet
from fairfeeder.flows.stored.schedules import DeviceRows
from fairfeeder.forecasts.interface import SourceContext
from fairfeeder.forecasts.sessions import SessionLog
from fairfeeder.readers.timegrid import DAY, Period
from fairfeeder.storage.device_reports import DeviceReport, read_reports
from fairfeeder.storage.in_force import Overlay, standing_plans
from fairfeeder.storage.matrices import matrices

_LEVELS_FOLLOWED_SECONDS = 2 * DAY
"""Longer ago, a level that was off has been taken into a plan already."""
_REPORTS_KEPT = timedelta(days=35)
"""As far as sessions are expected from, and a week for one that is announced."""
_AS_PLANNED_KW = 1e-3
_COLUMNS = tuple(field.name for field in fields(DeviceRows))


class DevicePast:
    def __init__(self, site: Site, sources: DeviceSources, household_count: int) -> None:
        self._site, self.sources, self._household_count = site, sources, household_count
        self._days: dict[date, pa.Table] = {}
        self._planned: set[date] = set()
        _, self.feed_kw = sources.fleet.ratings_kw(household_count)

    def power_kw(self, period: Period, as_of: datetime) -> Floats:
        """Intervals by households: as measured, or else as scheduled, or else 0."""
        power_kw = self.sources.measured_kw(period, as_of)
        if np.isnan(power_kw).any():
            power_kw = np.where(np.isnan(power_kw), self._scheduled(period).power_kw, power_kw)
        devices = self.sources.fleet.devices
        return devices.by_household(np.nan_to_num(power_kw), self._household_count)

    def state(
        self, horizon: Period, as_of: datetime, log: SessionLog, reports: Sequence[DeviceReport]
    ) -> DeviceState:
        """At the horizon's start, which may be after `as_of`: the schedule bridges the time."""
        start = horizon.first_second
        longest = start - log.during(start, start).arrival.min(initial=start)
        seconds = min(max(longest, _LEVELS_FOLLOWED_SECONDS), LONGEST_STAY_SECONDS)
        count = int(np.ceil(seconds / horizon.seconds))
        past = horizon.shifted(-count, count)
        planned, measured_kw = self._scheduled(past), self.sources.measured_kw(past, as_of)
        need_kw = self.sources.heat_kw(self.sources.heat_measured, past, as_of)
        level_kwh = self._level(past, planned, measured_kw, need_kw, reports)
        power_kw = np.where(np.isnan(measured_kw), planned.power_kw, measured_kw)
        # A car whose member asked the plan for energy got none while the plan did not know it.
        waiting = {each.device for each in reports if each.departure and each.departure > past.end}
        was_planned = [self._site.day_of(start) in self._planned for start in past.starts]
        has_rested = np.outer(was_planned, [name in waiting for name in self.sources.fleet.names])
        return DeviceState(level_kwh, past, np.where(has_rested, np.nan_to_num(power_kw), power_kw))

    def _level(
        self,
        past: Period,
        planned: DeviceRows,
        measured_kw: Floats,
        need_kw: Floats,
        reports: Sequence[DeviceReport],
    ) -> Floats:
        """Follow each store through the past from its first planned level, or its last reported."""
        fleet = self.sources.fleet
        devices, level = fleet.devices, np.full(len(fleet), np.nan)
        reported = _reported_levels(fleet.names, past, reports)
        is_observed = np.zeros(len(fleet), bool)
        for row in range(len(past)):
            one = planned[row : row + 1]
            # Until something is observed of a store, the plan in force knows best.
            level = np.where(is_observed | np.isnan(one.start_kwh[0]), level, one.start_kwh[0])
            change = _change_kwh(devices, past.hours, level, one, measured_kw[row], need_kw[row])
            level = level + change
            is_observed |= ~np.isnan(level) & ~(np.isnan(measured_kw[row]) & np.isnan(need_kw[row]))
            for device, (stored_kwh, share_left) in reported.get(row, {}).items():
                level[device], is_observed[device] = stored_kwh + share_left * change[device], True
            level = np.clip(level, 0, devices.capacity_kwh)
        if np.isnan(level[devices.keeps_level]).any():
            level = np.where(np.isnan(level), self._last_level(past, reports), level)
        return level

    def _last_level(self, past: Period, reports: Sequence[DeviceReport]) -> Floats:
        """After days with no plan, a store is where the last plan or report left it."""
        fleet, first = self.sources.fleet, self._site.day_of(past.start)
        level, since = fleet.initial_kwh.copy(), -np.inf
        if earlier := [day for day in self._site.store.days("day-ahead") if day <= first]:
            period = self._site.period(max(earlier))
            stored_kwh = self._scheduled(period).stored_kwh[len(period) - 1]
            level, since = np.where(np.isnan(stored_kwh), level, stored_kwh), period.first_second
        for report in reports:
            is_newer = since <= report.reported_at.timestamp() < past.first_second
            if is_newer and report.stored_kwh is not None and report.device in fleet.names:
                level[fleet.names.index(report.device)] = report.stored_kwh
        return np.clip(level, 0, fleet.devices.capacity_kwh)

    def _scheduled(self, period: Period) -> DeviceRows:
        """NaN where no plan is in force."""
        first, last = self._site.day_of(period.start), self._site.day_of(period.end)
        days = (first + timedelta(offset) for offset in range((last - first).days + 1))
        rows = pa.concat_tables([self._in_force(day) for day in days])
        return DeviceRows(*matrices(rows, period, "device", self.sources.fleet.names, *_COLUMNS))

    def _in_force(self, day: date) -> pa.Table:
        if day not in self._days:
            minutes = self._site.settings.interval_minutes
            plans = standing_plans(self._site.store, day)
            plans = [run for run in plans if run.record.interval_minutes == minutes]
            self._days[day] = Overlay(plans).read("devices")
            self._planned |= {day} if plans else set()
        return self._days[day]


@dataclass(frozen=True)
class LiveDevices(KnownDevices):
    """The devices as operation knows them: from the store, the sources and the homes' reports."""

    @classmethod
    def open(cls, market: Market, forecasters: Sources, as_of: datetime) -> LiveDevices | None:
        if market.fleet is None:
            return None
        site, problems = market.site, list[Problem]()
        context = source_context(site, market.roster)
        sources = open_device_sources(site, market.fleet, context, problems)
        if problems:
            raise InputError(problems)
        reports = counting(market, read_reports(site.store, as_of - _REPORTS_KEPT, as_of), as_of)
        return cls(site, sources, forecasters, as_of, reports)

    def state(self, rest_of_day: Period) -> DeviceState:
        past = DevicePast(self.site, self.sources, self.forecasters.household_count)
        return past.state(rest_of_day, self.as_of, self.sessions(rest_of_day), self.reports)


def _change_kwh(
    devices: Devices,
    hours: float,
    level: Floats,
    planned: DeviceRows,
    measured_kw: Floats,
    need_kw: Floats,
) -> Floats:
    """Of each store in one interval; 0 where nothing is known of it."""
    is_off_plan = ~np.isnan(measured_kw) & ~(
        np.abs(measured_kw - planned.power_kw[0]) < _AS_PLANNED_KW
    )
    charge_kw = np.where(is_off_plan, np.maximum(measured_kw, 0), planned.charge_kw[0])
    discharge_kw = np.where(is_off_plan, np.maximum(-measured_kw, 0), planned.discharge_kw[0])
    need_kw = np.where(np.isnan(need_kw), planned.need_kw[0], need_kw)
    return np.nan_to_num(
        devices.level_after(hours, level, charge_kw, discharge_kw, need_kw) - level
    )


def _reported_levels(
    names: Sequence[str], past: Period, reports: Sequence[DeviceReport]
) -> dict[int, dict[int, tuple[float, float]]]:
    """By interval and device: the last level reported, and the share of the interval left then."""
    places, found = {name: at for at, name in enumerate(names)}, dict[int, dict]()
    for report in reports:
        position = (report.reported_at.timestamp() - past.first_second) / past.seconds
        if report.stored_kwh is not None and report.device in places and 0 < position <= len(past):
            row = int(np.ceil(position)) - 1
            found.setdefault(row, {})[places[report.device]] = report.stored_kwh, row + 1 - position
    return found


def open_device_past(
    site: Site, context: SourceContext, problems: list[Problem]
) -> DevicePast | None:
    """For the devices file as it is now. None for a site without devices."""
    fleet = attempt(problems, site_fleet, site, context.roster)
    if not fleet:
        return None
    sources = open_device_sources(site, fleet, context, problems)
    return DevicePast(site, sources, len(context.roster.households))
