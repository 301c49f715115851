"""All homes' devices, import tariffs and limits as one program.

With a tariff on import, a home's cost has a kink where its net power is 0. The row
`demand - pv + curtailed + devices = import - export` carries it, and is stated only in the
intervals in which the devices can take the home to either side.
"""

from dataclasses import dataclass

import numpy as np

from fairfeeder.core.arrays import Bools, Floats, Ints
from fairfeeder.core.devices.model import SPREAD_PRICE, Devices, Needs, Schedule, unmet_price
from fairfeeder.core.devices.program import Builder
from fairfeeder.core.devices.stores import Cars, Costs, Stores, plugged_rating_kw
from fairfeeder.core.market.curtailment import import_tariff
from fairfeeder.core.market.terms import BACK_OFF_PRICE, Rules

# In kW: what is left of a bound's slack when the solver stops.
_ROUNDING = 1e-6


@dataclass(frozen=True)
class Homes:
    """What the homes' own problems are made of, but for prices."""

    devices: Devices
    needs: Needs
    demand_kw: Floats
    pv_kw: Floats
    """These two are intervals by households."""
    rules: Rules


class HomeProgram:
    def __init__(
        self,
        homes: Homes,
        aggregator: Ints,
        aggregator_count: int,
        curtailing: Bools,
        charging_only: Bools,
        spread_price: float = SPREAD_PRICE,
        device_limit_kw: Floats | None = None,
        export_limit_kw: Floats | None = None,
    ) -> None:
        """Arrays are intervals by households, and a limit of NaN is none.

        PV may back off only where `curtailing`. `charging_only` is by device, and bars discharge.
        """
        devices, needs, rules = homes.devices, homes.needs, homes.rules
        self._devices, count = devices, len(aggregator)
        self._rating_kw = plugged_rating_kw(devices, needs)
        self.draw_kw = devices.by_household(self._rating_kw, count)
        """The most that each home's devices can draw."""
        feed_kw = devices.by_household(devices.power_kw * devices.gives_back, count)
        net_kw = homes.demand_kw - homes.pv_kw
        most_export_kw = feed_kw - net_kw
        capped = np.zeros(net_kw.shape, bool)
        if export_limit_kw is not None:
            capped = export_limit_kw < most_export_kw
        spare_kw = homes.pv_kw * (curtailing | capped)
        most_import_kw = net_kw + spare_kw + self.draw_kw
        tariff = import_tariff(rules)
        kinked = (most_export_kw > 0) & (most_import_kw > 0) & (tariff > 0)
        self.metered: Bools = (kinked | capped) & (self.draw_kw > 0)
        """Where a home's PV is part of this program."""

        builder = Builder(aggregator, aggregator_count)
        surcharge = tariff * (most_export_kw <= 0)
        costs = Costs(
            surcharge, surcharge + (rules.tariff - tariff), spread_price, unmet_price(rules)
        )
        terms = builder, devices, needs, costs, self._rating_kw
        self._stores, self._cars = Stores(*terms, charging_only), Cars(*terms)
        # The 1 kW below keeps a bound that the others imply from ever binding.
        if device_limit_kw is not None:
            at = np.nonzero(device_limit_kw < self.draw_kw)
            limit_kw, rows = np.maximum(device_limit_kw[at], 0.0), np.full(net_kw.shape, -1)
            rows[at] = builder.equations(at[0], at[1], limit_kw)
            builder.net_power_in(rows)
            builder.term(rows[at], builder.add(at[0], at[1], limit_kw + feed_kw[at[1]] + 1.0))

        interval, home = at = np.nonzero(self.metered)
        backing_off = BACK_OFF_PRICE / np.maximum(homes.pv_kw[at], 1e-9) if spread_price else 0.0
        builder.add(interval, home, spare_kw[at], curvature=backing_off, sign=1.0)
        rows = np.full(net_kw.shape, -1)
        rows[at] = builder.equations(interval, home, -net_kw[at])
        builder.net_power_in(rows)
        export_kw = most_export_kw[at] + 1.0
        if export_limit_kw is not None:
            export_kw = np.fmin(export_kw, np.maximum(export_limit_kw[at], 0.0))
        imported = builder.add(interval, home, np.maximum(most_import_kw[at], 0) + 1.0, cost=tariff)
        builder.term(rows[at], imported, -1.0)
        builder.term(rows[at], builder.add(interval, home, export_kw))
        self.program = builder.program()

    def schedule(self, x: Floats) -> tuple[Schedule, Bools]:
        """Also gives, intervals by devices, where a battery was to go both ways at once."""
        upper = self.program.variables.upper
        rounded = np.where(x < _ROUNDING, 0.0, np.where(x > upper - _ROUNDING, upper, x))
        values = self.program.stated(rounded)
        schedule = Schedule(*np.zeros((4, *self._rating_kw.shape)))
        is_both = self._stores.fill(schedule, values)
        self._cars.fill(schedule, values)
        np.minimum(schedule.charge_kw, self._rating_kw, out=schedule.charge_kw)
        np.minimum(schedule.discharge_kw, self._devices.power_kw, out=schedule.discharge_kw)
        return schedule, is_both
