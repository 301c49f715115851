"""Another street than the real one: more PV, more devices, a weaker feeder, or a flat price.

The inputs are read as they are and changed afterwards, so that one reading serves many streets.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields, replace
from datetime import date, datetime

import numpy as np

from fairfeeder.core.arrays import Floats
from fairfeeder.core.network import Magnitudes
from fairfeeder.feeders.model import Feeder
from fairfeeder.flows.backtest.archive import KeptForecast, values_of
from fairfeeder.flows.backtest.inputs import DayInputs, DeviceInputs, InputReader, SimulatedMeter
from fairfeeder.flows.backtest.synthetic import with_synthetic_devices, with_synthetic_sessions
from fairfeeder.flows.homes.device_horizon import KnownDevices
from fairfeeder.flows.planning.past_errors import PastErrors
from fairfeeder.flows.site.loading import Site
from fairfeeder.flows.site.market import Market, build_market
from fairfeeder.forecasts.conditions import Conditions
from fairfeeder.forecasts.devices import Fleet
from fairfeeder.forecasts.households import Roster
from fairfeeder.forecasts.interface import Quantity, Reading, Source
from fairfeeder.forecasts.sources import ArraySource
from fairfeeder.readers.timegrid import Period

type Change = Callable[[Floats], Floats]


@dataclass(frozen=True, repr=False, eq=False)
class Street:
    """All that a worker needs to set up a market. The roster is the real one."""

    site: Site
    feeder: Feeder
    roster: Roster
    fleet: Fleet | None

    @classmethod
    def imagined(cls, market: Market, first_day: date) -> Street:
        """With the feeder and the devices that the site's `[backtest]` keys ask for."""
        feeder = weakened(market.feeder, market.site.settings.backtest.impedance_factor)
        return cls(market.site, feeder, market.roster, with_synthetic_devices(market, first_day))

    def simulated(self) -> Market:
        settings, roster = self.site.settings, self.roster
        keys = settings.backtest
        if (keys.cars or keys.batteries) and settings.envelopes.kept is None:
            # As at any site with devices.
            kept = settings.envelopes.model_copy(update={"kept": True})
            settings = settings.model_copy(update={"envelopes": kept})
        sizes = roster.pv_kwp * keys.pv_factor, roster.inverter_kva * keys.pv_factor
        roster = replace(roster, pv_kwp=sizes[0], inverter_kva=sizes[1])
        site = replace(self.site, settings=settings.simulated())
        return build_market(site, self.feeder, roster, self.fleet)

    def reader(self, simulated: Market, only_stored: bool = False) -> InputReader:
        return InputReader(self.site, replace(simulated, roster=self.roster), only_stored)


def weakened(feeder: Feeder, factor: float) -> Feeder:
    """With every impedance times `factor`, and the ratings at which `I**2 * R` stays the same."""
    if factor == 1:
        return feeder
    network, controls = feeder.network, feeder.network.controls
    if controls:
        controls = replace(
            controls,
            spread_admittance=controls.spread_admittance / factor,
            spread_supply=controls.spread_supply / factor,
            spread_currents=controls.spread_currents / factor,
        )
    network = replace(
        network,
        admittance=network.admittance / factor,
        supply_current=network.supply_current / factor,
        currents=Magnitudes(network.currents.names, network.currents.matrix / factor),
        max_current_a=network.max_current_a / math.sqrt(factor),
        controls=controls,
    )
    buses = {
        name: replace(bus, distance_ohm=bus.distance_ohm * factor)
        for name, bus in feeder.buses.items()
    }
    return replace(feeder, network=network, buses=buses)


def imagined_inputs(market: Market, inputs: DayInputs) -> DayInputs:
    """With the PV and the cars that the site's `[backtest]` keys ask for."""
    keys, period = market.site.settings.backtest, inputs.forecast.period
    if keys.cars and inputs.devices:
        sources = with_synthetic_sessions(market.site, inputs.devices.sources, period)
        inputs = replace(inputs, devices=replace(inputs.devices, sources=sources))
    if (factor := keys.pv_factor) == 1:
        return inputs
    inputs = _changed(market, inputs, "pv", lambda pv_kw: pv_kw * factor)
    pasts = dict(inputs.pasts)
    if "pv" in pasts:
        pasts["pv"] = _RealRoofs(pasts["pv"], factor)
    errors = inputs.errors and _grown_errors(inputs.errors, factor)
    highest_kw = None if inputs.highest_pv_kw is None else inputs.highest_pv_kw * factor
    return replace(inputs, pasts=pasts, errors=errors, highest_pv_kw=highest_kw)


def _grown_errors(errors: PastErrors, factor: float) -> PastErrors:
    # Not `replace`, which would share what has been worked out from the real roofs.
    given = {each.name: getattr(errors, each.name) for each in fields(errors)}
    given = {name: value for name, value in given.items() if not name.startswith("_")}
    for name in ("forecast_kw", "measured_kw"):
        given[name] = np.stack([given[name][0], given[name][1] * factor])
    return PastErrors(**given)


def at_flat_price(market: Market, inputs: DayInputs, price: float) -> DayInputs:
    """What a `fixed` price source would have given."""
    return _changed(market, inputs, "price", lambda real: np.where(np.isnan(real), np.nan, price))


def _changed(market: Market, inputs: DayInputs, quantity: Quantity, change: Change) -> DayInputs:
    def of(conditions: Conditions) -> Conditions:
        values = change(values_of(conditions, quantity))
        if quantity == "pv":
            return replace(conditions, pv_kw=values)
        return replace(conditions, price=values)

    def among(sources: Mapping[Quantity, Source]) -> dict[Quantity, Source]:
        return {
            name: _changed_source(source, change) if name == quantity else source
            for name, source in sources.items()
        }

    def for_devices(devices: DeviceInputs) -> DeviceInputs:
        site, look_ahead = market.site, of(devices.look_ahead)
        ahead = replace(devices.forecasters, forecasts=among(devices.forecasters.forecasts))
        gate = site.gate_closure(site.day_of(forecast.period.start))
        worth = KnownDevices(site, devices.sources, ahead, gate).worth_after(forecast, look_ahead)
        return replace(devices, forecasters=ahead, look_ahead=look_ahead, worth=worth)

    forecast = of(inputs.forecast)
    return replace(
        inputs,
        forecast=forecast,
        baseline=inputs.baseline and of(inputs.baseline),
        forecasters=among(inputs.forecasters),
        devices=inputs.devices and for_devices(inputs.devices),
    )


def _changed_source(source: Source, change: Change) -> Source:
    if not isinstance(source, KeptForecast):
        return _ChangedSource(source, change)
    first = replace(source.first, values=change(source.first.values))
    return KeptForecast(first, tuple((at, change(values)) for at, values in source.revisions))


@dataclass(frozen=True)
class _ChangedSource:
    source: Source
    change: Change

    def read(self, period: Period, as_of: datetime) -> Reading:
        reading = self.source.read(period, as_of)
        return replace(reading, values=self.change(reading.values))

    def fingerprint(self) -> str:
        return self.source.fingerprint()


class _RealRoofs(SimulatedMeter):
    """Forecasters look back on the real roofs' weeks, so they must see today at that size too."""

    def __init__(self, past: SimulatedMeter, factor: float) -> None:
        super().__init__(past)
        self._past, self._factor = past, factor

    def show(self, simulated: ArraySource) -> Source:
        return self._past.show(_Divided(simulated, self._factor))


class _Divided(ArraySource):
    def __init__(self, whole: ArraySource, factor: float) -> None:
        self.period, self._whole, self._factor = whole.period, whole, factor

    @property
    def values(self) -> Floats:  # type: ignore[override]
        return self._whole.values / self._factor
