"""An OpenDSS engine of our own, and the solved circuit that it holds as plain values."""

import math
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
import opendssdirect

from fairfeeder.core.arrays import Complexes, Floats, Ints

_PERMISSIONS = ("AllowChangeDir", "AllowEditor", "AllowDOScmd", "AllowForms")
_LOCK = threading.Lock()


@dataclass(frozen=True)
class CircuitPart:
    """A circuit element. Arrays are by terminal and conductor; ground is node -1."""

    name: str
    buses: tuple[str, ...]
    nodes: Ints
    phases: int

    @property
    def kind(self) -> str:
        return self.name.partition(".")[0]


@contextmanager
def private_engine() -> Iterator[Any]:
    """An engine apart from any that the caller uses. Its permissions are the whole process's."""
    with _LOCK:
        switches = [getattr(opendssdirect.Basic, name) for name in _PERMISSIONS]
        allowed = [switch for switch in switches if switch()]
        for switch in allowed:
            switch(False)
        try:
            engine = opendssdirect.NewContext()
            engine.Basic.AllowForms(False)
            try:
                yield engine
            finally:
                # The engine itself is never freed, so the circuit would stay in memory.
                engine.Basic.ClearAll()
        finally:
            for switch in allowed:
                switch(True)


def complexes(pairs: Any) -> Complexes:
    values = np.asarray(pairs)
    return values if np.iscomplexobj(values) else values.astype(float).view(complex)


def each(
    engine: Any, first: Callable[[], int], following: Callable[[], int]
) -> Iterator[CircuitPart]:
    """Make each enabled element of a list the active one in turn."""
    element = engine.CktElement
    found = first()
    while found > 0:
        buses = tuple(bus.partition(".")[0].lower() for bus in element.BusNames())
        nodes = np.array(element.NodeRef()).reshape(len(buses), -1) - 1
        yield CircuitPart(element.Name().lower(), buses, nodes, element.NumPhases())
        found = following()


def names_of_class(engine: Any, kind: str) -> list[str]:
    """Of the enabled elements, in lower case and with their class."""
    engine.Circuit.SetActiveClass(kind)
    names = [f"{kind}.{name}".lower() for name in engine.ActiveClass.AllNames()]
    set_active = engine.Circuit.SetActiveElement
    return [name for name in names if set_active(name) >= 0 and engine.CktElement.Enabled()]


def each_of_class(engine: Any, kind: str) -> Iterator[CircuitPart]:
    """The same for a class that has no list of its own."""

    def enabled(found: int) -> int:
        while found > 0 and not engine.CktElement.Enabled():
            found = engine.ActiveClass.Next()
        return found

    engine.Circuit.SetActiveClass(kind)
    members = engine.ActiveClass
    return each(engine, lambda: enabled(members.First()), lambda: enabled(members.Next()))


def node_voltages_kv(engine: Any) -> dict[tuple[str, str], complex]:
    """By bus and conductor number, in the order of the nodes."""
    labels = (name.casefold().rpartition(".")[::2] for name in engine.Circuit.YNodeOrder())
    voltages = complexes(engine.Circuit.YNodeVArray()) / 1000
    return dict(zip(labels, voltages.tolist(), strict=True))


def winding_values(engine: Any, name: str) -> Floats:
    """A property of the active transformer, such as `kvs`, for each winding."""
    return numbers(engine.Properties.Value(name))


def numbers(text: str) -> Floats:
    """An array as OpenDSS prints it."""
    return np.array(text.strip("[]() ").replace(",", " ").split(), float)


def select(engine: Any, name: str) -> Callable[[str], str]:
    """Make an element the active one. Gives what reads the active element's properties."""
    engine.Circuit.SetActiveElement(name)
    return engine.Properties.Value


def primitive_admittance(engine: Any) -> Complexes:
    """The active element's admittance, in amperes per kilovolt."""
    values = complexes(engine.CktElement.YPrim()) * 1000
    size = math.isqrt(values.size)
    matrix = values.reshape(size, size, order="F")
    # OpenDSS leaves a token admittance on an open conductor, to keep its matrix invertible.
    return np.where(np.abs(matrix) > 1e-8, matrix, 0)
