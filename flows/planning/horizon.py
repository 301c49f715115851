"""What a schedule is made for: the rest of the day, and a look-ahead past midnight."""

from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import datetime, timedelta

import numpy as np

from fairfeeder.core.arrays import Floats
from fairfeeder.core.devices.model import Needs
from fairfeeder.core.errors import FairfeederError
from fairfeeder.flows.homes.device_sources import DeviceSources
from fairfeeder.flows.homes.device_state import DeviceState, needs_of
from fairfeeder.flows.site.inputs import Conditions, Sources, pull_forecasts
from fairfeeder.flows.site.loading import Site
from fairfeeder.forecasts.sessions import SessionLog
from fairfeeder.readers.timegrid import Period

LOOK_AHEAD_MINUTES = 12 * 60
"""Six in ten charging sessions cross midnight, and nearly all of those have ended by noon."""


@dataclass(frozen=True)
class Horizon:
    period: Period
    needs: Needs
    sessions: SessionLog
    """Those of `needs`, in its order."""


def horizon_period(rest_of_day: Period) -> Period:
    return rest_of_day.shifted(0, len(rest_of_day) + LOOK_AHEAD_MINUTES // rest_of_day.minutes)


def pull_horizon(
    site: Site,
    sources: DeviceSources,
    period: Period,
    as_of: datetime,
    state: DeviceState,
    log: SessionLog,
    final_kwh: Floats | None = None,
) -> Horizon:
    heat_kw = heat_forecast(site, sources, period, as_of)
    return Horizon(period, *needs_of(sources.fleet, state, period, log, heat_kw, final_kwh))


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
