"""A replayed day's devices: what they truly need, what a planner may know, and what they do."""

from dataclasses import dataclass
from datetime import datetime, timedelta

import numpy as np

from fairfeeder.core.arrays import Floats, sums
from fairfeeder.core.devices.homes import best_answer, own_controller
from fairfeeder.core.devices.model import Needs
from fairfeeder.core.devices.running import run_interval
from fairfeeder.flows.backtest.inputs import DayInputs
from fairfeeder.flows.homes.device_state import DeviceState, needs_of
from fairfeeder.flows.planning.horizon import Horizon, horizon_period, pull_horizon
from fairfeeder.flows.site.market import Market
from fairfeeder.flows.stored.plan import Plan
from fairfeeder.flows.stored.schedules import DeviceRows


@dataclass(frozen=True)
class Carried:
    """What one day leaves to the next."""

    actual: DeviceState
    foreseen: DeviceState
    """As the plan in force at the next day's gate closure expected it."""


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

    def __init__(self, market: Market, inputs: DayInputs, carried: Carried | None) -> None:
        assert market.fleet is not None and inputs.devices is not None
        self._market, self._fleet, self._sources = market, market.fleet, inputs.devices.sources
        self._day, self._inputs = inputs.forecast.period, inputs.devices
        initial = DeviceState.initial(self._fleet, self._day)
        carried = carried or Carried(initial, initial)
        self._state, self._foreseen_for_today = carried.actual, carried.foreseen
        self._foreseen: DeviceState | None = None
        self._done: list[DeviceRows] = []

    def as_foreseen(self) -> Horizon:
        """What the day-ahead plan is made for."""
        site = self._market.site
        return self._horizon(
            0, site.gate_closure(site.day_of(self._day.start)), self._foreseen_for_today
        )

    def as_known(self, plan: Plan) -> Horizon:
        """What a check knows at the start of the next interval."""
        assert plan.scheduling is not None
        at = len(self._done)
        return self._horizon(at, self._day[at:].start, self._state, plan.scheduling.final_kwh)

    def _horizon(
        self, first: int, as_of: datetime, state: DeviceState, final_kwh: Floats | None = None
    ) -> Horizon:
        period = horizon_period(self._day[first:])
        log = self._sources.sessions(period, as_of)
        return pull_horizon(self._market.site, self._sources, period, as_of, state, log, final_kwh)

    def true_needs(self, final_kwh: Floats | None = None, hindsight: bool = False) -> Needs:
        """From the next interval on. A home knows of its car once it is there or announced."""
        at = len(self._done)
        period, log = horizon_period(self._day[at:]), self._sources.real_sessions()
        heat_kw = self._inputs.expected_heat_kw[at:].copy()
        seen_kw = self._inputs.true_heat_kw[at : None if hindsight else at + 1]
        heat_kw[: len(seen_kw)] = seen_kw
        if not hindsight:
            log = log[log.known_at < period.first_second + period.seconds]
        return needs_of(self._fleet, self._state, period, log, heat_kw, final_kwh)[0]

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

    def run(self, needs: Needs, requested_kw: Floats, limit_kw: Floats) -> Floats:
        """Run the next interval within each home's limit, and give each home's device power."""
        devices = self._fleet.devices
        done, _ = run_interval(devices, needs, requested_kw, limit_kw)
        self._done.append(DeviceRows.of(devices, needs, done))
        self._state = self._state.after(done.power_kw, done.stored_kwh[0])
        return self._market.device_kw(done.power_kw[0])

    def run_day(self, signals: Signals) -> Floats:
        """All intervals on one plan, made with hindsight of cars and heat: power by household."""
        devices, needs = self._fleet.devices, self.true_needs(hindsight=True)
        requests = self.answer(needs, signals)[: len(self._day)]
        for requested_kw, limit_kw in zip(requests, signals.device_limit_kw, strict=False):
            done, later = run_interval(devices, needs, requested_kw, limit_kw)
            self._done.append(DeviceRows.of(devices, needs, done))
            needs = later
        rows = self._rows()
        self._state = self._state.after(rows.power_kw, needs.initial_kwh)
        return self._market.device_kw(rows.power_kw)

    def _rows(self) -> DeviceRows:
        first, *rest = self._done
        return first.followed_by(*rest)

    def note_gate_closure(self, plan: Plan) -> None:
        """Call before each interval. The last call by tomorrow's gate closure is the one kept."""
        assert plan.devices is not None
        site, at = self._market.site, len(self._done)
        if self._day[at:].start <= site.gate_closure(site.day_of(self._day.start) + timedelta(1)):
            rest = plan.devices[at:]
            self._foreseen = self._state.after(rest.power_kw, rest.stored_kwh[len(rest) - 1])

    def finish(self) -> tuple[DeviceRows, Carried]:
        return self._rows(), Carried(self._state, self._foreseen or self._state)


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
