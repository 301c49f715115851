"""How far a power flow is past the feeder's limits, and whether that is past the site's tolerance.

The real-time check and the backtest's scores both judge by this one rule.
"""

from dataclasses import dataclass

import numpy as np

from fairfeeder.core.arrays import Floats
from fairfeeder.core.grid import PowerFlow
from fairfeeder.core.market.terms import Margins
from fairfeeder.flows.site.market import Market

# A plan meets its limits to about 1e-6, and must not be taken to break them.
_VOLTAGE_ROUND_OFF_PU = 1e-5
_RATING_ROUND_OFF = 1e-4
_LEAST_SUPPLY_KW = 10.0


@dataclass(frozen=True)
class Excess:
    """Each is 0 inside its limit, and NaN where the voltage collapsed."""

    low_pu: Floats
    high_pu: Floats
    """One for each voltage of the network."""
    overload: Floats
    """One for each current, as a share of its rating."""
    import_kw: float
    export_kw: float

    @property
    def voltage_pu(self) -> Floats:
        return np.maximum(self.low_pu, self.high_pu)

    @property
    def supply_kw(self) -> float:
        return self.import_kw + self.export_kw

    def first_kind(self) -> str | None:
        """The first of voltage, current and supply that is past its limit at all."""
        found = {
            "voltage": self.voltage_pu.any(),
            "current": self.overload.any(),
            "supply": self.supply_kw,
        }
        return next((kind for kind, is_past in found.items() if is_past), None)

    def worse_than(self, other: Excess) -> Excess:
        """What this has beyond the other."""
        return Excess(
            *(np.maximum(value - vars(other)[name], 0) for name, value in vars(self).items())
        )


def excess_of(market: Market, flow: PowerFlow, margins: Margins | None = None) -> Excess:
    """With `margins`, of the limits as those tighten them. A fixed supply has none."""
    grid, bounds = market.grid, market.bounds
    margins = margins or Margins(*np.zeros((3, 1)))
    more_kw, less_kw = (
        (margins.import_kw, margins.export_kw) if market.rules.supply.mode == "market" else (0, 0)
    )
    round_off_kw = _RATING_ROUND_OFF * max(abs(flow.import_kw), _LEAST_SUPPLY_KW)
    return Excess(
        _above(
            grid.min_voltage_pu + margins.min_voltage_pu - flow.voltage_pu, _VOLTAGE_ROUND_OFF_PU
        ),
        _above(
            flow.voltage_pu + margins.max_voltage_pu - grid.max_voltage_pu, _VOLTAGE_ROUND_OFF_PU
        ),
        _above(
            (flow.current_a + margins.current_a) / grid.network.max_current_a - 1, _RATING_ROUND_OFF
        ),
        float(_above(flow.import_kw + more_kw - bounds.max_import_kw, round_off_kw)),
        float(_above(bounds.min_import_kw + less_kw - flow.import_kw, round_off_kw)),
    )


def _above(excess: Floats | float, round_off: float) -> Floats:
    return np.where(excess <= round_off, 0.0, excess)


def past_tolerance(market: Market, flow: PowerFlow, excess: Excess, gross_kw: float) -> str | None:
    """The first of voltage, current and supply that is too far past its limit, if any is.

    `gross_kw` is the homes' consumption plus PV.
    """
    settings = market.site.settings.real_time
    if excess.voltage_pu.max() > settings.voltage_margin_pu:
        return "voltage"
    if excess.overload.max(initial=0) > settings.loading_margin:
        return "current"
    bounds = market.bounds
    size_kw = abs(min(max(flow.import_kw, bounds.min_import_kw), bounds.max_import_kw))
    if market.rules.supply.mode != "market":
        # A fixed supply is missed by every error, and may be 0: its tolerance grows with the homes.
        size_kw = max(size_kw, gross_kw)
    allowed_kw = max(settings.loading_margin * size_kw, settings.floor_kw)
    return "supply" if excess.supply_kw > allowed_kw else None
