"""What a site must have before a job that reads its meters can start."""

from fairfeeder.core.errors import InputError
from fairfeeder.flows.site.loading import Site
from fairfeeder.flows.site.market import store_problems


def require_meters_and_store(site: Site, devices_suffice: bool = False) -> None:
    problems = store_problems(site)
    if not (
        site.settings.is_monitored if devices_suffice else site.settings.measurements.has_meters
    ):
        fix = "Add [measurements.demand] or [measurements.grid] with the meters' `path`."
        problems.append(site.problem("measurements.demand", "This needs meter readings.", fix))
    if problems:
        raise InputError(problems)
