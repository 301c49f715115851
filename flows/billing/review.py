"""What a treasurer would want to look at before sending a day's bills."""

from dataclasses import dataclass
from datetime import date, timedelta

import numpy as np

from fairfeeder.core.arrays import Bools, Floats
from fairfeeder.flows.billing.day import Estimates, Placement, Settlement
from fairfeeder.flows.site.market import Market
from fairfeeder.flows.stored.plan import Plan
from fairfeeder.forecasts.conditions import Conditions
from fairfeeder.storage.in_force import settlement_in_force
from fairfeeder.storage.matrices import positions

_NO_POWER_KW = 1e-6
_LEAST_PAYOUT_KWH = 0.01
"""A sum under the retail price of this much energy is round-off."""
_USUAL_DAYS = 14
_FEWEST_USUAL_DAYS = 3
_LEAST_DEPARTURE_KWH = 5.0
_LEAST_DEPARTURE_SHARE = 0.75
_RANGES_AWAY = 2.0

Findings = dict[str, dict[str, list[float]]]
"""By kind of finding, then by household or meter: the figures that show it."""


@dataclass(frozen=True)
class Reviewer:
    market: Market
    in_force: Plan
    placement: Placement
    readings: Conditions
    estimates: Estimates
    settlement: Settlement

    def findings(self, day: date) -> Findings:
        """Kinds of which nothing was found are left out."""
        totals = self.settlement.bills.total.sum(axis=0)
        net_kwh = self.settlement.households.actual_kwh.sum(axis=0)
        least = _LEAST_PAYOUT_KWH * self.market.rules.retail_price
        missing = self.settlement.missing.sum(axis=0)
        never_read = self.estimates.never_read
        usual, is_unusual = self._usual_bills(day, totals)
        # With only the local part billed, half of all homes are paid.
        is_paid = (
            (net_kwh > 0) & (totals < -least) & (not self.market.site.settings.billing.is_local)
        )
        marked = (self.settlement.energy.estimated & ~self.settlement.missing).sum(axis=0)
        found = {
            "missing": self._named((missing > 0) & ~never_read, missing),
            "never_read": self._named(never_read),
            "marked_estimated": self._named(marked > 0, marked),
            "stuck_at_zero": self._named(self._stuck_meters()),
            "dark_roof": self._named(self._dark_roofs()),
            "paid_consumer": self._named(is_paid, net_kwh, -totals),
            "unusual_bill": self._named(is_unusual, totals, usual),
            "no_member": {meter: [kwh] for meter, kwh in self.readings.strangers_kwh.items()},
        }
        return {kind: cases for kind, cases in found.items() if cases}

    def _named(self, which: Bools, *figures: np.ndarray) -> dict[str, list[float]]:
        names = self.market.roster.households
        return {names[at]: [float(each[at]) for each in figures] for at in np.flatnonzero(which)}

    def _planned(self, name: str) -> Bools:
        """By household: whether the plan in force left it any of this power."""
        power = np.array([getattr(each.published, name) for each in self.in_force.intervals])
        return self.placement.arrange(power).sum(axis=0) > _NO_POWER_KW

    def _stuck_meters(self) -> Bools:
        """Unless the plan itself shed all of that home's demand."""
        readings = self.readings
        is_zero = _only_zeros(readings.demand_kw)
        if readings.import_kw is not None and readings.export_kw is not None:
            is_zero |= _only_zeros(readings.import_kw + readings.export_kw)
        was_forecast = self.placement.arrange(self.in_force.forecast.demand_kw).any(axis=0)
        return is_zero & ~(was_forecast & ~self._planned("consumption_kw"))

    def _dark_roofs(self) -> Bools:
        """PV meters at 0 while other roofs produce, unless the plan curtailed all of it."""
        readings = self.readings
        was_forecast = self.placement.arrange(self.in_force.forecast.pv_kw).any(axis=0)
        should_produce = np.where(
            was_forecast, self._planned("pv_kw"), self.market.roster.pv_kwp > 0
        )
        has_roof = was_forecast | (self.market.roster.pv_kwp > 0)
        is_sunny = (readings.pv_kw > 0).any() or has_roof.sum() == 1
        # With no PV meter, PV is the export, which may well be 0 all day.
        is_read = self.market.site.settings.measurements.pv is not None
        return _only_zeros(readings.pv_kw) & should_produce & bool(is_sunny and is_read)

    def _usual_bills(self, day: date, totals: Floats) -> tuple[Floats, Bools]:
        """Each home's median bill of the last two weeks, and whether this one is far from it."""
        market, past = self.market, np.full((_USUAL_DAYS, len(totals)), np.nan)
        for back in range(_USUAL_DAYS):
            if bills := settlement_in_force(market.site.store, day - timedelta(back + 1)):
                sums = bills.read("settlement").group_by("household").aggregate([("total", "sum")])
                places = positions(sums["household"], market.roster.households)
                past[back, places[places >= 0]] = sums["total_sum"].to_numpy()[places >= 0]
        is_known = (~np.isnan(past)).sum(axis=0) >= _FEWEST_USUAL_DAYS
        past[:, ~is_known] = 0.0
        usual, spread = np.nanmedian(past, axis=0), np.nanmax(past, 0) - np.nanmin(past, 0)
        far = np.maximum(_RANGES_AWAY * spread, _LEAST_DEPARTURE_SHARE * np.abs(usual))
        far = np.maximum(far, _LEAST_DEPARTURE_KWH * market.rules.retail_price)
        return usual, is_known & (np.abs(totals - usual) > far)


def _only_zeros(readings: Floats) -> Bools:
    """By household: at least half of the day was read, and all of that is 0."""
    zeros = (readings == 0).sum(axis=0)
    return (zeros == (~np.isnan(readings)).sum(axis=0)) & (2 * zeros >= len(readings))
