"""The direction problem, round after round: what to carry over, and the price of violation."""

import numpy as np

from fairfeeder.core.alma.model import Direction, Model
from fairfeeder.core.alma.problem import FEASIBLE, Duals, Point, Scalarisation, violation
from fairfeeder.core.arrays import Floats

LEAST_PENALTY = 1e3
"""The price of a unit of violation: above any usual multiplier, as all are scaled to order 1."""

# Above this, round-off in the violation outweighs the objectives.
_MAX_PENALTY = 1e7
# Few long rises, since each costs a solve.
_PENALTY_GROWTH = 100
# A step makes headway if it leaves at most this share of the violation.
_HEADWAY = 0.9
# For at most this many rounds running, a step's multipliers are not carried over.
_MAX_SKIPPED = 3


class DirectionFinder:
    """Finds each round's direction, and carries the active set and the penalty between rounds."""

    def __init__(self, scalarisation: Scalarisation, duals: Duals, size: int) -> None:
        self.scalarisation = scalarisation
        self.duals = duals
        self.penalty, self.max_penalty = LEAST_PENALTY, _MAX_PENALTY
        self._goal_weights: Floats = np.zeros(len(scalarisation.weights))
        self._bound_multipliers: Floats = np.zeros(size)
        self._cuts: list[Floats] = []
        self._skipped = 0
        self.curvature_scale = 1.0
        """What the curvature is multiplied by, once steps have proved too short or long."""

    def find(self, point: Point) -> Direction | None:
        """None means numerical failure."""
        model = Model(
            point, self.scalarisation, self.duals, self._goal_weights, self._bound_multipliers
        )
        if self.curvature_scale != 1.0:
            model.curvature = model.curvature.scaled(self.curvature_scale)
        direction = model.solve_as_before() or model.solve(None, [])
        if direction is None or direction.penalty > self.penalty:
            direction = self._elastic(model, direction)
        if direction is None:
            return None
        self._bound_multipliers = direction.bound_multipliers
        # Multipliers that only reflect a passing bound would spoil the next round's curvature.
        passing = direction.elastic and _meets_bound(direction)
        self._skipped = self._skipped + 1 if passing else 0
        if not 0 < self._skipped <= _MAX_SKIPPED:
            self.duals = direction.duals
            self._goal_weights = direction.goal_weights
        return direction

    def _elastic(self, model: Model, inelastic: Direction | None) -> Direction | None:
        """Let constraints give at a price, and raise it until the step makes headway on them."""
        before = violation(model.point.constraints)
        while True:
            self.penalty = min(self.penalty, self.max_penalty)
            direction = model.solve(self.penalty, self._cuts)
            if direction is None and self.penalty > LEAST_PENALTY:
                # Round-off defeats the program at this penalty.
                self.max_penalty = max(self.penalty / 10, LEAST_PENALTY)
                continue
            if self.penalty >= self.max_penalty or (
                direction is not None
                and (
                    direction.violation <= _HEADWAY * before + FEASIBLE / 10
                    or (direction.violation < before and _meets_bound(direction))
                )
            ):
                return direction or inelastic
            self.penalty = min(_PENALTY_GROWTH * self.penalty, self.max_penalty)
            if inelastic is not None and inelastic.penalty <= self.penalty:
                return inelastic


def _meets_bound(direction: Direction) -> bool:
    """Whether the step was cut short by a bound that it did not start on."""
    return bool((direction.bound_multipliers * direction.step > 0).any())
