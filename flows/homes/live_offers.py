"""The limits on export that homes really had, where the guard replaced the plan's."""

from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from fairfeeder.core.arrays import Floats
from fairfeeder.flows.site.loading import Site
from fairfeeder.readers.timegrid import Period
from fairfeeder.storage.live import live_days, read_interval
from fairfeeder.storage.live_tables import GUARD_ACTS
from fairfeeder.storage.matrices import matrices


def export_limits_kw(
    site: Site, period: Period, households: Sequence[str], planned_kw: Floats | float
) -> Floats:
    """Within one day, intervals by households. NaN is no limit that held the home back."""
    day, keys = site.day_of(period.start), ["interval_start", "household"]
    if day not in live_days(site.store, GUARD_ACTS):
        return np.full((len(period), len(households)), planned_kw)
    seconds = period.edges[:-1].tolist()
    acts = pa.concat_tables(read_interval(site.store, GUARD_ACTS, day, each) for each in seconds)

    def by_act(act: str, column: str) -> Floats:
        lowest = acts.filter(pc.field("act") == act).group_by(keys).aggregate([(column, "min")])
        return matrices(lowest, period, "household", households, f"{column}_min")[0]

    held_kw = by_act("limited_export", "limit_kw")
    was_live = ~np.isnan(held_kw) | ~np.isnan(by_act("raised_export", "kwh"))
    return np.where(was_live, held_kw, planned_kw)
