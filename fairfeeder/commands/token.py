from datetime import UTC, datetime
from typing import Annotated

from typer import Argument, Option

from fairfeeder import terminal
from fairfeeder.commands.listening import HOST, PORT
from fairfeeder.core.errors import InputError, Problem
from fairfeeder.core.messages import quoted
from fairfeeder.flows.site.overrides import parse_overrides
from fairfeeder.flows.site.wording import count
from fairfeeder.options import Set, SitePath


def command(
    site: SitePath,
    household: Annotated[
        str | None, Argument(metavar="[HOUSEHOLD]", help="As in the households file.")
    ] = None,
    operator: Annotated[bool, Option("--operator", help="For the operator, not a home.")] = False,
    revoke: Annotated[bool, Option("--revoke", help="End all of its tokens at once.")] = False,
    link: Annotated[bool, Option("--link", help="Print a link that signs a browser in.")] = False,
    url: Annotated[
        str | None,
        Option("--url", metavar="URL", help="Print that link, for the service at this address."),
    ] = None,
    overrides: Set = None,
) -> None:
    """Print a new token for the web service. It is not stored, so it cannot be shown again.

    Earlier tokens keep working until they are revoked. After a membership, they show only its
    statements, for `statements.leaver_days`.
    """
    from fairfeeder.flows.site.loading import load_site
    from fairfeeder.storage.tokens import issue_token, revoke_tokens
    from fairfeeder.web.members import OLD_LINKS, file_mistake, find_member, last_day_of_access

    if (household is None) != operator:
        raise InputError(Problem("", "HOUSEHOLD", "Name a household or give --operator, not both."))
    if url is not None and not url.startswith(("http://", "https://")):
        fix = "Write it as https://energy.example.org."
        raise InputError(Problem("", "--url", "This is not a web address.", fix))
    opened, now = load_site(site, parse_overrides(overrides)), datetime.now(UTC)
    if mistake := file_mistake(opened):
        terminal.complain(f"Warning: {mistake} {OLD_LINKS}")
    if revoke:
        revoked = revoke_tokens(opened.store, household)
        # A home that has left the file may still have tokens, but a misspelt name has none.
        if household is not None and not revoked:
            find_member(opened, household)
        whose = "the operator" if household is None else quoted(household)
        terminal.complain(f"Revoked {count(revoked, 'token')} of {whose}.")
        return
    first_day = None
    if household is not None:
        member, today = find_member(opened, household), opened.day_of(now)
        if (spell := member.spell_from(today)) is None:
            message = f"The membership of {quoted(member.name)} ended on {member.spells[-1][1]}."
            if (until := last_day_of_access(opened, member.spells[-1])) < today:
                fix = "Send their statements as files, or raise `statements.leaver_days`."
                file = opened.path(opened.settings.households)
                raise InputError(Problem(str(file), "", message, fix))
            first_day = member.spells[-1][1]
            terminal.complain(f"{message} This token shows only their statements, until {until}.")
        elif spell[0] > today:
            first_day = spell[0]
            terminal.complain(f"This token works from {spell[0]}, when the membership begins.")
        household = member.name
    token = issue_token(opened.store, household, now, first_day)
    base = (url or f"http://{HOST}:{PORT}").rstrip("/")
    terminal.say(f"{base}/sign-in#{token}" if link or url else token)
