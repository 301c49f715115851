"""The feeder at one allocation: its power flow, and the constraints' values and gradients."""

import numpy as np

from fairfeeder.core.alma.problem import Jacobian
from fairfeeder.core.arrays import Complexes, Floats, Ints, largest
from fairfeeder.core.grid import PowerFlow
from fairfeeder.core.market.problem import MarketProblem
from fairfeeder.core.sensitivity import (
    DenseSensitivities,
    Sensitivities,
    SparseSensitivities,
    sensitivities_at,
)

# A step under this share of all power changes the sensitivities by far less than the tolerance on
# the residual, so a climb's last step need not take them again.
_UNMOVED = 1e-7
# The exception is a current within this share of its rating, as it may be tiny beside all power.
_NEAR_RATING = 1e-3


class NetworkState:
    """What follows from the power flow alone, and so is the same on both sides of a kink."""

    __slots__ = ("_market", "_power_kw", "_sensitivities", "_taken_at", "constraints", "flow")

    def __init__(
        self, market: MarketProblem, power_kw: Floats, flow: PowerFlow, near: NetworkState | None
    ) -> None:
        self._market, self._power_kw, self.flow = market, power_kw, flow
        self.constraints = market.constraints.at(flow)
        self._sensitivities: Sensitivities | None = None
        self._taken_at: Floats = power_kw
        if near is not None:
            moved = power_kw - near._taken_at
            unmoved = moved.dot(moved) * len(moved) < (_UNMOVED * market.power_unit) ** 2
            if unmoved and largest(self.constraints[market.rows.current]) < -_NEAR_RATING:
                self._sensitivities, self._taken_at = near._sensitivities, near._taken_at

    def voltage_at(self, power_kw: Floats) -> Complexes:
        """A guess of the terminal voltages, from which a power flow settles sooner."""
        if isinstance(self._sensitivities, DenseSensitivities):
            return self.flow.terminal_voltage - self._sensitivities.fall(power_kw - self._power_kw)
        return self.flow.terminal_voltage

    @property
    def sensitivities(self) -> Sensitivities:
        if self._sensitivities is None:
            self._sensitivities = sensitivities_at(self._market.grid, self.flow)
        return self._sensitivities

    def jacobian(self, money_rows: Floats) -> Jacobian:
        """(rows, aggregators), per kW: `sign * d quantity / dp`, then the budget and welfare."""
        market, sensitivities = self._market, self.sensitivities
        if isinstance(sensitivities, SparseSensitivities):
            return _LazyJacobian(market, sensitivities, money_rows)
        jacobian = sensitivities.matrix.take(market.rows.quantity, axis=0)
        jacobian *= market.constraints.sign[:, None]
        jacobian[market.rows.budget :] = money_rows
        return jacobian


class _LazyJacobian:
    """A large feeder's constraint gradients, worked out only for the rows asked."""

    # NumPy then leaves `weights @ jacobian` to this class.
    __array_ufunc__ = None

    def __init__(
        self, market: MarketProblem, sensitivities: SparseSensitivities, money_rows: Floats
    ) -> None:
        self._constraints, self._rows = market.constraints, market.rows
        self._import = market.grid.import_index
        self._sensitivities, self._money_rows = sensitivities, money_rows

    def __getitem__(self, rows: Ints) -> Floats:
        quantities, sign = self._rows.quantity[rows], self._constraints.sign[rows]
        gradients = np.tile(self._sensitivities.import_gradient, (len(rows), 1))
        of_magnitude = (quantities != self._import) & (sign != 0)
        if of_magnitude.any():
            gradients[of_magnitude] = self._sensitivities.gradients(quantities[of_magnitude])
        gradients *= sign[:, None]
        of_money = rows >= self._rows.budget
        gradients[of_money] = self._money_rows[rows[of_money] - self._rows.budget]
        return gradients

    def __matmul__(self, step: Floats) -> Floats:
        change = self._sensitivities.change(step)[self._rows.quantity] * self._constraints.sign
        change[self._rows.budget :] = self._money_rows @ step
        return change

    def __rmatmul__(self, weights: Floats) -> Floats:
        by_quantity = self._constraints.quantity_weights(weights)
        of_money = weights[self._rows.budget :] @ self._money_rows
        if not by_quantity[: self._import].any():
            return of_money + by_quantity[self._import] * self._sensitivities.import_gradient
        return of_money + self._sensitivities.gradient(by_quantity)
