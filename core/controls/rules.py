"""What each kind of control does about what it measures.

A rule sees only *readings*: phasors in volts and amperes, which it picks by index. A current flows
into the element that is measured. The rules of OpenDSS's RegControl and CapControl, and of
pandapower's controllers, are followed, so that a position at rest here is at rest there.
"""

from dataclasses import dataclass
from typing import Literal, NamedTuple, Protocol

import numpy as np

from fairfeeder.core.arrays import Complexes, Floats, Ints

type PhaseChoice = int | Literal["min", "max", "avg"]

# A regulator goes this share of the way in one move, as OpenDSS's does, so that regulators in a
# row do not all correct the same error.
_SHARE_OF_ERROR = 0.7


class Move(NamedTuple):
    steps: int
    """Positions up or down; 0 at rest. The ends of the range are applied afterwards."""
    delay: float = 0.0
    """Of the controls that want to move, those with the least delay go first."""


class Rule(Protocol):
    def move(self, readings: Complexes, position: int) -> Move: ...


@dataclass(frozen=True)
class Power:
    """The conductors of one end of an element: each one's voltage to earth, and its current."""

    volts: Ints
    amperes: Ints

    def kva(self, readings: Complexes) -> complex:
        return complex(np.vdot(readings[self.amperes], readings[self.volts])) / 1000


@dataclass(frozen=True)
class Magnitude:
    """One phase's size, or the least, greatest or mean of them, through a transformer's ratio."""

    phases: Ints
    choice: PhaseChoice = 0
    ratio: float = 1.0

    def phase(self, readings: Complexes) -> int:
        if isinstance(self.choice, int):
            return self.choice
        sizes = np.abs(readings[self.phases])
        return int(sizes.argmin() if self.choice == "min" else sizes.argmax())

    def size(self, readings: Complexes) -> float:
        sizes = np.abs(readings[self.phases]) / self.ratio
        return float(sizes.mean() if self.choice == "avg" else sizes[self.phase(readings)])


@dataclass(frozen=True)
class SetPoint:
    """In the relay's volts, which are about 120 at 1 pu."""

    volts: float
    band: float
    """Its whole width."""
    impedance: complex = 0j
    """Line-drop compensation `R + jX`, in volts for each ampere of the line."""
    scalar_impedance: float = 0.0
    """The same for a relay that compensates by magnitudes alone."""


@dataclass(frozen=True)
class Regulator:
    """Holds `|V + (R + jX) I|` within a band, where `I` flows into the regulated winding."""

    voltage: Magnitude
    amperes: Ints
    """(phases, windings): an autotransformer's series and common currents add up."""
    forward: SetPoint
    ratios: Floats
    """By position: the tapped winding's turns, in pu."""
    volts_per_step: float
    """Negative where a higher tap lowers the regulated voltage."""
    most_steps: int
    delay: float
    first_house: tuple[Magnitude, float] | None = None
    """A voltage beside the regulator, and the most that it may be."""
    power: Power | None = None
    """Given if the regulator does something else once power flows backwards."""
    reverse_kw: float = 0.0
    reverse: SetPoint | None = None
    """None goes to the neutral tap."""
    turns_round: bool = False
    """Whether it then regulates its source's side, and not just to other settings."""

    def move(self, readings: Complexes, position: int) -> Move:
        backwards = self.power is not None and self.power.kva(readings).real > self.reverse_kw
        setting = self.reverse if backwards else self.forward
        if setting is None:
            return Move(int(np.abs(self.ratios - 1).argmin()) - position, self.delay)
        phase = self.voltage.phase(readings)
        volts = readings[self.voltage.phases[phase]] / self.voltage.ratio
        amperes = readings[self.amperes[phase]].sum()
        seen = abs(volts + setting.impedance * amperes) - setting.scalar_impedance * abs(amperes)
        volts_per_step = self.volts_per_step
        if backwards and self.turns_round:
            seen, volts_per_step = seen / self.ratios[position], -volts_per_step
        error = setting.volts - seen
        if (
            self.first_house
            and (over := self.first_house[0].size(readings) - self.first_house[1]) > 0
        ):
            error = -over
        elif abs(error) <= setting.band / 2:
            return Move(0)
        steps = round(error / volts_per_step)
        taken = min(max(int(_SHARE_OF_ERROR * abs(steps)), 1), self.most_steps)
        return Move(int(np.sign(steps)) * taken, self.delay)


@dataclass(frozen=True)
class CapacitorSwitch:
    """Switches a step in past `on`, and one out past `off`. Its position is the steps in."""

    measures: Literal["voltage", "current", "kvar", "power factor"]
    sensor: Magnitude | Power
    on: float
    off: float
    """A power factor runs from 0, lagging, through 1 to 2, leading."""
    steps: int
    on_delay: float
    off_delay: float
    least_kvar: tuple[float, float] = (0.0, 0.0)
    """For a power factor: the lagging kvar needed to switch in the first step, and a later one."""
    override: tuple[Magnitude, float, float] | None = None
    """A voltage that comes first, with the least and the most that it may be."""

    def move(self, readings: Complexes, position: int) -> Move:
        switch_in, switch_out = Move(1, self.on_delay), Move(-1, self.off_delay)
        if self.override:
            voltage, least, most = self.override
            if position == 0 and voltage.size(readings) < least:
                return switch_in
            if position > 0 and voltage.size(readings) > most:
                return switch_out
        wants_more, wants_less = self._wants(readings, position)
        if position > 0 and wants_less:
            return switch_out
        return switch_in if wants_more and position < self.steps else Move(0)

    def _wants(self, readings: Complexes, position: int) -> tuple[bool, bool]:
        if isinstance(self.sensor, Magnitude):
            size = self.sensor.size(readings)
            if self.measures == "voltage":
                return size < self.on, size > self.off
            return size > self.on, size < self.off
        kva = self.sensor.kva(readings)
        if self.measures == "kvar":
            return kva.imag > self.on, kva.imag < self.off
        factor = abs(kva.real) / abs(kva) if kva else 1.0
        factor = 2.0 - factor if kva.imag < 0 else factor
        first_kvar, later_kvar = self.least_kvar
        enough = kva.imag > (later_kvar if position else first_kvar)
        return factor < self.on and enough, factor > self.off


@dataclass(frozen=True)
class VoltageBand:
    """Steps while a voltage is outside a band, as pandapower's tap and shunt controllers do."""

    voltage: Magnitude
    low: float
    high: float
    raising: int
    """1 if a higher position raises the voltage, else -1."""
    delay: float = 0.0
    step_size: float | None = None
    """A position's effect on the voltage, for one that goes straight for the band's middle."""

    def move(self, readings: Complexes, position: int) -> Move:
        size = self.voltage.size(readings)
        if self.low <= size <= self.high:
            return Move(0)
        error = (self.low + self.high) / 2 - size
        steps = max(int(abs(error) / self.step_size), 1) if self.step_size else 1
        return Move(self.raising * int(np.sign(error)) * steps, self.delay)
