import shlex
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from fairfeeder import terminal


def command(
    folder: Annotated[Path, Argument(metavar="DIR", help="Where to write the site.")],
    feeder: Annotated[
        Path | None,
        Option(
            "--feeder", metavar="FILE", help="A CSV, pandapower, CIM, MATPOWER or OpenDSS feeder."
        ),
    ] = None,
    nominal_kv: Annotated[
        float | None,
        Option("--nominal-kv", metavar="KV", help="A CSV feeder's voltage, line to line."),
    ] = None,
) -> None:
    """Write a commented site that runs as it is.

    Its homes are synthetic: put your own files in their place one by one.
    """
    from fairfeeder.example.starter import write_starter_site

    starter = write_starter_site(folder, feeder, nominal_kv=nominal_kv)
    terminal.say(
        f"Wrote {starter.site_file}, with {starter.households:,} synthetic homes and their data "
        f"for {starter.first_day} to {starter.last_day}."
    )
    for note in starter.notes:
        terminal.say(note)
    terminal.say()
    for step in ("check", "day-ahead"):
        terminal.say(f"    fairfeeder {step} {shlex.quote(str(folder))}")
