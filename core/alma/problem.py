"""What ALMA asks of a problem, and what it is asked to reach.

    maximise    min over j of goal_j,    goals = weights @ objectives(x) - levels
    subject to  constraints(x) <= 0,     lower <= x <= upper

A gradient is a row with an entry for each variable.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Protocol, Self

import numpy as np
from scipy.linalg.blas import dger

from fairfeeder.core.arrays import Floats, Ints

FEASIBLE = 1e-9
"""How far a constraint, scaled to be of order 1, may be from holding."""


def violation(constraints: Floats) -> float:
    """Summed over the constraints: their l1 norm outside the feasible set."""
    return sum(constraints[constraints > 0].tolist(), 0.0)


@dataclass(slots=True)
class Curvature:
    """The Lagrangian's negated Hessian: `diag(diagonal) + factors.T @ core @ factors + dense`.

    With no dense part and few factors, a step costs time in proportion to the variables.
    """

    diagonal: Floats
    """(variables,)"""
    factors: Floats | None = None
    """(rank, variables)"""
    core: Floats | None = None
    """(rank, rank)"""
    dense: Floats | None = None
    """(variables, variables)"""

    def matrix(self) -> Floats:
        size = len(self.diagonal)
        matrix = np.zeros((size, size)) if self.dense is None else self.dense.copy()
        if self.factors is not None and self.core is not None:
            matrix += self.factors.T.dot(self.core.dot(self.factors))
        matrix.ravel()[:: size + 1] += self.diagonal
        return matrix

    def add_outer_square(self, vector: Floats, multiple: float) -> None:
        """Add `multiple * outer(vector, vector)`, leaving the arrays that were held untouched."""
        if self.dense is not None:
            self.dense = dger(multiple, vector, vector, a=self.dense.T).T
        elif self.factors is not None and self.core is not None:
            rank = len(self.factors)
            self.factors = np.vstack([self.factors, vector])
            self.core = np.pad(self.core, (0, 1))
            self.core[rank, rank] = multiple

    def scaled(self, share: float) -> Curvature:
        core, dense = (None if part is None else share * part for part in (self.core, self.dense))
        return Curvature(share * self.diagonal, self.factors, core, dense)


class Jacobian(Protocol):
    """The constraints' gradients, a row each. An array serves; a large problem can be lazy."""

    def __getitem__(self, rows: Ints, /) -> Floats: ...

    def __matmul__(self, step: Floats, /) -> Floats: ...

    def __rmatmul__(self, weights: Floats, /) -> Floats: ...


class Point(Protocol):
    """A problem evaluated at `position`. Objectives are maximised; constraints hold at or below 0.

    The functions need only be smooth between the bounds `lower` and `upper`. A bound is a kink,
    which `across` passes, or the end of a variable's range.
    """

    position: Floats
    objectives: Floats
    constraints: Floats
    lower: Floats
    upper: Floats

    def derivatives(self) -> tuple[Floats, Jacobian]:
        """The objectives' gradients, a row each, and the constraints'."""

    def curvature(self, weights: Floats, multipliers: Floats) -> Curvature: ...

    def moved(self, position: Floats) -> Self | None:
        """The problem at another position, or None where it has no value. This is one round."""

    def across(self, directions: Ints) -> Self:
        """This position from the far side of some variables' upper (1) or lower (-1) bounds."""

    def gradient_unit(self, weights: Floats, multipliers: Floats) -> float:
        """The size of the Lagrangian's gradient that counts as a residual of 1."""


@dataclass(frozen=True)
class Scalarisation:
    """Maximise the least of the goals, `weights @ objectives - levels`.

    With no levels, each step is measured from where it starts, which is common ascent.
    """

    weights: Floats
    """(goals, objectives)"""
    levels: Floats | None = None

    @cached_property
    def size(self) -> float:
        """The most that a goal moves when every objective moves by 1."""
        return float(max(sum(map(abs, goal)) for goal in self.weights.tolist()))

    def goals(self, point: Point, origin: Point) -> Floats:
        """At `point`, for a step that set out from `origin`."""
        if self.levels is None:
            return self.weights.dot(point.objectives - origin.objectives)
        return self.weights.dot(point.objectives) - self.levels


@dataclass(slots=True)
class Duals:
    """The Fritz-John multipliers: the paper's xi for the objectives, then the constraints'."""

    weights: Floats
    multipliers: Floats

    def gradient(self, point: Point) -> Floats:
        """Of the Lagrangian, `weights @ objectives - multipliers @ constraints`.

        It is taken on the side of each kink that `point` is seen from.
        """
        gradients, jacobian = point.derivatives()
        return self.weights.dot(gradients) - self.multipliers @ jacobian
