"""The direction problem, round after round: what to carry over, and the price of violation."""

import numpy as np

from fairfeeder.core.alma.model import Direction, Model
from fairfeeder.core.alma.problem import FEASIBLE, Aim, Duals, Point, violation
from fairfeeder.core.arrays import Floats

LEAST_PENALTY = 1e3
_MAX_PENALTY = 1e7
_MAX_PASSING = 3


class DirectionFinder:
    """Finds each round's direction, and carries the active set and the penalty between rounds."""

    def __init__(self, aim: Aim, duals: Duals, size: int) -> None:
        self.aim = aim
        self.duals = duals
        self.penalty, self.max_penalty = LEAST_PENALTY, _MAX_PENALTY
        self._goal_weights: Floats = np.zeros(len(aim.weights))
        self._pinned: Floats = np.zeros(size)
        self._cuts: list[Floats] = []
        self._passing = 0
        self.stiffness = 1.0
        """What the problem's curvature is multiplied by, once steps have proved timid or rash."""

    def find(self, point: Point) -> Direction | None:
        """None means numerical failure."""
        problem = Model(point, self.aim, self.duals, self._goal_weights, self._pinned)
        if self.stiffness != 1.0:
            problem.curvature = problem.curvature.scaled(self.stiffness)
        direction = problem.solve_as_before() or problem.solve(None, [])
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

    def _steered(self, problem: Model, rigid: Direction | None) -> Direction | None:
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
