"""How the budget's and fairness's part of the prices is carried from one pass to the next.

Devices answer an addition by removing its cause, so a whole step to the additions that the last
clearings found overshoots. Mostly, a share of the step is enough. Where an aggregator's addition
follows its own power steeply, as on the `households` basis, the program is told that slope instead.
"""

from collections.abc import Sequence

import numpy as np

from fairfeeder.core.arrays import Bools, Floats
from fairfeeder.core.devices.model import unmet_price
from fairfeeder.core.market.results import Clearing
from fairfeeder.core.market.terms import Rules

_LEAST_SHARE = 0.02
# An interval whose share falls below this is given slopes.
_STUBBORN = 0.25
# Each slope is a row of the program, whose time grows with the cube of their number.
_MOST_SLOPES = 1200
# What is kept of a slope that the last pass did not bear out.
_MEMORY = 0.7
# In kW: across less than this, a change in an addition is a jump and not a slope.
_LEAST_MOVE_KW = 0.02


def additions_in(clearings: Sequence[Clearing], shape: tuple[int, ...]) -> Floats:
    """Intervals by aggregators; 0 past the clearings, and where one is not optimal."""
    additions = np.zeros(shape)
    for interval, clearing in enumerate(clearings):
        if clearing.status == "optimal":
            additions[interval] = clearing.components["budget"] + clearing.components["fairness"]
    return additions


class Additions:
    """`values + slopes * (power - power_kw)` is added to each price: intervals by aggregators."""

    def __init__(self, values: Floats, import_slopes: Floats, rules: Rules) -> None:
        self._rules = rules
        self.values = self.felt(values, import_slopes)
        self.slopes, self.power_kw = np.zeros((2, *values.shape))
        self._share = np.ones(len(values))
        self._stubborn = np.zeros(len(values), bool)
        self._last: tuple[Floats, Floats] | None = None

    def felt(self, additions: Floats, import_slopes: Floats) -> Floats:
        """What of these additions can move a device.

        Under a fixed supply, the price of energy takes up whatever is added to all prices alike.
        And past the price of unmet energy, a device has already done all that it can.
        """
        if self._rules.supply.mode != "market":
            alike = np.median(additions / import_slopes, axis=1, keepdims=True)
            additions = additions - alike * import_slopes
        return np.clip(additions, -unmet_price(self._rules), unmet_price(self._rules))

    def learn(self, found: Floats, power_kw: Floats, import_slopes: Floats, known: Bools) -> None:
        """From the additions that clearings found at this power, in the `known` intervals."""
        found = np.where(known[:, None], self.felt(found, import_slopes), self.values)
        step = found - self.values
        if self._last is None:
            wanted = found.any(axis=1) & (self._rules.fairness.basis == "households")
            # A first guess: an addition is undone by moving as much as aggregators typically take.
            change, moved_kw = found, 2 * np.abs(power_kw).mean(axis=1, keepdims=True) + 0 * found
        else:
            self._follow_secant(self._last[1], step)
            wanted = (self._share < _STUBBORN) & step.any(axis=1)
            change, moved_kw = found - self._last[0], power_kw - self.power_kw
        room = _MOST_SLOPES // found.shape[1] - np.count_nonzero(self._stubborn)
        waiting = np.flatnonzero(wanted & ~self._stubborn)
        self._stubborn[waiting[np.argsort(-np.abs(step[waiting]).max(axis=1))[:room]]] = True

        moved = np.maximum(np.linalg.norm(moved_kw, axis=1, keepdims=True), _LEAST_MOVE_KW)
        # An aggregator that hardly moved owes its change to the others, and is not that steep.
        steepness = np.abs(change) / np.maximum(np.abs(moved_kw), 0.3 * moved)
        self.slopes = np.maximum(_MEMORY * self.slopes, steepness) * self._stubborn[:, None]
        self.values = self.values + np.where(self._stubborn, 1.0, self._share)[:, None] * step
        self.power_kw, self._last = power_kw, (found, step)

    def _follow_secant(self, last: Floats, step: Floats) -> None:
        """Aitken's method, interval by interval."""
        change = step - last
        secant = -(last * change).sum(axis=1) / np.maximum((change**2).sum(axis=1), 1e-300)
        # Where the step did not shrink, the secant says only that the last was too short.
        self._share = np.clip(self._share * np.where(secant > 0, secant, 2.0), _LEAST_SHARE, 1.0)
        self._share[~last.any(axis=1)] = 0.5
