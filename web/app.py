"""The routes put together, and each way of failing turned into an answer."""

from collections import Counter
from functools import partial
from importlib.metadata import version
from typing import Any

from fastapi import APIRouter, FastAPI, Request, Response
from fastapi.exceptions import RequestValidationError
from starlette.exceptions import HTTPException

from fairfeeder.core.errors import FairfeederError
from fairfeeder.web.access import Gate, gate_of
from fairfeeder.web.gate import RequestGate
from fairfeeder.web.live import routes as live
from fairfeeder.web.live.service import guarding
from fairfeeder.web.pages.rendering import page
from fairfeeder.web.refusals import Explanation, RefusalError, faults_in_words, log_fault
from fairfeeder.web.routes import controllers, home, openadr, operator, residents
from fairfeeder.web.sites import WebService

_FOR_PROGRAMS = ("/v1/", "/openadr3/", "/metrics", "/health", "/openapi.json")
_REFUSALS: dict[int | str, dict[str, Any]] = {
    "4XX": {"model": Explanation, "description": "Refused, or there is no plan."},
    503: {"model": Explanation, "description": "The store cannot be read or written."},
}

_service = APIRouter(tags=["service"])


@_service.get("/health")
async def health(request: Request) -> dict[str, str]:
    """200 while every site's store can be read. It needs no token, and names no site."""
    for site in gate_of(request).service.sites:
        await site.require_readable()
    return {"status": "ok"}


ROUTERS = (
    *(_service, home.router, live.router, controllers.router, openadr.router),
    *(residents.router, operator.router),
)


def build_app(service: WebService) -> FastAPI:
    # FastAPI's own pages for the description load their scripts from other hosts.
    app = FastAPI(
        title="fairfeeder",
        summary="Each home's prices, limits and schedule.",
        version=version("fairfeeder"),
        docs_url=None,
        redoc_url=None,
        lifespan=partial(guarding, service),
    )
    app.state.gate, app.state.answered = Gate(service), Counter[int]()
    for router in ROUTERS:
        app.include_router(router, responses=_REFUSALS)
    for kind in (RefusalError, HTTPException, RequestValidationError, FairfeederError, OSError):
        app.add_exception_handler(kind, _refuse)
    app.add_middleware(RequestGate, answered=app.state.answered)
    return app


async def _refuse(request: Request, error: Exception) -> Response:
    refusal = _as_refusal(request, error)
    if request.scope["path"].startswith(_FOR_PROGRAMS):
        return refusal.response()
    if refusal.status == 401:
        problem = refusal.detail if refusal.code == "invalid_token" else ""
        response = page(request, "sign_in", 401, problem=problem)
    else:
        response = page(request, "refusal", refusal.status, refusal=refusal)
    response.headers.update(refusal.headers)
    return response


def _as_refusal(request: Request, error: Exception) -> RefusalError:
    if isinstance(error, RefusalError):
        return error
    if isinstance(error, HTTPException):
        detail = "There is no such route. /openapi.json lists them."
        return RefusalError(error.status_code, detail, headers=error.headers)
    if isinstance(error, RequestValidationError):
        status = 400 if request.scope["path"].startswith(openadr.PREFIX) else 422
        return RefusalError(status, faults_in_words(error.errors()))
    log_fault(error)
    detail = "The site's data cannot be read or written just now. The operator's log says why."
    return RefusalError(503, detail, headers={"Retry-After": "10"})
