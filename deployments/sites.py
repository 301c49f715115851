"""The sites that one `serve` has taken on, and the checks that keep them apart."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from filelock import BaseFileLock, FileLock, Timeout

from fairfeeder.core.errors import FairfeederError, InputError, Problem
from fairfeeder.flows.homes.sources import open_sources
from fairfeeder.flows.orchestration.names import deployment_name
from fairfeeder.flows.site.loading import Site, load_site
from fairfeeder.flows.site.market import attempt, open_market
from fairfeeder.flows.site.overrides import Overrides
from fairfeeder.forecasts.addresses import redact

OWN_NAME = 'Give one of them a name of its own in Prefect: deployment = "..." under [schedule].'


class AlreadyServedError(FairfeederError):
    """Another `serve` has the site."""


@dataclass
class ServedSite:
    site: Site
    overrides: Overrides
    lock: BaseFileLock

    def change_to(self, site: Site) -> None:
        if _store(site) != _store(self.site):
            lock, self.lock = self.lock, claim(site)
            lock.release()
        self.site = site


def open_sites(paths: Sequence[Path], overrides: Overrides) -> list[Site]:
    """Time series are not read: one that is late must not keep `serve` from starting."""
    problems = [problem for key, value in overrides.items() for problem in _secrets(key, value)]
    sites: dict[Path, Site] = {}
    for path in paths:
        site = attempt(problems, load_site, path, overrides)
        if site is None or site.file in sites:
            continue
        problems += clashes(site, list(sites.values()))
        sites[site.file] = site
        if market := attempt(problems, open_market, site):
            open_sources(site, market.roster, problems)
    if problems:
        raise InputError(dict.fromkeys(problems))
    return list(sites.values())


def _secrets(key: str, value: object) -> list[Problem]:
    addresses = re.findall(r"https?://[^\s\"']+", str(value), re.IGNORECASE)
    if all(redact(address) == address for address in addresses):
        return []
    message = "Prefect would store this address, which may hold a secret."
    return [Problem("--set", key[:60], message, "Put it in the site file.")]


def clashes(site: Site, others: Sequence[Site]) -> list[Problem]:
    problems = []
    for other in others:
        if (name := deployment_name(site)) == deployment_name(other):
            message = f"This site and {other.file} would both be {name!r} in Prefect."
            problems.append(site.problem("name", message, OWN_NAME))
        if _store(site) == _store(other):
            message = f"This site shares its store with {other.file}."
            problems.append(site.problem("store", message, "Give each a folder of its own."))
    return problems


def claim(site: Site) -> BaseFileLock:
    """Keep any other `serve` off the site's store. The claim ends with this process."""
    _store(site).mkdir(parents=True, exist_ok=True)
    lock = FileLock(_store(site) / ".serve.lock", timeout=0)
    try:
        lock.acquire()
    except Timeout:
        message = f"Another `fairfeeder serve` is already serving the store of {site.file}."
        raise AlreadyServedError(message) from None
    return lock


def is_served(site: Site) -> bool:
    try:
        if _store(site).is_dir():
            claim(site).release()
    except AlreadyServedError:
        return True
    return False


def _store(site: Site) -> Path:
    return site.store.path.resolve()
