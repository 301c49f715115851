"""What the energy that a battery holds at the end of a horizon will save afterwards.

Without this a battery would end each plan empty. Told to end no emptier than it began, it would
stay full after one sunny day.
"""

import numpy as np

from fairfeeder.core.arrays import Floats, sums
from fairfeeder.core.devices.model import Devices, Needs, unmet_price
from fairfeeder.core.market.curtailment import import_tariff
from fairfeeder.core.market.terms import Rules

SLICES = 8
WAITING_PRICE = 1e-4
"""Per kWh and hour in a battery. At equal prices it is then used today, and not saved for ever."""
_LEVELS = 160
_DISCOUNT = 0.97
"""Of two equal savings the earlier one is surer, and is taken."""


def stored_worth(
    devices: Devices, hours: float, prices: Floats, net_kw: Floats, rules: Rules
) -> Floats:
    """Per kWh, slices by devices: for equal slices of a battery above its reserve, lowest first.

    `prices` and each home's `net_kw` without devices are for the time after the horizon, intervals
    first. With `e(v)` the stored energy that is worth at least `v` a kWh, going back in time gives

        e(v) = clip(e_later(v) + what saves more than v now - what costs less than v now, 0, usable)
    """
    worth, own = np.zeros((SLICES, len(devices))), devices.of_kind("battery")
    if not len(own):
        return worth
    rating, efficiency, wear = devices.power_kw[own], devices.efficiency[own], devices.wear[own]
    usable, home = (devices.capacity_kwh - devices.reserve_kwh)[own], devices.household[own]
    net_kw = net_kw[:, home] * rating / sums(home, rating, net_kw.shape[1])[home]
    tariff = import_tariff(rules)
    step = min(max(prices.max() + tariff, 0.0), unmet_price(rules)) / _LEVELS
    value = step * (np.arange(_LEVELS)[:, None] + 0.5)
    # The prices past which giving, or taking, a kWh of that value pays.
    selling, buying = value / efficiency + wear, value * efficiency
    energy_kwh = np.zeros(selling.shape)
    for price, home_kw in zip(prices[::-1], net_kw[::-1], strict=True):
        used_kw, spare_kw = np.clip(home_kw, 0, rating), np.clip(-home_kw, 0, rating)
        given_kw = np.where(price > selling, rating, used_kw * (price + tariff > selling))
        taken_kw = np.where(price + tariff < buying, rating, spare_kw * (price < buying))
        energy_kwh += hours * (given_kw / efficiency - taken_kw * efficiency)
        np.clip(energy_kwh, 0, usable, out=energy_kwh)
    filled = SLICES * energy_kwh / np.maximum(usable, 1e-9) - np.arange(SLICES)[:, None, None]
    worth[:, own] = _DISCOUNT * step * np.clip(filled, 0, 1).sum(axis=1)
    return worth


def worth_of_levels(devices: Devices, needs: Needs, levels_kwh: Floats) -> Floats:
    """Money, by device: for what it holds at the horizon's end, less the price of waiting."""
    if needs.worth is None:
        return np.zeros(len(devices))
    slice_kwh = np.nan_to_num(devices.capacity_kwh - devices.reserve_kwh) / len(needs.worth)
    above_kwh = levels_kwh[-1] - np.nan_to_num(devices.reserve_kwh)
    held_kwh = np.clip(above_kwh - np.arange(len(needs.worth))[:, None] * slice_kwh, 0, slice_kwh)
    waited_kwh = needs.interval_hours * levels_kwh.sum(axis=0) * devices.gives_back
    return (needs.worth * held_kwh).sum(axis=0) - WAITING_PRICE * waited_kwh
