"""One price for all hours, as under a flat contract."""

from datetime import datetime

import numpy as np

from fairfeeder.forecasts.interface import Reading
from fairfeeder.forecasts.sources.base import Role, SiteSource
from fairfeeder.readers.timegrid import Period

_MOST_TIMES_RETAIL = 5


class FixedPrice(SiteSource):
    def __init__(self, role: Role) -> None:
        super().__init__(role)
        assert role.settings.value is not None
        self._value, currency = role.settings.value, role.context.currency
        self._understood = {"price": f"{self._value:g} {currency} per kWh, in every interval"}
        if abs(self._value) > _MOST_TIMES_RETAIL * role.context.retail_price:
            message = f"{self._value:g} {currency} per kWh is far above market.retail_price."
            raise role.error(message, "Give it per kWh: not per MWh, and not in cents.", "value")

    def read(self, period: Period, as_of: datetime) -> Reading:
        values = np.full(len(period), self._value)
        if self.role.is_measurement:
            values[period.ended_by(as_of) :] = np.nan
        provenance = {"source": "fixed", "value": self._value}
        return Reading(period, values, understood=self._understood, provenance=provenance)

    def inspect(self, minutes: int, as_of: datetime) -> Reading:
        return self._described(minutes, as_of, self._understood)
