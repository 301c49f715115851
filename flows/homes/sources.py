"""Opening a site's sources, with the devices and the response to prices taken out of readings."""

from dataclasses import replace

from fairfeeder.core.errors import InputError, Problem
from fairfeeder.flows.homes.device_past import open_device_past
from fairfeeder.flows.homes.past_offers import PastOffers, WithoutResponse
from fairfeeder.flows.site.inputs import QUANTITIES, Sources, source_context
from fairfeeder.flows.site.loading import Site
from fairfeeder.flows.site.market import attempt
from fairfeeder.forecasts.households import Roster
from fairfeeder.forecasts.interface import Quantity, Source
from fairfeeder.forecasts.sources import open_forecast, open_measurement
from fairfeeder.forecasts.sources.connection import Connection, FromConnection
from fairfeeder.forecasts.sources.own_use import DevicePower, OwnUse

_POWERS: tuple[Quantity, ...] = ("demand", "pv")


def open_sources(
    site: Site,
    roster: Roster,
    problems: list[Problem] | None = None,
) -> Sources:
    """Given a list for the problems, this opens the sources that it can and does not raise."""
    settings, found = site.settings, [] if problems is None else problems
    context = source_context(site, roster)
    devices = open_device_past(site, context, found)
    context = replace(context, feed_kw=devices.feed_kw if devices else None)
    given = settings.measurements
    sections: dict[str, Source] = {}
    for name in ("grid", *QUANTITIES):
        is_shared = name in ("grid", "demand") and bool(given.grid and given.demand)
        keys = getattr(given, name)
        if keys and (source := attempt(found, open_measurement, keys, name, context, is_shared)):
            sections[name] = source
    measurements = {quantity: sections[quantity] for quantity in QUANTITIES if quantity in sections}
    if "grid" in sections:
        connection = Connection(
            sections["grid"], sections.get("demand"), sections.get("pv"), context
        )
        measurements |= {quantity: FromConnection(connection, quantity) for quantity in _POWERS}
    powers = [quantity for quantity in _POWERS if quantity in measurements]
    without_devices = {q: OwnUse(measurements[q], q, devices) for q in powers} if devices else {}
    own_use = measurements | without_devices
    unprompted = {quantity: own_use[quantity] for quantity in powers}
    device_power = DevicePower(devices) if devices else None
    if settings.real_time.responding:
        offers = PastOffers(site, roster, unprompted, device_power)
        unprompted = {quantity: WithoutResponse(quantity, offers) for quantity in powers}

    forecasts, pasts = {}, own_use | unprompted
    for name in QUANTITIES:
        keys = getattr(settings.forecasts, name)
        if keys and (source := attempt(found, open_forecast, keys, name, context, pasts.get(name))):
            forecasts[name] = source
    if found and problems is None:
        raise InputError(found)
    count = len(roster.households)
    return Sources(
        forecasts, measurements, count, without_devices, sections, unprompted, device_power
    )
