"""How far a day's power flows go past the feeder's limits, and which limits the plans met."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from fairfeeder.core.arrays import Bools, Floats
from fairfeeder.core.grid import PowerFlow
from fairfeeder.core.market.results import Limit
from fairfeeder.flows.steps.excess import excess_of, past_tolerance
from fairfeeder.flows.steps.market import Market

_UNITS = {"min_voltage": "pu", "max_voltage": "pu", "current": "A"}


@dataclass(frozen=True)
class Violations:
    """`excess` gives, for each kind of limit, its elements and how far past it each is.

    Arrays are intervals by elements, in the limit's own unit, with 0 inside the limit and NaN
    where the voltage collapsed.
    """

    excess: dict[str, tuple[Sequence[str], Floats]]
    columns: dict[str, Any]
    """Those of `outcomes`."""

    @property
    def violated(self) -> Bools:
        return self.columns["violated"]


def find_violations(market: Market, flows: Sequence[PowerFlow], gross_kw: Floats) -> Violations:
    """`gross_kw` is each interval's consumption plus PV."""
    network, ratings = market.grid.network, market.grid.network.max_current_a
    voltage = np.array([flow.voltage_pu for flow in flows])
    current = np.array([flow.current_a for flow in flows])
    import_kw = np.array([flow.import_kw for flow in flows])
    collapsed = np.isnan(voltage[:, 0])

    excesses = [excess_of(market, flow) for flow in flows]
    low, high, overload, above, below = (
        np.array([getattr(each, name) for each in excesses])
        for name in ("low_pu", "high_pu", "overload", "import_kw", "export_kw")
    )
    is_free = market.rules.supply.mode == "market"
    supply = {"import": above, "export": below} if is_free else {"supply": above + below}
    excess: dict[str, tuple[Sequence[str], Floats]] = {
        "min_voltage": (network.voltages.names, low),
        "max_voltage": (network.voltages.names, high),
        "current": (network.currents.names, np.where(overload > 0, current - ratings, overload)),
        **{kind: (["substation"], kw[:, None]) for kind, kw in supply.items()},
    }

    voltage_pu, share = np.maximum(low, high).max(axis=1), overload.max(axis=1, initial=0)
    supply_kw = above + below
    cases = zip(flows, excesses, gross_kw.tolist(), strict=True)
    past_margin = np.array([past_tolerance(market, *case) is not None for case in cases])
    loading = 100 * (current / ratings).max(axis=1, initial=0)
    columns = {
        "violated": collapsed | (voltage_pu + share + supply_kw > 0),
        "past_margin": collapsed | past_margin,
        "collapsed": collapsed,
        "voltage_excess_pu": voltage_pu,
        "overload_pct": 100 * share,
        "supply_excess_kw": np.where(collapsed, np.nan, supply_kw),
        "min_voltage_pu": voltage.min(axis=1),
        "max_voltage_pu": voltage.max(axis=1),
        "max_loading_pct": loading if np.isfinite(ratings).any() else loading * np.nan,
        "import_kw": np.where(collapsed, np.nan, import_kw),
        "losses_kw": np.array([flow.losses_kw for flow in flows]),
    }
    return Violations(excess, columns)


def element_rows(
    market: Market, violations: Violations, limits: Sequence[Limit], hours: float
) -> Iterator[dict[str, Any]]:
    """Rows of `elements`, yet to be added up: for each limit broken, and each time one binds."""
    for kind, (names, excess) in violations.excess.items():
        counts = (excess > 0).sum(axis=0)
        for at in np.flatnonzero(counts).tolist():
            found = {
                "violation_hours": counts[at] * hours,
                "worst_excess": np.nanmax(excess[:, at]),
            }
            yield _row(market, names[at], kind) | found
    for limit in limits:
        if limit.kind != "budget":
            found = {"binding_hours": hours, "relief_value": limit.shadow_price * hours}
            yield _row(market, limit.element, limit.kind) | found


def _row(market: Market, element: str, kind: str) -> dict[str, Any]:
    unit, feeder = _UNITS.get(kind, "kW"), market.feeder
    branch = feeder.gauge_branches.get(element) if unit == "A" else None
    return {
        "element": element,
        "kind": kind,
        "bus": feeder.gauge_buses.get(element) if unit == "pu" else None,
        "branch": branch.name if branch else None,
        "unit": unit,
        "binding_hours": 0.0,
        "violation_hours": 0.0,
        "worst_excess": 0.0,
        "relief_value": None,
    }
