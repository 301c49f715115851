"""A day's bills. Energy is in kWh, and arrays are by interval, then by household."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from fairfeeder.core.arrays import Bools, Floats

BillingRule = Literal["two-settlement", "metered", "local"]
RebateRule = Literal["equal", "energy"]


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
    reserve: Floats
    """Paid to the household for keeping energy in its battery on call."""
    total: Floats
    """Paid by the household to the community."""
    supplier_amount: Floats
    """Paid to the home's own supplier at the wholesale price. It is 0 unless the rule is local."""
    operator_cost: Floats
    operator_surplus: Floats
    """These two are by interval alone."""


def amounts(homes: Position, rule: BillingRule, wholesale: Floats) -> tuple[Floats, Floats]:
    """The day-ahead and the real-time amount, for planned energy q and metered energy m.

    two-settlement:  q * day-ahead price,  (m - q) * price in force
    metered:         m * day-ahead price,  m * (price in force - day-ahead price)
    local:           as metered, less m * wholesale price in the day-ahead amount
    """
    if rule == "two-settlement":
        return homes.day_ahead_amount, homes.real_time_amount
    day_ahead = homes.actual_kwh * (homes.day_ahead_price - supplier_price(rule, wholesale))
    return day_ahead, homes.actual_kwh * (homes.real_time_price - homes.day_ahead_price)


def supplier_price(rule: BillingRule, wholesale: Floats) -> Floats:
    """The part of a home's price that the community does not bill, as a column by interval."""
    return (wholesale if rule == "local" else np.zeros_like(wholesale))[:, None]


def rebate_shares(rule: RebateRule, exchanged_kwh: Floats, is_billed: Bools) -> Floats:
    """Each household's share of the day's surplus. `exchanged_kwh` is import plus export.

    The shares hold for the whole day: sharing each interval's surplus by that interval's energy
    would hand the price of scarcity straight back to those who used most while it was high.
    """
    weights = np.where(is_billed, exchanged_kwh.sum(axis=0), 0.0)
    # On a day when nobody takes or gives anything, the operator's cost is still somebody's.
    if rule == "equal" or not weights.any():
        weights = is_billed.astype(float)
    return weights / weights.sum()


def settle(
    households: Position,
    operator: Position,
    rule: BillingRule = "two-settlement",
    shares: Floats | None = None,
    reserve: Floats | float = 0.0,
) -> Bills:
    """Bill the households so that, in every interval, together they pay the operator's cost.

    `shares` of the surplus are by household, add up to 1, and are equal unless given.
    Under the local rule the operator buys nothing, and so the bills add up to 0.
    `reserve` is by household, for the whole day. It is paid out of the surplus, evenly in time.
    """
    day_ahead, real_time = amounts(households, rule, operator.day_ahead_price)
    supplied = households.actual_kwh * supplier_price(rule, operator.day_ahead_price)
    charged = day_ahead + real_time
    cost = operator.day_ahead_amount + operator.real_time_amount
    cost = np.zeros_like(cost) if rule == "local" else cost
    on_call = np.broadcast_to(reserve / len(charged), charged.shape)
    surplus = (charged - on_call).sum(axis=1) - cost
    count = charged.shape[1]
    rebate = np.outer(surplus, np.full(count, 1 / count) if shares is None else shares)
    total = charged - rebate - on_call
    return Bills(day_ahead, real_time, rebate, on_call, total, supplied, cost, surplus)
