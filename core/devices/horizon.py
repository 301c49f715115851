"""The whole horizon as one convex program: homes, demand curves and the linearised feeder."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from fairfeeder.core.arrays import Bools, Floats, sums
from fairfeeder.core.devices.additions import Additions
from fairfeeder.core.devices.bids import Demand, curtailment_bids, last_resort_bids
from fairfeeder.core.devices.home_program import HomeProgram, Homes
from fairfeeder.core.devices.homes import best_answer, wasting_pays
from fairfeeder.core.devices.interior import Solution, solve
from fairfeeder.core.devices.linear_feeder import LinearFeeder
from fairfeeder.core.devices.model import SPREAD_PRICE, Devices, Needs, PlanStart, Schedule
from fairfeeder.core.devices.program import DeviceProgram
from fairfeeder.core.devices.stores import plugged_rating_kw
from fairfeeder.core.grid import Grid
from fairfeeder.core.market.curtailment import import_tariff, pv_share
from fairfeeder.core.market.terms import Households, Margins, Rules

# PV gets variables in the intervals in which some price has been below this.
_LOW_PRICE = 0.005
# A solution is no help as a start if it is more steps than this past a limit, or if the additions
# have since moved by more retail prices than this.
_NEAR_LIMIT, _NEAR_PRICE = 1.0, 0.2


@dataclass(frozen=True)
class Proposal:
    """A schedule, and the prices to which it is every home's best answer."""

    schedule: Schedule
    prices: Floats
    """Intervals by aggregators."""
    complete: bool
    """False if it showed that the program must be stated otherwise."""
    curtailing: Bools
    """By interval, whether the program lets PV back off."""
    overrun: Bools
    """By interval, whether some limit cannot be kept whatever the homes do."""
    excess: Floats
    """By interval, how many steps past a limit the AC power flow is, unless it is overrun."""
    drift: Floats
    """By interval, how far a price would move with the losses of that power flow."""
    solved: tuple[DeviceProgram, Solution] | None = None

    def regret_bound(self, prices: Floats, homes: Homes) -> Floats:
        """By household, no less than its regret at other prices: a dual bound, with no solve.

        With the rows' multipliers kept, each variable moves to its own best within its bounds.
        """
        count = homes.demand_kw.shape[1]
        if self.solved is None or not self.complete or (prices < 0)[~self.curtailing].any():
            return np.where(np.bincount(homes.devices.household, minlength=count), np.inf, 0.0)
        program, solution = self.solved
        variables, x = program.variables, solution.x
        powered = np.flatnonzero(variables.sign)
        x, curvature = x[powered], variables.curvature[powered]
        slope = (variables.cost + program.matrix.T @ solution.y)[powered] + curvature * x
        slope += variables.sign[powered] * prices.ravel()[variables.cell[powered]]
        step = np.clip(-slope / curvature, -x, variables.upper[powered] - x)
        gain = -step * (slope + curvature * step / 2) * homes.needs.interval_hours
        return np.maximum(sums(program.home[powered], gain, count), 0.0)


class Horizon:
    """Each proposal is made where the last one left the feeder and the prices."""

    def __init__(
        self,
        grids: Sequence[Grid],
        agents: Sequence[Households],
        wholesale: Floats,
        rules: Rules,
        devices: Devices,
        needs: Needs,
        margins: Sequence[Margins | None],
        published: int,
        previous: PlanStart | None,
        held_at: Floats | None = None,
    ) -> None:
        """With `held_at`, people use what they would at those prices, whatever the program's."""
        self._wholesale, self._owner = wholesale[:, None], agents[0].aggregator
        self._shape = len(agents), len(grids[0].connections)
        self._cell = self._shape[1] * np.arange(len(agents))[:, None] + self._owner
        demand_kw = np.array([households.demand_kw for households in agents], float)
        pv_kw = np.array([households.pv_kw for households in agents], float)
        self.homes = Homes(devices, needs, demand_kw, pv_kw, rules)
        self._demand = Demand(agents, self._shape[1], rules)
        self._pv_kw = self._by_aggregator(pv_kw)
        self._is_held = held_at is not None
        self._fixed_kw = -self._pv_kw + (0.0 if held_at is None else self._demand.at(held_at))
        self._controlled = agents[0].has_controller
        rating_kw = plugged_rating_kw(devices, needs)
        draw_kw = self._by_aggregator(devices.by_household(rating_kw, len(self._owner)))
        self._response = draw_kw.max(axis=0) / SPREAD_PRICE
        wanted_kw = self._by_aggregator(demand_kw)
        span_kw = 2 * (wanted_kw + draw_kw) + self._pv_kw
        size_kw = float(span_kw.sum(axis=1).max()) / 2 + abs(grids[0].background_kw)
        self._last_resort = last_resort_bids(rules, wholesale, size_kw, self._shape[1])
        self.feeder = LinearFeeder(grids, rules, rules.reactive_kvar(wanted_kw), span_kw, margins)

        fixed_supply = rules.supply.mode != "market"
        usual = (
            np.full(len(agents), rules.retail_price - rules.tariff) if fixed_supply else wholesale
        )
        self._prices = np.tile(usual[:, None].astype(float), self._shape[1])
        retail = np.full(self._shape, rules.retail_price - rules.tariff)
        additions = np.zeros(self._shape)
        power_kw = np.zeros(rating_kw.shape)
        if previous is not None:
            _overlay(power_kw, previous.power_kw)
            _overlay(self._prices, previous.prices)
            _overlay(additions[:published], previous.additions)
        device_kw = devices.by_household(np.minimum(power_kw, rating_kw), len(self._owner))
        self._bid_at = self._demand.nearest_known(retail, self._prices)
        prices = self._prices[:, self._owner]
        least_kw, most_kw = (pv_kw * pv_share(prices + t) for t in (0.0, import_tariff(rules)))
        output_kw = np.clip(demand_kw + device_kw, least_kw, most_kw)
        net_kw = self._demand.at(self._bid_at) + self._by_aggregator(device_kw - output_kw)
        self._agents = agents
        self._carry(np.minimum(power_kw, rating_kw))
        self.feeder.move_to(net_kw, draw_kw - self._by_aggregator(device_kw))
        self.additions = Additions(additions, self.feeder.import_slopes, rules)

        pressed = fixed_supply | ((self.feeder.excess > 0) & (net_kw.min(axis=1) < 0))
        self._curtailing = pressed | (self._prices.min(axis=1) < _LOW_PRICE)
        self._charging_only = wasting_pays(self.homes, prices)
        self._ceiling = self._prices + rules.retail_price
        self._stated: HomeProgram | None = None
        self._last: Solution | None = None
        self._last_additions = self.additions.values
        self._overrun = np.zeros(len(agents), bool)

    def propose(self) -> Proposal:
        homes, feeder = self.homes, self.feeder
        by_interval = self._curtailing
        curtailing = self._curtailing[:, None] & self._controlled
        stated = self._stated = self._stated or HomeProgram(
            homes, self._owner, self._shape[1], curtailing, self._charging_only
        )
        coupling, slacks = feeder.rows(self._fixed_kw, self._prices, self._response, self.additions)
        others = [
            *(() if self._is_held else self._demand.bids(self._bid_at, self._ceiling)),
            *self._last_resort,
            *curtailment_bids(homes, self._cell, curtailing & ~stated.metered),
            slacks,
        ]
        energy = self._wholesale * feeder.import_slopes
        terms = stated.program, energy + self.additions.values, homes.rules.retail_price
        moved = np.abs(self.additions.values - self._last_additions).max()
        near, self._last_additions = None, self.additions.values.copy()
        if self._last and moved <= _NEAR_PRICE * homes.rules.retail_price:
            near = replace(self._last, multipliers=feeder.last_multipliers())
        solution = solve(*terms, others, coupling, near)
        if near and not solution.converged:
            solution = solve(*terms, others, coupling)
        if not solution.converged:
            return self._without_feeder(by_interval)
        (schedule, is_both), self._prices = stated.schedule(solution.x), solution.prices
        complete = not self._widen(is_both)
        self._carry(schedule.power_kw)
        overrun = feeder.overrun(coupling, solution.multipliers)
        # Once may be the fault of the linearisation.
        newly_lost = overrun & self._overrun & ~feeder.lost & complete
        feeder.lost |= newly_lost
        self._overrun, complete = overrun & complete, complete and not newly_lost.any()
        feeder.note(solution.multipliers)
        before = feeder.import_slopes.copy()
        feeder.move_to(solution.power_kw + self._fixed_kw)
        near_enough = complete and feeder.excess.max() <= _NEAR_LIMIT and not overrun.any()
        self._last = solution if near_enough else None
        drift = np.abs((feeder.import_slopes - before) * self._prices).max(axis=1)
        return Proposal(
            schedule,
            self._prices,
            complete,
            by_interval,
            overrun,
            feeder.excess * ~overrun,
            drift * ~overrun,
            (stated.program, solution),
        )

    def _carry(self, power_kw: Floats) -> None:
        """Have the power flows see which phases and inverters carry this power."""
        devices = self.homes.devices
        if devices.on_one_phase.any() or self._agents[0].inverter_kva is not None:
            self.feeder.carry(list(map(devices.running_in, self._agents, power_kw, strict=True)))

    def rigid(self) -> Bools:
        """The intervals in which people buy too little to take up any error of the program."""
        return self._demand.at(self._prices).sum(axis=1) <= 0.01 * self.homes.demand_kw.sum(axis=1)

    def _without_feeder(self, curtailing: Bools) -> Proposal:
        """Should round-off defeat the program, the homes' answer to the last prices can be run."""
        homes, prices, nothing = self.homes, self._prices, np.zeros(len(self._prices))
        own = prices[:, self._owner], homes.demand_kw, homes.pv_kw, homes.rules
        schedule = best_answer(homes.devices, homes.needs, *own)
        self.additions.values *= 0.5
        return Proposal(schedule, prices, False, curtailing, nothing > 0, nothing, nothing)

    def _widen(self, is_both: Bools) -> bool:
        """State what was left out on the prices so far and now matters. Says if there was any."""
        lowest, retail_price = self._prices.min(axis=1), self.homes.rules.retail_price
        missed = ((lowest < 0) & ~self._curtailing & self._pv_kw.any(axis=1)).any()
        if missed or is_both.any():
            self._curtailing = self._curtailing | (lowest < _LOW_PRICE)
            pays = wasting_pays(self.homes, self._prices[:, self._owner])
            self._charging_only, self._stated = self._charging_only | is_both | pays, None
        too_dear = self._demand.chokes_between(self._ceiling, self._prices)
        self._ceiling = np.maximum(self._ceiling, self._prices + retail_price)
        self._bid_at = self._demand.nearest_known(self._bid_at, self._prices)
        return self._stated is None or too_dear or bool((self._bid_at > self._prices).any())

    def _by_aggregator(self, values: Floats) -> Floats:
        cells = self._shape[0] * self._shape[1]
        return sums(self._cell.ravel(), values.ravel(), cells).reshape(self._shape)


def _overlay(values: Floats, earlier: Floats | None) -> None:
    """Write what is known of `earlier` over the first intervals."""
    if earlier is not None and earlier.shape[1:] == values.shape[1:]:
        known = earlier[: len(values)]
        np.copyto(values[: len(known)], known, where=np.isfinite(known))
