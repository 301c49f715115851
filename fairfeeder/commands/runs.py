from fairfeeder import terminal
from fairfeeder.flows.site.overrides import parse_overrides
from fairfeeder.options import Set, SitePath


def command(site: SitePath, overrides: Set = None) -> None:
    """List the stored runs, oldest first."""
    from fairfeeder.flows.site.loading import load_site
    from fairfeeder.listing import runs_lines

    opened = load_site(site, parse_overrides(overrides))
    lines = runs_lines(opened.store, opened.zone)
    for line in lines or [f"There are no runs in {opened.store.path} yet."]:
        terminal.say(line)
