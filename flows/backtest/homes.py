"""What a replayed day's homes do: people, PV and devices, at their prices and within limits."""

from dataclasses import dataclass, replace

import numpy as np

from fairfeeder.core.arrays import Floats
from fairfeeder.core.market.curtailment import pv_output_kw
from fairfeeder.core.market.response import respond
from fairfeeder.core.market.terms import Households
from fairfeeder.flows.backtest.devices import Signals, SimulatedDevices
from fairfeeder.flows.site.inputs import Conditions
from fairfeeder.flows.site.market import Market
from fairfeeder.flows.stored.plan import Plan
from fairfeeder.flows.stored.schedules import DeviceRows


@dataclass
class Behaviour:
    """Arrays are intervals by households, in kW, and are filled in as the day goes by."""

    consumption_kw: Floats
    pv_kw: Floats
    device_kw: Floats
    clipped_kw: Floats
    """PV that the price would have let run, and the export limit did not."""
    devices: DeviceRows | None = None

    @classmethod
    def blank(cls, like: Floats) -> "Behaviour":
        consumption_kw, pv_kw, device_kw, clipped_kw = np.zeros((4, *like.shape))
        return cls(consumption_kw, pv_kw, device_kw, clipped_kw)

    @property
    def power_kw(self) -> Floats:
        return self.consumption_kw - self.pv_kw + self.device_kw

    def record(
        self,
        market: Market,
        at: int,
        homes: Households,
        prices: Floats,
        export_limit_kw: Floats | float,
    ) -> None:
        """People's use and PV's output in an interval, beside the devices' power in `homes`."""
        self.consumption_kw[at] = own_use_kw(market, homes, prices)
        if homes.device_kw is not None:
            self.device_kw[at] = homes.device_kw
        output_kw = pv_output_kw(homes, prices, market.rules)
        allowed_kw = np.maximum(self.consumption_kw[at] + self.device_kw[at] + export_limit_kw, 0)
        self.pv_kw[at] = np.fmin(output_kw, allowed_kw)
        self.clipped_kw[at] = output_kw - self.pv_kw[at]


def own_use_kw(market: Market, homes: Households, prices: Floats) -> Floats:
    if market.site.settings.backtest.people == "ignore":
        return homes.demand_kw
    return respond(homes, prices, market.rules)[0]


def shown_prices(market: Market, dlmp: Floats) -> Floats:
    """By household, from DLMPs by aggregator on the last axis: within the cap and the floor."""
    return market.site.settings.billing.capped(dlmp[..., market.roster.aggregator])


def live_interval(
    market: Market,
    plan: Plan,
    at: int,
    homes: Households,
    look_ahead: Conditions | None,
    devices: SimulatedDevices | None,
    behaviour: Behaviour,
    is_market: bool,
) -> None:
    """One interval under the plan in force. `homes` are as they truly are in it."""
    settings, interval = market.site.settings, plan.intervals[at]
    prices = shown_prices(market, interval.publish().dlmp)
    is_limited = is_market and settings.homes_keep_to_envelopes
    export_limit_kw = interval.envelop().export_limit_kw if is_limited else np.nan
    if devices and look_ahead:
        assert plan.devices is not None and plan.scheduling is not None
        signals = _signals(market, plan[at:], look_ahead, homes, is_limited)
        needs = devices.true_needs(plan.scheduling.final_kwh)
        if settings.backtest.devices == "schedule" and is_market:
            requested_kw = plan.devices.power_kw[at]
        else:
            requested_kw = devices.answer(needs, signals, settings.backtest.devices != "schedule")[
                0
            ]
        homes = replace(
            homes, device_kw=devices.run(needs, requested_kw, signals.device_limit_kw[0])
        )
    behaviour.record(market, at, homes, prices, export_limit_kw)


def _signals(
    market: Market, ahead: Plan, look_ahead: Conditions, homes: Households, is_limited: bool
) -> Signals:
    """A controller measures its home's use and PV now, and has the plan's forecast for later."""
    assert ahead.scheduling is not None
    later, count = ahead.scheduling.look_ahead, len(ahead.intervals)
    dlmp = np.vstack([*(interval.published.dlmp for interval in ahead.intervals), later.dlmp])
    prices = shown_prices(market, dlmp)
    demand_kw = np.vstack([ahead.forecast.demand_kw, look_ahead.demand_kw])
    pv_kw = np.vstack([ahead.forecast.pv_kw, look_ahead.pv_kw])
    demand_kw[0], pv_kw[0] = own_use_kw(market, homes, prices[0]), homes.pv_kw
    device_limit_kw, export_limit_kw = np.full((2, *prices.shape), np.nan)
    if is_limited:
        envelopes = [interval.envelop() for interval in ahead.intervals]
        device_limit_kw[:count] = [each.device_limit_kw for each in envelopes]
        export_limit_kw[:count] = [each.export_limit_kw for each in envelopes]
        # Tomorrow's limits are not out yet. A home that has some today counts on no more than
        # the plan's look-ahead gives it, or it would put off charging to hours that are full.
        has_limits = ~np.isnan(device_limit_kw).all(axis=0)
        planned_kw = np.maximum(market.device_kw(later.power_kw), 0)
        device_limit_kw[count:] = np.where(has_limits, planned_kw, np.nan)
    return Signals(prices, demand_kw, pv_kw, device_limit_kw, export_limit_kw)
