"""What a clearing is given: the households, the rules and a place to start."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from fairfeeder.core.arrays import Bools, Floats, Ints

UtilityForm = Literal["quadratic", "log", "s-shaped"]
Mechanism = Literal["direct", "auction"]
SupplyMode = Literal["market", "contracted", "islanded"]
TariffBase = Literal["consumption", "import"]
Basis = Literal["need", "households"]
Policy = Literal["balanced", "efficient", "floor", "capped", "common-ascent"]

BACK_OFF_PRICE = 0.01
"""PV backs off linearly between a price of 0 and this far below it, per kWh."""

_IDLE_KW = 1e-3


@dataclass(frozen=True)
class Households:
    """One interval's agents, with one entry in each array for each household."""

    aggregator: Ints
    """Index into the grid's connections."""
    demand_kw: Floats
    pv_kw: Floats
    elasticity: Floats
    utility_a: Floats | None = None
    utility_b: Floats | None = None
    """The utility's own parameters. Where absent or NaN they follow from demand and elasticity."""
    device_kw: Floats | None = None
    """The net load of batteries, cars and heat: fixed in the interval, at unity power factor."""
    controlled: Bools | None = None
    """Whether the home has a controller, which follows prices and limits. None if all have."""
    phase_kw: Floats | None = None
    """Households by their three terminals: the part of `device_kw` that is on one alone."""
    inverter_kva: Floats | None = None
    """The rating of each home's inverters, if they follow curves."""

    @property
    def has_controller(self) -> Bools:
        return np.ones(len(self.aggregator), bool) if self.controlled is None else self.controlled

    def active_kva(self, at_night: bool) -> Floats:
        """The ratings of those that give reactive power beside this PV and `device_kw`."""
        assert self.inverter_kva is not None
        if at_night:
            return self.inverter_kva
        is_feeding = False if self.device_kw is None else self.device_kw < -_IDLE_KW
        return self.inverter_kva * ((self.pv_kw > _IDLE_KW) | is_feeding)


@dataclass(frozen=True)
class Supply:
    mode: SupplyMode = "market"
    contracted_kw: float = 0.0
    max_import_kw: float = math.inf
    max_export_kw: float = math.inf

    @property
    def fixed_kw(self) -> float | None:
        """What the import must be; None where it is free."""
        return {"contracted": self.contracted_kw, "islanded": 0.0}.get(self.mode)


@dataclass(frozen=True)
class Fairness:
    basis: Basis = "need"
    policy: Policy = "balanced"
    target: float = 0.999
    weight: float = 1.0
    max_welfare_loss: float = 0.005


@dataclass(frozen=True)
class Rules:
    retail_price: float
    tariff: float = 0.0
    power_factor: float = 0.95
    utility: UtilityForm = "quadratic"
    clearing: Mechanism = "direct"
    supply: Supply = field(default_factory=Supply)
    fairness: Fairness = field(default_factory=Fairness)
    tariff_on: TariffBase = "consumption"
    max_premium: float | None = None
    """The most that a price may stand above the wholesale price."""

    @property
    def usual_dlmp(self) -> float:
        """Households consume their forecast at it, unless the tariff would leave it near 0."""
        return max(self.retail_price - self.tariff, 0.1 * self.retail_price)

    def reactive_kvar(self, demand_kw: Floats) -> Floats:
        """What the feeder carries beside this demand; an island meets it where it arises."""
        if self.supply.mode == "islanded":
            return 0.0 * demand_kw
        return demand_kw * math.tan(math.acos(self.power_factor))


@dataclass(frozen=True)
class Outcomes:
    """What an interval may bring: its forecast plus each past error, as samples by households."""

    demand_kw: Floats
    pv_kw: Floats
    confidence: float
    people_respond: bool = True


@dataclass(frozen=True)
class Margins:
    """How far inside each limit the allocation should stay. None of them is negative."""

    min_voltage_pu: Floats
    max_voltage_pu: Floats
    """These two have an entry for each of the network's voltages."""
    current_a: Floats
    """An entry for each of the network's currents."""
    import_kw: float = 0.0
    export_kw: float = 0.0
    outcomes: Callable[[], Outcomes] | None = field(default=None, compare=False)
    """What they were made from. The export limits must cover the rest of that risk."""


@dataclass(frozen=True)
class WarmStart:
    """A cleared interval, as far as the stored tables describe it. Arrays are by aggregator."""

    wholesale_price: float
    demand_kw: Floats
    pv_kw: Floats
    efficient_power_kw: Floats
    efficient_dlmp: Floats
    dlmp: Floats
