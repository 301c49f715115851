"""ALMA for any smooth problem: slopes by finite differences, curvature by damped BFGS."""

from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Integral, Real
from typing import cast

import numpy as np
from numpy.typing import ArrayLike

from fairfeeder.core.alma.differences import Differences, Scales, measure
from fairfeeder.core.alma.problem import Curvature, Duals, Jacobian, Scalarisation
from fairfeeder.core.alma.solver import Outcome, Status, climb
from fairfeeder.core.alma.statement import Given, StatedProblem
from fairfeeder.core.arrays import Floats, Ints

# The least weight of an objective. A point that gives one none may be only weakly Pareto-optimal.
_LEAST_WEIGHT = 1e-5
# Round-off in the caller's functions may raise the tolerance as far as this.
_COARSEST = 1e-4
# A pass that needs more rounds than this, and two for each variable, has outgrown its scales.
_FIRST_PASS_ROUNDS = 40
# Passes that each move a little from the last one's answer are following round-off.
_MAX_CONFIRMATIONS = 3


@dataclass(frozen=True)
class AlmaResult:
    status: Status
    """`optimal`, `infeasible` or `not-converged`."""
    position: Floats
    objectives: Floats
    residual: float
    """Of the Fritz-John conditions, on the scaled problem."""
    rounds: int
    """Trial positions, not counting those that only served to take differences."""


def alma(
    objectives: Given,
    start: ArrayLike,
    *,
    bounds: Sequence[tuple[float | None, float | None]] | Floats | None = None,
    inequalities: Given | None = None,
    equalities: Given | None = None,
    gradients: Given | None = None,
    reference: ArrayLike | None = None,
    weights: ArrayLike | None = None,
    tolerance: float = 1e-7,
    max_rounds: int = 1000,
) -> AlmaResult:
    """Find a locally Pareto-optimal point of two or more smooth objectives, all maximised.

    Args:
        objectives: Takes the position, a NumPy array, and returns the objectives' values.
        start: The position to climb from. It need not be feasible.
        bounds: A (lower, upper) pair for each variable, with None for no bound. No function is
            called outside them.
        inequalities: Returns values that must be 0 or less.
        equalities: Returns values that must be 0.
        gradients: Returns the objectives' gradients, a row each. By default, finite differences.
        reference: A value for each objective. The least of `weights * (objectives - reference)`
            is then maximised. With none, all objectives climb together from `start`.
        weights: A positive number for each objective, 1 by default. They need a `reference`.
        tolerance: The Fritz-John residual at which to stop.
        max_rounds: The trial positions after which to give up.

    Raises:
        InputError: An argument cannot be used. Finding no solution is a status, not an error.
    """
    statement = StatedProblem(objectives, start, bounds, inequalities, equalities, gradients)
    steering = _read_steering(statement, reference, weights)
    if not (isinstance(tolerance, Real) and 0 < tolerance < 1):
        statement.refuse("tolerance", f"Expected a number between 0 and 1, not {tolerance!r}.")
    if not (isinstance(max_rounds, Integral) and max_rounds >= 1):
        statement.refuse("max_rounds", f"Expected a whole number from 1 up, not {max_rounds!r}.")
    statement.raise_problems()
    return _solve(statement, steering, tolerance, max_rounds)


@dataclass(frozen=True)
class _Steering:
    reference: Floats
    weights: Floats


def _read_steering(
    statement: StatedProblem, reference: ArrayLike | None, weights: ArrayLike | None
) -> _Steering | None:
    if reference is None:
        if weights is not None:
            fix = "Give a reference too, such as each objective's best value."
            statement.refuse("weights", "Weights measure distance from a reference.", fix)
        return None
    steering = _Steering(
        statement.per_objective("reference", reference),
        statement.per_objective(
            "weights", np.ones(statement.objective_count) if weights is None else weights
        ),
    )
    if (steering.weights <= 0).any():
        statement.refuse("weights", "Every entry must be above 0.")
    return steering


def _solve(
    statement: StatedProblem, steering: _Steering | None, tolerance: float, max_rounds: int
) -> AlmaResult:
    """Climb in passes, each scaled where it begins, until one confirms the last one's answer.

    Scales taken far from the answer could make any point look like one.
    """
    position, values, count = statement.start, statement.start_values, statement.objective_count
    differences = Differences(statement.lower, statement.upper)
    status: Status = "not-converged"
    rounds = confirmations = failures = 0
    residual, allowance = np.inf, _FIRST_PASS_ROUNDS + 2 * len(position)
    while True:
        scales = measure(differences, statement.values, position, values, count)
        if not rounds and not confirmations:
            _check_slopes(statement, scales)
        scaled = scales and _Scaled(statement, differences, scales, position)
        point = scaled and scaled.point(position, values)
        if not scaled or not point:
            break
        budget = min(allowance, max_rounds - rounds)
        reached, used = scaled.climb(point, steering, tolerance, budget)
        rounds += used
        if reached.status != "optimal" and status == "optimal" and _alike(point, reached.point):
            break  # Round-off allows nothing finer than the answer in hand.
        position, values = reached.point.unscaled, reached.point.values
        previous, status, residual = status, reached.status, reached.residual
        if status == "optimal":
            confirmations += 1
            if not used or confirmations > _MAX_CONFIRMATIONS:
                break
        elif status == previous == "infeasible" or rounds >= max_rounds:
            break
        elif used >= budget:
            allowance *= 2
        elif (failures := failures + 1) > _MAX_CONFIRMATIONS:
            break
    return AlmaResult(status, position.copy(), values[:count].copy(), residual, rounds)


def _alike(first: _Point, second: _Point) -> bool:
    return bool(np.abs(second.objectives - first.objectives).max() <= _COARSEST)


def _check_slopes(statement: StatedProblem, scales: Scales | None) -> None:
    if scales is None:
        message = "The functions have no finite value on either side of the start."
        statement.refuse("start", message, "Start where they are smooth.")
    elif statement.has_gradients:
        given, count = statement.gradients(statement.start), statement.objective_count
        if given is None:
            statement.refuse("gradients", "Not finite at the start.", "Start where they are.")
        else:
            allowed = 1e-3 * scales.functions[:count, None] / scales.variables
            wrong = np.abs(given - scales.slopes[:count]) > allowed + scales.slope_noise[:count]
            for row, column in np.argwhere(wrong & (statement.upper > statement.lower))[:5]:
                statement.refuse(
                    f"gradients[{row}, {column}]",
                    f"Is {given[row, column]:.6g} at the start, but the objective's own slope "
                    f"there is {scales.slopes[row, column]:.6g}.",
                    "Correct it, or leave gradients out.",
                )
    statement.raise_problems()


class _Scaled:
    """One pass's view of the problem, and the curvature that it has learnt."""

    def __init__(
        self, statement: StatedProblem, differences: Differences, scales: Scales, origin: Floats
    ) -> None:
        self.statement, self.differences, self.scales = statement, differences, scales
        self.origin = origin
        self.lower = (statement.lower - origin) / scales.variables
        self.upper = (statement.upper - origin) / scales.variables
        # An equality is an inequality and its negative.
        total, equalities = len(scales.functions), statement.equality_count
        self.rows = np.concatenate([np.arange(total), np.arange(total - equalities, total)])
        self.factors = 1.0 / scales.functions[self.rows]
        self.factors[total:] *= -1.0
        self._hessian: Floats | None = None
        self._learnt_at: _Point | None = None

    def point(
        self, unscaled: Floats, values: Floats | None, position: Floats | None = None
    ) -> _Point | None:
        slopes = None if values is None else self._slopes(unscaled, values)
        if values is None or slopes is None:
            return None
        position = np.zeros(len(unscaled)) if position is None else position
        return _Point(self, position, unscaled, values, slopes)

    def climb(
        self, point: _Point, steering: _Steering | None, tolerance: float, max_rounds: int
    ) -> tuple[Outcome[_Point], int]:
        count, scales = self.statement.objective_count, self.scales
        noise = float((scales.slope_noise * scales.variables / scales.functions[:, None]).max())
        tolerance = max(tolerance, min(noise, _COARSEST))
        gaps = max(tolerance / 100, float((noise * scales.steps / scales.variables).min()))
        scalarisation = Scalarisation(np.eye(count))
        if steering is not None:
            stretch = steering.weights * scales.functions[:count]
            levels = steering.weights * steering.reference
            scalarisation = Scalarisation(np.diag(stretch / stretch.max()), levels / stretch.max())
        reached = climb(
            point, scalarisation, tolerance=tolerance, gap_tolerance=gaps, max_rounds=max_rounds
        )
        shares = reached.duals.weights / reached.duals.weights.sum()
        if reached.status != "optimal" or shares.min() >= _LEAST_WEIGHT:
            return reached, reached.rounds

        # Raise the objectives that had no say, as far as costs the others next to nothing.
        self._hessian = None
        mixed = np.eye(count) + _LEAST_WEIGHT
        proper = climb(
            reached.point,
            Scalarisation(mixed, mixed @ reached.point.objectives),
            Duals(shares + _LEAST_WEIGHT, reached.duals.multipliers / reached.duals.weights.sum()),
            tolerance=max(tolerance / 100, min(noise, _COARSEST)),
            gap_tolerance=gaps,
            max_rounds=max_rounds - reached.rounds,
        )
        return proper, reached.rounds + proper.rounds

    def hessian(self, point: _Point, weights: Floats, multipliers: Floats) -> Floats:
        """Of the Lagrangian, negated. Powell's damping keeps it positive definite.

            H += y y' / (s.y) - (H s)(H s)' / (s.H s)

        for the step `s` and the gradient's change `y`, which is mixed with `H s` until `s.y` is at
        least Powell's fifth of `s.H s`.
        """
        signed = np.concatenate([weights, -multipliers])
        last, self._learnt_at = self._learnt_at, point
        if self._hessian is None or last is None:
            curvatures = self.scales.curvatures[self.rows] * self.scales.variables**2
            diagonal = np.abs(signed * self.factors) @ np.abs(curvatures)
            flat = 0.1 * np.abs(signed) @ np.abs(point.slopes) + _LEAST_WEIGHT * weights.sum()
            self._hessian = np.diag(np.where(diagonal > 1e-3 * flat, diagonal, flat))
            return self._hessian
        step, change = point.position - last.position, signed @ (last.slopes - point.slopes)
        expected = self._hessian @ step
        predicted, seen = float(step @ expected), float(step @ change)
        if predicted > 1e-30:
            share = 1.0 if seen >= 0.2 * predicted else 0.8 * predicted / (predicted - seen)
            change = share * change + (1.0 - share) * expected
            learnt = np.outer(change, change / (step @ change))
            self._hessian = self._hessian + learnt - np.outer(expected, expected / predicted)
        return self._hessian

    def _slopes(self, unscaled: Floats, values: Floats) -> Floats | None:
        statement, steps = self.statement, self.scales.steps
        if not statement.has_gradients:
            if unscaled is self.origin:
                return self.scales.slopes
            fitted = self.differences.parabolas(statement.values, unscaled, values, steps)
            return fitted[0] if fitted else None
        given, constraints = statement.gradients(unscaled), values[statement.objective_count :]
        if given is None or not len(constraints):
            return given
        fitted = self.differences.parabolas(
            statement.constraint_values, unscaled, constraints, steps
        )
        return np.vstack([given, fitted[0]]) if fitted else None


class _Point:
    def __init__(
        self, scaled: _Scaled, position: Floats, unscaled: Floats, values: Floats, slopes: Floats
    ) -> None:
        self._scaled, self.position, self.unscaled, self.values = scaled, position, unscaled, values
        self.lower: Floats = scaled.lower
        self.upper: Floats = scaled.upper
        self._count = scaled.statement.objective_count
        rows: Floats = values[scaled.rows] * scaled.factors
        self.objectives: Floats = rows[: self._count]
        self.constraints: Floats = rows[self._count :]
        self.slopes = slopes[scaled.rows] * scaled.factors[:, None] * scaled.scales.variables

    def derivatives(self) -> tuple[Floats, Jacobian]:
        return self.slopes[: self._count], cast(Jacobian, self.slopes[self._count :])

    def curvature(self, weights: Floats, multipliers: Floats) -> Curvature:
        hessian = self._scaled.hessian(self, weights, multipliers)
        return Curvature(1e-12 * (np.abs(hessian.diagonal()) + 1e-6), dense=hessian)

    def moved(self, position: Floats) -> _Point | None:
        scaled, statement = self._scaled, self._scaled.statement
        # A step this long has left the scales behind, or is on its way to overflow.
        if not np.abs(position).max() < 1e12:
            return None
        unscaled = scaled.origin + position * scaled.scales.variables
        unscaled = np.where(position <= self.lower, statement.lower, unscaled)
        unscaled = np.where(position >= self.upper, statement.upper, unscaled)
        unscaled = np.clip(unscaled, statement.lower, statement.upper)
        return scaled.point(unscaled, statement.values(unscaled), position)

    def across(self, directions: Ints) -> _Point:
        return self

    def gradient_unit(self, weights: Floats, multipliers: Floats) -> float:
        return float(weights.sum())
