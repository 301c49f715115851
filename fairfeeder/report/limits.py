"""Limits in words: which bind, which are broken, and what more room would be worth."""

from dataclasses import dataclass
from typing import Any

import pandas as pd

from fairfeeder.report.wording import listed, number


@dataclass(frozen=True)
class LimitKind:
    name: str
    """With `{}` for the element."""
    unit: str
    digits: int
    step: float = 1.0
    """The relief that is priced: small, since a shadow price holds only at the margin."""

    def quantity(self, value: float) -> str:
        return f"{number(value, self.digits)} {self.unit}".strip()

    @property
    def relief(self) -> str:
        return f"{self.step:g} {self.unit}"


KINDS = {
    "min_voltage": LimitKind("lower voltage limit at bus {}", "pu", 4, 0.001),
    "max_voltage": LimitKind("upper voltage limit at bus {}", "pu", 4, 0.001),
    "current": LimitKind("current rating of {}", "A", 1),
    "import": LimitKind("import limit at the substation", "kW", 1),
    "export": LimitKind("export limit at the substation", "kW", 1),
    "supply": LimitKind("fixed supply at the substation", "kW", 1),
    "budget": LimitKind("operator's budget", "", 2),
}


def limit_name(kind: str, *elements: str) -> str:
    name = KINDS[kind].name
    # A bus may already be called "Bus 7".
    word = "" if elements[0].lower().startswith("bus") else "buses " if elements[1:] else "bus "
    return name.replace("bus ", word).format(listed(elements, 3))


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
        bus=("bus", "first"),
        branch=("branch", "first"),
    )
    rows = rows.assign(worth=groups.shadow_price.sum(min_count=1)).reset_index()
    rows["worth"] *= [KINDS[kind].step for kind in rows.kind]
    return rows.sort_values(["breach", "intervals", "worth"], ascending=False)


def breach(row: Any) -> str:
    kind = KINDS[row.kind]
    return f"{kind.quantity(row.value)} against {kind.quantity(row.limit)}"
