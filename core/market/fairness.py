"""Jain's index of what aggregators get for the price they pay, on either basis.

    J = sum(x)**2 / (n * sum(x**2)),    x_k = amount_k * per_k / (c_k + t)

On the `need` basis the amount is consumption, per kW of forecast demand. On the `households` basis
it is power, per household. `per_k` is 0 outside the `n` members. Arrays are by aggregator.
"""

import math

import numpy as np

from fairfeeder.core.arrays import Floats, count_nonzero, smallest
from fairfeeder.core.market.aggregators import Aggregators, Answers
from fairfeeder.core.market.terms import Basis

# As shares of an aggregator's size and of the retail price, what cannot be told from 0: the
# tolerances to which limits and prices are published.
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

    def shares(self, power_kw: Floats, answers: Answers) -> Shares | None:
        """For the climb, which adds a trace to `sum(x**2)` so that `J` falls to 0 as all `x` do.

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

    def derivatives(self, shares: Shares, answers: Answers) -> FairnessDerivatives:
        return FairnessDerivatives(shares, answers, self._per, self.by_need, self.count)


class Shares:
    """The vector `x`, with its sum `total` and its sum of `squares`, and the prices behind it."""

    __slots__ = ("index", "paid", "slope", "squares", "total", "vector")

    def __init__(
        self, vector: Floats, paid: Floats, slope: Floats, count: int, damping: float
    ) -> None:
        self.vector, self.paid, self.slope = vector, paid, slope
        self.total: float = sum(vector.tolist())
        self.squares = float(vector.dot(vector)) + damping
        self.index = self.total**2 / (count * self.squares)


class FairnessDerivatives:
    """By flexible load, with each price moving along its aggregator's curve.

    With `S = sum(x)`, `Q = sum(x**2)` and a prime for `d/dq_k`,

        x'    = (per * amount' - x * c') / (c + t)
        dJ/dx = (2 S / (n Q)) * (1 - x * S / Q)
        J'    = dJ/dx * x'
    """

    __slots__ = (
        "_answers",
        "_by_need",
        "_by_share",
        "_count",
        "_per",
        "_share_slope",
        "_shares",
        "gradient",
    )

    def __init__(
        self, shares: Shares, answers: Answers, per: Floats, by_need: bool, count: int
    ) -> None:
        self._shares, self._answers, self._per = shares, answers, per
        self._by_need, self._count = by_need, count
        amount_slope = per * answers.consumption_slope if by_need else per
        self._share_slope = (amount_slope - shares.vector * shares.slope) / shares.paid
        ratio = shares.total / shares.squares
        self._by_share = (2 * ratio / count) - (2 * ratio * ratio / count) * shares.vector
        self.gradient = self._by_share * self._share_slope

    def curvature(self) -> tuple[Floats, Floats, float]:
        """The negated Hessian, as `diag(diagonal) + multiple * outer(vector, vector)`.

        x''      = (per * amount'' - 2 x' c' - x c'') / (c + t)
        diagonal = (2 J / Q) * x'**2 - dJ/dx * x''
        vector   = (1 - 2 x S / Q) * x'
        multiple = -2 / (n Q)
        """
        shares, answers, slope = self._shares, self._answers, self._share_slope
        numerator = -2.0 * slope * shares.slope
        if answers.price_curvature is not None and answers.consumption_curvature is not None:
            numerator -= shares.vector * answers.price_curvature
            if self._by_need:
                numerator += self._per * answers.consumption_curvature
        diagonal = (2 * shares.index / shares.squares) * slope * slope
        diagonal -= self._by_share * numerator / shares.paid
        vector = (1.0 - (2 * shares.total / shares.squares) * shares.vector) * slope
        return diagonal, vector, -2.0 / (self._count * shares.squares)
