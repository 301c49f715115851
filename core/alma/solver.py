"""ALMA's rounds: find a direction, step along it, and stop on the Fritz-John residual."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Generic, Literal, TypeAlias

import numpy as np

from core.alma.direction import LEAST_PENALTY, DirectionFinder
from core.alma.kinks import passed, pressed_sides, two_sided_duals
from core.alma.model import Direction
from core.alma.problem import FEASIBLE, Aim, Duals, PointT, violation
from core.arrays import Floats, largest, smallest, some

Status: TypeAlias = Literal["optimal", "infeasible", "not-converged"]

# Full steps may lose merit this many times running before they are taken back. Near a curved
# constraint the good steps often do, once.
_PATIENCE = 3
# After this many rounds, a step that cannot meet the constraints even on paper gets no such patience.
_BOLD_ROUNDS = 10
_ALMOST = 1e-3
_SUFFICIENT = 1e-4
_ROUND_OFF = 1e-13
_SHORTEST = 1e-7
_MAX_TURNS = 8
# The price of violation may fall only so often, and only near feasibility, or the steps can cycle.
_MAX_EASINGS = 20
_NEARLY_FEASIBLE = 1e-2
# A residual that round-off keeps from falling may be this many times the tolerance.
_STALLED = 150.0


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
        self.point, self.aim = start, aim
        self.tolerance, self.gap_tolerance = tolerance, gap_tolerance
        self.finder = DirectionFinder(aim, duals, len(start.position))
        self.rounds = 0
        self.penalty = 0.0
        self.goal_size = max(sum(map(abs, goal)) for goal in aim.weights.tolist())
        self.anchor: tuple[PointT, Direction] | None = None
        self.first_trial: PointT | None = None
        self.undecided = False
        self.risks = self.easings = self.caution = 0

    def run(
        self, max_rounds: int, watch: Callable[[PointT, Duals], None] | None
    ) -> Outcome[PointT]:
        duals, walls, residual = self.finder.duals, np.zeros(len(self.point.position)), np.inf
        status: Status = "not-converged"
        direction: Direction | None = None
        while True:
            goals = self._goals(self.point, self.point)
            gaps = goals - smallest(goals)
            # Close to the end, the last round's multipliers often show this point to be at rest.
            if direction is not None and residual < _ALMOST and not some(walls):
                if (
                    settled := self._residual(duals, walls)
                ) <= self.tolerance and self._complementary(direction, gaps):
                    status, residual = "optimal", settled
                    if watch is not None:
                        watch(self.point, duals)
                    break
            direction = self._direction(gaps)
            if direction is None:
                if self.anchor is None or not self._retreat():
                    break
                continue
            duals, walls = direction.duals, direction.wall_multipliers
            if watch is not None:
                watch(self.point, duals)
            previous, residual = residual, self._residual(duals, walls)
            stalled = residual > 0.9 * previous and abs(direction.gain) < _ROUND_OFF
            enough = self.tolerance * (_STALLED if stalled else 1.0)
            if residual <= enough and self._complementary(direction, gaps):
                if self.undecided:
                    duals, walls = two_sided_duals(self.point, self.aim, gaps)
                    residual = self._residual(duals, walls)
                    if passed(self.point, duals, walls, enough):
                        residual = np.inf
                if residual <= enough:
                    status = "optimal"
                    break
            if self._stuck_outside(direction):
                status = "infeasible"
                break
            if self.rounds >= max_rounds or not self._advance(direction):
                break
        return Outcome(status, self.point, duals, walls, residual, self.rounds)

    def _goals(self, point: PointT, origin: PointT) -> Floats:
        if self.aim.levels is None:
            return self.aim.weights.dot(point.objectives - origin.objectives)
        return self.aim.weights.dot(point.objectives) - self.aim.levels

    def _direction(self, gaps: Floats) -> Direction | None:
        """The best step, on whichever side of each kink underfoot the ascent continues."""
        self.undecided = False
        for _ in range(_MAX_TURNS):
            direction = self.finder.find(self.point, gaps)
            if direction is None or not self._turn(direction):
                return direction
        self.undecided = True
        return self.finder.find(self.point, gaps)

    def _turn(self, direction: Direction) -> bool:
        beyond = passed(
            self.point, direction.duals, direction.wall_multipliers, self.tolerance / 10
        )
        self.point = beyond or self.point
        return beyond is not None

    def _residual(self, duals: Duals, walls: Floats) -> float:
        point = self.point
        gradient = duals.gradient(point)
        if some(walls):
            gradient = np.where(pressed_sides(point, walls), 0.0, gradient)
        return largest(np.abs(gradient)) / point.gradient_unit(duals.weights, duals.multipliers)

    def _complementary(self, direction: Direction, gaps: Floats) -> bool:
        constraints = self.point.constraints
        distances = np.where(direction.duals.multipliers > 0, np.abs(constraints), constraints)
        apart = (gaps > self.gap_tolerance * self.goal_size) & (direction.goal_weights > 0)
        return bool(largest(distances) <= self.gap_tolerance and not some(apart))

    def _stuck_outside(self, direction: Direction) -> bool:
        if not direction.elastic or direction.penalty < self.finder.max_penalty:
            return False
        before = violation(self.point.constraints)
        promised = direction.gain / direction.penalty + before - direction.violation
        # At first the objectives are given time to settle too.
        enough = 1e-11 * (1.0 + before) + (1e-5 * before if self.rounds > 60 else 0.0)
        return before > FEASIBLE and promised <= enough

    def _advance(self, direction: Direction) -> bool:
        """Move on, by a full step if merit follows soon enough. False means no step helps."""
        fresh = self.anchor is None
        if fresh:
            self.anchor, self.risks = (self.point, direction), 0
            self._price_violation(direction)
        elif not direction.elastic:
            self.penalty = max(self.penalty, direction.penalty)
        trial = self._try(self.point, direction)
        if fresh:
            self.first_trial = trial
        far_outside = fresh and direction.elastic and self.rounds > _BOLD_ROUNDS
        progress = -np.inf if trial is None else self._progress(trial, 1.0)
        if self.rounds > 3 * _BOLD_ROUNDS:
            # A Newton step gains half its first-order promise; one that gains all of it is timid.
            timid = fresh and progress > 0.9 and direction.gain > 100 * _ROUND_OFF
            self.finder.softness = max(self.finder.softness / 4, 1e-6) if timid else 1.0
        if trial is not None and progress >= _SUFFICIENT:
            self.anchor, self.caution = None, 0
        elif trial is None or self.caution or self.risks >= _PATIENCE or far_outside:
            return self._retreat()
        else:
            self.risks += 1
        self.point = trial
        self._turn(direction)
        return True

    def _price_violation(self, direction: Direction) -> None:
        """Set the merit's penalty, which must be the step's own where the step is elastic."""
        if not direction.elastic and self.penalty > 10 * direction.penalty:
            near = violation(self.point.constraints) < _NEARLY_FEASIBLE or self.rounds < 3
            if near and self.easings < _MAX_EASINGS:
                self.penalty = max(direction.penalty, self.penalty / 1000)
                self.easings += 1
        self.penalty = (
            direction.penalty if direction.elastic else max(self.penalty, direction.penalty)
        )
        self.finder.penalty = max(LEAST_PENALTY, self.penalty)

    def _retreat(self) -> bool:
        """Go back to the last point that gained merit, and shorten its step until merit rises.

        The step is bent to follow the curvature that its first trial revealed.
        """
        assert self.anchor is not None
        self.point, direction = self.anchor
        self.finder.duals = direction.duals
        self.caution = self.caution - 1 if self.caution else _PATIENCE
        trial, share, bend = self.first_trial, 1.0, 0.0 * direction.step
        if trial is not None:
            goals = self._goals(trial, self.point)
            bend = direction.model.corrected(direction, goals, trial.constraints) - direction.step
        if not bend.any():
            share = 0.4
        while share >= _SHORTEST:
            trial = self._move(
                self.point, self.point.position + share * (direction.step + share * bend)
            )
            if trial is not None and self._progress(trial, share) >= _SUFFICIENT:
                self.point, self.anchor = trial, None
                return True
            share *= 0.4
        return False

    def _try(self, point: PointT, direction: Direction) -> PointT | None:
        position = point.position + direction.step
        pressed = direction.wall_multipliers
        if some(pressed):
            # Land on the wall exactly, so that the next round knows it is underfoot.
            position = np.where(pressed > 0, point.upper, position)
            position = np.where(pressed < 0, point.lower, position)
        return self._move(point, position)

    def _move(self, point: PointT, position: Floats) -> PointT | None:
        self.rounds += 1
        return point.moved(np.minimum(np.maximum(position, point.lower), point.upper))

    def _progress(self, trial: PointT, share: float) -> float:
        """The merit gained since the anchor, as a share of what its step promised."""
        assert self.anchor is not None
        origin, direction = self.anchor
        before = violation(origin.constraints)
        here, there = self._goals(origin, origin), self._goals(trial, origin)
        gained, promised = smallest(there) - smallest(here), direction.gain
        rest = 1.0 - largest(direction.goal_weights)
        if 0 < rest < 0.03 and self.rounds > _BOLD_ROUNDS:
            # Goals that weigh little would otherwise veto any step along their curved edge.
            lead, kept = direction.goal_weights.argmax(), 1.0 - 3.0 * rest
            gained += kept * (there[lead] - here[lead] - gained)
            promised -= kept * (here[lead] - here.min())
        promised += self.penalty * (before - direction.violation)
        gained += self.penalty * (before - violation(trial.constraints))
        size = self.goal_size * (1.0 + max(map(abs, origin.objectives.tolist()))) + self.penalty
        return float((gained + _ROUND_OFF * size) / max(share * promised, _ROUND_OFF * size))
