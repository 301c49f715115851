"""The feeder on the sunniest day that it must be ready for, under given export limits.

Every past error is tried on the forecast, with each home clipped at its limit. They are ranked by a
linear power flow, and the feeder is judged by the full one at the site's confidence.
"""

import math
from dataclasses import replace

import numpy as np

from fairfeeder.core.arrays import Bools, Floats, sums, sums_by
from fairfeeder.core.grid import Grid
from fairfeeder.core.headroom import Limits, quantities_of
from fairfeeder.core.levels import Loading
from fairfeeder.core.market.curtailment import pv_output_kw
from fairfeeder.core.market.results import Clearing
from fairfeeder.core.market.terms import Households, Outcomes, Rules


class ExportRisk(Loading):
    """Powers are samples by households."""

    def __init__(
        self, grid: Grid, homes: Households, clearing: Clearing, rules: Rules, outcomes: Outcomes
    ) -> None:
        consumption_kw, output_kw = clearing.household_consumption_kw, clearing.household_pv_kw
        planned_kw = (
            consumption_kw - output_kw + (0 if homes.device_kw is None else homes.device_kw)
        )
        running = replace(homes, pv_kw=output_kw)
        super().__init__(grid, running, rules, clearing.chosen.flow, planned_kw)
        self._demand_kw, count = outcomes.demand_kw, len(outcomes.demand_kw)
        sampled = replace(homes, demand_kw=np.maximum(outcomes.demand_kw, 0), pv_kw=outcomes.pv_kw)
        self._pv_kw = pv_output_kw(sampled, clearing.chosen.dlmp[homes.aggregator], rules)
        response_kw = (consumption_kw - homes.demand_kw) * outcomes.people_respond
        self.surplus_kw = self._pv_kw - outcomes.demand_kw - response_kw
        """What each home would feed in, without its devices."""
        # A new day is below the k-th of n with probability `k / (n + 1)`.
        self._rank = min(math.ceil(outcomes.confidence * (count + 1) - 1e-9), count) - 1
        self._true_limits = Limits(self.grid, rules.supply, self._size_kw)
        error_kw = sums_by(self._owner, (outcomes.demand_kw - homes.demand_kw).T, self._count)
        self._error_kvar = rules.reactive_kvar(error_kw)

    def excess(self, power_kw: Floats) -> Floats:
        excess = super().excess(self._judged(power_kw))
        # Too little voltage and too much import are the margins' to prevent.
        excess[: self.grid.voltage_count] = excess[-1] = -np.inf
        return excess

    def nearest(self, power_kw: Floats, among: Bools) -> tuple[int, float, Floats] | None:
        return super().nearest(self._judged(power_kw), among)

    def _judged(self, power_kw: Floats) -> Floats:
        """The sample at the site's confidence, for which the full power flow is then made ready."""
        grid, flow = self.grid, self.planned
        assert flow is not None
        more_kw = sums_by(self._owner, (power_kw - self._planned_kw).T, self._count)
        drawn = grid.shares.dot(more_kw + 1j * self._error_kvar) / flow.terminal_voltage[:, None]
        phasors = flow.phasors[:, None] + grid.shift(drawn.conj())
        excess, count = (
            self._true_limits.excess(quantities_of(grid, phasors)),
            self._true_limits.count,
        )
        upper = excess[:, count:-1]
        upper[:, grid.voltage_count :][~grid.flows_back(phasors).T] = -np.inf
        worst = np.maximum(upper.max(axis=1), excess[:, count - 1])
        sample = int(np.argsort(worst, kind="stable")[self._rank])
        demand_kw = sums(self._owner, self._demand_kw[sample], self._count)
        self._reactive_kvar = self._rules.reactive_kvar(demand_kw)
        if grid.curves:
            clipped_kw = np.maximum(power_kw[sample] + self.surplus_kw[sample], 0.0)
            running = replace(
                self._households, pv_kw=np.maximum(self._pv_kw[sample] - clipped_kw, 0)
            )
            self.grid = grid.carrying(running, grid.answering(running, volt_watt=True))
        return power_kw[sample]
