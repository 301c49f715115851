"""A plan with devices: their schedules and the intervals' prices, in equilibrium."""

import time
from collections.abc import Sequence

import numpy as np

from fairfeeder.core.controls.model import Positions
from fairfeeder.core.devices.model import REGRET_LIMIT, PlanStart
from fairfeeder.core.devices.planning import plan_with_devices
from fairfeeder.core.market.terms import WarmStart
from fairfeeder.flows.planning.horizon import Horizon
from fairfeeder.flows.planning.margins import MarginsAt, no_margins
from fairfeeder.flows.site.inputs import Conditions
from fairfeeder.flows.site.market import Market
from fairfeeder.flows.stored.plan import Interval, Plan
from fairfeeder.flows.stored.schedules import DeviceRows, LookAhead, Scheduling


def schedule_day(
    market: Market,
    forecast: Conditions,
    look_ahead: Conditions,
    horizon: Horizon,
    margins_at: MarginsAt = no_margins,
    start: WarmStart | None = None,
    before: Plan | None = None,
    positions: Positions = (),
) -> Plan:
    """Plan the intervals of `forecast`. `before` is the plan in force for them, if there is one."""
    assert market.fleet is not None
    devices, count, whole = (
        market.fleet.devices,
        len(forecast.period),
        forecast.followed_by(look_ahead),
    )
    agents, wholesale = market.agents(whole.demand_kw, whole.pv_kw), whole.price
    starts: Sequence[WarmStart | None] = (
        [i.warm_start for i in before.intervals] if before else [start]
    )
    margins = [margins_at(horizon.period[at:], homes) for at, homes in enumerate(agents)]
    began = time.perf_counter()
    found = plan_with_devices(
        market.grid.at(positions),
        agents,
        wholesale,
        market.rules,
        devices,
        horizon.needs,
        count,
        starts,
        margins,
        _plan_start(before) if before else None,
    )
    solve_ms = 1000 * (time.perf_counter() - began) / count
    intervals = tuple(
        Interval.cleared(market, found.households[at], wholesale[at], clearing, solve_ms)
        for at, clearing in enumerate(found.clearings)
    )
    rows, later = DeviceRows.of(devices, horizon.needs, found.schedule), found.schedule[count:]
    final_kwh = horizon.needs.final_kwh
    scheduling = Scheduling(
        forecast.period,
        horizon.sessions,
        horizon.needs.sessions.energy_kwh,
        horizon.needs.initial_kwh if final_kwh is None else final_kwh,
        LookAhead(
            look_ahead.period,
            later.power_kw,
            later.stored_kwh,
            found.prices[count:],
            look_ahead.price,
        ),
        found.regret,
        found.start,
        found.passes,
        (*_regret_warning(market, found.regret), *found.notes),
    )
    return Plan(forecast, forecast, intervals, rows[:count], scheduling)


def _plan_start(before: Plan) -> PlanStart:
    assert before.devices is not None and before.scheduling is not None
    later, start = before.scheduling.look_ahead, before.scheduling.start
    if start is not None:
        return start[len(start.power_kw) - len(before.devices) - len(later.period) :]
    dlmp = np.array([interval.published.dlmp for interval in before.intervals])
    return PlanStart(np.vstack([before.devices.power_kw, later.power_kw]), dlmp)


def _regret_warning(market: Market, regret: np.ndarray) -> tuple[str, ...]:
    if not (count := int((regret > REGRET_LIMIT).sum())):
        return ()
    return (
        f"The schedules did not settle: {count:,} of the homes could save over {REGRET_LIMIT} by "
        f"running their devices otherwise, {market.roster.households[int(regret.argmax())]} "
        f"{regret.max():.3f} {market.site.settings.currency}. "
        "Every interval is still cleared exactly.",
    )
