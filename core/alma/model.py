"""One round's model of the problem, and the best step that it offers."""

from copy import copy
from dataclasses import dataclass

import numpy as np

from fairfeeder.core.alma.pinning import solve_program
from fairfeeder.core.alma.problem import FEASIBLE, Aim, Duals, Point, violation
from fairfeeder.core.alma.quadratic import Answer, Program, Slack, solve_on_rows
from fairfeeder.core.arrays import Floats, Ints, count_nonzero, largest, smallest

_ALL_ROWS = 300
_FIRST_ROWS = 8
_MAX_CUTS = 60
_EXACT = 1e-14
_TIED = 1 - 1e-3
# The merit's penalty must exceed every multiplier.
_MARGIN = 1.5
_NO_ROWS = np.zeros((0, 0))


@dataclass(slots=True)
class Direction:
    step: Floats
    duals: Duals
    goal_weights: Floats
    wall_multipliers: Floats
    gain: float
    """Of the least goal, to first order."""
    violation: float
    """What is left of the constraints' summed violation after the step, to first order."""
    penalty: float
    """The price of violation at which this step is an ascent."""
    elastic: bool
    """Whether the step leaves some linearised constraint broken."""
    model: "Model"


class Model:
    """One round's model. Of many constraints, only those that the step would break get a row."""

    def __init__(
        self, point: Point, aim: Aim, last: Duals, weights: Floats, pinned: Floats
    ) -> None:
        self.point, self.aim = point, aim
        self.goals = aim.goals(point, point)
        self.gaps = self.goals - smallest(self.goals)
        """How far each goal is above the least."""
        self.last, self.pinned = last, pinned
        # The program follows the goal that weighed most, and holds it down to the others.
        self.lead = int(weights.argmax())
        self.others = [goal for goal in range(len(weights)) if goal != self.lead]
        self.weights = weights
        gradients, self.jacobian = point.derivatives()
        self.goal_gradients = aim.weights.dot(gradients)
        self.curvature = point.curvature(last.weights, last.multipliers)
        self.lower, self.upper = point.lower - point.position, point.upper - point.position
        self.constraints = point.constraints
        self.holding = True
        self.complete = len(point.constraints) <= _ALL_ROWS
        self.chosen: Ints = np.zeros(0, int)
        self.rows: Floats = _NO_ROWS

    def solve_as_before(self) -> Direction | None:
        """The step if the last round's rows (or else the worst broken one) are the active ones."""
        if (
            self.curvature.dense is None
            or not isinstance(self.jacobian, np.ndarray)
            or count_nonzero(self.pinned)
        ):
            return None
        goals, lead, constraints = self.goal_gradients, self.lead, self.constraints
        active = self.last.multipliers.nonzero()[0].tolist()
        if not active and largest(constraints) > 0:
            active = [int(constraints.argmax())]
        weights, gaps = self.weights.tolist(), self.gaps.tolist()
        tied = [goal for goal in self.others if weights[goal] or not weights[lead]]
        gradient, jacobian = goals[lead], self.jacobian
        rows = np.array(
            [
                gradient,
                *[gradient - goals[goal] for goal in tied],
                *[jacobian[row] for row in active],
            ]
        )
        room = np.array(
            [gaps[goal] - gaps[lead] for goal in tied] + [-constraints.item(row) for row in active]
        )
        solved = solve_on_rows(self.curvature, rows, room)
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
        duals = Duals(goal_weights.dot(self.aim.weights), multipliers)
        penalty = _MARGIN * max(shares, default=0.0)
        return Direction(step, duals, goal_weights, self.pinned, gain, 0.0, penalty, False, self)

    def _choose_rows(self) -> None:
        if self.complete:
            self.chosen = np.arange(len(self.constraints))
        else:
            worst, active = _worst(self.point.constraints, _FIRST_ROWS), self.last.multipliers
            # Constraints left broken all carry the penalty, and one cut serves for any number.
            broken = active > _TIED * largest(active)
            if count_nonzero(broken) > _FIRST_ROWS:
                active = np.where(broken, 0.0, active)
            self.chosen = np.union1d(_worst(active, 10 * _ALL_ROWS), worst)
        self.rows = self.jacobian[self.chosen]

    def solve(self, penalty: float | None, cuts: list[Floats]) -> Direction | None:
        """With a penalty, the summed violation is priced by cutting planes under one slack.

        A cut is a sum of constraints. `cuts` is left holding those that were active.
        """
        if self.rows is _NO_ROWS:
            self._choose_rows()
        constraints = self.constraints
        before = 0.0 if penalty is None else violation(constraints)
        cut_rows = [cut @ self.jacobian for cut in cuts]
        for passes in range(_MAX_CUTS + 1):
            solved = solve_program(self._program(penalty, before, cuts, cut_rows))
            if solved is None:
                return None
            answer = solved
            self.pinned = answer.wall_multipliers
            after = 0.0
            if self.complete and penalty is None:
                break
            predicted = constraints + self.jacobian @ answer.step
            after = violation(predicted)
            slack = 0.0 if penalty is None else float(answer.slacks[-1])
            if after - slack <= FEASIBLE / 100 + 1e-3 * min(abs(before - slack), slack):
                break
            if passes == _MAX_CUTS:
                break
            unseen = predicted - slack
            unseen[self.chosen] = 0.0
            added = _worst(unseen, max(_FIRST_ROWS, len(self.chosen) // 2))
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
        downhill = direction.gain + direction.penalty * violation(constraints) < -1e-12
        if downhill and self.holding and penalty is None:
            # The step paid to reach rows that were only guessed to be active.
            self.holding = False
            return self.solve(penalty, cuts)
        return direction

    def corrected(self, direction: Direction, goals: Floats, constraints: Floats) -> Floats:
        """The step again, allowing for how far the goals and constraints bent along it."""
        bent = copy(self)
        gaps = goals - self.goal_gradients.dot(direction.step)
        bent.gaps = gaps - gaps.min()
        bent.constraints = constraints - self.jacobian @ direction.step
        again = bent.solve(direction.penalty if direction.elastic else None, [])
        return direction.step if again is None else again.step

    def _program(
        self, penalty: float | None, before: float, cuts: list[Floats], cut_rows: list[Floats]
    ) -> Program:
        constraints, goals = self.constraints, self.goal_gradients
        rows, room = self.rows, -constraints[self.chosen]
        held = (self.last.multipliers[self.chosen] > 0) & (penalty is None)
        slacks = []
        others = len(goals) - 1
        if others:
            rows = np.concatenate([goals[self.lead] - goals[self.others], rows])
            room = np.concatenate([self.gaps[self.others] - self.gaps[self.lead], room])
            held = np.concatenate([self.weights[self.others] > 0, held])
            slacks.append(Slack(slice(0, others), 1.0, self.gaps[self.lead]))
        if cuts:
            rows = np.vstack([rows, *cut_rows])
            room = np.concatenate([room, [-cut @ constraints for cut in cuts]])
            held = np.concatenate([held, np.zeros(len(cuts), bool)])
        held &= self.holding
        if penalty is not None:
            slacks.append(Slack(slice(others, None), penalty, before))
        return Program(
            self.curvature,
            goals[self.lead],
            rows,
            room,
            self.lower,
            self.upper,
            slacks,
            others,
            held,
            self.pinned,
        )

    def _direction(
        self, answer: Answer, penalty: float | None, after: float, cuts: list[Floats]
    ) -> Direction:
        others = len(self.gaps) - 1
        goal_weights = np.ones(others + 1)
        if others:
            taken = goal_weights[self.others] = answer.multipliers[:others]
            loose = answer.slacks[0] > 1e-12
            goal_weights[self.lead] = 0.0 if loose else max(0.0, 1.0 - taken.sum())
        multipliers = np.zeros(len(self.point.constraints))
        first_cut = others + len(self.chosen)
        multipliers[self.chosen] = answer.multipliers[others:first_cut]
        if cuts:
            multipliers += answer.multipliers[first_cut:] @ np.array(cuts)
            cuts[:] = [c for c, m in zip(cuts, answer.multipliers[first_cut:], strict=True) if m]
        elastic = penalty is not None and after > FEASIBLE / 10
        step, pressed = answer.step, answer.wall_multipliers
        if count_nonzero(pressed):
            step = np.where(pressed > 0, self.upper, np.where(pressed < 0, self.lower, step))
        return Direction(
            step=step,
            duals=Duals(goal_weights.dot(self.aim.weights), multipliers),
            goal_weights=goal_weights,
            wall_multipliers=answer.wall_multipliers,
            gain=smallest(self.gaps + self.goal_gradients.dot(answer.step)),
            violation=after,
            penalty=penalty if penalty and elastic else _MARGIN * largest(multipliers),
            elastic=elastic,
            model=self,
        )


def _worst(values: Floats, most: int) -> Ints:
    """Where the largest positive values are."""
    positive = np.flatnonzero(values > FEASIBLE / 1000)
    return positive[np.argsort(-values[positive], kind="stable")[:most]]
