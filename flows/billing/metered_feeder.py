"""What a day's readings did to the feeder, whatever was planned."""

from collections.abc import Sequence

import numpy as np

from fairfeeder.core.arrays import Floats
from fairfeeder.core.grid import PowerFlow
from fairfeeder.flows.site.excess import excess_of, past_tolerance
from fairfeeder.flows.site.market import Market


def feeder_columns(
    market: Market, flows: Sequence[PowerFlow], gross_kw: Floats
) -> dict[str, np.ndarray]:
    """By interval, for the `operator` table. `gross_kw` is the homes' consumption plus PV."""
    ratings = market.grid.network.max_current_a
    voltage = np.array([flow.voltage_pu for flow in flows])
    loading = 100 * (np.array([flow.current_a for flow in flows]) / ratings).max(axis=1, initial=0)
    collapsed = np.isnan(voltage[:, 0])
    excesses = [excess_of(market, flow) for flow in flows]
    past = [e.voltage_pu.max() + e.overload.max(initial=0) + e.supply_kw for e in excesses]
    cases = zip(flows, excesses, gross_kw.tolist(), strict=True)
    return {
        "import_kw": np.array([flow.import_kw for flow in flows]),
        "min_voltage_pu": voltage.min(axis=1),
        "max_voltage_pu": voltage.max(axis=1),
        "max_loading_pct": loading if np.isfinite(ratings).any() else loading * np.nan,
        "violated": collapsed | (np.array(past) > 0),
        "past_margin": collapsed | [past_tolerance(market, *case) is not None for case in cases],
    }
