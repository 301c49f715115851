"""From a solved OpenDSS circuit to a feeder, with the admittances that OpenDSS builds."""

import math
from collections import Counter
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from opendssdirect import DSSException
from scipy.cluster.hierarchy import DisjointSet

from core.arrays import Complexes, Floats
from core.errors import InputError, Problem
from core.network import GROUND
from feeders.builder import FeederBuilder, Meter, ends_differ
from feeders.model import Branch, Bus, Feeder
from feeders.names import listed
from feeders.opendss.engine import Part, complexes, each, primitive_admittance, private_engine
from feeders.opendss.loads import file_loads, hold_or_drop_loads, terminal_powers
from feeders.opendss.script import Script, engine_message, run_script, solve
from feeders.settings import FeederSettings
from feeders.verify import confirm_voltages, no_solution

_TRANSFORMERS = ("transformer", "autotrans")
_DEFAULT_LINE_AMPERES = 400.0
# A conductor below this share of its bus's voltage is a neutral, or dead.
_LIVE_PU = 0.25
# OpenDSS ties delta windings to earth by a millionth of their admittance.
_EARTHED = 1e-3


def read_opendss(path: Path, settings: FeederSettings) -> Feeder:
    with private_engine() as engine:
        script = run_script(engine, path)
        try:
            _settle_controls(engine, settings, script, path)
            loads = file_loads(engine)
            if not hold_or_drop_loads(engine, keep=settings.existing_loads == "keep"):
                raise no_solution(path)
            converter = _Converter(engine, script)
        except DSSException as error:
            message = f"OpenDSS cannot solve this circuit: {engine_message(error)}."
            raise InputError(
                Problem(str(path), "", message, "Solve it in OpenDSS first.")
            ) from None
    converter.builder.loads = loads
    if not converter.builder.buses:
        message = "No bus is near its voltage base."
        raise InputError(Problem(str(path), "", message, "Check 'Set VoltageBases'."))
    feeder = converter.builder.build(list(script.files))
    confirm_voltages(feeder, converter.solved_pu(), path)
    return feeder


def _settle_controls(engine: Any, settings: FeederSettings, script: Script, path: Path) -> None:
    """Solve the circuit as the file has it, then leave taps and switches where they are."""
    if settings.source_voltage_pu is not None:
        engine.Text.Command(f"batchedit vsource..* pu={settings.source_voltage_pu}")
    engine.Text.Command("makebuslist")
    _complete_voltage_bases(engine, script)
    solve(engine)
    if not engine.Solution.Converged():
        if settings.existing_loads == "keep":
            raise no_solution(path)
        script.notes["The file's own loads have no solution, so no control acts on them."] = None
    engine.Text.Command("set controlmode=off")
    kinds = Counter(name.partition(".")[0] for name in engine.Circuit.AllElementNames())
    controls = [
        f"{kind} ({count})"
        for kind, count in kinds.items()
        if kind.lower().endswith(
            ("control", "controller", "dispatcher", "relay", "recloser", "fuse")
        )
    ]
    if controls:
        note = f"Controls stay where the file's own loads put them: {listed(controls)}."
        if settings.existing_loads == "drop":
            note += " To settle them at a lighter load, end the script with 'Set LoadMult=0.3'."
        script.notes[note] = None


def _bases_kv(engine: Any) -> dict[str, float]:
    """Each bus's base, phase to neutral."""
    bases = {}
    for index, name in enumerate(engine.Circuit.AllBusNames()):
        engine.Circuit.SetActiveBusi(index)
        bases[name.lower()] = engine.Bus.kVBase()
    return bases


def _complete_voltage_bases(engine: Any, script: Script) -> None:
    stated = {bus: kv for bus, kv in _bases_kv(engine).items() if kv > 0}
    if len(stated) == engine.Circuit.NumBuses():
        return
    levels = {kv * math.sqrt(3) for kv in stated.values()}
    for source in engine.Vsources:
        levels.add(source.BasekV() * (math.sqrt(3) if source.Phases() == 1 else 1))
    for part in each(engine, engine.Transformers.First, engine.Transformers.Next):
        for winding, nodes in enumerate(part.nodes, 1):
            engine.Transformers.Wdg(winding)
            to_neutral = part.phases == 1 and (GROUND in nodes or not engine.Transformers.IsDelta())
            levels.add(engine.Transformers.kV() * (math.sqrt(3) if to_neutral else 1))
    engine.Settings.VoltageBases(sorted(levels))
    engine.Text.Command("calcvoltagebases")
    for bus, kv in stated.items():
        engine.Text.Command(f'setkvbase bus="{bus}" kvln={kv!r}')
    script.notes["Buses with no voltage base take it from the sources and transformers."] = None


class _Converter:
    def __init__(self, engine: Any, script: Script) -> None:
        self._engine, self._script = engine, script
        self._bases = _bases_kv(engine)
        spelling = {bus.casefold(): bus for bus in self._bases}
        labels = [name.casefold().rpartition(".") for name in engine.Circuit.YNodeOrder()]
        self._nodes = [(spelling[bus], number) for bus, _, number in labels]
        base_kv = np.array([self._bases[bus] for bus, _ in self._nodes])
        # The 0 at the end is what GROUND indexes.
        self._voltage = np.append(complexes(engine.Circuit.YNodeVArray()) / 1000 / base_kv, 0)
        self.builder = FeederBuilder("OpenDSS", len(self._nodes))
        self.builder.notes += script.notes
        self._zones = DisjointSet(self._bases)
        self._earthed: set[str] = set()
        self._wired = {GROUND}
        # A star point that no line or earthing reaches is no neutral for a home to return to.
        self._carried: set[int] = set()
        for part in each(engine, engine.Circuit.FirstPDElement, engine.Circuit.NextPDElement):
            self._add_passive(part)
        for part in each(engine, engine.Vsources.First, engine.Vsources.Next):
            self._add_source(part)
        self._add_background()
        self._add_buses()

    def solved_pu(self) -> dict[str, float]:
        return {
            f"{bus.name}.{label}": abs(self._voltage[first] - self._voltage[second])
            / (math.sqrt(3) if bus.three_wire else 1)
            for bus in self.builder.buses.values()
            for label, (first, second) in bus.terminals().items()
        }

    def _conductor_kv(self, part: Part) -> Floats:
        # An autotransformer's terminal has conductors on both of its buses.
        return np.array(
            [
                self._bases[bus if node == GROUND else self._nodes[node][0]]
                for bus, nodes in zip(part.buses, part.nodes.tolist(), strict=True)
                for node in nodes
            ]
        )

    def _admittance(self, part: Part) -> Complexes:
        kv = self._conductor_kv(part)
        self._wired.update(part.nodes.ravel().tolist())
        return primitive_admittance(self._engine) * kv * kv[:, None]

    def _add_passive(self, part: Part) -> None:
        admittance = self._admittance(part)
        element = self.builder.add_element(part.nodes.ravel(), admittance)
        if part.kind in (*_TRANSFORMERS, "reactor") or (part.nodes == GROUND).any():
            self._look_for_earth(part, admittance)
        if part.kind == "line" or (part.kind == "reactor" and part.phases == 1):
            self._carried.update(part.nodes.ravel().tolist())
        width = part.nodes.shape[1]
        meters = None
        for terminal, bus in enumerate(part.buses):
            transfer = admittance[:width, terminal * width : (terminal + 1) * width]
            if not terminal or bus in part.buses[:terminal] or not transfer.any():
                continue
            if part.kind != "transformer":
                self._zones.merge(part.buses[0], bus)
            meters = self._meters(part, admittance) if meters is None else []
            kind = "transformer" if part.kind in _TRANSFORMERS else part.kind
            # The largest singular value is the positive-sequence admittance of one phase.
            series = 3 * np.linalg.svd(transfer[: part.phases], compute_uv=False)[0]
            branch = Branch(part.name, kind, part.buses[0], bus)
            self.builder.add_branch(branch, series, element, meters)

    def _look_for_earth(self, part: Part, admittance: Complexes) -> None:
        """Mark the buses at which this element lets a current return through the earth."""
        if part.kind == "capacitor":
            return
        owners = np.repeat(part.buses, part.nodes.shape[1])
        connected = part.nodes.ravel() != GROUND
        for bus in set(part.buses):
            # Buses joined by a conductor rise and fall together.
            mine = connected & (owners == bus) if part.kind == "transformer" else connected
            block = admittance[mine][:, mine]
            if block.size and abs(block.sum()) > _EARTHED * np.abs(block).max():
                self._earthed.add(bus)

    def _meters(self, part: Part, admittance: Complexes) -> list[Meter]:
        rating = self._engine.CktElement.NormalAmps()
        given = not self._script.rated.isdisjoint({part.name, f"{part.kind}.*"})
        is_default = rating == _DEFAULT_LINE_AMPERES if part.kind == "line" else True
        if rating <= 0 or (is_default and not given and part.kind not in _TRANSFORMERS):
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

    def _smaller_windings(self, part: Part, first_rating: float) -> dict[str, tuple[int, float]]:
        """OpenDSS rates the first winding alone, which does not protect a smaller one."""
        size = len(part.buses)
        kvas, kvs = (
            np.array(self._engine.Properties.Value(name).strip("[] ,").split(",")[:size], float)
            for name in ("kvas", "kvs")
        )
        amperes = first_rating * (kvas / kvs) / (kvas[0] / kvs[0])
        return {f" (winding {i + 1})": (i, amperes[i]) for i in range(size) if kvas[i] < kvas[0]}

    def _add_source(self, part: Part) -> None:
        admittance, width = self._admittance(part), part.nodes.shape[1]
        self._look_for_earth(part, admittance)
        own = admittance[:width, :width]
        current = (complexes(self._engine.CktElement.Currents()) * self._conductor_kv(part))[:width]
        across = self._voltage[part.nodes[0]] - self._voltage[part.nodes[1]]
        self.builder.add_source(part.nodes.ravel(), across - np.linalg.solve(own, current), own)

    def _add_background(self) -> None:
        engine, frozen = self._engine, []
        lists = [(engine.Circuit.FirstPCElement, engine.Circuit.NextPCElement)]
        for first, following in [*lists, (engine.Isource.First, engine.Isource.Next)]:
            for part in each(engine, first, following):
                current = complexes(engine.CktElement.Currents()) * self._conductor_kv(part)
                powers = terminal_powers(engine, part, self._voltage, current, self._wired)
                for (first_node, second_node), kva in powers.items():
                    if abs(self._voltage[first_node] - self._voltage[second_node]) > _LIVE_PU:
                        self.builder.add_background((first_node, second_node), kva)
                if part.kind != "load":
                    frozen.append(part.name)
        if frozen:
            self.builder.notes.append(f"Frozen at their solved power: {listed(frozen)}.")

    def _add_buses(self) -> None:
        conductors: dict[str, dict[str, int]] = {bus: {} for bus in self._bases}
        for node, (name, number) in enumerate(self._nodes):
            if node in self._wired:
                conductors[name][number] = node
        earthed_zones = {self._zones[bus] for bus in self._earthed}
        for index, (name, nodes) in enumerate(conductors.items()):
            bus = self._bus(name, nodes, self._zones[name] in earthed_zones)
            if not bus.terminals():
                self.builder.unsupplied.append(name)
                continue
            position = self._script.positions.get(name)
            self._engine.Circuit.SetActiveBusi(index)
            if position is None and self._engine.Bus.Coorddefined():
                position = self._engine.Bus.X(), self._engine.Bus.Y()
            self.builder.add_bus(replace(bus, position=position))

    def _bus(self, name: str, nodes: dict[str, int], earthed: bool) -> Bus:
        by_number = sorted(nodes.items(), key=lambda item: int(item[0]))
        live = {label: node for label, node in by_number if abs(self._voltage[node]) > _LIVE_PU}
        extra = {node for label, node in by_number if label not in live and int(label) > 3}
        neutrals = [node for _, node in by_number if node in extra and node in self._carried]
        if not earthed and not neutrals and live:
            # With nothing to hold it, any phase of a delta may lie near earth.
            live = {label: n for label, n in by_number if self._voltage[n] and n not in extra}
        return Bus(
            name,
            round(self._bases[name] * math.sqrt(3), 6),
            live,
            neutral=neutrals[0] if neutrals else GROUND,
            three_wire=not earthed and not neutrals,
        )
