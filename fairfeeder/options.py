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
        "--kind",
        metavar="KIND",
        help="day-ahead, real-time, settlement, statements, backtest or study.",
    ),
]
Date = Annotated[str | None, Option("--date", metavar="DAY", help="A local day, as 2024-05-23.")]
FirstDay = Annotated[
    str | None, Option("--from", metavar="DAY", help="With --to: the first of several days.")
]
LastDay = Annotated[str | None, Option("--to", metavar="DAY", help="The last of them.")]
FirstReplayed = Annotated[str, Option("--from", metavar="DAY", help="The first local day.")]
LastReplayed = Annotated[str, Option("--to", metavar="DAY", help="The last, which is included.")]
Workers = Annotated[
    int | None, Option("--workers", metavar="N", help="Start N Dask workers on this machine.")
]
Dask = Annotated[
    str | None, Option("--dask", metavar="ADDRESS", help="Use a running Dask scheduler.")
]
Output = Annotated[
    Path | None,
    Option("--output", metavar="FILE", help="An .html file or a folder. [default: SITE/reports]"),
]
Run = Annotated[str | None, Option("--run", metavar="ID", help="A run, as `runs` lists it.")]
