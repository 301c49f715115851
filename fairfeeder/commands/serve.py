import sys
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from fairfeeder import terminal
from fairfeeder.commands.listening import HOST, web_beside
from fairfeeder.flows.site.overrides import parse_overrides
from fairfeeder.options import Set


def command(
    sites: Annotated[
        list[Path],
        Argument(metavar="SITE...", help="Each site's folder or site.toml.", show_default=False),
    ],
    port: Annotated[
        int | None,
        Option(
            "--port",
            min=0,
            max=65535,
            metavar="PORT",
            help="For the Prefect server, if one is started. By default 4200, or any free port.",
        ),
    ] = None,
    web_port: Annotated[
        int | None,
        Option("--web-port", min=0, max=65535, metavar="PORT", help="Run `web` too, on this port."),
    ] = None,
    web_host: Annotated[
        str, Option("--web-host", metavar="HOST", help="The address that `web` listens on.")
    ] = HOST,
    overrides: Set = None,
) -> None:
    """Plan, correct and settle every day, until stopped.

    With no Prefect server configured, this starts one on loopback. Trouble is posted to
    FAIRFEEDER_WEBHOOK_URL, if that is set.
    """
    terminal.quiet_prefect()
    from fairfeeder.deployments.serving import serve

    keys = parse_overrides(overrides)
    serve(sites, keys, port, _say_now, web_beside(sites, keys, web_host, web_port))


def _say_now(line: str) -> None:
    terminal.say(line)
    sys.stdout.flush()
