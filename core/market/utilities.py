"""What consumption is worth to households, in three forms behind one interface.

Values are net of the tariff, so a household consumes until its marginal value is the DLMP.
Arrays are by household; power is in kW and prices are per kWh.
"""

from abc import ABC, abstractmethod

import numpy as np

from fairfeeder.core.arrays import Floats
from fairfeeder.core.market.terms import Households, Rules

LEAST_LOG_ELASTICITY = 1.1
"""The log form's elasticity is always above 1, so lower ones are raised to this."""

# Log demand has no bound as the price paid falls to 0, so it stops at this share of retail.
_SATIATION = 1e-3
# Less than a microwatt is no demand; its slope would overflow.
_NO_DEMAND_KW = 1e-9


class Utility(ABC):
    """Every household's demand curve, in a shape that aggregators can add up.

    Above `choke_price` a household buys nothing. At it, it buys up to `first_kw`. Below it, it
    adds `linear` kW for each unit that the price falls and, down to `satiation_price`,
    `hyperbolic` kW for each unit that `1 / (price + tariff)` rises. A household with no demand has
    zeros for all three.
    """

    tariff: float
    satiation_price: float = -np.inf
    choke_price: Floats
    first_kw: Floats
    linear: Floats
    hyperbolic: Floats

    @abstractmethod
    def consumption(self, price: Floats) -> Floats:
        """What each household buys at its price; at its choke price, nothing."""

    @abstractmethod
    def marginal_value(self, consumption_kw: Floats) -> Floats:
        """The price at which each household would buy this much."""

    @abstractmethod
    def value(self, consumption_kw: Floats) -> Floats:
        """Money per hour, on the utility's concave envelope."""

    def envelope_gap(self, consumption_kw: Floats) -> Floats:
        """How far `value` overstates the utility itself."""
        return np.zeros_like(consumption_kw)


class Quadratic(Utility):
    """`a*x - b*x**2/2`, where `a` is net of the tariff.

    It consumes the demand `d` at the retail price `r`: `a = r * (1 + 1/e) - t`, `b = r / (e * d)`.
    """

    def __init__(self, households: Households, rules: Rules) -> None:
        retail, elasticity = rules.retail_price, households.elasticity
        self.tariff = rules.tariff
        self.choke_price = retail + retail / elasticity - rules.tariff
        self.linear = elasticity * _demand(households) / retail
        if (given := _given(households)) is not None:
            direct, a, b = given
            self.choke_price = np.where(direct, a, self.choke_price)
            self.linear = np.where(direct, 1.0 / b, self.linear)
        self.first_kw = self.hyperbolic = np.zeros(len(self.linear))

    def consumption(self, price: Floats) -> Floats:
        below = self.choke_price - price
        return (self.first_kw + self.linear * below) * (below > 0)

    def marginal_value(self, consumption_kw: Floats) -> Floats:
        return self.choke_price - self._price_fall(consumption_kw)

    def value(self, consumption_kw: Floats) -> Floats:
        above_first_kw = np.maximum(consumption_kw - self.first_kw, 0.0)
        return (
            self.choke_price * consumption_kw
            - above_first_kw * self._price_fall(consumption_kw) / 2
        )

    def _price_fall(self, consumption_kw: Floats) -> Floats:
        above_first_kw = np.maximum(consumption_kw - self.first_kw, 0.0)
        return np.divide(
            above_first_kw, self.linear, out=np.zeros_like(above_first_kw), where=self.linear > 0
        )


class SShaped(Quadratic):
    """A trickle of power is worth little: marginal utility rises from 0, then joins the quadratic.

    It joins where the concave envelope's tangent touches at half the consumption at the retail
    price. So a household buys at least that half, or nothing.
    """

    def __init__(self, households: Households, rules: Rules) -> None:
        super().__init__(households, rules)
        self._peak_price = self.choke_price + rules.tariff
        fall = np.maximum(self._peak_price - rules.retail_price, 0.0) / 2
        self.first_kw = self.linear * fall
        self.choke_price = self.choke_price - fall

    def envelope_gap(self, consumption_kw: Floats) -> Floats:
        """On the jump, the envelope is `(a - b * first) * x`, and the utility itself is

        (a - b * joint) * x**2 / (2 * joint)         below `joint = b * first**2 / a`
        a * x - b * x**2 / 2 - a * joint / 2         above it
        """
        gap = np.zeros_like(consumption_kw)
        inside = (consumption_kw > 0) & (consumption_kw < self.first_kw)
        x, a, b = consumption_kw[inside], self._peak_price[inside], 1.0 / self.linear[inside]
        tangent = self.first_kw[inside]
        joint_kw = b * tangent**2 / a
        own = np.where(
            x < joint_kw,
            (a - b * joint_kw) * x**2 / (2 * joint_kw),
            a * x - b * x**2 / 2 - a * joint_kw / 2,
        )
        gap[inside] = (a - b * tangent) * x - own
        return gap


class Logarithmic(Utility):
    """`a*ln(1 + b*x)`, less the tariff: `a = e * r * d`, and `a * b = r * e / (e - 1)`."""

    def __init__(self, households: Households, rules: Rules) -> None:
        elasticity = np.maximum(households.elasticity, LEAST_LOG_ELASTICITY)
        self.tariff = rules.tariff
        self.hyperbolic = elasticity * rules.retail_price * _demand(households)
        self._peak_price = rules.retail_price * elasticity / (elasticity - 1.0)
        if (given := _given(households)) is not None:
            direct, a, b = given
            self.hyperbolic = np.where(direct, a, self.hyperbolic)
            self._peak_price = np.where(direct, a * b, self._peak_price)
        self.choke_price = self._peak_price - rules.tariff
        self.satiation_price = _SATIATION * rules.retail_price - rules.tariff
        self.hyperbolic = self.hyperbolic * (self.choke_price > self.satiation_price)
        self.first_kw = self.linear = np.zeros(len(self.hyperbolic))

    def consumption(self, price: Floats) -> Floats:
        paid = np.maximum(price, self.satiation_price) + self.tariff
        return self.hyperbolic * np.maximum(1.0 / paid - 1.0 / self._peak_price, 0.0)

    def marginal_value(self, consumption_kw: Floats) -> Floats:
        return self._peak_price / (1.0 + self._b_times(consumption_kw)) - self.tariff

    def value(self, consumption_kw: Floats) -> Floats:
        gross = self.hyperbolic * np.log1p(self._b_times(consumption_kw))
        return gross - self.tariff * consumption_kw

    def _b_times(self, consumption_kw: Floats) -> Floats:
        spent = self._peak_price * consumption_kw
        return np.divide(
            spent, self.hyperbolic, out=np.zeros_like(spent), where=self.hyperbolic > 0
        )


def utility_of(households: Households, rules: Rules) -> Utility:
    if rules.utility == "log":
        return Logarithmic(households, rules)
    return (SShaped if rules.utility == "s-shaped" else Quadratic)(households, rules)


def _demand(households: Households) -> Floats:
    return households.demand_kw * (households.demand_kw > _NO_DEMAND_KW)


def _given(households: Households) -> tuple[Floats, Floats, Floats] | None:
    a, b = households.utility_a, households.utility_b
    if a is None or b is None:
        return None
    return np.isfinite(a + b), a, b
