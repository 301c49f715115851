"""Mehrotra's predictor-corrector method for a `DeviceProgram`, with rows that couple its homes.

A general solver takes the same steps, but does not know that the homes meet only in a few rows.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fairfeeder.core.arrays import Floats, largest, smallest, sums
from fairfeeder.core.devices.newton import Coupling, NewtonSystem
from fairfeeder.core.devices.program import DeviceProgram, Variables

# The mean product of a bound's slack and its multiplier at which to stop, in usual prices times kW.
_LAST_GAP = 1e-10
# A search that has not ended after the bold steps is going in circles, and goes on cautiously.
_BOLD_STEPS, _MAX_STEPS = 40, 140
# In usual prices times kW. From a smaller one, the first steps jam against the bounds.
_FIRST_GAP = 5.0
# The same near an earlier solution, and the curvature that holds the start to that.
_NEAR_GAP, _HOLD = 3e-3, 1.0
_TO_BOUNDARY, _CAUTIOUSLY = 0.9995, 0.9
# Levels have no curvature. This much, in the steps alone, keeps the band well conditioned.
_LEAST_CURVATURE = 1e-8
# Of the rows and of the gradient, at the end.
_LAST_RESIDUAL = 1e-7
_STALLED, _STALLED_RESIDUAL = 0.8, 2e-6


@dataclass(frozen=True)
class Solution:
    x: Floats
    """The program's own variables."""
    y: Floats
    """The multipliers of the homes' rows."""
    multipliers: Floats
    """By coupling row."""
    power_kw: Floats
    prices: Floats
    """These two are intervals by aggregators, and the prices include the coupling rows' part."""
    steps: int
    converged: bool


def solve(
    program: DeviceProgram,
    prices: Floats,
    usual_price: float,
    others: Sequence[Variables] = (),
    coupling: Coupling | None = None,
    near: Solution | None = None,
) -> Solution:
    """`prices` are intervals by aggregators. `others` are variables outside the homes' rows.

    `near` solves the same program at other prices. Its multipliers are for this coupling's rows.
    """
    shape = len(prices), prices.shape[1]
    coupling = coupling or Coupling(np.zeros(0, int), np.zeros((0, shape[1])), *np.zeros((2, 0)))
    variables = Variables.joined([program.variables, *others])
    system = NewtonSystem(program, variables, shape, coupling)
    by_cell = np.concatenate([prices.ravel(), np.zeros(len(coupling.target))])
    cost = variables.cost + variables.sign * by_cell[variables.cell]
    search = _Search(system, variables, cost, program.target, coupling, usual_price)
    if near is not None:
        search.start_near(near, variables.upper)
    steps = 0
    while steps < _MAX_STEPS and len(cost) and not search.done():
        search.step(is_cautious=steps >= _BOLD_STEPS)
        steps += 1
    x, count = np.minimum(search.slack[0], variables.upper), len(program.variables.upper)
    return Solution(
        x[:count],
        search.y,
        search.multipliers,
        sums(variables.cell, variables.sign * x, prices.size)[: prices.size].reshape(shape),
        prices + system.premiums(search.multipliers).reshape(shape),
        steps,
        steps < _MAX_STEPS and largest(np.abs(system.rows(x)[0] - program.target)) < 1e-5,
    )


class _Search:
    """The iterate. `slack` and `dual` have a row for the lower bounds and one for the upper."""

    def __init__(
        self,
        system: NewtonSystem,
        variables: Variables,
        cost: Floats,
        target: Floats,
        coupling: Coupling,
        usual_price: float,
    ) -> None:
        self._system, self._cost, self._curvature = system, cost, variables.curvature
        self._target, self._coupling, self._usual_price = target, coupling, usual_price
        self._step_curvature = variables.curvature + _LEAST_CURVATURE * usual_price
        gap, self._gap = _FIRST_GAP * usual_price, np.inf
        self.slack = _centred(cost, self._step_curvature, variables.upper, gap)
        self.dual = gap / self.slack
        self.y: Floats = np.zeros(len(target))
        self.multipliers: Floats = np.zeros(len(coupling.target))

    def start_near(self, near: Solution, upper: Floats) -> None:
        """Start from that solution, drawn back from the bounds so that it can move again."""
        self.y, self.multipliers = near.y.copy(), near.multipliers.copy()
        cost = self._cost + self._system.columns(self.y, self.multipliers)
        curvature, count, hold = self._step_curvature.copy(), len(near.x), _HOLD * self._usual_price
        cost[:count] -= hold * near.x
        curvature[:count] += hold
        self.slack = _centred(cost, curvature, upper, _NEAR_GAP * self._usual_price)
        self.dual = _NEAR_GAP * self._usual_price / self.slack

    def done(self) -> bool:
        """Also works out the residuals, which the next step removes."""
        x, coupling = self.slack[0], self._coupling
        self._gradient = self._system.columns(self.y, self.multipliers)
        self._gradient += self._cost + self._curvature * x
        homes, coupled = self._system.rows(x)
        self._home_excess = homes - self._target
        self._coupled_excess = coupled - coupling.softness * self.multipliers - coupling.target
        before, self._gap = self._gap, float(np.vdot(self.slack, self.dual)) / self.slack.size
        if self._gap > _LAST_GAP * self._usual_price:
            return False
        residual = max(
            largest(np.abs(self._home_excess)),
            largest(np.abs(self._coupled_excess)),
            largest(np.abs(self._gradient - self.dual[0] + self.dual[1])) / self._usual_price,
        )
        # A row that leaves its variables no room keeps a trace of a residual, and may stall.
        if residual <= _STALLED_RESIDUAL and self._gap > _STALLED * before:
            return True
        last_gap = _LAST_GAP if residual <= _LAST_RESIDUAL else 1e-4 * _LAST_GAP
        return self._gap <= last_gap * self._usual_price

    def step(self, is_cautious: bool) -> None:
        """A cautious step keeps well off the bounds, and is as long for `x` as for the duals.

        With curvature, steps of two lengths can undo each other's gain in the gradient for ever.
        """
        inverse = 1.0 / self.slack
        stiffness = self.dual * inverse
        self._diagonal = 1.0 / (self._step_curvature + stiffness[0] + stiffness[1])
        self._system.factorise(self._diagonal)

        # The predictor aims at a gap of 0. Changes are relative: `d slack / slack` and so on.
        change = self._direction(self._gradient)[0]
        slack_rate = inverse * change
        slack_rate[1] *= -1.0
        dual_rate = -1.0 - slack_rate
        primal, dual = _reach(slack_rate, 1.0), _reach(dual_rate, 1.0)
        products = self.slack * self.dual
        second_order = slack_rate * dual_rate
        left = np.vdot(products, (1 + primal * slack_rate) * (1 + dual * dual_rate)) / products.size
        aim = self._gap * min(left / self._gap, 1.0) ** 3

        pull = aim * inverse - self.dual * second_order
        change, y, multipliers = self._direction(self._gradient - pull[0] + pull[1])
        slack_rate = inverse * change
        slack_rate[1] *= -1.0
        dual_rate = pull / self.dual - 1.0 - slack_rate
        primal, dual = _reach(slack_rate, _TO_BOUNDARY), _reach(dual_rate, _TO_BOUNDARY)
        if is_cautious:
            primal = dual = min(_reach(slack_rate, _CAUTIOUSLY), _reach(dual_rate, _CAUTIOUSLY))
        self.slack *= 1.0 + primal * slack_rate
        self.dual *= 1.0 + dual * dual_rate
        self.y += dual * y
        self.multipliers += dual * multipliers

    def _direction(self, gradient: Floats) -> tuple[Floats, Floats, Floats]:
        """The change in the variables and in both kinds of multiplier."""
        homes, coupled = self._system.rows(self._diagonal * gradient)
        y, multipliers = self._system.solve(
            self._home_excess - homes, self._coupled_excess - coupled
        )
        return -self._diagonal * (gradient + self._system.columns(y, multipliers)), y, multipliers


def _reach(rates: Floats, share: float) -> float:
    """The longest step, up to 1, that goes this share of the way to where anything reaches 0."""
    return share / max(-smallest(rates.reshape(-1)), share)


def _centred(cost: Floats, curvature: Floats, upper: Floats, gap: float) -> Floats:
    """Slacks near where each variable would rest, with no rows, between barriers of this weight."""
    # From either bound, the slack `s` solves `slope + curvature * s = gap / s`.
    slope = np.array([cost, -(cost + curvature * upper)])
    root = np.sqrt(slope**2 + 4 * curvature * gap) + np.abs(slope)
    slack = np.minimum(np.where(slope > 0, 2 * gap / root, root / (2 * curvature)), upper / 2)
    return np.where(
        slack[0] <= slack[1], [slack[0], upper - slack[0]], [upper - slack[1], slack[1]]
    )
