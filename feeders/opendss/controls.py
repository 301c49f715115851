"""From OpenDSS's RegControl and CapControl to the rules that the market's controls follow."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from fairfeeder.core.arrays import Complexes, Floats, Ints
from fairfeeder.core.controls.rules import (
    CapacitorSwitch,
    Magnitude,
    PhaseChoice,
    Power,
    Regulator,
    SetPoint,
)
from fairfeeder.core.network import GROUND, Terminal
from fairfeeder.feeders.controls import ControlsBuilder
from fairfeeder.feeders.elements import Element, MeteredRow
from fairfeeder.feeders.opendss.engine import (
    CircuitPart,
    complexes,
    numbers,
    select,
    winding_values,
)
from fairfeeder.feeders.opendss.positions import Switched

# What a power-factor control uses where its settings are not power factors.
_DEFAULT_PF_ON, _DEFAULT_PF_OFF = 0.95, 1.05


@dataclass(frozen=True)
class Placed:
    """A part of the circuit as it was added to the feeder."""

    part: CircuitPart
    element: Element
    conductor_kv: Floats


class ControlReader:
    def __init__(
        self,
        engine: Any,
        builder: ControlsBuilder,
        placed: Mapping[str, Placed],
        nodes: Mapping[tuple[str, str], int],
        volts_per_pu: Floats,
        solved_pu: Complexes,
    ) -> None:
        """`nodes` is by bus and conductor number. The arrays are by node."""
        self._engine, self._builder, self._placed = engine, builder, placed
        self._nodes, self._volts, self._solved_pu = nodes, volts_per_pu, solved_pu

    def add(self, switched: Switched) -> bool:
        """False if what the control measures is not in the circuit."""
        is_tap = switched.ratios is not None
        try:
            rule = self._regulator(switched) if is_tap else self._switch(switched)
        except KeyError:
            return False
        self._builder.add(
            switched.control,
            "regulator" if is_tap else "capacitor",
            switched.settings,
            switched.present,
            [self._placed[switched.element].element],
            rule,
        )
        return True

    def _regulator(self, switched: Switched) -> Regulator:
        assert switched.ratios is not None
        placed, value = self._placed[switched.element], self._properties(switched.control)
        winding, pt_ratio = int(value("winding")) - 1, float(value("ptratio"))
        across, winding_volts, is_delta = self._winding(placed.part, winding)
        choice = _phase_choice(value("ptphase"), placed.part.phases)
        voltage = beside = Magnitude(self._voltages(across), choice, pt_ratio)
        if remote := value("bus"):
            nodes = self._bus_nodes(remote)
            pair = nodes[0], nodes[1] if is_delta and len(nodes) > 1 else GROUND
            voltage = Magnitude(self._voltages([pair]), 0, float(value("remoteptratio")))
            beside = Magnitude(beside.phases, 0, pt_ratio)

        def set_point(prefix: str, scalar: str) -> SetPoint:
            volts, band, r, x = (float(value(prefix + key)) for key in ("vreg", "band", "r", "x"))
            per_ampere = 0.0 if remote else 1 / float(value("ctprim"))
            if float(value("ldc_z")):
                return SetPoint(volts, band, 0j, per_ampere * float(value(scalar)))
            return SetPoint(volts, band, per_ampere * complex(r, x))

        cogen = _is_true(value("cogen"))
        reverses = (cogen or _is_true(value("reversible"))) and not remote
        step = float(np.diff(switched.ratios).max()) * winding_volts / pt_ratio
        amperes = self._currents(placed, winding)[: placed.part.phases, None]
        if placed.part.kind == "autotrans" and winding == 1:
            amperes = np.hstack([amperes, self._currents(placed, 0)[placed.part.phases :, None]])
        most_volts = float(value("vlimit"))
        return Regulator(
            voltage,
            amperes,
            set_point("", "ldc_z"),
            switched.ratios,
            step if switched.winding == winding + 1 else -step,
            int(value("maxtapchange")),
            float(value("delay")),
            first_house=(beside, most_volts) if most_volts > 0 else None,
            power=self._power(placed, winding) if reverses else None,
            reverse_kw=float(value("revthreshold")),
            reverse=None if _is_true(value("revneutral")) else set_point("rev", "rev_z"),
            turns_round=not cogen,
        )

    def _winding(self, part: CircuitPart, winding: int) -> tuple[list[Terminal], float, bool]:
        """The nodes across each phase of a winding, its rated volts, and whether it is a delta."""
        value, nodes = select(self._engine, part.name), part.nodes[winding].tolist()
        is_delta = value("conns").strip("[] ").split(",")[winding].strip().lower() == "delta"
        volts = 1000 * winding_values(self._engine, "kvs")[winding]
        phases = nodes[: part.phases]
        if not is_delta:
            neutral = nodes[part.phases] if part.kind == "transformer" else GROUND
            volts /= math.sqrt(3) if part.phases > 1 else 1
            return [(node, neutral) for node in phases], volts, False
        if part.phases < 3:
            return list(zip(phases, nodes[1:], strict=False)), volts, True
        # Which way a delta turns follows from the other winding; OpenDSS's own voltages show it.
        self._engine.Transformers.Name(part.name.partition(".")[2])
        self._engine.Transformers.Wdg(winding + 1)
        first = complexes(self._engine.Transformers.WdgVoltages())[0]
        own = self._solved_pu[phases] * self._volts[phases]
        turn = 1 if abs(own[0] - own[1] - first) <= abs(own[0] - own[2] - first) else 2
        return [(node, phases[(at + turn) % 3]) for at, node in enumerate(phases)], volts, True

    def _switch(self, switched: Switched) -> CapacitorSwitch:
        value = self._properties(switched.control)
        placed, terminal = self._placed[value("element").lower()], int(value("terminal")) - 1
        bank = select(self._engine, switched.element)
        is_delta, bank_kvar = bank("conn").lower() == "delta", float(numbers(bank("kvar")).sum())
        phases, steps = self._placed[switched.element].part.phases, len(switched.settings) - 1

        def voltage(nodes: list[int]) -> Magnitude:
            choice, ratio = _phase_choice(value("ptphase"), len(nodes)), float(value("ptratio"))
            if is_delta and isinstance(choice, int) and len(nodes) > 1:
                pair = nodes[choice], nodes[(choice + 1) % len(nodes)]
                return Magnitude(self._voltages([pair]), 0, ratio)
            return Magnitude(self._voltages([(node, GROUND) for node in nodes]), choice, ratio)

        measured = placed.part.nodes[terminal, : placed.part.phases].tolist()
        on, off, kind = float(value("onsetting")), float(value("offsetting")), value("type").lower()
        measures: Literal["voltage", "current", "kvar", "power factor"]
        sensor: Magnitude | Power
        if kind == "voltage":
            measures, sensor = "voltage", voltage(measured)
        elif kind == "current":
            choice = _phase_choice(value("ctphase"), len(measured))
            amperes = self._currents(placed, terminal)[
                : len(measured) if isinstance(choice, int) else phases
            ]
            measures, sensor = "current", Magnitude(amperes, choice, float(value("ctratio")))
        elif kind == "kvar":
            measures, sensor = "kvar", self._power(placed, terminal)
        else:
            measures, sensor = "power factor", self._power(placed, terminal)
            on, off = _from_0_to_2(on, _DEFAULT_PF_ON), _from_0_to_2(off, _DEFAULT_PF_OFF)
        override = None
        if _is_true(value("voltoverride")) and kind != "voltage":
            nodes = self._bus_nodes(value("vbus")) if value("vbus") else measured
            override = voltage(nodes), float(value("vmin")), float(value("vmax"))
        delays = float(value("delay")), float(value("delayoff"))
        least_kvar = bank_kvar * float(value("pctminkvar")) / 100, bank_kvar / steps / 2
        return CapacitorSwitch(measures, sensor, on, off, steps, *delays, least_kvar, override)

    def _properties(self, name: str) -> Callable[[str], str]:
        """A control's properties, which stay readable while other elements are selected."""
        return lambda key: select(self._engine, name)(key)

    def _bus_nodes(self, spelled: str) -> list[int]:
        bus, *labels = spelled.lower().split(".")
        labels = labels or [label for label in "123" if (bus, label) in self._nodes] or ["1"]
        return [GROUND if label == "0" else self._nodes[bus, label] for label in labels]

    def _voltages(self, pairs: list[Terminal]) -> Ints:
        return self._builder.read_voltages(pairs, float(self._volts[pairs[0][0]]))

    def _currents(self, placed: Placed, terminal: int) -> Ints:
        width = placed.part.nodes.shape[1]
        conductors = range(terminal * width, (terminal + 1) * width)
        return self._builder.read_currents(
            [MeteredRow(placed.element, row, placed.conductor_kv[row]) for row in conductors]
        )

    def _power(self, placed: Placed, terminal: int) -> Power:
        pairs = [(node, GROUND) for node in placed.part.nodes[terminal].tolist()]
        return Power(self._voltages(pairs), self._currents(placed, terminal))


def _phase_choice(text: str, phases: int) -> PhaseChoice:
    choices: dict[str, PhaseChoice] = {"min": "min", "max": "max", "avg": "avg"}
    choices |= {str(phase + 1): phase for phase in range(phases)}
    return choices.get(text.lower(), 0)


def _is_true(text: str) -> bool:
    return text.lower().startswith(("y", "t"))


def _from_0_to_2(power_factor: float, default: float) -> float:
    """OpenDSS writes a leading power factor as a negative one."""
    if abs(power_factor) > 1:
        return default
    return 2 + power_factor if power_factor < 0 else power_factor
