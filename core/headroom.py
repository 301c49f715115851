"""How far a power flow is from each limit, and how that moves with the aggregators' power.

The *quantities* are the voltages, the currents and the import, in that order. Each has two limits:
all the lower ones come first, then all the upper ones.
"""

from functools import cached_property

import numpy as np

from fairfeeder.core.arrays import Bools, Complexes, Floats, Ints
from fairfeeder.core.grid import Grid, PowerFlow
from fairfeeder.core.market.terms import Margins, Supply
from fairfeeder.core.sensitivity import DenseSensitivities, SparseSensitivities, sensitivities_at

# Excess is counted in steps of this many pu, or of this share of a rating or of all power.
_VOLTAGE_STEP = 0.002
_LOADING_STEP = 0.05


def quantities(flow: PowerFlow) -> Floats:
    return np.concatenate([flow.voltage_pu, flow.current_a, [flow.import_kw]])


def quantities_of(grid: Grid, phasors: Complexes) -> Floats:
    """The same from phasors by samples: samples by quantities."""
    supplied = phasors[grid.supply_voltage_rows] * phasors[grid.supply_current_rows].conj()
    return np.vstack([np.abs(phasors[: grid.magnitude_count]), supplied.real.sum(axis=0)]).T


def of_import(grid: Grid, phasors: Complexes) -> Bools:
    """By limit: whether it is one that too much load breaks, and not too much export."""
    side = np.zeros((2, grid.magnitude_count + 1), bool)
    side[0, : grid.voltage_count] = side[1, -1] = True
    side[1, grid.voltage_count : -1] = ~grid.flows_back(phasors)
    return side.ravel()


class Limits:
    """A feeder's limits, less their margins. `size_kw` is the scale of its power."""

    def __init__(
        self, grid: Grid, supply: Supply, size_kw: float, margins: Margins | None = None
    ) -> None:
        voltages, ratings = len(grid.network.voltages.names), grid.network.max_current_a
        self.count = voltages + len(ratings) + 1
        lower, upper, self.step = np.empty((3, self.count))
        lower[:voltages], upper[:voltages] = grid.min_voltage_pu, grid.max_voltage_pu
        lower[voltages:-1], upper[voltages:-1] = -np.inf, ratings
        lower[-1], upper[-1] = -supply.max_export_kw, supply.max_import_kw
        if margins is not None:
            lower[:voltages] += margins.min_voltage_pu
            upper[:voltages] -= margins.max_voltage_pu
            upper[voltages:-1] -= margins.current_a
            lower[-1] += margins.export_kw
            upper[-1] -= margins.import_kw
        if supply.mode != "market":
            lower[-1] = upper[-1] = supply.contracted_kw if supply.mode == "contracted" else 0.0
        self.lower, self.upper = lower, upper
        self.step[:voltages], self.step[-1] = _VOLTAGE_STEP, _LOADING_STEP * (size_kw or 1.0)
        self.step[voltages:-1] = _LOADING_STEP * np.where(np.isfinite(ratings), ratings, 1.0)

    def excess(self, values: Floats) -> Floats:
        """By limit, how many steps past it the quantities are; negative where there is room."""
        return np.concatenate(
            [(self.lower - values) / self.step, (values - self.upper) / self.step], axis=-1
        )

    def slopes(self, point: OperatingPoint, limits: Ints) -> Floats:
        """Of these limits' excess by each aggregator's power: limits by aggregators."""
        side, quantity = np.divmod(limits, self.count)
        return point.slopes(quantity) * ((2 * side - 1) / self.step[quantity])[:, None]


class OperatingPoint:
    """A solved power flow with its first derivatives, on a feeder of any size."""

    def __init__(self, grid: Grid, power_kw: Floats, flow: PowerFlow) -> None:
        self.grid, self.power_kw, self.flow = grid, power_kw, flow
        self.values = quantities(flow)

    @cached_property
    def sensitivities(self) -> DenseSensitivities | SparseSensitivities:
        return sensitivities_at(self.grid, self.flow)

    def slopes(self, which: Ints) -> Floats:
        """Of these quantities by each aggregator's power: quantities by aggregators."""
        sensitivities = self.sensitivities
        if isinstance(sensitivities, DenseSensitivities):
            return sensitivities.matrix[which]
        slopes = np.tile(sensitivities.import_gradient, (len(which), 1))
        if (inside := which < len(self.values) - 1).any():
            slopes[inside] = sensitivities.gradients(which[inside])
        return slopes

    def change(self, step_kw: Floats) -> Floats:
        """Of every quantity, to first order."""
        sensitivities = self.sensitivities
        if isinstance(sensitivities, DenseSensitivities):
            return sensitivities.matrix @ step_kw
        return sensitivities.change(step_kw)
