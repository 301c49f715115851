"""The prices that a home is shown, which are those that it will be billed."""

from datetime import date

import numpy as np
import pyarrow as pa

from fairfeeder.core.arrays import Floats
from fairfeeder.flows.site.loading import Site
from fairfeeder.flows.steps.billing_terms import precedent, site_as_of
from fairfeeder.flows.steps.matrices import matrices
from fairfeeder.flows.steps.stored_plans import period_of
from fairfeeder.readers.timegrid import Period
from fairfeeder.storage.in_force import day_ahead_in_force, rows_in_force, standing_plans


def billed_prices(site: Site, day: date, household: str) -> tuple[Period, Floats] | None:
    """Per kWh and before the tariff, by interval. None if the day has no plan for the household."""
    day_ahead = day_ahead_in_force(site.store, day)
    own = day_ahead and day_ahead.read("roster", [("household", "=", household)])
    if day_ahead is None or not own:
        return None
    period, plans = period_of(day_ahead), standing_plans(site.store, day)
    prices, metrics = (
        pa.concat_tables(rows for _, rows in rows_in_force(plans, table))
        for table in ("prices", "metrics")
    )
    ruling, first = (
        matrices(rows, period, "aggregator", own["aggregator"].to_pylist(), "dlmp")[0][:, 0]
        for rows in (prices, day_ahead.read("prices"))
    )
    # An amendment to a plan that was since replaced may lack the aggregator.
    dlmp = np.where(np.isnan(ruling), first, ruling)
    is_optimal = np.array(metrics["status"].to_pylist()) == "optimal"
    billing = site_as_of(site, precedent(site, day_ahead)).settings.billing
    return period, billing.billed_price(dlmp, is_optimal, metrics["wholesale_price"].to_numpy())
