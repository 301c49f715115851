"""The `billing` section of the site file."""

from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from fairfeeder.core.arrays import Bools, Floats
from fairfeeder.core.settlement import BillingRule, RebateRule
from fairfeeder.readers.sections import AnyCase, Number, Section
from fairfeeder.readers.timegrid import Period
from fairfeeder.storage.older_runs import recorded_section
from fairfeeder.storage.records import RunRecord

CHARGES = ("standing_charge", "vat_pct")
"""The keys that count on a statement, and in no day's bills."""


def began_before(day_ahead: RunRecord, period: Period) -> Bools:
    """By interval: whether nobody can have seen this plan's price for it."""
    return period.edges[:-1] < (day_ahead.created_at or day_ahead.as_of).timestamp()


class BillingSettings(Section):
    rule: Annotated[BillingRule, AnyCase] = "two-settlement"
    rebate: Annotated[RebateRule, AnyCase] = "equal"
    price_cap: Number | None = None
    price_floor: Number | None = None
    """Both are per kWh, before the tariff."""
    unpublished: Annotated[Literal["plan", "wholesale"], AnyCase] = "plan"
    """The price of an interval that began before its day had a plan."""
    standing_charge: Number | None = Field(default=None, ge=0)
    """For each member and day."""
    vat_pct: Number | None = Field(default=None, ge=0, le=100)

    @model_validator(mode="after")
    def _cap_is_not_below_the_floor(self) -> Self:
        cap, floor = self.price_cap, self.price_floor
        if cap is not None and floor is not None and cap < floor:
            raise ValueError(
                f"`price_cap` ({cap:g}) is below `price_floor` ({floor:g}). "
                "Raise the cap, or lower the floor"
            )
        return self

    @classmethod
    def recorded(cls, settings: dict[str, Any]) -> Self:
        """Those among a stored run's settings."""
        return cls(**recorded_section(settings, "billing"))

    def for_plan(self, settings: dict[str, Any]) -> Self:
        """The rules of a plan with these settings. If it names none, the choice is still open."""
        recorded = self.recorded(settings)
        charges = recorded.model_dump(include=set(CHARGES), exclude_none=True)
        if recorded.model_dump(exclude_defaults=True, exclude={"unpublished", *CHARGES}):
            open_keys = self.model_dump(include={"unpublished", *CHARGES})
            return recorded.model_copy(update=open_keys | charges)
        return self.model_copy(update=charges)

    @property
    def is_local(self) -> bool:
        """Whether members keep their supplier, who bills the wholesale price and the tariff."""
        return self.rule == "local"

    def __str__(self) -> str:
        bounds = (("floor", self.price_floor), ("cap", self.price_cap))
        limits = [f"{name} {price:g}" for name, price in bounds if price is not None]
        return ", ".join(
            [f"rule {self.rule}", f"rebate {self.rebate}", *(limits or ["no cap or floor"])]
        )

    def at_wholesale(self, day_ahead: RunRecord, period: Period) -> Bools:
        """By interval: whether the plan came too late to count."""
        return began_before(day_ahead, period) & (self.unpublished == "wholesale")

    def capped(self, prices: Floats) -> Floats:
        """The prices within the floor and the cap."""
        floor = -np.inf if self.price_floor is None else self.price_floor
        return np.clip(prices, floor, np.inf if self.price_cap is None else self.price_cap)

    def billed_price(
        self, dlmp: Floats, is_optimal: Bools | bool, wholesale: Floats | float
    ) -> Floats:
        """What a home is shown and billed per kWh, before the tariff. The arguments broadcast.

        The DLMP of an interval that is not optimal is a by-product of the solver, and no price.
        """
        return self.capped(np.where(is_optimal, dlmp, wholesale))
