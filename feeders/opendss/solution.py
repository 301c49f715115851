"""Brings an OpenDSS circuit to the state that is read: controls settled, loads constant or gone."""

from collections import Counter
from pathlib import Path
from typing import Any

from fairfeeder.core.errors import InputError, Problem
from fairfeeder.core.messages import listed
from fairfeeder.core.network import GROUND
from fairfeeder.feeders.notes import dropped_generation
from fairfeeder.feeders.opendss.engine import each, each_of_class, names_of_class
from fairfeeder.feeders.opendss.loads import drop_loads, generation_kw
from fairfeeder.feeders.opendss.script import Script, solve
from fairfeeder.feeders.opendss.wiring import Wiring, network_parts
from fairfeeder.feeders.settings import FeederSettings
from fairfeeder.feeders.verify import no_solution

_CONTROLS_OFF = -1
_VOLTAGE_CONTROLS = ("regcontrol", "capcontrol")
_PROTECTION = ("fuse", "recloser", "relay")
_CUSTOMERS = ("load", "generator", "pvsystem", "storage")


def settle_controls(engine: Any, settings: FeederSettings, script: Script, path: Path) -> bool:
    """Solve the circuit as the file has it, then leave taps and switches where they are.

    Says whether the script itself lets its controls act.
    """
    if settings.source_voltage_pu is not None:
        engine.Text.Command(f"batchedit vsource..* pu={settings.source_voltage_pu}")
    may_act = engine.Solution.ControlMode() != _CONTROLS_OFF
    solve(engine)
    if not engine.Solution.Converged():
        if settings.existing_loads == "keep":
            raise no_solution(path)
        script.note("The file's own loads have no solution, so no control acts on them.")
    engine.Text.Command("set controlmode=off")
    if tripped := [
        part.name
        for kind in _PROTECTION
        for part in each_of_class(engine, kind)
        if "open" in engine.Properties.Value("state").lower()
    ]:
        script.note(f"Open, as written or tripped by the file's loads: {listed(tripped)}.")
    return may_act


def voltage_controls(engine: Any) -> list[str]:
    return [name for kind in _VOLTAGE_CONTROLS for name in names_of_class(engine, kind)]


def note_other_controls(engine: Any, script: Script) -> None:
    kinds = Counter(name.partition(".")[0] for name in engine.Circuit.AllElementNames())
    if controls := [
        f"{kind} ({count})"
        for kind, count in kinds.items()
        if kind.lower().endswith(("control", "controller", "dispatcher", *_PROTECTION))
        and kind.lower() not in _VOLTAGE_CONTROLS
    ]:
        script.note(f"Controls stay where the file's solution puts them: {listed(controls)}.")


def hold_or_drop_loads(engine: Any, settings: FeederSettings, script: Script, path: Path) -> None:
    """Solve closely, with the loads at constant power or with none."""
    if settings.existing_loads == "keep":
        # A load on a dead conductor has to stay an impedance.
        engine.Text.Command("batchedit load..* model=1 vlowpu=0.1 vminpu=0.1 vmaxpu=100")
    else:
        for note in dropped_generation(generation_kw(engine)):
            script.note(note)
        if others := [part.name for part in drop_loads(engine) if part.kind not in _CUSTOMERS]:
            script.note(f"Dropped with the loads: {listed(others)}.")
    if _solve_closely(engine):
        return
    _lift_loads_off_earth(engine, script, path)
    engine.Text.Command("init")
    if not _solve_closely(engine):
        raise no_solution(path)


def _solve_closely(engine: Any) -> bool:
    # Round-off on a floating delta, or a generator that holds a voltage, can stall the closest.
    for tolerance in (1e-10, 1e-8, 1e-6):
        engine.Solution.Convergence(tolerance)
        solve(engine)
        if engine.Solution.Converged():
            return True
    return False


def _lift_loads_off_earth(engine: Any, script: Script, path: Path) -> None:
    """Loads are wye by default, but no constant power flows to earth from an unearthed system."""
    wiring = Wiring()
    for part, admittance in network_parts(engine):
        wiring.add(part, admittance)
    earthed, driven = wiring.earthed_buses(), wiring.driven_nodes()
    stranded = [
        part
        for part in each(engine, engine.Loads.First, engine.Loads.Next)
        if part.buses[0] not in earthed
        and part.nodes[0, 0] in driven
        and part.nodes[0, -1] == GROUND
    ]
    if unbalanced := [part.name for part in stranded if part.phases != 3]:
        message = f"Loads return to earth where no winding is earthed: {listed(unbalanced)}."
        fix = 'Connect them between phases, or set feeder.existing_loads = "drop".'
        raise InputError(Problem(str(path), "", message, fix))
    for part in stranded:
        engine.Loads.Name(part.name.partition(".")[2])
        engine.Properties.Value("conn", "delta")
    if stranded:
        names = listed(part.name for part in stranded)
        script.note(f"Taken as delta loads, since no winding is earthed there: {names}.")
