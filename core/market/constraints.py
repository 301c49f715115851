"""The market's constraints, a row each, scaled to be of order 1 and holding at or below 0.

    min_voltage   V_min + margin - V                   for each voltage, in pu
    max_voltage   V - V_max + margin
    current       (I - I_max + margin) / I_max         for each current
    import        (P0 - max_import + margin) / unit    where `unit` is the market's power unit
    export        (-P0 - max_export + margin) / unit
    above_supply  (P0 - fixed supply) / unit           these two make an equality
    below_supply  (fixed supply - P0) / unit
    budget        -surplus / money unit
    welfare       (least welfare - W) / money unit

All but the last two are `sign * quantity - level`, for one of the power flow's quantities: its
voltages, its currents and the import `P0`. A row that does not apply has sign 0 and level 1.
"""

import math
from copy import copy
from dataclasses import dataclass
from functools import cache

import numpy as np

from fairfeeder.core.arrays import Floats, Ints, sums
from fairfeeder.core.grid import Grid, PowerFlow
from fairfeeder.core.market.terms import Margins, Supply


@dataclass(frozen=True, slots=True)
class Rows:
    """Where each constraint is."""

    min_voltage: slice
    max_voltage: slice
    current: slice
    max_import: int
    max_export: int
    above_supply: int
    below_supply: int
    budget: int
    welfare: int
    count: int
    quantity: Ints
    """For each row, the index of its quantity. The budget and welfare have the import's."""


@cache
def _rows(voltages: int, currents: int) -> Rows:
    first, magnitudes = 2 * voltages + currents, voltages + currents
    max_import, max_export, above, below, budget, welfare, count = range(first, first + 7)
    quantity = np.full(count, magnitudes)
    quantity[:voltages], quantity[voltages:first] = np.arange(voltages), np.arange(magnitudes)
    by_element = slice(0, voltages), slice(voltages, 2 * voltages), slice(2 * voltages, first)
    return Rows(*by_element, max_import, max_export, above, below, budget, welfare, count, quantity)


class Constraints:
    """Arrays are by row."""

    def __init__(
        self, grid: Grid, supply: Supply, power_unit: float, margins: Margins | None = None
    ) -> None:
        rows = self.rows = _rows(grid.voltage_count, grid.magnitude_count - grid.voltage_count)
        sign, level = self.sign, self.level = np.zeros(rows.count), np.ones(rows.count)
        sign[rows.min_voltage], level[rows.min_voltage] = -1.0, -grid.min_voltage_pu
        sign[rows.max_voltage], level[rows.max_voltage] = 1.0, grid.max_voltage_pu
        sign[rows.current] = 1.0 / grid.network.max_current_a
        limits_kw = [
            (rows.max_import, 1.0, supply.max_import_kw),
            (rows.max_export, -1.0, supply.max_export_kw),
        ]
        if (fixed_kw := supply.fixed_kw) is not None:
            limits_kw += [(rows.above_supply, 1.0, fixed_kw), (rows.below_supply, -1.0, -fixed_kw)]
        for row, direction, limit_kw in limits_kw:
            if limit_kw < math.inf:
                sign[row], level[row] = direction / power_unit, limit_kw / power_unit

        margin = self.margin = np.zeros(rows.count)
        """In each limit's own unit: pu, A or kW."""
        if margins is not None:
            margin[rows.min_voltage] = margins.min_voltage_pu
            margin[rows.max_voltage] = margins.max_voltage_pu
            margin[rows.current] = margins.current_a
            margin[rows.max_import], margin[rows.max_export] = margins.import_kw, margins.export_kw
            level -= np.abs(sign) * margin

    def without(self, rows: Ints) -> Constraints:
        """The same constraints, but that these rows do not apply."""
        fewer = copy(self)
        fewer.sign, fewer.level = self.sign.copy(), self.level.copy()
        fewer.sign[rows], fewer.level[rows] = 0.0, 1.0
        return fewer

    def at(self, flow: PowerFlow) -> Floats:
        """The rows' values, with those for the budget and for welfare left slack."""
        quantities = np.concatenate([flow.voltage_pu, flow.current_a, [flow.import_kw]])
        return quantities[self.rows.quantity] * self.sign - self.level

    def quantity_weights(self, multipliers: Floats) -> Floats:
        """By quantity: its coefficient in `multipliers @ rows`."""
        return sums(self.rows.quantity, multipliers * self.sign)
