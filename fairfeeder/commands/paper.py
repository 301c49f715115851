from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from fairfeeder import terminal


def command(
    folder: Annotated[
        Path, Argument(metavar="[DIR]", help="Where to write the figures and their numbers.")
    ] = Path("fairfeeder-paper"),
    seed: Annotated[int, Option("--seed", metavar="N", min=0, help="Draw other agents.")] = 0,
) -> None:
    """Rerun the ALMA paper's experiment and draw its figures 7, 8 and 9."""
    from fairfeeder.flows.stored.plan import one_thread
    from fairfeeder.paper.results import reproduce

    with one_thread():
        terminal.show(reproduce(folder, seed))
