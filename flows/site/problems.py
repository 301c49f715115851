"""TOML's and pydantic's complaints about a site file, put in its author's terms."""

import re
import tomllib
from collections.abc import Iterator
from typing import Any, get_args

from pydantic import BaseModel
from pydantic_core import ErrorDetails

from fairfeeder.core.errors import Problem
from fairfeeder.core.messages import did_you_mean, nearest
from fairfeeder.flows.site.settings import SiteSettings
from fairfeeder.forecasts.addresses import redact

Key = tuple[str, ...]

_SYNTAX_FIXES = (
    ("[\u201c\u201d\u201e\u2018\u2019]", 'Use straight quotes ("), not typographic ones.'),
    (r'"[^"]*\\', "Write paths with / in place of \\, or put them in single quotes."),
    (r"=\s*[-+]?\d+,\d", "Write numbers with a decimal point and no thousands mark, as in 0.3."),
    (r"=\s*[-+]?\.\d", "Put a 0 before the decimal point."),
    (r"=\s*(True|False|TRUE|FALSE)\b", "Write true or false in lower case."),
    (r"=\s*[-+]?[\d.]+\s*[%A-Za-z]+\s*$", "Write the number alone, with no unit."),
    (r"=\s*(?!true|false)([A-Za-z./~]|\d\d?:)", 'Put text in quotes, as in key = "text".'),
    (r"^\s*[\w.]+\s*:", "Write key = value."),
)


def syntax_problem(file: str, text: str, error: tomllib.TOMLDecodeError) -> Problem:
    match = re.fullmatch(r"(.*) \(at line (\d+), column \d+\)", str(error), re.DOTALL)
    if match is None:
        return Problem(file, "last line", f"This is not valid TOML: {error}.")
    line = text.split("\n")[int(match[2]) - 1]
    fixes = (fix for pattern, fix in _SYNTAX_FIXES if re.search(pattern, line))
    repeated = "twice" in match[1] or "overwrite" in match[1]
    fix = "Give each key and each [section] once." if repeated else next(fixes, "")
    return Problem(file, f"line {match[2]}", f"This is not valid TOML: {match[1]}.", fix)


def key_lines(text: str) -> dict[Key, int]:
    """The line on which each key or section is first written."""
    lines: dict[Key, int] = {}
    section: Key = ()
    for number, line in enumerate(text.split("\n"), 1):
        if match := re.match(r"\s*(\[+)?([^=#\[\]]+)[=\]]", line):
            parts = tuple(part.strip(" \t\"'") for part in match[2].split("."))
            if match[1]:
                section = parts
            lines.setdefault(parts if match[1] else section + parts, number)
    return lines


def all_keys(model: type[BaseModel] = SiteSettings, prefix: Key = ()) -> Iterator[Key]:
    """Every section and key, short of the fallbacks' own, which repeat those of a source."""
    for name in model.model_fields:
        yield (*prefix, name)
        inner = _section(model, name)
        if inner and inner is not model:
            yield from all_keys(inner, (*prefix, name))


def _section(model: type[BaseModel], name: str) -> type[BaseModel] | None:
    annotation = model.model_fields[name].annotation
    for option in (annotation, *get_args(annotation)):
        if isinstance(option, type) and issubclass(option, BaseModel):
            return option
    return None


def key_of(error: ErrorDetails) -> tuple[Key, type[BaseModel]]:
    """The key at fault and the model that has it. In a list, the key is that of the whole list."""
    key, model, entry = _fault_at(error)
    if entry and "files" in key:
        return key[: key.index("files")], model
    return key[:2] if entry and key[0] == "study" else key, model


def _fault_at(error: ErrorDetails) -> tuple[Key, type[BaseModel], str]:
    """Without pydantic's labels for union members; and the entry, if the key is in a list."""
    model: type[BaseModel] = SiteSettings
    key: Key = ()
    entry = ""
    for position, part in enumerate(error["loc"], 1):
        if isinstance(part, int):
            entry = f"Entry {part + 1}"
            continue
        key = (*key, part)
        inner = _section(model, part) if part in model.model_fields else None
        if inner is None or position == len(error["loc"]):
            break
        model = inner
    return key, model, entry


def explain(error: ErrorDetails) -> tuple[str, str]:
    """What is wrong with a key, and the fix."""
    key, model, entry = _fault_at(error)
    message, fix = _explained(
        error, tuple(part for part in key if not entry or part != "files"), model
    )
    where = (
        entry
        if key[-1] in ("files", "options", "futures")
        else f"{entry}, `{key[-1]}`"
        if entry
        else ""
    )
    return f"{where}: {message}" if entry else message, fix


def _explained(error: ErrorDetails, key: Key, model: type[BaseModel]) -> tuple[str, str]:
    kind, given = error["type"], error["input"]
    if kind == "extra_forbidden":
        return "Unknown key.", _nearest_key(
            key, [name for name in model.model_fields if name != "files"]
        )
    if kind == "missing":
        if _section(model, key[-1]):
            return "This section is missing.", f"Add [{'.'.join(key)}]."
        where = f"under [{'.'.join(key[:-1])}]" if key[:-1] else "above the first section"
        if key[0] == "study":
            where = f"under [[{'.'.join(key[:-1])}]]"
        return "This key is missing.", f"Add `{key[-1]} = ...` {where}."
    if kind == "model_type":
        return "This is a section, not a value.", f"Write [{'.'.join(key)}] with its keys below."
    if kind == "value_error":
        reason = error["msg"].removeprefix("Value error, ").rstrip(".")
        return f"{reason[0].upper()}{reason[1:]}.", ""
    message = re.sub(r"^\w+ should", "It should", error["msg"]).split(", unable")[0]
    fix = ""
    if kind == "literal_error":
        choices = re.findall(r"'([^']*)'", error["ctx"]["expected"])
        fix = did_you_mean(str(given), choices)
    elif kind == "float_parsing":
        fix = "Write the number alone, with a decimal point, as in 0.3."
    return f"{message}{_shown(key, given)}.", fix


def _shown(key: Key, given: Any) -> str:
    # A key or a token may have been pasted where the name of its variable belongs.
    if key[-1].endswith("_env") or isinstance(given, dict | list):
        return ""
    return f", not {redact(given)[:80]!r}" if isinstance(given, str) else f", not {given}"


def _nearest_key(key: Key, siblings: list[str]) -> str:
    word = key[-1].strip().lower().replace("-", "_")
    homes = [".".join(known) for known in all_keys() if known[-1] == word]
    if len(homes) == 1 and word not in siblings:
        section = homes[0].rpartition(".")[0]
        where = f"under [{section}]" if section else "above the first section"
        return f"Did you mean {homes[0]}? It belongs {where}."
    if meant := nearest(word, siblings) or next((s for s in siblings if word in s), None):
        return f"Did you mean {'.'.join((*key[:-1], meant))}?"
    return f"The keys here are {', '.join(siblings)}."
