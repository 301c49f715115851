"""What a plan starts from: where the time before it leaves prices, controls and devices."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import date, timedelta

from fairfeeder.core.controls.model import Positions
from fairfeeder.core.market.terms import WarmStart
from fairfeeder.flows.homes.device_past import LiveDevices
from fairfeeder.flows.homes.device_state import DeviceState
from fairfeeder.flows.site.market import Market
from fairfeeder.flows.stored.controls import recall_positions
from fairfeeder.flows.stored.recall import period_of, recall_warm_starts
from fairfeeder.storage.disk import StoreError
from fairfeeder.storage.in_force import Overlay


@dataclass(frozen=True)
class CarryOver:
    starts: Sequence[WarmStart | None] = ()
    """From each interval of the day-ahead plan of the day before."""
    positions: Positions = ()
    """Of the controls; with none, they stand as in the feeder's file."""
    devices: DeviceState | None = None
    """With none, the stores are at their `initial_kwh`."""


def recall_carry_over(market: Market, day: date, devices: LiveDevices | None) -> CarryOver:
    """As the plans in force for the day before leave things, corrected by the devices' readings."""
    state = devices.state(market.site.period(day)) if devices else None
    try:
        if (plans := Overlay.of_day(market.site.store, day - timedelta(1))) is None:
            return CarryOver(devices=state)
        positions = recall_positions(market, plans, period_of(plans.plans[0]))[-1]
        return CarryOver(recall_warm_starts(market, Overlay(plans.plans[:1])), positions, state)
    except StoreError:
        # A damaged yesterday must not cost today's plan.
        return CarryOver(devices=state)
