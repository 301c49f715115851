"""Each interval's margins: the site's past errors at that time of day and lead time."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from fairfeeder.core.errors import PowerFlowError
from fairfeeder.core.margins import least_samples, margins_from_errors
from fairfeeder.core.market.terms import Households, Margins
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
        market = self.market
        rows = self.errors.rows_like(period.first_second, least_samples(self.confidence))
        if rows is None:
            return None
        lead_hours = (period.first_second - self.read_until) / HOUR
        fade_hours = market.site.settings.real_time.fade_hours
        demand_kw, pv_kw = self.errors.errors_kw(rows, lead_hours, fade_hours)
        device_kw = 0.0 if homes.device_kw is None else homes.device_kw
        try:
            power_kw = homes.demand_kw - homes.pv_kw + device_kw
            flow = market.flow(power_kw, homes, positions=market.grid.positions)
        except PowerFlowError:
            # The market must cut this load, so any lighter point is as near to where it will end.
            flow = market.grid.base_case
        kvar = market.rules.reactive_kvar(demand_kw)
        grid = market.grid.at(flow.positions)
        return margins_from_errors(grid, flow, demand_kw - pv_kw, kvar, self.confidence)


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
