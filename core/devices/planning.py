"""A plan with devices: prices and schedules that are each the answer to the other.

Each pass schedules the whole horizon in one convex program, then clears the published intervals
with ALMA around that schedule. The program knows nothing of the budget or of fairness, so those
components of the last clearings enter it as fixed additions to the prices.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from fairfeeder.core.arrays import Bools, Floats, largest
from fairfeeder.core.devices.additions import additions_in
from fairfeeder.core.devices.home_program import Homes
from fairfeeder.core.devices.homes import regret, shortfall_kwh
from fairfeeder.core.devices.horizon import Horizon, Proposal
from fairfeeder.core.devices.marginal import clear_at_expected_prices, lone_bidders
from fairfeeder.core.devices.model import REGRET_LIMIT, Devices, Needs, PlanStart, Schedule
from fairfeeder.core.devices.phases import phase_caps_kw
from fairfeeder.core.devices.rationing import cuts_kw, rations_kw
from fairfeeder.core.devices.rounding import Room, needs_rounding, runnable_schedule
from fairfeeder.core.grid import Grid
from fairfeeder.core.market.clearing import clear_interval
from fairfeeder.core.market.results import Clearing
from fairfeeder.core.market.terms import Households, Margins, Rules, WarmStart

MOST_PASSES = 30

_ENOUGH_REGRET = 0.75 * REGRET_LIMIT
# A bound on regret that is below this is reported as the regret.
_NO_REGRET = 1e-4
# Per kWh: how far the program's prices may be from the clearings' where it models them in full.
_SAME_PRICE = 4e-4
# In steps past a limit: a proposal that is worth clearing, a look-ahead that holds, and no error.
_ROUGHLY_WITHIN, _WITHIN, _EXACT = 0.25, 0.05, 1e-5
_MOST_PROPOSALS = 6
# The search ends after this many passes with no gain. After this many in all, only regret is
# pursued, and not even that beside a limit that is lost.
_PATIENCE = 6
_MOST_RATIONINGS = 6
# A device makes a limit worse if it bears this share of the limit's highest price.
_AFFECTS, _TRACE_KW = 0.05, 1e-3


@dataclass(frozen=True)
class DevicePlan:
    schedule: Schedule
    households: tuple[Households, ...]
    """For each interval of the horizon, with the schedule as their `device_kw`."""
    clearings: tuple[Clearing, ...]
    """For the published intervals."""
    prices: Floats
    """Intervals by aggregators: the clearings', then the look-ahead's efficient prices."""
    regret: Floats
    """By household: the money that rescheduling would save over the horizon, to within 1e-4."""
    passes: int
    notes: tuple[str, ...]
    rounding_cost: Floats | None = None
    """By household: what it pays besides, for devices that cannot run below a least power."""

    @property
    def start(self) -> PlanStart:
        return PlanStart(
            self.schedule.power_kw, self.prices, additions_in(self.clearings, self.prices.shape)
        )


def plan_with_devices(
    grids: Grid | Sequence[Grid],
    agents: Sequence[Households],
    wholesale: Floats,
    rules: Rules,
    devices: Devices,
    needs: Needs,
    published: int | None = None,
    starts: Sequence[WarmStart | None] = (),
    margins: Sequence[Margins | None] | None = None,
    previous: PlanStart | None = None,
) -> DevicePlan:
    """Never raises for want of an equilibrium: the pass with the least regret is then returned.

    Sequences are by interval. The first `published` intervals are cleared, by default all.
    `starts` may be shorter than that; an interval with none starts from the one before.
    """
    count = len(agents)
    grids = [grids] * count if isinstance(grids, Grid) else grids
    margins = [None] * count if margins is None else [*margins, *[None] * count][:count]
    published = count if published is None else min(published, count)
    wholesale = np.asarray(wholesale, float)
    needs = replace(needs, most_kw=phase_caps_kw(grids, agents, rules, devices, needs, margins))
    terms = grids, agents, wholesale, rules, devices

    def planned(needs: Needs, previous: PlanStart | None) -> DevicePlan:
        horizon = Horizon(*terms, needs, margins, published, previous)
        return _equilibrium(
            _Planner(horizon, grids, agents, wholesale, starts, margins, published), horizon.homes
        )

    plan = planned(needs, previous)
    for attempt in range(_MOST_RATIONINGS):
        worsening = _worsening(plan, devices)
        if not (plan.schedule.charge_kw[worsening > 0] > _TRACE_KW).any():
            break
        caps_kw = np.inf if needs.most_kw is None else needs.most_kw
        unrelieved_kw = np.array([clearing.unrelieved_kw for clearing in plan.clearings])
        cut_kw = cuts_kw(devices, plan.schedule.charge_kw, worsening, unrelieved_kw)
        if not attempt:
            # Cuts know nothing of needs, so at first they count only where nothing is left.
            caps_kw = np.minimum(caps_kw, rations_kw(*terms, needs, plan.prices))
            cut_kw[np.where(worsening > 0, cut_kw, 0).any(axis=1)] = np.inf
        needs = replace(needs, most_kw=np.minimum(caps_kw, cut_kw))
        plan = planned(needs, plan.start)
    return plan


def _worsening(plan: DevicePlan, devices: Devices) -> Floats:
    """Intervals by devices: the share of each kW drawn that adds to load that is unrelieved."""
    owner = plan.households[0].aggregator[devices.household]
    found = np.zeros(plan.schedule.charge_kw.shape)
    for at, clearing in enumerate(plan.clearings):
        if clearing.unrelieved_kw:
            parts = clearing.components
            premium = parts["voltage"] + parts["congestion"]
            # With neither, it is a fixed supply that falls short, and every device draws on that.
            share = premium[owner] / premium.max() if premium.max() > 0 else 1.0
            found[at] = share * (share >= _AFFECTS)
    return found


def _equilibrium(planner: _Planner, homes: Homes) -> DevicePlan:
    devices, needs = homes.devices, homes.needs
    plan, settled = planner.next_pass(1)
    best, room = plan, planner.rooms(plan)
    while not settled and plan.passes < min(best.passes + _PATIENCE, MOST_PASSES):
        planner.learn_from(plan)
        plan, settled = planner.next_pass(plan.passes + 1)
        if (best := min(plan, best, key=_faults)) is plan:
            room = planner.rooms(plan)
    best = replace(best, regret=planner.exact_regret(best), passes=plan.passes)
    if room:
        best = planner.runnable(
            best, runnable_schedule(devices, needs, best.schedule, room.__getitem__)
        )
    return replace(best, notes=_notes(best, homes))


class _Planner:
    """Makes the passes. Each interval is cleared from where it last stood."""

    def __init__(
        self,
        horizon: Horizon,
        grids: Sequence[Grid],
        agents: Sequence[Households],
        wholesale: Floats,
        starts: Sequence[WarmStart | None],
        margins: Sequence[Margins | None],
        published: int,
    ) -> None:
        self._horizon, self._homes, self._rules = horizon, horizon.homes, horizon.homes.rules
        self._grids, self._agents, self._wholesale = grids, agents, wholesale.tolist()
        self._starts = [*starts, *[None] * published][:published]
        self._margins, self._published = list(margins), published
        self._given_way: list[tuple[str, ...]] = [()] * published
        self._bounded: dict[int, Bools] = {}
        """By pass: the homes whose regret is only a bound."""

    def next_pass(self, passes: int) -> tuple[DevicePlan, bool]:
        """A plan, and whether it is settled, so that another pass would be no better."""
        proposal = self._propose()
        households = self._running(proposal.schedule)

        def plan_of(clearings: Sequence[Clearing]) -> DevicePlan:
            prices = proposal.prices.copy()
            for interval, clearing in enumerate(clearings):
                prices[interval] = clearing.chosen.dlmp
            regrets, self._bounded[passes] = self._regret(proposal, prices)
            return DevicePlan(
                proposal.schedule, households, tuple(clearings), prices, regrets, passes, ()
            )

        plan = plan_of(self._clear(households))
        if largest(plan.regret) > _ENOUGH_REGRET or _failed(plan).any():
            repriced = [self._reprice(plan, proposal, t) for t in range(self._published)]
            if any(repriced):
                plan = plan_of([a or b for a, b in zip(repriced, plan.clearings, strict=True)])
        return plan, self._settled(plan, proposal)

    def _running(self, schedule: Schedule) -> tuple[Households, ...]:
        return tuple(
            map(self._homes.devices.running_in, self._agents, schedule.power_kw, strict=True)
        )

    def rooms(self, plan: DevicePlan) -> list[Room]:
        """By interval, for the newest pass. None are needed if it can be run as it is."""
        devices, feeder = self._homes.devices, self._horizon.feeder
        if not needs_rounding(devices, plan.schedule):
            return []
        pairs = enumerate(zip(self._agents, plan.schedule.power_kw, strict=True))
        return [feeder.room(at, homes, devices, power_kw) for at, (homes, power_kw) in pairs]

    def runnable(self, plan: DevicePlan, schedule: Schedule) -> DevicePlan:
        """The plan cleared again around a rounded schedule. Its regret stays that of the convex
        one, and what any home could save beyond that is the cost of rounding."""
        households = self._running(schedule)
        clearings = self._clear(households)
        found = replace(plan, schedule=schedule, households=households, clearings=tuple(clearings))
        prices = plan.prices.copy()
        for interval, clearing in enumerate(clearings):
            if clearing.status != "optimal":
                clearing = clearings[interval] = (
                    self._at_prices(found, plan.prices, interval) or clearing
                )
            prices[interval] = clearing.chosen.dlmp
        everyone = np.bincount(self._homes.devices.household, minlength=len(plan.regret)) > 0
        cost = np.maximum(
            self._solved_for(everyone, plan.regret, schedule, prices) - plan.regret, 0
        )
        return replace(found, clearings=tuple(clearings), prices=prices, rounding_cost=cost)

    def learn_from(self, plan: DevicePlan) -> None:
        power_kw = np.zeros(plan.prices.shape)
        for interval, clearing in enumerate(plan.clearings):
            sold_kw = 0.0 if clearing.last_resort_kw is None else clearing.last_resort_kw
            power_kw[interval] = clearing.chosen.power_kw - sold_kw
        found, slopes = (
            additions_in(plan.clearings, plan.prices.shape),
            self._horizon.feeder.import_slopes,
        )
        self._horizon.additions.learn(found, power_kw, slopes, ~_failed(plan))

    def _propose(self) -> Proposal:
        """One that the AC power flow bears out well enough to be worth clearing."""
        for _ in range(_MOST_PROPOSALS):
            proposal = self._horizon.propose()
            allowed = np.where(self._horizon.rigid(), _EXACT, _ROUGHLY_WITHIN)
            ready = proposal.complete and (proposal.excess <= allowed).all()
            for interval in np.flatnonzero(proposal.overrun).tolist():
                if interval >= self._published and self._margins[interval] is not None:
                    self._keep_margins(interval, None)
                    ready = False
            if ready:
                break
        return proposal

    def _clear(self, households: Sequence[Households]) -> list[Clearing]:
        clearings, last, positions = [], None, self._grids[0].positions
        for interval, start in enumerate(self._starts):
            terms = (
                self._grids[interval].at(positions),
                households[interval],
                self._wholesale[interval],
            )
            margins = self._margins[interval]
            clearing = clear_interval(*terms, self._rules, start or last, margins)
            # What the bound on the premium takes of a margin, the program gives up too.
            is_bounded = clearing.last_resort_kw is not None and not clearing.margin_notes
            if clearing.margins is not margins and clearing.status == "optimal" and not is_bounded:
                # A margin that gave way stays so, or the passes would chase it back and forth.
                self._given_way[interval] = clearing.margin_notes
                self._keep_margins(interval, clearing.margins)
            elif self._given_way[interval]:
                clearing = replace(clearing, notes=(*clearing.notes, *self._given_way[interval]))
            positions = clearing.positions
            self._horizon.feeder.hold_controls(interval, positions)
            self._starts[interval] = clearing.warm_start or start
            last = clearing.warm_start or last
            clearings.append(clearing)
        return clearings

    def _keep_margins(self, interval: int, margins: Margins | None) -> None:
        self._margins[interval] = margins
        self._horizon.feeder.keep_margins(interval, margins)

    def _reprice(self, plan: DevicePlan, proposal: Proposal, interval: int) -> Clearing | None:
        """The interval at the prices that the devices expect, if those clear it just as well."""
        expected, households = proposal.prices[interval], plan.households[interval]
        apart = np.abs(plan.prices[interval] - expected) > _SAME_PRICE
        apart |= plan.clearings[interval].status != "optimal"
        if proposal.overrun[interval] or proposal.excess[interval] > _EXACT or not apart.any():
            return None
        bidders = lone_bidders(households, self._homes.devices.household, expected, self._rules)
        # On the first pass, prices are mostly apart for want of the additions.
        early = plan.passes == 1 and not self._horizon.rigid()[interval]
        if early or not apart[households.aggregator[bidders]].any():
            return None
        return self._at_prices(plan, proposal.prices, interval)

    def _at_prices(self, plan: DevicePlan, prices: Floats, interval: int) -> Clearing | None:
        expected, households = prices[interval], plan.households[interval]
        bidders = lone_bidders(households, self._homes.devices.household, expected, self._rules)
        grid = self._grids[interval].at(plan.clearings[interval].positions)
        terms = grid, households, self._wholesale[interval], self._rules
        clearing = clear_at_expected_prices(*terms, self._margins[interval], bidders, expected)
        return clearing and replace(clearing, notes=(*clearing.notes, *self._given_way[interval]))

    def _settled(self, plan: DevicePlan, proposal: Proposal) -> bool:
        failed, additions = _failed(plan), additions_in(plan.clearings, plan.prices.shape)
        ahead, used = slice(self._published, None), self._horizon.additions
        if plan.passes >= _PATIENCE and (failed & proposal.overrun).any():
            return True
        if not proposal.complete or largest(proposal.excess[ahead]) > _WITHIN:
            return False
        exact = (proposal.excess <= _EXACT) & (proposal.drift <= _EXACT * _SAME_PRICE)
        additions = used.felt(additions, self._horizon.feeder.import_slopes)
        if plan.passes > 2 and exact.all() and np.allclose(additions, used.values):
            return True
        modelled = ~(exact | additions.any(axis=1) | used.values.any(axis=1))
        gap = np.abs(plan.prices - proposal.prices)[modelled & ~failed].max(initial=0.0)
        if max(gap, largest(proposal.drift[ahead])) > _SAME_PRICE and plan.passes < _PATIENCE:
            return False
        if not failed.any():
            return largest(plan.regret) <= _ENOUGH_REGRET
        if plan.passes < 3 or (failed & (proposal.excess > _EXACT)).any():
            return False
        # Prices that clear nothing are no reason for another pass.
        prices = np.where(failed[:, None], proposal.prices, plan.prices)
        return largest(self._regret(proposal, prices)[0]) <= _ENOUGH_REGRET

    def _regret(self, proposal: Proposal, prices: Floats) -> tuple[Floats, Bools]:
        """Solved for only where a bound does not show it to be small enough; and where one does."""
        bounds = proposal.regret_bound(prices, self._homes)
        is_small = bounds <= _ENOUGH_REGRET
        return self._solved_for(~is_small, bounds, proposal.schedule, prices), is_small

    def exact_regret(self, plan: DevicePlan) -> Floats:
        loose = self._bounded[plan.passes] & (plan.regret > _NO_REGRET)
        return self._solved_for(loose, plan.regret, plan.schedule, plan.prices)

    def _solved_for(
        self, among: Bools, regrets: Floats, schedule: Schedule, prices: Floats
    ) -> Floats:
        if not among.any():
            return regrets
        homes, own = self._homes, prices[:, self._agents[0].aggregator]
        terms = schedule, own, homes.demand_kw, homes.pv_kw, homes.rules
        return np.where(among, regret(homes.devices, homes.needs, *terms, among), regrets)


def _faults(plan: DevicePlan) -> tuple[int, float]:
    return int(_failed(plan).sum()), max(largest(plan.regret), _ENOUGH_REGRET)


def _failed(plan: DevicePlan) -> Bools:
    failed = np.zeros(len(plan.prices), bool)
    failed[: len(plan.clearings)] = [clearing.status != "optimal" for clearing in plan.clearings]
    return failed


def _notes(plan: DevicePlan, homes: Homes) -> tuple[str, ...]:
    short_kwh = shortfall_kwh(homes.devices, homes.needs, plan.schedule)
    short_kwh = short_kwh[(homes.devices.kind == "battery") & (short_kwh > 1e-3)]
    if not len(short_kwh):
        return ()
    return (
        f"The feeder leaves {len(short_kwh)} of the batteries {short_kwh.sum():.1f} kWh short of "
        "their reserve.",
    )
