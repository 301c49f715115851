"""The voltage that is 1 pu at each place in an OpenDSS circuit.

Voltage bases change no solution in OpenDSS, so files get away with missing and wrong ones. Here
they decide the limits, so each is checked against what the source and the transformers deliver.
"""

import math
from collections.abc import Iterable
from typing import Any

import numpy as np

from fairfeeder.feeders.opendss.engine import each, each_of_class, node_voltages_kv, winding_values
from fairfeeder.feeders.opendss.loads import drop_loads
from fairfeeder.feeders.opendss.script import solve

# Off-nominal windings in a row can add 13%. A 120 V leg on a 240 V base is 15% off.
_MOST_OFF_NOMINAL = 1.145


def take_stated_bases_kv(engine: Any) -> dict[str, float]:
    """Each bus's base, phase to neutral; 0 where the file gives none."""
    engine.Text.Command("makebuslist")
    bases = {}
    for index, name in enumerate(engine.Circuit.AllBusNames()):
        engine.Circuit.SetActiveBusi(index)
        bases[name.lower()] = engine.Bus.kVBase()
    if not all(bases.values()):
        # With no base at all, OpenDSS takes the round-off on a neutral for a failure to converge.
        engine.Text.Command("calcvoltagebases")
    return bases


class Levels:
    """The voltages that the file's bases, sources and windings name, across or between phases."""

    def __init__(self, engine: Any, bases_kv: Iterable[float]) -> None:
        rated = {source.BasekV() for source in engine.Vsources}
        rated |= {kv * math.sqrt(3) for kv in bases_kv}
        for transformer in engine.Transformers:
            for winding in range(1, transformer.NumWindings() + 1):
                transformer.Wdg(winding)
                rated.add(transformer.kV())
        for _ in each_of_class(engine, "autotrans"):
            rated.update(winding_values(engine, "kvs").tolist())
        self._kv = np.outer(sorted(rated - {0}), [1, 1 / math.sqrt(3), math.sqrt(3)]).ravel()

    def nominal_kv(
        self, found_kv: float, stated_kv: float, slack: float = _MOST_OFF_NOMINAL
    ) -> float:
        """The stated voltage if the one found is near it, or else the level that is nearest."""
        if stated_kv / slack <= found_kv <= stated_kv * slack:
            return stated_kv
        return float(self._kv[np.abs(np.log(self._kv / max(found_kv, 1e-9))).argmin()])


def rated_voltages_kv(engine: Any) -> dict[tuple[str, str], complex]:
    """Each node's voltage with nothing to raise or lower it. This spoils the engine's circuit."""
    for part in each(engine, engine.Capacitors.First, engine.Capacitors.Next):
        if len(set(part.buses)) == 1:
            engine.CktElement.Enabled(False)
    drop_loads(engine)
    engine.Text.Commands(
        "batchedit fault..* enabled=no\nbatchedit vsource..* pu=1\n"
        "batchedit transformer..* taps=[1 1 1]\nbatchedit autotrans..* taps=[1 1]"
    )
    solve(engine)
    return node_voltages_kv(engine)
