"""Jain's index of what aggregators get for the price they pay, on either basis."""

import math

import numpy as np

from core.arrays import Floats
from core.market.aggregators import Aggregators, Answers
from core.market.terms import Basis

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
        self._least_kw = _NO_POWER * aggregators.size_kw
        self.members = aggregators.demand_kw > 0 if self.by_need else power_kw > self._least_kw
        self.count = int(np.count_nonzero(self.members))
        divisor = aggregators.demand_kw if self.by_need else aggregators.household_count
        self._per = self.members / np.where(self.members, divisor, 1.0)
        self.defined = self.count >= 2
        self.efficient_value = self.value(power_kw, efficient.consumption, efficient.price)
        self.defined = not math.isnan(self.efficient_value)

    def paid(self, price: Floats) -> Floats:
        """Each member's price with the tariff, and 1 for the others."""
        return np.where(self.members, price + self._tariff, 1.0)

    def value(self, power_kw: Floats, consumption_kw: Floats, price: Floats) -> float:
        """NaN where the index is undefined."""
        paid, amounts = self.paid(price), consumption_kw if self.by_need else power_kw
        served = (self.members & (np.abs(amounts) > self._least_kw)).any()
        if not (self.defined and served and paid.min() > self._least_paid):
            return math.nan
        return Shares(self, amounts, paid).index

    def shares(self, power_kw: Floats, answers: Answers) -> "Shares | None":
        paid = self.paid(answers.price)
        if paid.min() <= self._least_paid:
            return None
        shares = Shares(self, answers.consumption if self.by_need else power_kw, paid)
        return shares if shares.squares > 0 else None

    def derivatives(self, shares: "Shares", answers: Answers) -> "FairnessDerivatives":
        return FairnessDerivatives(shares, answers, self._per, self.by_need, self.count)


class Shares:
    """The vector that the index is taken of; 0 for aggregators that are not members."""

    __slots__ = ("index", "paid", "squares", "total", "vector")

    def __init__(self, fairness: FairnessIndex, amounts: Floats, paid: Floats) -> None:
        self.paid = paid
        self.vector = amounts * fairness._per / paid
        self.total = float(self.vector.sum())
        self.squares = float(self.vector.dot(self.vector))
        self.index = self.total**2 / (fairness.count * self.squares) if self.squares else math.nan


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
        self._rate = (amount_rate - shares.vector * answers.slope) / shares.paid
        ratio = shares.total / shares.squares
        self._by_share = (2 * ratio / count) - (2 * ratio * ratio / count) * shares.vector
        self.gradient = self._by_share * self._rate

    def curvature(self) -> tuple[Floats, Floats, float]:
        """The negated Hessian, as a diagonal plus a multiple of a vector's outer square."""
        shares, answers, rate = self._shares, self._answers, self._rate
        bend = -2.0 * rate * answers.slope
        if answers.bend is not None and answers.consumption_bend is not None:
            bend -= shares.vector * answers.bend
            if self._by_need:
                bend += self._per * answers.consumption_bend
        diagonal = (2 * shares.index / shares.squares) * rate * rate
        diagonal -= self._by_share * bend / shares.paid
        vector = (1.0 - (2 * shares.total / shares.squares) * shares.vector) * rate
        return diagonal, vector, -2.0 / (self._count * shares.squares)
