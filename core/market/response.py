"""How households answer a published price, and what they would have done without it."""

from dataclasses import replace

import numpy as np

from fairfeeder.core.arrays import Floats
from fairfeeder.core.market.curtailment import import_tariff, own_use_kw, pv_output_kw, pv_share
from fairfeeder.core.market.terms import Households, Rules
from fairfeeder.core.market.utilities import utility_of

# Dividing by less than this would magnify a meter's error more than twentyfold.
_LEAST_SHARE = 0.05
# Per kWh: a stored price this near a choke price is at it.
_AT_CHOKE = 1e-9
# PV within this share of a home's own use counts as following it: two meters never quite agree.
_FOLLOWING = 0.05


def respond(households: Households, prices: Floats, rules: Rules) -> tuple[Floats, Floats]:
    """Each household's consumption and PV output, in kW, at its own price."""
    consumption_kw = utility_of(households, rules).consumption(prices)
    return consumption_kw, pv_output_kw(households, prices, rules)


def undo_response(
    forecast: Households, prices: Floats, rules: Rules, consumption_kw: Floats, pv_kw: Floats
) -> tuple[Floats, Floats]:
    """The demand and available PV behind these readings.

    The forecast stands where the price hid them (demand shed, PV curtailed), and for a household
    whose utility is given directly, since its consumption does not follow from its demand.
    Consumption is without the devices, and is NaN where it was not read.
    """
    count = len(prices)
    unit = replace(forecast, demand_kw=np.ones(count), utility_a=None, utility_b=None)
    utility = utility_of(unit, rules)
    # At its choke price an S-shaped household may be anywhere on its jump.
    demand_share = utility.consumption(prices) * (prices < utility.choke_price - _AT_CHOKE)
    if forecast.utility_a is not None and forecast.utility_b is not None:
        demand_share *= np.isnan(forecast.utility_a + forecast.utility_b)
    demand_kw = _unscaled(consumption_kw, demand_share, forecast.demand_kw)
    prices = np.where(forecast.has_controller, prices, 0.0)
    if tariff := import_tariff(rules):
        return demand_kw, _available_pv_kw(
            replace(forecast, demand_kw=demand_kw), prices, tariff, pv_kw
        )
    return demand_kw, _unscaled(pv_kw, pv_share(prices), forecast.pv_kw)


def _available_pv_kw(homes: Households, prices: Floats, tariff: float, output_kw: Floats) -> Floats:
    """Solve `v = clip(own use, g * share(c), g * share(c + t))` for `g`.

    Output that follows the home's own use only bounds `g`, and the forecast picks within them.
    """
    count, own_kw = len(prices), own_use_kw(homes)
    least_kw = _unscaled(output_kw, pv_share(prices + tariff), np.zeros(count))
    most_kw = _unscaled(output_kw, pv_share(prices), np.full(count, np.inf))
    importing = (output_kw < (1 - _FOLLOWING) * own_kw) & (
        pv_share(prices + tariff) >= _LEAST_SHARE
    )
    exporting = (output_kw > (1 + _FOLLOWING) * own_kw) & np.isfinite(most_kw)
    return np.select(
        [importing, exporting], [least_kw, most_kw], np.clip(homes.pv_kw, least_kw, most_kw)
    )


def _unscaled(reading: Floats, share: Floats, forecast: Floats) -> Floats:
    kept = np.where(np.isnan(reading), np.nan, forecast)
    return np.divide(reading, share, out=kept, where=share >= _LEAST_SHARE)
