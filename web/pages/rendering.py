"""Templates into answers. A page is one request: its style is inline, and it loads nothing."""

import base64
import gzip
import hashlib
import math
import re
from dataclasses import dataclass
from datetime import datetime
from functools import cache
from importlib.resources import files
from typing import Any, Self
from zoneinfo import ZoneInfo

from babel import negotiate_locale
from fastapi import Request, Response
from jinja2 import Environment, PackageLoader
from markupsafe import Markup

from fairfeeder.flows.site.wording import clock
from fairfeeder.reports.language import ENGLISH, Words, words_in
from fairfeeder.reports.page import templates as report_templates
from fairfeeder.web.access import gate_of
from fairfeeder.web.refusals import told_on_a_page

_NO_FRAMES = "frame-ancestors 'none'"
_BODY = re.compile(r"</head>\s*<body[^>]*>")


@dataclass(frozen=True)
class Freshness:
    """For a page that speaks of the present."""

    address: str
    """Where it is fetched anew."""
    seconds: int
    """For how long it holds."""
    as_of: str
    """With its day, since `today` would not stay true."""

    @classmethod
    def of(cls, address: str, now: datetime, zone: ZoneInfo, words: Words, seconds: float) -> Self:
        day = now.astimezone(zone).date()
        as_of = words.say(
            "{day} at {time}", day=words.date(day, "MMMEd"), time=clock(now, day, zone)
        )
        return cls(address, max(math.ceil(seconds), 1), as_of)


@cache
def _static(name: str) -> Markup:
    return Markup((files("fairfeeder.web") / "static" / name).read_text("utf-8"))


@cache
def _templates() -> Environment:
    return report_templates().overlay(loader=PackageLoader("fairfeeder.web"))


@cache
def _policy() -> str:
    script = base64.b64encode(hashlib.sha256(_static("page.js").encode()).digest()).decode()
    return (
        "default-src 'none'; connect-src 'self'; img-src data:; style-src 'unsafe-inline'; "
        f"script-src 'sha256-{script}'; form-action 'self'; base-uri 'none'; {_NO_FRAMES}"
    )


def is_operators(path: str) -> bool:
    return path.partition("?")[0].split("/")[1:2] == ["operator"]


def _words_for(request: Request) -> Words:
    """The member's language. A stranger gets the site's, or of several sites' the browser's."""
    if language := getattr(request.state, "language", None):
        return words_in(language)
    if is_operators(request.scope["path"]):
        return ENGLISH
    if language := gate_of(request).language_of(request):
        return words_in(language)
    spoken = [live.site.settings.language for live in gate_of(request).service.sites]
    wanted = re.findall(r"(?:^|,)\s*([a-z]{2})", request.headers.get("accept-language", ""))
    return words_in(negotiate_locale(wanted, spoken, aliases={}) or spoken[0])


def page(request: Request, template: str, status: int = 200, **context: Any) -> Response:
    path, words = request.scope["path"], _words_for(request)
    query = request.scope["query_string"].decode("latin-1")
    shared = {
        **words.for_templates(),
        "style": _static("page.css"),
        "script": _static("page.js"),
        "fresh": None,
        "is_operators": is_operators(path),
    }
    if template == "sign_in":
        # In hex, so that the page repeats nothing of a stranger's address as text.
        wanted = getattr(request.state, "destination", f"{path}?{query}".removesuffix("?"))
        shared["destination"] = wanted.encode(errors="replace").hex()
    if refusal := context.get("refusal"):
        is_theirs = is_operators(path) and "route" in request.scope and status not in (403, 405)
        shared["told"] = told_on_a_page(refusal, words, in_full=is_theirs)
    text = _templates().get_template(f"{template}.html").render(shared | context)
    return _html(request, text, status, _policy())


def document(request: Request, text: str, back: str, label: str) -> Response:
    """A report or a statement, which states its own policy, with a link `back` above it."""
    link = _templates().get_template("back.html").render(address=back, label=label)
    return _html(request, _BODY.sub(lambda body: body[0] + link, text, count=1), 200, _NO_FRAMES)


def _html(request: Request, text: str, status: int, policy: str) -> Response:
    body, headers = text.encode(), {"Content-Security-Policy": policy, "Vary": "Accept-Encoding"}
    if "gzip" in request.headers.get("accept-encoding", ""):
        body, headers["Content-Encoding"] = gzip.compress(body, compresslevel=5), "gzip"
    return Response(body, status, headers, "text/html")
