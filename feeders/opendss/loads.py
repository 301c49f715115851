"""An OpenDSS circuit's own loads and generators, as constant powers."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from fairfeeder.core.arrays import Complexes
from fairfeeder.core.network import GROUND, Terminal
from fairfeeder.feeders.model import FileLoad
from fairfeeder.feeders.opendss.engine import CircuitPart, each


class RatedLoad(NamedTuple):
    name: str
    load: FileLoad
    kv: float
    is_line_to_line: bool
    """Whether `kv` is between phases."""


def file_loads(engine: Any) -> list[RatedLoad]:
    loads = []
    for part in each(engine, engine.Loads.First, engine.Loads.Next):
        numbers = engine.CktElement.NodeOrder()
        phases = sorted({number for number in numbers if 0 < number <= 3})
        # A wye load on several phases is shared among them; on two, it is not one between them.
        is_shared = part.phases > 2 or (part.phases == 2 and not engine.Loads.IsDelta())
        phase = "" if is_shared or len(phases) > 2 else ".".join(map(str, phases))
        load = FileLoad(part.buses[0], phase, engine.Loads.kW())
        loads.append(RatedLoad(part.name, load, engine.Loads.kV(), len(phases) > 1))
    return loads


def generation_kw(engine: Any) -> dict[str, float]:
    """What each generator, PV system and battery is rated to give, by name."""
    ratings = {"generator": "kw", "pvsystem": "pmpp", "storage": "kwrated"}
    return {
        part.name: float(engine.Properties.Value(ratings[part.kind]))
        for part in devices(engine)
        if part.kind in ratings
    }


def devices(engine: Any) -> Iterator[CircuitPart]:
    """Make each load, generator and the like the active element in turn."""
    yield from each(engine, engine.Circuit.FirstPCElement, engine.Circuit.NextPCElement)
    yield from each(engine, engine.Isource.First, engine.Isource.Next)


def drop_loads(engine: Any) -> list[CircuitPart]:
    dropped = list(devices(engine))
    for kind in {part.kind for part in dropped}:
        engine.Text.Command(f"batchedit {kind}..* enabled=no")
    return dropped


def terminal_powers(
    engine: Any, part: CircuitPart, node_voltage: Complexes, current: Complexes, returns: set[int]
) -> dict[Terminal, complex]:
    """The kVA that the active device draws at each pair of nodes.

    `returns` holds the nodes through which a star point can return a current.
    """
    nodes = part.nodes.ravel().tolist()
    has_return = len(nodes) == part.phases + 1
    if len(part.buses) == 1 and part.phases == 3 and (not has_return or nodes[3] not in returns):
        return _delta_powers(nodes[:3], node_voltage[nodes[:3]], current[:3])
    common = nodes[-1] if has_return else GROUND
    if has_return and part.phases == 2 and engine.Properties.Value("conn").lower() == "delta":
        common = nodes[1]
    powers: dict[Terminal, complex] = {}
    for node, amperes in zip(nodes, current, strict=True):
        if node != common:
            kva = (node_voltage[node] - node_voltage[common]) * amperes.conjugate()
            powers[node, common] = powers.get((node, common), 0) + kva
    return powers


def _delta_powers(
    nodes: list[int], voltage: Complexes, current: Complexes
) -> dict[Terminal, complex]:
    across = voltage - np.roll(voltage, -1)
    # The line currents leave open what circulates in the delta: take equal powers if they fit.
    powers = across * ((current - np.roll(current, -1)) / 3).conj()
    if across.all():
        equal = (powers.sum() / 3 / across).conj()
        if np.allclose(equal - np.roll(equal, 1), current, rtol=1e-5, atol=0):
            powers = np.full(3, powers.sum() / 3)
    return {(nodes[i], nodes[(i + 1) % 3]): powers[i] for i in range(3)}
