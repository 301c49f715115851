"""The admittance of each controlled transformer and capacitor, at every position that it has."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from fairfeeder.core.arrays import Complexes, Floats
from fairfeeder.feeders.opendss.engine import (
    names_of_class,
    numbers,
    primitive_admittance,
    select,
    winding_values,
)

# A bank that is off keeps this share of its admittance, or an unearthed star point would float.
_OFF = 1e-9
# More than any regulator has. A file that gives more means a continuous tap.
_MOST_TAPS = 400
_WHOLE_MATRIX, _KEEP_VOLTAGES = 2, False
_SWITCH_TYPES = ("voltage", "current", "kvar", "powerfactor", "pf")
_PASSIVE = ("line", "transformer", "autotrans", "capacitor", "reactor")


@dataclass
class Switched:
    """An element under a control."""

    control: str
    element: str
    settings: Floats
    """By position: the tap's number from the middle of its range, or the steps switched in."""
    present: int
    ratios: Floats | None = None
    """By position, for a tap."""
    winding: int = 0
    admittances: list[Complexes] = field(default_factory=list)


def switched_elements(engine: Any) -> dict[str, Switched]:
    """By the element's name. The circuit is left at the positions that it had."""
    found: dict[str, Switched] = {}
    for kind, read in (("regcontrol", _tapped), ("capcontrol", _bank)):
        for name in names_of_class(engine, kind):
            if (switched := read(engine, name)) and len(switched.settings) > 1:
                found.setdefault(switched.element, switched)
    for position in range(max((len(each.settings) for each in found.values()), default=0)):
        moving = [each for each in found.values() if position < len(each.settings)]
        for each in moving:
            _move(engine, each, position)
        engine.Solution.BuildYMatrix(_WHOLE_MATRIX, _KEEP_VOLTAGES)
        for each in moving:
            select(engine, each.element)
            each.admittances.append(primitive_admittance(engine))
    for each in found.values():
        _move(engine, each, each.present)
        if each.ratios is None:
            each.admittances[0] = _OFF * each.admittances[1]
    return found


def _tapped(engine: Any, control: str) -> Switched | None:
    value = select(engine, control)
    name, winding = value("transformer").lower(), int(value("tapwinding"))
    if not int(value("maxtapchange")):
        return None
    element = name if "." in name else f"transformer.{name}"
    if engine.Circuit.SetActiveElement(element) < 0:
        element = f"autotrans.{name}"
    value = select(engine, element)
    if not engine.CktElement.Enabled():
        return None
    engine.Properties.Value("wdg", winding)
    least, most, count = (float(value(key)) for key in ("mintap", "maxtap", "numtaps"))
    if not (count > 0 and most > least):
        return None
    step, now = (most - least) / min(count, _MOST_TAPS), winding_values(engine, "taps")[winding - 1]
    # OpenDSS steps from wherever the tap is, and stops at the ends of its range.
    below, above = (math.ceil(round(gap / step, 6)) for gap in (now - least, most - now))
    ratios = np.clip(now + step * np.arange(-below, above + 1), least, most)
    settings = ((ratios - (least + most) / 2) * count / (most - least)).round(6) + 0.0
    return Switched(control, element, settings, max(below, 0), ratios, winding)


def _bank(engine: Any, control: str) -> Switched | None:
    value = select(engine, control)
    kind, measured = value("type").lower(), value("element").lower()
    element = f"capacitor.{value('capacitor').lower()}"
    if kind not in _SWITCH_TYPES or not measured.startswith(_PASSIVE):
        return None
    value = select(engine, element)
    if not engine.CktElement.Enabled():
        return None
    states = numbers(value("states"))
    present = 0 if engine.CktElement.IsOpen(1, 0) else int(states.sum())
    return Switched(control, element, np.arange(len(states) + 1.0), present)


def _move(engine: Any, switched: Switched, position: int) -> None:
    select(engine, switched.element)
    if switched.ratios is not None:
        engine.Properties.Value("wdg", switched.winding)
        engine.Properties.Value("tap", repr(float(switched.ratios[position])))
        return
    states = [int(step < position) for step in range(len(switched.settings) - 1)]
    engine.Capacitors.Name(switched.element.partition(".")[2])
    engine.Capacitors.States(states)
    engine.CktElement.Close(1, 0)
