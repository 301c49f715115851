"""A template, its data and its scripts, bound into one file that can load nothing else."""

import base64
import gzip
import hashlib
import json
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from importlib.resources import files
from typing import Any, Literal

import numpy as np
from jinja2 import Environment, PackageLoader, StrictUndefined
from markupsafe import Markup
from numpy.typing import ArrayLike
from plotly.offline import get_plotlyjs

from fairfeeder.flows.site.billing import BillingSettings
from fairfeeder.flows.summaries.text import printable
from fairfeeder.reports.wording import Units
from fairfeeder.storage.records import RunRecord

Tone = Literal["good", "caution", "bad"]


@dataclass(frozen=True)
class Verdict:
    tone: Tone
    headline: str
    sentences: Sequence[str]


@dataclass(frozen=True)
class Tile:
    label: str
    value: str
    unit: str
    detail: str


@dataclass(frozen=True)
class PageTable:
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    text_columns: int = 1
    """The first so many columns hold words, and the rest figures."""
    note: str = ""


def render(
    template: str, scripts: Sequence[str], record: RunRecord, data: dict[str, Any], **context: Any
) -> str:
    """`context` fills the template, and `data` goes to the scripts."""
    units = Units.of(record)
    code = [get_plotlyjs(), "\n".join(static_text(f"{name}.js") for name in ("charts", *scripts))]
    shared = {"currency": units.currency, "priceDigits": units.price_digits}
    return (
        templates()
        .get_template(f"{template}.html")
        .render(
            record=record,
            units=units,
            billing=BillingSettings.recorded(record.settings),
            style=Markup(static_text("report.css")),
            scripts=[Markup(script) for script in code],
            script_hashes=[_base64(hashlib.sha256(script.encode()).digest()) for script in code],
            data=_packed(shared | data),
            **context,
        )
    )


def rounded(values: ArrayLike, digits: int) -> list[Any]:
    """Numbers for the scripts: as short as they can be shown, and None where unknown."""
    numbers = np.round(np.asarray(values, float), digits) + 0.0
    cells = numbers.astype(object)
    cells[~np.isfinite(numbers)] = None
    return cells.tolist()


@cache
def templates() -> Environment:
    return Environment(
        loader=PackageLoader(__package__),
        autoescape=True,
        undefined=StrictUndefined,
        finalize=_shown,
        trim_blocks=True,
        lstrip_blocks=True,
    )


def _shown(value: Any) -> Any:
    is_text = isinstance(value, str) and not isinstance(value, Markup)
    return printable(value) if is_text else value


def _with_printable_text(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _with_printable_text(item) for key, item in value.items()}
    if isinstance(value, list) and not (value and isinstance(value[0], int | float)):
        return [_with_printable_text(item) for item in value]
    return _shown(value)


def _packed(data: dict[str, Any]) -> str:
    """Compression makes the data small, and base 64 keeps any name from ending their element."""
    text = json.dumps(_with_printable_text(data), separators=(",", ":"), allow_nan=False)
    return _base64(gzip.compress(text.encode(), compresslevel=5, mtime=0))


def _base64(content: bytes) -> str:
    return base64.b64encode(content).decode()


def static_text(name: str) -> str:
    return (files(__package__) / "static" / name).read_text("utf-8")
