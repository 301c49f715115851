"""How a home responds to its offer, and how that is taken out of its readings again.

A forecast is of demand at the retail price and of available PV. Made from the meters of homes that
respond, it would take yesterday's curtailment for a dull noon, and plan none for tomorrow.
"""

from dataclasses import dataclass, replace

import numpy as np

from fairfeeder.core.arrays import Floats
from fairfeeder.core.controls.model import Positions
from fairfeeder.core.market.response import respond, undo_response
from fairfeeder.core.market.terms import Households, Rules
from fairfeeder.flows.homes.offer import Offer
from fairfeeder.flows.site.market import Market
from fairfeeder.flows.site.settings import SiteSettings

_AT_LIMIT = 0.98
"""An export of this share of its limit counts as held there: inverters stay a little below."""


@dataclass(frozen=True)
class HomePower:
    """By household, in kW."""

    consumption_kw: Floats
    pv_kw: Floats
    clipped_kw: Floats
    """PV that the price would have let run, and the export limit did not."""

    def within_curves(
        self, market: Market, homes: Households, positions: Positions = (), volt_watt: bool = True
    ) -> HomePower:
        """Once the inverters have answered the voltage that these powers give."""
        if market.grid.curves is None:
            return self
        power_kw = self.consumption_kw - self.pv_kw + _device_kw(homes)
        running = replace(homes, pv_kw=self.pv_kw)
        return replace(self, pv_kw=market.pv_left_kw(power_kw, running, positions, volt_watt))


@dataclass(frozen=True)
class HomeResponse:
    rules: Rules
    people_respond: bool = True
    """If not, they use what they would have used at any price, and only PV backs off."""

    @classmethod
    def at(cls, settings: SiteSettings) -> HomeResponse:
        """That which the site's meters show."""
        return cls(settings.rules(), settings.real_time.responding != "pv")

    def to(self, offer: Offer, homes: Households) -> HomePower:
        """For one interval, beside the devices' power in `homes`."""
        consumption_kw, output_kw = respond(homes, offer.price, self.rules)
        if not self.people_respond:
            consumption_kw = homes.demand_kw
        allowed_kw = np.maximum(consumption_kw + _device_kw(homes) + offer.export_limit_kw, 0)
        pv_kw = np.fmin(output_kw, allowed_kw)
        return HomePower(consumption_kw, pv_kw, output_kw - pv_kw)

    def undone(
        self,
        offer: Offer,
        forecast: Households,
        consumption_kw: Floats,
        pv_kw: Floats,
        device_kw: Floats | None = None,
    ) -> tuple[Floats, Floats]:
        """The demand and available PV behind one interval's readings; NaN where they are.

        `forecast` is that of the plan in force, and stands where a price or a limit hid them.
        """
        homes, prices = replace(forecast, device_kw=device_kw), np.nan_to_num(offer.price)
        demand_kw, available_kw = undo_response(homes, prices, self.rules, consumption_kw, pv_kw)
        # PV that is held at the export limit shows only that there was at least as much.
        export_kw = pv_kw - np.nan_to_num(consumption_kw) - _device_kw(homes)
        is_held = export_kw >= _AT_LIMIT * offer.export_limit_kw
        available_kw = np.where(is_held, np.maximum(available_kw, homes.pv_kw), available_kw)
        had_offer = ~np.isnan(offer.price)
        return (
            np.where(had_offer & self.people_respond, demand_kw, consumption_kw),
            np.where(had_offer & ~np.isnan(pv_kw), available_kw, pv_kw),
        )


def _device_kw(homes: Households) -> Floats | float:
    return 0.0 if homes.device_kw is None else homes.device_kw
