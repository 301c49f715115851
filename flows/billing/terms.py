"""The settings and the feeder that a day is billed on: its own, whatever was edited since."""

from dataclasses import replace

from pydantic import ValidationError

from fairfeeder.core.errors import InputError, Problem
from fairfeeder.feeders.model import Feeder
from fairfeeder.feeders.read import read_feeder
from fairfeeder.flows.site.billing import began_before
from fairfeeder.flows.site.loading import Site
from fairfeeder.flows.site.market import attempt
from fairfeeder.flows.site.problems import explain
from fairfeeder.flows.site.settings import SiteSettings
from fairfeeder.flows.stored.changes import setting_changes
from fairfeeder.storage.disk import checksum
from fairfeeder.storage.in_force import day_ahead_in_force, settlement_in_force
from fairfeeder.storage.kept_files import kept_feeder
from fairfeeder.storage.older_runs import recorded_section
from fairfeeder.storage.store import StoredRun

_DAYS_OF_AN_OUTAGE = 31
_SECTIONS = ("feeder", "supply", "market", "inverters", "billing", "guard")
_BEHIND_THE_BILLS = (
    *("feeder.nominal_kv", "feeder.source_voltage_pu", "feeder.existing_loads", "supply.mode"),
    *("market.power_factor", "market.tariff", "market.tariff_on", "inverters", "billing"),
    "guard.reserve_price",
)


def precedent(site: Site, day_ahead: StoredRun) -> StoredRun:
    """The run whose terms hold for a day: the bills of this plan if it has any, or the plan."""
    bills = settlement_in_force(site.store, day_ahead.record.day)
    return bills if bills and day_ahead.record.id in bills.record.based_on else day_ahead


def site_as_of(site: Site, run: StoredRun) -> Site:
    """The site with the settings that the run recorded, but for keys that are overridden.

    A plan that names no billing rule leaves the choice open until it is first settled.
    """
    recorded, sections = run.record.settings, {}
    for name in _SECTIONS:
        now = getattr(site.settings, name)
        then = recorded_section(recorded, name)
        if name == "billing" and run.record.kind != "settlement":
            then = now.for_plan(recorded).model_dump()
        for key, value in now:
            if {name, f"{name}.{key}"} & set(site.overridden) or (name, key) == ("feeder", "path"):
                then[key] = value
        sections[name] = then
    current = {**dict(site.settings), "interval_minutes": run.record.interval_minutes}
    try:
        return replace(site, settings=SiteSettings.model_validate(current | sections))
    except ValidationError as error:
        where = f"with the other settings of run {run.record.id}"
        raise InputError(Problem("--set", where, *explain(e)) for e in error.errors()) from None


def edits_passed_over(site: Site, billed: Site, run: StoredRun) -> tuple[str, ...]:
    changes = setting_changes(billed.settings.redacted(), site, _BEHIND_THE_BILLS)
    if not changes:
        return ()
    return (
        f"This day keeps the settings of run {run.record.id}: {'; '.join(changes)}. "
        "To bill it with a new value, give that with --set.",
    )


def prices_unseen(site: Site, day_ahead: StoredRun) -> tuple[str, ...]:
    """A warning for a plan that came late. A site that only ever plans past days gets none."""
    day, store = day_ahead.record.day, site.store
    if not (count := int(began_before(day_ahead.record, site.period(day)).sum())):
        return ()
    late = f"{count} intervals began before this day was planned"
    if site.settings.billing.unpublished == "wholesale":
        return (f"{late}, and are billed at the wholesale price.",)
    for earlier in [each for each in store.days("day-ahead") if each < day][-_DAYS_OF_AN_OUTAGE:]:
        plan = day_ahead_in_force(store, earlier)
        if plan and not began_before(plan.record, site.period(earlier)).any():
            fix = "`settle --wholesale` bills them at the wholesale price instead."
            return (f"{late}, so nobody saw their prices. {fix}",)
    return ()


def feeder_as_of(site: Site, run: StoredRun) -> tuple[Feeder, tuple[str, ...]]:
    """The feeder that the run used, and a warning if that is gone."""
    problems: list[Problem] = []
    settings, then = site.settings.feeder, run.record.inputs["feeder"]
    feeder = attempt(problems, read_feeder, settings, site.folder)
    is_asked_for = bool({"feeder", "feeder.path"} & set(site.overridden))
    if feeder and (is_asked_for or sorted(map(checksum, feeder.files)) == sorted(then.values())):
        return feeder, ()
    if not is_asked_for and (kept := kept_feeder(site.store.path, then)):
        return read_feeder(settings.model_copy(update={"path": str(kept)}), site.folder), ()
    if feeder is None:
        raise InputError(problems)
    return feeder, (
        "The feeder's files have changed since this day was planned, and the store has no copy of "
        "the old ones. The losses are those of the feeder as it is now.",
    )
