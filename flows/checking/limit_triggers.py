"""Whether the published prices, on the newest outlook, still suit the feeder's limits."""

from dataclasses import replace

import numpy as np

from fairfeeder.core.arrays import Bools
from fairfeeder.core.errors import PowerFlowError
from fairfeeder.core.grid import PowerFlow
from fairfeeder.core.market.terms import Households, Margins
from fairfeeder.flows.homes.offer import offer_in
from fairfeeder.flows.homes.response import HomeResponse
from fairfeeder.flows.planning.margins import MarginsAt
from fairfeeder.flows.site.excess import Excess, excess_of, past_tolerance
from fairfeeder.flows.site.market import Market
from fairfeeder.flows.site.wording import during
from fairfeeder.flows.stored.plan import Interval, Plan
from fairfeeder.forecasts.conditions import Conditions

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
        try:
            flow, gross_kw = _answer(market, interval, homes, flow)
            excess = excess_of(market, flow, margins)
            is_capped = (offer_in(interval).price != published.dlmp[homes.aggregator]).any()
            if published.status != "optimal" or margins or is_capped:
                # Clearing again cannot mend what the plan could not; only a worsening counts.
                as_planned, _ = _answer(market, interval, interval.households, flow)
                excess = excess.worse_than(excess_of(market, as_planned, margins))
            breach = _breach(market, flow, excess, gross_kw)
            if breach and margins and not _breach(market, flow, excess_of(market, flow), gross_kw):
                breach += ", which leaves less than its margin"
        except PowerFlowError:
            breach = "the feeder's voltage collapses"
        if breach:
            return [f"On the outlook for {during(period)}, {breach}."]
    return []


def spare_margin(
    market: Market, ahead: Plan, outlook: Conditions, margins_at: MarginsAt
) -> list[str]:
    """Whether the next interval's prices hold homes back for a margin that is no longer needed."""
    interval, period = ahead.intervals[0], outlook.period[:1]
    if not interval.publish().is_held_by_margin:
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
    """By the site's tolerances, since less room than those is not worth an amendment."""
    settings, ratings = market.site.settings.real_time, market.grid.network.max_current_a
    supply_kw = max(settings.loading_margin * abs(flow.import_kw), settings.floor_kw)
    return Margins(
        margins.min_voltage_pu + settings.voltage_margin_pu,
        margins.max_voltage_pu + settings.voltage_margin_pu,
        margins.current_a + settings.loading_margin * np.where(np.isfinite(ratings), ratings, 0),
        margins.import_kw + supply_kw,
        margins.export_kw + supply_kw,
    )


def _on_outlook(interval: Interval, outlook: Conditions, at: int) -> Households:
    return replace(interval.households, demand_kw=outlook.demand_kw[at], pv_kw=outlook.pv_kw[at])


def _answer(
    market: Market, interval: Interval, homes: Households, near: PowerFlow | None
) -> tuple[PowerFlow, float]:
    """The power flow when these homes answer as the market expects, and their use plus PV."""
    published, answer = interval.published, HomeResponse(market.rules).to(offer_in(interval), homes)
    positions = published.positions or market.grid.positions
    answer = answer.within_curves(market, homes, positions, volt_watt=False)
    consumption, pv = answer.consumption_kw, answer.pv_kw
    power_kw = consumption - pv + published.device_kw
    flow = market.flow(power_kw, replace(homes, pv_kw=pv), near, positions)
    return flow, float((consumption + pv).sum())


def _breach(market: Market, flow: PowerFlow, excess: Excess, gross_kw: float) -> str | None:
    network, kind = market.grid.network, past_tolerance(market, flow, excess, gross_kw)
    if kind is None:
        return None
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
