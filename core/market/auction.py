"""The aggregators' message-passing auction (the paper's section III.A).

A *power bidder* is told the price and answers with the power it wants. A *cost bidder* is given a
power and answers with the price at which it wants just that. The aggregator sees nothing else.

It begins with the paper's rule: the price is revenue over supply, and supply is shared in
proportion to the money bid. That diverges when buyers' elasticity is below about a half. So once
the bids stop closing in, each allocation moves by `response * (bid - price)`, where the response is
read from the bidder's last two bids. The paper's rule is the case `response = power / price`.
"""

from dataclasses import dataclass, fields
from enum import IntEnum
from functools import cached_property

import numpy as np

from fairfeeder.core.arrays import Bools, Floats, Ints
from fairfeeder.core.grid import Grid
from fairfeeder.core.market.aggregators import VANISHING, Answers
from fairfeeder.core.market.pieces import Pieces
from fairfeeder.core.market.problem import MarketProblem
from fairfeeder.core.market.terms import Households, Margins, Rules
from fairfeeder.core.market.utilities import Utility

MAX_EXCHANGES = 120
"""Enough for the bisections below to narrow a price to round-off."""
# After this many exchanges everyone bids power and every other price bisects, which cannot cycle.
_POLL_AFTER = 20
# The share of the gap between bids that an exchange may leave before the auction is damped.
_SLOW = 0.7
# As shares of the usual price: where bids agree, and what cannot be told from a price of 0.
_AGREED = 5e-13
_NO_PRICE = 1e-9
# The share of its demand under which an aggregator has nothing to auction.
_NO_POWER = 1e-10


class Auction:
    """Every aggregator's auction at once. Each `clear` goes on from the last one's bids.

    Powers are kept with the household's own PV added, so that a small demand under a large roof
    loses no digits. At a price above 0 all PV runs. Devices are fixed load, and do not bid.
    """

    def __init__(
        self, bidders: Utility, owner: Ints, pv_kw: Floats, count: int, usual_price: float
    ) -> None:
        self._bidders, self._owner, self._pv_kw, self._count = bidders, owner, pv_kw, count
        self._usual_price = usual_price
        self.price = np.full(count, usual_price)
        self.bid_price = self.price[owner]
        self.bid_kw = bidders.consumption(self.bid_price)
        """With `bid_price`, each household's last bid: a point on its demand curve."""
        self.bids_cost: Bools = np.zeros(len(owner), bool)
        self.damped: Bools = np.zeros(count, bool)
        self.exchanges = 0
        self._response = self.bid_kw / usual_price

    def clear(self, consumption_kw: Floats, held: Bools, limit: int = MAX_EXCHANGES) -> Floats:
        """The prices at which households take this much, PV included, where auctions are `held`.

        NaN where none is held, or no price above 0 is agreed within `limit` exchanges of bids.
        """
        agreed = np.full(self._count, np.nan)
        unsettled = held.copy()
        lowest, highest = np.zeros(self._count), np.full(self._count, np.inf)
        last_gap, last_response = np.full((2, self._count), np.inf)
        for exchange in range(limit + 1):
            apart = self.bid_price - self.price[self._owner]
            spread = np.sqrt(self._total(apart * apart))
            excess_kw = self._total(self.bid_kw) - consumption_kw
            response = self._total(self._response)
            # Demand falls as the price rises, so the bids bound the price that clears.
            lowest = np.where(excess_kw >= 0, np.maximum(lowest, self.price - spread), lowest)
            highest = np.where(excess_kw <= 0, np.minimum(highest, self.price + spread), highest)
            # Newton's step on the excess, with each bidder's response for its slope.
            with np.errstate(divide="ignore", invalid="ignore"):
                move = (excess_kw + self._total(self._response * apart)) / response
                # One response read across a jump in demand must not pass for agreement.
                gap = spread + np.abs(excess_kw) / np.minimum(response, last_response)
            # Not of the price itself, which a trickle of supply can send far above any bid.
            tolerance = _AGREED * np.maximum(lowest, self._usual_price)
            settled = unsettled & (np.fmin(gap, highest - lowest) <= tolerance)
            if settled.any():
                final = np.fmin(np.fmax(self.price + move, lowest), highest)
                agreed[settled] = final[settled]
            unsettled &= ~settled & (highest > _NO_PRICE * self._usual_price)
            if exchange == limit or not unsettled.any():
                break
            polled = exchange >= _POLL_AFTER
            self.damped |= unsettled & (~(gap <= _SLOW * last_gap) | polled)
            # The first gap reflects the new power, and not how the bidders answer it.
            last_gap, last_response = (gap if exchange else last_gap), response
            price = _within(self.price + move, self.price, lowest, highest)
            if polled and exchange % 2:
                price = np.where(highest < np.inf, (lowest + highest) / 2, 2 * lowest)
            self._exchange(consumption_kw, unsettled, price, polled)
        return np.where(agreed > _NO_PRICE * self._usual_price, agreed, np.nan)

    def _exchange(
        self, consumption_kw: Floats, unsettled: Bools, damped_price: Floats, polled: bool
    ) -> None:
        """Steps 1 to 8: switch roles, set the price, hear power bids, allocate, hear cost bids."""
        owner, bought_kw = self._owner, self.bid_kw - self._pv_kw
        buys = bought_kw > 0
        price = damped_price
        if (proportional := unsettled & ~self.damped).any():
            revenue = self._total(self.bid_price * bought_kw * buys)
            supply_kw = self._supply_kw(consumption_kw, buys, self.bid_kw)
            self.damped |= proportional & ((revenue <= 0) | (supply_kw <= 0))
            proportional &= ~self.damped
            price = np.divide(revenue, supply_kw, out=price.copy(), where=proportional)
        self.price = np.where(unsettled, price, self.price)

        told = self.price[owner]
        share_kw = self.bid_kw + self._response * (self.bid_price - told)
        outbid = self.bids_cost & (self.bid_price < told)
        bids_cost = buys & ~outbid & (share_kw > self._pv_kw) & (not polled)
        wanted_kw = self._bidders.consumption(told)
        if proportional.any():
            money = self.bid_price * bought_kw * bids_cost
            revenue = self._total(money)
            supply_kw = self._supply_kw(consumption_kw, bids_cost, wanted_kw)
            self.damped |= proportional & ((revenue <= 0) | (supply_kw <= 0))
            proportional &= ~self.damped
            rate = np.divide(supply_kw, revenue, out=np.zeros(self._count), where=proportional)
            share_kw = np.where(proportional[owner], self._pv_kw + money * rate[owner], share_kw)

        heard = unsettled[owner]
        self.bids_cost = np.where(heard, bids_cost, self.bids_cost)
        bid_kw = np.where(bids_cost, share_kw, wanted_kw)
        bid_price = np.where(bids_cost, self._bidders.marginal_value(bid_kw), told)
        self._hear(np.where(heard, bid_price, self.bid_price), np.where(heard, bid_kw, self.bid_kw))

    def _hear(self, bid_price: Floats, bid_kw: Floats) -> None:
        fall = self.bid_price - bid_price
        distinct = np.abs(fall) > _AGREED / 4 * np.maximum(bid_price, self._usual_price)
        np.divide(np.abs(bid_kw - self.bid_kw), np.abs(fall), out=self._response, where=distinct)
        self.bid_price, self.bid_kw = bid_price, bid_kw
        self.exchanges += 1

    def _supply_kw(self, consumption_kw: Floats, bids_cost: Bools, bid_kw: Floats) -> Floats:
        """What the operator and the power bidders leave for the cost bidders."""
        return consumption_kw - self._total(np.where(bids_cost, self._pv_kw, bid_kw))

    def _total(self, values: Floats) -> Floats:
        return np.bincount(self._owner, values, self._count).astype(float, copy=False)


def _within(proposed: Floats, present: Floats, lowest: Floats, highest: Floats) -> Floats:
    """A price that would leave its bounds goes half way to them, and at most quadruples."""
    present = np.minimum(np.maximum(present, lowest), highest)
    raised = np.minimum((present + highest) / 2, 4 * present)
    proposed = np.where(proposed < highest, proposed, raised)
    return np.where(proposed > lowest, proposed, (present + lowest) / 2)


class Fallback(IntEnum):
    """Why an aggregator was cleared directly."""

    NONE = 0
    NO_PRICE = 1
    NO_RESPONSE = 2
    JUMP = 3
    UNSETTLED = 4
    BOUND = 5


_REASONS = {
    Fallback.NO_PRICE: "the price is 0 or less",
    Fallback.NO_RESPONSE: "no household responds to the price",
    Fallback.JUMP: "the price lies on a jump in an S-shaped household's demand",
    Fallback.UNSETTLED: "the bids did not converge",
    Fallback.BOUND: "the premium is at its bound",
}


@dataclass(slots=True)
class AuctionAnswers(Answers):
    fallback: Ints | None = None


class AuctionMarket(MarketProblem):
    """Every round's prices come from auctions. Slopes and breakpoints are the declared ones."""

    _latest: Answers | None = None

    @cached_property
    def auction(self) -> Auction:
        utility, homes = self.aggregators.utility, self.aggregators.households
        count = len(self.grid.connections)
        return Auction(utility, homes.aggregator, homes.pv_kw, count, self.rules.usual_dlmp)

    def answer(self, offset_kw: Floats, pieces: Pieces) -> Answers:
        declared, flexible_kw = super().answer(offset_kw, pieces), pieces.flexible_kw + offset_kw
        fallback = np.zeros(len(flexible_kw), int)
        nothing = flexible_kw <= _NO_POWER * self.aggregators.demand_kw
        fallback[(pieces.responsive == 0) | nothing] = Fallback.NO_RESPONSE
        fallback[declared.slope == 0] = Fallback.JUMP
        fallback[declared.price <= 2 * _NO_PRICE * self.rules.usual_dlmp] = Fallback.NO_PRICE
        if supplier := self.aggregators.last_resort:
            fallback[declared.price >= supplier.first_price] = Fallback.BOUND
        held = fallback == Fallback.NONE
        price = self.auction.clear(flexible_kw, held)
        fallback[held & np.isnan(price)] = Fallback.UNSETTLED
        answers = AuctionAnswers(*(getattr(declared, field.name) for field in fields(declared)))
        answers.price, answers.fallback = np.where(fallback, declared.price, price), fallback
        self._latest = answers
        return answers

    def remarks(self, answers: Answers | None = None) -> list[str]:
        """Where these answers, or else the last round's, did not come from an auction."""
        answers = answers or self._latest
        if not isinstance(answers, AuctionAnswers) or answers.fallback is None:
            return []
        counts = np.bincount(answers.fallback, minlength=len(Fallback))
        return [
            f"Direct clearing replaced the auction at {counts[fallback]} of "
            f"{len(answers.price)} aggregators, where {reason}."
            for fallback, reason in _REASONS.items()
            if counts[fallback]
        ]


def market_for(
    grid: Grid,
    households: Households,
    wholesale_price: float,
    rules: Rules,
    vanishing: float = VANISHING,
    margins: Margins | None = None,
) -> MarketProblem:
    """The market whose aggregators clear as the rules say."""
    kind = AuctionMarket if rules.clearing == "auction" else MarketProblem
    return kind(grid, households, wholesale_price, rules, vanishing, margins)
