"""A live reading once it is accepted, and the means that readings add up to."""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, field

import pyarrow as pa
import pyarrow.compute as pc

from fairfeeder.flows.site.loading import Site
from fairfeeder.readers.timegrid import moment_at
from fairfeeder.storage.live import read_interval, write_interval
from fairfeeder.storage.live_tables import LIVE_MEANS

_NAMES = ["interval_start", "household", "quantity", "device"]


@dataclass(frozen=True, slots=True)
class Sample:
    second: float
    """Since 1970."""
    power_kw: float
    pv_kw: float | None = None
    voltage_v: float | None = None
    device_kw: Mapping[str, float] = field(default_factory=dict)


class PendingMeans:
    """What readings have added to their intervals since the store was last written."""

    def __init__(self) -> None:
        self._sums = defaultdict[int, dict[tuple[str, str, str | None], list[float]]](dict)

    def add(self, site: Site, household: str, sample: Sample, since: float) -> None:
        """The sample stands for the time from `since` to its own."""
        values = [("power", None, sample.power_kw), ("pv", None, sample.pv_kw)]
        every = [*values, *(("device", name, kw) for name, kw in sample.device_kw.items())]
        day = site.period(site.day_of(moment_at(int(since))))
        start = int(since) - (int(since) - day.first_second) % day.seconds
        while start < sample.second:
            seconds = min(sample.second, start + day.seconds) - max(since, start)
            for quantity, device, kw in every:
                if kw is not None and seconds > 0:
                    sums = self._sums[start].setdefault((household, quantity, device), [0.0, 0.0])
                    sums[0] += kw * seconds
                    sums[1] += seconds
            start += day.seconds

    def store(self, site: Site) -> None:
        """Add to what is stored, so that a restart in mid-interval loses nothing."""
        for start, sums in self._sums.items():
            day = site.day_of(moment_at(start))
            old = read_interval(site.store, LIVE_MEANS, day, start)
            old = old.set_column(4, "mean_kw", pc.multiply(old["mean_kw"], old["seconds"]))
            rows = ((moment_at(start), *key, *values) for key, values in sums.items())
            new = LIVE_MEANS.build(
                dict(zip(old.column_names, zip(*rows, strict=True), strict=True))
            )
            both = pa.concat_tables([old, new]).group_by(_NAMES, use_threads=False)
            total = both.aggregate([("mean_kw", "sum"), ("seconds", "sum")])
            means = {
                **{name: total[name] for name in _NAMES},
                "mean_kw": pc.divide(total["mean_kw_sum"], total["seconds_sum"]),
                "seconds": total["seconds_sum"],
            }
            write_interval(site.store, LIVE_MEANS, day, start, LIVE_MEANS.build(means))
