"""From a MATPOWER case's matrices to a feeder."""

import math
from collections import defaultdict
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from fairfeeder.core.arrays import Complexes, Floats
from fairfeeder.core.errors import InputError, Problem
from fairfeeder.core.messages import listed
from fairfeeder.core.network import GROUND
from fairfeeder.feeders.builder import (
    MAX_ADMITTANCE,
    FeederBuilder,
    Meter,
    ends_differ,
    unique_names,
)
from fairfeeder.feeders.matpower.parse import COLUMNS, Value, parse_case, words_of
from fairfeeder.feeders.model import Branch, Bus, Feeder, FileLoad
from fairfeeder.feeders.notes import dropped_generation
from fairfeeder.feeders.script_text import read_script
from fairfeeder.feeders.settings import FeederSettings
from fairfeeder.feeders.verify import confirm_voltages, no_solution
from fairfeeder.readers.tables import capped

_NEEDED = {
    "bus": ("idx_bus", "BUS_I BUS_TYPE PD QD GS BS VA BASE_KV"),
    "gen": ("idx_gen", "GEN_BUS PG QG VG GEN_STATUS"),
    "branch": ("idx_brch", "F_BUS T_BUS BR_R BR_X BR_B RATE_A TAP SHIFT BR_STATUS"),
}
_NOT_ELECTRICAL = {"version", "baseMVA", "gencost", "areas", "bus_name", "gentype", "genfuel"}
_PV, _REFERENCE, _ISOLATED = 2, 3, 4

Row = dict[str, float]


@dataclass(frozen=True)
class _Case:
    base_kva: float
    buses: dict[float, Row]
    generators: list[Row]
    branches: list[Row]


def read_matpower(path: Path, settings: FeederSettings) -> Feeder:
    fields = parse_case(read_script(path, partial(words_of, file=str(path))), str(path))
    case = _checked(fields, str(path))
    builder = FeederBuilder("MATPOWER", len(case.buses))
    if ignored := sorted(set(fields) - set(_NEEDED) - _NOT_ELECTRICAL):
        builder.notes.append(f"Fields that are not supported are left out: {listed(ignored)}.")
    node = {number: index for index, number in enumerate(case.buses)}
    _add_buses(builder, case, node)
    _add_branches(builder, case, node)
    if isinstance(labels := fields.get("bus_name"), list) and len(labels) == len(node):
        labels = [label.strip() for label in labels]
        if len(set(labels)) == len(labels):
            builder.aliases = dict(zip(labels, map(_name, node), strict=True))

    set_points: dict[float, float] = {}
    generation_kw = defaultdict[str, float](float)
    for generator in case.generators:
        number = generator["GEN_BUS"]
        kind = case.buses[number]["BUS_TYPE"]
        if kind in (_PV, _REFERENCE):
            set_points[number] = generator["VG"]
        if kind != _REFERENCE:
            generation_kw[f"bus {_name(number)}"] += generator["PG"] * 1000
        if kind != _REFERENCE and settings.existing_loads == "keep":
            kva = complex(generator["PG"], generator["QG"]) * 1000
            builder.add_background((node[number], GROUND), -kva)
    for number, bus in case.buses.items():
        if bus["BUS_TYPE"] == _REFERENCE and number in set_points:
            size = settings.source_voltage_pu or set_points[number]
            builder.hold(node[number], size * np.exp(1j * math.radians(bus["VA"])))
            del set_points[number]
        if bus["PD"]:
            builder.loads.append(FileLoad(_name(number), "", bus["PD"] * 1000))
        if settings.existing_loads == "keep":
            builder.add_background((node[number], GROUND), complex(bus["PD"], bus["QD"]) * 1000)
    if settings.existing_loads == "drop":
        builder.notes += dropped_generation(generation_kw)
    feeder = builder.build([path])
    held = {_name(n): size for n, size in set_points.items() if _name(n) in feeder.buses}
    if held and settings.existing_loads == "keep":
        return _freeze_generators(feeder, held, path)
    return feeder


def _name(number: float) -> str:
    return f"{number:.0f}"


def _checked(fields: dict[str, Value], file: str) -> _Case:
    if fields.keys().isdisjoint(_NEEDED):
        fix = "Give a version 2 case, which sets mpc.bus, mpc.gen and mpc.branch."
        raise InputError(Problem(file, "", "This is not a MATPOWER case.", fix))
    problems: list[Problem] = []
    rows = {name: _rows(fields, name, file, problems) for name in _NEEDED}
    base = fields.get("baseMVA")
    if not isinstance(base, np.ndarray) or base.size != 1 or not 0 < base.item() < math.inf:
        problems.append(Problem(file, "mpc.baseMVA", "It is missing.", "Give a number above 0."))
    if problems:
        raise InputError(capped(problems))
    buses: dict[float, Row] = {}
    for index, bus in enumerate(rows["bus"], 1):
        place = f"mpc.bus, row {index}"
        if buses.setdefault(bus["BUS_I"], bus) is not bus or bus["BUS_I"] % 1:
            message = f"Bus number {bus['BUS_I']:g} is repeated or not whole."
            problems.append(Problem(file, place, message, "Give each bus its own number."))
        if bus["BUS_TYPE"] not in (1, 2, 3, 4):
            message = f"{bus['BUS_TYPE']:g} is not a bus type."
            problems.append(Problem(file, place, message, "Use 1, 2, 3 or 4."))
    problems += [
        Problem(file, f"mpc.{name}, row {index}", f"There is no bus {row[end]:g}.", "Correct it.")
        for name, end in (("gen", "GEN_BUS"), ("branch", "F_BUS"), ("branch", "T_BUS"))
        for index, row in enumerate(rows[name], 1)
        if row[end] not in buses
    ]
    generators = [row for row in rows["gen"] if row["GEN_STATUS"] > 0]
    if not any(buses.get(row["GEN_BUS"], {}).get("BUS_TYPE") == _REFERENCE for row in generators):
        message = "The case has no source."
        fix = "Give one bus type 3 and a generator in service."
        problems.append(Problem(file, "mpc.bus", message, fix))
    if problems:
        raise InputError(capped(problems))
    assert isinstance(base, np.ndarray)
    return _Case(base.item() * 1000, buses, generators, rows["branch"])


def _rows(fields: dict[str, Value], name: str, file: str, problems: list[Problem]) -> list[Row]:
    function, names = _NEEDED[name]
    columns = {column: COLUMNS[function][column] - 1 for column in names.split()}
    matrix, width = fields.get(name), max(columns.values()) + 1
    if not isinstance(matrix, np.ndarray) or matrix.shape[1] < width:
        fix = f"A MATPOWER case gives it as a matrix of at least {width} columns."
        problems.append(Problem(file, f"mpc.{name}", "It is missing or too narrow.", fix))
        return []
    rows = [{column: row[at] for column, at in columns.items()} for row in matrix.tolist()]
    problems += [
        Problem(file, f"mpc.{name}, row {index}", f"{column} is {value}.", "Give a finite number.")
        for index, row in enumerate(rows, 1)
        for column, value in row.items()
        if not math.isfinite(value) and (column, value) != ("RATE_A", math.inf)
    ]
    return rows


def _add_buses(builder: FeederBuilder, case: _Case, node: dict[float, int]) -> None:
    for number, bus in case.buses.items():
        builder.add_bus(Bus(_name(number), _kv(bus), {"": node[number]}))
        if shunt := complex(bus["GS"], bus["BS"]):
            builder.add_element([node[number]], np.array([[shunt * 1000]]))
    if unstated := [_name(number) for number, bus in case.buses.items() if bus["BASE_KV"] <= 0]:
        builder.notes.append(
            f"Buses with no baseKV are taken as 1 kV, for amperes and ohms: {listed(unstated)}."
        )


def _kv(bus: Row) -> float:
    return bus["BASE_KV"] if bus["BASE_KV"] > 0 else 1.0


def _add_branches(builder: FeederBuilder, case: _Case, node: dict[float, int]) -> None:
    names = unique_names([f"{_name(row['F_BUS'])}-{_name(row['T_BUS'])}" for row in case.branches])
    for row, name in zip(case.branches, names, strict=True):
        ends = case.buses[row["F_BUS"]], case.buses[row["T_BUS"]]
        if row["BR_STATUS"] <= 0 or any(end["BUS_TYPE"] == _ISOLATED for end in ends):
            continue
        impedance = complex(row["BR_R"], row["BR_X"]) / case.base_kva
        series = 1 / impedance if abs(impedance) * MAX_ADMITTANCE > 1 else MAX_ADMITTANCE
        own = series + 0.5j * row["BR_B"] * case.base_kva
        tap = (row["TAP"] or 1.0) * np.exp(1j * math.radians(row["SHIFT"]))
        admittance = np.array([[own / abs(tap) ** 2, -series / tap.conj()], [-series / tap, own]])
        rating_kva = row["RATE_A"] * 1000 if row["RATE_A"] > 0 else math.inf
        kva_per_ampere = [math.sqrt(3) * _kv(end) for end in ends]
        meters = [
            Meter(label, side, kva_per_ampere[side], rating_kva / kva_per_ampere[side])
            for side, label in enumerate((name, f"{name} (far end)"))
        ]
        difference = abs(row["BR_B"]) * case.base_kva + abs(abs(tap) - 1) * min(rating_kva, 1e12)
        kind = "transformer" if tap != 1 or _kv(ends[0]) != _kv(ends[1]) else "line"
        builder.add_branch(
            Branch(name, kind, _name(row["F_BUS"]), _name(row["T_BUS"])),
            abs(series),
            builder.add_element([node[row["F_BUS"]], node[row["T_BUS"]]], admittance),
            meters if ends_differ(difference, rating_kva) else meters[:1],
        )


def _freeze_generators(feeder: Feeder, held_pu: dict[str, float], path: Path) -> Feeder:
    """Give each generator that holds a voltage the reactive power with which it does so."""
    network = feeder.network
    drawn = np.zeros(network.admittance.shape[0], complex)
    drawn[[node for node, _ in network.background_terminals]] = network.background_kva
    held = [feeder.buses[name].phases[""] for name in held_pu]
    voltage = _solve_with_held_voltages(feeder, drawn, held, np.array(list(held_pu.values())))
    if voltage is None:
        raise no_solution(path)
    drawn.imag[held] = -(voltage * (network.admittance @ voltage).conj()).imag[held]
    nodes = np.flatnonzero(drawn).tolist()
    frozen = replace(
        feeder,
        network=replace(
            network,
            background_terminals=tuple((node, GROUND) for node in nodes),
            background_kva=drawn[nodes],
        ),
        notes=(*feeder.notes, f"Generators are frozen at their solved power at {listed(held_pu)}."),
    )
    solved = np.abs(network.voltages.matrix @ voltage)
    confirm_voltages(frozen, dict(zip(network.voltages.names, solved, strict=True)), path)
    return frozen


def _solve_with_held_voltages(
    feeder: Feeder, drawn: Complexes, held: list[int], sizes: Floats
) -> Complexes | None:
    """Newton's method on the currents' balance, with the held nodes' reactive power unknown."""
    network = feeder.network
    free = np.setdiff1d(np.arange(len(drawn)), network.source_nodes)
    admittance = network.admittance[free][:, free]
    voltage = np.zeros(len(drawn), complex)
    voltage[network.source_nodes] = network.source_voltage
    from_sources = network.admittance[free] @ voltage
    values, kva = splu(admittance.tocsc()).solve(-from_sources), drawn[free]
    is_held = np.isin(np.arange(len(drawn)), held)[free]
    sizes = sizes[np.argsort(held)]
    select = sparse.eye_array(len(free), format="csr")[is_held]
    for _ in range(40):
        divisor = np.where(is_held | (kva != 0), values, 1).conj()
        mismatch = admittance @ values + from_sources + kva.conj() / divisor
        by_conjugate = sparse.diags_array(-kva.conj() / divisor**2)
        by_real, by_imaginary = admittance + by_conjugate, 1j * (admittance - by_conjugate)
        by_reactive = sparse.diags_array(-1j / divisor) @ select.T
        by_size = select @ sparse.diags_array(2 * values)
        jacobian = sparse.block_array(
            [
                [by_real.real, by_imaginary.real, by_reactive.real],
                [by_real.imag, by_imaginary.imag, by_reactive.imag],
                [by_size.real, by_size.imag, None],
            ],
            format="csc",
        )
        errors = [mismatch.real, mismatch.imag, np.abs(values[is_held]) ** 2 - sizes**2]
        try:
            step = splu(jacobian).solve(-np.concatenate(errors))
        except RuntimeError:
            return None
        real, imaginary, reactive = np.split(step, [len(free), 2 * len(free)])
        values += real + 1j * imaginary
        kva[is_held] += 1j * reactive
        if np.abs(real + 1j * imaginary).max() < 1e-9:
            voltage[free] = values
            return voltage
    return None
