"""The direction problem: the best step for the least goal, within the linearised constraints."""

from copy import copy
from dataclasses import dataclass

import numpy as np

from core.alma.problem import Aim, Duals, Point
from core.alma.quadratic import Answer, Program, Slack, solve_program
from core.arrays import Floats, Ints

FEASIBLE = 1e-9
"""How far a constraint, scaled to be of order 1, may be from holding."""

_MAX_PENALTY = 1e7
LEAST_PENALTY = 1e3
_ALL_ROWS = 300
_FIRST_ROWS = 8
_MAX_CUTS = 60
_MAX_PASSING = 3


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
    model: "_Linearised"


def violation(constraints: Floats) -> float:
    return float(np.maximum(constraints, 0.0).sum())


class DirectionFinder:
    """Finds each round's direction, and carries the active set and the penalty between rounds."""

    def __init__(self, aim: Aim, duals: Duals, size: int) -> None:
        self.aim = aim
        self.duals = duals
        self.penalty, self.max_penalty = LEAST_PENALTY, _MAX_PENALTY
        self._goal_weights = np.zeros(len(aim.weights))
        self._pinned = np.zeros(size)
        self._cuts: list[Floats] = []
        self._passing = 0
        self.softness = 1.0
        """The share of the problem's curvature that is believed."""

    def find(self, point: Point, gaps: Floats) -> Direction | None:
        """`gaps` says how far each goal is above the least. None means numerical failure."""
        problem = _Linearised(point, self.aim, gaps, self.duals, self._goal_weights, self._pinned)
        if self.softness < 1.0:
            problem.curvature = problem.curvature.scaled(self.softness)
        direction = problem.solve(None, [])
        if direction is None or direction.penalty > self.penalty:
            direction = self._steered(problem, direction)
        if direction is None:
            return None
        self._pinned = direction.wall_multipliers
        # Multipliers that only reflect a passing wall would spoil the next round's curvature.
        passing = direction.elastic and _meets_wall(direction)
        self._passing = self._passing + 1 if passing else 0
        if not 0 < self._passing <= _MAX_PASSING:
            self.duals = direction.duals
            self._goal_weights = direction.goal_weights
        return direction

    def _steered(self, problem: "_Linearised", rigid: Direction | None) -> Direction | None:
        """Let constraints give at a price, and raise it until the step makes headway on them."""
        before = violation(problem.point.constraints)
        while True:
            self.penalty = min(self.penalty, self.max_penalty)
            direction = problem.solve(self.penalty, self._cuts)
            if direction is None and self.penalty > LEAST_PENALTY:
                # Round-off defeats the program at this penalty.
                self.max_penalty = max(self.penalty / 10, LEAST_PENALTY)
                continue
            if self.penalty >= self.max_penalty or (
                direction is not None
                and (
                    direction.violation <= 0.9 * before + FEASIBLE / 10
                    or (direction.violation < before and _meets_wall(direction))
                )
            ):
                return direction or rigid
            self.penalty = min(100 * self.penalty, self.max_penalty)
            if rigid is not None and rigid.penalty <= self.penalty:
                return rigid


def _meets_wall(direction: Direction) -> bool:
    return bool((direction.wall_multipliers * direction.step > 0).any())


class _Linearised:
    """One round's model. Of many constraints, only those that the step would break get a row."""

    def __init__(
        self, point: Point, aim: Aim, gaps: Floats, last: Duals, weights: Floats, pinned: Floats
    ) -> None:
        self.point, self.aim, self.gaps = point, aim, gaps
        self.last, self.pinned = last, pinned
        # The program follows the goal that weighed most, and holds it down to the others.
        self.lead = int(weights.argmax())
        self.others = np.array([goal for goal in range(len(gaps)) if goal != self.lead], int)
        self.tied = weights[self.others] > 0
        gradients, self.jacobian = point.derivatives()
        self.goal_gradients = aim.weights.dot(gradients)
        self.curvature = point.curvature(last.weights, last.multipliers)
        self.lower, self.upper = point.lower - point.position, point.upper - point.position
        self.constraints = point.constraints
        self.holding = True
        count = len(point.constraints)
        self.complete = count <= _ALL_ROWS
        if self.complete:
            self.chosen = np.arange(count)
        else:
            worst = _worst(point.constraints, _FIRST_ROWS)
            self.chosen = np.union1d(_worst(last.multipliers, 10 * _ALL_ROWS), worst)
        self.rows = self.jacobian[self.chosen]

    def solve(self, penalty: float | None, cuts: list[Floats]) -> Direction | None:
        """With a penalty, the summed violation is priced by cutting planes under one slack.

        A cut is a sum of constraints. `cuts` is left holding those that were active.
        """
        constraints = self.constraints
        before = 0.0 if penalty is None else violation(constraints)
        cut_rows = [cut @ self.jacobian for cut in cuts]
        for passes in range(_MAX_CUTS + 1):
            answer = solve_program(self._program(penalty, before, cuts, cut_rows))
            if answer is None:
                return None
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
        if direction.gain < 0 and self.holding and penalty is None:
            if direction.gain + direction.penalty * violation(constraints) < -1e-12:
                # The step went downhill to reach rows that were only guessed to be active.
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
            held = np.concatenate([self.tied, held])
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
        if pressed.any():
            step = np.where(pressed > 0, self.upper, np.where(pressed < 0, self.lower, step))
        return Direction(
            step=step,
            duals=Duals(goal_weights.dot(self.aim.weights), multipliers),
            goal_weights=goal_weights,
            wall_multipliers=answer.wall_multipliers,
            gain=float((self.gaps + self.goal_gradients.dot(answer.step)).min()),
            violation=after,
            penalty=penalty if penalty and elastic else 1.5 * float(multipliers.max(initial=0.0)),
            elastic=elastic,
            model=self,
        )


def _worst(values: Floats, most: int) -> Ints:
    """Where the largest positive values are."""
    positive = np.flatnonzero(values > FEASIBLE / 1000)
    return positive[np.argsort(-values[positive], kind="stable")[:most]]
