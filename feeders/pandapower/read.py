"""Loads a pandapower network, solves it, and has it converted: by phase where it can be."""

import logging
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from copy import deepcopy
from pathlib import Path
from typing import Any

import pandapower
import pandas as pd

from fairfeeder.core.errors import InputError, Problem
from fairfeeder.core.messages import listed
from fairfeeder.feeders.model import Feeder
from fairfeeder.feeders.notes import BY_SETTING, dropped_generation, frozen_controls
from fairfeeder.feeders.pandapower.background import Solved, read_solution, solved_by_phase
from fairfeeder.feeders.pandapower.controls import Stepped, stepped_elements, tabulate
from fairfeeder.feeders.pandapower.convert import Converter
from fairfeeder.feeders.pandapower.load import Controller, load_network
from fairfeeder.feeders.pandapower.matrices import balanced_matrices, present_matrices
from fairfeeder.feeders.pandapower.notes import approximations, generation_kw, ignored_taps
from fairfeeder.feeders.pandapower.tables import (
    ASYMMETRIC,
    LOADS_AND_GENERATORS,
    SELF_SETTING,
    active,
)
from fairfeeder.feeders.pandapower.workbook import load_workbook
from fairfeeder.feeders.settings import FeederSettings
from fairfeeder.feeders.verify import confirm_voltages, no_solution

# The saved options that change the model, as opposed to how it is solved.
_MODEL_OPTIONS = (
    *("trafo_model", "trafo3w_losses", "switch_rx_ratio", "calculate_voltage_angles"),
    *("enforce_q_lims", "consider_line_temperature", "neglect_open_switch_branches"),
)
_ZERO_SEQUENCE = {
    "ext_grid": ("s_sc_max_mva", "rx_max", "x0x_max", "r0x0_max"),
    "line": ("r0_ohm_per_km", "x0_ohm_per_km", "c0_nf_per_km"),
    "trafo": (
        "vector_group",
        "vk0_percent",
        "vkr0_percent",
        "mag0_percent",
        "mag0_rx",
        "si0_hv_partial",
    ),
}
_REGULATING = ("Tap", "Shunt")


def read_pandapower(path: Path, settings: FeederSettings) -> Feeder:
    with _quiet():
        net, controllers, files = _load(path)
        as_saved = deepcopy({table: net[table] for table in ("bus", *LOADS_AND_GENERATORS, "gen")})
        _prepare(net, settings, path)
        _solve(net, path)
        solved, by_phase, lost = read_solution(net), None, ""
        if any(len(active(as_saved, table)) for table in ASYMMETRIC):
            by_phase, lost = _by_phase(net, solved)
        converter, frozen = _converted(net, by_phase, solved, controllers, settings)
        converter.record_loads(as_saved)
        builder = converter.builder
        builder.notes += approximations(net)
        if settings.existing_loads == "drop":
            builder.notes += dropped_generation(generation_kw(as_saved))
        builder.warnings += [*frozen, *ignored_taps(net)]
        if lost:
            builder.warnings.append(
                f"The phases are lost: the network has single-phase loads, but {lost}. It is "
                "modelled as balanced, so the worst phase can be well past a limit."
            )
        feeder = builder.build(files)
    confirm_voltages(feeder, converter.solved_pu(), path)
    return feeder


def _load(path: Path) -> tuple[Any, list[Controller], list[Path]]:
    suffix = path.suffix.lower()
    if suffix in (".zip", ".xml"):
        from fairfeeder.feeders.pandapower.cim import load_cim

        return load_cim(path)
    return *(load_workbook if suffix == ".xlsx" else load_network)(path), [path]


def _by_phase(net: Any, solved: Solved) -> tuple[Any, str]:
    """The network as `runpp_3ph` leaves it; or None, and why it cannot be solved by phase."""
    if missing := [
        f"{table}.{column}"
        for table, columns in _ZERO_SEQUENCE.items()
        for column in columns
        if len(rows := active(net, table)) and (column not in rows or rows[column].isna().any())
    ]:
        return None, f"lacks the zero-sequence data {listed(missing, 4)}"
    if unsupported := [table for table in (*SELF_SETTING, "trafo3w") if len(active(net, table))]:
        return None, f"pandapower cannot solve its {listed(unsupported)} by phase"
    try:
        copy = solved_by_phase(net, solved)
    except Exception as error:  # it has no exception of its own for data that it cannot use
        return None, f"runpp_3ph fails on it ({type(error).__name__}: {str(error)[:200]})"
    if copy.res_bus_3ph.vm_a_pu.isna().sum() > net.res_bus.vm_pu.isna().sum():
        return None, "runpp_3ph finds no voltages for it"
    return copy, ""


def _converted(
    net: Any,
    by_phase: Any,
    solved: Solved,
    controllers: Sequence[Controller],
    settings: FeederSettings,
) -> tuple[Converter, list[str]]:
    """Also gives the warnings of controls that are frozen."""
    regulating = [each for each in controllers if any(word in each.kind for word in _REGULATING)]
    modelled, is_by_phase = net if by_phase is None else by_phase, by_phase is not None
    stepped: list[Stepped] = []
    if settings.controls == "frozen":
        frozen = frozen_controls([each.name for each in regulating], BY_SETTING)
    else:
        stepped, others = stepped_elements(modelled, regulating)
        frozen = frozen_controls(
            others, "their kind or their tap changer's data cannot be followed"
        )
    tabulate(modelled, stepped, is_by_phase)
    matrices = present_matrices(by_phase, True) if is_by_phase else balanced_matrices(solved.case)
    converter = Converter(net, solved, matrices, stepped, by_phase)
    if others := [each.name for each in controllers if not any(each is one for one in regulating)]:
        converter.builder.notes.append(f"Controllers that are not run: {listed(others, 4)}.")
    return converter, frozen


@contextmanager
def _quiet() -> Iterator[None]:
    """Keep pandapower's advice on its own future out of the user's terminal."""
    # Its CIM converter logs under many names of its own.
    disabled = logging.root.manager.disable
    logging.disable(logging.CRITICAL)
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    finally:
        logging.disable(disabled)


def _prepare(net: Any, settings: FeederSettings, path: Path) -> None:
    slack = net.gen.slack.astype(bool)
    if active(net, "ext_grid").empty and not (slack & net.gen.in_service).any():
        fix = "Add an ext_grid, or a gen with slack=True, in service."
        raise InputError(Problem(str(path), "", "The network has no source.", fix))
    if settings.source_voltage_pu is not None:
        net.ext_grid["vm_pu"] = settings.source_voltage_pu
        net.gen.loc[slack, "vm_pu"] = settings.source_voltage_pu
    if settings.existing_loads == "drop":
        for table in LOADS_AND_GENERATORS:
            net[table] = net[table].iloc[:0]
        net.gen.loc[~slack, "in_service"] = False
    elif unknown := [
        f"{table} {index}"
        for table in ("load", "sgen", "storage")
        for index in _without_power(active(net, table))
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
