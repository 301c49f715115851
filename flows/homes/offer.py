"""What a home is offered: the price that it will be billed, and its limits.

Bills, pages, controllers, checks and simulated homes all take it from here.
"""

from collections.abc import Sequence
from dataclasses import dataclass, fields

import numpy as np

from fairfeeder.core.arrays import Bools, Floats, Ints
from fairfeeder.flows.site.billing import BillingSettings
from fairfeeder.flows.stored.plan import Interval
from fairfeeder.flows.stored.recall import period_of, recall_limits
from fairfeeder.storage.in_force import Overlay
from fairfeeder.storage.matrices import matrices


@dataclass(frozen=True)
class Offer:
    """By household, with the intervals first if there are several. A limit of NaN is none."""

    price: Floats
    """Per kWh, before the tariff."""
    device_limit_kw: Floats
    import_limit_kw: Floats
    export_limit_kw: Floats

    @classmethod
    def unlimited(cls, price: Floats) -> Offer:
        return cls(price, *np.full((3, *price.shape), np.nan))

    def __getitem__(self, part: int | tuple[slice, int]) -> Offer:
        return Offer(*(getattr(self, field.name)[part] for field in fields(self)))


def offer_in(interval: Interval) -> Offer:
    """What homes go by in one interval. Limits count only where the site's homes keep to them."""
    market = interval.market
    price = offered_prices([interval], market.site.settings.billing, market.roster.aggregator)[0]
    if not market.site.settings.homes_keep_to_envelopes:
        return Offer.unlimited(price)
    limits = interval.envelop()
    return Offer(price, limits.device_limit_kw, limits.import_limit_kw, limits.export_limit_kw)


def offered_prices(
    intervals: Sequence[Interval],
    billing: BillingSettings,
    paying: Ints,
    at_wholesale: Bools | None = None,
) -> Floats:
    """Intervals by households, each of which pays the prices of the aggregator in `paying`."""
    dlmp = np.array([interval.publish().dlmp for interval in intervals])
    is_optimal = np.array([[interval.published.status == "optimal"] for interval in intervals])
    if at_wholesale is not None:
        is_optimal &= ~at_wholesale[:, None]
    wholesale = np.array([[interval.wholesale_price] for interval in intervals])
    return billing.billed_price(dlmp[:, paying], is_optimal, wholesale)


def stored_offer(
    plans: Overlay,
    billing: BillingSettings,
    households: Sequence[str],
    paying: Sequence[str | None],
) -> Offer:
    """The whole day as it is published. The price is NaN for a home that pays no aggregator's."""
    period, metrics = period_of(plans.plans[0]), plans.read("metrics")
    aggregators, places = np.unique([name or "" for name in paying], return_inverse=True)
    (dlmp,) = matrices(plans.read("prices"), period, "aggregator", aggregators.tolist(), "dlmp")
    is_optimal = np.array(metrics["status"].to_pylist())[:, None] == "optimal"
    is_optimal &= ~billing.at_wholesale(plans.plans[0].record, period)[:, None]
    price = billing.billed_price(dlmp, is_optimal, metrics["wholesale_price"].to_numpy()[:, None])
    price = np.where(aggregators == "", np.nan, price)[:, places]
    return Offer(price, *recall_limits(plans, period, households))
