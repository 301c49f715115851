"""What several commands need of the web service, which is imported only when it is to run."""

import shlex
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from fairfeeder.flows.site.overrides import Overrides

HOST, PORT = "127.0.0.1", 8420


def how_to_open_pages(site: Path, household: str) -> list[str]:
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
    from fairfeeder.web.sites import Service

    server = WebServer(Service(sites, overrides), Address(host, port))
    with server.in_background():
        announce(server.url)
        yield
