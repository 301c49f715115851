"""ALMA's rounds: find a direction, step along it, and stop on the Fritz-John residual.

The residual is the largest entry of the Lagrangian's gradient, outside the active bounds.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

import numpy as np

from fairfeeder.core.alma.direction import DirectionFinder
from fairfeeder.core.alma.kinks import active_sides, passed, two_sided_duals
from fairfeeder.core.alma.model import Direction
from fairfeeder.core.alma.problem import FEASIBLE, Duals, Point, Scalarisation, violation
from fairfeeder.core.alma.stepping import ROUND_OFF, Stepper
from fairfeeder.core.arrays import Floats, count_nonzero, largest, smallest

Status = Literal["optimal", "infeasible", "not-converged"]

# Kinks are passed up to this many times in a round. More means that the choice of sides cycles.
_MAX_PASSES = 8
# After this many full steps running to where the problem has no value, a violation above
# `_CLEARLY_BROKEN` is taken to be past help.
_MAX_REFUSALS = 8
_CLEARLY_BROKEN = 1e-3
# From a residual this small, the next point is often at rest on the multipliers already known.
_ALMOST = 1e-3
# A residual that falls by under a tenth in a round, with no gain above round-off, has stalled. It
# may then be this many times the tolerance, which is what the market's published 1e-5 allows.
_STALLED_SHARE, _STALLED = 0.9, 150.0
# An infeasible climb ends when a step promises less violation by under this share. For its first
# rounds it also settles its objectives, and so is held to the finer share.
_THOROUGH_ROUNDS = 60
_FINE_HEADWAY, _COARSE_HEADWAY = 1e-11, 1e-5
# With this many constraints a round takes seconds, so the violation is only roughly the least.
_MANY_CONSTRAINTS, _ROUGH_HEADWAY = 500, 1e-2


@dataclass(frozen=True)
class Outcome[PointT: Point]:
    status: Status
    point: PointT
    duals: Duals
    bound_multipliers: Floats
    residual: float
    rounds: int
    """Evaluations of the problem, not counting the one that the climb began with."""


def climb[PointT: Point](
    start: PointT,
    scalarisation: Scalarisation,
    duals: Duals | None = None,
    *,
    tolerance: float = 1e-7,
    gap_tolerance: float = FEASIBLE,
    max_rounds: int = 200,
    watch: Callable[[PointT, Duals], None] | None = None,
) -> Outcome[PointT]:
    """Climb from `start` to a point where the least of the goals cannot rise.

    `duals` is a guess, which shapes only the first step. `watch` sees every point stood on.
    """
    if duals is None:
        duals = Duals(
            scalarisation.weights.sum(axis=0) / len(scalarisation.weights),
            np.zeros(len(start.constraints)),
        )
    return _Climb(start, scalarisation, duals, tolerance, gap_tolerance).run(max_rounds, watch)


class _Climb[PointT: Point]:
    def __init__(
        self,
        start: PointT,
        scalarisation: Scalarisation,
        duals: Duals,
        tolerance: float,
        gap_tolerance: float,
    ) -> None:
        self.start, self.point, self.scalarisation = start, start, scalarisation
        self.tolerance, self.gap_tolerance = tolerance, gap_tolerance
        self.finder = DirectionFinder(scalarisation, duals, len(start.position))
        self.stepper: Stepper[PointT] = Stepper(scalarisation, self.finder)
        self.duals, self.residual = duals, np.inf
        self.bound_multipliers: Floats = np.zeros(len(start.position))

    def run(
        self, max_rounds: int, watch: Callable[[PointT, Duals], None] | None
    ) -> Outcome[PointT]:
        status: Status | None = None
        direction: Direction | None = None
        while status is None:
            if direction is not None and self._still_at_rest(direction):
                status = "optimal"
            else:
                direction, decided = self._direction()
                status = None if direction is None else self._verdict(direction, decided)
            if watch is not None:
                watch(self.point, self.duals)
            if status is None and (self.stepper.rounds >= max_rounds or not self._step(direction)):
                status = "not-converged"
        rounds = self.stepper.rounds
        return Outcome(
            status, self.point, self.duals, self.bound_multipliers, self.residual, rounds
        )

    def _direction(self) -> tuple[Direction | None, bool]:
        """The best step, on whichever side of each active kink the ascent continues.

        Also says whether those sides could be decided.
        """
        for _ in range(_MAX_PASSES):
            direction = self.finder.find(self.point)
            if direction is None or not self._pass_kinks(direction):
                return direction, True
        return self.finder.find(self.point), False

    def _pass_kinks(self, direction: Direction) -> bool:
        multipliers = direction.bound_multipliers
        far_side = passed(self.point, direction.duals, multipliers, self.tolerance / 10)
        self.point = far_side or self.point
        return far_side is not None

    def _step(self, direction: Direction | None) -> bool:
        if direction is None:
            point, full = self.stepper.backtrack(), False
        else:
            point, full = self.stepper.advance(self.point, direction)
        self.point = point or self.point
        if direction is not None and full:
            self._pass_kinks(direction)
        return point is not None

    def _verdict(self, direction: Direction, decided: bool) -> Status | None:
        self.duals, self.bound_multipliers = direction.duals, direction.bound_multipliers
        previous, self.residual = self.residual, self._residual()
        noise = ROUND_OFF * max(1.0, self.scalarisation.size, direction.penalty)
        stalled = self.residual > _STALLED_SHARE * previous and abs(direction.gain) < noise
        enough = self.tolerance * (_STALLED if stalled else 1.0)
        if self.residual <= enough and self._complementary(direction):
            if not decided:
                self.duals, self.bound_multipliers = two_sided_duals(self.point, self.scalarisation)
                onward = passed(self.point, self.duals, self.bound_multipliers, enough)
                self.residual = np.inf if onward else self._residual()
            if self.residual <= enough:
                return "optimal"
        return "infeasible" if self._locally_infeasible(direction) else None

    def _still_at_rest(self, last: Direction) -> bool:
        """Whether the last round's multipliers already show this point to be the answer."""
        if (
            self.residual > _ALMOST
            or self.duals is not last.duals
            or count_nonzero(self.bound_multipliers)
        ):
            return False
        residual = self._residual()
        if residual > self.tolerance or not self._complementary(last):
            return False
        self.residual = residual
        return True

    def _residual(self) -> float:
        point, duals = self.point, self.duals
        gradient = duals.gradient(point)
        if count_nonzero(self.bound_multipliers):
            gradient = np.where(active_sides(point, self.bound_multipliers), 0.0, gradient)
        return largest(np.abs(gradient)) / point.gradient_unit(duals.weights, duals.multipliers)

    def _complementary(self, direction: Direction) -> bool:
        """Whether every constraint holds, and those with a multiplier, and the goals, are tight."""
        constraints, goals = (
            self.point.constraints,
            self.scalarisation.goals(self.point, self.point),
        )
        loose = constraints[direction.duals.multipliers.nonzero()] < -self.gap_tolerance
        spread = largest(goals[direction.goal_weights.nonzero()]) - smallest(goals)
        return (
            largest(constraints) <= self.gap_tolerance
            and not count_nonzero(loose)
            and spread <= self.gap_tolerance * self.scalarisation.size
        )

    def _locally_infeasible(self, direction: Direction) -> bool:
        """Whether some constraint is broken, and even the highest penalty gains nothing on it."""
        if (
            self.stepper.refusals >= _MAX_REFUSALS
            and violation(self.start.constraints) > _CLEARLY_BROKEN
        ):
            # The constraints could only be met outside the problem's domain.
            return violation(self.point.constraints) > _CLEARLY_BROKEN
        if not direction.elastic or direction.penalty < self.finder.max_penalty:
            return False
        before = violation(self.point.constraints)
        promised = direction.gain / direction.penalty + before - direction.violation
        enough = _FINE_HEADWAY * (1.0 + before)
        if len(self.point.constraints) > _MANY_CONSTRAINTS:
            enough += _ROUGH_HEADWAY * before
        elif self.stepper.rounds > _THOROUGH_ROUNDS:
            enough += _COARSE_HEADWAY * before
        return before > FEASIBLE and promised * max(self.finder.curvature_scale, 1.0) <= enough
