"""Live readings as a real-time check takes them: interval means, where the meters have none yet.

Nothing else reads them. Homes report on themselves, so no bill or forecast rests on what they say.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import datetime

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from fairfeeder.core.arrays import Floats
from fairfeeder.core.guard.sensing import use_and_pv_kw
from fairfeeder.flows.checking.check import reading_window
from fairfeeder.flows.homes.device_past import LiveDevices
from fairfeeder.flows.homes.live_offers import export_limits_kw
from fairfeeder.flows.site.inputs import Sources, pull_readings
from fairfeeder.flows.site.loading import Site
from fairfeeder.flows.site.market import Market
from fairfeeder.flows.stored.plan import Plan
from fairfeeder.forecasts.conditions import Conditions
from fairfeeder.forecasts.interface import Quantity, Reading, Source
from fairfeeder.forecasts.sources import ArraySource
from fairfeeder.readers.timegrid import Period
from fairfeeder.storage.live import live_days, read_interval
from fairfeeder.storage.live_tables import LIVE_MEANS
from fairfeeder.storage.matrices import matrices

_LEAST_COVERED = 0.25
"""Of an interval. The mean of less is too much at the mercy of a kettle."""


def live_means(site: Site, period: Period) -> pa.Table:
    days = set(live_days(site.store, LIVE_MEANS))
    starts = ((site.day_of(start), int(start.timestamp())) for start in period.starts if days)
    parts = [read_interval(site.store, LIVE_MEANS, *each) for each in starts if each[0] in days]
    means = pa.concat_tables(parts or [LIVE_MEANS.schema.empty_table()])
    return means.filter(pc.field("seconds") >= _LEAST_COVERED * period.seconds)


def _mean_kw(means: pa.Table, period: Period, quantity: str, names: Sequence[str]) -> Floats:
    rows = means.filter(pc.field("quantity") == quantity)
    key = "device" if quantity == "device" else "household"
    return matrices(rows, period, key, names, "mean_kw")[0]


@dataclass(frozen=True)
class _DevicePower:
    site: Site
    names: Sequence[str]
    metered: Source | None

    def read(self, period: Period, as_of: datetime) -> Reading:
        live_kw = _mean_kw(live_means(self.site, period), period, "device", self.names)
        live_kw[period.ended_by(as_of) :] = np.nan
        if self.metered is None:
            return Reading(period, live_kw)
        reading = self.metered.read(period, as_of)
        return replace(reading, values=np.where(np.isnan(reading.values), live_kw, reading.values))

    def fingerprint(self) -> str:
        return self.metered.fingerprint() if self.metered else ""


def with_live_power(devices: LiveDevices) -> LiveDevices:
    """So that a car which the guard let start early is not planned to charge again."""
    sources = devices.sources
    power = _DevicePower(devices.site, sources.fleet.names, sources.power_measured)
    return replace(devices, sources=replace(sources, power_measured=power))


def with_live_readings(
    market: Market, sources: Sources, plan: Plan, at: datetime
) -> tuple[Market, Sources]:
    """What a check at this moment should go by. The meters' own readings come first."""
    settings, names = market.site.settings, market.roster.households
    prompt = settings.real_time.model_copy(update={"reading_delay_minutes": 0})
    past = plan[reading_window(plan.forecast.period, at, prompt)]
    period, expected = past.forecast.period, past.forecast
    if not len(means := live_means(market.site, period)):
        return market, sources
    demand_kw, pv_kw, device_kw = _own_use(market, past, means)
    is_live = ~np.isnan(demand_kw)
    if settings.real_time.reading_delay_minutes:
        if is_live.mean(axis=1).min() < settings.real_time.min_coverage:
            return market, sources
        site = replace(market.site, settings=settings.model_copy(update={"real_time": prompt}))
        market = replace(market, site=site)
    metered = _metered(market, sources, expected, at)
    is_live &= np.isnan(metered.demand_kw)
    demand_kw = np.where(is_live, demand_kw, metered.demand_kw)
    pv_kw = np.where(is_live, pv_kw, metered.pv_kw)
    if metered.device_kw is not None:
        device_kw = np.where(is_live, device_kw, metered.device_kw)
    # PV that the guard held back shows only that there was at least as much.
    was_held = ~np.isnan(export_limits_kw(market.site, period, names, np.nan))
    pv_kw = np.where(was_held, np.maximum(pv_kw, expected.pv_kw), pv_kw)
    own_use: dict[Quantity, Source] = {
        "demand": _Named(period, demand_kw),
        "pv": _Named(period, pv_kw),
    }
    device_power = ArraySource(period, device_kw) if market.fleet else None
    return market, replace(sources, without_devices=own_use, device_power=device_power)


class _Named(ArraySource):
    def read(self, period: Period, as_of: datetime) -> Reading:
        return replace(super().read(period, as_of), provenance={"source": "meters and live means"})


def _metered(market: Market, sources: Sources, expected: Conditions, at: datetime) -> Conditions:
    readings = pull_readings(sources, expected.period, at, own_use=True)
    if market.site.settings.forecasts.demand.source == "history":
        return readings
    return readings.with_self_consumption(expected)


def _own_use(market: Market, past: Plan, means: pa.Table) -> tuple[Floats, Floats, Floats]:
    """People's use, PV and the devices' power. A device that is not read ran as scheduled."""
    settings, period = market.site.settings, past.forecast.period
    power_kw, pv_kw = (
        _mean_kw(means, period, q, market.roster.households) for q in ("power", "pv")
    )
    device_kw: Floats = np.zeros(power_kw.shape)
    if market.fleet:
        read_kw = _mean_kw(means, period, "device", market.fleet.names)
        planned_kw = np.nan_to_num(past.devices.power_kw) if past.devices else 0.0
        device_kw = market.device_kw(np.where(np.isnan(read_kw), planned_kw, read_kw))
    meters, from_history = settings.measurements, settings.forecasts.demand.source == "history"
    if settings.forecasts.pv is None or (from_history and meters.grid and not meters.pv):
        # The forecast is of the flows at the connection, and knows nothing of the roof.
        pv_kw = pv_kw * np.nan
    published = [interval.published for interval in past.intervals]
    planned = (
        np.array([getattr(each, n) for each in published]) for n in ("consumption_kw", "pv_kw")
    )
    return *use_and_pv_kw(power_kw - device_kw, pv_kw, *planned), device_kw
