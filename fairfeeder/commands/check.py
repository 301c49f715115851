from typing import Annotated

from typer import Option

from fairfeeder import terminal
from fairfeeder.core.errors import InputError, Problem
from fairfeeder.flows.site.overrides import parse_overrides
from fairfeeder.options import Set, SitePath

_MOST_RUNS = 2_000
"""Some months of operation, which take a few seconds. `verify` reads all."""


def command(
    site: SitePath,
    date: Annotated[
        str | None,
        Option("--date", metavar="DAY", help="Check that this day can be planned."),
    ] = None,
    overrides: Set = None,
) -> None:
    """List every problem in a site's inputs and in its newest stored runs.

    Also shows how the feeder and each source were understood. Writes nothing.
    """
    from fairfeeder.flows.site.loading import read_site
    from fairfeeder.flows.site.times import parse_day
    from fairfeeder.flows.summaries.diagnosis import diagnose
    from fairfeeder.flows.summaries.store import verdict
    from fairfeeder.readers.tables import capped
    from fairfeeder.storage.verification import verify_store

    opened, problems = read_site(site, parse_overrides(overrides))
    if opened:
        diagnosis = diagnose(opened, None if date is None else parse_day(opened, date), meters=True)
        stored = verify_store(opened.store, _MOST_RUNS)
        if stored.runs:
            diagnosis.facts.append(("Store", verdict(stored)))
        problems += capped(Problem("", "", damage) for damage in stored.damage.values())
        problems = diagnosis.problems = [*problems, *diagnosis.problems]
        terminal.show(diagnosis.summary(opened))
    if problems:
        raise InputError(problems)
