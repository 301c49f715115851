"""How households answer a published price, and what they would have done without it."""

from dataclasses import replace

import numpy as np

from fairfeeder.core.arrays import Floats
from fairfeeder.core.market.terms import BACK_OFF_PRICE, Households, Rules
from fairfeeder.core.market.utilities import utility_of

# Dividing by less than this would magnify a meter's error more than twentyfold.
_LEAST_SHARE = 0.05


def pv_share(price: Floats) -> Floats:
    """The share of the available PV that runs."""
    return np.minimum(np.maximum(1.0 + price / BACK_OFF_PRICE, 0.0), 1.0)


def back_off_cost(available_kw: Floats, running_kw: Floats) -> Floats:
    """Money per hour."""
    backed_off = available_kw - running_kw
    share = np.divide(backed_off, available_kw, out=np.zeros_like(backed_off), where=backed_off > 0)
    return BACK_OFF_PRICE * backed_off * share / 2


def respond(households: Households, prices: Floats, rules: Rules) -> tuple[Floats, Floats]:
    """Each household's consumption and PV output, in kW, at its own price."""
    return utility_of(households, rules).consumption(prices), households.pv_kw * pv_share(prices)


def undo_response(
    forecast: Households, prices: Floats, rules: Rules, consumption_kw: Floats, pv_kw: Floats
) -> tuple[Floats, Floats]:
    """The demand and available PV behind these readings.

    The forecast stands where the price hid them (demand shed, PV curtailed), and for a household
    whose utility is given directly, since its consumption does not follow from its demand.
    """
    count = len(prices)
    unit = replace(forecast, demand_kw=np.ones(count), utility_a=None, utility_b=None)
    utility = utility_of(unit, rules)
    # At its choke price an S-shaped household may be anywhere on its jump.
    demand_share = utility.consumption(prices) * (prices < utility.choke_price - 1e-9)
    if forecast.utility_a is not None and forecast.utility_b is not None:
        demand_share *= np.isnan(forecast.utility_a + forecast.utility_b)
    return (
        _unscaled(consumption_kw, demand_share, forecast.demand_kw),
        _unscaled(pv_kw, pv_share(prices), forecast.pv_kw),
    )


def _unscaled(reading: Floats, share: Floats, forecast: Floats) -> Floats:
    kept = np.where(np.isnan(reading), np.nan, forecast)
    return np.divide(reading, share, out=kept, where=share >= _LEAST_SHARE)
