"""Devices, what they must do over a horizon, and a schedule that does it.

Time is counted in intervals from the start of the horizon, so 2.5 is the middle of the third.
"""

from dataclasses import dataclass, field, fields, replace
from typing import Literal, TypeAlias

import numpy as np
from numpy.typing import NDArray

from fairfeeder.core.arrays import Floats, Ints
from fairfeeder.core.market.terms import Rules

Kind: TypeAlias = Literal["battery", "ev", "heat"]

SPREAD_PRICE = 0.01
"""A device spreads its power over prices that lie within this of each other, per kWh."""

REGRET_LIMIT = 0.01
"""A home that could save more than this by rescheduling is worth a warning."""


def unmet_price(rules: Rules) -> float:
    """What a kWh that is not delivered costs its home: 2 at a retail price of 0.30."""
    return rules.retail_price * 2.0 / 0.30


@dataclass(frozen=True)
class Devices:
    """One entry in each array for each device. What a kind does not use is ignored, even NaN."""

    household: Ints
    kind: NDArray[np.str_]
    power_kw: Floats
    capacity_kwh: Floats
    """Of a battery or a heat store."""
    efficiency: Floats
    """Of a battery, each way."""
    wear: Floats
    """Money for each kWh that a battery discharges."""
    reserve_kwh: Floats
    """Of a battery."""
    standing_loss: Floats
    """The share of its level that a heat store loses in an hour."""

    def __len__(self) -> int:
        return len(self.household)

    def of_kind(self, kind: Kind) -> Ints:
        return np.flatnonzero(self.kind == kind)

    def by_household(self, values: Floats, household_count: int) -> Floats:
        """Sum the last axis, of devices, into households."""
        total = np.zeros((*values.shape[:-1], household_count))
        np.add.at(total.T, self.household, values.T)
        return total


@dataclass(frozen=True)
class Sessions:
    """Cars' stays at their chargers. Those that overlap at one charger share its rating."""

    device: Ints = field(default_factory=lambda: np.zeros(0, int))
    arrival: Floats = field(default_factory=lambda: np.zeros(0))
    departure: Floats = field(default_factory=lambda: np.zeros(0))
    """Either may lie outside the horizon. A session that ended by its start is ignored."""
    energy_kwh: Floats = field(default_factory=lambda: np.zeros(0))
    """Still to deliver, at the plug."""
    delivered_kwh: Floats | None = None
    """Before the horizon. It only adds to the level that is reported."""

    def plugged(self, count: int) -> Floats:
        """The share of each interval for which each car is there: intervals by sessions."""
        starts = np.arange(count)[:, None]
        stay = np.minimum(self.departure, starts + 1) - np.maximum(self.arrival, starts)
        return np.maximum(stay, 0.0)


@dataclass(frozen=True)
class Needs:
    """The state of the devices at the start of a horizon, and what is asked of them in it."""

    interval_hours: float
    initial_kwh: Floats
    """By device; ignored for cars."""
    heat_kw: Floats
    """Intervals by devices, in kW of electricity; ignored for other kinds. It sets the horizon."""
    sessions: Sessions = field(default_factory=Sessions)
    final_kwh: Floats | None = None
    """By device, the least that a battery ends with. Where absent or NaN, its initial level."""

    def __len__(self) -> int:
        return len(self.heat_kw)


@dataclass(frozen=True)
class Schedule:
    """What the devices do. Every array is intervals by devices."""

    charge_kw: Floats
    discharge_kw: Floats
    stored_kwh: Floats
    """At the interval's end. For a car, what its session has had so far; 0 while it is away."""
    unmet_kwh: Floats
    """Heat that was needed in the interval, or what a car that leaves in it still lacks."""

    @property
    def power_kw(self) -> Floats:
        return self.charge_kw - self.discharge_kw

    def __getitem__(self, part: slice) -> "Schedule":
        return replace(self, **{f.name: getattr(self, f.name)[part] for f in fields(self)})


@dataclass(frozen=True)
class PlanStart:
    """An earlier plan, from the new horizon's first interval on. It may end sooner or later.

    It saves passes, and moves the result only within the tolerance on regret.
    """

    power_kw: Floats
    """Intervals by devices."""
    prices: Floats | None = None
    """Intervals by aggregators."""
    additions: Floats | None = None
    """The prices' budget and fairness components together."""

    def __getitem__(self, part: slice) -> "PlanStart":
        prices, additions = (a if a is None else a[part] for a in (self.prices, self.additions))
        return PlanStart(self.power_kw[part], prices, additions)
