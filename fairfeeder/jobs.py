"""Starting a job, here or through Prefect, for the commands and the API alike."""

from collections.abc import Sequence
from datetime import date, datetime
from pathlib import Path
from typing import Any

from core.errors import InputError
from flows.day_ahead import plan_day
from flows.diagnosis import diagnose
from flows.market import attempt
from flows.moments import parse_day, parse_moment
from flows.real_time import correct_day, require_measurements
from flows.settlement import settle_day
from flows.site import Site, load_site, read_site
from flows.steps import JobResult


def day_ahead(
    path: str | Path,
    overrides: Sequence[str],
    day: date | str | None,
    draft: bool,
    replace: bool,
    local: bool,
) -> JobResult:
    site, problems = read_site(path, overrides)
    planned = attempt(problems, parse_day, site, day or "tomorrow") if site else None
    if problems or site is None or planned is None:
        raise InputError([*problems, *(diagnose(site, planned).problems if site else ())])
    options: dict[str, Any] = {"day": planned, "draft": draft, "replace": replace}
    if local:
        return plan_day(site, **options)
    return _through_prefect("day_ahead_flow", site, overrides, options)


def real_time(
    path: str | Path,
    overrides: Sequence[str],
    at: datetime | str | None,
    draft: bool,
    replace: bool,
    local: bool,
) -> JobResult:
    site = load_site(path, overrides)
    require_measurements(site)
    options: dict[str, Any] = {"at": parse_moment(site, at), "draft": draft, "replace": replace}
    if local:
        return correct_day(site, **options)
    return _through_prefect("real_time_flow", site, overrides, options)


def settle(
    path: str | Path, overrides: Sequence[str], day: date | str, draft: bool, local: bool
) -> JobResult:
    site = load_site(path, overrides)
    require_measurements(site)
    options: dict[str, Any] = {"day": parse_day(site, day), "draft": draft}
    if local:
        return settle_day(site, **options)
    return _through_prefect("settlement_flow", site, overrides, options)


def _through_prefect(
    flow: str, site: Site, overrides: Sequence[str], options: dict[str, Any]
) -> JobResult:
    from flows import prefect_flows
    from flows.server import prefect_server

    with prefect_server():
        run = getattr(prefect_flows, flow)
        return run(str(site.file), overrides=prefect_flows.conceal(overrides), **options)
