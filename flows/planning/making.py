"""The one way to make a plan, for a day ahead, an amendment, a backtest and a Pareto front."""

import time
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from fairfeeder.core.arrays import Floats
from fairfeeder.core.devices.model import REGRET_LIMIT, PlanStart
from fairfeeder.core.devices.planning import plan_with_devices
from fairfeeder.core.envelopes import Hardware
from fairfeeder.core.market.starts import StartHistory
from fairfeeder.core.market.terms import Households
from fairfeeder.flows.homes.device_horizon import DeviceHorizon
from fairfeeder.flows.planning.carry_over import CarryOver
from fairfeeder.flows.planning.margins import MarginsAt, no_margins
from fairfeeder.flows.planning.progress import Progress
from fairfeeder.flows.site.market import Market
from fairfeeder.flows.stored.plan import Interval, Plan
from fairfeeder.forecasts.conditions import Conditions


@dataclass(frozen=True)
class Brief:
    """All that a plan is made from."""

    forecast: Conditions
    margins_at: MarginsAt = no_margins
    devices: DeviceHorizon | None = None
    carried: CarryOver = field(default_factory=CarryOver)
    amends: Plan | None = None
    """The plan in force for the same intervals, if this is an amendment."""


def make_plan(market: Market, brief: Brief, progress: Progress | None = None) -> Plan:
    """An amendment's intervals may be yet to clear, which they do when they are first asked."""
    if brief.devices:
        return _with_devices(market, brief, brief.devices)
    agents = market.agents(brief.forecast.demand_kw, brief.forecast.pv_kw)
    intervals = (
        _cleared_again(market, brief, agents, brief.amends)
        if brief.amends
        else _cleared_in_turn(market, brief, agents, progress or Progress(""))
    )
    return Plan(brief.forecast, brief.forecast, tuple(intervals))


def _cleared_in_turn(
    market: Market, brief: Brief, agents: list[Households], progress: Progress
) -> Iterator[Interval]:
    history, last_is = StartHistory(market.rules, brief.carried.starts), "previous-day"
    positions = brief.carried.positions
    for at, (homes, price) in enumerate(zip(agents, brief.forecast.price.tolist(), strict=True)):
        progress.doing = f"Clearing interval {at + 1} of {len(agents)}"
        start = history.start_for(homes, price)
        started_from = last_is if start is history.last else "history"
        margins = partial(brief.margins_at, brief.forecast.period[at:], homes)
        interval = Interval(
            market, homes, price, start, started_from, margins=margins, positions=positions
        )
        positions = interval.clear().positions
        if cleared := interval.clear().warm_start:
            history.add(cleared)
            last_is = "previous-interval"
        yield interval


def _cleared_again(
    market: Market, brief: Brief, agents: list[Households], in_force: Plan
) -> Iterator[Interval]:
    """Each interval starts from its own last result, and is kept if nothing of it has changed."""
    outlook, positions = brief.forecast, brief.carried.positions
    changed = outlook.differs_from(in_force.forecast) | (outlook.price != in_force.forecast.price)
    changed |= brief.margins_at is not no_margins or bool(market.grid.positions)
    for at, interval in enumerate(in_force.intervals):
        if changed[at] or interval.is_stored:
            margins = partial(brief.margins_at, outlook.period[at:], agents[at])
            price, start = float(outlook.price[at]), interval.warm_start
            interval = Interval(
                market, agents[at], price, start, "plan", margins=margins, positions=positions
            )
        # Controls carry over, and common ascent ends where its start leads it. So neither can wait.
        if market.grid.positions or market.rules.fairness.policy == "common-ascent":
            positions = interval.clear().positions
        yield interval


def _with_devices(market: Market, brief: Brief, horizon: DeviceHorizon) -> Plan:
    """The devices' schedules and the intervals' prices, in equilibrium."""
    assert market.fleet is not None
    forecast, in_force, count = brief.forecast, brief.amends, len(brief.forecast.period)
    whole = forecast.followed_by(horizon.look_ahead)
    agents = market.agents(whole.demand_kw, whole.pv_kw)
    margins = [brief.margins_at(horizon.period[at:], homes) for at, homes in enumerate(agents)]
    began = time.perf_counter()
    found = plan_with_devices(
        market.grid.at(brief.carried.positions),
        agents,
        whole.price,
        market.rules,
        market.fleet.devices,
        horizon.needs_to_plan_for,
        published=count,
        starts=[i.warm_start for i in in_force.intervals]
        if in_force
        else brief.carried.starts[-1:],
        margins=margins,
        previous=_plan_start(in_force) if in_force else None,
    )
    solve_ms = 1000 * (time.perf_counter() - began) / count
    intervals = tuple(
        Interval.cleared(
            market,
            found.households[at],
            whole.price[at],
            clearing,
            solve_ms,
            Hardware.of(
                market.fleet.devices, found.schedule.power_kw[at], len(market.roster.households)
            ),
            margins[at],
        )
        for at, clearing in enumerate(found.clearings)
    )
    rows, scheduling = horizon.scheduled(market.fleet, found.schedule, found.prices)
    warnings = (*_regret_warning(market, found.regret), *found.notes)
    scheduling = replace(
        scheduling,
        regret=found.regret,
        rounding_cost=found.rounding_cost,
        passes=found.passes,
        warnings=warnings,
    )
    return Plan(forecast, forecast, intervals, rows, scheduling)


def _plan_start(before: Plan) -> PlanStart | None:
    """Only from what the store keeps, so that a backtest amends a plan just as operation does."""
    if before.devices is None or before.scheduling is None:
        return None
    published = [interval.published for interval in before.intervals]
    return PlanStart(
        np.vstack([before.devices.power_kw, before.scheduling.look_ahead.power_kw]),
        np.array([each.dlmp for each in published]),
        np.array([each.components["budget"] + each.components["fairness"] for each in published]),
    )


def _regret_warning(market: Market, regret: Floats) -> tuple[str, ...]:
    if not (count := int((regret > REGRET_LIMIT).sum())):
        return ()
    return (
        f"The schedules did not settle: {count:,} of the homes could save over {REGRET_LIMIT} by "
        f"running their devices otherwise, {market.roster.households[int(regret.argmax())]} "
        f"{regret.max():.3f} {market.site.settings.currency}. "
        "Every interval is still cleared exactly.",
    )
