"""How far to go along a direction: the paper's nu, chosen by an l1 merit function.

    merit = least goal - penalty * summed violation

It is a watchdog line search: a few full steps may lose merit, and only if they do not regain it is
the first taken back, given a second-order correction, and shortened.
"""

from dataclasses import dataclass

import numpy as np

from fairfeeder.core.alma.direction import LEAST_PENALTY, DirectionFinder
from fairfeeder.core.alma.model import Direction
from fairfeeder.core.alma.problem import FEASIBLE, Point, Scalarisation, violation
from fairfeeder.core.arrays import Floats, count_nonzero, largest, smallest

ROUND_OFF = 1e-13
"""The noise in an objective of order 1, which is a sum over a power flow."""

# Full steps may lose merit this many times running before they are taken back. Near a curved
# constraint the good steps often do, once (the Maratos effect).
_PATIENCE = 3
# Most climbs are over by the first of these rounds. The safeguards that slow them begin later.
_USUAL_ROUNDS, _MANY_ROUNDS = 10, 30
# Armijo's usual constant: the share of its promised gain that a step must deliver.
_SUFFICIENT = 1e-4
# Backtracking shortens the step by this factor, down to where its gain would be round-off.
_SHORTENING, _SHORTEST = 0.4, 1e-7
# The curvature's scale acts as an inverse trust radius. At the largest, steps are round-off.
_LEAST_SCALE, _LARGEST_SCALE = 1e-6, 1e8
# The penalty may fall only so often, and only near feasibility, or the steps can cycle.
_MAX_EASINGS = 20
_NEARLY_FEASIBLE = 1e-2
# Goals that together weigh less than this would otherwise veto any step along their curved edge.
_LIGHT_GOALS = 0.03


@dataclass(slots=True)
class _Reference[PointT: Point]:
    """The last point that gained merit, its direction, and where the full step first led."""

    point: PointT
    direction: Direction
    trial: PointT | None
    losing_steps: int = 0


class Stepper[PointT: Point]:
    def __init__(self, scalarisation: Scalarisation, finder: DirectionFinder) -> None:
        self.rounds = 0
        self.refusals = 0
        """How many full steps running have led to where the problem has no value."""
        self._scalarisation, self._finder = scalarisation, finder
        self._reference: _Reference[PointT] | None = None
        self._last_step: Floats | None = None
        self._penalty = 0.0
        self._easings = 0
        self._monotone_rounds = 0
        """After a step was taken back, the next few may not lose merit at all."""

    def advance(self, point: PointT, direction: Direction) -> tuple[PointT | None, bool]:
        """The next point, or None if no step helps, and whether it is the full step from here."""
        position, on_bound = point.position + direction.step, direction.bound_multipliers
        if count_nonzero(on_bound):
            # Land on the bound exactly, so that the next round knows that it is active.
            position = np.where(on_bound > 0, point.upper, position)
            position = np.where(on_bound < 0, point.lower, position)
        trial = self._move(point, position)
        self.refusals = 0 if trial is not None else self.refusals + 1
        reference = self._reference
        if reference is None:
            reference = self._reference = _Reference(point, direction, trial)
            self._set_penalty(point, direction)
        elif not direction.elastic:
            self._penalty = max(self._penalty, direction.penalty)
        if trial is None:
            return self.backtrack(), False
        progress = self._progress(reference, trial, 1.0)
        if self.rounds > _MANY_ROUNDS and not reference.losing_steps:
            self._tune_curvature(progress, direction)
        far_outside = reference.direction.elastic and self.rounds > _USUAL_ROUNDS
        if progress >= _SUFFICIENT:
            self._reference, self._monotone_rounds = None, 0
        elif self._monotone_rounds or reference.losing_steps >= _PATIENCE or far_outside:
            return self.backtrack(), False
        else:
            reference.losing_steps += 1
        return trial, True

    def backtrack(self) -> PointT | None:
        """Go back to the reference, and shorten its step until merit rises.

        The search is along the arc `share * step + share**2 * correction`, which follows the
        curvature that the first trial revealed.
        """
        reference, self._reference = self._reference, None
        if reference is None:
            return None
        point, direction, finder = reference.point, reference.direction, self._finder
        finder.duals = direction.duals
        self._monotone_rounds = self._monotone_rounds - 1 if self._monotone_rounds else _PATIENCE
        correction = 0.0 * direction.step
        if reference.trial is not None:
            goals = self._scalarisation.goals(reference.trial, point)
            corrected = direction.model.corrected(direction, goals, reference.trial.constraints)
            correction = corrected - direction.step
        share = 1.0 if count_nonzero(correction) else _SHORTENING
        while share >= _SHORTEST:
            step = share * (direction.step + share * correction)
            trial = self._move(point, point.position + step)
            if trial is not None and self._progress(reference, trial, share) >= _SUFFICIENT:
                if share < 0.1 and self.rounds > _MANY_ROUNDS:
                    # The model is trusted too far, as a step cut to a tenth shows.
                    finder.curvature_scale = min(4 * finder.curvature_scale, _LARGEST_SCALE / 100)
                return trial
            share *= _SHORTENING
        # No share of the step helps. Far more curvature turns it towards the steepest ascent.
        finder.curvature_scale *= 100
        return point if finder.curvature_scale < _LARGEST_SCALE else None

    def _move(self, point: PointT, position: Floats) -> PointT | None:
        self.rounds += 1
        return point.moved(np.minimum(np.maximum(position, point.lower), point.upper))

    def _set_penalty(self, point: PointT, direction: Direction) -> None:
        """The merit's penalty is at least the step's, and just that where the step is elastic.

        One far above the step's is eased, or it would refuse steps along curved constraints.
        """
        if self._penalty > 10 * direction.penalty and self._easings < _MAX_EASINGS:
            just_begun = self.rounds <= _PATIENCE
            if just_begun or violation(point.constraints) < _NEARLY_FEASIBLE:
                self._penalty /= 1000
                self._easings += 1
        self._penalty = max(0.0 if direction.elastic else self._penalty, direction.penalty)
        self._finder.penalty = max(LEAST_PENALTY, self._penalty)

    def _tune_curvature(self, progress: float, direction: Direction) -> None:
        """Lengthen steps that are too short, as a trust region would.

        A Newton step gains half its first-order promise. One that gains nearly all of it, and
        mostly repeats the step before, is too short.
        """
        finder, step, last = self._finder, direction.step, self._last_step
        self._last_step = step
        repeated = last is not None and step.dot(last) > 0.7 * last.dot(last)
        if progress > 0.9 and repeated:
            finder.curvature_scale = max(finder.curvature_scale / 4, _LEAST_SCALE)
        elif finder.curvature_scale < 1.0 or progress > 0.4:
            finder.curvature_scale = max(finder.curvature_scale / 2, 1.0)

    def _progress(self, reference: _Reference[PointT], trial: PointT, share: float) -> float:
        """The merit gained since the reference, as a share of what its step promised."""
        origin, direction = reference.point, reference.direction
        here, there = direction.model.goals, self._scalarisation.goals(trial, origin)
        gained, promised = smallest(there) - smallest(here), direction.gain
        if self.rounds > _USUAL_ROUNDS:
            light = 1.0 - largest(direction.goal_weights)
            if 0 < light < _LIGHT_GOALS:
                # Judge by the leading goal, and by the least at only thrice the others' weight.
                lead, lead_share = direction.goal_weights.argmax(), 1.0 - 3.0 * light
                gained += lead_share * (there[lead] - here[lead] - gained)
                promised -= lead_share * (here[lead] - smallest(here))
        before, after = violation(origin.constraints), violation(trial.constraints)
        promised += self._penalty * (before - direction.violation)
        # Within the tolerance, a change in violation is round-off.
        gained += self._penalty * (before - (after if after > FEASIBLE else 0.0))
        objective_size = 1.0 + max(map(abs, origin.objectives.tolist()))
        noise = ROUND_OFF * (self._scalarisation.size * objective_size + self._penalty)
        return float((gained + noise) / max(share * promised, noise))
