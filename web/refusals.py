"""Why a request gets no answer, in the form of RFC 9457, which OpenADR uses too."""

import logging
import time
from collections.abc import Mapping, Sequence
from datetime import date
from functools import lru_cache
from http import HTTPStatus
from typing import Any

from fastapi.responses import JSONResponse
from pydantic import BaseModel, Field

from fairfeeder.flows.summaries.text import printable
from fairfeeder.reports.language import Phrase, Words, phrase

_REPEAT_SECONDS = 600


class Explanation(BaseModel):
    title: str
    status: int
    detail: str = Field(description="What is wrong and what to do, in a sentence or two.")
    code: str = Field(description="For programs, such as `no_plan`.")


class RefusalError(Exception):
    def __init__(
        self, status: int, detail: str, code: str = "", headers: Mapping[str, str] | None = None
    ) -> None:
        super().__init__(detail)
        self.status, self.detail, self.headers = status, detail, dict(headers or {})
        self.title = HTTPStatus(status).phrase
        self.code = code or _CODES.get(status, "refused")

    def response(self) -> JSONResponse:
        body = Explanation(title=self.title, status=self.status, detail=self.detail, code=self.code)
        return JSONResponse(body.model_dump(), self.status, self.headers)


_CODES = {
    400: "bad_request",
    403: "forbidden",
    404: "not_found",
    413: "too_large",
    422: "invalid",
    429: "too_many_requests",
    503: "unavailable",
}


_FOR_PEOPLE = {
    403: (phrase("Not for this link"), phrase("Your link does not open this page.")),
    404: (
        phrase("Page not found"),
        phrase("There is no such page. Perhaps its address was cut short or mistyped."),
    ),
    429: (phrase("Too many requests"), phrase("Wait a minute, and then try again.")),
    503: (
        phrase("Not available just now"),
        phrase("Try again in a few minutes. If it goes on, tell your community's operator."),
    ),
}


def told_on_a_page(refusal: RefusalError, words: Words, in_full: bool) -> tuple[str, str]:
    """A heading and a sentence. Of the details, only a `Phrase` was written for members."""
    heading, sentence = _FOR_PEOPLE.get(refusal.status, _FOR_PEOPLE[404])
    is_shown = in_full or isinstance(refusal.detail, Phrase)
    return words.of(heading), words.of(refusal.detail if is_shown else sentence)


def no_plan(day: date) -> RefusalError:
    return RefusalError(404, f"No plan is in force for this home on {day}.", "no_plan")


def faults_in_words(faults: Sequence[Mapping[str, Any]]) -> str:
    """Those that pydantic found, without the values, which may be long or no JSON."""
    named = (
        (str(fault["loc"][-1])[:40] if fault["loc"] else "body", fault) for fault in faults[:5]
    )
    return " ".join(f"{name}: {fault['msg']}." for name, fault in named)


def log_fault(error: Exception) -> None:
    """For the operator: it may name files and other homes. Polling must not flood the log."""
    _log_once(str(error).partition("\n")[0], time.monotonic() // _REPEAT_SECONDS)


@lru_cache(maxsize=256)
def _log_once(message: str, _period: float) -> None:
    logging.getLogger("fairfeeder").error("Error: %s", printable(message))
