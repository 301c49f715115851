"""Templates into answers. A page is one request: its style is inline, and it loads nothing."""

import base64
import gzip
import hashlib
from functools import cache
from importlib.resources import files
from typing import Any

from fastapi import Request, Response
from jinja2 import Environment, PackageLoader
from markupsafe import Markup

from fairfeeder.reports.page import templates as report_templates

_NO_FRAMES = "frame-ancestors 'none'"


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


def page(request: Request, template: str, status: int = 200, **context: Any) -> Response:
    parts = {"style": _static("page.css"), "script": _static("page.js")}
    text = _templates().get_template(f"{template}.html").render(**parts, **context)
    return _html(request, text, status, _policy())


def document(request: Request, text: str) -> Response:
    """A report or a statement, which states its own policy."""
    return _html(request, text, 200, _NO_FRAMES)


def _html(request: Request, text: str, status: int, policy: str) -> Response:
    body, headers = text.encode(), {"Content-Security-Policy": policy, "Vary": "Accept-Encoding"}
    if "gzip" in request.headers.get("accept-encoding", ""):
        body, headers["Content-Encoding"] = gzip.compress(body, compresslevel=5), "gzip"
    return Response(body, status, headers, "text/html")
