"""Which bounds are active in a large program, by Mehrotra's interior-point method.

    maximise    gradient.u - u.u/2 - (factors @ u)' core (factors @ u)/2
    subject to  rows @ u <= rhs,  lower <= u <= upper

The upper bounds, lower bounds and rows are stacked as `G u + slacks = limits`. By Woodbury's
identity, each iteration solves a system only as large as the rows and factors together. The answer
is a guess, which an exact solver then confirms or corrects.
"""

import numpy as np
from scipy.linalg.lapack import dgetrf, dgetrs

from fairfeeder.core.arrays import Floats, largest

# A guess that is not ready by this many is used as it is.
_MAX_ITERATIONS = 50
# At this mean product of slack and dual, one of each pair is clearly the 0.
_SETTLED_GAP = 1e-11
# In units of the expected step: a bound this far off stands for none.
_FAR = 1e6
# The usual share of the way to the boundary that an iteration goes.
_TO_BOUNDARY = 0.995


def active_bounds(
    gradient: Floats,
    factors: Floats,
    core: Floats,
    rows: Floats,
    rhs: Floats,
    lower: Floats,
    upper: Floats,
) -> Floats:
    """1 for a variable that ends on its upper bound, -1 on its lower, else 0."""
    norms = np.linalg.norm(rows, axis=1)
    rows, rhs = rows[norms > 0] / norms[norms > 0, None], rhs[norms > 0] / norms[norms > 0]
    size, rank = len(gradient), len(factors)
    # Work in units of the expected step, so that the start below is well centred.
    unit = max(largest(np.abs(np.clip(gradient, lower, upper))), 1e-12)
    unit = max(unit, min(largest(-rhs), 100 * unit))
    gradient = gradient / unit
    limits = np.minimum(np.concatenate([upper, -lower, rhs]) / unit, _FAR)
    span = np.vstack([factors, rows])

    def apply(u: Floats) -> Floats:
        """`G u`"""
        return np.concatenate([u, -u, rows.dot(u)])

    def apply_transposed(duals: Floats) -> Floats:
        """`G' duals`"""
        return duals[:size] - duals[size : 2 * size] + duals[2 * size :].dot(rows)

    step = np.zeros(size)
    slacks = np.maximum(limits, 1.0)
    # A steep gradient all but settles its bound, so start centred near there.
    slacks[: 2 * size] /= 1.0 + np.maximum(np.concatenate([gradient, -gradient]), 0.0) * (
        limits[: 2 * size] == 0
    )
    duals = 1.0 / slacks
    for _ in range(_MAX_ITERATIONS):
        duality_gap = slacks.dot(duals) / len(slacks)
        if not _SETTLED_GAP < duality_gap < np.inf:
            break
        dual_residual = (
            gradient - step - core.dot(factors.dot(step)).dot(factors) - apply_transposed(duals)
        )
        primal_residual = limits - apply(step) - slacks
        barrier = duals / slacks
        inverse_diagonal = 1.0 / (1.0 + barrier[:size] + barrier[size : 2 * size])
        weighed = span * inverse_diagonal
        system = weighed.dot(span.T)
        system[:rank] = core.dot(system[:rank])
        system.ravel()[:: len(span) + 1] += np.append(np.ones(rank), 1 / barrier[2 * size :])
        factored, pivots, singular = dgetrf(system)
        if singular:
            break
        wanted = -duals
        for predicting in (True, False):
            # Each dual moves by `shift + barrier * apply(move)`.
            shift = wanted - barrier * primal_residual
            right_side = dual_residual - shift[:size] + shift[size : 2 * size]
            known = weighed.dot(right_side)
            known[:rank] = core.dot(known[:rank])
            known[rank:] += shift[2 * size :] / barrier[2 * size :]
            solved = dgetrs(factored, pivots, known)[0]
            move = inverse_diagonal * (right_side - solved.dot(span))
            slack_move = primal_residual - apply(move)
            dual_move = wanted - barrier * slack_move
            dual_move[2 * size :] = solved[rank:]
            share = 1.0 / max(
                1.0,
                largest(-slack_move / slacks) / _TO_BOUNDARY,
                largest(-dual_move / duals) / _TO_BOUNDARY,
            )
            if predicting:
                # Mehrotra's centring, the cube of the predictor's progress, and his corrector.
                predicted = (slacks + share * slack_move).dot(duals + share * dual_move) / len(
                    slacks
                )
                wanted = (
                    duality_gap * (predicted / duality_gap) ** 3 - share * slack_move * dual_move
                ) / slacks - duals
        step, slacks, duals = (
            step + share * move,
            slacks + share * slack_move,
            duals + share * dual_move,
        )
    active = (duals > slacks) & (limits < _FAR)
    return 1.0 * active[:size] - active[size : 2 * size]
