"""Who is asking. No route takes a household from the request: it comes from the token alone."""

import hashlib
import hmac
from contextlib import suppress
from dataclasses import dataclass
from datetime import date, datetime
from typing import Annotated
from urllib.parse import parse_qsl

from fastapi import Depends, Request
from fastapi.security import HTTPAuthorizationCredentials, HTTPBearer

from fairfeeder.flows.site.loading import Site
from fairfeeder.flows.site.months import Month
from fairfeeder.forecasts.contacts import Language
from fairfeeder.reports.language import Words, phrase, words_in
from fairfeeder.storage.disk import StoreError
from fairfeeder.storage.tokens import Grant, cookie_of, find_grant
from fairfeeder.web.day_plans import HomeDay
from fairfeeder.web.gate import RateLimit
from fairfeeder.web.members import Member, last_day_of_access
from fairfeeder.web.refusals import RefusalError
from fairfeeder.web.sites import LiveSite, WebService

HOME_COOKIE, OPERATOR_COOKIE = "fairfeeder_home", "fairfeeder_operator"
"""Two, so that an operator who also lives on the feeder can keep both pages open."""

_UNKNOWN = {
    "no_token": "This needs a token, sent as `Authorization: Bearer TOKEN`.",
    "invalid_token": "This token is mistyped or revoked, or its home is not a member today.",
}
_bearer = HTTPBearer(auto_error=False, description="From `fairfeeder token`.")
_Bearer = Annotated[HTTPAuthorizationCredentials | None, Depends(_bearer)]


@dataclass(frozen=True)
class Caller:
    service: WebService
    cookie: str

    @property
    def form_key(self) -> str:
        """Goes in each form. Another site cannot read it, and so cannot make up a post."""
        return hashlib.sha256(f"form {self.cookie}".encode()).hexdigest()[:32]


class Operator(Caller):
    """Whoever runs the service, and so may see all its sites."""


@dataclass(frozen=True)
class Home(Caller):
    grant: Grant
    live: LiveSite
    member: Member
    now: datetime

    @property
    def site(self) -> Site:
        return self.live.site

    @property
    def today(self) -> date:
        return self.site.day_of(self.now)

    @property
    def key(self) -> tuple[LiveSite, str]:
        return self.live, self.member.name

    @property
    def words(self) -> Words:
        return words_in(self.member.language)

    async def day(self, day: date) -> HomeDay | None:
        plan = await self.live.plan(day) if self.member.belongs_on(day) else None
        return plan.home(self.member) if plan else None


@dataclass(frozen=True)
class Leaver(Caller):
    """One whose membership has ended. They may see their statements, and nothing else."""

    live: LiveSite
    member: Member
    spell: tuple[date, date]

    @property
    def until(self) -> date:
        return last_day_of_access(self.live.site, self.spell)

    def may_see(self, month: Month) -> bool:
        """Not once the name is a member again, since that may be somebody else."""
        return not any(self.spell[1] < first <= month.days[-1] for first, _ in self.member.spells)


class Gate:
    def __init__(self, service: WebService) -> None:
        self.service = service
        self.requests = RateLimit("requests", burst=200, per_second=10)
        # Every check reads five weeks of reports, and comes at most four times an hour.
        self.reports = RateLimit("reports", burst=120, per_second=1 / 60)

    async def admit(self, request: Request, cookie: str | None, leavers: bool = False) -> Caller:
        """Strangers are counted by address, apart from homes, so that they lock nobody out."""
        caller = await self._identify(cookie) if cookie else None
        if isinstance(caller, Leaver) and not leavers:
            caller = None
        if isinstance(caller, Home | Leaver):
            request.state.language = caller.member.language
            self.requests.take((caller.live, caller.member.name))
        else:
            self.requests.take(Operator if caller else request.client and request.client.host)
        if caller is None:
            code = "invalid_token" if cookie else "no_token"
            raise RefusalError(401, _UNKNOWN[code], code, {"WWW-Authenticate": "Bearer"})
        return caller

    def language_of(self, request: Request) -> Language | None:
        """Of whoever is signed in, for an answer that no route has admitted them to."""
        for live in self.service.sites if HOME_COOKIE in request.cookies else ():
            with suppress(StoreError):
                grant = find_grant(live.site.store, request.cookies[HOME_COOKIE])
                if grant and (member := live.community.member(grant.household or "")):
                    return member.language
        return None

    async def _identify(self, cookie: str) -> Caller | None:
        unreadable = None
        for live in self.service.sites:
            try:
                if (grant := find_grant(live.site.store, cookie)) is None:
                    # Tokens are lost with their store, and are not to be called revoked.
                    live.require_store()
            except StoreError as error:
                grant, unreadable = None, error
            if grant is None:
                continue
            if grant.household is None:
                return Operator(self.service, cookie)
            member, now = (await live.refresh()).member(grant.household), self.service.now()
            # Only the membership that it was issued for: a later one may be somebody else's.
            first_day = grant.first_day or live.site.day_of(min(grant.issued_at, now))
            today = live.site.day_of(now)
            if member and member.belongs_from(first_day, today):
                return Home(self.service, cookie, grant, live, member, now)
            if member and member.belongs_on(first_day) and (spell := member.spell_from(first_day)):
                leaver = Leaver(self.service, cookie, live, member, spell)
                if spell[1] < today <= leaver.until:
                    return leaver
        if unreadable:
            raise unreadable
        return None


def gate_of(request: Request) -> Gate:
    return request.app.state.gate


async def _caller(request: Request, bearer: _Bearer, *cookies: str) -> Caller:
    """Only pages take `cookies`, and only they know leavers."""
    if bearer:
        return await gate_of(request).admit(request, cookie_of(bearer.credentials), bool(cookies))
    cookie = next(filter(None, map(request.cookies.get, cookies)), None)
    caller = await gate_of(request).admit(request, cookie, bool(cookies))
    if request.method == "POST":
        require_own_page(request)
        given = (await form_of(request)).get("form_key", "")
        if not hmac.compare_digest(given.encode(), caller.form_key.encode()):
            raise RefusalError(403, phrase("This form is out of date. Load the page again."))
    return caller


def _as_home(caller: Caller) -> Home:
    if isinstance(caller, Leaver):
        detail = phrase("Your membership has ended, so you can see only your statements.")
        raise RefusalError(403, detail)
    if not isinstance(caller, Home):
        raise RefusalError(403, "This needs a home's token. The operator's page is /operator.")
    return caller


async def _controller(request: Request, bearer: _Bearer) -> Home:
    """Cookies do not count here, so no page of another site can call these routes."""
    return _as_home(await _caller(request, bearer))


async def _resident(request: Request, bearer: _Bearer) -> Home:
    return _as_home(await _caller(request, bearer, HOME_COOKIE))


async def _addressee(request: Request, bearer: _Bearer) -> Home | Leaver:
    caller = await _caller(request, bearer, HOME_COOKIE)
    return caller if isinstance(caller, Leaver) else _as_home(caller)


async def _visitor(request: Request, bearer: _Bearer) -> Caller:
    return await _caller(request, bearer, HOME_COOKIE, OPERATOR_COOKIE)


async def _operator(request: Request, bearer: _Bearer) -> Operator:
    caller = await _caller(request, bearer, OPERATOR_COOKIE)
    if not isinstance(caller, Operator):
        raise RefusalError(403, "This needs the operator's token.")
    return caller


FromController = Annotated[Home, Depends(_controller)]
FromResident = Annotated[Home, Depends(_resident)]
FromAddressee = Annotated[Home | Leaver, Depends(_addressee)]
FromVisitor = Annotated[Caller, Depends(_visitor)]
FromOperator = Annotated[Operator, Depends(_operator)]


def require_own_page(request: Request) -> None:
    """A browser says which site made it post. Anything else holds no other person's cookie."""
    made_by, origin = request.headers.get("sec-fetch-site"), request.headers.get("origin")
    if made_by is not None:
        is_own = made_by in ("same-origin", "none")
    else:
        is_own = origin is None or origin.partition("://")[2] == request.headers.get("host")
    if not is_own:
        raise RefusalError(403, phrase("This form was sent from another site."))


async def form_of(request: Request) -> dict[str, str]:
    return dict(parse_qsl((await request.body()).decode(errors="replace")))
