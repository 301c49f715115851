"""A replayed day under the guard, which sees each interval's true mean power with no delay."""

from dataclasses import replace

import numpy as np
import pyarrow as pa

from fairfeeder.core.arrays import Floats
from fairfeeder.core.guard.model import Ruling, Wishes
from fairfeeder.core.guard.ruling import TRACE_KW
from fairfeeder.core.market.terms import Households
from fairfeeder.flows.backtest.devices import SimulatedDevices
from fairfeeder.flows.backtest.homes import requested_kw
from fairfeeder.flows.homes.offer import Offer, offer_in
from fairfeeder.flows.homes.response import HomeResponse
from fairfeeder.flows.live.acts import IntervalActs, doings
from fairfeeder.flows.live.guard import Guard, street_in
from fairfeeder.flows.site.market import Market
from fairfeeder.flows.stored.plan import Plan
from fairfeeder.storage.live_tables import GUARD_ACTS


class SimulatedGuard:
    """Call `run` once for each interval of the day, in order."""

    def __init__(self, market: Market) -> None:
        self._market, self._guard = market, Guard(market)
        self._acts = [GUARD_ACTS.schema.empty_table()]

    @property
    def acts(self) -> pa.Table:
        return pa.concat_tables(self._acts)

    def run(
        self, ahead: Plan, homes: Households, devices: SimulatedDevices | None
    ) -> tuple[Households, Offer]:
        """The first interval of `ahead`: the homes with their devices run, and their live offer."""
        market, guard, period = self._market, self._guard, ahead.forecast.period[:1]
        interval = ahead.intervals[0]
        planned, wish_kw = offer_in(interval), 0.0 * guard.devices.power_kw
        free, wishing = Offer.unlimited(planned.price), homes
        if devices:
            needs = devices.true_needs()
            asked_kw = requested_kw(market, ahead, homes, devices, needs, free)
            wishing = market.with_devices(
                homes, wish_kw := devices.would_run(needs, asked_kw, None)
            )
            guard.note_levels(devices.state.level_kwh)
        answer = HomeResponse.at(market.site.settings).to(free, wishing)
        # As in the scores, reactive power follows the baseline and not the response.
        wishes = Wishes.known(
            replace(wishing, pv_kw=answer.pv_kw),
            answer.consumption_kw - answer.pv_kw,
            guard.by_household(wish_kw),
            guard.by_household(np.maximum(-wish_kw, 0.0) * (guard.callable_kwh > 0)),
        )
        second = period.first_second
        ruling = guard.step(street_in(interval), interval, wishes, second, period.hours)
        import_limit_kw = np.maximum(wishes.own_kw + ruling.device_limit_kw, 0.0)
        live = Offer(planned.price, ruling.device_limit_kw, import_limit_kw, ruling.export_limit_kw)
        acts = IntervalActs(period)
        done = list(doings(market.roster.households, ruling, wishes, planned))
        acts.add(done, second, second + period.seconds)
        if acts:
            self._acts.append(acts.table())
        if not devices:
            return homes, live

        is_held = wishes.device_kw > ruling.device_limit_kw + TRACE_KW
        is_held |= wishes.export_kw > ruling.export_limit_kw + TRACE_KW
        # A called battery feeds the street, and not its own home's car.
        chooses_again = (is_held & (ruling.discharge_kw == 0))[guard.devices.household]
        if chooses_again.any():
            again_kw = requested_kw(market, ahead, homes, devices, needs, live)
            asked_kw = np.where(chooses_again, again_kw, asked_kw)
        asked_kw = devices.would_run(needs, asked_kw, ruling.device_limit_kw)
        given_kw, taken_kw = guard.spend(ruling, wishes, period.hours)
        guard_kw = taken_kw - given_kw + self._unfed_kw(asked_kw, answer.consumption_kw, ruling)
        # A battery that is called stops charging too.
        guard_kw -= np.maximum(asked_kw, 0.0) * (given_kw > 0)
        power_kw = devices.run(needs, asked_kw, ruling.device_limit_kw, guard_kw)
        return market.with_devices(homes, power_kw), live

    def _unfed_kw(self, power_kw: Floats, use_kw: Floats, ruling: Ruling) -> Floats:
        """By device: the discharge that is past the export limit even with no PV at all."""
        guard, fed_kw = self._guard, np.maximum(-power_kw, 0.0)
        over_kw = np.fmax(-guard.by_household(power_kw) - use_kw - ruling.export_limit_kw, 0.0)
        share = over_kw / np.maximum(guard.by_household(fed_kw), TRACE_KW)
        return fed_kw * share[guard.devices.household]
