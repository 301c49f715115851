"""Demand and PV from the meter at the connection, which records only import and export.

demand = import - export + PV       with a PV reading
demand = import, PV = export        with none: the surplus is all that the feeder sees
"""

import hashlib
from dataclasses import dataclass, replace
from datetime import datetime

import numpy as np

from fairfeeder.core.arrays import Bools, Floats
from fairfeeder.core.messages import listed_in_quotes
from fairfeeder.forecasts.interface import Reading, Source, SourceContext
from fairfeeder.readers.timegrid import Period

_CLOCKS_DISAGREE_KW = 0.5
_CLOCKS_DISAGREE_SHARE = 0.25
"""Of the export. A demand that is further below 0 than both is no matter of two clocks."""


@dataclass(frozen=True)
class Connection:
    grid: Source
    demand: Source | None
    """For homes that have no grid meter."""
    pv: Source | None
    context: SourceContext

    @property
    def sources(self) -> list[Source]:
        return [source for source in (self.grid, self.demand, self.pv) if source]

    def read(self, period: Period, as_of: datetime) -> tuple[Reading, Reading]:
        """The demand and the PV. Both have the import and the export."""
        grid = self.grid.read(period, as_of)
        own = self.demand.read(period, as_of) if self.demand else None
        roof = self.pv.read(period, as_of) if self.pv else None
        unknown = np.full(grid.values.shape, np.nan)
        imports, exports = (grid.flows.get(name, unknown) for name in ("import", "export"))
        pv = grid.flows.get("pv", unknown)
        has_pv_meter = ~np.isnan(pv).all(axis=0)
        if roof is not None:
            has_roof = ~_absent(roof)
            pv = np.where(has_roof & ~np.isnan(roof.values), roof.values, pv)
            has_pv_meter |= has_roof
        is_metered, net = ~np.isnan(grid.values), grid.values
        feed_kw = 0.0 if self.context.feed_kw is None else self.context.feed_kw
        warnings = self._below_zero(net + pv + feed_kw, exports, period)
        pv_kw = np.where(np.isnan(pv), exports, np.maximum(pv, -net - feed_kw))
        demand_kw = np.where(np.isnan(pv), imports, net + pv_kw)
        absent = _absent(grid)
        if own is not None:
            other_pv = unknown if roof is None else np.where(has_pv_meter, roof.values, np.nan)
            use = ~is_metered & ~np.isnan(own.values)
            demand_kw, pv_kw = np.where(use, own.values, demand_kw), np.where(use, other_pv, pv_kw)
            absent = absent & _absent(own)
        if own is not None and absent.any():
            warnings.append(f"There is no grid meter and no demand for {self._names(absent)}.")

        readings = [each for each in (grid, own, roof) if each is not None]
        spans = [each.span for each in (grid, own) if each is not None and each.span]
        flags = [np.where(is_metered, _estimated(grid), _estimated(each)) for each in readings]
        is_flagged = any(each.estimated is not None for each in readings)
        demand = replace(
            grid,
            values=demand_kw,
            notes=tuple(note for each in readings for note in each.notes),
            warnings=(*(text for each in readings for text in each.warnings), *warnings),
            routine=tuple(text for each in readings for text in each.routine),
            span=(min(spans)[0], max(end for _, end in spans)) if spans else None,
            absent=absent,
            flows={"import": imports, "export": exports}
            | {name: flow for name, flow in grid.flows.items() if name == "blank_export"},
            estimated=np.any(flags, axis=0) if is_flagged else None,
            is_net=~has_pv_meter & ~_absent(grid),
        )
        provenance = grid.provenance if roof is None else roof.provenance
        no_pv = ~has_pv_meter & _absent(grid) & ~absent
        return demand, replace(
            demand,
            values=np.where(no_pv, 0.0, pv_kw),
            provenance=provenance,
            absent=no_pv,
            estimated=None,
            strangers_kwh=None,
        )

    def _names(self, chosen: Bools) -> str:
        return listed_in_quotes(self.context.roster.households[at] for at in np.flatnonzero(chosen))

    def _below_zero(self, demand_kw: Floats, exports: Floats, period: Period) -> list[str]:
        far = -demand_kw > np.maximum(_CLOCKS_DISAGREE_KW, _CLOCKS_DISAGREE_SHARE * exports)
        if not far.any():
            return []
        return [
            f"{self._names(far.any(axis=0))} exported far more than the PV gave, first at "
            f"{period.label(int(far.any(axis=1).argmax()))}. Bills follow the grid meter, and the "
            "demand there is taken as 0. Unless a battery fed the grid, check the PV's readings, "
            "their zone and `stamps`."
        ]


def _absent(reading: Reading) -> Bools:
    """A source that has no file yet has no household."""
    return np.ones(reading.values.shape[1], bool) if reading.absent is None else reading.absent


def _estimated(reading: Reading) -> Bools:
    return np.zeros(reading.values.shape, bool) if reading.estimated is None else reading.estimated


@dataclass(frozen=True)
class FromConnection:
    """The demand, or the PV, as a source of measurements."""

    connection: Connection
    quantity: str

    def read(self, period: Period, as_of: datetime) -> Reading:
        return self.connection.read(period, as_of)[self.quantity == "pv"]

    def fingerprint(self) -> str:
        prints = [self.quantity, *(source.fingerprint() for source in self.connection.sources)]
        return hashlib.sha256(" ".join(prints).encode()).hexdigest()
