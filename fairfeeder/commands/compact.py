from datetime import UTC, datetime
from typing import Annotated

from typer import Exit, Option

from fairfeeder import terminal
from fairfeeder.flows.site.overrides import parse_overrides
from fairfeeder.flows.site.wording import count
from fairfeeder.options import Set, SitePath


def command(
    site: SitePath,
    before: Annotated[
        str | None,
        Option(
            "--before", metavar="YYYY-MM", help="The first month to leave. [default: last month]"
        ),
    ] = None,
    overrides: Set = None,
) -> None:
    """Pack old months' real-time runs into one folder a day. Nothing is lost."""
    from fairfeeder.flows.site.loading import load_site
    from fairfeeder.flows.site.months import Month, parse_month
    from fairfeeder.storage.disk import StoreError
    from fairfeeder.storage.packing import pack_day

    opened = load_site(site, parse_overrides(overrides))
    store, today = opened.store, opened.day_of(datetime.now(UTC))
    end = min(today, (parse_month(before) if before else Month.of(today).previous).first_day)
    packed, is_whole = [], True
    for day in (day for day in store.days("real-time") if day < end):
        try:
            packed.append(pack_day(store, day))
        except StoreError as error:
            terminal.complain(f"{day} is left as it is. {error}")
            is_whole = False
    days = count(sum(map(bool, packed)), "day")
    terminal.say(f"Packed {count(sum(packed), 'run')} of {days} before {end}.")
    if not is_whole:
        raise Exit(1)
