"""The quadratic program behind each step, solved by DAQP.

maximise    gradient.d - d'Hd/2 - (the slacks' costs)
subject to  rows @ d - slack_columns @ slacks <= room,  lower <= d <= upper,  slacks >= 0
"""

from dataclasses import dataclass

import daqp
import numpy as np
from scipy.linalg.lapack import dposv

from fairfeeder.core.alma.problem import Curvature
from fairfeeder.core.arrays import Bools, Floats, smallest

_APART = 1e-6
_INFEASIBLE, _NOT_CONVEX = -1, -5
# DAQP refuses a Hessian whose eigenvalues are much further apart than this.
_FLATTEST = 1e-11
_SETTINGS = {
    "dual_tol": 1e-14,
    "sing_tol": 1e-13,
    # By default DAQP drops a row whose norm is small, as a stiff feeder's voltage rows are.
    "zero_tol": 1e-28,
    "eps_prox": 0.0,
}


@dataclass(slots=True)
class Slack:
    """A variable that loosens some rows at a cost. It is `now` before the step."""

    rows: slice
    cost: float
    now: float

    @property
    def unit(self) -> float:
        """DAQP needs curvature everywhere, so the cost gains `((slack - now) / unit)**2 / 2`.

        Being centred on the present value, that leaves where the steps come to rest as it is.
        """
        return float((3.0 * (1.0 + self.now) / self.cost) ** 0.5)


@dataclass(slots=True)
class Program:
    curvature: Curvature
    gradient: Floats
    rows: Floats
    room: Floats
    lower: Floats
    upper: Floats
    slacks: list[Slack]
    goal_rows: int
    """How many of the first rows compare goals; the rest are constraints."""
    held: Bools
    """Rows expected to stay active: along these the curvature may have any sign."""
    pinned: Floats
    """The last step's wall multipliers, as a guess of which variables stay on a wall."""


@dataclass(slots=True)
class Answer:
    step: Floats
    slacks: Floats
    multipliers: Floats
    wall_multipliers: Floats
    """Positive on an upper wall, negative on a lower one."""


def solve_on_rows(curvature: Curvature, rows: Floats, room: Floats) -> tuple[Floats, Floats] | None:
    """The step and multipliers with every row held at its room; `rows[0]` is the gradient.

    None unless the curvature is convex, the rows are well apart and each multiplier is positive.
    """
    _, solved, failed = dposv(curvature.matrix().T, rows.T, overwrite_a=True)
    if failed or not len(room):
        return None if failed else (solved[:, 0], room)
    products = rows[1:].dot(solved)
    factor, multipliers, failed = dposv(products[:, 1:], products[:, 0] - room)
    if failed or not smallest(multipliers) > 0:
        return None
    for row in range(1, len(room)):
        if factor.item(row, row) ** 2 < _APART * products.item(row, row + 1):
            return None
    return solved[:, 0] - solved[:, 1:].dot(multipliers), multipliers


def solve_dense(program: Program) -> Answer | None:
    """None means that no step satisfies the rows."""
    curvature = program.curvature
    hessian = curvature.matrix()
    # Slopes span ten orders of magnitude, and DAQP's tolerances are absolute.
    root = np.sqrt(np.maximum(np.abs(hessian.diagonal()), np.abs(curvature.diagonal)))
    hessian /= root
    hessian /= root[:, None]
    answer = solve_scaled(
        hessian,
        program.gradient / root,
        program.rows / root,
        program.room,
        program.lower * root,
        program.upper * root,
        program,
    )
    if answer is not None:
        answer.step = answer.step / root
        answer.wall_multipliers = answer.wall_multipliers * root
    return answer


def solve_scaled(
    hessian: Floats,
    gradient: Floats,
    rows: Floats,
    room: Floats,
    lower: Floats,
    upper: Floats,
    program: Program,
) -> Answer | None:
    size, count = len(gradient), len(program.slacks)
    total = size + count
    linear = np.empty(total)
    linear[:size] = -gradient
    above = np.empty(total + len(room))
    below = np.full(total + len(room), -np.inf)
    above[:size], above[size:total], above[total:] = upper, np.inf, room
    below[:size], below[size:total] = lower, 0.0
    matrix, wide, units = hessian, rows, np.empty(count)
    if count:
        matrix, wide = np.eye(total), np.zeros((len(room), total))
        matrix[:size, :size], wide[:, :size] = hessian, rows
        for index, slack in enumerate(program.slacks):
            unit = units[index] = slack.unit
            wide[slack.rows, size + index] = -unit
            linear[size + index] = slack.cost * unit - slack.now / unit
    solution, flag, duals = _daqp(matrix, linear, wide, above, below, count > 0)
    if flag == _NOT_CONVEX:
        held = program.held & rows.any(axis=1)
        pinned = np.zeros(size, bool)
        if len(program.pinned):
            pinned = np.where(program.pinned > 0, upper, lower) == 0
            pinned &= program.pinned != 0
        matrix = matrix.copy()
        while True:
            matrix[:size, :size], pull = _convexified(hessian, rows[held], room[held], pinned)
            linear[:size] = -gradient - pull
            solution, flag, duals = _daqp(matrix, linear, wide, above, below, count > 0)
            loosened = wide[:, size:] @ solution[size:] < -1e-12
            released = held & ((duals[total:] == 0) | loosened), pinned & (duals[:size] == 0)
            if flag != 1 or not (released[0].any() or released[1].any()):
                break
            held, pinned = held > released[0], pinned > released[1]
    if flag != 1:
        return None
    return Answer(solution[:size], solution[size:] * units, duals[total:], duals[:size])


def _daqp(
    matrix: Floats, linear: Floats, rows: Floats, above: Floats, below: Floats, has_slack: bool
) -> tuple[Floats, int, Floats]:
    """Where large multipliers put full precision out of reach, ask for less and damp the step."""
    for tolerance, damping in ((1e-13, 0.0), (1e-10, 0.0), (1e-8, 1e-6), (1e-7, 1e-2)):
        if damping:
            matrix = matrix + damping * np.eye(len(matrix))
        solution, _, flag, info = daqp.solve(
            matrix, linear, rows, above, below, primal_tol=tolerance, **_SETTINGS
        )
        if flag in (1, _NOT_CONVEX) or (flag == _INFEASIBLE and not has_slack):
            break
    return solution, flag, info["lam"]


def _convexified(
    hessian: Floats, rows: Floats, room: Floats, pinned: Bools
) -> tuple[Floats, Floats]:
    """Add the augmented Lagrangian's square of each held row, and mirror what is still negative.

    The squares vanish while their rows stay active, so Newton's rate of convergence is kept.
    """
    norms = np.linalg.norm(rows, axis=1)
    normals, distances = rows / norms[:, None], room / norms
    squares = normals.T @ normals + np.diag(pinned)
    for stiffness in (10.0, 1e4) if squares.any() else (0.0,):
        values, vectors = np.linalg.eigh(hessian + stiffness * squares)
        if values[0] > _FLATTEST * values[-1]:
            break
    mirrored = (vectors * np.maximum(np.abs(values), _FLATTEST * np.abs(values).max())) @ vectors.T
    return mirrored, stiffness * distances @ normals
