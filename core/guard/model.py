"""What the guard is given, and what it decides. Arrays are by household, in kW."""

from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from fairfeeder.core.arrays import Bools, Floats, Ints
from fairfeeder.core.market.results import LimitKind
from fairfeeder.core.market.terms import Households

Act = Literal[
    "limited_export", "limited_devices", "called", "refilled", "raised_export", "raised_devices"
]


@dataclass(frozen=True)
class Wishes:
    """What the homes would do with no live limit."""

    homes: Households
    """With the demand that reactive power follows, and the PV as it is now."""
    own_kw: Floats
    """People's use less that PV."""
    device_kw: Floats
    """Net, with no call and no refill."""
    discharge_kw: Floats
    """The part of that which callable batteries give of their own accord."""
    hidden_pv_kw: Floats
    """What a home that is at its export limit may have beyond it."""
    sudden_pv_kw: Floats
    """What the sun could add to that before the next reading."""
    next_device_kw: Floats
    """What the devices are about to draw, by their schedule."""
    reserved_kw: Floats
    """What the plan lets the devices of a silent home draw."""
    follows: Bools
    """Whether the home hears its limits. If not, it is counted at its wish."""
    stuck_draw_kw: Floats
    stuck_export_kw: Floats
    """These two are what a home goes on doing above its limit; 0 for one that keeps to it."""
    given_kw: Floats
    """What batteries give that do not answer their call; infinite for the others."""
    more_kw: Floats
    less_kw: Floats
    """These two are margins, for a home whose net power is not known."""

    @classmethod
    def known(
        cls, homes: Households, own_kw: Floats, device_kw: Floats, discharge_kw: Floats
    ) -> Wishes:
        """Of homes that are seen exactly, and do as they are told if they have a controller."""
        nothing = np.zeros(len(device_kw))
        return cls(
            homes,
            own_kw,
            device_kw,
            discharge_kw,
            hidden_pv_kw=nothing,
            sudden_pv_kw=nothing,
            next_device_kw=nothing,
            reserved_kw=nothing,
            follows=nothing == 0 if homes.controlled is None else homes.controlled,
            stuck_draw_kw=nothing,
            stuck_export_kw=nothing,
            given_kw=nothing + np.inf,
            more_kw=nothing,
            less_kw=nothing,
        )

    @property
    def export_kw(self) -> Floats:
        return self.hidden_pv_kw - self.own_kw - self.device_kw


@dataclass(frozen=True)
class Means:
    """What the guard has to work with."""

    draw_kw: Floats
    """The most that the devices can draw."""
    feed_kw: Floats
    least_kw: Floats
    """A limit below this is of no use to them."""
    planned_kw: Floats
    legal_kw: float
    """No limit on devices is lower."""
    queue: Ints
    """A place for each home, where they must take turns."""
    battery_kw: Floats
    """The rating of the callable batteries."""
    callable_kw: Floats
    """The most that they can give for this step."""
    refill_kw: Floats
    """What would refill them."""
    phase_share: Floats | None = None
    """Households by their three terminals: the share of the devices' power on one alone."""


@dataclass(frozen=True)
class Cause:
    element: str
    kind: LimitKind


@dataclass(frozen=True)
class Ruling:
    """A limit of NaN is none."""

    device_limit_kw: Floats
    export_limit_kw: Floats
    discharge_kw: Floats
    """The least that the callable batteries must give; 0 if they are not called."""
    refill_kw: Floats
    import_causes: dict[int, Cause] = field(default_factory=dict)
    export_causes: dict[int, Cause] = field(default_factory=dict)
    """These two give, for each home that is held back or called, the limit that needs it."""
    unrelieved: Cause | None = None
    """The limit that is furthest broken all the same."""
