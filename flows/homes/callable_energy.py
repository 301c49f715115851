"""The energy that homes keep in their batteries for the guard."""

from collections import defaultdict

import numpy as np

from fairfeeder.core.arrays import Floats
from fairfeeder.forecasts.devices import Fleet
from fairfeeder.storage.device_tables import FLEET
from fairfeeder.storage.store import StoredRun


def called_kwh(fleet: Fleet, level_kwh: Floats) -> Floats:
    """By device: how much of its callable energy is missing at this level.

    Schedules count it as there. The guard refills it when the feeder has room, whereas a schedule
    would refill it at once, and so raise the price in the very peak that it was called for.
    """
    return np.clip(np.nan_to_num(fleet.devices.reserve_kwh - level_kwh), 0.0, fleet.callable_kwh)


def callable_kwh_by_home(plan: StoredRun) -> dict[str, float]:
    """What a plan kept for the guard. A home that keeps nothing is left out."""
    kept = defaultdict[str, float](float)
    for row in plan.read(FLEET.name).to_pylist() if FLEET.name in plan.record.tables else ():
        if row["callable_kwh"]:
            kept[row["household"]] += row["callable_kwh"]
    return dict(kept)
