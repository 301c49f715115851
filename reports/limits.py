"""Limits in words: which bind, which are broken, and what more room would be worth."""

from typing import Any

import pandas as pd

from fairfeeder.core.messages import listed
from fairfeeder.flows.site.wording import LIMIT_KINDS, LimitKind
from fairfeeder.reports.wording import number


def limit_name(kind: str, *elements: str) -> str:
    name, place = LIMIT_KINDS[kind].name, listed(elements, 3)
    if kind in ("import", "export", "supply"):
        return f"{name} at the substation"
    # A bus may already be called "Bus 7".
    if kind.endswith("voltage") and not place.lower().startswith("bus"):
        place = f"{'buses' if elements[1:] else 'bus'} {place}"
    return name.format(place)


def quantity(kind: LimitKind, value: float) -> str:
    return f"{number(value, kind.digits)} {kind.unit}".strip()


def network_limits(limits: pd.DataFrame) -> pd.DataFrame:
    """Without the budget, and without a fixed supply that is met, which binds by definition."""
    return limits[(limits.kind != "budget") & ((limits.kind != "supply") | limits.broken)]


def ranked(limits: pd.DataFrame) -> pd.DataFrame:
    """A row for each limit: broken ones first, the worst at the top, then the most often tight."""
    scale = limits.limit.abs().where(limits.limit != 0, 1.0)
    excess = (limits.value - limits.limit).abs() / scale
    ordered = limits.assign(breach=excess.where(limits.broken & (limits.kind != "budget"), 0.0))
    groups = ordered.sort_values("breach", ascending=False).groupby(["kind", "element"], sort=False)
    rows = groups.agg(
        intervals=("broken", "size"),
        broken=("broken", "sum"),
        breach=("breach", "first"),
        value=("value", "first"),
        limit=("limit", "first"),
        margin=("margin", "max"),
        bus=("bus", "first"),
        branch=("branch", "first"),
    )
    rows = rows.assign(worth=groups.shadow_price.sum(min_count=1)).reset_index()
    rows["worth"] *= [LIMIT_KINDS[kind].step for kind in rows.kind]
    return rows.sort_values(["breach", "intervals", "worth"], ascending=False)


def with_margin(row: Any, at_most: str = "") -> str:
    margin = quantity(LIMIT_KINDS[row.kind], row.margin)
    return f" with a margin of {at_most}{margin}" if row.margin > 0 else ""


def breach(row: Any) -> str:
    kind = LIMIT_KINDS[row.kind]
    return f"{quantity(kind, row.value)} against {quantity(kind, row.limit)}"
