"""Two-settlement billing. Energy is in kWh, and arrays are by interval, then by household."""

from dataclasses import dataclass
from typing import Literal, TypeAlias

from fairfeeder.core.arrays import Floats

BillingRule: TypeAlias = Literal["two-settlement", "metered"]
RebateRule: TypeAlias = Literal["equal", "energy"]


@dataclass(frozen=True)
class Position:
    """Energy bought a day ahead and energy taken, each with its price per kWh."""

    day_ahead_kwh: Floats
    day_ahead_price: Floats
    actual_kwh: Floats
    real_time_price: Floats

    @property
    def day_ahead_amount(self) -> Floats:
        return self.day_ahead_kwh * self.day_ahead_price

    @property
    def real_time_amount(self) -> Floats:
        return (self.actual_kwh - self.day_ahead_kwh) * self.real_time_price


@dataclass(frozen=True)
class Bills:
    day_ahead_amount: Floats
    real_time_amount: Floats
    rebate: Floats
    """Negative when the operator is left short."""
    total: Floats
    """Paid by the household."""
    operator_cost: Floats
    operator_surplus: Floats
    """These two are by interval alone."""


def settle(households: Position, operator: Position) -> Bills:
    """Bill the households so that, in every interval, together they pay the operator's cost."""
    day_ahead, real_time = households.day_ahead_amount, households.real_time_amount
    charged = day_ahead + real_time
    cost = operator.day_ahead_amount + operator.real_time_amount
    surplus = charged.sum(axis=1) - cost
    count = charged.shape[1]
    rebate = (surplus / count)[:, None].repeat(count, axis=1)
    return Bills(day_ahead, real_time, rebate, charged - rebate, cost, surplus)
