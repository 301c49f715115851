"""Reading feeders in tests, and OpenDSS run on its own as the reference."""

import math
import os
from contextlib import contextmanager

import numpy as np
import pytest

from fairfeeder.core.errors import InputError
from fairfeeder.feeders.read import read_feeder
from fairfeeder.feeders.settings import FeederSettings
from fairfeeder.feeders.verify import base_case


def read(path, **keys):
    return read_feeder(FeederSettings(path=path.name, **keys), path.parent)


def written(path, text):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(text, encoding="utf-8")
    return path


def problems(path, **keys):
    with pytest.raises(InputError) as caught:
        read(path, **keys)
    return caught.value.problems


def voltages(feeder, flow=None):
    flow = flow or base_case(feeder)
    return dict(zip(feeder.network.voltages.names, flow.voltage_pu, strict=True))


def snapshot(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@contextmanager
def compiled(path):
    """OpenDSS's own reading of a script, with the controls settled and then switched off."""
    opendss = pytest.importorskip("opendssdirect")
    here = os.getcwd()  # noqa: PTH109
    try:
        engine = opendss.NewContext()
        engine.Text.Commands(f'compile "{path}"\nset maxiterations=300\nsolve')
        engine.Text.Command("set controlmode=off tolerance=1e-9")
        yield engine
    finally:
        os.chdir(here)


def solve_at_constant_power(engine):
    engine.Text.Commands("batchedit load..* model=1 vminpu=0.1 vlowpu=0.1 vmaxpu=9\nsolve")
    assert engine.Solution.Converged()


def opendss_voltages(engine, names, neutral=None):
    """The magnitude of each `bus.phase` or `bus.phase.phase`."""
    found = {}
    for name in names:
        bus, *nodes = name.split(".")
        engine.Circuit.SetActiveBus(bus)
        phasors = np.array(engine.Bus.PuVoltage()).view(complex)
        at = dict(zip(map(str, engine.Bus.Nodes()), phasors, strict=True))
        if len(nodes) == 2:
            found[name] = abs(at[nodes[0]] - at[nodes[1]]) / math.sqrt(3)
        else:
            found[name] = abs(at[nodes[0]] - at.get(neutral, 0))
    return found
