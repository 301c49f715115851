"""The rule that operators use today: no market, and one fixed limit for every home at all hours.

The limit that is as safe as the market is known only when all days are in. So every day is lived
under each limit of a ladder, and the choice is made at the end.
"""

import numpy as np
import pyarrow as pa

from fairfeeder.core.market.terms import Households
from fairfeeder.flows.backtest.devices import Signals, SimulatedDevices, car_energy_kwh
from fairfeeder.flows.backtest.homes import Behaviour
from fairfeeder.flows.backtest.inputs import DayInputs
from fairfeeder.flows.backtest.nights import Night, Nights
from fairfeeder.flows.backtest.replay import wholesale_offer
from fairfeeder.flows.backtest.violations import find_violations
from fairfeeder.flows.homes.offer import Offer
from fairfeeder.flows.homes.response import HomeResponse
from fairfeeder.flows.planning.carry_over import CarryOver
from fairfeeder.flows.site.market import Market
from fairfeeder.storage.backtest_tables import FIXED_LIMITS

LADDER_KW = (0.0, 0.5, 1.0, 1.5, 2.0, 3.0, 4.2, 6.0, 8.0)
"""Each applies both to what a home's devices draw and to what it feeds in."""


def fixed_limits_table(
    market: Market, inputs: DayInputs, homes: list[Households], nights: Nights
) -> pa.Table:
    """One day's part."""
    rows = [_live_under(market, inputs, homes, limit_kw, nights) for limit_kw in LADDER_KW]
    return FIXED_LIMITS.build(
        {name: [row[name] for row in rows] for name in FIXED_LIMITS.schema.names}
    )


def _live_under(
    market: Market,
    inputs: DayInputs,
    homes: list[Households],
    limit_kw: float,
    nights: Nights,
) -> dict[str, float]:
    """Each home plans its day once, and knows all its cars: that favours the fixed limit."""
    forecast, hours = inputs.forecast, inputs.forecast.period.hours
    behaviour, undelivered_kwh = Behaviour.blank(forecast.demand_kw), 0.0
    whole = forecast.followed_by(inputs.look_ahead) if inputs.look_ahead else forecast
    prices, actual = wholesale_offer(market, whole).price, nights.before(limit_kw).actual
    limits, state = np.full(prices.shape, limit_kw), None
    if market.fleet:
        devices = SimulatedDevices(market, inputs, actual.devices)
        drawn_kw = devices.run_day(Signals(prices, whole.demand_kw, whole.pv_kw, limits, limits))
        homes = list(map(market.with_devices, homes, drawn_kw, strict=True))
        rows, state = devices.rows, devices.state
        undelivered_kwh = float(car_energy_kwh(market, inputs, rows)[1].sum())
        heat_kwh = float(rows.unmet_kwh[:, market.fleet.devices.of_kind("heat")].sum())
    else:
        heat_kwh = 0.0
    response, offer = HomeResponse.at(market.site.settings), Offer(prices, limits, limits, limits)
    for at, each in enumerate(homes):
        behaviour.record(at, each, response.to(offer[at], each).within_curves(market, each))
    positions = actual.positions or market.grid.positions
    flows = list(market.flows(behaviour.power_kw, behaviour.homes, positions))
    nights.keep(limit_kw, Night(CarryOver((), flows[-1].positions, state)))
    gross_kw = (behaviour.consumption_kw + behaviour.pv_kw).sum(axis=1)
    columns = find_violations(market, flows, gross_kw).columns
    exporting = columns["past_margin_exporting"]
    return {
        "limit_kw": limit_kw,
        "importing_hours": float((columns["past_margin"] & ~exporting).sum()) * hours,
        "exporting_hours": float(exporting.sum()) * hours,
        "car_undelivered_kwh": undelivered_kwh,
        "heat_unmet_kwh": heat_kwh,
        "clipped_kwh": float(behaviour.clipped_kw.sum()) * hours,
    }
