"""A caller's problem, checked once and then read as one function of the position."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fairfeeder.core.arrays import Floats
from fairfeeder.core.errors import InputError, Problem

type Given = Callable[[Floats], ArrayLike]

MAX_VARIABLES = 2000
"""The curvature is a dense matrix, and each round factorises it."""


class StatedProblem:
    """Values come as objectives, then inequalities, then equalities."""

    def __init__(
        self,
        objectives: Given,
        start: ArrayLike,
        bounds: Any,
        inequalities: Given | None,
        equalities: Given | None,
        gradients: Given | None,
    ) -> None:
        self.problems: list[Problem] = []
        self._functions = {"objectives": objectives}
        for name, function in (("inequalities", inequalities), ("equalities", equalities)):
            if function is not None:
                self._functions[name] = function
        self._gradients = gradients
        for name, function in {**self._functions, "gradients": gradients or _nothing}.items():
            if not callable(function):
                fix = "Give one function of the position that returns all of them."
                self.refuse(name, f"Expected a function, not a {type(function).__name__}.", fix)
        self._read_start(start, bounds)
        self.raise_problems()

        self._counts: dict[str, int] = {}
        self.start_values = np.concatenate([self._first(name) for name in self._functions])
        self.objective_count = self._counts.get("objectives", 0)
        self.equality_count = self._counts.get("equalities", 0)
        if "objectives" in self._counts and self.objective_count < 2:
            message = f"Returned {self.objective_count} value(s), and ALMA needs two or more."
            self.refuse("objectives", message, "For one objective, use scipy.optimize.minimize.")
        self.raise_problems()

    def refuse(self, argument: str, message: str, fix: str = "") -> None:
        self.problems.append(Problem("", argument, message, fix))

    def raise_problems(self) -> None:
        if self.problems:
            raise InputError(self.problems)

    def per_objective(self, argument: str, given: ArrayLike) -> Floats:
        values = _numbers(given)
        if values is None or values.shape != (self.objective_count,):
            self.refuse(argument, f"Expected {self.objective_count} numbers, one an objective.")
        elif not np.isfinite(values).all():
            self.refuse(argument, "Every entry must be finite.")
        else:
            return values
        return np.ones(self.objective_count)

    @property
    def has_gradients(self) -> bool:
        return self._gradients is not None

    def values(self, position: Floats) -> Floats | None:
        return self._evaluate(position, list(self._functions))

    def constraint_values(self, position: Floats) -> Floats | None:
        return self._evaluate(position, list(self._functions)[1:])

    def gradients(self, position: Floats) -> Floats | None:
        assert self._gradients is not None
        rows, shape = _call(self._gradients, position), (self.objective_count, len(position))
        if rows is None or rows.shape != shape:
            message = f"Expected an array of shape {shape}: a row for each objective."
            raise InputError(Problem("", "gradients", message))
        return rows if np.isfinite(rows).all() else None

    def _evaluate(self, position: Floats, names: list[str]) -> Floats | None:
        parts: list[Floats] = [np.zeros(0)]
        for name in names:
            part = _call(self._functions[name], position)
            if part is None or part.shape != (self._counts[name],):
                message = f"Returned {self._counts[name]} number(s) at the start, but not at "
                raise InputError(Problem("", name, f"{message}{position}.", _NO_VALUE))
            parts.append(part)
        values = np.concatenate(parts)
        return values if np.isfinite(values).all() else None

    def _first(self, name: str) -> Floats:
        values = _call(self._functions[name], self.start)
        if values is None or values.ndim != 1:
            self.refuse(name, "Must return a flat sequence of real numbers.")
            return np.zeros(0)
        if not np.isfinite(values).all():
            self.refuse(name, f"Not finite at the start: {values}.", "Start where it has a value.")
        self._counts[name] = len(values)
        return values

    def _read_start(self, start: ArrayLike, bounds: Any) -> None:
        position = _numbers(start)
        if position is None or position.ndim != 1 or not len(position):
            return self.refuse("start", "Expected a flat sequence of numbers, one a variable.")
        if len(position) > MAX_VARIABLES:
            message = f"Has {len(position)} variables, and the limit is {MAX_VARIABLES}."
            return self.refuse("start", message)
        if not np.isfinite(position).all():
            self.refuse("start", "Every entry must be finite.")
        pairs = _pairs([(None, None)] * len(position) if bounds is None else bounds)
        if pairs is None or pairs.shape != (len(position), 2) or np.isnan(pairs).any():
            message = f"Expected {len(position)} (lower, upper) pair(s), one a variable."
            return self.refuse("bounds", message, "Write None where there is no bound.")
        self.lower, self.upper = pairs[:, 0], pairs[:, 1]
        empty = (self.lower > self.upper) | np.isposinf(self.lower) | np.isneginf(self.upper)
        for variable in np.flatnonzero(empty):
            lower, upper = pairs[variable]
            self.refuse(f"bounds[{variable}]", f"No number lies from {lower:g} to {upper:g}.")
        self.start = np.clip(position, self.lower, self.upper)
        return None


_NO_VALUE = "Return NaN for each where there is no value."


def _nothing(position: Floats) -> Floats:
    return position[:0]


def _call(function: Given, position: Floats) -> Floats | None:
    # Trial steps may leave a function's domain; the NaN that results is the signal.
    with np.errstate(all="ignore"):
        return _numbers(function(position.copy()))


def _numbers(given: Any) -> Floats | None:
    try:
        values = np.atleast_1d(np.array(given))
        return values.astype(float) if values.dtype.kind in "iuf" else None
    except TypeError, ValueError:
        return None


def _pairs(bounds: Any) -> Floats | None:
    try:
        return _numbers(
            [
                (-np.inf if lower is None else lower, np.inf if upper is None else upper)
                for lower, upper in bounds
            ]
        )
    except TypeError, ValueError:
        return None
