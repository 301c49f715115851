"""Devices, what they must do over a horizon, and a schedule that does it.

Time is counted in intervals from the start of the horizon, so 2.5 is the middle of the third.
"""

from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fairfeeder.core.arrays import Bools, Floats, Ints
from fairfeeder.core.market.terms import Households, Rules

Kind = Literal["battery", "ev", "heat"]

SPREAD_PRICE = 0.01
"""A device spreads its power over prices that lie within this of each other, per kWh."""

REGRET_LIMIT = 0.01
"""A home that could save more than this by rescheduling is worth a warning."""


SHORTAGE_RISE = 0.5
"""The last kWh of a need costs this share more to lack than the first. So homes that compete for
too little room lack the same share of their needs."""


class Traits(NamedTuple):
    """What sets a kind of store apart. All have a level, a bounded power, losses and a need."""

    gives_back: bool
    """Whether it can feed the home, with a loss each way. If not, the tariff falls on its power."""
    keeps_level: bool
    """Whether its level lasts from day to day. If not, it has one for each session."""


KINDS: dict[Kind, Traits] = {
    "battery": Traits(gives_back=True, keeps_level=True),
    "ev": Traits(gives_back=False, keeps_level=False),
    "heat": Traits(gives_back=False, keeps_level=True),
}


def unmet_price(rules: Rules) -> float:
    """What the first kWh that is not delivered costs its home: 2 at a retail price of 0.30."""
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
    min_power_kw: Floats | None = None
    """Of a charger or a heat device: it runs at this or more, or not at all."""
    phase: Ints | None = None
    """The one among its home's terminals that it is on, or -1 if it loads them all alike."""

    def __len__(self) -> int:
        return len(self.household)

    def of_kind(self, kind: Kind) -> Ints:
        return np.flatnonzero(self.kind == kind)

    def only(self, chosen: Bools | Ints) -> Devices:
        given = (getattr(self, each.name) for each in fields(self))
        return Devices(*(None if array is None else array[chosen] for array in given))  # type: ignore[arg-type]

    @cached_property
    def gives_back(self) -> Bools:
        return np.isin(self.kind, [kind for kind, traits in KINDS.items() if traits.gives_back])

    @cached_property
    def keeps_level(self) -> Bools:
        return np.isin(self.kind, [kind for kind, traits in KINDS.items() if traits.keeps_level])

    @cached_property
    def least_kw(self) -> Floats:
        given = 0.0 if self.min_power_kw is None else np.nan_to_num(self.min_power_kw)
        return np.where(self.gives_back, 0.0, given)

    @cached_property
    def on_one_phase(self) -> Bools:
        return np.zeros(len(self), bool) if self.phase is None else self.phase >= 0

    @cached_property
    def one_way_efficiency(self) -> Floats:
        return np.where(self.gives_back, self.efficiency, 1.0)

    def share_kept(self, hours: float) -> Floats:
        return (1.0 - np.where(self.kind == "heat", self.standing_loss, 0.0)) ** hours

    def level_after(
        self,
        hours: float,
        level_kwh: Floats,
        charge_kw: Floats,
        discharge_kw: Floats,
        need_kw: Floats,
    ) -> Floats:
        """After one interval; below 0 by what a heat store lacks."""
        # e' = kept * e + h * (efficiency * charge - discharge / efficiency - need)
        efficiency, need_kw = self.one_way_efficiency, np.where(self.kind == "heat", need_kw, 0.0)
        gain_kw = efficiency * charge_kw - discharge_kw / efficiency - need_kw
        return self.share_kept(hours) * level_kwh + hours * gain_kw

    def by_phase(self, power_kw: Floats, household_count: int) -> Floats | None:
        """Households by their three terminals: the power of the devices that are on one alone."""
        if self.phase is None or not (chosen := self.on_one_phase).any():
            return None
        total = np.zeros((household_count, 3))
        np.add.at(total, (self.household[chosen], self.phase[chosen]), power_kw[chosen])
        return total

    def running_in(self, homes: Households, power_kw: Floats) -> Households:
        """One interval's homes, with the devices at this power."""
        count = len(homes.aggregator)
        device_kw = self.by_household(power_kw, count)
        # What is left of devices that cancel would be priced as a load.
        device_kw[np.abs(device_kw) < 1e-6] = 0.0
        return replace(homes, device_kw=device_kw, phase_kw=self.by_phase(power_kw, count))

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
    worth: Floats | None = None
    """What a battery's energy above its reserve is worth at the end: see `stored_worth`."""
    most_kw: Floats | None = None
    """Intervals by devices: a cap on what each draws, below its rating."""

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

    def __getitem__(self, part: slice) -> Schedule:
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

    def __getitem__(self, part: slice) -> PlanStart:
        prices, additions = (a if a is None else a[part] for a in (self.prices, self.additions))
        return PlanStart(self.power_kw[part], prices, additions)
