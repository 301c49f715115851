import shlex
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from fairfeeder import terminal
from fairfeeder.core.errors import InputError, Problem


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
    meters: Annotated[
        Path | None,
        Option("--meters", metavar="DOWNLOADS", help="A folder of your homes' meter downloads."),
    ] = None,
    timezone: Annotated[
        str | None,
        Option("--timezone", metavar="ZONE", help="With --meters: such as Europe/Berlin."),
    ] = None,
    import_price: Annotated[
        float | None,
        Option("--import-price", metavar="PRICE", help="With --meters: what a kWh costs today."),
    ] = None,
    export_price: Annotated[
        float | None,
        Option("--export-price", metavar="PRICE", help="With --meters: what a kWh earns today."),
    ] = None,
    currency: Annotated[
        str | None,
        Option("--currency", metavar="CODE", help="With --meters: EUR unless it is given."),
    ] = None,
) -> None:
    """Write a commented site.

    With --meters, its homes are those in your downloads, and its feeder is a table to fill in.
    Otherwise it runs as it is, on synthetic homes.
    """
    if meters is None:
        if (timezone, import_price, export_price, currency) != (None,) * 4:
            message = "--timezone, --currency and the prices describe your own homes."
            raise InputError(Problem("", "", message, "Add --meters DOWNLOADS, or leave them out."))
        _synthetic(folder, feeder, nominal_kv)
        return
    if timezone is None:
        message = "Downloads seldom say which clock they follow."
        raise InputError(Problem("", "", message, "Add your zone: --timezone Europe/Berlin."))
    from fairfeeder.example.from_downloads import write_street_site
    from fairfeeder.example.site_text import StreetTerms

    terms = StreetTerms(timezone, currency or "EUR", import_price, export_price)
    street = write_street_site(folder, meters, terms, feeder, nominal_kv)
    homes = f"{street.households:,} home{'s' * (street.households != 1)}"
    terminal.say(f"Wrote {street.site_file}, with the {homes} in {meters}.")
    for note in "\n".join(street.notes).splitlines():
        terminal.say(note)
    terminal.say()
    if feeder:
        terminal.say(f"In {folder / 'households.csv'}, give each home its bus.")
    else:
        terminal.say(f"Fill in {folder / 'feeder.csv'} from your sketch:")
        terminal.say("  - Its first rows are the cable. Give each stretch its type and length.")
        terminal.say("  - Then comes a row for each home, spread along the cable in order of name.")
        terminal.say("    Set its from_bus to the point that is nearest to the home.")
    if import_price is None or export_price is None:
        terminal.say(f"In {street.site_file}, give today's two prices under [study].")
    first, last = street.days or ("DAY", "DAY")
    _next_steps(folder, "check", f"study --from {first} --to {last}")


def _synthetic(folder: Path, feeder: Path | None, nominal_kv: float | None) -> None:
    from fairfeeder.example.starter import write_starter_site

    starter = write_starter_site(folder, feeder, nominal_kv=nominal_kv)
    terminal.say(
        f"Wrote {starter.site_file}, with {starter.households:,} synthetic homes and their data "
        f"for {starter.first_day} to {starter.last_day}."
    )
    for note in starter.notes:
        terminal.say(note)
    _next_steps(folder, "check", "day-ahead")


def _next_steps(folder: Path, *steps: str) -> None:
    terminal.say()
    for name, *options in map(str.split, steps):
        terminal.say(f"    fairfeeder {shlex.join([name, str(folder), *options])}")
