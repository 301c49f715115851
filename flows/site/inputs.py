"""Demand, PV and price together: pulled from a site's sources, and kept in the store."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from datetime import datetime
from typing import Any, get_args

import numpy as np

from fairfeeder.core.arrays import Bools, Floats
from fairfeeder.core.errors import InputError, Problem
from fairfeeder.flows.homes.device_past import open_device_past
from fairfeeder.flows.homes.own_use import OwnUse
from fairfeeder.flows.homes.past_response import PastPrices, WithoutResponse
from fairfeeder.flows.site.loading import Site
from fairfeeder.flows.site.market import attempt
from fairfeeder.forecasts.households import Roster
from fairfeeder.forecasts.interface import (
    Quantity,
    Reading,
    Source,
    SourceContext,
    SourceUnavailableError,
)
from fairfeeder.forecasts.sources import open_forecast, open_measurement
from fairfeeder.forecasts.sources.connection import Connection, FromConnection
from fairfeeder.readers.timegrid import Period

QUANTITIES: tuple[Quantity, ...] = get_args(Quantity)
_POWERS: tuple[Quantity, ...] = ("demand", "pv")
_OPTIONAL_ARRAYS = ("import_kw", "export_kw", "estimated")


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
    is_net: Bools | None = None
    """By household: it has a grid meter and no PV meter, so demand and PV are import and export."""

    def __getitem__(self, part: slice) -> "Conditions":
        cut = (None if (own := getattr(self, n)) is None else own[part] for n in _OPTIONAL_ARRAYS)
        import_kw, export_kw, estimated = cut
        # Not `replace`, which would take longer than the slicing.
        return Conditions(
            self.period[part],
            self.demand_kw[part],
            self.pv_kw[part],
            self.price[part],
            self.warnings,
            self.provenance,
            import_kw,
            export_kw,
            estimated,
            self.strangers_kwh,
            self.is_net,
        )

    def during(self, period: Period) -> "Conditions":
        first = (period.first_second - self.period.first_second) // period.seconds
        if first < 0 or first + len(period) > len(self.period):
            raise ValueError("The conditions do not cover the period.")
        return self[first : first + len(period)]

    def with_self_consumption(self, forecast: "Conditions") -> "Conditions":
        """Readings made comparable with a forecast of whole demand and PV, for the same period.

        A grid meter does not see what a home uses of its own PV. That is taken to be what brings
        the demand up to its forecast, as far as the forecast PV allows. Net flows stay as read.
        """
        if self.is_net is None:
            return self
        unseen = np.clip(forecast.demand_kw - self.demand_kw, 0, forecast.pv_kw) * self.is_net
        unseen = np.nan_to_num(unseen)
        return replace(
            self, demand_kw=self.demand_kw + unseen, pv_kw=self.pv_kw + unseen, is_net=None
        )

    def followed_by(self, later: "Conditions") -> "Conditions":
        """The forecast of both periods, of which `later` begins where this one ends."""
        return Conditions(
            self.period.shifted(0, len(self.period) + len(later.period)),
            np.concatenate([self.demand_kw, later.demand_kw]),
            np.concatenate([self.pv_kw, later.pv_kw]),
            np.concatenate([self.price, later.price]),
        )

    def overlaid(self, later: "Conditions") -> "Conditions":
        """These conditions, with `later` in place of their last intervals."""
        return self[: len(self.period) - len(later.period)].followed_by(later)


@dataclass(frozen=True)
class Sources:
    """A site's sources. A quantity that has none is absent."""

    forecasts: Mapping[Quantity, Source]
    measurements: Mapping[Quantity, Source]
    """With a grid meter, demand and PV are both derived from it."""
    household_count: int
    without_devices: Mapping[Quantity, Source] = field(default_factory=dict)
    sections: Mapping[str, Source] = field(default_factory=dict)
    """The measurements as the site file has them."""
    unprompted: Mapping[Quantity, Source] = field(default_factory=dict)
    """Own use with any response to prices undone: what the forecasts are of."""

    @property
    def own_use(self) -> Mapping[Quantity, Source]:
        """The measurements, less what the homes' devices drew or gave."""
        return {**self.measurements, **self.without_devices}


def source_context(site: Site, roster: Roster) -> SourceContext:
    settings = site.settings
    where = site.folder, settings.timezone, settings.currency
    return SourceContext(*where, roster, str(site.file), settings.market.retail_price)


def open_sources(
    site: Site,
    roster: Roster,
    problems: list[Problem] | None = None,
) -> Sources:
    """Given a list for the problems, this opens the sources that it can and does not raise."""
    settings, found = site.settings, [] if problems is None else problems
    context = source_context(site, roster)
    devices = open_device_past(site, context, found)
    context = replace(context, feed_kw=devices.feed_kw if devices else None)
    given = settings.measurements
    sections: dict[str, Source] = {}
    for name in ("grid", *QUANTITIES):
        is_shared = name in ("grid", "demand") and bool(given.grid and given.demand)
        keys = getattr(given, name)
        if keys and (source := attempt(found, open_measurement, keys, name, context, is_shared)):
            sections[name] = source
    measurements = {quantity: sections[quantity] for quantity in QUANTITIES if quantity in sections}
    if "grid" in sections:
        connection = Connection(
            sections["grid"], sections.get("demand"), sections.get("pv"), context
        )
        measurements |= {quantity: FromConnection(connection, quantity) for quantity in _POWERS}
    powers = [quantity for quantity in _POWERS if quantity in measurements]
    own_use = {q: OwnUse(measurements[q], q, devices) for q in powers} if devices else {}

    unprompted: dict[Quantity, Source] = {}
    forecasts, past_prices = {}, PastPrices(site, roster)
    for quantity in QUANTITIES:
        past: Source | None = own_use.get(quantity) or measurements.get(quantity)
        if past and quantity != "price":
            if settings.real_time.responding in (True, quantity):
                past = WithoutResponse(past, quantity, past_prices)
            unprompted[quantity] = past
        keys = getattr(settings.forecasts, quantity)
        if keys and (source := attempt(found, open_forecast, keys, quantity, context, past)):
            forecasts[quantity] = source
    if found and problems is None:
        raise InputError(found)
    return Sources(forecasts, measurements, len(roster.households), own_use, sections, unprompted)


def pull_forecasts(sources: Sources, period: Period, as_of: datetime) -> Conditions:
    """A complete forecast from what was known at `as_of`. With no PV source there is no PV."""
    return _pull(sources.forecasts, sources.household_count, period, as_of, absent=0.0)


def pull_readings(
    sources: Sources, period: Period, as_of: datetime, own_use: bool = False
) -> Conditions:
    """The meters as they were read, or with `own_use` less the devices' power."""
    chosen = sources.own_use if own_use else sources.measurements
    readings = _pull(chosen, sources.household_count, period, as_of, absent=np.nan)
    if own_use and sources.without_devices:
        return replace(readings, import_kw=None, export_kw=None)
    return readings


def mismatch(demand: Reading | None, pv: Reading | None) -> list[str]:
    """A warning where only one of the two lacks what homes use of their own PV."""
    if demand is None or pv is None:
        return []
    is_import, is_export = (False if each.is_net is None else each.is_net for each in (demand, pv))
    has_pv = (pv.values > 0).any(axis=0)
    if count := (is_import & ~np.asarray(is_export) & has_pv).sum():
        return [
            f"For {count:,} of the households, the demand is only what the grid supplied, but the "
            "PV is the roof's whole output, so what they use of it counts twice. Put import and "
            "export under [measurements.grid]; then add [measurements.pv], or forecast both demand "
            "and PV from `history`."
        ]
    if count := (is_export & ~np.asarray(is_import) & has_pv).sum():
        return [
            f"For {count:,} of the households, the PV is only the export, but the demand is all "
            "that they use. Add [measurements.pv], or forecast both from `history`."
        ]
    return []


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

    demand, pv = readings.get("demand"), readings.get("pv")
    warnings = [text for reading in readings.values() for text in reading.warnings]
    conditions = Conditions(
        period,
        values("demand", len(period), count),
        values("pv", len(period), count),
        values("price", len(period)),
        tuple(dict.fromkeys([*warnings, *mismatch(demand, pv)])),
        {
            quantity: {**reading.provenance, "fallback": reading.fallback, "notes": reading.notes}
            for quantity, reading in readings.items()
        },
    )
    if demand is None:
        return conditions
    flags = [each.estimated for each in (demand, pv) if each and each.estimated is not None]
    return replace(
        conditions,
        import_kw=demand.flows.get("import"),
        export_kw=demand.flows.get("export"),
        estimated=np.logical_or.reduce(flags) if flags else None,
        strangers_kwh=demand.strangers_kwh() if demand.strangers_kwh else {},
        is_net=demand.is_net if demand.flows else None,
    )
