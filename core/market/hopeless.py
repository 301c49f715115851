"""Limits that are broken whatever the homes do.

Pricing such a limit would shed every home, or pay them to waste power, and still not meet it. So
it is set aside: the interval is `infeasible` and names it, and the other limits set the prices.

Each aggregator's flexible load lies between 0 and what it takes at some low price. Over that box,
a constraint `g` with gradient `a` at the load `q` can fall, to first order, as far as

    g + sum over k of min(a_k * (0 - q_k), a_k * (most_k - q_k))
"""

import numpy as np

from fairfeeder.core.arrays import Bools, Floats, Ints, count_nonzero, largest
from fairfeeder.core.errors import PowerFlowError
from fairfeeder.core.market.curtailment import import_tariff
from fairfeeder.core.market.limits import BROKEN
from fairfeeder.core.market.point import MarketPoint
from fairfeeder.core.market.problem import MarketProblem
from fairfeeder.core.market.terms import BACK_OFF_PRICE

# In usual prices: no real home consumes more for being paid more than this.
_ABSURD_PAYMENT = 30.0
# On a large feeder each gradient is a solve, and one hopeless limit is proof enough.
_MOST_EXAMINED = 24
# Where more limits than this could be met only by paying homes to waste power, the model or the
# band is wrong, and finding out whether enough waste would do takes minutes.
_MOST_MET_BY_WASTE = 100
_NONE: Ints = np.zeros(0, int)


def proof_of_infeasibility(point: MarketPoint) -> Ints:
    """Rows that stay broken even if homes are shed, or paid absurdly to consume; or none."""
    market = point.market
    if largest(point.constraints) <= BROKEN:
        return _NONE
    if count_nonzero(point.constraints > BROKEN) > _MOST_MET_BY_WASTE:
        rows = np.flatnonzero(_broken_throughout(point, _ordinary_most_kw(market), margins=True))
        if len(rows) > _MOST_MET_BY_WASTE:
            return rows
    usual_price = market.rules.retail_price + abs(market.wholesale_price)
    return _out_of_reach(point, _most_kw(market, -_ABSURD_PAYMENT * usual_price))


def hopeless_rows(point: MarketPoint) -> Ints:
    """In an infeasible interval, the limits that neither shedding nor curtailing can meet."""
    most_kw = _ordinary_most_kw(point.market)
    if not len(_out_of_reach(point, most_kw)):
        return _NONE
    return np.flatnonzero(_broken_throughout(point, most_kw))


def _ordinary_most_kw(market: MarketProblem) -> Floats:
    all_curtailed = -BACK_OFF_PRICE - import_tariff(market.rules)
    return _most_kw(market, min(all_curtailed, market.wholesale_price))


def _most_kw(market: MarketProblem, price: float) -> Floats:
    return market.aggregators.flexible_kw_at(np.full(len(market.grid.connections), price))


def _excess(market: MarketProblem, constraints: Floats, margins: bool = False) -> Floats:
    """Past the true limits, or past their `margins`. A fixed supply is never set aside."""
    excess = constraints - np.abs(market.constraints.sign) * market.constraints.margin * (
        not margins
    )
    excess[market.rows.above_supply :] = -1.0
    return excess


def _broken_throughout(point: MarketPoint, most_kw: Floats, margins: bool = False) -> Bools:
    """Which rows stay broken all the way to every home shed, and to every home at its most."""
    excess, (_, jacobian) = _excess(point.market, point.constraints, margins), point.derivatives()
    broken = excess > BROKEN
    for end_kw in (point.market.aggregators.least_kw, most_kw):
        broken &= excess + jacobian @ (end_kw - point.flexible_kw) > BROKEN
    return broken


def _out_of_reach(point: MarketPoint, most_kw: Floats) -> Ints:
    """The first of the worst rows that even its own best corner of the box leaves broken."""
    market, load_kw = point.market, point.flexible_kw
    suspects = np.flatnonzero(_broken_throughout(point, most_kw))
    if not len(suspects):
        return suspects
    excess = _excess(market, point.constraints)
    suspects = suspects[np.argsort(-excess[suspects], kind="stable")[:_MOST_EXAMINED]]
    _, jacobian = point.derivatives()
    for row, gradient in zip(suspects.tolist(), jacobian[suspects], strict=True):
        corner_kw = np.where(gradient < 0, most_kw, market.aggregators.least_kw)
        if excess[row] + gradient.dot(corner_kw - load_kw) <= BROKEN:
            continue
        # Voltage falls faster than its tangent, so the AC power flow has the last word.
        power_kw = corner_kw + market.aggregators.fixed_kw
        try:
            flow = market.grid.flow(power_kw, market.reactive_kvar, point.flow)
        except PowerFlowError:
            return np.array([row])
        if _excess(market, market.constraints.at(flow))[row] > BROKEN:
            return np.array([row])
    return _NONE
