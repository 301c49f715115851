"""How much of its PV a household runs at a price.

With DLMP `c`, available PV `g` and output `v`, a household minimises, per hour,

    -c * v  +  BACK_OFF_PRICE * (g - v)**2 / (2 * g)  +  t * max(own use - v, 0)

Own use is its forecast demand plus its devices. The last term is there only if the tariff `t` falls
on import. The answer is `v = clip(own use, g * share(c), g * share(c + t))`, where `share` falls
from 1 to 0 as its price falls from 0 to `-BACK_OFF_PRICE`. So exported PV backs off once `c` is
negative, and PV that the home uses itself only once `c + t` is. With no controller, none does.
"""

from dataclasses import dataclass, replace

import numpy as np

from fairfeeder.core.arrays import Floats, Ints, sums
from fairfeeder.core.market.terms import BACK_OFF_PRICE, Households, Rules


@dataclass(frozen=True)
class Ramps:
    """Ranges of price over which curtailment grows in a line. Arrays are by ramp."""

    aggregator: Ints
    first_price: Floats
    last_price: Floats
    """The lower of the two."""
    kw_per_price: Floats


def import_tariff(rules: Rules) -> float:
    """The tariff that a household saves on each kWh of its own PV that it uses."""
    return rules.tariff if rules.tariff_on == "import" else 0.0


def pv_share(price: Floats) -> Floats:
    """The share of the available PV that runs, where a kWh of it is worth `price`."""
    return np.minimum(np.maximum(1.0 + price / BACK_OFF_PRICE, 0.0), 1.0)


def own_use_kw(households: Households) -> Floats:
    if households.device_kw is None:
        return households.demand_kw
    return np.maximum(households.demand_kw + households.device_kw, 0.0)


def pv_output_kw(households: Households, prices: Floats, rules: Rules) -> Floats:
    """By household, each at its own price."""
    if households.controlled is not None:
        prices = np.where(households.controlled, prices, 0.0)
    least_kw = households.pv_kw * pv_share(prices)
    if not (tariff := import_tariff(rules)):
        return least_kw
    return np.clip(own_use_kw(households), least_kw, households.pv_kw * pv_share(prices + tariff))


def curtailment_cost(households: Households, output_kw: Floats, rules: Rules) -> Floats:
    """Money per hour, by household: backing off, and the tariff on the import that this adds."""
    available_kw = households.pv_kw
    curtailed_kw = available_kw - output_kw
    share = np.divide(
        curtailed_kw, available_kw, out=np.zeros_like(curtailed_kw), where=curtailed_kw > 0
    )
    imported_kw = np.maximum(np.minimum(own_use_kw(households), available_kw) - output_kw, 0.0)
    return BACK_OFF_PRICE * curtailed_kw * share / 2 + import_tariff(rules) * imported_kw


def curtailment_ramps(households: Households, aggregator_pv_kw: Floats, rules: Rules) -> Ramps:
    """One for each aggregator with PV; with a tariff on import, up to two for each home with PV."""
    if households.controlled is not None:
        households = replace(households, pv_kw=households.pv_kw * households.controlled)
        aggregator_pv_kw = sums(households.aggregator, households.pv_kw, len(aggregator_pv_kw))
    if not (tariff := import_tariff(rules)):
        aggregator = aggregator_pv_kw.nonzero()[0]
        first_price = np.zeros(len(aggregator))
        slope = aggregator_pv_kw[aggregator] / BACK_OFF_PRICE
        return Ramps(aggregator, first_price, first_price - BACK_OFF_PRICE, slope)
    homes = households.pv_kw.nonzero()[0]
    pv_kw = households.pv_kw[homes]
    exported_share = np.maximum(pv_kw - own_use_kw(households)[homes], 0.0) / pv_kw
    export_ends = -BACK_OFF_PRICE * exported_share
    first_price = np.concatenate([np.zeros(len(homes)), export_ends - tariff])
    last_price = np.concatenate([export_ends, np.full(len(homes), -BACK_OFF_PRICE - tariff)])
    used = first_price > last_price
    return Ramps(
        np.tile(households.aggregator[homes], 2)[used],
        first_price[used],
        last_price[used],
        np.tile(pv_kw / BACK_OFF_PRICE, 2)[used],
    )
