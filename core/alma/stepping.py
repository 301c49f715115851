"""How far to go along a direction: the paper's nu, chosen by a merit function.

The merit is the least goal, less a penalty on the constraints' summed violation.
"""

from dataclasses import dataclass
from typing import Generic

import numpy as np

from fairfeeder.core.alma.direction import LEAST_PENALTY, DirectionFinder
from fairfeeder.core.alma.model import Direction
from fairfeeder.core.alma.problem import FEASIBLE, Aim, PointT, violation
from fairfeeder.core.arrays import Floats, count_nonzero, largest, smallest

ROUND_OFF = 1e-13

# Full steps may lose merit this many times running before they are taken back. Near a curved
# constraint the good steps often do, once.
_PATIENCE = 3
# Most climbs are over by the first of these rounds. The safeguards that slow them begin later.
_USUAL_ROUNDS, _MANY_ROUNDS = 10, 30
_SUFFICIENT = 1e-4
_SHORTENING, _SHORTEST = 0.4, 1e-7
_STIFFEST = 1e8
# The price of violation may fall only so often, and only near feasibility, or the steps can cycle.
_MAX_EASINGS = 20
_NEARLY_FEASIBLE = 1e-2


@dataclass(slots=True)
class _Anchor(Generic[PointT]):
    """The last point that gained merit, its direction, and where the full step first led."""

    point: PointT
    direction: Direction
    trial: PointT | None
    risks: int = 0


class Stepper(Generic[PointT]):
    def __init__(self, aim: Aim, finder: DirectionFinder) -> None:
        self.rounds = 0
        self.refusals = 0
        """How many full steps running have led to where the problem has no value."""
        self._aim, self._finder = aim, finder
        self._anchor: _Anchor[PointT] | None = None
        self._last_step: Floats | None = None
        self._penalty = 0.0
        self._easings = self._caution = 0

    def advance(self, point: PointT, direction: Direction) -> tuple[PointT | None, bool]:
        """The next point, or None if no step helps, and whether it is the full step from here."""
        position, pressed = point.position + direction.step, direction.wall_multipliers
        if count_nonzero(pressed):
            # Land on the wall exactly, so that the next round knows it is underfoot.
            position = np.where(pressed > 0, point.upper, position)
            position = np.where(pressed < 0, point.lower, position)
        trial = self._move(point, position)
        self.refusals = 0 if trial is not None else self.refusals + 1
        anchor = self._anchor
        if anchor is None:
            anchor = self._anchor = _Anchor(point, direction, trial)
            self._price_violation(point, direction)
        elif not direction.elastic:
            self._penalty = max(self._penalty, direction.penalty)
        if trial is None:
            return self.retreat(), False
        progress = self._progress(anchor, trial, 1.0)
        if self.rounds > _MANY_ROUNDS and not anchor.risks:
            self._tune_stiffness(progress, direction)
        far_outside = anchor.direction.elastic and self.rounds > _USUAL_ROUNDS
        if progress >= _SUFFICIENT:
            self._anchor, self._caution = None, 0
        elif self._caution or anchor.risks >= _PATIENCE or far_outside:
            return self.retreat(), False
        else:
            anchor.risks += 1
        return trial, True

    def retreat(self) -> PointT | None:
        """Go back to the anchor, and shorten its step until merit rises.

        The step is bent to follow the curvature that its first trial revealed.
        """
        anchor, self._anchor = self._anchor, None
        if anchor is None:
            return None
        point, direction = anchor.point, anchor.direction
        self._finder.duals = direction.duals
        self._caution = self._caution - 1 if self._caution else _PATIENCE
        bend = 0.0 * direction.step
        if anchor.trial is not None:
            goals = self._aim.goals(anchor.trial, point)
            bend = direction.model.corrected(direction, goals, anchor.trial.constraints)
            bend = bend - direction.step
        share = 1.0 if count_nonzero(bend) else _SHORTENING
        while share >= _SHORTEST:
            trial = self._move(point, point.position + share * (direction.step + share * bend))
            if trial is not None and self._progress(anchor, trial, share) >= _SUFFICIENT:
                if share < 0.1 and self.rounds > _MANY_ROUNDS:
                    self._finder.stiffness = min(4 * self._finder.stiffness, _STIFFEST / 100)
                return trial
            share *= _SHORTENING
        self._finder.stiffness *= 100
        return point if self._finder.stiffness < _STIFFEST else None

    def _move(self, point: PointT, position: Floats) -> PointT | None:
        self.rounds += 1
        return point.moved(np.minimum(np.maximum(position, point.lower), point.upper))

    def _price_violation(self, point: PointT, direction: Direction) -> None:
        """Set the merit's penalty, which must be the step's own where the step is elastic."""
        if self._penalty > 10 * direction.penalty and self._easings < _MAX_EASINGS:
            near = violation(point.constraints) < _NEARLY_FEASIBLE or self.rounds <= 3
            self._penalty /= 1000 if near else 1
            self._easings += near
        self._penalty = max(0.0 if direction.elastic else self._penalty, direction.penalty)
        self._finder.penalty = max(LEAST_PENALTY, self._penalty)

    def _tune_stiffness(self, progress: float, direction: Direction) -> None:
        """A step is timid if it gains all its first-order promise, and repeats the one before."""
        finder, step, last = self._finder, direction.step, self._last_step
        self._last_step = step
        repeated = last is not None and step.dot(last) > 0.7 * last.dot(last)
        if progress > 0.9 and repeated:
            finder.stiffness = max(finder.stiffness / 4, 1e-6)
        elif finder.stiffness < 1.0 or progress > 0.4:
            finder.stiffness = max(finder.stiffness / 2, 1.0)

    def _progress(self, anchor: _Anchor[PointT], trial: PointT, share: float) -> float:
        """The merit gained since the anchor, as a share of what its step promised."""
        origin, direction = anchor.point, anchor.direction
        here, there = direction.model.goals, self._aim.goals(trial, origin)
        gained, promised = smallest(there) - smallest(here), direction.gain
        if self.rounds > _USUAL_ROUNDS:
            rest = 1.0 - largest(direction.goal_weights)
            if 0 < rest < 0.03:
                # Goals that weigh little would otherwise veto any step along their curved edge.
                lead, kept = direction.goal_weights.argmax(), 1.0 - 3.0 * rest
                gained += kept * (there[lead] - here[lead] - gained)
                promised -= kept * (here[lead] - smallest(here))
        before, after = violation(origin.constraints), violation(trial.constraints)
        promised += self._penalty * (before - direction.violation)
        # Within the tolerance, a change in violation is round-off.
        gained += self._penalty * (before - (after if after > FEASIBLE else 0.0))
        size = self._aim.size * (1.0 + max(map(abs, origin.objectives.tolist()))) + self._penalty
        return float((gained + ROUND_OFF * size) / max(share * promised, ROUND_OFF * size))
