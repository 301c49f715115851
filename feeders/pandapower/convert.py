"""From a pandapower network to a feeder, with the admittances that pandapower builds."""

import json
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from pandapower.pypower import idx_brch

from fairfeeder.core.arrays import Complexes, Ints
from fairfeeder.core.controls.rules import Magnitude, VoltageBand
from fairfeeder.core.network import GROUND
from fairfeeder.feeders.builder import FeederBuilder, Meter, ends_differ
from fairfeeder.feeders.elements import Element
from fairfeeder.feeders.model import Branch, Bus, FileLoad
from fairfeeder.feeders.pandapower.background import DELTA_PAIRS, Solved, by_phase, phase_powers
from fairfeeder.feeders.pandapower.controls import Stepped
from fairfeeder.feeders.pandapower.matrices import FROM_SEQUENCES, Matrices
from fairfeeder.feeders.pandapower.tables import labels_of, names_of

# Converters write 99999 and the like where there is no rating.
_NO_RATING_KA = 999.0


def _position(geo: Any) -> tuple[float, float] | None:
    try:
        while isinstance(geo, str):  # An Excel file has it encoded twice.
            geo = json.loads(geo)
        x, y = map(float, geo["coordinates"][:2])
    except TypeError, ValueError, KeyError:
        return None
    return (x, y) if math.isfinite(x + y) else None


def _amperes(kiloamperes: float) -> float:
    return kiloamperes * 1000 if 0 < kiloamperes < _NO_RATING_KA else math.inf


class Converter:
    """Node `n` of pandapower's is node `n` here or, by phase, nodes `3 n` to `3 n + 2`."""

    def __init__(
        self, net: Any, solved: Solved, matrices: Matrices, stepped: Sequence[Stepped], phased: Any
    ) -> None:
        """`phased` is the network as `runpp_3ph` left it, or None for a balanced model."""
        self._net, self._phased, self._node_of = net, phased, solved.node_of
        self._labels = ("",) if phased is None else ("1", "2", "3")
        self._node_count = len(solved.drawn)
        self._names: dict[int, str] = {}
        self.builder = FeederBuilder("pandapower", self._node_count * len(self._labels))
        self._add_buses()
        self._ends = solved.case["branch"][:, [idx_brch.F_BUS, idx_brch.T_BUS]].real.astype(int)
        self._matrices, self._elements = matrices.branches, dict[int, Element]()
        self._add_admittances(matrices, solved.case["internal"]["branch_is"], stepped)
        self._add_lines()
        self._add_transformers()
        self._add_three_winding_transformers()
        self._add_other_links()
        self._add_sources_and_background(solved, matrices)

    def solved_pu(self) -> dict[str, float]:
        if self._phased is None:
            return {self._names[bus]: size for bus, size in self._net.res_bus.vm_pu.items()}
        return {
            f"{self._names[bus]}.{label}": size
            for label, phase in zip(self._labels, "abc", strict=True)
            for bus, size in self._phased.res_bus_3ph[f"vm_{phase}_pu"].items()
        }

    def record_loads(self, tables: Mapping[str, pd.DataFrame]) -> None:
        for table in ("load", "asymmetric_load"):
            for bus, is_delta, kva in phase_powers(tables, table):
                places = {"": float(np.nansum(kva.real))}
                if self._phased is not None and table == "asymmetric_load":
                    labels = ("1.2", "2.3", "1.3") if is_delta else self._labels
                    places = {at: kw for at, kw in zip(labels, kva.real, strict=True) if kw}
                self.builder.loads += [FileLoad(self._names[bus], *each) for each in places.items()]

    def _conductors(self, *nodes: int) -> Ints:
        width = len(self._labels)
        return (width * np.array(nodes)[:, None] + np.arange(width)).ravel()

    def _add_buses(self) -> None:
        buses, labels = self._net.bus, labels_of(self._net.bus)
        indices = {index: str(index) for index in buses.index}
        self._names, others = (labels, indices) if all(labels.values()) else (indices, labels)
        taken = set(self._names.values())
        self.builder.aliases = {
            other: self._names[i] for i, other in others.items() if other and other not in taken
        }
        if any(other in taken and other != self._names[i] for i, other in others.items()):
            chosen, other = ("name", "index") if self._names is labels else ("index", "name")
            self.builder.notes.append(f"A bus number means its {chosen}, not its {other}.")
        for bus in buses.itertuples():
            name, node = self._names[bus.Index], int(self._node_of[bus.Index])
            if bus.in_service and 0 <= node < self._node_count:
                position = _position(getattr(bus, "geo", None))
                phases = dict(zip(self._labels, self._conductors(node).tolist(), strict=True))
                self.builder.add_bus(Bus(name, float(bus.vn_kv), phases, position=position))
            else:
                self.builder.unsupplied.append(name)

    def _add_admittances(
        self, matrices: Matrices, in_service: np.ndarray, stepped: Sequence[Stepped]
    ) -> None:
        builder = self.builder
        by_branch = {place: each for each in stepped for place in self._places(each)}
        by_shunt = {
            int(self._node_of[self._net.shunt.bus.at[each.index]]): each
            for each in stepped
            if each.table == "shunt"
        }
        switched: dict[str, list[Element]] = {}

        def add(nodes: Ints, part: str, at: int, control: Stepped | None) -> Element:
            if control is None:
                return builder.add_element(nodes, getattr(matrices, part)[at])
            by_position = np.array([getattr(each, part)[at] for each in control.matrices])
            element = builder.add_switched(nodes, by_position, control.present)
            switched.setdefault(control.name, []).append(element)
            return element

        for node, shunt in enumerate(matrices.shunts):
            if shunt.any() or node in by_shunt:
                add(self._conductors(node), "shunts", node, by_shunt.get(node))
        for place in np.flatnonzero(in_service).tolist():
            nodes = self._conductors(*self._ends[place])
            self._elements[place] = add(nodes, "branches", place, by_branch.get(place))
        for each in stepped:
            if each.name in switched and 0 <= (node := self._node_of[each.bus]) < self._node_count:
                self._add_control(each, int(node), switched[each.name])

    def _places(self, stepped: Stepped) -> list[int]:
        """A transformer's among pandapower's branches; one with three windings has three."""
        if stepped.table == "shunt":
            return []
        rows = self._net[stepped.table]
        first, end = self._net._pd2ppc_lookups["branch"][stepped.table]
        return list(range(first + rows.index.get_loc(stepped.index), end, len(rows)))

    def _add_control(self, stepped: Stepped, node: int, elements: list[Element]) -> None:
        controls = self.builder.controls
        terminals = [(conductor, GROUND) for conductor in self._conductors(node).tolist()]
        voltage = Magnitude(controls.read_voltages(terminals, 1.0), "avg")
        band = stepped.low, stepped.high, stepped.raising, stepped.level, stepped.step_pu
        controls.add(
            stepped.name,
            "capacitor" if stepped.table == "shunt" else "regulator",
            stepped.settings,
            stepped.present,
            elements,
            VoltageBand(voltage, *band),
        )

    def _rows(
        self, table: str, rows: pd.DataFrame, part: int = 0
    ) -> Iterator[tuple[Any, str, int]]:
        """Each row in service, with its name and its place among pandapower's branches."""
        first = self._net._pd2ppc_lookups["branch"].get(table, (0, 0))[0] + part * len(rows)
        names = names_of(self._net, table)
        for place, row in enumerate(rows.itertuples(), first):
            if place in self._elements:
                yield row, names[row.Index], place

    def _is_closed(self, place: int, side: int, bus: int) -> bool:
        """pandapower moves the end of a branch behind an open switch to a node of its own."""
        return bool(self._ends[place, side] == self._node_of[bus])

    def _balanced(self, place: int) -> Complexes:
        """A branch's (2, 2) admittance to a balanced load, for all phases together."""
        if self._phased is None:
            return self._matrices[place]
        positive = np.kron(np.eye(2), FROM_SEQUENCES[:, [1]])
        return positive.conj().T @ self._matrices[place] @ positive

    def _meters(
        self, name: str, side: int, bus: int, max_current_a: float, end: str = ""
    ) -> list[Meter]:
        rating, width = max_current_a if max_current_a > 0 else math.inf, len(self._labels)
        base_kv = math.sqrt(3) * self._net.bus.vn_kv.at[bus] / width
        return [
            Meter(f"{name}{'.' * bool(label)}{label}{end}", side * width + phase, base_kv, rating)
            for phase, label in enumerate(self._labels)
        ]

    def _link(
        self, name: str, kind: str, place: int, buses: tuple[int, int], meters: list[Meter]
    ) -> None:
        if all(self._is_closed(place, side, bus) for side, bus in enumerate(buses)):
            branch = Branch(name, kind, self._names[buses[0]], self._names[buses[1]])
            series = abs(self._balanced(place)[0, 1])
            self.builder.add_branch(branch, series, self._elements[place], meters)

    def _add_lines(self) -> None:
        for line, name, place in self._rows("line", self._net.line):
            rating = _amperes(line.max_i_ka) * line.df * line.parallel
            meters = self._meters(name, 0, line.from_bus, rating)
            kva_per_ampere = sum(meter.base_kv for meter in meters)
            if ends_differ(abs(self._balanced(place).sum()) / kva_per_ampere, rating):
                meters += self._meters(name, 1, line.to_bus, rating, " (far end)")
            self._link(name, "line", place, (line.from_bus, line.to_bus), meters)

    def _add_transformers(self) -> None:
        for trafo, name, place in self._rows("trafo", self._net.trafo):
            kva = trafo.sn_mva * 1000 * trafo.df * trafo.parallel / math.sqrt(3)
            meters = self._meters(name, 0, trafo.hv_bus, kva / trafo.vn_hv_kv, " (hv)")
            meters += self._meters(name, 1, trafo.lv_bus, kva / trafo.vn_lv_kv, " (lv)")
            self._link(name, "transformer", place, (trafo.hv_bus, trafo.lv_bus), meters)

    def _add_three_winding_transformers(self) -> None:
        closed: dict[int, list[tuple[int, Element, float, Meter]]] = {}
        for part, (winding, side) in enumerate((("hv", 0), ("mv", 1), ("lv", 1))):
            for trafo, name, place in self._rows("trafo3w", self._net.trafo3w, part):
                bus, mva, kv = (
                    getattr(trafo, column.format(winding))
                    for column in ("{}_bus", "sn_{}_mva", "vn_{}_kv")
                )
                if self._is_closed(place, side, bus):
                    element, matrix = self._elements[place], self._matrices[place]
                    (meter,) = self._meters(
                        f"{name} ({winding})", side, bus, mva * 1000 / kv / 3**0.5
                    )
                    closed.setdefault(trafo.Index, []).append((bus, element, matrix[0, 1], meter))
        # Each winding is a branch from the first one's bus; the first is drawn to the second's.
        for windings in (found for found in closed.values() if len(found) > 1):
            for index, (_, element, _, meter) in enumerate(windings):
                first, other = windings[0], windings[max(index, 1)]
                branch = Branch(
                    meter.name, "transformer", self._names[first[0]], self._names[other[0]]
                )
                series = 1 / max(abs(1 / first[2] + 1 / other[2]), 1e-30)
                self.builder.add_branch(branch, series, element, [meter])

    def _add_other_links(self) -> None:
        net = self._net
        for row, name, place in self._rows("impedance", net.impedance):
            meters = self._meters(name, 0, row.from_bus, math.inf)
            self._link(name, "impedance", place, (row.from_bus, row.to_bus), meters)
        if "switch" in net._pd2ppc_lookups["branch"]:
            for row, name, place in self._rows("switch", net.switch[net._impedance_bb_switches]):
                meters = self._meters(name, 0, row.bus, _amperes(getattr(row, "in_ka", math.nan)))
                self._link(name, "switch", place, (row.bus, row.element), meters)
        labels = labels_of(net.switch)
        for row in net.switch[(net.switch.et == "b") & net.switch.closed].itertuples():
            if self._node_of[row.bus] == self._node_of[row.element]:
                name = f"switch {labels[row.Index] or row.Index}"
                branch = Branch(name, "switch", self._names[row.bus], self._names[row.element])
                self.builder.add_branch(branch, math.inf)

    def _add_sources_and_background(self, solved: Solved, matrices: Matrices) -> None:
        builder = self.builder
        if self._phased is None:
            for node, kva in enumerate(solved.drawn):
                builder.add_background((node, GROUND), kva)
            for node in np.flatnonzero(solved.is_source).tolist():
                builder.hold(node, solved.voltage[node])
            return
        for node, (wye, delta) in enumerate(zip(*by_phase(self._net, solved), strict=True)):
            conductors = self._conductors(node).tolist()
            for phase, (first, second) in enumerate(DELTA_PAIRS):
                builder.add_background((conductors[phase], GROUND), wye[phase])
                builder.add_background((conductors[first], conductors[second]), delta[phase])
        for node, admittance in matrices.sources.items():
            ends = np.append(self._conductors(node), [GROUND] * 3)
            builder.add_source(ends, solved.voltage[node] * FROM_SEQUENCES[:, 1], admittance)
