"""Site keys given for one run, as a mapping from dotted keys to values."""

import tomllib
from collections.abc import Iterable, Mapping
from datetime import date
from typing import Any

type Overrides = Mapping[str, Any]
"""A value of None stands for a key that was given no value, which loading the site reports."""


def parse_overrides(texts: Iterable[str] | None) -> dict[str, Any]:
    """From `key=value`, as `--set` takes it."""
    overrides: dict[str, Any] = {}
    for text in texts or ():
        key, equals, value = (part.strip() for part in text.partition("="))
        # They are applied in order, so a repeated key must also move to the end.
        overrides.pop(key, None)
        overrides[key] = _value(value) if equals else None
    return overrides


def _value(text: str) -> Any:
    """A TOML value if the text is one, and otherwise the text, so that it needs no quotes."""
    try:
        value = tomllib.loads(f"value = {text}")["value"]
    except tomllib.TOMLDecodeError:
        return text
    is_name = isinstance(value, date) or ("#" in text and text[0] not in "\"'[{")
    # TOML reads 2024_05 as a whole number, which as a folder's name would lose its underscore.
    return text if is_name or (type(value) is int and str(value) != text) else value


def flatten_overrides(given: Mapping[str, Any] | None, prefix: str = "") -> dict[str, Any]:
    """From a program's mapping, which may be nested and may hold paths and dates."""
    overrides: dict[str, Any] = {}
    for key, value in (given or {}).items():
        if isinstance(value, Mapping):
            overrides |= flatten_overrides(value, f"{prefix}{key}.")
        else:
            overrides[f"{prefix}{key}"] = _plain(value)
    return overrides


def _plain(value: Any) -> Any:
    """As a site file would hold it. TOML has no null."""
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, str | int | float):
        return value
    return "" if value is None else str(value)
