"""What a schedule is made for: the rest of the day, and a look-ahead past midnight."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import datetime, timedelta
from functools import cached_property, partial

import numpy as np

from fairfeeder.core.arrays import Floats
from fairfeeder.core.devices.model import Needs, Schedule
from fairfeeder.core.devices.worth import stored_worth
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
    find_worth: Callable[[Conditions], Floats]
    """From the look-ahead."""

    @cached_property
    def needs_to_plan_for(self) -> Needs:
        return replace(self.needs, worth=self.find_worth(self.look_ahead))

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
        later, stays = schedule[count:], needs.sessions
        # What is left for after the look-ahead, less what the charger can give by then.
        beyond = np.maximum(stays.departure - len(needs), 0) * needs.interval_hours
        had_kwh = later.stored_kwh[-1, stays.device] - (
            0 if stays.delivered_kwh is None else stays.delivered_kwh
        )
        lack_kwh = stays.energy_kwh - had_kwh - beyond * fleet.devices.power_kw[stays.device]
        unmet_kwh = later.unmet_kwh.copy()
        np.add.at(unmet_kwh[-1], stays.device, np.maximum(lack_kwh, 0) * (beyond > 0))
        return DeviceRows.of(fleet.devices, needs, schedule)[:count], Scheduling(
            self.period[:count],
            self.sessions,
            needs.sessions.energy_kwh,
            LookAhead(
                ahead.period, later.power_kw, later.stored_kwh, dlmp[count:], ahead.price, unmet_kwh
            ),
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
    ) -> DeviceHorizon:
        """From interval `first` of the day's forecast on, at whose start the `state` holds."""
        site, fleet, period = self.site, self.sources.fleet, horizon_period(day.period[first:])
        state, log = state or DeviceState.initial(fleet, period), self.sessions(day.period[first:])
        heat_kw = heat_forecast(site, self.sources, period, self.as_of)
        needs, sessions = needs_of(fleet, state, period, log, heat_kw)
        look_ahead = partial(pull_look_ahead, site, self.forecasters, day, self.as_of)
        return DeviceHorizon(period, needs, sessions, look_ahead, partial(self.worth_after, day))

    def worth_after(self, day: Conditions, look_ahead: Conditions) -> Floats:
        """Of what batteries hold as the look-ahead ends, if two more days go as tomorrow will."""
        devices, rules = self.sources.fleet.devices, self.site.settings.rules()
        if not devices.gives_back.any():
            return np.zeros((1, len(devices)))
        afternoon = pull_look_ahead(self.site, self.forecasters, day, self.as_of, afternoon=True)
        parts = [afternoon, look_ahead] * 2
        prices = np.concatenate([part.price for part in parts])
        net_kw = np.vstack([part.demand_kw - part.pv_kw for part in parts])
        return stored_worth(devices, day.period.hours, prices, net_kw, rules)


def horizon_period(rest_of_day: Period) -> Period:
    return rest_of_day.shifted(0, len(rest_of_day) + LOOK_AHEAD_MINUTES // rest_of_day.minutes)


def heat_forecast(site: Site, sources: DeviceSources, period: Period, as_of: datetime) -> Floats:
    with suppress(FairfeederError):
        return sources.heat_kw(sources.heat_forecast, period, as_of)
    # The source may end at midnight, and then tomorrow morning is taken to be like today's.
    day = site.period(site.day_of(period.start))
    today = sources.heat_kw(sources.heat_forecast, day, as_of)
    return np.vstack([today, today])[day.index(period.start) :][: len(period)]


def pull_look_ahead(
    site: Site, sources: Sources, day: Conditions, as_of: datetime, afternoon: bool = False
) -> Conditions:
    """The next morning, or afternoon. What is not known at `as_of` is as at that time of `day`.

    A price file may hold tomorrow's prices already, but none is used before its gate closure.
    """
    period = horizon_period(day.period)[len(day.period) :]
    same_hours = day[-len(period) :] if afternoon else day[: len(period)]
    period = period.shifted(len(period) * afternoon, len(period))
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
