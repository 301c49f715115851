"""What a clearing gives back. Money is per hour, and an unknown number is NaN."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from fairfeeder.core.arrays import Floats
from fairfeeder.core.controls.model import Positions
from fairfeeder.core.grid import PowerFlow
from fairfeeder.core.market.terms import Margins, WarmStart

Status = Literal["optimal", "infeasible", "not-converged"]
LimitKind = Literal["min_voltage", "max_voltage", "current", "import", "export", "supply", "budget"]

COMPONENTS = ("energy", "loss", "voltage", "congestion", "budget", "fairness")


@dataclass(frozen=True)
class Allocation:
    """One point of the market. Arrays are by aggregator."""

    power_kw: Floats
    dlmp: Floats
    consumption_kw: Floats
    curtailed_kw: Floats
    flow: PowerFlow | None
    """None if the feeder has no steady state whatever the households do."""
    welfare: float
    jain_need: float
    jain_households: float
    operator_surplus: float

    @property
    def inverter_kvar(self) -> Floats:
        """Given to the feeder."""
        if self.flow is None or self.flow.reaction is None:
            return np.zeros(len(self.dlmp))
        return 0.0 - self.flow.reaction.kva.imag


@dataclass(frozen=True)
class Limit:
    """A limit that binds or is broken. Values are in pu, A, kW or, for the budget, money."""

    element: str
    kind: LimitKind
    value: float
    limit: float
    shadow_price: float
    """Money for one unit more room; NaN unless the interval is optimal."""
    broken: bool
    margin: float = 0.0
    """How far inside `limit` the allocation was held, in the same unit."""


@dataclass(frozen=True)
class Clearing:
    status: Status
    notes: tuple[str, ...]
    chosen: Allocation
    efficient: Allocation
    components: dict[str, Floats]
    """The chosen DLMPs, split by COMPONENTS; NaN unless the interval is optimal."""
    household_consumption_kw: Floats
    household_pv_kw: Floats
    limits: tuple[Limit, ...]
    """An optimal interval breaks none, except a budget that had to be relaxed."""
    rounds: int
    residual: float
    warm_start: WarmStart | None
    """For the next interval; None unless this one is optimal."""
    margins: Margins | None = None
    """As applied: less than was asked for where they gave way, and None if there were none."""
    positions: Positions = ()
    """Of the controls. The prices and the power flow are those at these positions."""
    hunting: tuple[str, ...] = ()
    """The controls that, acting on this allocation, would not end at them."""
    margin_notes: tuple[str, ...] = ()
    """Those of `notes` that say which margins gave way."""
    last_resort_kw: Floats | None = None
    """By aggregator, where the premium is at its bound: what a higher one would have shed."""
    unrelieved_kw: float = 0.0
    """The load that must still go for the limits to hold, once the premium is at its bound."""
