"""Naming a feeder's elements in a sentence."""

from collections.abc import Iterable


def listed(names: Iterable[str], most: int = 8) -> str:
    """`a, b and c`, or `a, b and 7 more`."""
    shown = list(names)
    if len(shown) > most:
        shown[most - 1 :] = [f"{len(shown) - most + 1:,} more"]
    return " and ".join(filter(None, [", ".join(shown[:-1]), *shown[-1:]]))
