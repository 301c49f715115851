"""The `billing` section of the site file."""

from typing import Annotated, Self

import numpy as np
from pydantic import model_validator

from fairfeeder.core.arrays import Floats
from fairfeeder.core.settlement import BillingRule, RebateRule
from fairfeeder.readers.sections import AnyCase, Number, Section


class BillingSettings(Section):
    rule: Annotated[BillingRule, AnyCase] = "two-settlement"
    rebate: Annotated[RebateRule, AnyCase] = "equal"
    price_cap: Number | None = None
    price_floor: Number | None = None
    """Both are per kWh, before the tariff."""

    @model_validator(mode="after")
    def _cap_is_not_below_the_floor(self) -> Self:
        cap, floor = self.price_cap, self.price_floor
        if cap is not None and floor is not None and cap < floor:
            raise ValueError(
                f"`price_cap` ({cap:g}) is below `price_floor` ({floor:g}). "
                "Raise the cap, or lower the floor"
            )
        return self

    def capped(self, prices: Floats) -> Floats:
        """The prices within the floor and the cap: what a home is billed, and shown."""
        floor = -np.inf if self.price_floor is None else self.price_floor
        return np.clip(prices, floor, np.inf if self.price_cap is None else self.price_cap)
