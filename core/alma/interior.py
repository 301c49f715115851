"""Which bounds are active in a large program, by Mehrotra's interior-point method.

    maximise    gradient.u - u.u/2 - (factors @ u)' core (factors @ u)/2
    subject to  rows @ u <= room,  lower <= u <= upper

Each iteration solves a system only as large as the rows and factors together. The answer is a
guess, which an exact solver then confirms or corrects.
"""

import numpy as np
from scipy.linalg.lapack import dgetrf, dgetrs

from fairfeeder.core.arrays import Floats, largest

_MAX_ITERATIONS = 50
_GAP = 1e-11
_FAR = 1e6


def active_bounds(
    gradient: Floats,
    factors: Floats,
    core: Floats,
    rows: Floats,
    room: Floats,
    lower: Floats,
    upper: Floats,
) -> Floats:
    """1 for a variable that ends on its upper bound, -1 on its lower, else 0."""
    norms = np.linalg.norm(rows, axis=1)
    rows, room = rows[norms > 0] / norms[norms > 0, None], room[norms > 0] / norms[norms > 0]
    size, rank = len(gradient), len(factors)
    unit = max(largest(np.abs(np.clip(gradient, lower, upper))), 1e-12)
    unit = max(unit, min(largest(-room), 100 * unit))
    gradient = gradient / unit
    limits = np.minimum(np.concatenate([upper, -lower, room]) / unit, _FAR)
    span = np.vstack([factors, rows])

    def used(u: Floats) -> Floats:
        return np.concatenate([u, -u, rows.dot(u)])

    def pushed(duals: Floats) -> Floats:
        return duals[:size] - duals[size : 2 * size] + duals[2 * size :].dot(rows)

    step = np.zeros(size)
    gaps = np.maximum(limits, 1.0)
    # A steep gradient all but settles its bound, so start centred near there.
    gaps[: 2 * size] /= 1.0 + np.maximum(np.concatenate([gradient, -gradient]), 0.0) * (
        limits[: 2 * size] == 0
    )
    duals = 1.0 / gaps
    for _ in range(_MAX_ITERATIONS):
        mean = gaps.dot(duals) / len(gaps)
        if not _GAP < mean < np.inf:
            break
        unbalanced = gradient - step - core.dot(factors.dot(step)).dot(factors) - pushed(duals)
        unmet = limits - used(step) - gaps
        stiffness = duals / gaps
        mobility = 1.0 / (1.0 + stiffness[:size] + stiffness[size : 2 * size])
        weighed = span * mobility
        system = weighed.dot(span.T)
        system[:rank] = core.dot(system[:rank])
        system.reshape(-1)[:: len(span) + 1] += np.append(np.ones(rank), 1 / stiffness[2 * size :])
        factored, pivots, singular = dgetrf(system)
        if singular:
            break
        wanted = -duals
        for predicting in (True, False):
            # Each dual moves by `shift + stiffness * used(move)`.
            shift = wanted - stiffness * unmet
            force = unbalanced - shift[:size] + shift[size : 2 * size]
            known = weighed.dot(force)
            known[:rank] = core.dot(known[:rank])
            known[rank:] += shift[2 * size :] / stiffness[2 * size :]
            solved = dgetrs(factored, pivots, known)[0]
            move = mobility * (force - solved.dot(span))
            gap_move = unmet - used(move)
            dual_move = wanted - stiffness * gap_move
            dual_move[2 * size :] = solved[rank:]
            share = 1.0 / max(
                1.0, largest(-gap_move / gaps) / 0.995, largest(-dual_move / duals) / 0.995
            )
            if predicting:
                predicted = (gaps + share * gap_move).dot(duals + share * dual_move) / len(gaps)
                wanted = (
                    mean * (predicted / mean) ** 3 - share * gap_move * dual_move
                ) / gaps - duals
        step, gaps, duals = step + share * move, gaps + share * gap_move, duals + share * dual_move
    pressed = (duals > gaps) & (limits < _FAR)
    return 1.0 * pressed[:size] - pressed[size : 2 * size]
