"""Each interval's margins: the site's past errors at that time of day and lead time."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from fairfeeder.core.controls.settling import settled_base_case
from fairfeeder.core.errors import PowerFlowError
from fairfeeder.core.grid import PowerFlow
from fairfeeder.core.margins import least_samples, margins_left
from fairfeeder.core.market.giving_way import kept_by
from fairfeeder.core.market.terms import Households, Margins, Outcomes
from fairfeeder.flows.homes.response import HomeResponse
from fairfeeder.flows.planning.past_errors import LEAST_DAYS, PastErrors
from fairfeeder.flows.site.market import Market
from fairfeeder.readers.timegrid import HOUR, Period

type MarginsAt = Callable[[Period, Households], Margins | None]
"""For the first interval of the period, with these households."""


def no_margins(_period: Period, _homes: Households) -> None:
    return None


@dataclass(frozen=True)
class MarginsFromErrors:
    market: Market
    errors: PastErrors
    confidence: float
    read_until: float
    """The end of the readings that have corrected the forecast, in seconds; -inf if none has."""

    def __call__(self, period: Period, homes: Households) -> Margins | None:
        market, settings = self.market, self.market.site.settings
        rows = self.errors.rows_like(period.first_second, least_samples(self.confidence))
        if rows is None:
            return None
        lead_hours = (period.first_second - self.read_until) / HOUR

        people_respond = HomeResponse.at(settings).people_respond

        def outcomes() -> Outcomes:
            demand_kw, pv_kw = self.errors.errors_kw(
                rows, lead_hours, settings.real_time.fade_hours
            )
            # A forecast that is high already, plus a day that was missed, is more than any sun.
            most_kw = np.maximum(self.errors.highest_pv_kw(rows), homes.pv_kw)
            pv_kw = np.clip(homes.pv_kw + pv_kw, 0, most_kw)
            return Outcomes(homes.demand_kw + demand_kw, pv_kw, self.confidence, people_respond)

        limited = homes.has_controller & settings.homes_keep_to_envelopes
        # Where devices can move instead, it is not known how much people will shed.
        people_shed = people_respond and not market.fleet
        margins = margins_left(market.grid, homes, market.rules, outcomes(), limited, people_shed)
        if margins is None:
            return None
        margins = kept_by(self._no_load, margins, market.grid, market.rules.supply)
        return replace(margins, outcomes=outcomes)

    @cached_property
    def _no_load(self) -> PowerFlow:
        """A margin wider than the room that this leaves could be kept only by paying for waste."""
        try:
            return settled_base_case(self.market.grid)
        except PowerFlowError:
            return self.market.grid.base_case


def margins_for(
    market: Market, errors: PastErrors | None, read_until: float = -np.inf
) -> MarginsAt:
    confidence = market.site.settings.margins.confidence
    if confidence is None or errors is None or not np.isfinite(market.base_import_kw):
        return no_margins
    return MarginsFromErrors(market, errors, confidence, read_until)


def margin_warnings(market: Market, errors: PastErrors | None, period: Period) -> tuple[str, ...]:
    settings = market.site.settings
    if settings.margins.confidence is None or errors is None:
        return ()
    if not settings.measurements.has_meters:
        return ("There are no margins: they are made from meter readings, and the site has none.",)
    least = least_samples(settings.margins.confidence)
    lacking = sum(errors.rows_like(start, least) is None for start in period.edges[:-1].tolist())
    if not lacking:
        return ()
    per_day = 6 * HOUR // period.seconds + 1
    return (
        f"There are no margins in {lacking} of {len(period)} intervals, for too little history: "
        f"they need {max(LEAST_DAYS, -(-least // per_day))} days with both a forecast and "
        f"readings, and the site has {errors.days}.",
    )
