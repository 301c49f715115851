import os
from pathlib import Path
from typing import Annotated

from typer import Option

from fairfeeder.commands.listening import HOST, PORT, announce
from fairfeeder.flows.site.overrides import parse_overrides
from fairfeeder.options import Set, SitePaths


def command(
    sites: SitePaths,
    host: Annotated[
        str, Option("--host", metavar="HOST", help="The address to listen on; 0.0.0.0 is all.")
    ] = HOST,
    port: Annotated[
        int, Option("--port", min=0, max=65535, metavar="PORT", help="0 is any free port.")
    ] = PORT,
    certificate: Annotated[
        Path | None, Option("--certificate", metavar="FILE", help="Use TLS, with this PEM chain.")
    ] = None,
    key: Annotated[
        Path | None, Option("--key", metavar="FILE", help="The certificate's private key.")
    ] = None,
    overrides: Set = None,
) -> None:
    """Give homes their prices, limits and bills, and the operator a page, until stopped.

    It reads the stores, and needs no Prefect server. `fairfeeder token` lets people in.
    """
    # Arrow's own allocator keeps what each thread has freed: about 70 MB with 1,000 homes.
    os.environ.setdefault("ARROW_DEFAULT_MEMORY_POOL", "system")
    from fairfeeder.web.server import Address, WebServer
    from fairfeeder.web.sites import WebService

    service = WebService(sites, parse_overrides(overrides))
    server = WebServer(service, Address(host, port, certificate, key))
    announce(server.url)
    server.run()
