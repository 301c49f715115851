"""The devices as operation knows them at a moment: from the store, the sources and the homes."""

from datetime import datetime

from fairfeeder.core.arrays import Floats
from fairfeeder.core.errors import InputError, Problem
from fairfeeder.flows.homes.device_past import DevicePast
from fairfeeder.flows.homes.device_sources import open_device_sources
from fairfeeder.flows.planning.horizon import Horizon, horizon_period, pull_horizon
from fairfeeder.flows.site.inputs import source_context
from fairfeeder.flows.site.market import Market
from fairfeeder.readers.timegrid import Period


def present_horizon(
    market: Market, rest_of_day: Period, as_of: datetime, final_kwh: Floats | None = None
) -> Horizon:
    assert market.fleet is not None
    site, period, problems = market.site, horizon_period(rest_of_day), list[Problem]()
    sources = open_device_sources(site, market.fleet, source_context(site, market.roster), problems)
    if problems:
        raise InputError(problems)
    past = DevicePast(site, sources, len(market.roster.households))
    reports = past.reports(as_of)
    log = sources.sessions(period, as_of, reports)
    state = past.state(period, as_of, log, reports)
    return pull_horizon(site, sources, period, as_of, state, log, final_kwh)
