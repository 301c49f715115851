"""Where an interval's first round begins."""

import numpy as np

from core.arrays import Floats
from core.market.problem import Market, MarketPoint, Stage
from core.market.terms import WarmStart


def first_uptake(market: Market, start: WarmStart | None) -> Floats:
    """The carried allocation, moved by the change in forecasts and wholesale price.

    Carrying prices rather than powers does the first part: each aggregator is asked what it
    would take at its old price now.
    """
    rules, aggregators = market.rules, market.aggregators
    if start is None or not np.isfinite(start.efficient_dlmp).all():
        usual = rules.retail_price - rules.tariff
        price = market.wholesale_price if rules.supply.mode == "market" else usual
        return aggregators.uptake_at(np.full(len(aggregators.demand_kw), price))
    if rules.supply.mode != "market":
        return aggregators.uptake_at(start.efficient_dlmp)
    return aggregators.uptake_at(
        start.efficient_dlmp + (market.wholesale_price - start.wholesale_price)
    )


def standing_point(stage: Stage, uptake: Floats) -> tuple[MarketPoint | None, int]:
    """The point at `uptake`, drawn back towards no power at all while the feeder collapses.

    Also gives the rounds that this took.
    """
    idle = stage.market.aggregators.pv_kw
    shares = (1.0, 0.5, 0.2, 0.05, 0.01, 1e-4, 0.0)
    for rounds, share in enumerate(shares, 1):
        point = stage.at(uptake if share == 1.0 else idle + share * (uptake - idle))
        if point is not None:
            return point, rounds
    return None, len(shares)
