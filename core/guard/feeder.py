"""The feeder as the guard sees it: the AC power flow, corrected by the homes' voltages."""

from dataclasses import dataclass, replace

import numpy as np

from fairfeeder.core.arrays import Bools, Floats, sums
from fairfeeder.core.controls.settling import settle
from fairfeeder.core.errors import PowerFlowError
from fairfeeder.core.grid import Grid, PowerFlow
from fairfeeder.core.guard.model import Cause
from fairfeeder.core.guard.voltages import VoltageFit
from fairfeeder.core.headroom import Limits, OperatingPoint, quantities
from fairfeeder.core.market.results import LimitKind
from fairfeeder.core.market.terms import Households, Rules

# In steps past a limit.
_COLLAPSE = 1e3
_NEAR = 0.05
_MOST_CAUSES = 8
_KEPT_FLOWS = 24


@dataclass(frozen=True)
class Street:
    grid: Grid
    """At the controls' planned positions, from which they act."""
    rules: Rules
    fit: VoltageFit | None = None
    cushion: float = 0.0
    """In steps: how far inside each limit to aim."""

    def flow(self, homes: Households, power_kw: Floats, near: PowerFlow | None = None) -> PowerFlow:
        """For each household's net power."""
        owner, count = homes.aggregator, len(self.grid.connections)
        kvar = self.rules.reactive_kvar(sums(owner, homes.demand_kw, count))
        return settle(self.grid.carrying(homes), sums(owner, power_kw, count), kvar, near).flow

    def limits(self, homes: Households) -> Limits:
        # A fixed supply is missed in every moment, and is for the market to meet.
        supply = replace(self.rules.supply, mode="market")
        limits = Limits(self.grid, supply, float(homes.demand_kw.sum() + homes.pv_kw.sum()))
        limits.lower += self.cushion * limits.step
        limits.upper -= self.cushion * limits.step
        if self.fit:
            idle_pu, voltages = self.grid.base_case.voltage_pu, slice(self.grid.voltage_count)
            for bound in (limits.lower, limits.upper):
                bound[voltages] = self.fit.in_model(bound[voltages], idle_pu)
        return limits


class Trial:
    """The feeder at the powers that a search for a level tries. Arrays are by household.

    It stands in for the envelopes' `Loading`, which has a plan to start from and excuses what that
    breaks. A home's net power is `base + scale * x`, and the search is in `x`.
    """

    planned = True

    def __init__(
        self,
        street: Street,
        homes: Households,
        of_export: bool,
        base_kw: Floats,
        scale: Floats | float = 1.0,
        phases: tuple[Floats, Floats] | None = None,
    ) -> None:
        """`phases` are each home's power without devices, and their share on each phase alone."""
        self._street, self._homes, self._limits = street, homes, street.limits(homes)
        self._base_kw, self._scale, self._phases = base_kw, scale, phases
        self._of_export = of_export
        self._last: PowerFlow | None = None
        self._solved: dict[bytes, PowerFlow | None] = {}

    def _flow(self, x: Floats) -> PowerFlow | None:
        if (key := x.tobytes()) not in self._solved:
            if len(self._solved) == _KEPT_FLOWS:
                del self._solved[next(iter(self._solved))]
            power_kw, homes = self._base_kw + self._scale * x, self._homes
            if self._phases:
                own_kw, share = self._phases
                homes = replace(homes, phase_kw=share * (power_kw - own_kw)[:, None])
            try:
                self._solved[key] = self._last = self._street.flow(homes, power_kw, self._last)
            except PowerFlowError:
                self._solved[key] = None
        return self._solved[key]

    def excess(self, x: Floats) -> Floats:
        """By limit, in steps. A current the other way counts as none: a level cannot mend it."""
        if (flow := self._flow(x)) is None:
            return np.full(2 * self._limits.count, _COLLAPSE)
        grid, values = self._street.grid, quantities(flow)
        values[grid.voltage_count : -1] *= grid.flows_back(flow.phasors) == self._of_export
        return self._limits.excess(values)

    def nearest(self, x: Floats, among: Bools) -> tuple[int, float, Floats] | None:
        """The nearest of these limits, its excess, and its slope by each household's `x`."""
        if self._flow(x) is None:
            return None
        excess = self.excess(x)
        limit = int(np.where(among, excess, -np.inf).argmax())
        return limit, excess[limit], self._slopes(x, [limit])[0]

    def _slopes(self, x: Floats, limits: list[int]) -> Floats:
        flow, owner = self._flow(x), self._homes.aggregator
        assert flow is not None
        grid = self._street.grid.at(flow.positions).carrying(self._homes)
        power_kw = sums(owner, self._base_kw + self._scale * x, len(grid.connections))
        slopes = self._limits.slopes(OperatingPoint(grid, power_kw, flow), np.array(limits))
        return slopes[:, owner] * self._scale

    def causes(self, x: Floats, homes: Bools) -> dict[int, Cause]:
        """For each of these homes, the tight limit that its import, or export, bears on most."""
        if not homes.any() or self._flow(x) is None:
            return {}
        excess = self.excess(x)
        tightest = np.argsort(-excess)[:_MOST_CAUSES]
        tightest = tightest[excess[tightest] >= min(excess[tightest[0]], -_NEAR)]
        slopes = (-1 if self._of_export else 1) * self._slopes(x, tightest.tolist())
        shares = slopes / np.maximum(np.abs(slopes).max(axis=1, keepdims=True), 1e-12)
        # The tightest of those that the home really moves, so that neighbours name the same one.
        chosen = tightest[(shares >= 0.2 * shares.max(axis=0)).argmax(axis=0)]
        return {home: self._cause(int(chosen[home])) for home in np.flatnonzero(homes).tolist()}

    def worst(self, x: Floats) -> Cause | None:
        """The limit that is furthest broken, either way, if any is."""
        flow = self._flow(x)
        excess = self._limits.excess(quantities(flow)) if flow else self.excess(x)
        return (
            self._cause(int(excess.argmax()))
            if excess.max() > _NEAR + self._street.cushion
            else None
        )

    def _cause(self, limit: int) -> Cause:
        grid, (is_upper, at) = self._street.grid, divmod(limit, self._limits.count)
        if at < grid.voltage_count:
            kind: LimitKind = "max_voltage" if is_upper else "min_voltage"
            return Cause(grid.network.voltages.names[at], kind)
        if at < grid.magnitude_count:
            return Cause(grid.network.currents.names[at - grid.voltage_count], "current")
        return Cause("substation", "import" if is_upper else "export")
