"""ALMA's rounds: find a direction, step along it, and stop on the Fritz-John residual."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Generic, Literal, TypeAlias

import numpy as np

from fairfeeder.core.alma.direction import DirectionFinder
from fairfeeder.core.alma.kinks import passed, pressed_sides, two_sided_duals
from fairfeeder.core.alma.model import Direction
from fairfeeder.core.alma.problem import FEASIBLE, Aim, Duals, PointT, violation
from fairfeeder.core.alma.stepping import ROUND_OFF, Stepper
from fairfeeder.core.arrays import Floats, count_nonzero, largest, smallest

Status: TypeAlias = Literal["optimal", "infeasible", "not-converged"]

_MAX_TURNS = 8
_MAX_REFUSALS = 8
_CLEARLY_BROKEN = 1e-3
# From a residual this small, the next point is often at rest on the multipliers already known.
_ALMOST = 1e-3
# A residual that round-off keeps from falling may be this many times the tolerance.
_STALLED = 150.0
# For this many rounds an infeasible climb also settles its objectives, not just its violation.
_THOROUGH_ROUNDS = 60


@dataclass(frozen=True)
class Outcome(Generic[PointT]):
    status: Status
    point: PointT
    duals: Duals
    wall_multipliers: Floats
    residual: float
    rounds: int
    """Evaluations of the problem, not counting the one that the climb began with."""


def climb(
    start: PointT,
    aim: Aim,
    duals: Duals | None = None,
    *,
    tolerance: float = 1e-7,
    gap_tolerance: float = FEASIBLE,
    max_rounds: int = 200,
    watch: Callable[[PointT, Duals], None] | None = None,
) -> Outcome[PointT]:
    """Climb from `start` to a point where the least of the aim's goals cannot rise.

    `duals` is a guess, which shapes only the first step. `watch` sees every point stood on.
    """
    if duals is None:
        duals = Duals(aim.weights.sum(axis=0) / len(aim.weights), np.zeros(len(start.constraints)))
    return _Climb(start, aim, duals, tolerance, gap_tolerance).run(max_rounds, watch)


class _Climb(Generic[PointT]):
    def __init__(
        self, start: PointT, aim: Aim, duals: Duals, tolerance: float, gap_tolerance: float
    ) -> None:
        self.start, self.point, self.aim = start, start, aim
        self.tolerance, self.gap_tolerance = tolerance, gap_tolerance
        self.finder = DirectionFinder(aim, duals, len(start.position))
        self.stepper: Stepper[PointT] = Stepper(aim, self.finder)
        self.duals, self.residual = duals, np.inf
        self.walls: Floats = np.zeros(len(start.position))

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
        return Outcome(status, self.point, self.duals, self.walls, self.residual, rounds)

    def _direction(self) -> tuple[Direction | None, bool]:
        """The best step, on whichever side of each kink underfoot the ascent continues.

        Also says whether those sides could be decided.
        """
        for _ in range(_MAX_TURNS):
            direction = self.finder.find(self.point)
            if direction is None or not self._turn(direction):
                return direction, True
        return self.finder.find(self.point), False

    def _turn(self, direction: Direction) -> bool:
        walls = direction.wall_multipliers
        beyond = passed(self.point, direction.duals, walls, self.tolerance / 10)
        self.point = beyond or self.point
        return beyond is not None

    def _step(self, direction: Direction | None) -> bool:
        if direction is None:
            point, full = self.stepper.retreat(), False
        else:
            point, full = self.stepper.advance(self.point, direction)
        self.point = point or self.point
        if direction is not None and full:
            self._turn(direction)
        return point is not None

    def _verdict(self, direction: Direction, decided: bool) -> Status | None:
        self.duals, self.walls = direction.duals, direction.wall_multipliers
        previous, self.residual = self.residual, self._residual()
        noise = ROUND_OFF * max(1.0, self.aim.size, direction.penalty)
        stalled = self.residual > 0.9 * previous and abs(direction.gain) < noise
        enough = self.tolerance * (_STALLED if stalled else 1.0)
        if self.residual <= enough and self._complementary(direction):
            if not decided:
                self.duals, self.walls = two_sided_duals(self.point, self.aim)
                onward = passed(self.point, self.duals, self.walls, enough)
                self.residual = np.inf if onward else self._residual()
            if self.residual <= enough:
                return "optimal"
        return "infeasible" if self._stuck_outside(direction) else None

    def _still_at_rest(self, last: Direction) -> bool:
        """Whether the last round's multipliers already show this point to be the answer."""
        if self.residual > _ALMOST or self.duals is not last.duals or count_nonzero(self.walls):
            return False
        residual = self._residual()
        if residual > self.tolerance or not self._complementary(last):
            return False
        self.residual = residual
        return True

    def _residual(self) -> float:
        point, duals = self.point, self.duals
        gradient = duals.gradient(point)
        if count_nonzero(self.walls):
            gradient = np.where(pressed_sides(point, self.walls), 0.0, gradient)
        return largest(np.abs(gradient)) / point.gradient_unit(duals.weights, duals.multipliers)

    def _complementary(self, direction: Direction) -> bool:
        """Whether every constraint holds, and those with a multiplier, and the goals, are tight."""
        constraints, goals = self.point.constraints, self.aim.goals(self.point, self.point)
        loose = constraints[direction.duals.multipliers.nonzero()] < -self.gap_tolerance
        spread = largest(goals[direction.goal_weights.nonzero()]) - smallest(goals)
        return (
            largest(constraints) <= self.gap_tolerance
            and not count_nonzero(loose)
            and spread <= self.gap_tolerance * self.aim.size
        )

    def _stuck_outside(self, direction: Direction) -> bool:
        if (
            self.stepper.refusals >= _MAX_REFUSALS
            and violation(self.start.constraints) > _CLEARLY_BROKEN
        ):
            # The constraints could only be met beyond the edge of the problem's domain.
            return violation(self.point.constraints) > _CLEARLY_BROKEN
        if not direction.elastic or direction.penalty < self.finder.max_penalty:
            return False
        before = violation(self.point.constraints)
        promised = direction.gain / direction.penalty + before - direction.violation
        enough = 1e-11 * (1.0 + before)
        if self.stepper.rounds > _THOROUGH_ROUNDS:
            enough += 1e-5 * before
        return before > FEASIBLE and promised * max(self.finder.stiffness, 1.0) <= enough
