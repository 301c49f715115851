"""Demand, PV and price together: pulled from a site's sources, and kept in the store."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from datetime import datetime
from typing import Any, get_args

import numpy as np

from fairfeeder.core.arrays import Bools, Floats
from fairfeeder.core.errors import InputError, Problem
from fairfeeder.flows.site.loading import Site
from fairfeeder.flows.steps.market import attempt
from fairfeeder.flows.steps.responses import PastPrices, WithoutResponse
from fairfeeder.forecasts.households import Roster
from fairfeeder.forecasts.interface import (
    Quantity,
    Reading,
    Source,
    SourceContext,
    SourceUnavailableError,
)
from fairfeeder.forecasts.sources import open_forecast, open_measurement
from fairfeeder.readers.timegrid import Period

QUANTITIES: tuple[Quantity, ...] = get_args(Quantity)
_BY_INTERVAL = ("demand_kw", "pv_kw", "price", "import_kw", "export_kw", "estimated")


@dataclass(frozen=True)
class Conditions:
    """A forecast, or readings with NaN where one is missing. Power is intervals by households."""

    period: Period
    demand_kw: Floats
    pv_kw: Floats
    price: Floats
    warnings: tuple[str, ...] = ()
    provenance: Mapping[str, Any] = field(default_factory=dict)
    import_kw: Floats | None = None
    """At the connection: NaN for a home with no grid meter, and None if the site has none.

    Where it is known, `import_kw - export_kw` equals `demand_kw - pv_kw`.
    """
    export_kw: Floats | None = None
    estimated: Bools | None = None
    """Where the file marks a reading as an estimate. None if no file marks any."""
    strangers_kwh: Mapping[str, float] = field(default_factory=dict)
    """By meter ID: energy in the period that was read, and that belongs to no member."""

    def __getitem__(self, part: slice) -> "Conditions":
        arrays = {name: getattr(self, name) for name in _BY_INTERVAL}
        cut = {name: array[part] for name, array in arrays.items() if array is not None}
        return replace(self, period=self.period[part], **cut)

    def during(self, period: Period) -> "Conditions":
        first = (period.first_second - self.period.first_second) // period.seconds
        if first < 0 or first + len(period) > len(self.period):
            raise ValueError("The conditions do not cover the period.")
        return self[first : first + len(period)]

    def overlaid(self, later: "Conditions") -> "Conditions":
        """These conditions, with `later` in place of their last intervals."""
        kept = len(self.period) - len(later.period)
        return Conditions(
            self.period,
            np.concatenate([self.demand_kw[:kept], later.demand_kw]),
            np.concatenate([self.pv_kw[:kept], later.pv_kw]),
            np.concatenate([self.price[:kept], later.price]),
        )


@dataclass(frozen=True)
class Sources:
    """A site's sources. A quantity that has none is absent."""

    forecasts: Mapping[Quantity, Source]
    measurements: Mapping[Quantity, Source]
    household_count: int


def source_context(site: Site, roster: Roster) -> SourceContext:
    settings = site.settings
    where = site.folder, settings.timezone, settings.currency
    return SourceContext(*where, roster, str(site.file), settings.market.retail_price)


def open_sources(site: Site, roster: Roster, problems: list[Problem] | None = None) -> Sources:
    """Given a list for the problems, this opens the sources that it can and does not raise."""
    settings, found = site.settings, [] if problems is None else problems
    context = source_context(site, roster)
    forecasts, measurements, past_prices = {}, {}, PastPrices(site, roster)
    for quantity in QUANTITIES:
        measured: Source | None = None
        if keys := getattr(settings.measurements, quantity):
            measured = attempt(found, open_measurement, keys, quantity, context)
        if measured:
            measurements[quantity] = measured
            if settings.real_time.responding and quantity != "price":
                measured = WithoutResponse(measured, quantity, past_prices)
        keys = getattr(settings.forecasts, quantity)
        if keys and (source := attempt(found, open_forecast, keys, quantity, context, measured)):
            forecasts[quantity] = source
    if found and problems is None:
        raise InputError(found)
    return Sources(forecasts, measurements, len(roster.households))


def pull_forecasts(sources: Sources, period: Period, as_of: datetime) -> Conditions:
    """A complete forecast from what was known at `as_of`. With no PV source there is no PV."""
    return _pull(sources.forecasts, sources.household_count, period, as_of, absent=0.0)


def pull_readings(sources: Sources, period: Period, as_of: datetime) -> Conditions:
    return _pull(sources.measurements, sources.household_count, period, as_of, absent=np.nan)


def _pull(
    sources: Mapping[Quantity, Source], count: int, period: Period, as_of: datetime, absent: float
) -> Conditions:
    problems: list[Problem] = []
    readings: dict[Quantity, Reading] = {}
    unavailable = None
    for quantity, source in sources.items():
        try:
            if reading := attempt(problems, source.read, period, as_of):
                readings[quantity] = reading
        except SourceUnavailableError as error:
            unavailable = error
    # Waiting for one source is pointless while another needs mending.
    if problems:
        raise InputError(problems)
    if unavailable:
        raise unavailable

    def values(quantity: Quantity, *shape: int) -> Floats:
        if quantity not in readings:
            return np.full(shape, absent)
        reading = readings[quantity]
        if quantity == "pv" and reading.absent is not None and reading.absent.any():
            return np.where(reading.absent, absent, reading.values)
        return reading.values

    return Conditions(
        period,
        values("demand", len(period), count),
        values("pv", len(period), count),
        values("price", len(period)),
        tuple(dict.fromkeys(text for reading in readings.values() for text in reading.warnings)),
        {
            quantity: {**reading.provenance, "fallback": reading.fallback, "notes": reading.notes}
            for quantity, reading in readings.items()
        },
    )
