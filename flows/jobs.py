"""Starting a job, here or through Prefect, for the commands and the API alike."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack
from datetime import date, datetime, timedelta
from importlib import import_module
from pathlib import Path
from types import ModuleType
from typing import Any

from fairfeeder.core.errors import FairfeederError, InputError, Problem
from fairfeeder.flows.day_ahead import plan_day
from fairfeeder.flows.planning.day_count import days_done
from fairfeeder.flows.real_time import correct_day
from fairfeeder.flows.settlement import settle_day
from fairfeeder.flows.site.loading import Site, load_site, read_site
from fairfeeder.flows.site.market import attempt
from fairfeeder.flows.site.overrides import Overrides
from fairfeeder.flows.site.readiness import require_meters_and_store
from fairfeeder.flows.site.times import parse_day, parse_moment
from fairfeeder.flows.summaries.diagnosis import diagnose
from fairfeeder.flows.summaries.outcomes import JobResult
from fairfeeder.forecasts.sources.listing import one_listing

_MOST_DAYS = 3660


def day_ahead(
    path: str | Path,
    overrides: Overrides,
    day: date | str | None,
    draft: bool,
    replace: bool,
    local: bool,
) -> JobResult:
    site, problems = read_site(path, overrides)
    day = "tomorrow" if day is None else day
    planned = attempt(problems, parse_day, site, day) if site else None
    if problems or site is None or planned is None:
        raise InputError([*problems, *(diagnose(site, planned).problems if site else ())])
    options: dict[str, Any] = {"day": planned, "draft": draft, "replace": replace}
    if local:
        return plan_day(site, **options)
    return _through_prefect("day_ahead", site, overrides, options)


def real_time(
    path: str | Path,
    overrides: Overrides,
    at: datetime | str | None,
    draft: bool,
    replace: bool,
    local: bool,
) -> JobResult:
    site = load_site(path, overrides)
    require_meters_and_store(site, devices_suffice=True)
    options: dict[str, Any] = {"at": parse_moment(site, at), "draft": draft, "replace": replace}
    if local:
        return correct_day(site, **options)
    return _through_prefect("real_time", site, overrides, options)


def settle(
    path: str | Path, overrides: Overrides, day: date | str, draft: bool, replace: bool, local: bool
) -> JobResult:
    site = load_site(path, overrides)
    require_meters_and_store(site)
    options: dict[str, Any] = {"day": parse_day(site, day), "draft": draft, "replace": replace}
    if local:
        return settle_day(site, **options)
    return _through_prefect("settlement", site, overrides, options)


def day_by_day(
    job: Callable[..., JobResult],
    path: str | Path,
    overrides: Overrides,
    span: tuple[str, str],
    *options: bool,
) -> Iterator[tuple[date, JobResult | FairfeederError]]:
    """Run `day_ahead` or `settle` for each day in turn. A day that fails holds up no other."""
    site, local = load_site(path, overrides), options[-1]
    first, last = (parse_day(site, day) for day in span)
    if not 0 <= (last - first).days < _MOST_DAYS:
        fix = f"Give a first and a last day, in that order and at most {_MOST_DAYS:,} days in all."
        raise InputError(Problem("", "--from", f"{first} to {last} cannot be run.", fix))
    count, name = (last - first).days + 1, "Planning" if job is day_ahead else "Settling"
    with ExitStack() as stack:
        if not local:
            from fairfeeder.flows.orchestration.server import prefect_server

            stack.enter_context(prefect_server())
        stack.enter_context(one_listing())
        advance = stack.enter_context(days_done(name, count))
        for day in (first + timedelta(offset) for offset in range(count)):
            try:
                yield day, job(path, overrides, day, *options)
            except FairfeederError as error:
                yield day, error
            advance(1)


def backtest(
    path: str | Path,
    overrides: Overrides,
    first_day: date | str,
    last_day: date | str,
    policies: Sequence[str],
    stored: bool,
    workers: int | None,
    dask: str | None,
    local: bool,
) -> JobResult:
    from fairfeeder.flows.backtest.dispatch import require_dask
    from fairfeeder.flows.backtest.job import carry_out
    from fairfeeder.flows.backtest.request import make_request

    site = load_site(path, overrides)
    request = make_request(site, first_day, last_day, policies, stored, workers, dask)
    if local:
        return carry_out(site, request)
    require_dask(request)
    options = {**vars(request), "policies": list(request.policies)}
    return _through_prefect("backtest", site, overrides, options)


def study(
    path: str | Path,
    overrides: Overrides,
    span: tuple[date | str, date | str],
    names: Sequence[str],
    hosting: bool,
    workers: int | None,
    dask: str | None,
    local: bool,
) -> JobResult:
    from fairfeeder.flows.backtest.request import make_request
    from fairfeeder.flows.study.job import carry_out, prepare

    site = load_site(path, overrides)
    request = make_request(site, *span, workers=workers, dask=dask)
    prepared = prepare(site, overrides, request, names, hosting)
    if local:
        return carry_out(prepared)
    asked = {key: getattr(request, key) for key in ("first_day", "last_day", "workers", "dask")}
    chosen = [option.name for option in prepared.options]
    return _through_prefect(
        "study", site, overrides, asked | {"options": chosen, "hosting": hosting}
    )


def _through_prefect(
    flow: str, site: Site, overrides: Overrides, options: dict[str, Any]
) -> JobResult:
    """The flow is given by name, so that Prefect is imported only here."""
    from fairfeeder.flows.orchestration.parameters import concealed
    from fairfeeder.flows.orchestration.server import prefect_server

    def load_flows() -> ModuleType:
        import_module("pandera.pandas")
        return import_module("fairfeeder.flows.orchestration.prefect_flows")

    # Those imports take about as long as starting a server, so the two go side by side.
    with prefect_server(meanwhile=load_flows):
        # Someone is waiting, and may give up when they like.
        attended = getattr(load_flows(), flow).with_options(timeout_seconds=0)
        # Called directly, a flow gives the data of the state that it ends in.
        return attended(str(site.file), overrides=concealed(overrides), by_hand=True, **options)
