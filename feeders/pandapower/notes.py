"""What is approximated in a pandapower network, and what is likely a mistake in it."""

from typing import Any

import numpy as np
import pandas as pd

from fairfeeder.core.messages import listed
from fairfeeder.feeders.pandapower.background import phase_powers
from fairfeeder.feeders.pandapower.controls import moves_its_ratio
from fairfeeder.feeders.pandapower.tables import SELF_SETTING, active, names_of


def approximations(net: Any) -> list[str]:
    notes = []

    def note(text: str, tables: dict[str, pd.DataFrame]) -> None:
        if names := [f"{table} {i}" for table, rows in tables.items() for i in rows.index]:
            notes.append(f"{text}: {listed(names)}.")

    frozen = {table: active(net, table) for table in SELF_SETTING}
    frozen["gen"] = frozen["gen"][~frozen["gen"].slack.astype(bool)]
    note("Frozen at their solved power", frozen)
    direct = ("line_dc", "load_dc", "source_dc", "b2b_vsc", "vsc_stacked", "vsc_bipolar")
    note("Direct-current elements are not supported", {t: active(net, t) for t in direct})
    loads = active(net, "load")
    by_voltage = loads.filter(like="const_").fillna(0).astype(bool).any(axis=1)
    note("Held at constant power, whatever the voltage", {"load": loads[by_voltage]})
    if "in_ka" in net.switch:
        has_impedance = (net.switch.et == "b") & (net.switch.z_ohm > 0)
        rated = net.switch.closed & (net.switch.in_ka > 0) & ~has_impedance
        note("Ratings of switches with no impedance are not held", {"switch": net.switch[rated]})
    derated = {
        table: net[table][net[table].max_loading_percent < 100]
        for table in ("line", "trafo", "trafo3w")
        if "max_loading_percent" in net[table]
    }
    note("Held to their full rating, not to max_loading_percent", derated)
    return notes


def ignored_taps(net: Any) -> list[str]:
    names = [
        names_of(net, table)[index]
        for table in ("trafo", "trafo3w")
        for index, row in active(net, table).iterrows()
        if abs(float(row.tap_pos) - float(row.tap_neutral)) > 0
        and not moves_its_ratio(row)
        and str(row.get("tap_changer_type")) != "Ideal"
    ]
    warning = (
        f"The tap of {listed(names, 4)} is off neutral, but pandapower passes over it, as "
        'tap_changer_type is empty. If the tap is real, set that to "Ratio".'
    )
    return [warning] if names else []


def generation_kw(net: Any) -> dict[str, float]:
    """What each generator gives, by name."""
    found: dict[str, float] = {}
    for table in ("sgen", "asymmetric_sgen"):
        rows = zip(active(net, table).index, phase_powers(net, table), strict=True)
        names = names_of(net, table)
        found |= {names[index]: -float(np.nansum(kva.real)) for index, (*_, kva) in rows}
    generators, names = active(net, "gen"), names_of(net, "gen")
    kw = (generators.p_mw * generators.scaling * 1000)[~generators.slack.astype(bool)]
    return found | {names[index]: value for index, value in kw.items()}
