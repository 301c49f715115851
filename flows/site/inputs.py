"""A site's sources, and the pulling of forecasts and readings from them."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from datetime import datetime
from typing import get_args

import numpy as np

from fairfeeder.core.arrays import Floats
from fairfeeder.core.errors import InputError, Problem
from fairfeeder.flows.site.loading import Site
from fairfeeder.flows.site.market import attempt
from fairfeeder.forecasts.conditions import Conditions
from fairfeeder.forecasts.households import Roster
from fairfeeder.forecasts.interface import (
    Quantity,
    Reading,
    Source,
    SourceContext,
    SourceUnavailableError,
)
from fairfeeder.readers.timegrid import Period

QUANTITIES: tuple[Quantity, ...] = get_args(Quantity)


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
    """Own use with any response to prices and limits undone: what the forecasts are of."""
    device_power: Source | None = None
    """What was taken out of the measurements to give own use."""

    @property
    def own_use(self) -> Mapping[Quantity, Source]:
        """The measurements, less what the homes' devices drew or gave."""
        return {**self.measurements, **self.without_devices}


def source_context(site: Site, roster: Roster) -> SourceContext:
    settings = site.settings
    where = site.folder, settings.timezone, settings.currency
    return SourceContext(*where, roster, str(site.file), settings.market.retail_price)


def pull_forecasts(sources: Sources, period: Period, as_of: datetime) -> Conditions:
    """A complete forecast from what was known at `as_of`. With no PV source there is no PV."""
    return _pull(sources.forecasts, sources.household_count, period, as_of, absent=0.0)


def pull_readings(
    sources: Sources, period: Period, as_of: datetime, own_use: bool = False
) -> Conditions:
    """The meters as they were read, or with `own_use` less the devices' power."""
    chosen = sources.own_use if own_use else sources.measurements
    readings = _pull(chosen, sources.household_count, period, as_of, absent=np.nan)
    if own_use and sources.device_power:
        device_kw = sources.device_power.read(period, as_of).values
        return replace(readings, import_kw=None, export_kw=None, device_kw=device_kw)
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
        blank_export=demand.flows["blank_export"] > 0 if "blank_export" in demand.flows else None,
    )
