"""Inverters that answer the voltage at their own connection, with or without a market.

An inverter rated `S` at the voltage `v` gives the reactive power `S * var(v)`. That has priority,
so its PV may produce at most

    S * min(watt(v), sqrt(1 - var(v)**2))

One on several phases answers the mean of their voltages.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fairfeeder.core.arrays import Complexes, Floats, Ints, sums_by

# Corners are rounded this far to each side, in pu, so that a price is defined on one too. No
# voltage moves by more than a quarter of it.
CORNER_PU = 2e-4


class Curve:
    """A share of the rating against the voltage: straight between points, and flat beyond them."""

    def __init__(self, points: Sequence[tuple[float, float]]) -> None:
        self.points = tuple(points)
        voltages, shares = np.array(points, float).T
        slopes = np.concatenate([[0.0], np.diff(shares) / np.diff(voltages), [0.0]])
        self.steepest = float(np.abs(slopes).max())
        """In shares for each pu."""
        gaps = np.concatenate([[np.inf], np.diff(voltages), [np.inf]])
        half = np.minimum(CORNER_PU, np.minimum(gaps[:-1], gaps[1:]) / 2)
        self._starts = np.column_stack([voltages - half, voltages + half]).ravel()
        # Each corner is a parabola, and then comes a line: start, share, slope and half the bend.
        corners = (
            voltages - half,
            shares - slopes[:-1] * half,
            slopes[:-1],
            np.diff(slopes) / half / 4,
        )
        lines = voltages + half, shares + slopes[1:] * half, slopes[1:], 0 * half
        pieces = np.stack([corners, lines], axis=2).reshape(4, -1)
        self._pieces = np.column_stack([[0.0, shares[0], 0.0, 0.0], pieces])

    def __call__(self, voltage_pu: Floats) -> tuple[Floats, Floats, Floats]:
        """The share, and its first and second derivatives."""
        start, share, slope, bend = self._pieces.take(self._starts.searchsorted(voltage_pu), axis=1)
        along = voltage_pu - start
        turned = bend * along
        return share + (slope + turned) * along, slope + 2 * turned, 2 * bend


_FLAT_AT_0, _FLAT_AT_1 = Curve([(1.0, 0.0)]), Curve([(1.0, 1.0)])


@dataclass(frozen=True)
class Curves:
    volt_var: Curve = _FLAT_AT_0
    volt_watt: Curve = _FLAT_AT_1
    at_night: bool = False
    """Whether an inverter that produces nothing gives reactive power."""

    def least_pv_share(self, volt_watt: bool) -> float:
        """At any voltage. The curves are monotonic, so it lies beyond one of their ends."""
        return float(self.pv_share(np.array([0.0, 9.0]), volt_watt)[0].min())

    def pv_share(self, voltage_pu: Floats, volt_watt: bool) -> tuple[Floats, Floats]:
        """The share of its rating that PV may produce, and its slope."""
        reactive, reactive_slope, _ = self.volt_var(voltage_pu)
        share = np.sqrt(np.maximum(1 - reactive**2, 1e-12))
        slope = -reactive * reactive_slope / share
        if not volt_watt:
            return share, slope
        active, active_slope, _ = self.volt_watt(voltage_pu)
        return np.minimum(active, share), np.where(active < share, active_slope, slope)


@dataclass(slots=True)
class Reaction:
    """What inverters add to the power that each aggregator draws, at its voltage."""

    voltage_pu: Floats
    kva: Complexes
    """Its real part is PV that is lost, and its imaginary part reactive power that is taken."""
    slope: Complexes
    bend: Complexes
    """The first and second derivatives by the voltage."""


class Inverters:
    """One interval's. Arrays have households or aggregators first, and may have samples second."""

    def __init__(
        self,
        curves: Curves,
        owner: Ints,
        count: int,
        active_kva: Floats,
        pv_kw: Floats | None = None,
        volt_watt: bool = False,
    ) -> None:
        """`active_kva` is each home's rating, or 0 while it gives no reactive power.

        Given `pv_kw`, what each would produce, the voltage may lower that.
        """
        self.curves, self._count, self._volt_watt = curves, count, volt_watt
        self._drawn_kva = -1j * sums_by(owner, active_kva, count)
        self._homes: tuple[Ints, Floats, Floats] | None = None
        if pv_kw is not None:
            least = curves.least_pv_share(volt_watt)
            at_risk = (pv_kw > least * active_kva) & (active_kva > 0)
            if len(homes := np.flatnonzero(at_risk.reshape(len(owner), -1).any(axis=1))):
                self._homes = owner[homes], active_kva[homes], (pv_kw * at_risk)[homes]

    @property
    def may_lose_pv(self) -> bool:
        return self._homes is not None

    @property
    def steepest(self) -> Complexes:
        """By aggregator, the most that its power can move for one pu."""
        most_kva = np.abs(self._drawn_kva).reshape(self._count, -1).max(axis=1)
        reactive = self.curves.volt_var.steepest
        active = max(self.curves.volt_watt.steepest * self._volt_watt, reactive)
        return most_kva * (active * self.may_lose_pv + 1j * reactive)

    def at(self, voltage_pu: Floats) -> Reaction:
        share, slope, bend = self.curves.volt_var(voltage_pu)
        drawn = self._drawn_kva
        reaction = Reaction(voltage_pu, drawn * share, drawn * slope, drawn * bend)
        if self._homes is not None:
            owner, rating_kva, pv_kw = self._homes
            share, slope = self.curves.pv_share(voltage_pu, self._volt_watt)
            lost_kw = np.maximum(pv_kw - rating_kva * share[owner], 0.0)
            reaction.kva += sums_by(owner, lost_kw, self._count)
            reaction.slope -= slope * sums_by(owner, rating_kva * (lost_kw > 0), self._count)
        return reaction
