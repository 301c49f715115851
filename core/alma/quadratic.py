"""The quadratic program behind each step, solved by DAQP.

maximise    gradient.d - d'Hd/2 - (the slacks' costs)
subject to  rows @ d - slack_columns @ slacks <= rhs,  lower <= d <= upper,  slacks >= 0
"""

from dataclasses import dataclass

import daqp
import numpy as np
from scipy.linalg.lapack import dposv, dpotrf

from fairfeeder.core.alma.problem import Curvature
from fairfeeder.core.arrays import Bools, Floats, smallest

# Rows are independent if the squared sine of each one's angle to those before it is above this.
_INDEPENDENT = 1e-6
# DAQP's exit flags.
_SOLVED, _INFEASIBLE, _NOT_CONVEX = 1, -1, -5
# Where large multipliers put full precision out of reach, ask for less and damp the step. Each
# attempt is a tolerance on the rows, and what is added to the Hessian's unit diagonal.
_ATTEMPTS = ((1e-13, 0.0), (1e-10, 0.0), (1e-8, 1e-6), (1e-7, 1e-2))
# The augmented Lagrangian's weights, against that unit diagonal: the milder is tried first.
_AUGMENTATIONS = (10.0, 1e4)
# A slack that loosens a row by more than this is in use.
_IN_USE = 1e-12
# DAQP refuses a Hessian whose eigenvalues are much further apart than this.
_FLATTEST = 1e-11
# Far below the defaults, since prices are read from the multipliers to seven digits.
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

        Being centred on the present value, that leaves where the steps come to rest as it is. The
        unit keeps the added slope under a third of the cost, so a slack never pays for itself.
        """
        return float((3.0 * (1.0 + self.now) / self.cost) ** 0.5)


@dataclass(slots=True)
class Program:
    curvature: Curvature
    gradient: Floats
    rows: Floats
    """(rows, variables)"""
    rhs: Floats
    lower: Floats
    upper: Floats
    slacks: list[Slack]
    goal_rows: int
    """How many of the first rows compare goals; the rest are constraints."""
    guessed_active: Bools
    """Rows expected to stay active: along these the curvature may have any sign."""
    last_bound_multipliers: Floats
    """A guess of which variables stay on a bound."""


@dataclass(slots=True)
class Answer:
    step: Floats
    slacks: Floats
    multipliers: Floats
    bound_multipliers: Floats
    """Positive on an upper bound, negative on a lower one."""


def solve_on_rows(
    curvature: Curvature, gradient_and_rows: Floats, rhs: Floats
) -> tuple[Floats, Floats] | None:
    """The step and multipliers with every row `A` an equality, from the gradient `g` above them:

        (A H^-1 A') multipliers = A H^-1 g - rhs,    d = H^-1 (g - A' multipliers)

    None unless the curvature is convex, the rows are independent and each multiplier is positive.
    """
    _, solved, failed = dposv(curvature.matrix().T, gradient_and_rows.T, overwrite_a=True)
    if failed or not len(rhs):
        return None if failed else (solved[:, 0], rhs)
    products = gradient_and_rows[1:].dot(solved)
    factor, multipliers, failed = dposv(products[:, 1:], products[:, 0] - rhs)
    if failed or not smallest(multipliers) > 0:
        return None
    for row in range(1, len(rhs)):
        if factor.item(row, row) ** 2 < _INDEPENDENT * products.item(row, row + 1):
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
        program.rhs,
        program.lower * root,
        program.upper * root,
        program,
    )
    if answer is not None:
        answer.step = answer.step / root
        answer.bound_multipliers = answer.bound_multipliers * root
    return answer


def solve_scaled(
    hessian: Floats,
    gradient: Floats,
    rows: Floats,
    rhs: Floats,
    lower: Floats,
    upper: Floats,
    program: Program,
) -> Answer | None:
    """The same on these arrays, whose Hessian has a diagonal near 1; `program` gives the slacks.

    DAQP minimises, over the step and then the slacks. Its bounds list the variables, then the rows.
    """
    size, count = len(gradient), len(program.slacks)
    total = size + count
    linear = np.empty(total)
    linear[:size] = -gradient
    above = np.empty(total + len(rhs))
    below = np.full(total + len(rhs), -np.inf)
    above[:size], above[size:total], above[total:] = upper, np.inf, rhs
    below[:size], below[size:total] = lower, 0.0
    matrix, with_slacks, units = hessian, rows, np.empty(count)
    if count:
        matrix, with_slacks = np.eye(total), np.zeros((len(rhs), total))
        matrix[:size, :size], with_slacks[:, :size] = hessian, rows
        for index, slack in enumerate(program.slacks):
            unit = units[index] = slack.unit
            with_slacks[slack.rows, size + index] = -unit
            linear[size + index] = slack.cost * unit - slack.now / unit
    solution, flag, duals = _daqp(matrix, linear, with_slacks, above, below, count > 0)
    if flag == _NOT_CONVEX:
        active = program.guessed_active & rows.any(axis=1)
        on_bound = np.zeros(size, bool)
        if len(program.last_bound_multipliers):
            on_bound = np.where(program.last_bound_multipliers > 0, upper, lower) == 0
            on_bound &= program.last_bound_multipliers != 0
        matrix = matrix.copy()
        # Convexify along what is guessed to be active, and again without each guess that fails.
        while True:
            matrix[:size, :size], shift = _convexified(hessian, rows[active], rhs[active], on_bound)
            linear[:size] = -gradient - shift
            solution, flag, duals = _daqp(matrix, linear, with_slacks, above, below, count > 0)
            loosened = with_slacks[:, size:] @ solution[size:] < -_IN_USE
            freed_rows = active & ((duals[total:] == 0) | loosened)
            freed_bounds = on_bound & (duals[:size] == 0)
            if flag != _SOLVED or not (freed_rows.any() or freed_bounds.any()):
                break
            active, on_bound = active & ~freed_rows, on_bound & ~freed_bounds
    if flag != _SOLVED:
        return None
    return Answer(solution[:size], solution[size:] * units, duals[total:], duals[:size])


def _daqp(
    matrix: Floats, linear: Floats, rows: Floats, above: Floats, below: Floats, has_slack: bool
) -> tuple[Floats, int, Floats]:
    for tolerance, damping in _ATTEMPTS:
        if damping:
            matrix = matrix + damping * np.eye(len(matrix))
        solution, _, flag, info = daqp.solve(
            matrix, linear, rows, above, below, primal_tol=tolerance, **_SETTINGS
        )
        if flag in (_SOLVED, _NOT_CONVEX) or (flag == _INFEASIBLE and not has_slack):
            break
    return solution, flag, info["lam"]


def _convexified(
    hessian: Floats, rows: Floats, rhs: Floats, on_bound: Bools
) -> tuple[Floats, Floats]:
    """Add the augmented Lagrangian's square of each active row, and mirror what is still negative.

    The squares vanish while their rows stay active, so Newton's rate of convergence is kept.
    Also gives what they add to the gradient.
    """
    norms = np.linalg.norm(rows, axis=1)
    normals, distances = rows / norms[:, None], rhs / norms
    squares = normals.T @ normals + np.diag(on_bound)
    for weight in _AUGMENTATIONS if squares.any() else (0.0,):
        augmented, shift = hessian + weight * squares, weight * distances @ normals
        if _is_well_curved(augmented):
            return augmented, shift
    values, vectors = np.linalg.eigh(augmented)
    mirrored = (vectors * np.maximum(np.abs(values), _FLATTEST * np.abs(values).max())) @ vectors.T
    return mirrored, shift


def _is_well_curved(hessian: Floats) -> bool:
    """Whether its least eigenvalue is above `_FLATTEST` of a bound on the greatest."""
    least = _FLATTEST * np.abs(hessian).sum(axis=1).max()
    return not dpotrf(hessian - least * np.eye(len(hessian)), clean=0, overwrite_a=1)[1]
