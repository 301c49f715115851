"""The step's program for many variables, in time proportional to their number.

Guess which variables end on a wall, solve for the rest, and correct the guess. The free variables'
step lies in the span of the gradient, the rows and the curvature's factors, so the program that
DAQP sees has that size. The last round's walls are the first guess; where correcting it does not
settle soon, an interior-point method makes a better one.
"""

from dataclasses import replace

import numpy as np
from scipy.linalg.lapack import dgeqrf, dormqr

from fairfeeder.core.alma.interior import active_bounds
from fairfeeder.core.alma.quadratic import Answer, Program, Slack, solve_dense, solve_scaled
from fairfeeder.core.arrays import Floats, smallest

_FEW_VARIABLES = 40
_LEAST_CURVATURE = 1e-6
_FIRST_PASSES, _LAST_PASSES = 2, 12
# The cost of the slack that stands in for rows that may have no solution.
_STAND_IN_COST = 1e4


def solve_program(program: Program) -> Answer | None:
    """None means that no step satisfies the rows."""
    factors = program.curvature.factors
    spanned = 1 + len(program.room) + (0 if factors is None else len(factors))
    if program.curvature.dense is None and len(program.gradient) > max(_FEW_VARIABLES, spanned):
        settled, answer = _Pinning(program).solve()
        if settled:
            return answer
    return solve_dense(program)


class _Pinning:
    """Works in variables scaled so that the curvature's diagonal is 1."""

    def __init__(self, program: Program) -> None:
        curvature, size = program.curvature, len(program.gradient)
        factors = np.zeros((0, size)) if curvature.factors is None else curvature.factors
        self.core = np.zeros((0, 0)) if curvature.core is None else curvature.core
        self.root = np.sqrt(np.abs(curvature.diagonal))
        self.span = np.vstack([factors, program.rows, program.gradient]) / self.root
        self.factors, self.rows = self.span[: len(factors)], self.span[len(factors) : -1]
        self.lower, self.upper = program.lower * self.root, program.upper * self.root
        pressed = np.where(program.pinned > 0, self.upper, self.lower) == 0
        self.first_guess = np.sign(program.pinned) * pressed
        self.program = replace(program, pinned=np.zeros(0))

    def solve(self) -> tuple[bool, Answer | None]:
        """Whether the guesses settled, and on what."""
        program = self.program
        if answer := self._corrected(self.first_guess, program, _FIRST_PASSES):
            return True, answer
        self._convexify()
        elastic = program
        if not any(slack.rows.stop is None for slack in program.slacks):
            stand_in = Slack(slice(program.goal_rows, None), _STAND_IN_COST, 0.0)
            elastic = replace(program, slacks=[*program.slacks, stand_in])
        side = self._interior_guess(elastic)
        if answer := self._corrected(side, program, _LAST_PASSES):
            return True, answer
        # If even at that cost the rows give way, the caller is better served by an elastic step.
        return elastic is not program, None

    def _corrected(self, side: Floats, program: Program, passes: int) -> Answer | None:
        for _ in range(passes):
            answer = self._with_pins(side, program)
            if answer is None:
                return None
            step = answer.step
            pull = self.span[-1] - (self.core @ (self.factors @ step)) @ self.factors
            pull -= answer.multipliers @ self.rows
            corrected = self._sides(np.where(side == 0, step, pull))
            if np.array_equal(corrected, side):
                walls = np.abs(side) * (pull - step) * self.root
                return Answer(step / self.root, answer.slacks, answer.multipliers, walls)
            side = corrected
        return None

    def _convexify(self) -> None:
        """Mirror negative curvature, which would give each guess a different problem."""
        triangle = np.linalg.qr(self.factors.T).R
        values, vectors = np.linalg.eigh(np.eye(len(triangle)) + triangle @ self.core @ triangle.T)
        if smallest(np.append(values, 1.0)) < _LEAST_CURVATURE:
            added = np.maximum(np.abs(values), _LEAST_CURVATURE) - values
            directions = np.linalg.lstsq(triangle, vectors)[0]
            self.core = self.core + (directions * added) @ directions.T

    def _interior_guess(self, program: Program) -> Floats:
        size, slacks = len(self.root), program.slacks
        span = np.pad(self.span, ((0, 0), (0, len(slacks))))
        rows = span[len(self.factors) : -1]
        for column, slack in enumerate(slacks, size):
            rows[slack.rows, column] = -slack.unit
            span[-1, column] = slack.now / slack.unit - slack.cost * slack.unit
        lower = np.append(self.lower, np.zeros(len(slacks)))
        upper = np.append(self.upper, np.full(len(slacks), np.inf))
        factors = span[: len(self.factors)]
        return active_bounds(span[-1], factors, self.core, rows, program.room, lower, upper)[:size]

    def _sides(self, unbounded: Floats) -> Floats:
        return 1.0 * (unbounded > self.upper) - (unbounded < self.lower)

    def _with_pins(self, side: Floats, program: Program) -> Answer | None:
        free = side == 0
        step = np.where(free, 0.0, np.where(side > 0, self.upper, self.lower))
        # A row of zeros keeps the factorisation defined when every variable is pinned.
        columns = np.zeros((len(self.span), np.count_nonzero(free) + 1))
        columns[:, :-1] = self.span[:, free]
        packed, scales = dgeqrf(columns.T, lwork=64 * len(columns), overwrite_a=True)[:2]
        reduced = np.triu(packed[: len(scales)]).T
        factors = reduced[: len(self.factors)]
        unbounded = np.full(len(scales), np.inf)
        answer = solve_scaled(
            np.eye(len(scales)) + factors.T @ self.core @ factors,
            reduced[-1] - (self.core @ (self.factors @ step)) @ factors,
            reduced[len(factors) : -1],
            program.room - self.rows @ step,
            -unbounded,
            unbounded,
            program,
        )
        if answer is not None:
            padded = np.zeros((len(packed), 1))
            padded[: len(scales), 0] = answer.step
            step[free] = dormqr("L", "N", packed[:, : len(scales)], scales, padded, 64)[0][:-1, 0]
            answer.step = step
        return answer
