"""Slopes by finite differences, and the sizes that make a caller's problem of order 1."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from fairfeeder.core.arrays import Floats

type Function = Callable[[Floats], Floats | None]
"""None where the function has no value."""

# Two units in the last place of a double.
_ROUND_OFF = 4e-16
# As shares of a variable's size: the longest step tried, and the one for noisy functions, which
# is the cube root of round-off, where a central difference is most accurate.
_LONGEST = 1e-2
_USUAL = 6e-6
# Each step tried is a tenth of the last, and a double has sixteen digits.
_STEPS_TRIED = 16
# A range that seems too small is widened this much, this often: twelve orders in all.
_GROWTH = 300.0
_MAX_GROWTHS = 5
# How closely, relative to the change, a parabola must follow the functions over one step.
_FOLLOWS = 3e-9


@dataclass(frozen=True)
class Differences:
    """Second-order differences that never leave the bounds. Rows are functions."""

    lower: Floats
    upper: Floats

    def parabolas(
        self, function: Function, position: Floats, values: Floats, steps: Floats
    ) -> tuple[Floats, Floats] | None:
        """First and second derivatives by each variable."""
        slopes, curvatures = np.zeros((2, len(values), len(position)))
        for variable in np.flatnonzero(self.upper > self.lower).tolist():
            fitted = self._parabola(function, position, values, variable, steps[variable])
            if fitted is None:
                return None
            slopes[:, variable], curvatures[:, variable], _ = fitted
        return slopes, curvatures

    def steps(self, function: Function, position: Floats, values: Floats, sizes: Floats) -> Floats:
        """Each variable's longest step over which every function is as good as a parabola."""
        steps = _USUAL * sizes
        rough = self.parabolas(function, position, values, steps)
        noise = round_off(position, values, rough[0] if rough else None)
        for variable in np.flatnonzero(self.upper > self.lower).tolist():
            step, responded = _LONGEST * sizes[variable], np.zeros(len(values), bool)
            for _ in range(_STEPS_TRIED):
                fitted = self._parabola(function, position, values, variable, step)
                if fitted is not None:
                    slope, curvature, side = fitted
                    move, inner = _shifted(function, position, variable, side * step / 3)
                    change = np.abs(slope * step) + np.abs(curvature * step * step)
                    if (responded & (change == 0)).any():
                        break  # The step has sunk below the functions' own resolution.
                    responded |= change > 1e3 * noise
                    if inner is not None:
                        miss = inner - values - move * (slope + curvature * move / 2)
                        if (np.abs(miss) <= _FOLLOWS * change + 10 * noise).all():
                            steps[variable] = step
                            break
                step /= 10
                if step < 1e-12 * abs(position[variable]):
                    break
        return steps

    def sizes(self, position: Floats) -> Floats:
        """A first guess at how far each variable can sensibly move."""
        width, size = self.upper - self.lower, np.maximum(np.abs(position), 1.0)
        # A very wide range may only stand for "no bound".
        return np.where((width > 0) & (width < 1e13 * size), width, size)

    def _parabola(
        self, function: Function, position: Floats, values: Floats, variable: int, step: float
    ) -> tuple[Floats, Floats, int] | None:
        """Through points on both sides if it can, else on one. Also gives a side with room."""
        here = position[variable]
        for first, second in ((1, -1), (1, 2), (-1, -2)):
            if all(
                self.lower[variable] <= here + side * step <= self.upper[variable]
                for side in (first, second)
            ):
                near, at_near = _shifted(function, position, variable, first * step)
                far, at_far = _shifted(function, position, variable, second * step)
                if at_near is not None and at_far is not None and 0 != near != far != 0:
                    near_slope, far_slope = (at_near - values) / near, (at_far - values) / far
                    curvature = 2 * (far_slope - near_slope) / (far - near)
                    return near_slope - curvature * near / 2, curvature, first
        return None


def round_off(position: Floats, values: Floats, slopes: Floats | None) -> Floats:
    """How far rounding may move each function, whose terms can be larger than their sum."""
    terms = 0.0 if slopes is None else np.abs(slopes) @ np.abs(position)
    return _ROUND_OFF * (np.abs(values) + terms)


def _shifted(
    function: Function, position: Floats, variable: int, step: float
) -> tuple[float, Floats | None]:
    """The step as floating point takes it, and the values there."""
    moved = position.copy()
    moved[variable] += step
    return float(moved[variable] - position[variable]), function(moved)


@dataclass(frozen=True)
class Scales:
    """Units in which variables, slopes and curvature are all of order 1 near one position."""

    steps: Floats
    variables: Floats
    functions: Floats
    slopes: Floats
    curvatures: Floats
    """Like `slopes`, by each variable and in the caller's units."""
    slope_noise: Floats
    """How far rounding may move each slope."""


def measure(
    differences: Differences, function: Function, position: Floats, values: Floats, objectives: int
) -> Scales | None:
    """The first `objectives` functions settle the variables' units."""
    sizes = differences.sizes(position)
    scales = _measure_at(differences, function, position, values, objectives, sizes)
    for _ in range(_MAX_GROWTHS):
        if scales is None:
            break
        # A variable that hardly moves anything may have a range far wider than the guess.
        effect = np.abs(scales.slopes) * sizes + np.abs(scales.curvatures) * sizes**2
        faint = (effect * _GROWTH < scales.functions[:, None]).all(axis=0)
        grown = np.minimum(sizes * _GROWTH, differences.upper - differences.lower)
        if not (faint & (grown > sizes)).any():
            break
        sizes = np.where(faint & (grown > sizes), grown, sizes)
        scales = _measure_at(differences, function, position, values, objectives, sizes) or scales
    return scales


def _measure_at(
    differences: Differences,
    function: Function,
    position: Floats,
    values: Floats,
    objectives: int,
    guess: Floats,
) -> Scales | None:
    steps = differences.steps(function, position, values, guess)
    fitted = differences.parabolas(function, position, values, steps)
    if fitted is None:
        return None
    slopes, curvatures = fitted
    slope_noise = round_off(position, values, slopes)[:, None] / steps
    curvatures = np.where(np.abs(curvatures) > 100 * slope_noise / steps, curvatures, 0.0)
    units = np.minimum(guess, 1e6 * steps)

    # A variable's unit is no longer than the distance over which it curves an objective by all
    # that the objective can still gain.
    rises, curves = np.abs(slopes[:objectives]), np.abs(curvatures[:objectives])
    reach = np.divide(rises, curves, out=np.full(rises.shape, np.inf), where=curves > 0)
    gains = (rises * np.minimum(reach, units)).sum(axis=1, keepdims=True)
    squares = np.divide(gains, curves, out=np.zeros(rises.shape), where=curves > 0).max(axis=0)
    units = np.where(squares > 0, np.clip(np.sqrt(squares), 1e-12 * units, units), units)

    sizes = (np.abs(slopes) * units + np.abs(curvatures) * units**2).max(axis=1)
    sizes = np.where(sizes > 0, sizes, np.where(values != 0, np.abs(values), 1.0))
    return Scales(steps, units, sizes, slopes, curvatures, slope_noise)
