"""A feeder as people name it: core's network, with its buses, branches and phases."""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

from fairfeeder.core.errors import InputError, Problem
from fairfeeder.core.messages import did_you_mean, listed, quoted
from fairfeeder.core.network import GROUND, Connection, Network, Terminal

_PHASE_LETTERS = str.maketrans("abcrst", "123123")


@dataclass(frozen=True)
class Bus:
    name: str
    nominal_kv: float
    """Line to line."""
    phases: Mapping[str, int]
    """The node of each phase. A bus of a balanced model has one, under the empty label."""
    neutral: int = GROUND
    three_wire: bool = False
    """With no neutral or earth to return to, loads and limits are between phases."""
    nominal_across: Mapping[str, float] = field(default_factory=dict)
    """By phase label, for a model in which it may differ from phase to phase, as on a high leg."""
    is_source: bool = False
    position: tuple[float, float] | None = None
    distance_ohm: float = 0.0
    """Along the path of least impedance from a source, referred to the feeder's `distance_kv`."""
    voltage_rows: tuple[int, ...] = ()

    def nominal_pu(self, label: str) -> float:
        """The nominal voltage across a terminal, in the unit of its nodes' voltages."""
        return self.nominal_across.get(label, math.sqrt(3) if self.three_wire else 1.0)

    def terminals(self) -> dict[str, Terminal]:
        """Where a load on all phases draws, and where the voltage limits hold, by phase label."""
        if not self.three_wire:
            return {label: (node, self.neutral) for label, node in self.phases.items()}
        labels = sorted(self.phases)
        return {
            f"{first}.{second}": (self.phases[first], self.phases[second])
            for index, first in enumerate(labels)
            for second in labels[index + 1 :]
        }


@dataclass(frozen=True)
class Branch:
    name: str
    kind: str
    from_bus: str
    to_bus: str
    current_rows: tuple[int, ...] = ()
    rated: bool = False


@dataclass(frozen=True)
class FileLoad:
    """One of the feeder file's own loads."""

    bus: str
    phase: str
    kw: float
    rated_pu: float | None = None
    """The voltage that it is rated for, in pu of its bus, where the file says."""


@dataclass(frozen=True)
class Feeder:
    format: str
    network: Network
    buses: Mapping[str, Bus]
    branches: tuple[Branch, ...]
    distance_kv: float
    loads: tuple[FileLoad, ...] = ()
    files: tuple[Path, ...] = ()
    notes: tuple[str, ...] = ()
    aliases: Mapping[str, str] = field(default_factory=dict)
    """Other names that the file gives its buses."""
    points: Mapping[str, str] = field(default_factory=dict)
    """Those of the aliases that place a home at a bus. The homes there share an aggregator."""
    unsupplied: frozenset[str] = frozenset()
    """Buses of the file that no source reaches."""
    regulated: bool = False
    """Whether taps or capacitors were moved to suit the file's loads, and then frozen."""
    warnings: tuple[str, ...] = ()
    """What may make results wrong. Unlike the notes, every plan repeats these."""

    @property
    def unbalanced(self) -> bool:
        return "" not in next(iter(self.buses.values())).phases

    @cached_property
    def bus_of_voltage(self) -> dict[str, str]:
        """The bus of each limited voltage; the first one, where closed switches join several."""
        names = self.network.voltages.names
        buses = reversed(list(self.buses.values()))
        return {names[row]: bus.name for bus in buses for row in bus.voltage_rows}

    @cached_property
    def branch_of_current(self) -> dict[str, Branch]:
        names = self.network.currents.names
        return {names[row]: branch for branch in self.branches for row in branch.current_rows}

    def connect(self, bus: str, phase: str | None = "") -> Connection:
        """The terminals of a load on one phase, between two or, with no phase given, on all."""
        name, phase = self.locate(bus, phase)
        found = self.buses[name]
        if not phase:
            return tuple(found.terminals().values())
        first, _, second = phase.partition(".")
        return ((found.phases[first], found.phases[second] if second else found.neutral),)

    def locate(self, bus: str, phase: str | None = "") -> tuple[str, str]:
        """The feeder's own spelling of a bus and a phase; all phases are the empty label."""
        bus, phase = bus.strip(), (phase or "").strip()
        if self.unbalanced and not phase and self._find(bus) is None:
            # OpenDSS users write the phases after the bus.
            bus, _, phase = bus.partition(".")
        name = self._find(bus)
        if name is None:
            raise self._unknown_bus(bus)
        return name, _phase_label(self.buses[name], phase)

    @cached_property
    def _caseless(self) -> dict[str, str | None]:
        found: dict[str, str | None] = {}
        for spelling, name in [*((name, name) for name in self.buses), *self.aliases.items()]:
            key = spelling.casefold()
            found[key] = name if found.get(key, name) == name else None
        return found

    def _find(self, bus: str) -> str | None:
        if bus in self.buses:
            return bus
        if bus in self.unsupplied:
            return None
        return self.aliases.get(bus) or self._caseless.get(bus.casefold())

    def _unknown_bus(self, bus: str) -> InputError:
        if bus.casefold() in {name.casefold() for name in self.unsupplied}:
            return _refusal(
                f"No source reaches bus {bus!r}.",
                "Put it back in service in the feeder file, or choose another bus.",
            )
        return _refusal(
            f"The feeder has no bus {bus!r}.",
            did_you_mean(bus, self.buses, f"Its buses are {listed(self.buses)}.", quoted),
        )


def _phase_label(bus: Bus, phase: str) -> str:
    labels = _split_phases(phase, bus)
    if labels == [] or (labels == ["1", "2", "3"] and set(bus.phases) in ({""}, set(labels))):
        return ""
    if "" in bus.phases:
        raise _refusal(
            f"Phase {phase!r} cannot be chosen at bus {bus.name!r}: this feeder model is balanced.",
            "Leave the phase empty, or use an OpenDSS model of the feeder.",
        )
    if (
        labels is not None
        and len(set(labels)) == len(labels)
        and set(labels) <= set(bus.phases)
        and len(labels) in ((2,) if bus.three_wire else (1, 2))
    ):
        return ".".join(labels)
    cause = "is three-wire delta and " if bus.three_wire else ""
    pairs = "" if bus.three_wire or len(bus.phases) < 2 else ", a pair of them"
    raise _refusal(
        f"Bus {bus.name!r} {cause}has no phase connection {phase!r}.",
        f"Use {', '.join(bus.terminals())}{pairs}, or leave the phase empty for all of them.",
    )


def _split_phases(phase: str, bus: Bus) -> list[str] | None:
    """The node numbers in `1.2`, `L1-L2`, `ab` or `A-N`, sorted; None if it is none of these."""
    if phase in bus.phases:
        return [phase] if phase else []
    text = re.sub(r"phase|l(?=\d)|[\s.,;/_+-]", "", phase.lower()).translate(_PHASE_LETTERS)
    if not text:
        return []
    match = re.fullmatch(r"([1-9]{1,3})[n0]?", text)
    return sorted(match[1]) if match else None


def _refusal(message: str, fix: str) -> InputError:
    return InputError(Problem("", "", message, fix))
