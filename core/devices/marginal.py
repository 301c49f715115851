"""Prices for an interval in which devices alone are at the margin.

Behind a full line where nobody else buys, or in an island whose cars take all there is, a whole
range of prices clears the same fixed load, and the clearing would pick one that the devices regret.
So one home at each such aggregator offers a fraction of a watt around the price that its devices
expect. The offer picks from the range, and the result is kept only if all but nothing is traded.
"""

from dataclasses import replace

import numpy as np

from fairfeeder.core.arrays import Floats, Ints, largest, sums
from fairfeeder.core.grid import Grid
from fairfeeder.core.headroom import Limits, quantities
from fairfeeder.core.market.clearing import clear_at_positions
from fairfeeder.core.market.response import respond
from fairfeeder.core.market.results import Allocation, Clearing
from fairfeeder.core.market.terms import Households, Margins, Rules

# The kW that an offer gives up for a rise of one retail price.
_OFFER_KW = 1e-3
_MOST_TRADED_KW = 2e-5
# In steps past a limit, once the trade is undone: about the clearing's own tolerance.
_HELD = 2e-5


def lone_bidders(households: Households, homes: Ints, prices: Floats, rules: Rules) -> Ints:
    """One of `homes` at each aggregator where, at these prices by aggregator, nobody consumes."""
    owner = households.aggregator
    bought_kw = sums(owner, respond(households, prices[owner], rules)[0], len(prices))
    homes = homes[bought_kw[owner[homes]] == 0]
    if rules.utility == "log":
        homes = homes[prices[owner[homes]] + rules.tariff > 0.01 * rules.retail_price]
    return homes[np.unique(owner[homes], return_index=True)[1]]


def clear_at_expected_prices(
    grid: Grid,
    households: Households,
    wholesale_price: float,
    rules: Rules,
    margins: Margins | None,
    bidders: Ints,
    expected: Floats,
) -> Clearing | None:
    """The clearing whose prices are nearest to `expected`; None if that changes the allocation."""
    assert households.device_kw is not None
    owner, count, grid = households.aggregator, len(expected), grid.carrying(households)
    offering = _with_offers(households, bidders, expected[owner[bidders]], rules)
    offered_kw = np.zeros(len(owner))
    offered_kw[bidders] = respond(offering, expected[owner], rules)[0][bidders]
    offering = replace(offering, device_kw=households.device_kw - offered_kw)
    # Where nobody consumes, there is nothing to be fair about but the offers themselves.
    dark = not respond(households, expected[owner], rules)[0].any()
    if dark:
        rules = replace(rules, fairness=replace(rules.fairness, policy="efficient"))
    clearing = clear_at_positions(grid, offering, wholesale_price, rules, None, margins)
    if clearing.status != "optimal":
        return None
    taken_kw = np.zeros(len(owner))
    taken_kw[bidders] = clearing.household_consumption_kw[bidders]
    real_kw = respond(households, clearing.chosen.dlmp[owner], rules)[0][bidders]
    if largest(np.abs(taken_kw - offered_kw)) > _MOST_TRADED_KW or real_kw.any():
        return None
    reactive_kvar = rules.reactive_kvar(sums(owner, households.demand_kw, count))

    def without_offers(allocation: Allocation) -> Allocation:
        own_kw = np.zeros(count)
        own_kw[owner[bidders]] = respond(offering, allocation.dlmp[owner], rules)[0][bidders]
        power_kw = allocation.power_kw - own_kw + sums(owner, offered_kw, count)
        return replace(
            allocation,
            power_kw=power_kw,
            consumption_kw=np.maximum(allocation.consumption_kw - own_kw, 0.0),
            flow=grid.flow(power_kw, reactive_kvar, allocation.flow),
            welfare=allocation.welfare - float(own_kw.dot(allocation.dlmp)),
            jain_need=np.nan if dark else allocation.jain_need,
        )

    chosen = without_offers(clearing.chosen)
    assert chosen.flow is not None
    size_kw = float(np.abs(households.device_kw).sum() + households.demand_kw.sum())
    if largest(Limits(grid, rules.supply, size_kw).excess(quantities(chosen.flow))) > _HELD:
        return None
    return replace(
        clearing,
        chosen=chosen,
        efficient=without_offers(clearing.efficient),
        household_consumption_kw=clearing.household_consumption_kw - taken_kw,
        notes=(*clearing.notes, "Where only devices draw power, they set the price."),
    )


def _with_offers(households: Households, bidders: Ints, price: Floats, rules: Rules) -> Households:
    """The bidders' own utilities, under which they buy nothing, give way to the offers."""
    retail, paid = rules.retail_price, price + rules.tariff
    a, b = (
        np.full(len(households.aggregator), np.nan) if given is None else given.astype(float)
        for given in (households.utility_a, households.utility_b)
    )
    if rules.utility == "log":
        a[bidders] = _OFFER_KW * paid**2 / retail
        b[bidders] = 1.1 * paid / a[bidders]
    else:
        # An S-shaped curve is a line only well below its intercept.
        a[bidders] = price + retail / 10 + (rules.utility == "s-shaped") * np.abs(paid - retail)
        b[bidders] = retail / _OFFER_KW
    return replace(households, utility_a=a, utility_b=b)
