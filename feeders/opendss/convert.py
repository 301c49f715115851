"""From a solved OpenDSS circuit to a feeder, with the admittances that OpenDSS builds."""

import math
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from opendssdirect import DSSException

from fairfeeder.core.arrays import Complexes, Floats
from fairfeeder.core.errors import InputError, Problem
from fairfeeder.core.messages import listed
from fairfeeder.core.network import GROUND
from fairfeeder.feeders.builder import FeederBuilder, Meter, ends_differ
from fairfeeder.feeders.elements import Element
from fairfeeder.feeders.model import Branch, Bus, Feeder
from fairfeeder.feeders.notes import BY_SETTING, frozen_controls
from fairfeeder.feeders.opendss.controls import ControlReader, Placed
from fairfeeder.feeders.opendss.engine import (
    CircuitPart,
    complexes,
    node_voltages_kv,
    private_engine,
    winding_values,
)
from fairfeeder.feeders.opendss.loads import devices, file_loads, terminal_powers
from fairfeeder.feeders.opendss.mistakes import frequency_warnings, with_ratings
from fairfeeder.feeders.opendss.nominal import Levels, rated_voltages_kv, take_stated_bases_kv
from fairfeeder.feeders.opendss.positions import Switched, switched_elements
from fairfeeder.feeders.opendss.script import Script, engine_message, run_script
from fairfeeder.feeders.opendss.solution import (
    hold_or_drop_loads,
    note_other_controls,
    settle_controls,
    voltage_controls,
)
from fairfeeder.feeders.opendss.wiring import TRANSFORMERS, Wiring, network_parts
from fairfeeder.feeders.settings import FeederSettings
from fairfeeder.feeders.verify import confirm_voltages

_DEFAULT_LINE_AMPERES = 400.0
# A conductor below this share of its bus's voltage is a neutral, or dead.
_LIVE_PU = 0.25
# Below this, no bus is a supply for homes, whatever its base.
_LIVE_KV = 0.05


def read_opendss(path: Path, settings: FeederSettings) -> Feeder:
    with private_engine() as engine:
        script = run_script(engine, path)
        try:
            bases_kv = take_stated_bases_kv(engine)
            may_act = settle_controls(engine, settings, script, path)
            note_other_controls(engine, script)
            controls, warnings = voltage_controls(engine), frequency_warnings(engine)
            reason = "fairfeeder cannot follow their kind, or they are set not to move"
            if settings.controls == "frozen" or not may_act:
                switched, reason = {}, BY_SETTING if may_act else "the script sets ControlMode=off"
            else:
                switched = switched_elements(engine)
            loads = file_loads(engine)
            hold_or_drop_loads(engine, settings, script, path)
            converter = _Converter(engine, script, bases_kv, switched)
        except DSSException as error:
            message = f"OpenDSS cannot solve this circuit: {engine_message(error)}."
            raise InputError(
                Problem(str(path), "", message, "Solve it in OpenDSS first.")
            ) from None
    converter.builder.loads, wrong_kv = with_ratings(loads, converter.builder.buses)
    frozen = [name for name in controls if name not in converter.acting]
    converter.builder.warnings += [*frozen_controls(frozen, reason), *warnings, *wrong_kv]
    if not converter.builder.buses:
        fix = "Check the source. One of 50 Hz needs 'Set DefaultBaseFrequency=50' before it."
        raise InputError(Problem(str(path), "", "No bus of this circuit has a voltage.", fix))
    feeder = converter.builder.build(list(script.files))
    confirm_voltages(feeder, converter.solved_pu(), path)
    return replace(feeder, regulated=bool(frozen))


class _Converter:
    def __init__(
        self, engine: Any, script: Script, bases_kv: dict[str, float], switched: dict[str, Switched]
    ) -> None:
        self._engine, self._script = engine, script
        names = map(str.lower, engine.Circuit.AllBusNames())
        self._stated = {name: bases_kv.get(name, 0.0) for name in names}
        self._levels = Levels(engine, self._stated.values())
        solved_kv = node_voltages_kv(engine)
        spelling = {bus.casefold(): bus for bus in self._stated}
        self._nodes = [(spelling[bus], number) for bus, number in solved_kv]
        self._bases = self._units_kv(list(solved_kv.values()))
        base_kv = np.array([self._bases[bus] for bus, _ in self._nodes])
        # The 0 at the end is what GROUND indexes.
        self._voltage = np.append(np.array(list(solved_kv.values())) / base_kv, 0)
        self.builder = FeederBuilder("OpenDSS", len(self._nodes))
        self.builder.notes += script.notes
        self._wiring = Wiring()
        placed: dict[str, Placed] = {}
        for part, admittance in network_parts(engine):
            self._wiring.add(part, admittance)
            kv = self._conductor_kv(part)
            per_pu = admittance * kv * kv[:, None]
            if part.kind == "vsource":
                self._add_source(part, per_pu)
                continue
            if control := switched.get(part.name):
                by_position = np.array(control.admittances, complex) * kv * kv[:, None]
                element = self.builder.add_switched(
                    part.nodes.ravel(), by_position, control.present
                )
            else:
                element = self.builder.add_element(part.nodes.ravel(), per_pu)
            placed[part.name] = Placed(part, element, kv)
            self._add_branches(part, element, per_pu)
        nodes = {label: node for node, label in enumerate(self._nodes)}
        reader = ControlReader(
            engine, self.builder.controls, placed, nodes, 1000 * base_kv, self._voltage
        )
        self.acting = {each.control for each in switched.values() if reader.add(each)}
        self._earthed = self._wiring.earthed_buses()
        self._add_background()
        positions = self._positions()
        rated_kv = rated_voltages_kv(engine)
        self._rated = np.append(np.array([rated_kv.get(n, 0) for n in solved_kv]) / base_kv, 0)
        self._add_buses(positions)

    def solved_pu(self) -> dict[str, float]:
        return {
            f"{bus.name}.{label}": abs(self._voltage[first] - self._voltage[second])
            / bus.nominal_pu(label)
            for bus in self.builder.buses.values()
            for label, (first, second) in bus.terminals().items()
        }

    def _units_kv(self, solved_kv: list[complex]) -> dict[str, float]:
        """The unit of each bus's voltages: its base, unless that is missing or far out."""
        highest = dict.fromkeys(self._stated, 0.0)
        for (bus, number), kv in zip(self._nodes, solved_kv, strict=True):
            if int(number) <= 3:
                highest[bus] = max(highest[bus], abs(kv))
        return {
            bus: self._levels.nominal_kv(highest[bus], stated, slack=2)
            if highest[bus] > _LIVE_KV
            else stated or 1.0
            for bus, stated in self._stated.items()
        }

    def _conductor_kv(self, part: CircuitPart) -> Floats:
        # An autotransformer's terminal has conductors on both of its buses.
        return np.array(
            [
                self._bases[bus if node == GROUND else self._nodes[node][0]]
                for bus, nodes in zip(part.buses, part.nodes.tolist(), strict=True)
                for node in nodes
            ]
        )

    def _add_branches(self, part: CircuitPart, element: Element, admittance: Complexes) -> None:
        if part.kind == "fault" and admittance.any():
            self.builder.notes.append(f"A fault is in the circuit, and stays there: {part.name}.")
        width = part.nodes.shape[1]
        meters = None
        for terminal, bus in enumerate(part.buses):
            transfer = admittance[:width, terminal * width : (terminal + 1) * width]
            if not terminal or bus in part.buses[:terminal] or not transfer.any():
                continue
            meters = self._meters(part, admittance) if meters is None else []
            kind = "transformer" if part.kind in TRANSFORMERS else part.kind
            # The largest singular value is the positive-sequence admittance of one phase.
            series = 3 * np.linalg.svd(transfer[: part.phases], compute_uv=False)[0]
            branch = Branch(part.name, kind, part.buses[0], bus)
            self.builder.add_branch(branch, series, element, meters)

    def _meters(self, part: CircuitPart, admittance: Complexes) -> list[Meter]:
        rating = self._engine.CktElement.NormalAmps()
        given = not self._script.rated.isdisjoint({part.name, f"{part.kind}.*"})
        is_default = rating == _DEFAULT_LINE_AMPERES if part.kind == "line" else True
        if rating <= 0 or (is_default and not given and part.kind not in TRANSFORMERS):
            rating = math.inf
        ratings = {"": (0, rating)}
        if part.kind == "line":
            charging = np.abs(admittance @ np.tile(self._voltage[part.nodes[0]], 2)).sum()
            if ends_differ(charging / part.phases / self._bases[part.buses[0]], rating):
                ratings[" (far end)"] = (1, rating)
        elif part.kind == "transformer" and len(part.buses) > 2:
            ratings |= self._smaller_windings(part, rating)
        meters = []
        for suffix, (terminal, amperes) in ratings.items():
            for conductor, node in enumerate(part.nodes[terminal, : part.phases]):
                name = f"{part.name}.{self._nodes[node][1] if node != GROUND else 0}{suffix}"
                row = terminal * part.nodes.shape[1] + conductor
                meters.append(Meter(name, row, self._bases[part.buses[terminal]], amperes))
        return meters

    def _smaller_windings(
        self, part: CircuitPart, first_rating: float
    ) -> dict[str, tuple[int, float]]:
        """OpenDSS rates the first winding alone, which does not protect a smaller one."""
        size = len(part.buses)
        kvas, kvs = (winding_values(self._engine, name) for name in ("kvas", "kvs"))
        amperes = first_rating * (kvas / kvs) / (kvas[0] / kvs[0])
        return {f" (winding {i + 1})": (i, amperes[i]) for i in range(size) if kvas[i] < kvas[0]}

    def _add_source(self, part: CircuitPart, admittance: Complexes) -> None:
        width = part.nodes.shape[1]
        own = admittance[:width, :width]
        current = (complexes(self._engine.CktElement.Currents()) * self._conductor_kv(part))[:width]
        across = self._voltage[part.nodes[0]] - self._voltage[part.nodes[1]]
        self.builder.add_source(part.nodes.ravel(), across - np.linalg.solve(own, current), own)

    def _add_background(self) -> None:
        engine, frozen, dead = self._engine, [], []
        wired = self._wiring.wired
        above_earth = wired - {GROUND}
        for part in devices(engine):
            current = complexes(engine.CktElement.Currents()) * self._conductor_kv(part)
            returns = wired if part.buses[0] in self._earthed else above_earth
            powers = terminal_powers(engine, part, self._voltage, current, returns)
            live = [
                (a, b) for a, b in powers if abs(self._voltage[a] - self._voltage[b]) > _LIVE_PU
            ]
            for terminal in live:
                self.builder.add_background(terminal, powers[terminal])
            if len(live) < len(powers):
                dead.append(part.name)
            if part.kind != "load":
                frozen.append(part.name)
        if frozen:
            self.builder.notes.append(f"Frozen at their solved power: {listed(frozen)}.")
        if dead:
            self.builder.notes.append(f"Wholly or partly on dead conductors: {listed(dead)}.")

    def _positions(self) -> dict[str, tuple[float, float]]:
        positions = {}
        for index, name in enumerate(self._bases):
            self._engine.Circuit.SetActiveBusi(index)
            if self._engine.Bus.Coorddefined():
                positions[name] = self._engine.Bus.X(), self._engine.Bus.Y()
        return positions | self._script.positions

    def _add_buses(self, positions: dict[str, tuple[float, float]]) -> None:
        driven = self._wiring.driven_nodes()
        numbered_high = {node for node, (_, number) in enumerate(self._nodes) if int(number) > 3}
        # A service's neutral may be numbered like a phase.
        may_be_neutral = self._wiring.joined_to(numbered_high)
        conductors: dict[str, dict[str, int]] = {bus: {} for bus in self._bases}
        for node, (name, number) in enumerate(self._nodes):
            if node in driven or node in may_be_neutral:
                conductors[name][number] = node
        rebased: dict[str, list[str]] = {}
        for name, nodes in conductors.items():
            bus = self._bus(name, nodes, may_be_neutral)
            if bus.terminals():
                bus = self._with_nominal_voltages(bus, rebased)
                self.builder.add_bus(replace(bus, position=positions.get(name)))
            else:
                self.builder.unsupplied.append(name)
        self.builder.notes += [
            f"The voltage base is missing or does not fit the transformers, so 1 pu is {volts} V "
            f"at {listed(names)}."
            for volts, names in rebased.items()
        ]

    def _bus(self, name: str, nodes: dict[str, int], may_be_neutral: set[int]) -> Bus:
        earthed = name in self._earthed
        by_number = sorted(nodes.items(), key=lambda item: int(item[0]))
        live = {label: node for label, node in by_number if abs(self._rated[node]) > _LIVE_PU}
        extra = {node for label, node in by_number if label not in live and node in may_be_neutral}
        neutrals = [node for _, node in by_number if node in extra and node in self._wiring.carried]
        if not earthed and not neutrals and live:
            # With nothing to hold it, any phase of a delta may lie near earth.
            live = {label: n for label, n in by_number if self._rated[n] and n not in extra}
        return Bus(
            name,
            round(self._stated[name] * math.sqrt(3), 6),
            live,
            neutral=neutrals[0] if neutrals else GROUND,
            three_wire=not earthed and not neutrals,
        )

    def _with_nominal_voltages(self, bus: Bus, rebased: dict[str, list[str]]) -> Bus:
        """The bus with what 1 pu is at each terminal. `rebased` collects those that changed."""
        unit_kv, nominal_pu, bases_kv = self._bases[bus.name], {}, []
        for label, (first, second) in bus.terminals().items():
            stated_kv = self._stated[bus.name] * bus.nominal_pu(label)
            rated_kv = abs(self._rated[first] - self._rated[second]) * unit_kv
            kv = self._levels.nominal_kv(rated_kv, stated_kv)
            if not math.isclose(kv, stated_kv):
                rebased.setdefault(f"{1000 * kv:,.0f}", []).append(f"{bus.name}.{label}")
            nominal_pu[label] = kv / unit_kv
            bases_kv.append(kv / bus.nominal_pu(label))
        nominal_kv = round(min(bases_kv) * math.sqrt(3), 6)
        return replace(bus, nominal_kv=nominal_kv, nominal_across=nominal_pu)
