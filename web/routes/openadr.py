"""A read-only OpenADR 3.1 server. A home sees one program, and one event for each planned day.

While the guard sets its limits, there is one more event, which is short and outranks the day's.

Nothing carries `targets`: the token is the target, and clients of 3.0 would refuse 3.1's form.
"""

import base64
import hashlib
import math
from datetime import UTC, date, datetime, timedelta
from functools import lru_cache
from typing import Annotated, Any
from urllib.parse import unquote_plus

from fastapi import APIRouter, Depends, Query, Request
from fastapi.responses import JSONResponse

from fairfeeder.readers.tables.names import fold
from fairfeeder.readers.timegrid import Period, moment_at
from fairfeeder.storage.tokens import cookie_of
from fairfeeder.web.access import FromController, Home, form_of, gate_of
from fairfeeder.web.day_plans import HomeDay
from fairfeeder.web.live.limits import limits_now
from fairfeeder.web.refusals import RefusalError
from fairfeeder.web.routes.home import QuickJson, Stretch

PREFIX = "/openadr3/3.1.0"
MOST_RESULTS = 50
_USUAL_RESULTS = 10
"""For a client that gives no `limit`. The days that are not over come first."""
_LONGEST_NAME = 128
_ASK_AGAIN_SECONDS = 3600
_LIMITS = {"IMPORT_CAPACITY": "import_limit_kw", "EXPORT_CAPACITY": "export_limit_kw"}
_AMPLE_KW = 1000.0
"""Only a number can lift the plan's limit."""

router = APIRouter(prefix=PREFIX, tags=["OpenADR 3.1"])


async def _page(
    home: FromController,
    skip: Annotated[int, Query(ge=0, lt=2**31)] = 0,
    limit: Annotated[int, Query(ge=0, le=MOST_RESULTS)] = _USUAL_RESULTS,
    targets: Annotated[list[str] | None, Query(description="The household's name.")] = None,
) -> slice:
    is_for_others = targets and fold(home.member.name) not in map(fold, targets)
    return slice(0, 0) if is_for_others else slice(skip, skip + limit)


_Page = Annotated[slice, Depends(_page)]


@router.get("/auth/server")
async def token_server(request: Request) -> dict[str, str]:
    return {"tokenURL": str(request.url.replace(path=f"{PREFIX}/auth/token", query=""))}


@router.post("/auth/token")
async def access_token(request: Request) -> JSONResponse:
    """OAuth 2 client credentials, in the form or as HTTP Basic: the household and its token.

    The access token is that same token, so that revoking it ends all access at once.
    """
    form = await form_of(request)
    if "grant_type" not in form:
        return _oauth_error(400, "invalid_request", "Send a form with `grant_type`.")
    if form["grant_type"] != "client_credentials":
        return _oauth_error(400, "unsupported_grant_type", "It must be client_credentials.")
    names, token = _basic(request) or ([form.get("client_id", "")], form.get("client_secret", ""))
    try:
        caller = await gate_of(request).admit(request, cookie_of(token))
    except RefusalError as refusal:
        if refusal.status != 401:
            raise
        caller = None
    if not isinstance(caller, Home) or fold(caller.member.name) not in map(fold, names):
        return _oauth_error(401, "invalid_client", "The id is a household, the secret its token.")
    return JSONResponse(
        {"access_token": token, "token_type": "Bearer", "expires_in": _ASK_AGAIN_SECONDS}
    )


def _basic(request: Request) -> tuple[list[str], str] | None:
    """The ways to read the client's id, which libraries encode differently, and its secret."""
    scheme, _, encoded = request.headers.get("authorization", "").partition(" ")
    if scheme.lower() != "basic":
        return None
    try:
        # A name may hold a colon, and a token does not.
        name, _, token = base64.b64decode(encoded).rpartition(b":")
    except ValueError:
        return [], ""
    names = [name.decode(encoding, "replace") for encoding in ("utf-8", "latin-1")]
    return [*names, unquote_plus(names[0])], token.decode("latin-1")


def _oauth_error(status: int, error: str, description: str) -> JSONResponse:
    headers = {"WWW-Authenticate": 'Basic realm="fairfeeder"'} if status == 401 else None
    return JSONResponse({"error": error, "error_description": description}, status, headers)


@router.get("/programs")
async def programs(home: FromController, page: _Page) -> list[dict[str, Any]]:
    return [_program(home)][page]


@router.get("/programs/{program_id}")
async def program(home: FromController, program_id: str) -> dict[str, Any]:
    if program_id != _program_id(home):
        raise RefusalError(404, "This home has no such program.")
    return _program(home)


def _program(home: Home) -> dict[str, Any]:
    created = _time(home.grant.issued_at)
    return {
        "id": _program_id(home),
        "objectType": "PROGRAM",
        "createdDateTime": created,
        "modificationDateTime": created,
        "programName": home.site.settings.name[:_LONGEST_NAME] or "fairfeeder",
    }


def _program_id(home: Home) -> str:
    return f"site-{_short_id(home.site.settings.name)}"


def _event_id(home: Home, day: date | str) -> str:
    return f"{day}-{_short_id(home.site.settings.name, fold(home.member.name))}"


def _short_id(*names: str) -> str:
    return hashlib.sha256("\0".join(names).encode()).hexdigest()[:12]


@router.get("/events")
async def events(
    home: FromController,
    request: Request,
    page: _Page,
    program_id: Annotated[str | None, Query(alias="programID")] = None,
    active: Annotated[bool, Query(description="Leave out the days that are over.")] = False,
) -> JSONResponse:
    """Any live limits, today and the days ahead, then past days, newest first."""
    if program_id not in (None, _program_id(home)):
        return JSONResponse([])
    days = list(filter(home.member.belongs_on, await home.live.days_in_force()))
    past = [] if active else [day for day in reversed(days) if day < home.today]
    live = await _live_events(home)
    chosen = [*live, *(day for day in days if day >= home.today), *past][page]
    dates = [day for day in chosen if isinstance(day, date)]
    gate_of(request).requests.take(home.key, sum(day < home.today for day in dates))
    planned = [_event(home, each) for day in dates if (each := await home.day(day))]
    return QuickJson([*chosen[: len(chosen) - len(dates)], *planned])


@router.get("/events/{event_id}")
async def event(home: FromController, event_id: str) -> JSONResponse:
    if event_id == _event_id(home, "live") and (live := await _live_events(home)):
        return QuickJson(live[0])
    for day in home.live.planned_days():
        is_named = event_id.startswith(str(day)) and event_id == _event_id(home, day)
        if is_named and (planned := await home.day(day)):
            return QuickJson(_event(home, planned))
    raise RefusalError(404, "This home has no such event.")


def _event(home: Home, day: HomeDay) -> dict[str, Any]:
    """An amendment changes the day's event. An interval that has no limit has no such payload."""
    period, plan, numbers = day.period, day.plans[0], Stretch(day).numbers
    prices = {"PRICE": numbers(day.import_price), "EXPORT_PRICE": numbers(day.price)}
    is_guarded = home.site.settings.guard.enabled
    # The subscription is what a client falls back on when its live limits have run out.
    limits = {
        f"{way}_{kind}": numbers(day.limits_kw[name])
        for kind in ("LIMIT", "SUBSCRIPTION")[: 1 + is_guarded]
        for way, name in _LIMITS.items()
    }
    units = {name: {"units": "KWH", "currency": plan.currency} for name in prices}
    units |= {name: {"units": "KW"} for name in limits}
    periods, payloads = _periods(period), (prices | limits).items()
    return {
        "id": _event_id(home, day.day),
        "objectType": "EVENT",
        "createdDateTime": _time(plan.created_at or plan.as_of),
        "modificationDateTime": _time(day.changed_at),
        "programID": _program_id(home),
        "eventName": f"Prices and limits for {day.day}",
        **({"priority": 1} if is_guarded else {}),
        "payloadDescriptors": _descriptors(units),
        "intervalPeriod": periods[0],
        "intervals": [
            {
                "id": at,
                "intervalPeriod": periods[at],
                "payloads": [
                    {"type": name, "values": [values[at]]}
                    for name, values in payloads
                    if not math.isnan(values[at])
                ],
            }
            for at in range(len(period))
        ],
    }


async def _live_events(home: Home) -> list[dict[str, Any]]:
    """One, or none. It ends when the guard's limits do, and the day's event then holds again."""
    limits, guard = await limits_now(home), home.site.settings.guard
    if limits is None or limits.valid_until is None:
        return []
    seconds = math.ceil(guard.valid_seconds)
    start = _time((limits.valid_until - timedelta(seconds=seconds)).replace(microsecond=0))
    period = {"start": start, "duration": f"PT{seconds}S"}
    given = {f"{way}_LIMIT": getattr(limits, name) for way, name in _LIMITS.items()}
    payloads = [
        {"type": name, "values": [_AMPLE_KW if kw is None else kw]} for name, kw in given.items()
    ]
    event = {
        "id": _event_id(home, "live"),
        "objectType": "EVENT",
        "createdDateTime": _time(home.grant.issued_at),
        "modificationDateTime": start,
        "programID": _program_id(home),
        "eventName": "Live limits",
        "priority": 0,
        "payloadDescriptors": _descriptors({name: {"units": "KW"} for name in given}),
        "intervalPeriod": period,
        "intervals": [{"id": 0, "intervalPeriod": period, "payloads": payloads}],
    }
    return [event]


def _descriptors(units: dict[str, dict[str, str]]) -> list[dict[str, str]]:
    return [
        {"objectType": "EVENT_PAYLOAD_DESCRIPTOR", "payloadType": name, **unit}
        for name, unit in units.items()
    ]


@lru_cache(maxsize=256)
def _periods(period: Period) -> list[dict[str, str]]:
    """In UTC, so that a client which adds durations to local times is right on any day."""
    return [
        {"start": _time(moment_at(start)), "duration": f"PT{period.minutes}M"}
        for start in period.edges[:-1].tolist()
    ]


def _time(moment: datetime) -> str:
    return moment.astimezone(UTC).isoformat().replace("+00:00", "Z")


@router.get("/notifiers")
async def notifiers(_home: FromController) -> dict[str, bool]:
    """None, so poll. The specification expects webhooks of every server, but this one has none."""
    return {"WEBHOOK": False}


async def _none_kept(_page: _Page) -> list[Any]:
    """Always empty. Clients list these when they start."""
    return []


async def _read_only(_home: FromController) -> None:
    raise RefusalError(403, "This server is read-only. Report to PUT /v1/home/devices/DEVICE.")


for _name in ("reports", "subscriptions", "vens", "resources"):
    router.get(f"/{_name}", name=_name)(_none_kept)
for _name in ("programs", "events", "reports", "subscriptions", "vens", "resources"):
    router.post(f"/{_name}", include_in_schema=False)(_read_only)
    router.api_route(f"/{_name}/{{id}}", methods=["PUT", "DELETE"], include_in_schema=False)(
        _read_only
    )
