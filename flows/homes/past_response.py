"""Past readings without their response to prices, for forecasts to be made from.

A forecast is of demand at the retail price and of available PV. Made from the meters of homes that
respond, it would take yesterday's curtailment for a dull noon, and plan none for tomorrow.
"""

from dataclasses import dataclass, replace
from datetime import date, datetime, timedelta

import numpy as np
import pyarrow as pa

from fairfeeder.core.arrays import Floats
from fairfeeder.core.market.response import undo_response
from fairfeeder.core.market.terms import Households
from fairfeeder.flows.site.loading import Site
from fairfeeder.flows.stored.matrices import matrices, positions
from fairfeeder.forecasts.agents import agent_parameters
from fairfeeder.forecasts.households import Roster
from fairfeeder.forecasts.interface import Quantity, Reading, Source
from fairfeeder.readers.timegrid import Period, delivery_day
from fairfeeder.storage.in_force import day_ahead_in_force, rows_in_force, standing_plans
from fairfeeder.storage.store import StoreError


@dataclass(frozen=True)
class _Offered:
    """A planned day: each household's price in force, or NaN if it had none, and its forecast."""

    period: Period
    prices: Floats
    agents: list[Households]


class PastPrices:
    """What a site's store says that its households were offered, read once for each day."""

    def __init__(self, site: Site, roster: Roster) -> None:
        self._site, self._roster = site, roster
        self._days: dict[date, _Offered | None] = {}

    def undone(self, quantity: Quantity, reading: Reading) -> Reading:
        period, values, warnings = reading.period, reading.values.copy(), reading.warnings
        rules, first = self._site.settings.rules(), self._site.day_of(period.start)
        unread = np.full(values.shape[1], np.nan)
        for offset in range((self._site.day_of(period.end) - first).days + 1):
            day = first + timedelta(offset)
            try:
                offered = self._offered(day)
            except StoreError as error:
                warnings += (f"The readings of {day} keep their response to prices. {error}",)
                continue
            if offered is None:
                continue
            places = (period.edges[:-1] - offered.period.first_second) // offered.period.seconds
            for row in np.flatnonzero((places >= 0) & (places < len(offered.period))).tolist():
                prices, agents = offered.prices[places[row]], offered.agents[places[row]]
                metered = (unread, values[row]) if quantity == "pv" else (values[row], unread)
                both = undo_response(agents, np.nan_to_num(prices), rules, *metered)
                np.copyto(values[row], both[quantity == "pv"], where=~np.isnan(prices))
        return replace(reading, values=values, warnings=warnings)

    def _offered(self, day: date) -> _Offered | None:
        if day not in self._days:
            self._days[day] = self._read(day)
        return self._days[day]

    def _read(self, day: date) -> _Offered | None:
        store, names = self._site.store, self._roster.households
        plan = day_ahead_in_force(store, day)
        if plan is None:
            return None
        period = delivery_day(day, plan.record.timezone, plan.record.interval_minutes)
        roster = plan.read("roster")
        aggregators = roster["aggregator"].unique().to_pylist()
        ruling = [rows for _, rows in rows_in_force(standing_plans(store, day), "prices")]
        (dlmp,) = matrices(pa.concat_tables(ruling), period, "aggregator", aggregators, "dlmp")
        prices, places = (
            np.full((len(period), len(names)), np.nan),
            positions(roster["household"], names),
        )
        owners = positions(roster["aggregator"], aggregators)
        prices[:, places[places >= 0]] = self._site.settings.billing.capped(dlmp)[
            :, owners[places >= 0]
        ]
        forecast = matrices(
            plan.read("forecasts"), period, "household", names, "demand_kw", "pv_kw"
        )
        demand, pv = np.nan_to_num(forecast)
        elasticity = self._site.settings.market.elasticity
        return _Offered(period, prices, agent_parameters(self._roster, demand, pv, elasticity))


@dataclass(frozen=True)
class WithoutResponse:
    """A source of readings, with the response to the prices in force undone."""

    source: Source
    quantity: Quantity
    prices: PastPrices

    def read(self, period: Period, as_of: datetime) -> Reading:
        return self.prices.undone(self.quantity, self.source.read(period, as_of))

    def fingerprint(self) -> str:
        return self.source.fingerprint()
