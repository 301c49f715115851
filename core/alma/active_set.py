"""The step's program for many variables, in time proportional to their number.

A primal-dual active-set method: guess which variables end on a bound, solve for the rest, and
correct the guess. The free variables' step lies in the span of the gradient, the rows and the
curvature's factors, so the program that DAQP sees has that size. The last round's bounds are the
first guess; where correcting it does not settle soon, an interior-point method makes a better one.

A general solver does worse here. Its multipliers are never exactly 0 and its steps never end
exactly on a kink, which the climb needs. Nor does it know that the Hessian is a diagonal plus a few
factors.
"""

from dataclasses import replace

import numpy as np
from scipy.linalg.lapack import dgeqrf, dormqr

from fairfeeder.core.alma.interior import active_bounds
from fairfeeder.core.alma.quadratic import Answer, Program, Slack, solve_dense, solve_scaled
from fairfeeder.core.arrays import Floats, smallest

# Up to here, DAQP on the whole program is quicker than reducing it.
_FEW_VARIABLES = 40
# Against a diagonal of 1: flatter directions would send the guesses far astray.
_LEAST_CURVATURE = 1e-6
# The last round's guess is right at once or not at all; the interior-point one gets more passes.
_FIRST_PASSES, _LAST_PASSES = 2, 12
# The cost of the slack that stands in for rows that may have no solution: ten least penalties.
_STAND_IN_COST = 1e4
# Workspace for each column, enough for LAPACK's blocked QR.
_BLOCK = 64


def solve_program(program: Program) -> Answer | None:
    """None means that no step satisfies the rows."""
    factors = program.curvature.factors
    spanned = 1 + len(program.rhs) + (0 if factors is None else len(factors))
    if program.curvature.dense is None and len(program.gradient) > max(_FEW_VARIABLES, spanned):
        settled, answer = _ActiveSet(program).solve()
        if settled:
            return answer
    return solve_dense(program)


class _ActiveSet:
    """Works in variables scaled so that the curvature's diagonal is 1.

    A guess is a `side` for each variable: 1 on its upper bound, -1 on its lower, and 0 if free.
    """

    def __init__(self, program: Program) -> None:
        curvature, size = program.curvature, len(program.gradient)
        factors = np.zeros((0, size)) if curvature.factors is None else curvature.factors
        self.core = np.zeros((0, 0)) if curvature.core is None else curvature.core
        self.scale = np.sqrt(np.abs(curvature.diagonal))
        self.span = np.vstack([factors, program.rows, program.gradient]) / self.scale
        self.factors, self.rows, self.gradient = self._parts(self.span)
        self.lower, self.upper = program.lower * self.scale, program.upper * self.scale
        last = program.last_bound_multipliers
        self.first_guess = np.sign(last) * (np.where(last > 0, self.upper, self.lower) == 0)
        self.program = replace(program, last_bound_multipliers=np.zeros(0))

    def _parts(self, span: Floats) -> tuple[Floats, Floats, Floats]:
        """Views of the factors, the rows and the gradient, which are stacked in that order."""
        rank, gradient_row = len(self.core), len(span) - 1
        return span[:rank], span[rank:gradient_row], span[gradient_row]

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
        """Each variable's next side is where it would go if the others stayed as they are:

        unbounded = gradient - factors' core factors step - rows' multipliers
        """
        for _ in range(passes):
            answer = self._on_sides(side, program)
            if answer is None:
                return None
            step = answer.step
            unbounded = self.gradient - (self.core @ (self.factors @ step)) @ self.factors
            unbounded -= answer.multipliers @ self.rows
            wanted = np.where(side == 0, step, unbounded)
            corrected = 1.0 * (wanted > self.upper) - (wanted < self.lower)
            if np.array_equal(corrected, side):
                on_bounds = np.abs(side) * (unbounded - step) * self.scale
                return Answer(step / self.scale, answer.slacks, answer.multipliers, on_bounds)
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
        size, slacks = len(self.scale), program.slacks
        factors, rows, gradient = self._parts(np.pad(self.span, ((0, 0), (0, len(slacks)))))
        for column, slack in enumerate(slacks, size):
            rows[slack.rows, column] = -slack.unit
            gradient[column] = slack.now / slack.unit - slack.cost * slack.unit
        lower = np.append(self.lower, np.zeros(len(slacks)))
        upper = np.append(self.upper, np.full(len(slacks), np.inf))
        return active_bounds(gradient, factors, self.core, rows, program.rhs, lower, upper)[:size]

    def _on_sides(self, side: Floats, program: Program) -> Answer | None:
        """Solve for the free variables, in an orthonormal basis of the span found by QR."""
        free = side == 0
        count = np.count_nonzero(free)
        step = np.where(free, 0.0, np.where(side > 0, self.upper, self.lower))
        # A variable that nothing touches keeps the factorisation defined when none is free.
        columns = np.zeros((len(self.span), count + 1))
        columns[:, :count] = self.span[:, free]
        packed, scales, *_ = dgeqrf(columns.T, lwork=_BLOCK * len(columns), overwrite_a=True)
        size = len(scales)
        factors, rows, gradient = self._parts(np.triu(packed[:size]).T)
        unbounded = np.full(size, np.inf)
        answer = solve_scaled(
            np.eye(size) + factors.T @ self.core @ factors,
            gradient - (self.core @ (self.factors @ step)) @ factors,
            rows,
            program.rhs - self.rows @ step,
            -unbounded,
            unbounded,
            program,
        )
        if answer is not None:
            padded = np.zeros((len(packed), 1))
            padded[:size, 0] = answer.step
            step[free] = dormqr("L", "N", packed[:, :size], scales, padded, _BLOCK)[0][:count, 0]
            answer.step = step
        return answer
