"""What a replayed day's homes do: people, PV and devices, at their prices and within limits."""

from dataclasses import dataclass, field, replace

import numpy as np

from fairfeeder.core.arrays import Floats
from fairfeeder.core.devices.model import Needs
from fairfeeder.core.market.terms import Households
from fairfeeder.flows.backtest.devices import Signals, SimulatedDevices
from fairfeeder.flows.homes.offer import Offer, offer_in
from fairfeeder.flows.homes.response import HomePower, HomeResponse
from fairfeeder.flows.site.market import Market
from fairfeeder.flows.stored.plan import Plan
from fairfeeder.flows.stored.schedules import DeviceRows
from fairfeeder.forecasts.conditions import Conditions


@dataclass
class Behaviour:
    """Arrays are intervals by households, in kW, and are filled in as the day goes by."""

    consumption_kw: Floats
    pv_kw: Floats
    device_kw: Floats
    clipped_kw: Floats
    devices: DeviceRows | None = None
    homes: list[Households] = field(default_factory=list)
    """By interval, as they truly were, with the PV that ran."""

    @classmethod
    def blank(cls, like: Floats) -> Behaviour:
        consumption_kw, pv_kw, device_kw, clipped_kw = np.zeros((4, *like.shape))
        return cls(consumption_kw, pv_kw, device_kw, clipped_kw)

    @property
    def power_kw(self) -> Floats:
        return self.consumption_kw - self.pv_kw + self.device_kw

    def record(self, at: int, homes: Households, answer: HomePower) -> None:
        self.consumption_kw[at], self.pv_kw[at] = answer.consumption_kw, answer.pv_kw
        self.clipped_kw[at] = answer.clipped_kw
        self.homes.append(replace(homes, pv_kw=answer.pv_kw))
        if homes.device_kw is not None:
            self.device_kw[at] = homes.device_kw


def with_devices_run(
    market: Market,
    ahead: Plan,
    homes: Households,
    devices: SimulatedDevices,
) -> Households:
    """Run the devices in the first interval of `ahead`. `homes` are as they truly are in it."""
    offer, needs = offer_in(ahead.intervals[0]), devices.true_needs()
    asked_kw = requested_kw(market, ahead, homes, devices, needs, offer)
    return market.with_devices(homes, devices.run(needs, asked_kw, offer.device_limit_kw))


def requested_kw(
    market: Market,
    ahead: Plan,
    homes: Households,
    devices: SimulatedDevices,
    needs: Needs,
    offer: Offer,
) -> Floats:
    """What each device is asked for in the first interval of `ahead`, under this offer for it."""
    assert ahead.devices is not None and ahead.scheduling is not None
    follows_plan = market.site.settings.backtest.devices == "schedule"
    if follows_plan and ahead.scheduling.passes:
        return ahead.devices.power_kw[0]
    signals = _signals(market, ahead, devices.look_ahead, homes, offer)
    return devices.answer(needs, signals, is_linear=not follows_plan)[0]


def _signals(
    market: Market, ahead: Plan, look_ahead: Conditions, homes: Households, offer: Offer
) -> Signals:
    """A controller measures its home's use and PV now, and has the plan's forecast for later."""
    assert ahead.scheduling is not None
    later, settings = ahead.scheduling.look_ahead, market.site.settings
    offers = [offer_in(interval) for interval in ahead.intervals]
    later_prices = settings.billing.capped(later.dlmp[:, market.roster.aggregator])
    demand_kw = np.vstack([ahead.forecast.demand_kw, look_ahead.demand_kw])
    pv_kw = np.vstack([ahead.forecast.pv_kw, look_ahead.pv_kw])
    demand_kw[0], pv_kw[0] = (
        HomeResponse.at(settings).to(offers[0], homes).consumption_kw,
        homes.pv_kw,
    )
    # Tomorrow's limits are not out yet. A home that has some today counts on no more than
    # the plan's look-ahead gives it, or it would put off charging to hours that are full.
    device_limit_kw = np.array([offer.device_limit_kw for offer in offers])
    planned_kw = np.maximum(market.device_kw(later.power_kw), 0)
    later_limit_kw = np.where(np.isnan(device_limit_kw).all(axis=0), np.nan, planned_kw)
    offers[0], device_limit_kw[0] = offer, offer.device_limit_kw
    return Signals(
        np.vstack([*(offer.price for offer in offers), later_prices]),
        demand_kw,
        pv_kw,
        np.vstack([device_limit_kw, later_limit_kw]),
        np.vstack([*(offer.export_limit_kw for offer in offers), np.nan * planned_kw]),
    )
