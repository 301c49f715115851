"""The feeder on the sunniest day that it must be ready for, under given export limits.

Every past error is tried on the forecast, with each home clipped at its limit. They are ranked by a
linear power flow, and the feeder is judged by the full one at the site's confidence.
"""

import math
from dataclasses import replace
from functools import cached_property

import numpy as np

from fairfeeder.core.arrays import Bools, Complexes, Floats, Ints, sums, sums_by
from fairfeeder.core.grid import Grid
from fairfeeder.core.headroom import Limits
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
        assert self.planned is not None
        self._phasors = self.planned.phasors
        self._watched: Ints = np.zeros(0, int)
        """The voltages and currents by which samples are ranked: all those of a small feeder."""
        self._transfer = self.grid.transfer_to(self._supply_rows)
        if self.grid.transfer is not None:
            self._watch(np.arange(self.grid.magnitude_count))
        else:
            phasors = self._phasors[:, None] + self.grid.shift(self._drawn(-self.surplus_kw))
            rows = np.arange(self.grid.magnitude_count)
            self._watch(np.unique(self._past(phasors[rows], rows).argmax(axis=0)))

    @cached_property
    def _supply_rows(self) -> Ints:
        return np.arange(self.grid.magnitude_count, len(self._phasors))

    def _watch(self, rows: Ints) -> None:
        self._watched = np.concatenate([self._watched, rows])
        self._transfer = np.vstack([self._transfer, self.grid.transfer_to(rows)])

    def excess(self, power_kw: Floats) -> Floats:
        while True:
            excess = super().excess(self._judged(power_kw))
            # Too little voltage and too much import are the margins' to prevent.
            excess[: self.grid.voltage_count] = excess[-1] = -np.inf
            upper = excess[self._true_limits.count : -1]
            if (worst := upper.argmax()) in self._watched or upper[worst] <= 0:
                return excess
            self._watch(np.array([worst]))

    def nearest(self, power_kw: Floats, among: Bools) -> tuple[int, float, Floats] | None:
        return super().nearest(self._judged(power_kw), among)

    def _drawn(self, power_kw: Floats) -> Complexes:
        """The currents beyond the plan's: terminals by samples."""
        assert self.planned is not None
        more_kw = sums_by(self._owner, (power_kw - self._planned_kw).T, self._count)
        more_kva = self.grid.shares.dot(more_kw + 1j * self._error_kvar)
        return (more_kva / self.planned.terminal_voltage[:, None]).conj()

    def _past(self, phasors: Complexes, rows: Ints) -> Floats:
        """Steps past the upper limits of these rows, by samples. Only export counts as current."""
        limits, is_current = self._true_limits, rows >= self.grid.voltage_count
        excess = (np.abs(phasors) - limits.upper[rows, None]) / limits.step[rows, None]
        is_load = (phasors * self.grid.bare.under_load[rows, None].conj()).real >= 0
        return np.where(is_current[:, None] & is_load, -np.inf, excess)

    def _judged(self, power_kw: Floats) -> Floats:
        """The sample at the site's confidence, for which the full power flow is then made ready."""
        grid, limits, count = self.grid, self._true_limits, len(self._supply_rows)
        rows = np.concatenate([self._supply_rows, self._watched])
        phasors = self._phasors[rows, None] + self._transfer.dot(self._drawn(power_kw))
        import_kw = (phasors[: count // 2] * phasors[count // 2 : count].conj()).real.sum(axis=0)
        worst = np.maximum(
            self._past(phasors[count:], self._watched).max(axis=0),
            (limits.lower[-1] - import_kw) / limits.step[-1],
        )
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
