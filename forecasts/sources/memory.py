"""Measurements that are already in memory, such as simulated meters."""

import hashlib
from datetime import datetime

import numpy as np

from fairfeeder.core.arrays import Floats
from fairfeeder.forecasts.interface import Reading
from fairfeeder.readers.timegrid import Period


class ArraySource:
    """`values` has a row for each interval of `period`. Later changes to it are seen."""

    def __init__(self, period: Period, values: Floats) -> None:
        if len(values) != len(period):
            raise ValueError(f"There are {len(values)} rows for {len(period)} intervals.")
        self.period, self.values = period, values

    def read(self, period: Period, as_of: datetime) -> Reading:
        shift, rest = divmod(period.first_second - self.period.first_second, period.seconds)
        if rest or period.minutes != self.period.minutes:
            raise ValueError("The period is not on the grid of the values.")
        values = np.full((len(period), *self.values.shape[1:]), np.nan)
        first, stop = max(-shift, 0), min(period.ended_by(as_of), len(self.period) - shift)
        if first < stop:
            values[first:stop] = self.values[first + shift : stop + shift]
        span = self.period.start, self.period.end
        return Reading(period, values, provenance={"source": "memory"}, span=span)

    def fingerprint(self) -> str:
        return hashlib.sha256(repr(self.period).encode() + self.values.tobytes()).hexdigest()
