import typer

from fairfeeder import terminal
from fairfeeder.flows.site.overrides import parse_overrides
from fairfeeder.options import Set, SitePath


def command(site: SitePath, overrides: Set = None) -> None:
    """Read every stored run, and name each damaged one. Exit code 1 if there is any."""
    from fairfeeder.flows.site.loading import load_site
    from fairfeeder.flows.summaries.store import verdict
    from fairfeeder.storage.verification import verify_store

    store = load_site(site, parse_overrides(overrides)).store
    found = verify_store(store)
    for path, damage in sorted(found.damage.items()):
        terminal.say(f"{path.relative_to(store.path).as_posix()}: {damage}")
    terminal.say(f"{store.path}: {verdict(found)}.")
    if found.damage:
        raise typer.Exit(1)
