"""The invariant of billing: the energy billed as read equals the meters' energy, meter by meter."""

from collections import Counter
from collections.abc import Mapping

import numpy as np
import pyarrow as pa

from fairfeeder.flows.billing.readings import net_kw
from fairfeeder.forecasts.conditions import Conditions
from fairfeeder.forecasts.households import Roster
from fairfeeder.forecasts.sources.links import meter_ids
from fairfeeder.storage.matrices import matrices

_TOLERANCE_KWH = 1e-3


def misbilled_meters(
    bills: pa.Table, billed: Mapping[str, str], members: Roster, readings: Conditions
) -> list[str]:
    """What is wrong, in words, for each meter that breaks the invariant.

    `bills` is a `settlement` table, and `billed` gives the meter of each household in it.
    `readings` are those of `members`. A meter with no reading cannot contradict its bill.
    """
    period, names = readings.period, list(billed)
    (as_read_kwh,) = matrices(bills, period, "household", names, "metered_kwh")
    metered_kwh = net_kw(readings) * period.hours
    places = {meter_ids(meter): at for at, meter in enumerate(members.meter)}
    was_read = dict(zip(names, np.any(~np.isnan(as_read_kwh), axis=0), strict=True))
    payers = Counter(key for name in names if was_read[name] for key in meter_ids(billed[name]))
    found = []
    for name, own_kwh in zip(names, as_read_kwh.T, strict=True):
        meter = meter_ids(billed[name])
        if was_read[name] and any(payers[key] > 1 for key in meter):
            found.append(f"meter {billed[name]} is billed to {name} and to another")
        elif meter in places:
            gaps_kwh = own_kwh - metered_kwh[:, places[meter]]
            if (np.abs(gaps_kwh) > _TOLERANCE_KWH).any():
                total_kwh = own_kwh[~np.isnan(gaps_kwh)].sum()
                found.append(
                    f"meter {billed[name]} reads {total_kwh - np.nansum(gaps_kwh):,.3f} kWh, "
                    f"and {name} is billed for {total_kwh:,.3f}"
                )
    return found
