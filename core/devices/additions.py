"""How the budget's and fairness's part of the prices is carried from one pass to the next."""

import numpy as np

from fairfeeder.core.arrays import Bools, Floats
from fairfeeder.core.devices.model import unmet_price
from fairfeeder.core.market.terms import Rules

_LEAST_SHARE = 0.02


def felt(additions: Floats, import_slopes: Floats, rules: Rules) -> Floats:
    """What of these additions can move a device. Arrays are intervals by aggregators.

    Under a fixed supply, the price of energy takes up whatever is added to all prices alike. And
    past the price of unmet energy, a device has already done all that it can.
    """
    if rules.supply.mode != "market":
        alike = np.median(additions / import_slopes, axis=1, keepdims=True)
        additions = additions - alike * import_slopes
    return np.clip(additions, -unmet_price(rules), unmet_price(rules))


class Relaxation:
    """Aitken's method, interval by interval: the secant gives the share of each step to take.

    A whole step overshoots wherever devices answer an addition by removing its cause.
    """

    def __init__(self, additions: Floats, rules: Rules) -> None:
        self._additions, self._rules = additions, rules
        self._share = np.where(additions.any(axis=1), 0.7, 1.0)
        self._last_step: Floats | None = None

    def towards(self, found: Floats, import_slopes: Floats, known: Bools) -> Floats:
        """The next pass's additions. Those of an interval that is not `known` stay."""
        step = (felt(found, import_slopes, self._rules) - self._additions) * known[:, None]
        if (last := self._last_step) is not None:
            change = step - last
            secant = -(last * change).sum(axis=1) / np.maximum((change**2).sum(axis=1), 1e-300)
            # Where the step did not shrink, the secant says nothing but that it was too short.
            self._share = np.clip(
                self._share * np.where(secant > 0, secant, 2.0), _LEAST_SHARE, 1.0
            )
            self._share[~last.any(axis=1)] = 0.5
        self._last_step = step
        self._additions = self._additions + self._share[:, None] * step
        return self._additions
