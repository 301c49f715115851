"""What must be true of a stored schedule: ratings, levels and each store's energy balance."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

_TOLERANCE = 1e-4
"""In kW and kWh. The schedule comes from an interior-point solver."""

Rule = tuple[str, "pd.Series[bool]"]


def device_rules(rows: pd.DataFrame, fleet: pd.DataFrame, hours: float) -> Iterator[Rule]:
    """Each rule in words, and whether each row keeps it. The rows' index holds `device`."""
    own = fleet.set_index("device").reindex(rows.index.get_level_values("device"))
    own.index = rows.index
    charge, discharge, level = rows.charge_kw, rows.discharge_kw, rows.stored_kwh
    is_battery, is_car = (rows.kind.isin([kind]) for kind in ("battery", "ev"))
    yield "the device is in the fleet", own.power_kw.notna()
    yield "power is charge less discharge", (rows.power_kw - charge + discharge).abs() <= _TOLERANCE
    yield "the device keeps to its rating", charge + discharge <= own.power_kw + _TOLERANCE
    yield "a battery goes one way at a time", np.minimum(charge, discharge) <= _TOLERANCE
    yield "only a battery discharges", is_battery | (discharge <= _TOLERANCE)
    yield "the level is within the capacity", is_car | (level <= own.capacity_kwh + _TOLERANCE)
    lowest = np.minimum(own.reserve_kwh, rows.start_kwh) - _TOLERANCE
    yield "a battery is not drawn below its reserve", ~is_battery | (level >= lowest)
    # battery: e' = e + h * (efficiency * charge - discharge / efficiency)
    # heat:    e' = e * (1 - standing_loss)^h + h * (charge - need) + unmet
    battery = rows.start_kwh + hours * (own.efficiency * charge - discharge / own.efficiency)
    kept = rows.start_kwh * (1 - own.standing_loss) ** hours
    heat = kept + hours * (charge - rows.need_kw) + rows.unmet_kwh
    balance = (battery.where(is_battery, heat) - level).abs() <= _TOLERANCE
    yield "the level follows from the power", is_car | balance


def session_rules(rows: pd.DataFrame, sessions: pd.DataFrame, hours: float) -> Iterator[Rule]:
    """For one plan: cars get what is due or have it reported as unmet, and get no more."""
    cars = rows[rows.kind.isin(["ev"])].groupby("device")
    accounted = cars.charge_kw.sum() * hours + cars.unmet_kwh.sum()
    end = rows.interval_start.max() + pd.Timedelta(hours=hours)
    due, due_today = (
        chosen.groupby("device").due_kwh.sum().reindex(accounted.index, fill_value=0.0)
        for chosen in (sessions, sessions[sessions.departure <= end])
    )
    room = _TOLERANCE * np.maximum(due, 10.0)
    yield "a car takes no more than its sessions ask", accounted <= due + room
    yield "a car that leaves has its energy, or the lack is reported", accounted >= due_today - room


def envelope_rules(limits: pd.DataFrame, homes: pd.DataFrame) -> Iterator[Rule]:
    """Both have the same index. An absent limit is NaN, which nothing is above."""
    above = {
        "device_limit_kw": homes.device_kw > limits.device_limit_kw + _TOLERANCE,
        "import_limit_kw": homes.power_kw > limits.import_limit_kw + _TOLERANCE,
        "export_limit_kw": -homes.power_kw > limits.export_limit_kw + _TOLERANCE,
    }
    for name, rows in above.items():
        yield f"the home's own plan is within {name}", ~rows
