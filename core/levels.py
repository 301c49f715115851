"""The rule of one common level, by which homes share the room that a feeder has left.

All homes' levels rise together until the AC power flow meets a limit of the feeder. The homes that
can affect that limit stop there, and the others rise further.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np

from fairfeeder.core.arrays import Bools, Floats, largest, sums
from fairfeeder.core.controls.settling import settle
from fairfeeder.core.errors import PowerFlowError
from fairfeeder.core.grid import Grid, PowerFlow
from fairfeeder.core.headroom import Limits, OperatingPoint, quantities
from fairfeeder.core.market.terms import Households, Margins, Rules

# In steps past a limit: 2e-6 pu, or 5e-5 of a rating. A clearing is no more exact.
_HOLDS = 1e-3
# A home affects a limit if it moves it by this share of what the nearest home does. Below that lie
# the homes of other branches, which change a line's current only through its voltage.
_AFFECTS = 0.05
# After this many levels, the homes that are still rising stop at the next.
_MOST_LEVELS = 40
LEVEL_KW = 1e-5
_COLLAPSE = 1e3
# The search for one level comes back to its two ends several times.
_KEPT_FLOWS = 24


class Loading:
    """The interval's AC power flow at other powers than the planned. Powers are by household.

    The controls act, from the positions of the plan.
    """

    def __init__(
        self,
        grid: Grid,
        households: Households,
        rules: Rules,
        planned: PowerFlow | None,
        planned_kw: Floats,
        margins: Margins | None = None,
        phase_rating_kw: Floats | None = None,
    ) -> None:
        """`planned` is the flow at `planned_kw`, and the PV in `households` is their output in it.

        With `phase_rating_kw`, what a home draws beyond its plan is on those phases first.
        """
        self.grid = grid.at(planned.positions if planned else ()).carrying(households)
        self._households, self._rules, self._phase_rating_kw = households, rules, phase_rating_kw
        self._owner, self._count = households.aggregator, len(grid.connections)
        self._margins, self.planned, self._planned_kw = margins, planned, planned_kw
        by_aggregator_kw = sums(self._owner, planned_kw, self._count)
        self._size_kw = float(np.abs(by_aggregator_kw).sum() + households.demand_kw.sum())
        self._last = self.planned
        self._solved: dict[bytes, PowerFlow | None] = {}

    @cached_property
    def _reactive_kvar(self) -> Floats:
        return self._rules.reactive_kvar(sums(self._owner, self._households.demand_kw, self._count))

    @cached_property
    def _limits(self) -> Limits:
        return Limits(self.grid, self._rules.supply, self._size_kw, self._margins)

    @cached_property
    def _allowed(self) -> Floats:
        """A limit that the plan itself breaks may only get no worse."""
        assert self.planned is not None
        excess = self._limits.excess(quantities(self.planned))
        # Not even by the tolerance, so that those who would make it worse get exactly nothing.
        return np.maximum(excess - (excess > _HOLDS) * _HOLDS / 2, 0.0)

    def _flow(self, power_kw: Floats) -> PowerFlow | None:
        if (key := power_kw.tobytes()) not in self._solved:
            if len(self._solved) == _KEPT_FLOWS:
                del self._solved[next(iter(self._solved))]
            self._solved[key] = self._solve(power_kw)
        return self._solved[key]

    def _solve(self, power_kw: Floats) -> PowerFlow | None:
        grid, homes, by_aggregator = (
            self.grid,
            self._households,
            sums(self._owner, power_kw, self._count),
        )
        if self._phase_rating_kw is not None and homes.phase_kw is not None:
            spare_kw = self._phase_rating_kw - homes.phase_kw
            share = (power_kw - self._planned_kw) / np.maximum(spare_kw.sum(axis=1), 1e-9)
            phase_kw = homes.phase_kw + spare_kw * np.clip(share, 0, 1)[:, None]
            grid = grid.carrying(replace(homes, phase_kw=phase_kw))
        try:
            self._last = settle(grid, by_aggregator, self._reactive_kvar, self._last).flow
        except PowerFlowError:
            return None
        return self._last

    def excess(self, power_kw: Floats) -> Floats:
        """By limit, in steps."""
        if (flow := self._flow(power_kw)) is None:
            return np.full(len(self._allowed), _COLLAPSE)
        return self._limits.excess(quantities(flow)) - self._allowed

    def nearest(self, power_kw: Floats, among: Bools) -> tuple[int, float, Floats] | None:
        """The nearest of these limits, its excess, and its slope by each household's power."""
        if (flow := self._flow(power_kw)) is None:
            return None
        excess = self._limits.excess(quantities(flow)) - self._allowed
        limit = int(np.where(among, excess, -np.inf).argmax())
        point = OperatingPoint(
            self.grid.at(flow.positions), sums(self._owner, power_kw, self._count), flow
        )
        return limit, excess[limit], self._limits.slopes(point, np.array([limit]))[0, self._owner]

    def broken_at(self, power_kw: Floats) -> tuple[str, ...]:
        """The elements past their true limits, the worst first."""
        if (flow := self._flow(power_kw)) is None:
            return ("the whole feeder",)
        limits, network = Limits(self.grid, self._rules.supply, self._size_kw), self.grid.network
        excess = limits.excess(quantities(flow))
        names = (*network.voltages.names, *network.currents.names, "substation")
        past = np.argsort(-excess)[: np.count_nonzero(excess > _HOLDS)]
        return tuple(dict.fromkeys(names[limit % limits.count] for limit in past.tolist()))


class Levels:
    """Import or export. A home's power is `base + sign * min(max(plan, level), most)`.

    `most` may be samples by households, for a feeder that judges among samples.
    """

    def __init__(
        self, feeder: Loading, sign: float, base_kw: Floats, plan_kw: Floats, most_kw: Floats
    ) -> None:
        self._feeder, self._sign, self._base_kw = feeder, sign, base_kw
        self._plan_kw, self._wanted_kw = (
            plan_kw,
            most_kw if most_kw.ndim > 1 else np.maximum(most_kw, plan_kw),
        )
        self._most_kw = np.maximum(np.atleast_2d(most_kw).max(axis=0), plan_kw)
        self._excused: list[int] = []

    def limits_kw(self, limited: Bools) -> Floats:
        """For the homes that have anything to limit; NaN for the others."""
        levels = np.full(len(limited), np.inf)
        if self._feeder.planned is None:
            levels[:] = 0.0
        elif largest(self._most_kw - self._plan_kw) > LEVEL_KW:
            self._fill(levels, limited.copy())
        return np.where(limited & np.isfinite(levels), np.maximum(self._plan_kw, levels), np.nan)

    def _fill(self, levels: Floats, rising: Bools) -> None:
        """Lower `levels` from no limit at all, group by group, the most hemmed in first."""
        lowered: list[Bools] = []
        for stage in range(_MOST_LEVELS, 0, -1):
            level, breaking = self._highest(levels, rising)
            if np.isinf(level):
                break
            trial = np.where(rising, level, levels)
            nearest = self._feeder.nearest(self._at(trial), breaking) if stage > 1 else None
            if nearest is None:
                levels[rising] = level
                break
            limit, excess, slopes = nearest[0], nearest[1], self._sign * nearest[2]
            steepest = largest(slopes[rising])
            if excess > _HOLDS and steepest < _AFFECTS * largest(slopes):
                # The plan leans on other homes for this limit, and holding these would not mend it.
                self._excused.append(limit)
                continue
            group = rising & (slopes >= _AFFECTS * steepest) if steepest > 0 else rising
            # The others still move this limit a little as they rise, so room is kept for them.
            rest_kw = np.maximum(self._most_kw - np.maximum(self._plan_kw, level), 0.0)
            kept = np.maximum(slopes, 0.0).dot(rest_kw * (rising & ~group))
            if kept > _HOLDS / 4 and level > 0:
                level = self._root(trial, group, np.arange(len(breaking)) == limit, -kept, level)
                lowered.append(group)
            levels[group], rising = level, rising & ~group
            if not rising.any():
                break
        # Whatever of that room the others did not take goes back.
        for group in lowered:
            levels[group] = max(self._highest(levels, group)[0], levels[group][0])

    def _highest(self, levels: Floats, group: Bools) -> tuple[float, Bools]:
        """The group's level, with the other homes at theirs, and the limits that hold it down."""
        level = np.inf
        excess = self._excess(levels, group, level)
        new = breaking = excess > _HOLDS
        if not new.any():
            return level, breaking
        # A limit that is as far past at a level of 0 is not this group's doing.
        at_zero = self._excess(levels, group, 0.0)
        new = breaking = new & (
            (excess > np.maximum(at_zero, 0) + _HOLDS / 4) | (excess == _COLLAPSE)
        )
        while new.any() and level > 0:
            level = self._root(levels, group, breaking, _HOLDS / 4, level)
            # On three phases, less load on one can take another past its limit.
            excess = self._excess(levels, group, level)
            new = ~breaking & (excess > np.maximum(at_zero, 0.0) + _HOLDS)
            breaking = breaking | new
        return level, breaking

    def _excess(self, levels: Floats, group: Bools, level: float) -> Floats:
        excess = self._feeder.excess(self._at(np.where(group, level, levels)))
        excess[self._excused] = -np.inf
        return excess

    def _root(self, levels: Floats, group: Bools, among: Bools, aim: float, top: float) -> float:
        """The group's highest level, up to `top`, with these limits' excess no more than `aim`."""

        def past(level: float) -> float:
            return largest(self._excess(levels, group, level)[among]) - aim

        movable = group & (self._most_kw > np.maximum(self._plan_kw, 0.0))
        if not movable.any():
            return 0.0
        top = min(top, largest(self._most_kw[movable]))
        # Up to the least plan, a level changes nothing.
        bottom = min(max(float(self._plan_kw[movable].min()), 0.0), top)
        if past(bottom) > 0:
            return 0.0
        if past(top) <= 0:
            return top
        from scipy.optimize import brentq  # Slow to import, and seldom needed.

        return max(brentq(past, bottom, top, xtol=LEVEL_KW) - LEVEL_KW, bottom)

    def _at(self, levels: Floats) -> Floats:
        used_kw = np.minimum(np.maximum(self._plan_kw, levels), self._wanted_kw)
        return self._base_kw + self._sign * used_kw
