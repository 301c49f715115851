"""An interval at the prices that are already published, once its homes have changed."""

from dataclasses import dataclass, replace
from typing import get_args

import numpy as np

from fairfeeder.core.arrays import Floats
from fairfeeder.core.controls.settling import settle
from fairfeeder.core.grid import Grid, PowerFlow
from fairfeeder.core.market.allocation import allocation_at, household_powers
from fairfeeder.core.market.displacement import clear_with_inverters
from fairfeeder.core.market.fairness import FairnessIndex
from fairfeeder.core.market.problem import MarketProblem
from fairfeeder.core.market.results import Allocation, Clearing, Limit
from fairfeeder.core.market.terms import Basis, Households, Margins, Rules, WarmStart


@dataclass(frozen=True)
class Prices:
    """Those of an optimal interval, by aggregator, with what explains them."""

    dlmp: Floats
    efficient_dlmp: Floats
    components: dict[str, Floats]
    limits: tuple[Limit, ...]


def at_prices(
    grid: Grid,
    households: Households,
    wholesale_price: float,
    rules: Rules,
    prices: Prices,
    margins: Margins | None,
) -> Clearing:
    """What homes take at these prices. The caller must judge whether the feeder carries it.

    Controls act, from the positions at which `grid` stands. Raises PowerFlowError on a collapse.
    """
    rules = replace(rules, max_premium=None)

    def taken(homes: Households) -> Clearing:
        market = MarketProblem(grid.carrying(homes), homes, wholesale_price, rules)
        aggregators, indices = market.aggregators, dict[Basis, FairnessIndex]()

        def allocation(dlmp: Floats) -> Allocation:
            flexible_kw = aggregators.flexible_kw_at(dlmp)
            answers = aggregators.answer(*aggregators.locate(flexible_kw))
            power_kw = flexible_kw + aggregators.fixed_kw
            flow = settle(market.grid, power_kw, market.reactive_kvar).flow
            market.grid = market.grid.at(flow.positions)
            for basis in get_args(Basis):
                indices.setdefault(basis, FairnessIndex(basis, aggregators, power_kw, answers))
            return allocation_at(market, answers, flow, indices, dlmp)

        efficient = allocation(prices.efficient_dlmp)
        is_efficient = np.array_equal(prices.dlmp, prices.efficient_dlmp)
        chosen = efficient if is_efficient else allocation(prices.dlmp)
        forecast = wholesale_price, aggregators.demand_kw, aggregators.pv_kw
        return Clearing(
            "optimal",
            ("The prices are those of the plan before.",),
            chosen,
            efficient,
            prices.components,
            *household_powers(market, chosen),
            limits=tuple(_at(limit, market.grid, chosen) for limit in prices.limits),
            rounds=0,
            residual=np.nan,
            warm_start=WarmStart(*forecast, efficient.power_kw, efficient.dlmp, chosen.dlmp),
            margins=margins,
            positions=market.grid.positions,
        )

    if grid.curves is None or households.inverter_kva is None:
        return taken(households)
    return clear_with_inverters(taken, grid, households, wholesale_price, rules)


def _at(limit: Limit, grid: Grid, allocation: Allocation) -> Limit:
    """The limit that set the prices, with the value that it has now."""
    if limit.kind == "budget":
        surplus = allocation.operator_surplus
        return replace(limit, value=surplus, broken=limit.broken and surplus < 0)
    return replace(limit, value=_value(limit, grid, allocation.flow)) if allocation.flow else limit


def _value(limit: Limit, grid: Grid, flow: PowerFlow) -> float:
    if limit.kind in ("import", "export", "supply"):
        return -flow.import_kw if limit.kind == "export" else flow.import_kw
    magnitudes, values = (
        (grid.network.currents, flow.current_a)
        if limit.kind == "current"
        else (grid.network.voltages, flow.voltage_pu)
    )
    # The feeder's file may have been edited since.
    is_there = limit.element in magnitudes.names
    return float(values[magnitudes.names.index(limit.element)]) if is_there else np.nan
