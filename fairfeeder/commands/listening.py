"""What several commands need of the web service, which is imported only when it is to run."""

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


@contextmanager
def web_beside(
    sites: Sequence[Path], overrides: Overrides, host: str, port: int | None
) -> Iterator[None]:
    """The service runs for as long as the block does, unless there is no port."""
    if port is None:
        yield
        return
    from fairfeeder.web.server import Address, WebServer
    from fairfeeder.web.sites import WebService

    server = WebServer(WebService(sites, overrides), Address(host, port))
    with server.in_background():
        announce(server.url)
        yield
