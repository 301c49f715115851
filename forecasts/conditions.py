"""Demand, PV and price together, as a forecast or as readings."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from fairfeeder.core.arrays import Bools, Floats
from fairfeeder.readers.timegrid import Period

_SAME_KW = 1e-9
_OPTIONAL_ARRAYS = ("import_kw", "export_kw", "estimated", "device_kw", "blank_export")


@dataclass(frozen=True)
class Conditions:
    """A forecast, or readings with NaN where one is missing. Power is intervals by households."""

    period: Period
    demand_kw: Floats
    pv_kw: Floats
    price: Floats
    warnings: tuple[str, ...] = ()
    provenance: Mapping[str, Any] = field(default_factory=dict)
    import_kw: Floats | None = None
    """At the connection: NaN for a home with no grid meter, and None if the site has none.

    Where it is known, `import_kw - export_kw` equals `demand_kw - pv_kw`.
    """
    export_kw: Floats | None = None
    estimated: Bools | None = None
    """Where the file marks a reading as an estimate. None if no file marks any."""
    strangers_kwh: Mapping[str, float] = field(default_factory=dict)
    """By meter ID: energy in the period that was read, and that belongs to no member."""
    is_net: Bools | None = None
    """By household: it has a grid meter and no PV meter, so demand and PV are import and export."""
    device_kw: Floats | None = None
    """Set if the devices' power has been taken out of the readings."""
    blank_export: Bools | None = None
    """Where the export is 0 only because a file's whole export column is blank."""

    def __getitem__(self, part: slice) -> Conditions:
        cut = (None if (own := getattr(self, n)) is None else own[part] for n in _OPTIONAL_ARRAYS)
        import_kw, export_kw, estimated, device_kw, blank_export = cut
        # Not `replace`, which would take longer than the slicing.
        return Conditions(
            self.period[part],
            self.demand_kw[part],
            self.pv_kw[part],
            self.price[part],
            self.warnings,
            self.provenance,
            import_kw,
            export_kw,
            estimated,
            self.strangers_kwh,
            self.is_net,
            device_kw,
            blank_export,
        )

    def during(self, period: Period) -> Conditions:
        first = (period.first_second - self.period.first_second) // period.seconds
        if first < 0 or first + len(period) > len(self.period):
            raise ValueError("The conditions do not cover the period.")
        return self[first : first + len(period)]

    def differs_from(self, other: Conditions) -> Bools:
        """By interval: whether anyone's demand or PV does."""
        gaps = np.abs(self.demand_kw - other.demand_kw) + np.abs(self.pv_kw - other.pv_kw)
        return gaps.max(axis=1) > _SAME_KW

    def with_self_consumption(self, forecast: Conditions) -> Conditions:
        """Readings made comparable with a forecast of whole demand and PV, for the same period.

        A grid meter does not see what a home uses of its own PV. That is taken to be what brings
        the demand up to its forecast, as far as the forecast PV allows. Net flows stay as read.
        """
        if self.is_net is None:
            return self
        unseen = np.clip(forecast.demand_kw - self.demand_kw, 0, forecast.pv_kw) * self.is_net
        unseen = np.nan_to_num(unseen)
        return replace(
            self, demand_kw=self.demand_kw + unseen, pv_kw=self.pv_kw + unseen, is_net=None
        )

    def followed_by(self, later: Conditions) -> Conditions:
        """The forecast of both periods, of which `later` begins where this one ends."""
        return Conditions(
            self.period.shifted(0, len(self.period) + len(later.period)),
            np.concatenate([self.demand_kw, later.demand_kw]),
            np.concatenate([self.pv_kw, later.pv_kw]),
            np.concatenate([self.price, later.price]),
        )

    def overlaid(self, later: Conditions) -> Conditions:
        """These conditions, with `later` in place of their last intervals."""
        return self[: len(self.period) - len(later.period)].followed_by(later)
