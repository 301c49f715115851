"""A day's devices with no market, within fixed limits.

Homes do not depend on each other. So copies of the street, one for each pair of limits, are run as
one longer street, which takes far fewer calls.
"""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from itertools import batched

import numpy as np

from fairfeeder.core.arrays import Floats
from fairfeeder.core.devices.homes import own_controller
from fairfeeder.core.devices.model import Devices, Needs, Sessions
from fairfeeder.core.devices.running import power_range_kw, run_interval
from fairfeeder.core.market.terms import Households
from fairfeeder.flows.backtest.devices import SimulatedDevices
from fairfeeder.flows.backtest.inputs import DayInputs
from fairfeeder.flows.backtest.replay import wholesale_offer
from fairfeeder.flows.homes.device_state import DeviceState
from fairfeeder.flows.site.market import Market
from fairfeeder.flows.stored.schedules import DeviceRows

_MOST_DEVICES = 400
"""In one run. With more, the time is in the arithmetic, and all would wait for the slowest copy."""


@dataclass(frozen=True)
class Limited:
    """For every home; None is no limit."""

    device_limit_kw: float | None
    export_limit_kw: float | None
    state: DeviceState | None
    """At the day's start."""


@dataclass(frozen=True)
class DevicesDay:
    homes: list[Households]
    """By interval, with their devices' power."""
    rows: DeviceRows
    state: DeviceState
    """At the day's end."""


def run_devices(
    market: Market, inputs: DayInputs, homes: list[Households], cases: Sequence[Limited]
) -> list[DevicesDay]:
    """A controller plans its day once, and knows all its cars: that favours the fixed limit."""
    assert market.fleet is not None
    groups = batched(cases, _MOST_DEVICES // len(market.fleet) or 1, strict=False)
    return [day for group in groups for day in _side_by_side(market, inputs, homes, group)]


def _side_by_side(
    market: Market, inputs: DayInputs, homes: list[Households], cases: Sequence[Limited]
) -> list[DevicesDay]:
    assert market.fleet is not None and inputs.look_ahead is not None
    copies, size, count = len(cases), len(market.fleet), len(market.roster.households)
    simulated = [SimulatedDevices(market, inputs, case.state) for case in cases]
    for each in simulated:
        each.without_guard()
    needs = _joined([each.true_needs(hindsight=True) for each in simulated])
    devices = market.fleet.without_callable().devices.only(np.tile(np.arange(size), copies))
    devices = replace(devices, household=devices.household + count * np.arange(copies).repeat(size))
    device_kw = np.array([case.device_limit_kw for case in cases], float).repeat(count)
    export_kw = np.array([case.export_limit_kw for case in cases], float).repeat(count)

    planned_kw, done = None, []
    if market.site.settings.backtest.smart_devices:
        whole = inputs.forecast.followed_by(inputs.look_ahead)
        given = wholesale_offer(market, whole).price, whole.demand_kw, whole.pv_kw
        prices, demand_kw, pv_kw = (np.tile(values, copies) for values in given)
        limits_kw = (np.tile(kw, (len(prices), 1)) for kw in (device_kw, export_kw))
        schedule = own_controller(
            devices, needs, prices, demand_kw, pv_kw, market.rules, *limits_kw
        )
        planned_kw = schedule.power_kw
    for at, now in enumerate(homes):
        if planned_kw is None:
            requested_kw = _unplanned_kw(devices, needs, np.tile(now.demand_kw - now.pv_kw, copies))
        else:
            requested_kw = planned_kw[at]
        ran, later = run_interval(devices, needs, requested_kw, device_kw)
        done.append(DeviceRows.of(devices, needs, ran))
        needs = later

    whole_rows, days = done[0].followed_by(*done[1:]), []
    for at, each in enumerate(simulated):
        own = slice(at * size, (at + 1) * size)
        rows = DeviceRows(*(getattr(whole_rows, f.name)[:, own] for f in fields(DeviceRows)))
        running = list(map(market.with_devices, homes, rows.power_kw, strict=True))
        state = each.state.after(rows.power_kw, needs.initial_kwh[own])
        days.append(DevicesDay(running, rows, state))
    return days


def _unplanned_kw(devices: Devices, needs: Needs, net_kw: Floats) -> Floats:
    """A car charges on arrival, heat is made as it is needed, and a battery evens out its home.

    At a flat price a controller would spread all that evenly, which flatters a feeder.
    """
    wanted_kw = np.where(devices.kind == "heat", needs.heat_kw[0], np.inf)
    wanted_kw = np.clip(wanted_kw, *power_range_kw(devices, needs)) * ~devices.gives_back
    battery_kw, count = devices.power_kw * devices.gives_back, len(net_kw)
    home_kw = devices.by_household(battery_kw, count)[devices.household]
    share = np.divide(battery_kw, home_kw, out=np.zeros(len(devices)), where=home_kw > 0)
    return wanted_kw - share * (net_kw + devices.by_household(wanted_kw, count))[devices.household]


def _joined(parts: Sequence[Needs]) -> Needs:
    """The needs of each copy's devices, one after another."""

    def arrays(each: Sequence[Needs | Sessions]) -> dict[str, Floats]:
        names = [name for name, value in vars(each[0]).items() if isinstance(value, np.ndarray)]
        return {name: np.concatenate([getattr(o, name) for o in each], axis=-1) for name in names}

    size = len(parts[0].initial_kwh)
    stays = [
        replace(part.sessions, device=part.sessions.device + at * size)
        for at, part in enumerate(parts)
    ]
    return replace(parts[0], sessions=replace(stays[0], **arrays(stays)), **arrays(parts))  # type: ignore[arg-type]
