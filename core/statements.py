"""Rounding a month's sums to whole minor units, such as cents, so that they still add up."""

from dataclasses import dataclass

import numpy as np

from fairfeeder.core.arrays import Floats, Ints

# ISO 4217: every other currency has two decimals.
_DECIMALS = {
    **dict.fromkeys(("BIF", "CLP", "DJF", "GNF", "ISK", "JPY", "KMF", "KRW", "PYG"), 0),
    **dict.fromkeys(("RWF", "UGX", "UYI", "VND", "VUV", "XAF", "XOF", "XPF"), 0),
    **dict.fromkeys(("BHD", "IQD", "JOD", "KWD", "LYD", "OMR", "TND"), 3),
    **dict.fromkeys(("CLF", "UYW"), 4),
}
_SIGNIFICANT = 6
"""Decimals of a minor unit. What lies beyond is round-off, and must not tip a sum."""


def currency_decimals(currency: str) -> int:
    return _DECIMALS.get(currency, 2)


def nearest_units(exact: Floats) -> Ints:
    """Halves go away from zero, as on a calculator."""
    exact = np.round(exact, _SIGNIFICANT)
    return (np.sign(exact) * np.floor(np.abs(exact) + 0.5)).astype(np.int64)


def apportion(exact: Floats, total: int | None = None) -> Ints:
    """Whole units that add up to `total`, by default the rounded sum, each within one of its own.

    Those that rounding moved furthest are moved back first (the largest remainder). A whole
    number, such as 0, stays as it is, and equal figures stay equal where the others allow it.
    """
    units = nearest_units(exact)
    total = int(nearest_units(exact.sum(keepdims=True))[0]) if total is None else total
    step, left = int(np.sign(total - units.sum())), abs(total - int(units.sum()))
    if not left:
        return units
    exact = np.round(exact, _SIGNIFICANT)
    remainder = step * (exact - units)
    order = np.lexsort((exact, -remainder))
    movable = order[remainder[order] > 0]
    passed_over: list[int] = []
    for equals in np.split(movable, np.flatnonzero(np.diff(exact[movable])) + 1):
        if len(equals) <= left:
            units[equals] += step
            left -= len(equals)
        else:
            passed_over += equals.tolist()
    units[passed_over[:left]] += step
    # Only a total that is itself over a unit from the sum leaves anything for the largest.
    units[np.abs(exact).argmax()] += total - units.sum()
    return units


@dataclass(frozen=True)
class RoundedMonth:
    """By member, in whole minor units: total = energy + tariff - rebate - reserve."""

    energy: Ints
    tariff: Ints
    rebate: Ints
    reserve: Ints
    total: Ints


def round_month(
    energy: Floats, tariff: Floats, rebate: Floats, reserve: Floats | float = 0.0
) -> RoundedMonth:
    """From exact sums by member, in minor units. The totals add up to the month's rounded sum.

    The other lines are rounded as a member would round them. The rebate, which nobody can work
    out alone, takes up the difference: at most two units, or three with a reserve.
    """
    total = apportion(energy + tariff - rebate - reserve)
    energy_units, tariff_units = nearest_units(energy), nearest_units(tariff)
    reserve_units = nearest_units(np.broadcast_to(reserve, energy.shape))
    rebate_units = energy_units + tariff_units - reserve_units - total
    return RoundedMonth(energy_units, tariff_units, rebate_units, reserve_units, total)
