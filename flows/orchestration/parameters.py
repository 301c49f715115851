"""A flow's `site` and `overrides`, which Prefect stores with every run."""

from collections.abc import Callable
from typing import Any

from pydantic import SecretStr

from fairfeeder.flows.site.loading import Site, load_site
from fairfeeder.flows.site.overrides import Overrides, parse_overrides

type FlowOverrides = dict[str, Any] | list[str] | None
"""A mapping of site keys, or a list of `key=value`."""


def concealed(overrides: Overrides) -> dict[str, Any]:
    """With web addresses as secrets, since one may hold a key."""
    return _with_leaves(
        dict(overrides), lambda leaf: SecretStr(leaf) if "://" in str(leaf) else leaf
    )


def revealed(overrides: FlowOverrides) -> Overrides:
    if not isinstance(overrides, dict):
        return parse_overrides(overrides)
    return _with_leaves(
        overrides, lambda leaf: leaf.get_secret_value() if isinstance(leaf, SecretStr) else leaf
    )


def open_site(site: str, overrides: FlowOverrides) -> Site:
    return load_site(site, revealed(overrides))


def _with_leaves(value: Any, change: Callable[[Any], Any]) -> Any:
    if isinstance(value, dict):
        return {key: _with_leaves(item, change) for key, item in value.items()}
    if isinstance(value, list):
        return [_with_leaves(item, change) for item in value]
    return change(value)
