"""The bound on the premium: an imaginary supplier of last resort at every aggregator.

It sells nothing below the bound, and all that the feeder could want at it. So no price can pass
the bound, and the market stays feasible and smooth. What it sells is never published: it is load
that the feeder must carry all the same.
"""

from dataclasses import dataclass

import numpy as np

from fairfeeder.core.arrays import Floats
from fairfeeder.core.market.terms import Rules

# Its supply ramps in over this share of the retail price, or of 1 if that is less.
_RAMP = 1e-3
# It can sell this many times the feeder's whole load, since it may be far from the limit.
_SIZE = 4.0


@dataclass(frozen=True)
class LastResort:
    bound: float
    """The highest price."""
    width: float
    most_kw: float
    """At each aggregator."""

    @classmethod
    def under(cls, rules: Rules, wholesale_price: float, load_kw: float) -> LastResort | None:
        if rules.max_premium is None:
            return None
        width = min(_RAMP * min(rules.retail_price, 1.0), rules.max_premium / 10)
        return cls(wholesale_price + rules.max_premium, width, _SIZE * load_kw)

    @property
    def first_price(self) -> float:
        return self.bound - self.width

    def sold_kw(self, price: Floats) -> Floats:
        return self.most_kw * np.clip((price - self.first_price) / self.width, 0.0, 1.0)

    def cost(self, sold_kw: Floats | float) -> Floats | float:
        """Per hour."""
        return sold_kw * (self.first_price + self.width * sold_kw / self.most_kw / 2)
