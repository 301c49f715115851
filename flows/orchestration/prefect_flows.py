"""The flows behind the commands. Each hands its job's steps to Prefect as tasks."""

from collections.abc import Iterable
from datetime import date, datetime

from prefect import flow
from prefect.states import State
from pydantic import SecretStr

from fairfeeder.flows.day_ahead import plan_day
from fairfeeder.flows.orchestration.tasks import AsTasks, conclude
from fairfeeder.flows.real_time import correct_day
from fairfeeder.flows.settlement import settle_day
from fairfeeder.flows.site.loading import Site, load_site
from fairfeeder.flows.site.times import parse_moment

Overrides = list[str | SecretStr] | None


def conceal(overrides: Iterable[str]) -> list[str | SecretStr]:
    """Prefect stores a flow's parameters, and a web address may hold a key."""
    return [SecretStr(text) if "://" in text else text for text in overrides]


def open_site(site: str, overrides: Overrides) -> Site:
    texts = (o.get_secret_value() if isinstance(o, SecretStr) else o for o in overrides or ())
    return load_site(site, texts)


@flow(name="day-ahead", persist_result=False)
def day_ahead_flow(
    site: str, day: date, overrides: Overrides = None, draft: bool = False, replace: bool = False
) -> State:
    """Plan a day."""
    opened = open_site(site, overrides)
    result = plan_day(opened, day, draft=draft, replace=replace, step=AsTasks())
    return conclude(opened, "day-ahead", result)


@flow(name="real-time", persist_result=False)
def real_time_flow(
    site: str,
    at: datetime | None = None,
    overrides: Overrides = None,
    draft: bool = False,
    replace: bool = False,
) -> State:
    """Check the plan in force, by default as of now, and amend it if anything triggers."""
    opened = open_site(site, overrides)
    moment = parse_moment(opened, at)
    result = correct_day(opened, moment, draft=draft, replace=replace, step=AsTasks())
    return conclude(opened, "real-time", result)


@flow(name="settlement", persist_result=False)
def settlement_flow(
    site: str, day: date, overrides: Overrides = None, draft: bool = False
) -> State:
    """Bill a day."""
    opened = open_site(site, overrides)
    return conclude(opened, "settlement", settle_day(opened, day, draft=draft, step=AsTasks()))
