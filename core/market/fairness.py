"""Jain's index of what aggregators get for the price they pay, on either basis."""

import math

import numpy as np

from fairfeeder.core.arrays import Floats, count_nonzero, smallest
from fairfeeder.core.market.aggregators import Aggregators, Answers
from fairfeeder.core.market.terms import Basis

# As shares of an aggregator's size and of the retail price, what cannot be told from 0.
_NO_POWER = 1e-6
_NO_PRICE = 1e-6


class FairnessIndex:
    """The index over the members that the efficient allocation settles."""

    def __init__(
        self, basis: Basis, aggregators: Aggregators, power_kw: Floats, efficient: Answers
    ) -> None:
        self.by_need = basis == "need"
        self._tariff = aggregators.rules.tariff
        self._least_paid = _NO_PRICE * aggregators.rules.retail_price
        self._least_kw = _NO_POWER * aggregators.total_kw
        importing = power_kw > _NO_POWER * aggregators.size_kw
        self.members = aggregators.demand_kw > 0 if self.by_need else importing
        self.count = int(np.count_nonzero(self.members))
        divisor = aggregators.demand_kw if self.by_need else aggregators.household_count
        self._per = self.members / np.where(self.members, divisor, 1.0)
        homes = len(aggregators.households.pv_kw)
        usual = aggregators.scale if self.by_need else aggregators.total_kw / homes
        self._damping = self.count * (_NO_POWER * usual / aggregators.rules.retail_price) ** 2
        self.defined = self.count >= 2
        self.efficient_value = self.value(power_kw, efficient.consumption, efficient.price)
        self.defined = not math.isnan(self.efficient_value)

    def paid(self, price: Floats) -> Floats:
        """Each member's price with the tariff, and 1 for the others."""
        paid = price + self._tariff
        return paid if self.count == len(paid) else np.where(self.members, paid, 1.0)

    def value(self, power_kw: Floats, consumption_kw: Floats, price: Floats) -> float:
        """NaN where the index is undefined."""
        paid, amounts = self.paid(price), consumption_kw if self.by_need else power_kw
        served = count_nonzero(self.members & (np.abs(amounts) > self._least_kw))
        if not (self.defined and served and smallest(paid) > self._least_paid):
            return math.nan
        vector = amounts * self._per / paid
        return float(vector.sum() ** 2 / (self.count * vector.dot(vector)))

    def shares(self, power_kw: Floats, answers: Answers) -> "Shares | None":
        """For the climb, whose index falls to 0 as every share does.

        The plain index ignores scale, so in a price spike it would have no maximum, only a limit
        in which everyone gets an equal nothing.
        """
        price, slope, pieces = answers.price, answers.slope, answers.pieces
        if self.by_need and count_nonzero(pieces.index) < len(price):
            # A wholly shed aggregator's first kW would be bought at its top choke price.
            shed = pieces.index == 0
            price, slope = np.where(shed, pieces.price, price), np.where(shed, 0.0, slope)
        paid = self.paid(price)
        if smallest(paid) <= self._least_paid:
            return None
        amounts = answers.consumption if self.by_need else power_kw
        return Shares(amounts * self._per / paid, paid, slope, self.count, self._damping)

    def derivatives(self, shares: "Shares", answers: Answers) -> "FairnessDerivatives":
        return FairnessDerivatives(shares, answers, self._per, self.by_need, self.count)


class Shares:
    """The vector that the index is taken of; 0 for aggregators that are not members."""

    __slots__ = ("index", "paid", "slope", "squares", "total", "vector")

    def __init__(
        self, vector: Floats, paid: Floats, slope: Floats, count: int, damping: float
    ) -> None:
        self.vector, self.paid, self.slope = vector, paid, slope
        self.total: float = sum(vector.tolist())
        self.squares = float(vector.dot(vector)) + damping
        self.index = self.total**2 / (count * self.squares)


class FairnessDerivatives:
    """By uptake, with each price moving along its aggregator's curve."""

    __slots__ = (
        "_answers",
        "_by_need",
        "_by_share",
        "_count",
        "_per",
        "_rate",
        "_shares",
        "gradient",
    )

    def __init__(
        self, shares: Shares, answers: Answers, per: Floats, by_need: bool, count: int
    ) -> None:
        self._shares, self._answers, self._per = shares, answers, per
        self._by_need, self._count = by_need, count
        amount_rate = per * answers.consumption_slope if by_need else per
        self._rate = (amount_rate - shares.vector * shares.slope) / shares.paid
        ratio = shares.total / shares.squares
        self._by_share = (2 * ratio / count) - (2 * ratio * ratio / count) * shares.vector
        self.gradient = self._by_share * self._rate

    def curvature(self) -> tuple[Floats, Floats, float]:
        """The negated Hessian, as a diagonal plus a multiple of a vector's outer square."""
        shares, answers, rate = self._shares, self._answers, self._rate
        bend = -2.0 * rate * shares.slope
        if answers.bend is not None and answers.consumption_bend is not None:
            bend -= shares.vector * answers.bend
            if self._by_need:
                bend += self._per * answers.consumption_bend
        diagonal = (2 * shares.index / shares.squares) * rate * rate
        diagonal -= self._by_share * bend / shares.paid
        vector = (1.0 - (2 * shares.total / shares.squares) * shares.vector) * rate
        return diagonal, vector, -2.0 / (self._count * shares.squares)
