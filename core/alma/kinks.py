"""Active bounds that are kinks: which to pass, and multipliers that hold on both their sides.

A variable is at rest on a kink if the Lagrangian falls to either side: its gradient is at least 0
from below, and at most 0 from above.
"""

import numpy as np

from fairfeeder.core.alma.problem import FEASIBLE, Duals, Point, Scalarisation
from fairfeeder.core.arrays import Bools, Floats, Ints, count_nonzero

# SciPy's default of 3 iterations for each unknown is too few where the columns are dependent.
_NNLS_ITERATIONS = 50
# Keeps a row of zeros from being divided by 0.
_TINY = 1e-300


def active_sides(point: Point, bound_multipliers: Floats) -> Ints:
    """1 or -1 for each variable that is on its upper or lower bound with a multiplier, else 0."""
    on_bound = np.where(bound_multipliers > 0, point.upper, point.lower) == point.position
    return np.sign(bound_multipliers).astype(int) * on_bound


def _is_kink(point: Point, far_side: Point) -> Bools:
    """A bound that has another side is a kink; any other ends the variable's range."""
    return (far_side.lower != point.lower) | (far_side.upper != point.upper)


def passed[PointT: Point](
    point: PointT, duals: Duals, bound_multipliers: Floats, tolerance: float
) -> PointT | None:
    """The point on the far side of each active kink where the ascent goes on; None if nowhere."""
    if not count_nonzero(bound_multipliers):
        return None
    sides = active_sides(point, bound_multipliers)
    if not sides.any():
        return None
    far_side = point.across(sides)
    kinks = _is_kink(point, far_side)
    if not kinks.any():
        return None
    least = tolerance * point.gradient_unit(duals.weights, duals.multipliers)
    onward = sides * (kinks & (sides * duals.gradient(far_side) > least))
    if not onward.any():
        return None
    return far_side if np.array_equal(onward, sides) else point.across(onward)


def two_sided_duals(point: Point, scalarisation: Scalarisation) -> tuple[Duals, Floats]:
    """The duals and bound multipliers that best show rest on both sides of the kinks.

    Where active constraints and bounds are dependent, each side's program has many multipliers,
    and may keep choosing ones that point to the other side. So solve, by non-negative least squares
    for the duals `y` of the least goals and the active constraints, and for slacks `s`:

        near gradient(y) = side * s_near,   far gradient(y) = -side * s_far,   sum(goals' y) = 1
    """
    from scipy.optimize import nnls

    sides = 1 * (point.position == point.upper) - (point.position == point.lower)
    far_side = point.across(sides)
    kinks = np.flatnonzero(_is_kink(point, far_side))
    heights = scalarisation.goals(point, point)
    goals = scalarisation.weights[heights <= heights.min() + FEASIBLE * scalarisation.size]
    active = np.flatnonzero(point.constraints >= -FEASIBLE)

    def gradient_by_dual(view: Point) -> Floats:
        """(variables, goals and active constraints)"""
        gradients, jacobian = view.derivatives()
        return np.vstack([goals @ gradients, -jacobian[active]]).T

    near = gradient_by_dual(point)
    equations = np.vstack([near, gradient_by_dual(far_side)[kinks]])
    equations /= np.abs(equations).max(axis=1, keepdims=True) + _TINY
    slack_signs = np.concatenate([-sides, sides[kinks]])
    matrix = np.hstack([equations, np.diag(slack_signs)[:, slack_signs != 0]])
    unknowns = matrix.shape[1]
    simplex = 1.0 * (np.arange(unknowns) < len(goals))
    wanted = np.append(np.zeros(len(matrix)), 1.0)
    found, _ = nnls(np.vstack([matrix, simplex]), wanted, maxiter=_NNLS_ITERATIONS * unknowns)
    found = found[: near.shape[1]] / (found[: len(goals)].sum() or 1.0)
    multipliers = np.zeros(len(point.constraints))
    multipliers[active] = found[len(goals) :]
    bound_multipliers = sides * np.maximum(sides * (near @ found), 0.0)
    return Duals(found[: len(goals)] @ goals, multipliers), bound_multipliers
