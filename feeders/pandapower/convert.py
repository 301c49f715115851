"""From a pandapower network to a feeder, with the admittances that pandapower builds."""

import json
import logging
import math
import warnings
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import pandapower
import pandas as pd
from pandapower.pypower import idx_brch, idx_bus
from pandapower.pypower.makeYbus import branch_vectors, makeYbus

from fairfeeder.core.arrays import Complexes
from fairfeeder.core.errors import InputError, Problem
from fairfeeder.core.messages import listed
from fairfeeder.core.network import GROUND
from fairfeeder.feeders.builder import FeederBuilder, Meter, ends_differ
from fairfeeder.feeders.elements import Element
from fairfeeder.feeders.model import Branch, Bus, Feeder, FileLoad
from fairfeeder.feeders.pandapower.load import load_network
from fairfeeder.feeders.settings import FeederSettings
from fairfeeder.feeders.verify import confirm_voltages, no_solution

_LOADS_AND_GENERATORS = ("load", "sgen", "motor", "storage", "asymmetric_load", "asymmetric_sgen")
_FROZEN = ("gen", "xward", "dcline", "svc", "ssc", "tcsc", "vsc")
# The saved options that change the model, as opposed to how it is solved.
_MODEL_OPTIONS = (
    *("trafo_model", "trafo3w_losses", "switch_rx_ratio", "calculate_voltage_angles"),
    *("enforce_q_lims", "consider_line_temperature", "neglect_open_switch_branches"),
)
# Converters write 99999 and the like where there is no rating.
_NO_RATING_KA = 999.0


def read_pandapower(path: Path, settings: FeederSettings) -> Feeder:
    with _quiet():
        net, controllers = load_network(path)
        loads = _active(net, "load"), _active(net, "asymmetric_load")
        _prepare(net, settings, path)
        _solve(net, path)
        converter = _Converter(net)
        converter.record_loads(*loads)
        if controllers:
            converter.builder.notes.append(
                f"The file's {controllers} controller(s) are not run: taps and set points stay "
                "as they were saved."
            )
        feeder = converter.builder.build([path])
    confirm_voltages(feeder, converter.solved_pu(), path)
    return feeder


@contextmanager
def _quiet() -> Iterator[None]:
    """Keep pandapower's advice on its own future out of the user's terminal."""
    logger = logging.getLogger("pandapower")
    handler, propagate = logging.NullHandler(), logger.propagate
    logger.addHandler(handler)
    logger.propagate = False
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    finally:
        logger.removeHandler(handler)
        logger.propagate = propagate


def _active(net: Any, table: str) -> pd.DataFrame:
    rows = net.get(table)
    return pd.DataFrame() if rows is None else rows[rows.in_service.astype(bool)]


def _prepare(net: Any, settings: FeederSettings, path: Path) -> None:
    slack = net.gen.slack.astype(bool)
    if _active(net, "ext_grid").empty and not (slack & net.gen.in_service).any():
        fix = "Add an ext_grid, or a gen with slack=True, in service."
        raise InputError(Problem(str(path), "", "The network has no source.", fix))
    if settings.source_voltage_pu is not None:
        net.ext_grid["vm_pu"] = settings.source_voltage_pu
        net.gen.loc[slack, "vm_pu"] = settings.source_voltage_pu
    if settings.existing_loads == "drop":
        for table in _LOADS_AND_GENERATORS:
            net[table] = net[table].iloc[:0]
        net.gen.loc[~slack, "in_service"] = False
    elif unknown := [
        f"{table} {index}"
        for table in ("load", "sgen", "storage")
        for index in _without_power(_active(net, table))
    ]:
        message = f"p_mw or q_mvar is empty for {listed(unknown)}."
        fix = 'Give a number, or set feeder.existing_loads = "drop".'
        raise InputError(Problem(str(path), "", message, fix))
    saved = net.get("user_pf_options") or {}
    net["user_pf_options"] = {key: saved[key] for key in _MODEL_OPTIONS if key in saved}


def _without_power(rows: pd.DataFrame) -> pd.Index:
    return rows.index[rows[["p_mw", "q_mvar"]].isna().any(axis=1)]


def _solve(net: Any, path: Path) -> None:
    options = {"voltage_depend_loads": False, "numba": False, "lightsim2grid": False}
    # Very short lines keep the mismatch from falling as far as the first attempt asks.
    for start, tolerance in (("auto", 1e-9), ("auto", 1e-6), ("flat", 1e-6)):
        try:
            pandapower.runpp(net, init=start, tolerance_mva=tolerance, max_iteration=30, **options)
        except pandapower.LoadflowNotConverged:
            continue
        except Exception as error:  # it has no exception of its own for inconsistent tables
            message = f"pandapower cannot solve this network ({type(error).__name__}: {error})."
            fix = "pandapower.diagnostic names the elements at fault."
            raise InputError(Problem(str(path), "", message, fix)) from None
        return
    raise no_solution(path)


def _labels(table: pd.DataFrame) -> dict[int, str]:
    """Each row's name, or an empty one where it has none of its own."""
    given = table["name"] if "name" in table else [None] * len(table)
    names = ["" if pd.isna(name) else str(name).strip() for name in given]
    counts = Counter(names)
    return {
        i: name if counts[name] == 1 else "" for i, name in zip(table.index, names, strict=True)
    }


def _position(geo: Any) -> tuple[float, float] | None:
    try:
        x, y = map(float, (json.loads(geo) if isinstance(geo, str) else geo)["coordinates"][:2])
    except (TypeError, ValueError, KeyError):
        return None
    return (x, y) if math.isfinite(x + y) else None


def _amperes(kiloamperes: float) -> float:
    return kiloamperes * 1000 if 0 < kiloamperes < _NO_RATING_KA else math.inf


class _Converter:
    """Reads the bus and branch matrices that pandapower's power flow leaves on the network."""

    def __init__(self, net: Any) -> None:
        self._net = net
        self._names: dict[int, str] = {}
        case = net._ppc
        in_service = case["internal"]["branch_is"]
        self._base_kva = case["baseMVA"] * 1000
        self._nodes = case["bus"][case["bus"][:, idx_bus.BUS_TYPE] != idx_bus.NONE]
        self._branches = case["branch"][in_service]
        self._node_of = net._pd2ppc_lookups["bus"]
        self.builder = FeederBuilder("pandapower", len(self._nodes))
        self._add_buses()
        self._elements = dict(
            zip(np.flatnonzero(in_service).tolist(), self._add_admittances(), strict=True)
        )
        self._add_lines()
        self._add_transformers()
        self._add_three_winding_transformers()
        self._add_other_links()
        self._add_sources_and_background()
        self._note_approximations()

    def solved_pu(self) -> dict[str, float]:
        return {self._names[bus]: size for bus, size in self._net.res_bus.vm_pu.items()}

    def record_loads(self, balanced: pd.DataFrame, unbalanced: pd.DataFrame) -> None:
        for table, columns in ((balanced, ["p_mw"]), (unbalanced, ["p_a_mw", "p_b_mw", "p_c_mw"])):
            if not table.empty:
                kw = table[columns].sum(axis=1) * table.scaling * 1000
                rows = zip(table.bus, kw, strict=True)
                self.builder.loads += [FileLoad(self._names[bus], "", kw) for bus, kw in rows]

    def _add_buses(self) -> None:
        buses, labels = self._net.bus, _labels(self._net.bus)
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
            if bus.in_service and 0 <= node < len(self._nodes):
                position = _position(getattr(bus, "geo", None))
                self.builder.add_bus(Bus(name, float(bus.vn_kv), {"": node}, position=position))
            else:
                self.builder.unsupplied.append(name)

    def _add_admittances(self) -> Iterator[tuple[Element, Complexes]]:
        shunts = (self._nodes[:, idx_bus.GS] + 1j * self._nodes[:, idx_bus.BS]) * 1000
        for node in np.flatnonzero(shunts).tolist():
            self.builder.add_element([node], shunts[node].reshape(1, 1))
        to_to, from_from, from_to, to_from = branch_vectors(self._branches, len(self._branches))
        matrices = np.stack([from_from, from_to, to_from, to_to], axis=1).reshape(-1, 2, 2)
        ends = self._branches[:, [idx_brch.F_BUS, idx_brch.T_BUS]].real.astype(int)
        for nodes, matrix in zip(ends, matrices * self._base_kva, strict=True):
            yield self.builder.add_element(nodes, matrix), matrix

    def _rows(
        self, table: str, rows: pd.DataFrame, part: int = 0
    ) -> Iterator[tuple[Any, str, int]]:
        """Each row in service, with its name and its place among pandapower's branches."""
        first = self._net._pd2ppc_lookups["branch"].get(table, (0, 0))[0] + part * len(rows)
        labels = _labels(self._net[table])
        for place, row in enumerate(rows.itertuples(), first):
            if place in self._elements:
                label = labels[row.Index] or str(row.Index)
                yield row, label if label.lower().startswith(table) else f"{table} {label}", place

    def _is_closed(self, place: int, side: int, bus: int) -> bool:
        """pandapower moves the end of a branch behind an open switch to a node of its own."""
        return bool(self._elements[place][0].unknowns[side] == self._node_of[bus])

    def _meter(self, name: str, side: int, bus: int, max_current_a: float) -> Meter:
        rating = max_current_a if max_current_a > 0 else math.inf
        return Meter(name, side, math.sqrt(3) * self._net.bus.vn_kv.at[bus], rating)

    def _link(
        self, name: str, kind: str, place: int, buses: tuple[int, int], meters: list[Meter]
    ) -> None:
        if all(self._is_closed(place, side, bus) for side, bus in enumerate(buses)):
            element, matrix = self._elements[place]
            branch = Branch(name, kind, self._names[buses[0]], self._names[buses[1]])
            self.builder.add_branch(branch, abs(matrix[0, 1]), element, meters)

    def _add_lines(self) -> None:
        for line, name, place in self._rows("line", self._net.line):
            rating = _amperes(line.max_i_ka) * line.df * line.parallel
            meters = [self._meter(name, 0, line.from_bus, rating)]
            if ends_differ(abs(self._elements[place][1].sum()) / meters[0].base_kv, rating):
                meters.append(self._meter(f"{name} (far end)", 1, line.to_bus, rating))
            self._link(name, "line", place, (line.from_bus, line.to_bus), meters)

    def _add_transformers(self) -> None:
        for trafo, name, place in self._rows("trafo", self._net.trafo):
            kva = trafo.sn_mva * 1000 * trafo.df * trafo.parallel / math.sqrt(3)
            meters = [
                self._meter(f"{name} (hv)", 0, trafo.hv_bus, kva / trafo.vn_hv_kv),
                self._meter(f"{name} (lv)", 1, trafo.lv_bus, kva / trafo.vn_lv_kv),
            ]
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
                    element, matrix = self._elements[place]
                    meter = self._meter(f"{name} ({winding})", side, bus, mva * 1000 / kv / 3**0.5)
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
            meters = [self._meter(name, 0, row.from_bus, math.inf)]
            self._link(name, "impedance", place, (row.from_bus, row.to_bus), meters)
        if "switch" in net._pd2ppc_lookups["branch"]:
            for row, name, place in self._rows("switch", net.switch[net._impedance_bb_switches]):
                meters = [self._meter(name, 0, row.bus, _amperes(getattr(row, "in_ka", math.nan)))]
                self._link(name, "switch", place, (row.bus, row.element), meters)
        labels = _labels(net.switch)
        for row in net.switch[(net.switch.et == "b") & net.switch.closed].itertuples():
            if self._node_of[row.bus] == self._node_of[row.element]:
                name = f"switch {labels[row.Index] or row.Index}"
                branch = Branch(name, "switch", self._names[row.bus], self._names[row.element])
                self.builder.add_branch(branch, math.inf)

    def _add_sources_and_background(self) -> None:
        nodes = self._nodes
        voltage = nodes[:, idx_bus.VM] * np.exp(1j * np.radians(nodes[:, idx_bus.VA]))
        admittance = makeYbus(self._base_kva / 1000, nodes, self._branches)[0] * self._base_kva
        solved = -voltage * (admittance @ voltage).conj()
        stated = (nodes[:, idx_bus.PD] + 1j * nodes[:, idx_bus.QD]) * 1000
        # Where a device set its own power, the solved value freezes it.
        set_itself = np.zeros(len(nodes), bool)
        for table in _FROZEN:
            rows = _active(self._net, table)
            for column in {"bus", "from_bus", "to_bus"} & set(rows.columns):
                at = self._node_of[rows[column].to_numpy(int)]
                set_itself[at[(at >= 0) & (at < len(nodes))]] = True
        is_source = nodes[:, idx_bus.BUS_TYPE] == idx_bus.REF
        set_itself |= nodes[:, idx_bus.BUS_TYPE] == idx_bus.PV
        drawn = np.where(set_itself & ~is_source, solved, stated)
        for generator in _active(self._net, "gen").itertuples():
            node = self._node_of[generator.bus]
            if not generator.slack and node in np.flatnonzero(is_source):
                drawn[node] -= generator.p_mw * generator.scaling * 1000
        for node in range(len(nodes)):
            self.builder.add_background((node, GROUND), drawn[node])
            if is_source[node]:
                self.builder.hold(node, voltage[node])

    def _note_approximations(self) -> None:
        net = self._net

        def note(text: str, tables: dict[str, pd.DataFrame]) -> None:
            if names := [f"{table} {i}" for table, rows in tables.items() for i in rows.index]:
                self.builder.notes.append(f"{text}: {listed(names)}.")

        frozen = {table: _active(net, table) for table in _FROZEN}
        frozen["gen"] = frozen["gen"][~frozen["gen"].slack.astype(bool)]
        note("Frozen at their solved power", frozen)
        direct = ("line_dc", "load_dc", "source_dc", "b2b_vsc", "vsc_stacked", "vsc_bipolar")
        note("Direct-current elements are not supported", {t: _active(net, t) for t in direct})
        unbalanced = ("asymmetric_load", "asymmetric_sgen")
        note("Spread evenly over the phases", {t: _active(net, t) for t in unbalanced})
        loads = _active(net, "load")
        by_voltage = loads.filter(like="const_").fillna(0).astype(bool).any(axis=1)
        note("Held at constant power, whatever the voltage", {"load": loads[by_voltage]})
        if "in_ka" in net.switch:
            has_impedance = (net.switch.et == "b") & (net.switch.z_ohm > 0)
            rated = net.switch.closed & (net.switch.in_ka > 0) & ~has_impedance
            note(
                "Ratings of switches with no impedance are not held", {"switch": net.switch[rated]}
            )
        derated = {
            table: net[table][net[table].max_loading_percent < 100]
            for table in ("line", "trafo", "trafo3w")
            if "max_loading_percent" in net[table]
        }
        note("Held to their full rating, not to max_loading_percent", derated)
