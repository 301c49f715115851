"""A replayed day's devices: what they truly need, what a planner may know, and what they do."""

from dataclasses import dataclass, replace
from datetime import datetime

import numpy as np

from fairfeeder.core.arrays import Floats, sums
from fairfeeder.core.devices.homes import best_answer, own_controller
from fairfeeder.core.devices.model import Needs
from fairfeeder.core.devices.running import run_interval
from fairfeeder.flows.backtest.inputs import DayInputs
from fairfeeder.flows.homes.device_horizon import DeviceHorizon, KnownDevices, horizon_period
from fairfeeder.flows.homes.device_state import DeviceState, needs_of
from fairfeeder.flows.site.market import Market
from fairfeeder.flows.stored.plan import Plan
from fairfeeder.flows.stored.schedules import DeviceRows


@dataclass(frozen=True)
class Signals:
    """What a home's controller goes by, from now to the end of the look-ahead.

    Every array is intervals by households. A limit of NaN is none.
    """

    prices: Floats
    demand_kw: Floats
    pv_kw: Floats
    device_limit_kw: Floats
    export_limit_kw: Floats


class SimulatedDevices:
    """Call `run` once for each interval of the day, in order."""

    def __init__(self, market: Market, inputs: DayInputs, state: DeviceState | None) -> None:
        assert market.fleet is not None and inputs.devices is not None
        self._market, self._fleet, self._sources = market, market.fleet, inputs.devices.sources
        self._forecast, self._day, self._inputs = (
            inputs.forecast,
            inputs.forecast.period,
            inputs.devices,
        )
        self.state = state or DeviceState.initial(self._fleet, self._day)
        self._done: list[DeviceRows] = []
        self.look_ahead = inputs.devices.look_ahead
        self._worth: Floats | None = inputs.devices.worth

    def without_guard(self) -> None:
        """Each home has its whole battery. Call this before anything is run."""
        if self._fleet.callable_kwh.any():
            site, self._fleet = self._market.site, self._fleet.without_callable()
            self._sources = replace(self._sources, fleet=self._fleet)
            known = self._known(site.gate_closure(site.day_of(self._day.start)))
            self._worth = known.worth_after(self._forecast, self.look_ahead)
            self._inputs = replace(self._inputs, worth=self._worth)

    def as_foreseen(self, state: DeviceState | None) -> DeviceHorizon:
        """What the day-ahead plan is made for."""
        site = self._market.site
        known = self._known(site.gate_closure(site.day_of(self._day.start)))
        horizon = known.horizon(self._forecast, 0, state)
        given = self._inputs
        return replace(
            horizon, pull_look_ahead=lambda: given.look_ahead, find_worth=lambda _: given.worth
        )

    def look_ahead_with(self, horizon: DeviceHorizon) -> None:
        """From now on, the homes' controllers expect of tomorrow what this horizon does."""
        self.look_ahead, self._worth = horizon.look_ahead, horizon.needs_to_plan_for.worth

    def as_known(self, plan: Plan) -> DeviceHorizon:
        """What a check knows at the start of the next interval."""
        at = len(self._done)
        known = self._known(self._day[at:].start)
        return known.horizon(plan.forecast, at, self.state)

    def _known(self, as_of: datetime) -> KnownDevices:
        return KnownDevices(self._market.site, self._sources, self._inputs.forecasters, as_of)

    def true_needs(self, hindsight: bool = False) -> Needs:
        """From the next interval on. A home knows of its car once it is there or announced."""
        at = len(self._done)
        period, log = horizon_period(self._day[at:]), self._sources.real_sessions()
        heat_kw = self._inputs.expected_heat_kw[at:].copy()
        seen_kw = self._inputs.true_heat_kw[at : None if hindsight else at + 1]
        heat_kw[: len(seen_kw)] = seen_kw
        if not hindsight:
            log = log[log.known_at < period.first_second + period.seconds]
        needs, _ = needs_of(self._fleet, self.state, period, log, heat_kw)
        return replace(needs, worth=self._worth)

    def answer(self, needs: Needs, signals: Signals, is_linear: bool = True) -> Floats:
        """Each device's power, intervals by devices, as its home would choose it."""
        given = (
            self._fleet.devices,
            needs,
            signals.prices,
            signals.demand_kw,
            signals.pv_kw,
            self._market.rules,
        )
        if not is_linear:
            return best_answer(*given).power_kw
        return own_controller(*given, signals.device_limit_kw, signals.export_limit_kw).power_kw

    def would_run(self, needs: Needs, requested_kw: Floats, limit_kw: Floats | None) -> Floats:
        """Each device's power in the next interval, which is not run."""
        done, _ = run_interval(self._fleet.devices, self._really(needs), requested_kw, limit_kw)
        return done.power_kw[0]

    def _really(self, needs: Needs) -> Needs:
        """A schedule counts callable energy as there even when it has been called."""
        return replace(needs, initial_kwh=np.nan_to_num(self.state.level_kwh))

    def run(
        self, needs: Needs, requested_kw: Floats, limit_kw: Floats, guard_kw: Floats | None = None
    ) -> Floats:
        """Run the next interval within each home's limit, and give each device's power.

        `guard_kw` is what the guard adds to each battery's power.
        """
        devices, needs = self._fleet.devices, self._really(needs)
        done, _ = run_interval(devices, needs, requested_kw, limit_kw)
        if guard_kw is not None and guard_kw.any():
            whole, asked_kw = self._fleet.without_callable().devices, done.power_kw[0] + guard_kw
            done, _ = run_interval(whole, needs, asked_kw, as_asked=True)
        self._done.append(DeviceRows.of(devices, needs, done))
        self.state = self.state.after(done.power_kw, done.stored_kwh[0])
        return done.power_kw[0]

    @property
    def rows(self) -> DeviceRows:
        first, *rest = self._done
        return first.followed_by(*rest)

    def foreseen(self, plan: Plan) -> DeviceState:
        """At midnight, if the devices follow the plan from the next interval on."""
        assert plan.devices is not None
        rest = plan.devices[len(self._done) :]
        return self.state.after(rest.power_kw, rest.stored_kwh[len(rest) - 1])


def car_energy_kwh(market: Market, inputs: DayInputs, rows: DeviceRows) -> tuple[Floats, Floats]:
    """By interval, for the cars that leave in it: what their chargers could have given them in
    their stay, and how much of that they did not get."""
    assert market.fleet is not None and inputs.devices is not None
    day, devices, log = (
        inputs.forecast.period,
        market.fleet.devices,
        inputs.devices.sources.real_sessions(),
    )
    log = log[(log.departure > day.first_second) & (log.departure <= day.end.timestamp())]
    most_kwh = devices.power_kw[log.device] * (log.departure - log.arrival) / 3600
    possible_kwh = np.minimum(log.energy_kwh, most_kwh)
    leaves = np.ceil((log.departure - day.first_second) / day.seconds).astype(int) - 1
    beyond_kwh = np.zeros(rows.unmet_kwh.shape)
    np.add.at(beyond_kwh, (leaves, log.device), log.energy_kwh - possible_kwh)
    lacking_kwh = np.maximum(rows.unmet_kwh - beyond_kwh, 0)[:, devices.of_kind("ev")]
    return sums(leaves, possible_kwh, len(day)), lacking_kwh.sum(axis=1)
