"""Signing in, and the home's page with its form and statements."""

import math
from collections.abc import Mapping
from datetime import datetime
from urllib.parse import unquote

from fastapi import APIRouter, Request, Response
from fastapi.responses import HTMLResponse, RedirectResponse

from fairfeeder.core.errors import InputError
from fairfeeder.flows.site.times import parse_moment
from fairfeeder.readers.tables.names import fold
from fairfeeder.reports.statement import statement_page
from fairfeeder.storage.tokens import cookie_of
from fairfeeder.web.access import (
    HOME_COOKIE,
    OPERATOR_COOKIE,
    FromResident,
    FromVisitor,
    Home,
    form_of,
    gate_of,
    require_own_page,
)
from fairfeeder.web.device_reports import Told
from fairfeeder.web.pages.home import home_page
from fairfeeder.web.pages.rendering import document, page
from fairfeeder.web.refusals import RefusalError
from fairfeeder.web.routes.home import standing_reports, stated_row, statements_of, store_report
from fairfeeder.web.sites import LiveSite, WebService, in_thread

_COOKIE_SECONDS = 400 * 86_400
"""The longest that browsers keep one."""

router = APIRouter(tags=["pages"], default_response_class=HTMLResponse)


@router.get("/sign-in")
async def sign_in_form(request: Request) -> Response:
    """A link is `/sign-in#TOKEN`. Browsers send nothing after the #, so no proxy can log it."""
    return page(request, "sign_in", problem="")


@router.post("/sign-in")
async def sign_in(request: Request) -> Response:
    require_own_page(request)
    # A whole link may be pasted too.
    cookie = cookie_of((await form_of(request)).get("token", "").rpartition("#")[2].strip())
    is_home = isinstance(await gate_of(request).admit(request, cookie), Home)
    response = RedirectResponse("/" if is_home else "/operator", 303)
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
    if not isinstance(caller, Home):
        return RedirectResponse("/operator", 303)
    return await _home_page(request, caller, {}, None)


async def _home_page(
    request: Request, home: Home, typed: Mapping[str, str], refusal: RefusalError | None
) -> Response:
    context = await home_page(home, await standing_reports(home), typed)
    status, problem = (refusal.status, refusal.detail) if refusal else (200, "")
    threads = home.service.threads.pages
    return await in_thread(threads, page, request, "home", status, problem=problem, **context)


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
    raise RefusalError(422, "Give the energy as a number of kWh, such as 20.")


def _moment(home: Home, typed: str) -> datetime:
    try:
        return parse_moment(home.site, typed[:40])
    except InputError as error:
        # A phone's picker cannot give the offset that the usual advice asks for.
        raise RefusalError(422, f"{error.problems[0].message} Choose another time.") from None


@router.get("/statements/{month}")
async def own_statement(home: FromResident, month: str, request: Request) -> Response:
    return await statement_document(request, home.service, home.live, month, home.member.name)


async def statement_document(
    request: Request, service: WebService, live: LiveSite, month: str, household: str
) -> Response:
    statements = await statements_of(live, month)
    name = stated_row(statements, household)["household"]
    return document(
        request, await in_thread(service.threads.pages, statement_page, statements, name)
    )
