"""What `fairfeeder check` says of a site's devices and their sessions."""

import numpy as np

from fairfeeder.core.messages import listed
from fairfeeder.flows.site.loading import Site
from fairfeeder.flows.site.wording import count
from fairfeeder.forecasts.devices import KINDS, Fleet
from fairfeeder.forecasts.sessions import SessionFiles
from fairfeeder.readers.timegrid import local_label


def describe_fleet(site: Site, fleet: Fleet) -> tuple[list[str], list[str]]:
    """Facts, and warnings."""
    settings, warnings = site.settings, list(fleet.warnings)
    kinds = [f"{len(names):,} {kind}" for kind in KINDS if (names := fleet.names_of(kind))]
    facts = [f"{listed(kinds)}, at {count(len(set(fleet.households)), 'home')}"]
    if fleet.names_of("ev") and not (settings.forecasts.sessions or settings.measurements.sessions):
        warnings.append(
            "Cars are planned for only when their homes report them. Add [forecasts.sessions] or "
            "[measurements.sessions] to give their sessions."
        )
    if (
        fleet.names_of("battery")
        and settings.market.tariff
        and settings.market.tariff_on != "import"
    ):
        facts.append(
            'batteries follow the price alone; with market.tariff_on = "import" they would store '
            "their homes' own surplus"
        )
    return facts, warnings


def describe_sessions(site: Site, files: SessionFiles) -> list[str]:
    log = files.log
    if not len(log):
        return ["no sessions yet"]
    first, last = (
        local_label(int(at), site.settings.timezone)
        for at in (log.arrival.min(), log.arrival.max())
    )
    facts = [
        f"{count(len(log), 'session')} of {count(len(set(log.device.tolist())), 'car')}, arriving "
        f"from {first} to {last}, for {np.nansum(log.energy_kwh):,.0f} kWh in all"
    ]
    if unclosed := int(np.isnan(log.departure + log.energy_kwh).sum()):
        facts.append(
            f"{unclosed:,} with no departure or energy, which the car's past stands in for"
        )
    return facts
