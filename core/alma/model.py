"""One round's model of the problem, and the best step `d` that it offers.

    maximise    min over j of (gap_j + goal gradient_j . d)  -  d'Hd / 2  -  penalty * violation(d)
    subject to  constraints + jacobian @ d <= 0,  unless there is a penalty
                lower <= d <= upper

This is the dual of the paper's step 5. To make it a quadratic program, the objective follows one
*leading* goal, less a slack that holds it down to each of the others.
"""

from copy import copy
from dataclasses import dataclass

import numpy as np

from fairfeeder.core.alma.active_set import solve_program
from fairfeeder.core.alma.problem import FEASIBLE, Duals, Point, Scalarisation, violation
from fairfeeder.core.alma.quadratic import Answer, Program, Slack, solve_on_rows
from fairfeeder.core.arrays import Floats, Ints, count_nonzero, largest, smallest

# Up to this many constraints, giving each a row is quicker than finding out which matter.
_ALL_ROWS = 300
# With more, it starts with this many of the worst broken, and each pass adds at least as many.
_FIRST_ROWS = 8
# A step that needs more passes than this is taken as it is: the next round corrects it.
_MAX_CUTS = 60
# The shortcut's step must hold to round-off, or the full program is solved.
_EXACT = 1e-14
# Multipliers within this share of the largest are all at the penalty.
_TIED = 1 - 1e-3
# Cuts are added until they miss under this share of the violation, or of its fall.
_CUT_ACCURACY = 1e-3
# A slack, or a loss of merit, above this is not the program's round-off.
_NOISE = 1e-12
# The merit's penalty must exceed every multiplier.
_MARGIN = 1.5
_NO_ROWS = np.zeros((0, 0))


@dataclass(slots=True)
class Direction:
    step: Floats
    duals: Duals
    goal_weights: Floats
    """By goal; they add up to 1."""
    bound_multipliers: Floats
    """By variable: positive on an upper bound, negative on a lower one."""
    gain: float
    """Of the least goal, to first order."""
    violation: float
    """What is left of the constraints' summed violation after the step, to first order."""
    penalty: float
    """The price of violation at which this step is an ascent."""
    elastic: bool
    """Whether the step leaves some linearised constraint broken."""
    model: Model


class Model:
    """One round's model. Of many constraints, only those that the step would break get a row."""

    def __init__(
        self,
        point: Point,
        scalarisation: Scalarisation,
        last: Duals,
        weights: Floats,
        last_bound_multipliers: Floats,
    ) -> None:
        self.point, self.scalarisation = point, scalarisation
        self.goals = scalarisation.goals(point, point)
        self.gaps = self.goals - smallest(self.goals)
        """How far each goal is above the least."""
        self.last, self.last_bound_multipliers = last, last_bound_multipliers
        # The goal that weighed most in the last round leads.
        self.lead = int(weights.argmax())
        self.others = [goal for goal in range(len(weights)) if goal != self.lead]
        self.weights = weights
        gradients, self.jacobian = point.derivatives()
        self.goal_gradients = scalarisation.weights.dot(gradients)
        self.curvature = point.curvature(last.weights, last.multipliers)
        self.lower, self.upper = point.lower - point.position, point.upper - point.position
        self.constraints = point.constraints
        self._guessing = True
        self.complete = len(point.constraints) <= _ALL_ROWS
        self.chosen: Ints = np.zeros(0, int)
        """The constraints that have a row."""
        self.rows: Floats = _NO_ROWS
        """Their gradients: (chosen, variables)."""

    def solve_as_before(self) -> Direction | None:
        """The step if the last round's rows (or else the worst broken one) are the active ones."""
        if (
            self.curvature.dense is None
            or not isinstance(self.jacobian, np.ndarray)
            or count_nonzero(self.last_bound_multipliers)
        ):
            return None
        goals, lead, constraints = self.goal_gradients, self.lead, self.constraints
        active = self.last.multipliers.nonzero()[0].tolist()
        if not active and largest(constraints) > 0:
            active = [int(constraints.argmax())]
        weights, gaps = self.weights.tolist(), self.gaps.tolist()
        tied = [goal for goal in self.others if weights[goal] or not weights[lead]]
        gradient, jacobian = goals[lead], self.jacobian
        gradient_and_rows = np.array(
            [
                gradient,
                *[gradient - goals[goal] for goal in tied],
                *[jacobian[row] for row in active],
            ]
        )
        rhs = np.array(
            [gaps[goal] - gaps[lead] for goal in tied] + [-constraints.item(row) for row in active]
        )
        solved = solve_on_rows(self.curvature, gradient_and_rows, rhs)
        if solved is None:
            return None
        step, taken = solved
        if count_nonzero(step > self.upper) or count_nonzero(step < self.lower):
            return None
        reached = (self.gaps + goals.dot(step)).tolist()
        gain, shares = min(reached), taken.tolist()
        if largest(constraints + jacobian.dot(step)) > _EXACT or reached[lead] > gain + _EXACT:
            return None
        goal_weights, multipliers = np.zeros(len(goals)), np.zeros(len(constraints))
        goal_weights[lead] = rest = 1.0 - sum(shares[: len(tied)])
        if rest <= 0:
            return None
        for goal, share in zip(tied, shares, strict=False):
            goal_weights[goal] = share
        shares = shares[len(tied) :]
        for row, share in zip(active, shares, strict=True):
            multipliers[row] = share
        duals = Duals(goal_weights.dot(self.scalarisation.weights), multipliers)
        penalty = _MARGIN * max(shares, default=0.0)
        return Direction(
            step, duals, goal_weights, self.last_bound_multipliers, gain, 0.0, penalty, False, self
        )

    def _choose_rows(self) -> None:
        if self.complete:
            self.chosen = np.arange(len(self.constraints))
        else:
            worst, active = (
                _largest_positive(self.point.constraints, _FIRST_ROWS),
                self.last.multipliers,
            )
            # Constraints left broken all carry the penalty, and one cut serves for any number.
            broken = active > _TIED * largest(active)
            if count_nonzero(broken) > _FIRST_ROWS:
                active = np.where(broken, 0.0, active)
            self.chosen = np.union1d(_largest_positive(active, 10 * _ALL_ROWS), worst)
        self.rows = self.jacobian[self.chosen]

    def solve(self, penalty: float | None, cuts: list[Floats]) -> Direction | None:
        """With a penalty, the summed violation is priced by cutting planes under one slack.

        A cut is a sum of constraints. `cuts` is left holding those that were active.
        """
        if self.rows is _NO_ROWS:
            self._choose_rows()
        constraints = self.constraints
        before = 0.0 if penalty is None else violation(constraints)
        violation_slack = 1 if self.others else 0
        cut_rows = [cut @ self.jacobian for cut in cuts]
        for passes in range(_MAX_CUTS + 1):
            solved = solve_program(self._program(penalty, before, cuts, cut_rows))
            if solved is None:
                return None
            answer = solved
            self.last_bound_multipliers = answer.bound_multipliers
            after = 0.0
            if self.complete and penalty is None:
                break
            predicted = constraints + self.jacobian @ answer.step
            after = violation(predicted)
            slack = 0.0 if penalty is None else float(answer.slacks[violation_slack])
            if after - slack <= FEASIBLE / 100 + _CUT_ACCURACY * min(abs(before - slack), slack):
                break
            if passes == _MAX_CUTS:
                break
            unseen = predicted - slack
            unseen[self.chosen] = 0.0
            added = _largest_positive(unseen, max(_FIRST_ROWS, len(self.chosen) // 2))
            if len(added):
                self.chosen = np.concatenate([self.chosen, added])
                self.rows = np.vstack([self.rows, self.jacobian[added]])
            if slack > FEASIBLE / 100:
                cut = 1.0 * (predicted > 0)
                if not any(np.array_equal(cut, known) for known in cuts):
                    cuts.append(cut)
                    cut_rows.append(cut @ self.jacobian)
                    continue
            if not len(added):
                break
        direction = self._direction(answer, penalty, after, cuts)
        downhill = direction.gain + direction.penalty * violation(constraints) < -_NOISE
        if downhill and self._guessing and penalty is None:
            # The step paid to reach rows that were only guessed to be active.
            self._guessing = False
            return self.solve(penalty, cuts)
        return direction

    def corrected(self, direction: Direction, goals: Floats, constraints: Floats) -> Floats:
        """The second-order correction: the step again, from the values found at its end."""
        shifted = copy(self)
        gaps = goals - self.goal_gradients.dot(direction.step)
        shifted.gaps = gaps - gaps.min()
        shifted.constraints = constraints - self.jacobian @ direction.step
        again = shifted.solve(direction.penalty if direction.elastic else None, [])
        return direction.step if again is None else again.step

    def _program(
        self, penalty: float | None, before: float, cuts: list[Floats], cut_rows: list[Floats]
    ) -> Program:
        """Its rows are the other goals, the chosen constraints and the cuts, in that order."""
        constraints, goals = self.constraints, self.goal_gradients
        rows, rhs = self.rows, -constraints[self.chosen]
        guessed_active = (self.last.multipliers[self.chosen] > 0) & (penalty is None)
        slacks = []
        others = len(goals) - 1
        if others:
            rows = np.concatenate([goals[self.lead] - goals[self.others], rows])
            rhs = np.concatenate([self.gaps[self.others] - self.gaps[self.lead], rhs])
            guessed_active = np.concatenate([self.weights[self.others] > 0, guessed_active])
            slacks.append(Slack(slice(0, others), 1.0, self.gaps[self.lead]))
        if cuts:
            rows = np.vstack([rows, *cut_rows])
            rhs = np.concatenate([rhs, [-cut @ constraints for cut in cuts]])
            guessed_active = np.concatenate([guessed_active, np.zeros(len(cuts), bool)])
        guessed_active &= self._guessing
        if penalty is not None:
            slacks.append(Slack(slice(others, None), penalty, before))
        return Program(
            self.curvature,
            goals[self.lead],
            rows,
            rhs,
            self.lower,
            self.upper,
            slacks,
            others,
            guessed_active,
            self.last_bound_multipliers,
        )

    def _direction(
        self, answer: Answer, penalty: float | None, after: float, cuts: list[Floats]
    ) -> Direction:
        others = len(self.gaps) - 1
        goal_weights = np.ones(others + 1)
        if others:
            taken = goal_weights[self.others] = answer.multipliers[:others]
            loose = answer.slacks[0] > _NOISE
            goal_weights[self.lead] = 0.0 if loose else max(0.0, 1.0 - taken.sum())
        multipliers = np.zeros(len(self.point.constraints))
        first_cut = others + len(self.chosen)
        multipliers[self.chosen] = answer.multipliers[others:first_cut]
        if cuts:
            multipliers += answer.multipliers[first_cut:] @ np.array(cuts)
            cuts[:] = [c for c, m in zip(cuts, answer.multipliers[first_cut:], strict=True) if m]
        elastic = penalty is not None and after > FEASIBLE / 10
        step, on_bound = answer.step, answer.bound_multipliers
        if count_nonzero(on_bound):
            step = np.where(on_bound > 0, self.upper, np.where(on_bound < 0, self.lower, step))
        return Direction(
            step=step,
            duals=Duals(goal_weights.dot(self.scalarisation.weights), multipliers),
            goal_weights=goal_weights,
            bound_multipliers=answer.bound_multipliers,
            gain=smallest(self.gaps + self.goal_gradients.dot(answer.step)),
            violation=after,
            penalty=penalty if penalty and elastic else _MARGIN * largest(multipliers),
            elastic=elastic,
            model=self,
        )


def _largest_positive(values: Floats, most: int) -> Ints:
    positive = np.flatnonzero(values > FEASIBLE / 1000)
    return positive[np.argsort(-values[positive], kind="stable")[:most]]
