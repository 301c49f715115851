"""How much of a recent forecast error is expected to last. Arrays are in kW, by aggregator."""

import numpy as np

from fairfeeder.core.arrays import Floats

WINDOW_MINUTES = 60
"""The recent error is the mean over this time."""
NO_POWER_KW = 1e-9
_DAWN_SHARE = 0.1
"""PV errors are relative to at least this share of the day's peak, as dawn foretells little."""


def fade(lead_hours: Floats | float, fade_hours: float) -> Floats:
    """The share of the recent error that is carried this far ahead."""
    return np.maximum(1 - lead_hours / fade_hours, 0)


def carried_demand_kw(expected: Floats, seen: Floats, planned: Floats) -> Floats:
    """The change in `planned` demand, after `seen` came where `expected` was forecast."""
    # A ratio above 2 says more about a forecast near zero than about the hours to come.
    growth = np.minimum(ratio(seen - expected, expected), 1)
    return growth * planned + np.maximum(seen - 2 * expected, 0)


def carried_pv_kw(expected: Floats, seen: Floats, planned: Floats, peak: Floats) -> Floats:
    growth = np.minimum(ratio(seen - expected, np.maximum(expected, _DAWN_SHARE * peak)), 1)
    return growth * planned


def ratio(top: Floats, bottom: Floats) -> Floats:
    return np.divide(top, bottom, out=np.zeros_like(top), where=bottom > NO_POWER_KW)
