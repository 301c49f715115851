"""The arguments and options that several commands take."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

SitePath = Annotated[
    Path, Argument(metavar="SITE", help="The site's folder or its site.toml.", show_default=False)
]
SitePaths = Annotated[
    list[Path],
    Argument(metavar="SITE...", help="Each site's folder or site.toml.", show_default=False),
]
Set = Annotated[
    list[str] | None,
    Option("--set", metavar="KEY=VALUE", help="Override a site key for this run. Repeatable."),
]
Local = Annotated[bool, Option("--local", help="Run the same steps without Prefect.")]
Draft = Annotated[bool, Option("--draft", help="Store a what-if that is never in force.")]
Kind = Annotated[
    str | None,
    Option(
        "--kind", metavar="KIND", help="day-ahead, real-time, settlement, statements or backtest."
    ),
]
Date = Annotated[str | None, Option("--date", metavar="DAY", help="A local day, as 2024-05-23.")]
FirstDay = Annotated[
    str | None, Option("--from", metavar="DAY", help="With --to: the first of several days.")
]
LastDay = Annotated[str | None, Option("--to", metavar="DAY", help="The last of them.")]
Run = Annotated[str | None, Option("--run", metavar="ID", help="A run, as `runs` lists it.")]
