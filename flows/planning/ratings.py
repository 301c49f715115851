"""The highest PV read at each home, which stands in for an inverter's rating that is not given."""

from dataclasses import replace
from datetime import date, timedelta

import numpy as np

from fairfeeder.core.arrays import Floats
from fairfeeder.core.errors import FairfeederError
from fairfeeder.flows.site.inputs import Sources
from fairfeeder.flows.site.market import Market
from fairfeeder.forecasts.conditions import Conditions

# A year holds every season's sun. It is read in blocks, to bound the memory.
_BLOCK_DAYS, _BLOCKS = 28, 14


class PeakReader:
    """Reads each block once, so a backtest pays only for the newest with every day."""

    def __init__(self, market: Market, sources: Sources) -> None:
        self._market, self._source = market, sources.own_use.get("pv")
        self._peaks: dict[tuple[date, date], Floats | float] = {}

    def highest_pv_kw(self, forecast: Conditions) -> Floats | None:
        """By household, in the days that were over at gate closure, and in the day's forecast.

        None if no inverter follows a curve, or all have a rating.
        """
        market, roster = self._market, self._market.roster
        if (
            market.grid.curves is None
            or not np.isnan(np.fmax(roster.inverter_kva, roster.pv_kwp)).any()
        ):
            return None
        last = market.site.day_of(forecast.period.start) - timedelta(2)
        highest_kw = forecast.pv_kw.max(axis=0)
        for _ in range(_BLOCKS):
            first = last - timedelta(last.toordinal() % _BLOCK_DAYS)
            if (first, last) not in self._peaks:
                self._peaks[first, last] = self._read(first, last)
            highest_kw, last = np.fmax(highest_kw, self._peaks[first, last]), first - timedelta(1)
        return highest_kw

    def _read(self, first: date, last: date) -> Floats | float:
        if self._source is None:
            return 0.0
        start, end = (self._market.site.period(day) for day in (first, last))
        try:
            reading = self._source.read(start.shifted(0, start.index(end.end)), end.end)
        except FairfeederError:
            return 0.0
        return np.fmax.reduce(reading.values, axis=0)


def rated_by(market: Market, highest_pv_kw: Floats | None) -> Market:
    if highest_pv_kw is None:
        return market
    return replace(market, roster=replace(market.roster, highest_pv_kw=highest_pv_kw))
