"""Walls underfoot: which to pass, and multipliers that hold on both sides of them."""

import numpy as np

from fairfeeder.core.alma.problem import FEASIBLE, Aim, Duals, Point, PointT
from fairfeeder.core.arrays import Floats, Ints, count_nonzero


def pressed_sides(point: Point, wall_multipliers: Floats) -> Ints:
    """1 or -1 for each variable that stands on a wall and presses on it, else 0."""
    underfoot = np.where(wall_multipliers > 0, point.upper, point.lower) == point.position
    return np.sign(wall_multipliers).astype(int) * underfoot


def passed(
    point: PointT, duals: Duals, wall_multipliers: Floats, tolerance: float
) -> PointT | None:
    """The point beyond each wall that it presses on where the ascent goes on; None if nowhere."""
    if not count_nonzero(wall_multipliers):
        return None
    sides = pressed_sides(point, wall_multipliers)
    if not sides.any():
        return None
    beyond = point.across(sides)
    passable = (beyond.lower != point.lower) | (beyond.upper != point.upper)
    if not passable.any():
        return None
    least = tolerance * point.gradient_unit(duals.weights, duals.multipliers)
    onward = sides * (passable & (sides * duals.gradient(beyond) > least))
    if not onward.any():
        return None
    return beyond if np.array_equal(onward, sides) else point.across(onward)


def two_sided_duals(point: Point, aim: Aim) -> tuple[Duals, Floats]:
    """The duals and wall multipliers that best show rest on both sides of the walls.

    Where active constraints and walls are dependent, each side's program has many multipliers,
    and may keep choosing ones that point to the other side.
    """
    from scipy.optimize import nnls

    sides = 1 * (point.position == point.upper) - (point.position == point.lower)
    beyond = point.across(sides)
    passable = np.flatnonzero((beyond.lower != point.lower) | (beyond.upper != point.upper))
    heights = aim.goals(point, point)
    goals = aim.weights[heights <= heights.min() + FEASIBLE * aim.size]
    active = np.flatnonzero(point.constraints >= -FEASIBLE)

    def terms(view: Point) -> Floats:
        gradients, jacobian = view.derivatives()
        return np.vstack([goals @ gradients, -jacobian[active]]).T

    near = terms(point)
    equations = np.vstack([near, terms(beyond)[passable]])
    equations /= np.abs(equations).max(axis=1, keepdims=True) + 1e-300
    slack_signs = np.concatenate([-sides, sides[passable]])
    matrix = np.hstack([equations, np.diag(slack_signs)[:, slack_signs != 0]])
    simplex = 1.0 * (np.arange(matrix.shape[1]) < len(goals))
    wanted = np.append(np.zeros(len(matrix)), 1.0)
    found = nnls(np.vstack([matrix, simplex]), wanted, maxiter=50 * matrix.shape[1])[0]
    found = found[: near.shape[1]] / (found[: len(goals)].sum() or 1.0)
    multipliers = np.zeros(len(point.constraints))
    multipliers[active] = found[len(goals) :]
    walls = sides * np.maximum(sides * (near @ found), 0.0)
    return Duals(found[: len(goals)] @ goals, multipliers), walls
