"""Readings without the power of the homes' devices, which the market schedules apart."""

from dataclasses import dataclass, replace
from datetime import datetime
from typing import Protocol

import numpy as np

from fairfeeder.core.arrays import Floats
from fairfeeder.forecasts.interface import Quantity, Reading, Source
from fairfeeder.readers.timegrid import Period


class DeviceLoad(Protocol):
    def power_kw(self, period: Period, as_of: datetime) -> Floats:
        """Intervals by households, drawn less given; never NaN."""


@dataclass(frozen=True)
class DevicePower:
    devices: DeviceLoad

    def read(self, period: Period, as_of: datetime) -> Reading:
        return Reading(period, self.devices.power_kw(period, as_of))

    def fingerprint(self) -> str:
        return "devices"


@dataclass(frozen=True)
class OwnUse:
    source: Source
    quantity: Quantity
    devices: DeviceLoad

    def read(self, period: Period, as_of: datetime) -> Reading:
        reading = self.source.read(period, as_of)
        is_demand, values = self.quantity == "demand", reading.values
        if not is_demand and not reading.flows:
            return reading
        devices_kw = self.devices.power_kw(period, as_of)
        if is_demand:
            values = np.maximum(values - devices_kw, 0)
        if reading.flows and reading.is_net is not None:
            # With no PV meter, a car that charges from the roof shows only as less export.
            imports, exports = reading.flows["import"], reading.flows["export"]
            net = imports - exports - devices_kw
            split = np.maximum(net if is_demand else -net, 0) + np.minimum(imports, exports)
            values = np.where(reading.is_net & ~np.isnan(net), split, values)
        return replace(reading, values=values)

    def fingerprint(self) -> str:
        return self.source.fingerprint()
