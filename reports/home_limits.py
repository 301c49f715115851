"""Which homes were limited on a day, when and to what, what it cost them, and who went past."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from fairfeeder.core.arrays import Bools, Floats
from fairfeeder.core.messages import listed
from fairfeeder.flows.site.wording import count
from fairfeeder.reports.day import ReportDay
from fairfeeder.reports.page import PageTable
from fairfeeder.reports.wording import amount, number

LIMITS = ("device_limit_kw", "import_limit_kw", "export_limit_kw")
LIFTED_BY = {
    "import_limit_kw": ("raised_devices", "refilled"),
    "export_limit_kw": ("raised_export", "called"),
}
"""After these acts of the guard, a home is right to go past the plan's limit."""
_TOLERANCE_KW = 0.05
_TOLERANCE = 0.02
"""Of a limit: no controller holds one exactly."""
_NOTICED_KWH = 0.005
_MOST_HOMES = 1000


def past_limits(net_kw: Floats, limits_kw: Mapping[str, Floats]) -> dict[str, Floats]:
    """By how much a metered mean power lies past the import and the export limit, or else 0."""
    found = {}
    for name, power_kw in (("import_limit_kw", net_kw), ("export_limit_kw", -net_kw)):
        over_kw = power_kw - limits_kw[name]
        is_past = over_kw > np.fmax(_TOLERANCE * limits_kw[name], _TOLERANCE_KW)
        found[name] = np.where(is_past, over_kw, 0.0)
    return found


@dataclass(frozen=True)
class HomeLimits:
    """Matrices are by interval, then by household."""

    day: ReportDay
    names: pd.Index
    limits_kw: Mapping[str, Floats]
    pv_kwh: Floats
    lost_kwh: Floats
    """These two are by household: the forecast PV, and what prices and limits stop of it."""
    over_kw: Mapping[str, Floats]
    """Empty until the day is settled."""

    @classmethod
    def of(cls, day: ReportDay, bills: pd.DataFrame | None, acts: pd.DataFrame) -> HomeLimits:
        homes, envelopes, hours = (
            day.read("households"),
            day.read("envelopes"),
            day.units.interval_hours,
        )
        names = pd.Index(homes.household.unique())
        limits = {name: day.spread(envelopes, name, "household", names) for name in LIMITS}
        forecast, pv, power = (
            day.spread(homes, name, "household", names)
            for name in ("pv_forecast_kw", "pv_kw", "power_kw")
        )
        clipped = np.minimum(np.fmax(-power - limits["export_limit_kw"], 0), pv)
        over = {}
        if bills is not None:
            read_kwh = day.spread(bills[~bills.estimated], "billed_kwh", "household", names)
            over = past_limits(read_kwh / hours, limits)
            for name, kinds in LIFTED_BY.items():
                lifted = acts[acts.act.isin(kinds)]
                over[name][~np.isnan(day.spread(lifted, "kwh", "household", names))] = 0.0
        lost = np.nansum(forecast - pv + clipped, axis=0) * hours
        return cls(day, names, limits, np.nansum(forecast, axis=0) * hours, lost, over)

    @property
    def worst_kw(self) -> Floats:
        """By household: the furthest that it went past a limit."""
        return np.max(
            [np.zeros(len(self.names)), *(kw.max(axis=0) for kw in self.over_kw.values())], 0
        )

    def passing_sentences(self, with_households: bool) -> list[str]:
        sentences = []
        for name, over_kw in self.over_kw.items():
            worst_kw = over_kw.max(axis=0)
            if not len(homes := np.argsort(-worst_kw, kind="stable")[: (worst_kw > 0).sum()]):
                continue
            named = listed(f"{self.names[at]} (by {amount(worst_kw[at])} kW)" for at in homes)
            during = self.day.when(over_kw.max(axis=1) > 0)
            sentences.append(
                f"{count(len(homes), 'home')} went past an {name.partition('_')[0]} limit during "
                f"{during}{f': {named}' if with_households else ''}."
            )
        return sentences

    def table(self) -> PageTable | None:
        """Those that went furthest past a limit come first, and then those that lost most."""
        is_limited = np.any([~np.isnan(kw) for kw in self.limits_kw.values()], axis=(0, 1))
        order = np.lexsort((-self.lost_kwh.round(6), -self.worst_kw))
        homes = order[(is_limited | (self.lost_kwh >= _NOTICED_KWH))[order]]
        if not len(homes):
            return None
        header = [
            "Home",
            "Feed-in limit",
            "Device limit",
            *["Went past its limit"] * bool(self.over_kw),
        ]
        rows = [
            [
                self.names[at],
                *(self._limit(self.limits_kw[name][:, at]) for name in LIMITS[::-2]),
                *([self._passing(at)] if self.over_kw else []),
                number(self.lost_kwh[at], 2),
                number(self.pv_kwh[at], 2),
            ]
            for at in homes[:_MOST_HOMES]
        ]
        note = (
            "A feed-in limit is the most that a home should export, and a device limit the most "
            "that its battery, charger and heat pump should draw together. PV lost is what prices "
            "and limits stop of the forecast PV, since no meter sees power that was never made."
        )
        if more := len(homes) - len(rows):
            note += f" The envelopes and households tables have {count(more, 'more home')}."
        return PageTable([*header, "PV lost (kWh)", "Forecast PV (kWh)"], rows, len(header), note)

    def _limit(self, limits_kw: Floats) -> str:
        is_limited: Bools = ~np.isnan(limits_kw)
        if not is_limited.any():
            return "none"
        low, high = (amount(float(end(limits_kw))) for end in (np.nanmin, np.nanmax))
        return f"{low if low == high else f'{low} to {high}'} kW during {self.day.when(is_limited)}"

    def _passing(self, at: int) -> str:
        cases = (
            f"{name.partition('_')[0]}, by up to {amount(kw[:, at].max())} kW during "
            f"{self.day.when(kw[:, at] > 0)}"
            for name, kw in self.over_kw.items()
            if kw[:, at].any()
        )
        return "; ".join(cases) or "no"
