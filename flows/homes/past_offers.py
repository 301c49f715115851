"""Past readings without their response to what the store says that the homes were offered."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from datetime import date, datetime, timedelta

import numpy as np

from fairfeeder.core.market.terms import Households
from fairfeeder.flows.homes.live_offers import export_limits_kw
from fairfeeder.flows.homes.offer import Offer, stored_offer
from fairfeeder.flows.homes.response import HomeResponse
from fairfeeder.flows.site.loading import Site
from fairfeeder.flows.stored.recall import period_of
from fairfeeder.forecasts.agents import agent_parameters
from fairfeeder.forecasts.households import Roster
from fairfeeder.forecasts.interface import Quantity, Reading, Source
from fairfeeder.readers.timegrid import Period
from fairfeeder.storage.disk import StoreError
from fairfeeder.storage.in_force import Overlay
from fairfeeder.storage.matrices import matrices


@dataclass(frozen=True)
class _OfferedDay:
    period: Period
    offer: Offer
    forecasts: list[Households]


class PastOffers:
    """Reads each day's plans once."""

    def __init__(
        self,
        site: Site,
        roster: Roster,
        own_use: Mapping[Quantity, Source],
        device_power: Source | None,
    ) -> None:
        self._site, self._roster, self.own_use = site, roster, own_use
        self._device_power, self._response = device_power, HomeResponse.at(site.settings)
        self._days: dict[date, _OfferedDay | None] = {}

    def undone(self, quantity: Quantity, period: Period, as_of: datetime) -> Reading:
        reading = self.own_use[quantity].read(period, as_of)
        days, warnings = self._days_in(period)
        if not days:
            return replace(reading, warnings=(*reading.warnings, *warnings))
        values, unread = reading.values.copy(), np.full(reading.values.shape, np.nan)
        demand_kw, pv_kw, device_kw = values, unread, None
        if quantity == "pv":
            # Whether PV was held at an export limit depends on what the home used beside it.
            demand = self.own_use.get("demand")
            demand_kw, pv_kw = demand.read(period, as_of).values if demand else unread, values
            device_kw = (
                self._device_power.read(period, as_of).values if self._device_power else None
            )
        for day in days:
            places = (period.edges[:-1] - day.period.first_second) // day.period.seconds
            for row in np.flatnonzero((places >= 0) & (places < len(day.period))).tolist():
                metered = demand_kw[row], pv_kw[row], None if device_kw is None else device_kw[row]
                at = int(places[row])
                both = self._response.undone(day.offer[at], day.forecasts[at], *metered)
                values[row] = both[quantity == "pv"]
        return replace(reading, values=values, warnings=(*reading.warnings, *warnings))

    def _days_in(self, period: Period) -> tuple[list[_OfferedDay], list[str]]:
        first, days, warnings = self._site.day_of(period.start), [], []
        for offset in range((self._site.day_of(period.end) - first).days + 1):
            day = first + timedelta(offset)
            try:
                if day not in self._days:
                    self._days[day] = self._read(day)
                days.append(self._days[day])
            except StoreError as error:
                warnings.append(f"The readings of {day} keep their response to prices. {error}")
        return [day for day in days if day], warnings

    def _read(self, day: date) -> _OfferedDay | None:
        settings, names = self._site.settings, self._roster.households
        if (plans := Overlay.of_day(self._site.store, day)) is None:
            return None
        planned, period = plans.plans[0].read("roster").to_pydict(), period_of(plans.plans[0])
        paying = dict(zip(planned["household"], planned["aggregator"], strict=True))
        billing = settings.billing.for_plan(plans.plans[0].record.settings)
        offer = stored_offer(plans, billing, names, [paying.get(name) for name in names])
        columns = "demand_forecast_kw", "pv_forecast_kw"
        forecast = matrices(plans.read("households"), period, "household", names, *columns)
        demand_kw, pv_kw = np.nan_to_num(forecast)
        offer = offer if settings.homes_keep_to_envelopes else Offer.unlimited(offer.price)
        export_limit_kw = export_limits_kw(self._site, period, names, offer.export_limit_kw)
        return _OfferedDay(
            period,
            replace(offer, export_limit_kw=export_limit_kw),
            agent_parameters(self._roster, demand_kw, pv_kw, settings.market.elasticity),
        )


@dataclass(frozen=True)
class WithoutResponse:
    """A source of readings, with the response to the offers in force undone."""

    quantity: Quantity
    offers: PastOffers

    @property
    def source(self) -> Source:
        return self.offers.own_use[self.quantity]

    def read(self, period: Period, as_of: datetime) -> Reading:
        return self.offers.undone(self.quantity, period, as_of)

    def fingerprint(self) -> str:
        return self.source.fingerprint()
