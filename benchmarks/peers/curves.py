"""Households added up to one demand curve for each aggregator.

While the same households buy, an aggregator at price `c`, with the tariff `t`, has

    quadratic:  consumption = level - response * c        utility = constant - response * c**2 / 2
    log:        consumption = response / (c + t) - level  utility = constant - response * ln(c + t)
                                                                    - t * consumption

and `level`, `response` and `constant` are sums over those households.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from fairfeeder.core.arrays import Floats
from fairfeeder.core.market.terms import BACK_OFF_PRICE, Households, Rules
from fairfeeder.core.market.utilities import LEAST_LOG_ELASTICITY

_STEP_ACROSS = 1e-10
_NEVER_KW = 1e30


@dataclass(frozen=True)
class Form:
    """The formulas above, for arrays and for casadi's symbols alike."""

    logarithmic: bool
    tariff: Any

    def consumption(self, sums: Any, price: Any) -> Any:
        level, response = sums[0], sums[1]
        if self.logarithmic:
            return response / (price + self.tariff) - level
        return level - response * price

    def price(self, sums: Any, consumption: Any) -> Any:
        level, response = sums[0], sums[1]
        if self.logarithmic:
            return response / (consumption + level) - self.tariff
        return (level - consumption) / response

    def utility(self, sums: Any, price: Any, log: Any = np.log) -> Any:
        response, constant = sums[1], sums[2]
        if self.logarithmic:
            fees = self.tariff * self.consumption(sums, price)
            return constant - response * log(price + self.tariff) - fees
        return constant - response * price**2 / 2


@dataclass(frozen=True)
class Segment:
    """For each aggregator, a range of prices over which its curve is smooth."""

    low: Floats
    high: Floats
    sums: Floats
    curtailed_kw: Floats
    curtailed_slope: Floats
    """Curtailment is `curtailed_kw + curtailed_slope * price`."""


class Curves:
    def __init__(self, households: Households, count: int, rules: Rules) -> None:
        if rules.utility not in ("quadratic", "log"):
            raise ValueError(f"The peers have no {rules.utility} utility.")
        if rules.tariff_on != "consumption":
            raise ValueError("The peers put the tariff on consumption.")
        self.form = Form(rules.utility == "log", rules.tariff)
        owner = households.aggregator
        self.demand_kw = np.bincount(owner, households.demand_kw, count)
        self.pv_kw = np.bincount(owner, households.pv_kw, count)
        self.fixed_kw = -self.pv_kw
        """Devices less available PV."""
        if households.device_kw is not None:
            self.fixed_kw = self.fixed_kw + np.bincount(owner, households.device_kw, count)
        self.homes = np.bincount(owner, minlength=count)

        # Households that stop buying at one price form a class; the dearest class comes first.
        buying, a, b = _utility_parameters(households, rules)
        if self.form.logarithmic:
            choke, terms = a * b - rules.tariff, (1 / b, a, a * np.log(a * b))
        else:
            choke, terms = a, (a / b, 1 / b, a * a / (2 * b))
        keys = np.column_stack([owner[buying], -choke.round(12)])
        classes, member_of = np.unique(keys, axis=0, return_inverse=True)
        row = classes[:, 0].astype(int)
        column = np.arange(len(row)) - np.searchsorted(row, row)
        width = int(column.max(initial=0)) + 1
        self.chokes = np.full((count, width), -np.inf)
        self.chokes[row, column] = -classes[:, 1]
        self.added = np.zeros((3, count, width))
        """What each class adds to the three sums."""
        self.added[:, row, column] = [np.bincount(member_of.ravel(), term) for term in terms]
        self.buys = np.isfinite(self.chokes[:, 0])

        self.joins_kw = np.full((count, width), _NEVER_KW)
        """The aggregator's consumption at which each class starts to buy."""
        sums = self.added.cumsum(axis=2)[:, row, column]
        self.joins_kw[row, column] = self.form.consumption(sums, self.chokes[row, column])
        self.joins_kw[:, 0] = -_NEVER_KW

        pv_kinks = np.where(self.pv_kw[:, None] > 0, [0.0, -BACK_OFF_PRICE], -np.inf)
        self._kinks = np.hstack([self.chokes, pv_kinks])
        least_paid = 1e-6 * rules.retail_price
        self.lowest = np.where(self.buys, -np.inf, -BACK_OFF_PRICE * (self.pv_kw > 0))
        if self.form.logarithmic:
            self.lowest = np.maximum(self.lowest, least_paid - rules.tariff)
        self.highest = np.maximum(self._kinks.max(axis=1), self.lowest)
        """Beyond `lowest` and `highest`, a change of price moves no power."""

    def within_range(self, price: Floats) -> Floats:
        return np.clip(price, self.lowest, self.highest)

    def sums_at(self, price: Floats) -> Floats:
        return (self.added * (self.chokes > price[:, None])).sum(axis=2)

    def consumption_kw(self, price: Floats) -> Floats:
        price = self.within_range(price)
        return self.form.consumption(self.sums_at(price), price)

    def curtailed_kw(self, price: Floats) -> Floats:
        return self.pv_kw * np.clip(-price / BACK_OFF_PRICE, 0.0, 1.0)

    def value(self, price: Floats) -> float:
        """Utilities less PV back-off costs, in money per hour."""
        price = self.within_range(price)
        share = np.clip(-price / BACK_OFF_PRICE, 0.0, 1.0)
        back_off = BACK_OFF_PRICE * self.pv_kw * share**2 / 2
        return float((self.form.utility(self.sums_at(price), price) - back_off).sum())

    def segment(self, price: Floats, side: Floats | float = 0.0) -> Segment:
        """The one that holds `price`; on a kink, the one above if `side` is 1 and below if -1."""
        inside = np.minimum(price + side * _STEP_ACROSS, self.highest - _STEP_ACROSS)
        inside = np.maximum(inside, self.lowest + _STEP_ACROSS)
        above = self._kinks > inside[:, None]
        backing_off = (inside < 0) & (inside >= -BACK_OFF_PRICE)
        high = np.minimum(np.where(above, self._kinks, np.inf).min(axis=1), self.highest)
        low = np.maximum(np.where(above, -np.inf, self._kinks).max(axis=1), self.lowest)
        return Segment(
            low=low,
            high=high,
            sums=self.sums_at(inside),
            curtailed_kw=self.pv_kw * (inside < -BACK_OFF_PRICE),
            curtailed_slope=-self.pv_kw / BACK_OFF_PRICE * backing_off,
        )


def _utility_parameters(households: Households, rules: Rules) -> tuple[Floats, Floats, Floats]:
    """Which households buy, and `a` and `b` of those: `a*x - b*x**2/2`, or `a*ln(1 + b*x)`."""
    retail, elasticity = rules.retail_price, households.elasticity
    buying = households.demand_kw > 0
    demand = np.where(buying, households.demand_kw, 1.0)
    if rules.utility == "log":
        elasticity = np.maximum(elasticity, LEAST_LOG_ELASTICITY)
        a, b = elasticity * retail * demand, 1 / ((elasticity - 1) * demand)
    else:
        a, b = retail * (1 + 1 / elasticity) - rules.tariff, retail / (elasticity * demand)
    if households.utility_a is not None and households.utility_b is not None:
        given = np.isfinite(households.utility_a + households.utility_b)
        a, b = np.where(given, households.utility_a, a), np.where(given, households.utility_b, b)
        buying |= given
    return buying, a[buying], b[buying]
