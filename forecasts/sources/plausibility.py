"""Warnings about values that are valid but probably not what they seem."""

import numpy as np

from fairfeeder.core.arrays import Floats
from fairfeeder.core.messages import listed, listed_in_quotes
from fairfeeder.forecasts.sources.base import Role
from fairfeeder.readers.meters.registers import MOST_KW_OF_A_HOME
from fairfeeder.readers.series.parts import Part
from fairfeeder.readers.series.units import Unit
from fairfeeder.readers.timegrid import DAY, HOUR, Period, wall_clock

# Homes average 0.1 to 5 kW and roofs peak at 0.3 to 30 kW: a factor of 1,000 lands outside these.
_DEMAND_KW = (0.01, 80.0)
_PV_PEAK_KW = (0.03, 200.0)
_SHARE_OF_RETAIL = (1 / 200, 20.0)
_TELLING_HOURS = 20
"""Over less time than this, small values may just be the night."""
_SAMPLE = 64
_RARE_READINGS = 3
_TIMES_THE_USUAL = 10
_PLACEHOLDERS = (-999, -9999, -99999, 9999, 99999)


def highest_plausible(sizes: Floats) -> Floats:
    """By meter, in kW, from some days of its readings without their signs.

    A works that often draws 300 kW may draw 600. A meter that is stuck repeats one value, so each
    value counts once.
    """
    limits = np.full(sizes.shape[1], MOST_KW_OF_A_HOME)
    highest = np.fmax.reduce(sizes, initial=0)
    homes = highest[(highest > 0) & (highest <= MOST_KW_OF_A_HOME)]
    for meter in np.flatnonzero(highest > MOST_KW_OF_A_HOME).tolist():
        distinct = np.unique(sizes[sizes[:, meter] > 0, meter])
        usual = distinct[max(len(distinct) - 1 - max(_RARE_READINGS, len(distinct) // 50), 0)]
        is_placeholder = len(distinct) == 1 and len(homes) and usual > 1000 * np.median(homes)
        limits[meter] = max(limits[meter], 0 if is_placeholder else _TIMES_THE_USUAL * usual)
    return limits


def implausible(values: Floats, period: Period, part: Part, role: Role) -> list[str]:
    doubts = [_of_size(values, period, part.unit, role)] if role.names is None else []
    if role.quantity == "price":
        doubts.append(_days_of_zeros(values[:, 0], period))
    if role.quantity == "grid" and part.longest < DAY - HOUR:  # A day's total shows no night.
        doubts.append(_reversed(values, period, role))
    return list(filter(None, doubts))


def _days_of_zeros(prices: Floats, period: Period) -> str | None:
    if (prices == 0).sum() * period.hours < _TELLING_HOURS:
        return None
    _, firsts, day = np.unique(wall_clock(period.edges[:-1], period.timezone) // DAY, True, True)
    zeros, others = np.bincount(day, prices == 0), np.bincount(day, np.abs(prices) > 0)
    days = firsts[(zeros * period.hours >= _TELLING_HOURS) & (others == 0)]
    if not len(days):
        return None
    return (
        f"every price of {listed(period.label(at)[:10] for at in days)} is exactly 0. Some "
        "publishers write zeros for prices that are not yet known: check them."
    )


def _reversed(net_kw: Floats, period: Period, role: Role) -> str | None:
    night = net_kw[wall_clock(period.edges[:-1], period.timezone) % DAY < 4 * HOUR]
    if len(night) * period.hours < 3:
        return None
    chosen = np.flatnonzero((night < 0).mean(axis=0) > 0.9)
    if not len(chosen):
        return None
    return (
        f"{listed_in_quotes(role.households[at] for at in chosen)} would be exporting all night. "
        "If the file counts export as positive, name its column with `export_column`."
    )


def _of_size(values: Floats, period: Period, unit: Unit, role: Role) -> str | None:
    values = values[:, :: max(1, values.shape[1] // _SAMPLE)]
    known = ~np.isnan(values)
    sizes = np.abs(np.where(known, values, 0))
    peaks = sizes.max(axis=0, initial=0)
    active = peaks > 0
    if not active.any():
        return None
    means = sizes.sum(axis=0)[active] / known.sum(axis=0)[active]
    long_enough = known.any(axis=1).sum() * period.hours >= _TELLING_HOURS

    if role.quantity == "price":
        written = values[known] / unit.scale
        if (marked := np.isin(written.round(6), _PLACEHOLDERS)).any():
            return f"a price of {written[marked][0]:g} may stand for a missing one."
        low, high = (share * role.context.retail_price for share in _SHARE_OF_RETAIL)
        size = peaks[0] if peaks[0] < low else float(np.median(sizes[known]))
        too_small, what = peaks[0] < low, f"prices are about {size:.3g} per kWh"
    else:
        low, high = _PV_PEAK_KW if role.quantity == "pv" else _DEMAND_KW
        size = float(np.median(peaks[active] if role.quantity == "pv" else means))
        verb = "generates at most" if role.quantity == "pv" else "uses"
        too_small, what = size < low, f"a typical household {verb} {size:.3g} kW"
    if size > high or (too_small and long_enough):
        return (
            f"{what}, which is implausible: about 1,000 times too "
            f"{'small' if too_small else 'large'}. Check that the unit is {unit.label}."
        )
    return None
