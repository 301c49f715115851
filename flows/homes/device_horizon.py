"""What a schedule is made for: the rest of the day, and a look-ahead past midnight."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import datetime, timedelta
from functools import cached_property, partial

import numpy as np

from fairfeeder.core.arrays import Floats
from fairfeeder.core.devices.model import Needs, Schedule
from fairfeeder.core.errors import FairfeederError
from fairfeeder.flows.homes.device_sources import DeviceSources
from fairfeeder.flows.homes.device_state import DeviceState, needs_of
from fairfeeder.flows.site.inputs import Sources, pull_forecasts
from fairfeeder.flows.site.loading import Site
from fairfeeder.flows.stored.schedules import DeviceRows, LookAhead, Scheduling
from fairfeeder.forecasts.conditions import Conditions
from fairfeeder.forecasts.devices import Fleet
from fairfeeder.forecasts.sessions import SessionLog
from fairfeeder.readers.timegrid import Period
from fairfeeder.storage.device_reports import DeviceReport

LOOK_AHEAD_MINUTES = 12 * 60
"""Six in ten charging sessions cross midnight, and nearly all of those have ended by noon."""


@dataclass(frozen=True)
class DeviceHorizon:
    """All that a plan needs to know of the devices."""

    period: Period
    needs: Needs
    sessions: SessionLog
    """Those of `needs`, in its order."""
    pull_look_ahead: Callable[[], Conditions]

    @cached_property
    def look_ahead(self) -> Conditions:
        """Pulled when first asked for, since most checks lead to no plan."""
        return self.pull_look_ahead()

    def scheduled(
        self, fleet: Fleet, schedule: Schedule, dlmp: Floats
    ) -> tuple[DeviceRows, Scheduling]:
        """A schedule and its prices, split into what is published and what is only assumed."""
        needs, ahead = self.needs, self.look_ahead
        count = len(self.period) - len(ahead.period)
        later = schedule[count:]
        return DeviceRows.of(fleet.devices, needs, schedule)[:count], Scheduling(
            self.period[:count],
            self.sessions,
            needs.sessions.energy_kwh,
            needs.initial_kwh if needs.final_kwh is None else needs.final_kwh,
            LookAhead(ahead.period, later.power_kw, later.stored_kwh, dlmp[count:], ahead.price),
        )


@dataclass(frozen=True)
class KnownDevices:
    """What is known of the devices' needs at a moment, in operation or in a backtest."""

    site: Site
    sources: DeviceSources
    forecasters: Sources
    as_of: datetime
    reports: Sequence[DeviceReport] = ()

    def sessions(self, rest_of_day: Period) -> SessionLog:
        return self.sources.sessions(horizon_period(rest_of_day), self.as_of, self.reports)

    def horizon(
        self,
        day: Conditions,
        first: int,
        state: DeviceState | None,
        final_kwh: Floats | None = None,
    ) -> DeviceHorizon:
        """From interval `first` of the day's forecast on, at whose start the `state` holds."""
        site, fleet, period = self.site, self.sources.fleet, horizon_period(day.period[first:])
        state, log = state or DeviceState.initial(fleet, period), self.sessions(day.period[first:])
        heat_kw = heat_forecast(site, self.sources, period, self.as_of)
        needs, sessions = needs_of(fleet, state, period, log, heat_kw, final_kwh)
        look_ahead = partial(pull_look_ahead, site, self.forecasters, day, self.as_of)
        return DeviceHorizon(period, needs, sessions, look_ahead)


def horizon_period(rest_of_day: Period) -> Period:
    return rest_of_day.shifted(0, len(rest_of_day) + LOOK_AHEAD_MINUTES // rest_of_day.minutes)


def heat_forecast(site: Site, sources: DeviceSources, period: Period, as_of: datetime) -> Floats:
    with suppress(FairfeederError):
        return sources.heat_kw(sources.heat_forecast, period, as_of)
    # The source may end at midnight, and then tomorrow morning is taken to be like today's.
    day = site.period(site.day_of(period.start))
    today = sources.heat_kw(sources.heat_forecast, day, as_of)
    return np.vstack([today, today])[day.index(period.start) :][: len(period)]


def pull_look_ahead(site: Site, sources: Sources, day: Conditions, as_of: datetime) -> Conditions:
    """The next morning. Whatever is not known at `as_of` is as at the same time of `day`.

    A price file may hold tomorrow's prices already, but none is used before its gate closure.
    """
    period = horizon_period(day.period)[len(day.period) :]
    same_hours = day[: len(period)]
    found = Conditions(period, same_hours.demand_kw, same_hours.pv_kw, same_hours.price)
    tomorrow = site.day_of(day.period.start) + timedelta(days=1)
    for quantity, source in sources.forecasts.items():
        if quantity == "price" and as_of < site.gate_closure(tomorrow):
            continue
        with suppress(FairfeederError):
            alone = pull_forecasts(replace(sources, forecasts={quantity: source}), period, as_of)
            name = quantity if quantity == "price" else f"{quantity}_kw"
            found = replace(found, **{name: getattr(alone, name)})
    return found
