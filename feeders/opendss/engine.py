"""An OpenDSS engine of our own, and the solved circuit that it holds as plain values."""

import math
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
import opendssdirect

from core.arrays import Complexes, Ints

_PERMISSIONS = ("AllowChangeDir", "AllowEditor", "AllowDOScmd", "AllowForms")
_LOCK = threading.Lock()


@dataclass(frozen=True)
class Part:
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
            yield engine
        finally:
            for switch in allowed:
                switch(True)


def complexes(pairs: Any) -> Complexes:
    values = np.asarray(pairs)
    return values if np.iscomplexobj(values) else values.astype(float).view(complex)


def each(engine: Any, first: Callable[[], int], following: Callable[[], int]) -> Iterator[Part]:
    """Make each enabled element of a list the active one in turn."""
    element = engine.CktElement
    found = first()
    while found > 0:
        buses = tuple(bus.partition(".")[0].lower() for bus in element.BusNames())
        nodes = np.array(element.NodeRef()).reshape(len(buses), -1) - 1
        yield Part(element.Name().lower(), buses, nodes, element.NumPhases())
        found = following()


def primitive_admittance(engine: Any) -> Complexes:
    """The active element's admittance, in amperes per kilovolt."""
    values = complexes(engine.CktElement.YPrim()) * 1000
    size = math.isqrt(values.size)
    matrix = values.reshape(size, size, order="F")
    # OpenDSS leaves a token admittance on an open conductor, to keep its matrix invertible.
    return np.where(np.abs(matrix) > 1e-8, matrix, 0)
