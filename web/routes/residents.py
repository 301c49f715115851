"""Signing in, and the home's page with its form and statements."""

import math
import re
from collections.abc import Callable, Mapping
from contextlib import suppress
from datetime import date, datetime
from urllib.parse import unquote

from fastapi import APIRouter, Request, Response
from fastapi.responses import HTMLResponse, RedirectResponse

from fairfeeder.core.errors import InputError
from fairfeeder.flows.site.months import Month
from fairfeeder.flows.site.times import parse_moment
from fairfeeder.flows.statements import MonthStatements
from fairfeeder.readers.tables.names import fold
from fairfeeder.reports.explanation import explanation_page
from fairfeeder.reports.home_day import explained_day
from fairfeeder.reports.language import Phrase, phrase, words_in
from fairfeeder.reports.statement import statement_page
from fairfeeder.storage.tokens import cookie_of
from fairfeeder.web.access import (
    HOME_COOKIE,
    OPERATOR_COOKIE,
    FromAddressee,
    FromResident,
    FromVisitor,
    Home,
    Leaver,
    Operator,
    form_of,
    gate_of,
    require_own_page,
)
from fairfeeder.web.device_reports import Told
from fairfeeder.web.months import own_row
from fairfeeder.web.pages.home import home_page, leaver_page
from fairfeeder.web.pages.rendering import document, is_operators, page
from fairfeeder.web.refusals import RefusalError
from fairfeeder.web.routes.home import day_from, standing_reports, statements_of, store_report
from fairfeeder.web.sites import LiveSite, WebService, in_thread

_COOKIE_SECONDS = 400 * 86_400
"""The longest that browsers keep one."""
_OWN_PAGE = re.compile(r"/(?:operator|statements|days)(?:[/?][\w%+=&./?~-]*)?", re.ASCII)
"""Where signing in may lead, so that a link can send nobody to another site."""

router = APIRouter(tags=["pages"], default_response_class=HTMLResponse)


@router.get("/sign-in")
async def sign_in_form(request: Request) -> Response:
    """A link is `/sign-in#TOKEN`. Browsers send nothing after the #, so no proxy can log it."""
    request.state.destination = request.query_params.get("next", "")
    return page(request, "sign_in", problem="")


@router.post("/sign-in")
async def sign_in(request: Request) -> Response:
    require_own_page(request)
    typed = await form_of(request)
    destination = ""
    with suppress(ValueError):
        destination = bytes.fromhex(typed.get("next", "")).decode()
    request.state.destination = destination
    # A whole link may be pasted too.
    cookie = cookie_of(typed.get("token", "").rpartition("#")[2].strip())
    is_home = not isinstance(await gate_of(request).admit(request, cookie, leavers=True), Operator)
    if not _OWN_PAGE.fullmatch(destination) or is_operators(destination) == is_home:
        destination = "/" if is_home else "/operator"
    response = RedirectResponse(destination, 303)
    # Behind a proxy that does not say so, only the browser knows that it uses TLS.
    is_tls = request.url.scheme == "https" or request.headers.get("origin", "").startswith("https:")
    name = HOME_COOKIE if is_home else OPERATOR_COOKIE
    response.set_cookie(name, cookie, _COOKIE_SECONDS, secure=is_tls, httponly=True, samesite="lax")
    return response


@router.post("/sign-out")
async def sign_out(request: Request) -> Response:
    require_own_page(request)
    response = RedirectResponse("/sign-in", 303)
    for name in (HOME_COOKIE, OPERATOR_COOKIE):
        response.delete_cookie(name)
    return response


@router.get("/")
async def home(caller: FromVisitor, request: Request) -> Response:
    if isinstance(caller, Leaver):
        return page(request, "leaver", **await leaver_page(caller))
    if not isinstance(caller, Home):
        return RedirectResponse("/operator", 303)
    return await _home_page(request, caller, {}, None)


async def _home_page(
    request: Request, home: Home, typed: Mapping[str, str], refusal: RefusalError | None
) -> Response:
    context = await home_page(home, await standing_reports(home), typed)
    status, problem = (refusal.status, _fault(home, refusal)) if refusal else (200, "")
    threads = home.service.threads.pages
    return await in_thread(threads, page, request, "home", status, problem=problem, **context)


def _fault(home: Home, refusal: RefusalError) -> str:
    is_for_members = isinstance(refusal.detail, Phrase)
    return home.words.of(refusal.detail) if is_for_members else home.words.say("Check the entries.")


@router.post("/")
async def car_form(home: FromResident, request: Request) -> Response:
    """My car needs this much by then. Times are the site's local ones."""
    typed = await form_of(request)
    # The page encodes the name, since it would not show every character as it is.
    typed["device"] = unquote(typed.get("device", ""))
    try:
        for told in await _asked(home, typed):
            await store_report(request, home, typed["device"], told)
    except RefusalError as refusal:
        if refusal.status != 422:
            raise
        return await _home_page(request, home, typed, refusal)
    return RedirectResponse("/#devices", 303)


async def _asked(home: Home, typed: Mapping[str, str]) -> list[Told]:
    """On the page, the energy is that of the whole stay, also if the car is charging already."""
    energy_kwh, chosen = _kwh(typed.get("energy_kwh", "")), typed.get("request", "")[:40]
    own = [
        r
        for r in await standing_reports(home)
        if fold(r.device) == fold(typed["device"]) and r.energy_kwh
    ]
    if not energy_kwh and (chosen or own):
        return [
            Told(request=each, energy_kwh=0.0)
            for each in ([chosen] if chosen else [r.identity for r in own])
        ]
    departure = _moment(home, typed.get("departure", ""))
    arrival = _moment(home, typed["arrival"]) if typed.get("arrival") else None
    begun = [each.identity for each in own if each.arrival and each.arrival <= home.now]
    if arrival is None and not chosen and begun:
        chosen = begun[0]
    elif arrival is None and chosen not in begun:
        arrival = home.now.replace(microsecond=0)
    return [
        Told(energy_kwh=energy_kwh, departure=departure, arrival=arrival, request=chosen or None)
    ]


def _kwh(typed: str) -> float:
    try:
        if 0 <= (kwh := float(typed.replace(",", "."))) < math.inf:
            return kwh
    except ValueError:
        pass
    raise RefusalError(422, phrase("Give the energy as a number of kWh, such as 20."))


def _moment(home: Home, typed: str) -> datetime:
    try:
        return parse_moment(home.site, typed[:40])
    except InputError:
        # A phone's picker cannot give the offset that the usual advice asks for.
        detail = phrase(
            "That time cannot be read, or the clocks change just then. Choose another time."
        )
        raise RefusalError(422, detail) from None


@router.get("/statements/{month}")
async def own_statement(caller: FromAddressee, month: str, request: Request) -> Response:
    link = (lambda day: f"/days/{day}") if isinstance(caller, Home) else None
    try:
        statements = await statements_of(caller.live, month)
    except RefusalError:
        raise _no_statement() from None
    if isinstance(caller, Leaver) and not caller.may_see(Month.of(statements.record.day)):
        raise _no_statement()
    text = await statement_text(caller.service, statements, caller.member.name, link)
    return document(request, text, "/", words_in(caller.member.language).say("Back to your page"))


def _no_statement() -> RefusalError:
    return RefusalError(404, phrase("There is no statement for that month."))


async def statement_text(
    service: WebService,
    statements: MonthStatements,
    household: str,
    link: Callable[[date], str] | None,
) -> str:
    if (row := own_row(statements, household)) is None:
        raise _no_statement()
    return await in_thread(
        service.threads.pages, statement_page, statements, row["household"], link
    )


@router.get("/days/{day}")
async def own_day(home: FromResident, day: str, request: Request) -> Response:
    """Why the home paid what it did on a day, written as 2024-05-23."""
    chosen = day_from(home.live, day)
    if not home.member.belongs_on(chosen):
        raise _no_day()
    text = await day_text(home.service, home.live, home.member.name, chosen)
    month = Month.of(chosen)
    if all(each.month != month for each in await home.live.months()):
        return document(request, text, "/", home.words.say("Back to your page"))
    return document(request, text, f"/statements/{month}", home.words.say("Back to the statement"))


def _no_day() -> RefusalError:
    return RefusalError(404, phrase("There are no prices or bills for this home on that day."))


async def day_text(service: WebService, live: LiveSite, household: str, day: date) -> str:
    member, site = live.community.member(household), live.site

    def made() -> str:
        try:
            found = explained_day(site, household, day)
        except InputError:
            # Its advice may name another home.
            raise _no_day() from None
        return explanation_page(site, found, member.language if member else site.settings.language)

    return await in_thread(service.threads.past, made)
