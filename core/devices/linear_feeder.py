"""The feeder over a horizon as a few linear rows: the limits that are near, and its losses."""

from collections.abc import Hashable, Sequence
from contextlib import suppress

import numpy as np

from fairfeeder.core.arrays import Bools, Floats, largest, sums
from fairfeeder.core.controls.model import Positions
from fairfeeder.core.controls.settling import settle
from fairfeeder.core.devices.additions import Additions
from fairfeeder.core.devices.model import SHORTAGE_RISE, Devices, unmet_price
from fairfeeder.core.devices.newton import Coupling
from fairfeeder.core.devices.program import Variables
from fairfeeder.core.devices.rounding import Room
from fairfeeder.core.errors import PowerFlowError
from fairfeeder.core.grid import Grid
from fairfeeder.core.headroom import Limits, OperatingPoint, quantities
from fairfeeder.core.market.terms import Households, Margins, Rules

# In retail prices, for a kW past a limit. Far above any need, so only what cannot be helped is.
_PENALTY = 1e3
# The share of the feeder's power, up to 10 kW, that a limit gives for each retail price on it.
# Where a range of prices would do, this picks the least.
_GIVE = 1e-9
# In an interval at once, or one for every so many aggregators if that is more.
_MOST_NEW_ROWS = 8
_MOST_MODES = 6
# A pattern of losses gets a row if, without one, this share of an error would outlast a pass.
_FELT = 0.3
# In steps: a limit that all the power there is moves by less than this is out of the homes' hands.
_UNMOVABLE = 1e-4
# The shares of a step that are tried, in turn, while the power flow has no solution at its end.
_SHARES = (1.0, 0.5, 0.2, 0.05, 0.01, 0.001, 0.0)
# In steps: a current within a fifth of its rating.
_NEAR_CURRENT = 4.0
_MOST_ROOM_ROWS = 60
# In steps: a limit this near binds.
_BINDS = 0.01


class LinearFeeder:
    def __init__(
        self,
        grids: Sequence[Grid],
        rules: Rules,
        reactive_kvar: Floats,
        span_kw: Floats,
        margins: Sequence[Margins | None],
    ) -> None:
        """Arrays are intervals by aggregators. `span_kw` is how far the power could ever move."""
        self._grids, self._rules, self._reactive_kvar = grids, rules, reactive_kvar
        self._span_kw, self._size_kw = span_kw, float(span_kw.sum(axis=1).mean()) / 4
        self._limits = [
            Limits(grid, rules.supply, self._size_kw, margin)
            for grid, margin in zip(grids, margins, strict=True)
        ]
        self._points: list[OperatingPoint | None] = [None] * len(grids)
        self._held: dict[int, Positions] = {}
        self._fixed_supply = rules.supply.mode != "market"
        self._watched = [[2 * limits.count - 1] * self._fixed_supply for limits in self._limits]
        self._cuts: list[dict[tuple[int, bool], Floats]] = [{} for _ in grids]
        self._names: list[Hashable] = []
        self._multipliers: dict[Hashable, float] = {}
        self._modes: tuple[Floats, Floats] | None = None
        self.import_slopes = np.ones(span_kw.shape)
        self.lost = np.zeros(len(grids), bool)
        """The intervals in which some limit is known to be beyond keeping."""
        self.excess = np.zeros(len(grids))
        """By interval, the steps past the worst of the limits that homes can move."""

    def keep_margins(self, interval: int, margins: Margins | None) -> None:
        supply, self.lost[interval] = self._rules.supply, False
        self._limits[interval] = Limits(self._grids[interval], supply, self._size_kw, margins)
        self._cuts[interval] = {}
        if point := self._points[interval]:
            self._cut(interval, point)

    def carry(self, agents: Sequence[Households]) -> None:
        self._grids = [
            grid.carrying(homes) for grid, homes in zip(self._grids, agents, strict=True)
        ]

    def room(self, interval: int, homes: Households, devices: Devices, power_kw: Floats) -> Room:
        """What the devices may draw besides, or in place of, their `power_kw` at the last point."""
        point, limits = self._points[interval], self._limits[interval]
        if point is None or self._fixed_supply:
            return Room(np.zeros((0, len(devices))), np.zeros(0))
        excess, owner = limits.excess(point.values), homes.aggregator[devices.household]
        most_kw = sums(owner, devices.power_kw * (devices.least_kw > 0), len(point.power_kw))
        # One phase takes all of its device's power, and its neutral as much again.
        reach = 1 + 5 * devices.on_one_phase.any()
        stressed = limits.excess(point.values + reach * point.change(most_kw))
        near = np.flatnonzero((stressed > 0) | (reach > 1) & (excess > -_NEAR_CURRENT * reach))
        near = near[np.argsort(-excess[near])[:_MOST_ROOM_ROWS]]
        slopes = limits.slopes(point, near)[:, owner]
        for device in np.flatnonzero(devices.on_one_phase & (devices.least_kw > 0)).tolist():
            step_kw = devices.least_kw[device] * (np.arange(len(devices)) == device)
            grid = point.grid.carrying(devices.running_in(homes, power_kw + step_kw))
            load_kw = point.power_kw + sums(owner, step_kw, len(point.power_kw))
            with suppress(PowerFlowError):
                flow = grid.flow(load_kw, self._reactive_kvar[interval], point.flow)
                slopes[:, device] = (limits.excess(quantities(flow)) - excess)[near] / step_kw.sum()
        return Room(slopes, np.maximum(-excess[near], 0.0), bool((excess[near] > -_BINDS).any()))

    def hold_controls(self, interval: int, positions: Positions) -> None:
        """Model a cleared interval at its own positions. In the others, the controls act."""
        point, self._held[interval] = self._points[interval], positions
        moved = point and point.flow.positions != positions
        if point and moved and (point := self._solved(interval, point.power_kw)):
            self._points[interval] = point
            self._cut(interval, point)

    def move_to(self, power_kw: Floats, stress_kw: Floats | None = None) -> None:
        """Linearise at this power, and watch the limits that are near there or with more load."""
        for interval, limits in enumerate(self._limits):
            point = self._points[interval] = self._solved(interval, power_kw[interval])
            if point is None:
                continue
            self.import_slopes[interval] = point.sensitivities.import_gradient
            values = point.values
            if (unreached_kw := power_kw[interval] - point.power_kw).any():
                values = values + point.change(unreached_kw)
            self.excess[interval] = self._watch(interval, point, limits.excess(values) + 1) - 1
            if stress_kw is not None:
                stressed = limits.excess(point.values + point.change(stress_kw[interval]))
                self._watch(interval, point, stressed)
            self._cut(interval, point)

    def _solved(self, interval: int, power_kw: Floats) -> OperatingPoint | None:
        """At `power_kw`, or as near to it as the feeder can carry."""
        grid, last = self._grids[interval], self._points[interval]
        held, before = self._held.get(interval), self._points[interval - 1] if interval else None
        grid = grid.at(before.flow.positions) if before else grid
        origin_kw, near = (last.power_kw, last.flow) if last else (0.0 * power_kw, None)
        for share in _SHARES:
            reached_kw = origin_kw + share * (power_kw - origin_kw)
            try:
                load = reached_kw, self._reactive_kvar[interval], near
                flow = grid.at(held).flow(*load) if held else settle(grid, *load).flow
            except PowerFlowError:
                continue
            if near and near.positions != flow.positions:
                self._cuts[interval] = {}
            return OperatingPoint(grid.at(flow.positions), reached_kw, flow)
        return None

    def _watch(self, interval: int, point: OperatingPoint, excess: Floats) -> float:
        """Add the worst limit, suppose it relieved, and so on. Gives the worst excess.

        Neighbouring limits are nearly one row, and relieving one relieves the others.
        """
        limits, watched, span_kw = self._limits[interval], self._watched[interval], self._span_kw
        worst, most = 0.0, max(_MOST_NEW_ROWS, len(point.power_kw) // _MOST_NEW_ROWS)
        if self._fixed_supply:
            supply = [limits.count - 1, 2 * limits.count - 1]
            worst, excess[supply] = excess[supply].max(), -np.inf
        while most and excess[limit := int(excess.argmax())] > 1e-9:
            slopes = limits.slopes(point, np.array([limit]))[0]
            relief_kw = slopes * span_kw[interval]
            if np.abs(relief_kw).sum() < _UNMOVABLE:
                excess[limit] = -np.inf
                continue
            worst, most = max(worst, excess[limit]), most - 1
            if limit not in watched:
                watched.append(limit)
            moved = point.change(relief_kw * (excess[limit] / relief_kw.dot(slopes))) / limits.step
            # Only relief is counted: a step this crude says little of what it would make worse.
            excess = excess - np.maximum(np.concatenate([-moved, moved]), 0.0)
        return float(worst)

    def _cut(self, interval: int, point: OperatingPoint) -> None:
        """Take the tangent of each watched limit.

        A current has a tangent for each direction of flow. One that was taken near the limit is
        kept while the flow is elsewhere, or the passes would swing from one side to the other.
        """
        limits, cuts = self._limits[interval], self._cuts[interval]
        if not (watched := self._watched[interval]):
            return
        slopes, excess = limits.slopes(point, np.array(watched)), limits.excess(point.values)
        is_current = range(limits.count + len(point.flow.voltage_pu), 2 * limits.count - 1)
        for limit, slope in zip(watched, slopes, strict=True):
            key = limit, limit in is_current and bool(slope.sum() < 0)
            if key not in cuts or limit not in is_current or excess[limit] > -_NEAR_CURRENT:
                cuts[key] = np.append(slope, slope.dot(point.power_kw) - excess[limit])

    def rows(
        self, offset_kw: Floats, prices: Floats, response: Floats, additions: Additions
    ) -> tuple[Coupling, Variables]:
        """The rows, and their slacks. Power is the program's own plus `offset_kw`.

        `response` is, by aggregator, the kW that its devices move for a unit of price.
        """
        modes, strengths = self._loss_modes(response)
        # The losses' curvature is worth the price of energy. A binding limit's is much the same
        # matrix times its own part of the price, so the whole price serves for both.
        weights = np.maximum(prices @ response / (response.sum() or 1.0), 0.0)
        # A row is its slopes, then its target. Its kind is its interval, softness and sidedness.
        rows, kinds, at_kw = [], [], np.zeros(offset_kw.shape)
        self._names = []
        for interval, point in enumerate(self._points):
            if point is None:
                continue
            at_kw[interval] = point.power_kw
            for rank, mode in enumerate(modes[weights[interval] * strengths > _FELT]):
                self._names.append((interval, "losses", rank))
                rows.append(np.append(mode, mode.dot(point.power_kw)))
                kinds.append((interval, 1.0 / weights[interval], False))
            for own in np.flatnonzero(additions.slopes[interval] * response > _FELT):
                self._names.append((interval, "addition", own))
                alone = np.arange(len(response)) == own
                rows.append(np.append(alone, additions.power_kw[interval, own]))
                kinds.append((interval, 1.0 / additions.slopes[interval, own], False))
            supply = 2 * self._limits[interval].count - 1
            for (limit, reverse), cut in self._cuts[interval].items():
                self._names.append((interval, limit, reverse))
                rows.append(cut)
                kinds.append((interval, 0.0, self._fixed_supply and limit == supply))
        table = np.array(rows).reshape(-1, len(response) + 1)
        intervals, softness, two_sided = np.array(kinds, float).reshape(-1, 3).T
        # In kW at the aggregator that matters most, a multiplier is a price.
        unit = np.maximum(np.abs(table[:, :-1]).max(axis=1), 1e-12)
        when, slopes, level = (
            intervals.astype(int),
            table[:, :-1] / unit[:, None],
            table[:, -1] / unit,
        )
        target = level - (slopes * offset_kw[when]).sum(axis=1)
        reach = np.abs(level - (slopes * at_kw[when]).sum(axis=1))
        reach += (np.abs(slopes) * self._span_kw[when]).sum(axis=1)
        slacks = Variables.of(
            np.array([reach, reach]) * (softness == 0),
            self._penalties()[when] * np.array([two_sided, np.ones(len(reach))]),
            0.0,
            offset_kw.size + np.arange(len(reach)),
            np.array([[1.0], [-1.0]]),
        )
        give = _GIVE * min(self._size_kw, 10.0) / self._rules.retail_price
        return Coupling(when, slopes, target, softness / unit**2 + give), slacks

    def note(self, multipliers: Floats) -> None:
        """Remember the multipliers of the newest rows."""
        self._multipliers = dict(zip(self._names, multipliers.tolist(), strict=True))

    def last_multipliers(self) -> Floats:
        """Those that were noted, for the newest rows; 0 for a row that is new."""
        return np.array([self._multipliers.get(name, 0.0) for name in self._names])

    def overrun(self, coupling: Coupling, multipliers: Floats) -> Bools:
        """By interval, whether the program found no way to keep a limit."""
        at_penalty = np.abs(multipliers) > 0.999 * self._penalties()[coupling.interval]
        return np.bincount(coupling.interval, at_penalty, len(self._points)) > 0

    def _penalties(self) -> Floats:
        """Where a limit is lost anyway, lessening the excess is worth little more than a need."""
        return np.where(
            self.lost,
            1.1 * (1 + SHORTAGE_RISE) * unmet_price(self._rules),
            _PENALTY * self._rules.retail_price,
        )

    def _loss_modes(self, response: Floats) -> tuple[Floats, Floats]:
        """The patterns of load whose losses devices feel most, and how strongly, at a price of 1.

        With `H = modes.T @ modes` the import's Hessian, the strengths are the eigenvalues of
        `H @ diag(response)`. They only steer the passes, so one operating point serves for all.
        """
        point = next((point for point in self._points if point), None)
        if point is None:
            return np.zeros((0, len(response))), np.zeros(0)
        if self._modes is None:
            only_import = np.zeros(len(point.values))
            only_import[-1] = 1.0
            curvature = point.sensitivities.curvature(only_import)
            factors = curvature.factors
            values, vectors = np.linalg.eigh(
                curvature.matrix() if curvature.core is None else curvature.core
            )
            root = (vectors * np.sqrt(np.maximum(values, 1e-12 * largest(np.abs(values))))).T
            root = root if factors is None else root @ factors
            strengths, turns = np.linalg.eigh((root * response) @ root.T)
            self._modes = (turns.T @ root)[::-1][:_MOST_MODES], strengths[::-1][:_MOST_MODES]
        return self._modes
