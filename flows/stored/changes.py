"""What is no longer as it was when a day was planned: refused, or warned of."""

from collections.abc import Iterable
from typing import Any

from fairfeeder.core.errors import InputError
from fairfeeder.flows.site.loading import Site
from fairfeeder.flows.site.market import Market
from fairfeeder.flows.stored.device_tables import fleet_table
from fairfeeder.forecasts.devices import Fleet
from fairfeeder.forecasts.households import Roster
from fairfeeder.storage.store import StoredRun


def require_same_site(site: Site, run: StoredRun) -> None:
    """Runs of one day are billed together, so they must mean the same by a time and a price."""
    record = run.record
    planned = {
        "name": record.site,
        "timezone": record.timezone,
        "currency": record.currency,
        "interval_minutes": record.interval_minutes,
    }
    problems = [
        site.problem(
            key,
            f"The store's plan for {record.day} was made with {key} = {value!r}.",
            f"Use --set {key}={value} for that day, or give this site a store of its own.",
        )
        for key, value in planned.items()
        if getattr(site.settings, key) != value
    ]
    if problems:
        raise InputError(problems)


def changed_settings(site: Site, run: StoredRun, keys: Iterable[str]) -> tuple[str, ...]:
    """A warning if any of these keys, or any key of these sections, differs from the run's."""
    changes = setting_changes(run.record.settings, site, keys)
    if not changes:
        return ()
    return (f"Settings have changed since plan {run.record.id}: {'; '.join(changes)}.",)


def setting_changes(recorded: dict[str, Any], site: Site, keys: Iterable[str]) -> list[str]:
    then, now, wanted = _by_key(recorded), _by_key(site.settings.redacted()), set(keys)
    return [
        f"{key} was {_shown(then[key])} and is {_shown(value)}"
        for key, value in now.items()
        if wanted & {key, key.partition(".")[0]} and then.get(key, value) != value
    ]


def _by_key(settings: dict[str, Any]) -> dict[str, Any]:
    """The keys that lie in sections. The feeder's files are compared by content, not by path."""
    sections = ((name, keys) for name, keys in settings.items() if isinstance(keys, dict))
    found = {f"{name}.{key}": value for name, keys in sections for key, value in keys.items()}
    del found["feeder.path"]
    return found


def _shown(value: Any) -> str:
    return "not set" if value is None else str(value)


def changed_files(market: Market, run: StoredRun, in_file: Roster | None) -> tuple[str, ...]:
    """Warnings about the feeder, and about the run's households against the day's in the file."""
    warnings = []
    if sorted(run.record.inputs["feeder"].values()) != sorted(market.provenance["feeder"].values()):
        warnings.append("The feeder's files have changed since this day was planned.")
    if in_file is None:
        return tuple(warnings)
    then, now = _places(market.roster), _places(in_file)
    if joined := sorted(now.keys() - then.keys()):
        warnings.append(
            f"Households added since this day was planned are left out of its plan, though they "
            f"are billed: {len(joined)}, first {joined[0]}. `day-ahead --replace` takes them in."
        )
    if gone := sorted(name for name, place in then.items() if now.get(name) != place):
        warnings.append(
            "Households removed or moved since this day was planned stay in it where they were: "
            f"{len(gone)}, first {gone[0]}. `day-ahead --replace` follows the households file."
        )
    return tuple(warnings)


def changed_devices(market: Market, listed: Fleet | None) -> tuple[str, ...]:
    """A warning if the devices file no longer gives the devices that `market` was planned with."""

    def rows(fleet: Fleet | None) -> list[dict[str, Any]]:
        return fleet_table(fleet).drop_columns("initial_kwh").to_pylist() if fleet else []

    if rows(market.fleet) == rows(listed):
        return ()
    return (
        "Devices have been changed or removed since this day was planned, and it keeps them as "
        "they were. `day-ahead --replace` follows the devices file.",
    )


def _places(roster: Roster) -> dict[str, tuple[str, str]]:
    places = [(each.name, each.bus.casefold()) for each in roster.aggregators]
    owners = zip(roster.households, roster.aggregator.tolist(), strict=True)
    return {household: places[owner] for household, owner in owners}
