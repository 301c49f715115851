"""Whether the published prices, on the newest outlook, still suit the feeder's limits."""

from dataclasses import replace

import numpy as np

from fairfeeder.core.arrays import Bools
from fairfeeder.core.errors import PowerFlowError
from fairfeeder.core.grid import PowerFlow
from fairfeeder.core.market.terms import Households, Margins
from fairfeeder.flows.homes.offer import Offer, offer_in, offered_prices
from fairfeeder.flows.homes.response import HomeResponse
from fairfeeder.flows.planning.making import Brief
from fairfeeder.flows.planning.margins import MarginsAt
from fairfeeder.flows.planning.rescheduling import can_keep_prices, reschedule
from fairfeeder.flows.site.excess import Excess, excess_of, past_tolerance
from fairfeeder.flows.site.market import Market
from fairfeeder.flows.site.wording import during
from fairfeeder.flows.stored.plan import Interval, Plan
from fairfeeder.forecasts.conditions import Conditions

_WITHIN_MARGIN = ", which leaves less than its margin"
# In retail prices. Taking away less than this is not worth a change to the published prices.
_SLIGHT_PREMIUM = 0.05
_SPARE = 0.025
_SOON_MINUTES = 60
"""A margin is judged only this far ahead. Later checks know more about the time after."""


def broken_limit(
    market: Market, ahead: Plan, outlook: Conditions, changed: Bools, margins_at: MarginsAt
) -> list[str]:
    """The first limit that homes would break, or that is too near to be safe."""
    flow, soon = None, _SOON_MINUTES // outlook.period.minutes
    for i in np.flatnonzero(changed).tolist():
        interval, period = ahead.intervals[i], outlook.period[i : i + 1]
        published, homes = interval.publish(), _on_outlook(interval, outlook, i)
        margins = margins_at(period, homes) if i < soon else None
        price = offered_prices([interval], market.site.settings.billing, homes.aggregator)[0]
        try:
            # Most hours hold even with no export limits, which take long to work out.
            flow, gross_kw = _answer(market, interval, homes, flow, Offer.unlimited(price))
            if not excess_of(market, flow, margins).first_kind():
                continue
            flow, gross_kw = _answer(market, interval, homes, flow)
            excess = excess_of(market, flow, margins)
            is_capped = (price != published.dlmp[homes.aggregator]).any()
            if published.status != "optimal" or published.unrelieved_kw or margins or is_capped:
                # Clearing again cannot mend what the plan could not; only a worsening counts.
                as_planned, _ = _answer(market, interval, interval.households, flow)
                excess = excess.worse_than(excess_of(market, as_planned, margins))
            breach = _breach(market, flow, excess, gross_kw)
            if breach and margins and not _breach(market, flow, excess_of(market, flow), gross_kw):
                breach += _WITHIN_MARGIN
        except PowerFlowError:
            breach = "the feeder's voltage collapses"
        if breach:
            return [f"On the outlook for {during(period)}, {breach}."]
    return []


def at_published_prices(market: Market, brief: Brief) -> tuple[Plan | None, list[str]]:
    """The devices' new schedules, or else why the market must be cleared again."""
    assert brief.amends is not None
    if not can_keep_prices(market, brief.amends):
        return None, ["The feeder has no room for a change at the published prices."]
    try:
        plan = reschedule(market, brief)
    except PowerFlowError:
        return None, ["At the published prices, the feeder's voltage would collapse."]
    period = brief.forecast.period
    for at, interval in enumerate(plan.intervals):
        clearing = interval.clear()
        if (flow := clearing.chosen.flow) is None:
            return None, ["At the published prices, the feeder's voltage would collapse."]
        gross_kw = float((clearing.household_consumption_kw + clearing.household_pv_kw).sum())
        excess = excess_of(market, flow)
        kind, remark = excess.first_kind(), ""
        if not kind and clearing.margins and at < _SOON_MINUTES // period.minutes:
            excess, remark = excess_of(market, flow, clearing.margins), _WITHIN_MARGIN
            kind = past_tolerance(market, flow, excess, gross_kw)
        if kind:
            breach = _in_words(market, flow, excess, kind) + remark
            return None, [f"At the published prices for {during(period[at : at + 1])}, {breach}."]
    return plan, []


def spare_margin(
    market: Market, ahead: Plan, outlook: Conditions, margins_at: MarginsAt
) -> list[str]:
    """Whether the next interval's prices hold homes back for a margin that is no longer needed."""
    interval, period = ahead.intervals[0], outlook.period[:1]
    published = interval.publish()
    if not published.is_held_by_margin:
        return []
    premium = np.abs(published.components["voltage"] + published.components["congestion"]).max()
    if premium < _SLIGHT_PREMIUM * market.rules.retail_price:
        return []
    homes = _on_outlook(interval, outlook, 0)
    if (margins := margins_at(period, homes)) is None:
        return []
    try:
        flow, _ = _answer(market, interval, homes, None)
    except PowerFlowError:
        return []
    excess = excess_of(market, flow, _widened(market, margins, flow))
    if excess.voltage_pu.any() or excess.overload.any():
        return []
    if market.rules.supply.mode == "market" and excess.supply_kw:
        return []
    return [f"On the outlook for {during(period)}, the plan keeps more margin than is now needed."]


def _widened(market: Market, margins: Margins, flow: PowerFlow) -> Margins:
    """By a share of the site's tolerances: less room than that lowers no price by much."""
    settings, ratings = market.site.settings.real_time, market.grid.network.max_current_a
    voltage_pu, loading = _SPARE * settings.voltage_margin_pu, _SPARE * settings.loading_margin
    supply_kw = max(loading * abs(flow.import_kw), _SPARE * settings.floor_kw)
    return Margins(
        margins.min_voltage_pu + voltage_pu,
        margins.max_voltage_pu + voltage_pu,
        margins.current_a + loading * np.where(np.isfinite(ratings), ratings, 0),
        margins.import_kw + supply_kw,
        margins.export_kw + supply_kw,
    )


def _on_outlook(interval: Interval, outlook: Conditions, at: int) -> Households:
    return replace(interval.households, demand_kw=outlook.demand_kw[at], pv_kw=outlook.pv_kw[at])


def _answer(
    market: Market,
    interval: Interval,
    homes: Households,
    near: PowerFlow | None,
    offer: Offer | None = None,
) -> tuple[PowerFlow, float]:
    """The power flow when these homes answer as the market expects, and their use plus PV."""
    published, answer = (
        interval.published,
        HomeResponse(market.rules).to(offer or offer_in(interval), homes),
    )
    positions = published.positions or market.grid.positions
    answer = answer.within_curves(market, homes, positions, volt_watt=False)
    consumption, pv = answer.consumption_kw, answer.pv_kw
    power_kw = consumption - pv + published.device_kw
    flow = market.flow(power_kw, replace(homes, pv_kw=pv), near, positions)
    return flow, float((consumption + pv).sum())


def _breach(market: Market, flow: PowerFlow, excess: Excess, gross_kw: float) -> str | None:
    kind = past_tolerance(market, flow, excess, gross_kw)
    return kind and _in_words(market, flow, excess, kind)


def _in_words(market: Market, flow: PowerFlow, excess: Excess, kind: str) -> str:
    network = market.grid.network
    if kind == "voltage":
        worst = excess.voltage_pu.argmax()
        return f"the voltage at {network.voltages.names[worst]} is {flow.voltage_pu[worst]:.4f} pu"
    if kind == "current":
        worst = excess.overload.argmax()
        share = flow.current_a[worst] / network.max_current_a[worst]
        return f"{network.currents.names[worst]} carries {share:.0%} of its rating"
    supply, imports = market.rules.supply, flow.import_kw > 0
    if supply.mode != "market":
        fixed_kw = market.bounds.max_import_kw
        return f"the import is {flow.import_kw:.1f} kW against a fixed supply of {fixed_kw:g} kW"
    way, limit_kw = (
        ("import", supply.max_import_kw) if imports else ("export", supply.max_export_kw)
    )
    return f"the {way} is {abs(flow.import_kw):.1f} kW against a limit of {limit_kw:g} kW"
