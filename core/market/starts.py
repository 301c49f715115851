"""Where an interval's first round begins.

A start asks the aggregators at most twice what they would take at some price. It needs no power
flow, and is not counted as a round. It is a flexible load, in kW by aggregator.
"""

from collections.abc import Iterable

import numpy as np

from fairfeeder.core.arrays import Floats
from fairfeeder.core.market.point import MarketPoint, Subproblem
from fairfeeder.core.market.problem import MarketProblem
from fairfeeder.core.market.terms import BACK_OFF_PRICE, Households, Rules, WarmStart

# Prices further than this share from the wholesale price are put down to a limit, not to losses.
_LOSS_SHARE = 0.25
# How many times its old size the flow, or a limit's premium, is taken to be at most.
_MOST_GROWTH = 3.0
# A stored interval replaces the last one only if its forecasts are at most this share as far off.
_NEARER = 0.5
# Losses are under this share of the power. A start further from the supply had another contract.
_MOST_LOSSES = 0.1
# The share of all power that counts as none: the tolerance on limits.
_NOTHING = 1e-6
# How much of a start's power is kept on each try, while the feeder collapses.
_SHARES_TRIED = (1.0, 0.5, 0.2, 0.05, 0.01, 1e-4, 0.0)


def starting_load(market: MarketProblem, start: WarmStart | None) -> Floats:
    """The carried allocation, moved by the change in forecasts and wholesale price."""
    if start is not None and not np.isfinite(start.efficient_dlmp + start.efficient_power_kw).all():
        start = None
    if market.rules.supply.mode != "market":
        return _sharing_the_supply(market, start)
    aggregators, price = market.aggregators, market.wholesale_price
    unhindered = aggregators.flexible_kw_at(np.full(len(aggregators.pv_kw), price))
    if start is None:
        return unhindered
    premium = start.efficient_dlmp - start.wholesale_price
    power_kw = unhindered + aggregators.fixed_kw
    if np.abs(premium).max() <= _LOSS_SHARE * abs(start.wholesale_price):
        # The cost of losses is in proportion to the wholesale price and to the flow.
        before = start.wholesale_price * float(start.efficient_power_kw.sum())
        if not before:
            return unhindered
        growth = start.wholesale_price * float(power_kw.sum()) / before
        growth = min(max(growth, -_MOST_GROWTH), _MOST_GROWTH)
        return aggregators.flexible_kw_at(
            price + premium * (growth * price / start.wholesale_price)
        )
    # A limit's premiums are in proportion to its slopes, so `premium @ power` is what it holds
    # fixed. Carry as much of the premium as brings that back to where it was.
    relief_kw = unhindered - aggregators.flexible_kw_at(price + premium)
    relief, excess = premium.dot(relief_kw), premium.dot(power_kw - start.efficient_power_kw)
    if not (relief > 0 and excess > 0):
        return unhindered
    return _within_range(market, unhindered - min(excess / relief, _MOST_GROWTH) * relief_kw)


def _sharing_the_supply(market: MarketProblem, start: WarmStart | None) -> Floats:
    """A fixed supply and the PV, less the losses, shared as the old prices would share them."""
    aggregators, rules = market.aggregators, market.rules
    pv_kw, pv_total_kw = aggregators.pv_kw, float(aggregators.pv_kw.sum())
    price = np.full(len(pv_kw), rules.usual_dlmp)
    net_kw = market.fixed_supply_kw - market.base_import_kw
    if start is not None:
        delivered_kw = float(start.efficient_power_kw.sum())
        if abs(net_kw - delivered_kw) <= _MOST_LOSSES * (abs(net_kw) + market.power_unit):
            net_kw = delivered_kw
        if start.efficient_dlmp.min() > 0:
            price = start.efficient_dlmp
    total_kw, nothing_kw = net_kw - float(aggregators.fixed_kw.sum()), _NOTHING * market.power_unit
    carried = aggregators.flexible_kw_at(price)
    carried_kw = float(carried.sum())
    if total_kw <= nothing_kw:
        return carried if carried_kw <= nothing_kw else np.zeros(len(pv_kw))
    if total_kw <= carried_kw:
        return carried * (total_kw / carried_kw)
    free = aggregators.flexible_kw_at(np.zeros(len(pv_kw)))
    spare_kw = total_kw - float(free.sum())
    if spare_kw < 0:
        return free + (free - carried) * (spare_kw / (float(free.sum()) - carried_kw))
    if spare_kw < pv_total_kw:
        return free + pv_kw * (spare_kw / pv_total_kw)
    stretch = (spare_kw - pv_total_kw) / max(float(free.sum()), nothing_kw)
    return _within_range(market, free + pv_kw + stretch * np.maximum(free, 0.0))


def _within_range(market: MarketProblem, flexible_kw: Floats) -> Floats:
    """Past what households respond to, a tiny power would stand for an enormous price."""
    aggregators = market.aggregators
    most = np.where(np.isinf(aggregators.table.most_kw), np.inf, aggregators.pv_kw)
    return np.clip(flexible_kw, 0.0, most)


class StartHistory:
    """Cleared intervals, from which each new one takes its start (the paper's section VI).

    That is the last one, unless an older one's forecasts are much nearer.
    """

    def __init__(self, rules: Rules, starts: Iterable[WarmStart | None] = ()) -> None:
        self._rules = rules
        self._starts: list[WarmStart] = []
        self._forecasts: list[Floats] = []
        self._prices: list[float] = []
        self.last: WarmStart | None = None
        for start in starts:
            self.add(start)

    def add(self, start: WarmStart | None) -> None:
        if start is not None:
            self.last = start
            self._starts.append(start)
            self._forecasts.append(np.concatenate([start.demand_kw, start.pv_kw]))
            self._prices.append(start.wholesale_price)

    def start_for(self, households: Households, wholesale_price: float) -> WarmStart | None:
        # Under common ascent the start picks the result, so it is always the interval before.
        if len(self._starts) < 2 or self._rules.fairness.policy == "common-ascent":
            return self.last
        owner, count = households.aggregator, len(self._starts[0].demand_kw)
        demand_kw = np.bincount(owner, households.demand_kw, count)
        pv_kw = np.bincount(owner, households.pv_kw, count)
        apart_kw = np.abs(np.array(self._forecasts) - np.concatenate([demand_kw, pv_kw])).sum(1)
        if self._rules.supply.mode == "market":
            # A difference in price counts as the power that it moves.
            prices = np.array([wholesale_price, *self._prices])
            slope = households.elasticity.dot(households.demand_kw) / self._rules.retail_price
            moved_kw = slope * prices + pv_kw.sum() * np.clip(prices / BACK_OFF_PRICE, -1.0, 0.0)
            apart_kw += np.abs(moved_kw[1:] - moved_kw[0])
        nearest, last = int(apart_kw.argmin()), len(self._starts) - 1
        return self._starts[nearest if apart_kw[nearest] < _NEARER * apart_kw[last] else last]


def least_power_load(market: MarketProblem) -> Floats:
    """The flexible load at which each aggregator's power is as near 0 as its devices allow."""
    return _within_range(market, -market.aggregators.fixed_kw.astype(float, copy=False))


def solvable_point(subproblem: Subproblem, flexible_kw: Floats) -> tuple[MarketPoint | None, int]:
    """The point at this load, drawn back towards no power at all while the feeder collapses.

    Also gives the rounds that this took.
    """
    idle = least_power_load(subproblem.market)
    for rounds, share in enumerate(_SHARES_TRIED, 1):
        point = subproblem.at(flexible_kw if share == 1.0 else idle + share * (flexible_kw - idle))
        if point is not None:
            return point, rounds
    return None, len(_SHARES_TRIED)
