"""From a point that the solver reached to what is published of it."""

import math

import numpy as np

from fairfeeder.core.arrays import Floats, count_nonzero, sums
from fairfeeder.core.errors import PowerFlowError
from fairfeeder.core.grid import PowerFlow
from fairfeeder.core.market.aggregators import Answers
from fairfeeder.core.market.curtailment import pv_output_kw
from fairfeeder.core.market.fairness import FairnessIndex
from fairfeeder.core.market.problem import MarketProblem
from fairfeeder.core.market.results import Allocation
from fairfeeder.core.market.terms import Basis

# Per kWh: this near its choke price, an S-shaped household is on its jump. Breakpoints that the
# aggregator merged lie within it.
_ON_JUMP = 1e-10


def allocation_at(
    market: MarketProblem,
    answers: Answers,
    flow: PowerFlow | None,
    indices: dict[Basis, FairnessIndex],
    dlmp: Floats,
) -> Allocation:
    """Without the load invented for unresponsive aggregators."""
    aggregators, pieces = market.aggregators, answers.pieces
    consumption_kw = np.maximum(answers.consumption, 0.0)
    homes = aggregators.households
    output_kw = pv_output_kw(homes, dlmp[homes.aggregator], market.rules)
    curtailed_kw = sums(homes.aggregator, homes.pv_kw - output_kw, len(dlmp))
    power_kw = consumption_kw + curtailed_kw + aggregators.fixed_kw
    if aggregators.last_resort:
        power_kw -= aggregators.last_resort.sold_kw(dlmp)
    value = answers.value
    if count_nonzero(pieces.responsive) < len(dlmp):
        value = np.where(pieces.responsive, value, pieces.value)
        try:
            flow = flow and market.grid.flow(power_kw, market.reactive_kvar, flow)
        except PowerFlowError:
            flow = None
    jain = {basis: index.value(power_kw, consumption_kw, dlmp) for basis, index in indices.items()}
    import_kw = flow.import_kw if flow else math.nan
    return Allocation(
        power_kw=power_kw,
        dlmp=dlmp,
        consumption_kw=consumption_kw,
        curtailed_kw=curtailed_kw,
        flow=flow,
        welfare=float(value.sum()) - market.wholesale_price * import_kw,
        jain_need=jain.get("need", math.nan),
        jain_households=jain.get("households", math.nan),
        operator_surplus=market.surplus(dlmp, power_kw, flow) if flow else math.nan,
    )


def household_powers(market: MarketProblem, allocation: Allocation) -> tuple[Floats, Floats]:
    """Each household's consumption and PV output."""
    aggregators = market.aggregators
    owner, utility = aggregators.households.aggregator, aggregators.utility
    prices = allocation.dlmp[owner]
    pv_kw = pv_output_kw(aggregators.households, prices, market.rules)
    consumption_kw = utility.consumption(prices)
    if not aggregators.s_shaped:
        return consumption_kw, pv_kw
    # Households on their jump are indifferent. Filling them one by one, the smallest first,
    # leaves at most one of each aggregator's between its two real choices.
    tied = (np.abs(prices - utility.choke_price) <= _ON_JUMP).nonzero()[0]
    consumption_kw[tied] = 0.0
    left = allocation.consumption_kw - np.bincount(owner, consumption_kw, len(allocation.dlmp))
    for household in tied[np.argsort(utility.first_kw[tied], kind="stable")]:
        taken = min(max(left[owner[household]], 0.0), utility.first_kw[household])
        consumption_kw[household] = taken
        left[owner[household]] -= taken
    return consumption_kw, pv_kw
