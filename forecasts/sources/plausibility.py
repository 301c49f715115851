"""Warnings about values that are valid but probably not what they seem."""

import numpy as np

from fairfeeder.core.arrays import Floats
from fairfeeder.forecasts.sources.base import Role
from fairfeeder.readers.series.units import Unit
from fairfeeder.readers.timegrid import Period

# Homes average 0.1 to 5 kW and roofs peak at 0.3 to 30 kW: a factor of 1,000 lands outside these.
_DEMAND_KW = (0.01, 80.0)
_PV_PEAK_KW = (0.03, 200.0)
_SHARE_OF_RETAIL = (1 / 200, 20.0)
_TELLING_HOURS = 20
"""Over less time than this, small values may just be the night."""
_SAMPLE = 64
_ROUND_OFF = 1e-9
_PLACEHOLDERS = (-999, -9999, -99999, 9999, 99999)


def implausible(values: Floats, period: Period, unit: Unit, role: Role) -> str | None:
    values = values[:, :: max(1, values.shape[1] // _SAMPLE)]
    known = ~np.isnan(values)
    sizes = np.abs(np.where(known, values, 0))
    peaks = sizes.max(axis=0, initial=0)
    active = peaks > 0
    if not active.any():
        return None
    means = sizes.sum(axis=0)[active] / known.sum(axis=0)[active]
    long_enough = known.any(axis=1).sum() * period.hours >= _TELLING_HOURS

    if unit.kind == "energy" and len(values) >= 12:
        change = np.diff(values[:, active], axis=0)
        # A roof's register stands still for most of a day, and a dead meter's for all of it.
        rises = (change > _ROUND_OFF).mean(axis=0).max()
        if not (change < -_ROUND_OFF).any() and rises > (0.2 if long_enough else 0.5):
            return (
                "the values only ever rise, as a meter's register does. "
                "They were read as the energy of each interval; give differences, not totals."
            )
    if role.quantity == "price":
        written = values[known] / unit.scale
        if (marked := np.isin(written.round(6), _PLACEHOLDERS)).any():
            return f"a price of {written[marked][0]:g} may stand for a missing one."
        low, high = (share * role.context.retail_price for share in _SHARE_OF_RETAIL)
        size = peaks[0] if peaks[0] < low else float(np.median(sizes[known]))
        too_small, what = peaks[0] < low, f"prices are about {size:.3g} per kWh"
    else:
        low, high = _DEMAND_KW if role.quantity == "demand" else _PV_PEAK_KW
        size = float(np.median(means if role.quantity == "demand" else peaks[active]))
        verb = "uses" if role.quantity == "demand" else "generates at most"
        too_small, what = size < low, f"a typical household {verb} {size:.3g} kW"
    if size > high or (too_small and long_enough):
        return (
            f"{what}, which is implausible: about 1,000 times too "
            f"{'small' if too_small else 'large'}. Check that the unit is {unit.label}."
        )
    return None
