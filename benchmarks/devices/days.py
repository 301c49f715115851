"""Days planned by the real day-ahead job, and checked from what it stored."""

import tempfile
import time
from collections.abc import Callable
from dataclasses import dataclass
from datetime import date, timedelta
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.peers.home import regrets
from benchmarks.peers.pandapower_model import PandapowerModel
from benchmarks.speed.cases import NETWORK_LIMITS, line_data
from benchmarks.speed.markdown import Table
from fairfeeder.core.devices.model import Needs, Schedule
from fairfeeder.flows.day_ahead import clear, plan_day
from fairfeeder.flows.site.loading import Site, load_site
from fairfeeder.flows.site.market import Market
from fairfeeder.forecasts.conditions import Conditions
from fairfeeder.storage.store import StoredRun

_MARKETS = {
    "balanced": {},
    **{p: {"fairness.policy": p} for p in ("efficient", "floor", "capped", "common-ascent")},
    "households basis": {"fairness.basis": "households"},
    **{f"{u} utility": {"market.utility": u} for u in ("log", "s-shaped")},
    "tariff on consumption": {"market.tariff_on": "consumption"},
    "islanded": {"supply.mode": "islanded"},
    **{f"{m} minutes": {"interval_minutes": m} for m in (30, 15)},
}


@dataclass(frozen=True)
class Planned:
    """A stored plan, with what its scheduling was given."""

    run: StoredRun
    market: Market
    conditions: Conditions
    """Over the whole horizon."""
    needs: Needs
    published: int
    passes: int
    seconds: float
    """Of CPU, in the scheduling step."""

    def stored(self, table: str, column: str, width: int) -> np.ndarray:
        return self.run.read(table)[column].to_numpy().reshape(-1, width)


def plan(site: Site, day: date) -> Planned:
    seen: list[Any] = []

    def step(action: Callable[..., Any], /, *arguments: Any) -> Any:
        began = time.process_time()
        result = action(*arguments)
        if action is clear:
            market, brief = arguments
            forecast, horizon = brief.forecast, brief.devices
            seen.extend(
                [market, forecast.followed_by(horizon.look_ahead), horizon.needs_to_plan_for]
            )
            seen.extend([len(forecast.period), result.scheduling.passes])
            seen.append(time.process_time() - began)
        return result

    return Planned(plan_day(site, day, step=step).run, *seen)


def independent_regret(planned: Planned) -> float:
    """The most of any home, from the stored prices and schedules."""
    market, conditions = planned.market, planned.conditions
    devices, owner = market.fleet.devices, market.roster.aggregator
    later_kw = planned.stored("look_ahead", "power_kw", len(devices))
    charge_kw, discharge_kw = (
        np.vstack([planned.stored("devices", column, len(devices)), np.maximum(sign * later_kw, 0)])
        for column, sign in (("charge_kw", 1), ("discharge_kw", -1))
    )
    prices = np.zeros(conditions.demand_kw.shape)
    prices[: planned.published] = planned.stored("prices", "dlmp", owner.max() + 1)[:, owner]
    prices[planned.published :, devices.household] = planned.stored(
        "look_ahead", "dlmp", len(devices)
    )
    schedule = Schedule(charge_kw, discharge_kw, np.zeros(0), np.zeros(0))
    terms = prices, conditions.demand_kw, conditions.pv_kw, market.rules
    return float(regrets(devices, planned.needs, schedule, *terms).max())


def _past_limits(planned: Planned, model: PandapowerModel) -> tuple[float, float]:
    """The most that pandapower finds a voltage past its band, in pu, and the highest loading."""
    market, count = planned.market, len(planned.market.roster.households)
    power_kw, demand_kw = (
        market.by_aggregator(planned.stored("households", column, count))
        for column in ("power_kw", "demand_forecast_kw")
    )
    flows = list(map(model.flow, power_kw, market.rules.reactive_kvar(demand_kw), strict=False))
    voltage_pu, grid = np.array([flow.voltage_pu for flow in flows]), market.grid
    past_pu = max(grid.min_voltage_pu - voltage_pu.min(), voltage_pu.max() - grid.max_voltage_pu)
    return past_pu, max(flow.loading.max() for flow in flows)


def _optimal(planned: Planned) -> int:
    return planned.run.read("metrics")["status"].to_pylist().count("optimal")


def every_day(path: Path, first_day: date, last_day: date) -> Table:
    found, model = [], None
    with tempfile.TemporaryDirectory() as store:
        site = load_site(path, {"store": store})
        for offset in range((last_day - first_day).days + 1):
            planned = plan(site, first_day + timedelta(offset))
            model = model or PandapowerModel(*line_data(planned.market))
            kinds = set(planned.run.read("limits")["kind"].to_pylist())
            counts = planned.published, _optimal(planned), bool(kinds & set(NETWORK_LIMITS))
            checks = independent_regret(planned), *_past_limits(planned, model)
            found.append((*counts, planned.passes, planned.seconds, *checks))
    intervals, optimal, congested, passes, seconds, regret, past_pu, loading = np.array(found).T
    row = {
        "Site": site.settings.name,
        "Days": len(found),
        "Congested": int(congested.sum()),
        "Optimal intervals": f"{optimal.sum():,.0f} of {intervals.sum():,.0f}",
        "Most regret": regret.max(),
        "Most past a voltage limit, pu": max(past_pu.max(), 0.0),
        "Highest loading": f"{loading.max():.6f}",
        "Passes, mean": passes.mean(),
        "most": int(passes.max()),
        "CPU seconds, mean": seconds.mean(),
    }
    return Table("Every day", "Each day starts from the levels that the one before left.", [row])


def every_market(path: Path, day: date) -> Table:
    rows = []
    for name, overrides in _MARKETS.items():
        with tempfile.TemporaryDirectory() as store:
            planned = plan(load_site(path, {"store": store, **overrides}), day)
            rows.append(
                {
                    "Market": name,
                    "Optimal intervals": f"{_optimal(planned)} of {planned.published}",
                    "Most regret": max(independent_regret(planned), 0.0),
                    "Passes": planned.passes,
                    "CPU seconds": planned.seconds,
                }
            )
    return Table("Every kind of market", f"The plan of {day}.", rows)
