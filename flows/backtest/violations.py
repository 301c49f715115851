"""How far a day's power flows go past the feeder's limits, and which limits the plans met."""

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fairfeeder.core.arrays import Bools, Floats
from fairfeeder.core.grid import PowerFlow
from fairfeeder.core.margins import exceeded_margins
from fairfeeder.core.market.results import Limit, LimitKind
from fairfeeder.core.market.terms import Households
from fairfeeder.flows.backtest.relief import Relief
from fairfeeder.flows.homes.offer import Offer
from fairfeeder.flows.homes.response import HomeResponse
from fairfeeder.flows.site.excess import excess_of, past_tolerance
from fairfeeder.flows.site.market import Market
from fairfeeder.flows.site.wording import LIMIT_KINDS
from fairfeeder.flows.stored.plan import Interval
from fairfeeder.flows.stored.tabulate import near_margins

_UNITS = {"min_voltage": "pu", "max_voltage": "pu", "current": "A"}

type MarginTest = tuple[str, str, bool]
"""An element, the kind of its limit, and whether the margin was exceeded."""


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
        "past_margin_exporting": past_margin
        & np.where(low.any(axis=1) | high.any(axis=1), high.any(axis=1), import_kw < 0),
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
    market: Market,
    violations: Violations,
    limits: Sequence[Limit],
    margins: Sequence[MarginTest],
    reliefs: Iterable[Relief],
    hours: float,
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
    for relief in reliefs:
        found = {"step_value": relief.gain * hours}
        if relief.by_export_limits:
            per_unit = relief.gain / LIMIT_KINDS[relief.kind].step
            found |= {"binding_hours": hours, "relief_value": per_unit * hours}
        yield _row(market, relief.element, relief.kind) | found
    for (element, kind, is_exceeded), times in Counter(margins).items():
        found = {
            "margin_hours": times * hours,
            "margin_exceeded_hours": is_exceeded * times * hours,
        }
        yield _row(market, element, kind) | found


def margin_tests(market: Market, interval: Interval, truth: Households) -> list[MarginTest]:
    """For each limit that the plan came near: whether the forecast's error went past its margin."""
    if interval.is_stored or not (near := near_margins(market, clearing := interval.clear())):
        return []
    assert clearing.margins is not None and clearing.chosen.flow is not None
    forecast, network = interval.households, market.grid.network
    # Both answer the plan's prices, as the margins expect. For the limits on the side of export,
    # what a home would export beyond its plan is its export limit's to stop.
    response = HomeResponse.at(market.site.settings)
    offer, published = (
        Offer.unlimited(clearing.chosen.dlmp[forecast.aggregator]),
        interval.published,
    )
    truth = replace(truth, device_kw=forecast.device_kw, phase_kw=forecast.phase_kw)
    is_limited = forecast.has_controller & market.site.settings.homes_keep_to_envelopes
    planned_kw = np.where(is_limited, np.maximum(-published.power_kw, 0), np.nan)

    def exceeded_under(given: Offer) -> dict[LimitKind, Floats]:
        assert clearing.margins is not None and clearing.chosen.flow is not None
        answer = response.to(given, truth).within_curves(market, truth, clearing.positions)
        power_kw = answer.consumption_kw - answer.pv_kw + published.device_kw
        if not response.people_respond:
            power_kw += published.consumption_kw - forecast.demand_kw
        real = market.flow(power_kw, replace(truth, pv_kw=answer.pv_kw), None, clearing.positions)
        return exceeded_margins(clearing.margins, clearing.chosen.flow, real)

    exceeded = exceeded_under(offer)
    if truth.pv_kw.any() and is_limited.any():
        held = exceeded_under(replace(offer, export_limit_kw=planned_kw))
        flows_back = market.grid.flows_back(clearing.chosen.flow.phasors)
        held["current"] = np.where(flows_back, held["current"], exceeded["current"])
        exceeded |= {kind: held[kind] for kind in ("max_voltage", "current", "export")}
    names = {
        "min_voltage": network.voltages.names,
        "max_voltage": network.voltages.names,
        "current": network.currents.names,
    }
    places = {
        kind: {name: at for at, name in enumerate(names.get(kind, ["substation"]))}
        for kind in {row["kind"] for row in near}
    }
    return [
        (
            row["element"],
            row["kind"],
            bool(exceeded[row["kind"]][places[row["kind"]][row["element"]]] == 1),
        )
        for row in near
    ]


def _row(market: Market, element: str, kind: str) -> dict[str, Any]:
    unit, feeder = _UNITS.get(kind, "kW"), market.feeder
    branch = feeder.branch_of_current.get(element) if unit == "A" else None
    return {
        "element": element,
        "kind": kind,
        "bus": feeder.bus_of_voltage.get(element) if unit == "pu" else None,
        "branch": branch.name if branch else None,
        "unit": unit,
        "binding_hours": 0.0,
        "violation_hours": 0.0,
        "worst_excess": 0.0,
        "relief_value": None,
        "step_value": None,
        "margin_hours": 0.0,
        "margin_exceeded_hours": 0.0,
    }
