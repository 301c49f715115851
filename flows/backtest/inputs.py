"""What one day is replayed on: forecasts as of any moment, the baseline, and simulated meters."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from datetime import UTC, date, datetime

import numpy as np

from fairfeeder.core.arrays import Floats
from fairfeeder.core.errors import FairfeederError, InputError, Problem
from fairfeeder.flows.backtest.archive import Archive, KeptForecast, values_of
from fairfeeder.flows.homes.device_horizon import (
    KnownDevices,
    heat_forecast,
    horizon_period,
    pull_look_ahead,
)
from fairfeeder.flows.homes.device_sources import DeviceSources, open_device_sources
from fairfeeder.flows.homes.past_offers import WithoutResponse
from fairfeeder.flows.homes.sources import open_sources
from fairfeeder.flows.planning.past_errors import ErrorReader, PastErrors
from fairfeeder.flows.planning.ratings import PeakReader
from fairfeeder.flows.site.inputs import Sources, pull_forecasts, pull_readings, source_context
from fairfeeder.flows.site.loading import Site
from fairfeeder.flows.site.market import Market
from fairfeeder.forecasts.conditions import Conditions
from fairfeeder.forecasts.devices import Fleet
from fairfeeder.forecasts.interface import Quantity, Reading, Source, SourceUnavailableError
from fairfeeder.forecasts.sources import ArraySource, open_forecast
from fairfeeder.forecasts.sources.connection import FromConnection
from fairfeeder.forecasts.sources.files import FileSource
from fairfeeder.forecasts.sources.own_use import OwnUse
from fairfeeder.forecasts.sources.series_source import NoDataError
from fairfeeder.readers.timegrid import Period


class SimulatedMeter:
    """A measurement source in which one day's values are those of a simulation.

    A value appears when the source's own would, so nothing is known sooner than in operation.
    """

    def __init__(self, source: Source) -> None:
        self.source = source
        self._simulated: ArraySource | None = None
        self._is_prompt = False
        self._known: Reading | None = None
        self._measured_today: Floats = np.zeros(0)

    def show(self, simulated: ArraySource) -> Source:
        """Show a simulation from now on, and give the quickest source for that day's values."""
        self._simulated = simulated
        self._is_prompt = _reports_promptly(self.source, simulated.period)
        return simulated if self._is_prompt else self

    def reset(self) -> None:
        self._simulated = self._known = None

    def read(self, period: Period, as_of: datetime) -> Reading:
        if self._simulated is None:
            return self.source.read(period, as_of)
        day = self._simulated.period
        if self._is_prompt and period.end <= min(as_of, day.end):
            return self._weeks(period, self._simulated)
        reading = self.source.read(period, as_of)
        first, values = max(period.index(day.start), 0), reading.values.copy()
        measured, simulated = values[first:], self._simulated.read(period[first:], as_of).values
        np.copyto(measured, simulated, where=~np.isnan(measured + simulated))
        return replace(reading, values=values, strangers_kwh=None)

    def fingerprint(self) -> str:
        return self.source.fingerprint()

    def _weeks(self, period: Period, simulated: ArraySource) -> Reading:
        """`history` asks for much the same weeks at every check, so they are read once a day, and
        each answer is a view of them that holds until the next."""
        day = simulated.period
        if self._known is None or period.start < self._known.period.start:
            whole = period.shifted(0, period.index(day.end))
            whole = whole.shifted(min(len(whole) - len(day), 0), max(len(whole), len(day)))
            reading = self.source.read(whole, day.end)
            self._known = replace(reading, values=reading.values.copy())
            self._measured_today = reading.values[-len(day) :]
        known, measured = self._known, self._measured_today
        is_simulated = ~np.isnan(measured + simulated.values)
        known.values[-len(day) :] = np.where(is_simulated, simulated.values, measured)
        own = slice(known.period.index(period.start), known.period.index(period.end))
        flows = {name: flow[own] for name, flow in known.flows.items()}
        return Reading(period, known.values[own], span=known.span, flows=flows, is_net=known.is_net)


def _reports_promptly(source: Source, period: Period) -> bool:
    """Whether every value is known as soon as its interval ends.

    One that is interpolated, or cut from a longer reading, has to wait for later data.
    """
    if isinstance(source, OwnUse | WithoutResponse):
        return _reports_promptly(source.source, period)
    if isinstance(source, FromConnection):
        return all(_reports_promptly(each, period) for each in source.connection.sources)
    if not isinstance(source, FileSource) or source.role.settings.max_gap_minutes:
        return isinstance(source, ArraySource)
    try:
        parts = source.series(period).parts
    except FairfeederError:
        return False
    first, seconds = period.first_second, period.seconds
    return all(
        np.array_equal((part.starts - first) // seconds, (part.ends - 1 - first) // seconds)
        for part in parts
    )


@dataclass(frozen=True)
class DeviceInputs:
    sources: DeviceSources
    forecasters: Sources
    """Of the look-ahead, for which nothing is kept in the store."""
    look_ahead: Conditions
    expected_heat_kw: Floats
    """These two are as of gate closure; the second runs to the end of the look-ahead."""
    true_heat_kw: Floats
    worth: Floats
    """Of stored energy at the end of the look-ahead."""


@dataclass(frozen=True)
class DayInputs:
    forecast: Conditions
    """As of gate closure."""
    baseline: Conditions | None
    """The measurements; None at a site that has none."""
    forecasters: Mapping[Quantity, Source]
    meters: Mapping[Quantity, SimulatedMeter]
    pasts: Mapping[Quantity, SimulatedMeter]
    """What the forecasters look back on."""
    warnings: tuple[str, ...]
    known_in_advance: tuple[Quantity, ...]
    stored_runs: tuple[str, ...]
    errors: PastErrors | None = None
    devices: DeviceInputs | None = None
    highest_pv_kw: Floats | None = None

    @property
    def look_ahead(self) -> Conditions | None:
        return self.devices.look_ahead if self.devices else None

    @property
    def has_newer_forecasts(self) -> bool:
        sources = self.forecasters.values()
        return any(not isinstance(s, KeptForecast) or s.revisions for s in sources)

    def start_simulation(self, device_kw: Floats) -> tuple[Conditions, Conditions, Sources]:
        """Readings to be filled in as the day goes by, the same with the response to prices
        undone, and sources whose meters show the first and whose forecasters see the second."""
        assert self.baseline is not None
        unread = np.full(self.baseline.demand_kw.shape, np.nan)
        readings, implied = (
            replace(
                self.baseline,
                demand_kw=unread.copy(),
                pv_kw=unread.copy(),
                import_kw=None,
                export_kw=None,
            )
            for _ in range(2)
        )
        if self.has_newer_forecasts:
            for quantity, past in self.pasts.items():
                past.show(ArraySource(implied.period, values_of(implied, quantity)))
        meters = {
            quantity: meter.show(ArraySource(readings.period, values_of(readings, quantity)))
            for quantity, meter in self.meters.items()
        }
        devices = ArraySource(readings.period, device_kw) if self.devices else None
        sources = Sources(self.forecasters, meters, len(unread[0]), device_power=devices)
        return readings, implied, sources


class InputReader:
    """Reads a site's sources, and turns to the store for what they no longer have."""

    def __init__(self, site: Site, market: Market, only_stored: bool) -> None:
        """`site` is the real one, whose meters are read. The market's is the simulated one."""
        self._market, self._only_stored = market, only_stored
        self.sources = open_sources(site, market.roster)
        measured = {**self.sources.measurements, **self.sources.unprompted}
        self._meters = {name: SimulatedMeter(source) for name, source in measured.items()}
        self._pasts = {name: SimulatedMeter(meter.source) for name, meter in self._meters.items()}
        self._pasts.pop("price", None)
        context = source_context(site, market.roster)
        self._forecasts = {
            name: open_forecast(
                getattr(site.settings.forecasts, name), name, context, self._pasts.get(name)
            )
            for name in self.sources.forecasts
        }

        self._errors, self._context = ErrorReader(market, self.sources), context
        self._peaks = PeakReader(market, self.sources)
        self._by_fleet: dict[tuple[str, ...], DeviceSources] = {}
        self._devices = self._device_sources(market.fleet)

    def _device_sources(self, fleet: Fleet | None) -> DeviceSources | None:
        if not fleet:
            return None
        if fleet.names not in self._by_fleet:
            problems: list[Problem] = []
            sources = open_device_sources(self._market.site, fleet, self._context, problems)
            if problems:
                raise InputError(problems)
            self._by_fleet[fleet.names] = sources
        return self._by_fleet[fleet.names]

    def _members_devices(self, day: date) -> DeviceSources | None:
        roster, fleet = self._market.roster, self._market.fleet
        # One who is no member keeps their place in the roster, and has no name that a device knows.
        members = np.where(roster.members_on(day), roster.households, "").tolist()
        return self._device_sources(fleet.among(members) if fleet else None)

    def fingerprints(self) -> dict[str, str]:
        groups = {"forecasts": self.sources.forecasts, "measurements": self.sources.measurements}
        return {
            f"{group}.{quantity}": source.fingerprint()
            for group, sources in groups.items()
            for quantity, source in sources.items()
            if not self._only_stored
        } | {
            key: source.fingerprint()
            for key, source in (self._devices.by_key() if self._devices else {}).items()
        }

    def read(self, day: date) -> DayInputs:
        site, count = self._market.site, self.sources.household_count
        period, archive = site.period(day), Archive(self._market, day)
        for meter in (*self._meters.values(), *self._pasts.values()):
            meter.reset()
        warnings: list[str] = []
        firsts, forecasts = {}, {}
        for quantity in self._forecasts:
            firsts[quantity], forecasts[quantity] = self._forecast(quantity, day, archive, warnings)
        forecast = pull_forecasts(Sources(firsts, {}, count), period, site.gate_closure(day))

        meters, baseline, devices = {}, None, self._members_devices(day)
        if "demand" in self._meters:
            as_of = max(datetime.now(UTC), period.end)
            meters = {q: self._meter(q, period, as_of, archive, warnings) for q in self._meters}
            baseline = pull_readings(Sources({}, meters, count), period, as_of)
            if np.isnan(baseline.demand_kw).all():
                message = " ".join([f"There is no reading for {day}.", *baseline.warnings[:1]])
                raise InputError(site.problem(site.settings.measurements.meters_key, message))
            baseline = self._for_members(baseline, day)
            if site.settings.forecasts.demand.source != "history":
                baseline = baseline.with_self_consumption(forecast)
            meters.pop("price", None)
        elif devices:
            # Devices are simulated even with no meters, beside people who use what was forecast.
            baseline = forecast
        return DayInputs(
            forecast,
            baseline,
            forecasts,
            meters,
            self._pasts,
            (
                *warnings,
                *forecast.warnings,
                *(devices.warnings if devices else ()),
                *(baseline.warnings if baseline else ()),
            ),
            tuple(name for name, kept in firsts.items() if kept.first.known_in_advance),
            tuple(archive.used),
            self._errors.before(day),
            self._device_inputs(devices, forecast) if devices else None,
            self._peaks.highest_pv_kw(forecast),
        )

    def _device_inputs(self, sources: DeviceSources, forecast: Conditions) -> DeviceInputs:
        site, period = self._market.site, forecast.period
        gate = site.gate_closure(site.day_of(period.start))
        ahead = Sources(
            {} if self._only_stored else self._forecasts, {}, self.sources.household_count
        )
        expected_kw = heat_forecast(site, sources, horizon_period(period), gate)
        measured_kw = sources.heat_kw(
            sources.heat_measured, period, max(datetime.now(UTC), period.end)
        )
        true_kw = np.where(np.isnan(measured_kw), expected_kw[: len(period)], measured_kw)
        look_ahead = pull_look_ahead(site, ahead, forecast, gate)
        worth = KnownDevices(site, sources, ahead, gate).worth_after(forecast, look_ahead)
        return DeviceInputs(sources, ahead, look_ahead, expected_kw, true_kw, worth)

    def _for_members(self, baseline: Conditions, day: date) -> Conditions:
        """One who is no member draws nothing, which is not a gap in the readings."""
        members = self._market.roster.members_on(day)
        demand_kw, pv_kw = (
            np.where(members, kw, 0.0) for kw in (baseline.demand_kw, baseline.pv_kw)
        )
        return replace(baseline, demand_kw=demand_kw, pv_kw=pv_kw)

    def _forecast(
        self, quantity: Quantity, day: date, archive: Archive, warnings: list[str]
    ) -> tuple[KeptForecast, Source]:
        """The forecast at gate closure, and the source of newer ones."""
        site, source = self._market.site, self._forecasts[quantity]
        period, key = site.period(day), f"forecasts.{quantity}"
        nothing = site.problem(key, f"No earlier run stored it for {day} and these households.")
        if self._only_stored:
            if kept := archive.forecast(quantity, with_backtests=True):
                return kept, kept
            raise InputError(nothing)
        try:
            reading = source.read(period, site.gate_closure(day))
        except (InputError, SourceUnavailableError) as error:
            is_gone = self._is_gone(quantity, period, error)
            if kept := archive.forecast(quantity, with_backtests=is_gone):
                warnings.append(f"{key} comes from the store. {str(error).splitlines()[0]}")
                return kept, kept
            if is_gone and isinstance(error, InputError):
                raise InputError([*error.problems, nothing]) from None
            raise
        kept = KeptForecast(reading)
        # Such a source would only say the same again at every check.
        return kept, kept if reading.known_in_advance and not reading.fallback else source

    def _is_gone(self, quantity: Quantity, period: Period, error: FairfeederError) -> bool:
        """Whether a source has no data at all. Bad data must be reported, and not papered over."""
        if getattr(self._market.site.settings.forecasts, quantity).source == "history":
            return self._meters[quantity].read(period, period.end).span is None
        return isinstance(error, NoDataError | SourceUnavailableError)

    def _meter(
        self,
        quantity: Quantity,
        period: Period,
        as_of: datetime,
        archive: Archive,
        warnings: list[str],
    ) -> SimulatedMeter:
        meter = self._meters[quantity]
        if self._only_stored:
            count = self.sources.household_count
            shape = (len(period),) if quantity == "price" else (len(period), count)
            stored = archive.measurement(quantity, with_backtests=True)
            return SimulatedMeter(
                ArraySource(period, np.full(shape, np.nan) if stored is None else stored)
            )
        reading = meter.read(period, as_of)
        if not _is_blank(reading.values, quantity):
            return meter
        stored = archive.measurement(quantity, with_backtests=reading.span is None)
        if stored is None:
            return meter
        warnings.append(f"measurements.{quantity} comes from the store: its source has nothing.")
        return SimulatedMeter(ArraySource(period, stored))


def _is_blank(values: Floats, quantity: Quantity) -> bool:
    missing = np.isnan(values)
    # Homes without PV read 0 even on a day that the file does not cover.
    return bool(missing.any() and (missing | (values == 0 if quantity == "pv" else False)).all())
