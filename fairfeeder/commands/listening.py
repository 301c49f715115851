"""What several commands need of the web service, which is imported only when it is to run."""

import logging
import shlex
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

from fairfeeder.flows.site.overrides import Overrides

if TYPE_CHECKING:
    from fairfeeder.storage.store import StoredRun

HOST, PORT = "127.0.0.1", 8420


def how_to_open_pages(site: Path, plan: StoredRun) -> list[str]:
    """The home is the first of those with the most devices, whose page has the most to show."""
    homes = plan.read("fleet" if "fleet" in plan.record.tables else "roster")["household"]
    ((household, _),) = Counter(homes.to_pylist()).most_common(1)
    folder = shlex.quote(str(site))
    return [
        "To open a home's page and the operator's, print a link for each and start the service:",
        f"  fairfeeder token {folder} {shlex.quote(household)} --link",
        f"  fairfeeder token {folder} --operator --link",
        f"  fairfeeder web {folder}",
    ]


def announce(url: str) -> None:
    print(f"Homes' pages: {url}/\nOperator's page: {url}/operator", flush=True)


def _warn_of_idle_guards(paths: Sequence[Path], overrides: Overrides) -> None:
    from fairfeeder.flows.site.loading import read_site

    for site, _ in (read_site(path, overrides) for path in paths):
        if site and site.settings.guard.enabled:
            logging.getLogger("fairfeeder").warning(
                "Warning: %s has `guard.enabled`, and the guard runs in the web service. "
                "Give --web-port, or run `fairfeeder web` beside this.",
                site.file,
            )


@contextmanager
def web_beside(
    sites: Sequence[Path], overrides: Overrides, host: str, port: int | None
) -> Iterator[None]:
    """The service runs for as long as the block does, unless there is no port."""
    if port is None:
        _warn_of_idle_guards(sites, overrides)
        yield
        return
    from fairfeeder.web.server import Address, WebServer
    from fairfeeder.web.sites import WebService

    server = WebServer(WebService(sites, overrides), Address(host, port))
    with server.in_background():
        announce(server.url)
        yield
