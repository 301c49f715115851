"""Common modelling mistakes, which OpenDSS solves without a word."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from fairfeeder.core.messages import listed
from fairfeeder.feeders.model import Bus, FileLoad
from fairfeeder.feeders.opendss.engine import each
from fairfeeder.feeders.opendss.loads import RatedLoad

# A load rated further than this from its bus's voltage has the wrong kV, not another standard's.
_MOST_OFF_RATING = 1.3


def frequency_warnings(engine: Any) -> list[str]:
    """OpenDSS rescales the reactance of a line whose data is for another frequency."""
    hertz, by_base = engine.Solution.Frequency(), dict[float, list[str]]()
    for part in each(engine, engine.Lines.First, engine.Lines.Next):
        if (base := float(engine.Properties.Value("basefreq"))) != hertz:
            by_base.setdefault(base, []).append(part.name)
    return [
        f"The circuit is solved at {hertz:g} Hz, but the data of {listed(names, 4)} is for "
        f"{base:g} Hz, so its reactance counts {hertz / base:.2f} times. If the feeder runs at "
        f"{base:g} Hz, put 'Set DefaultBaseFrequency={base:g}' before 'New Circuit'."
        for base, names in by_base.items()
    ]


def with_ratings(
    loads: Sequence[RatedLoad], buses: Mapping[str, Bus]
) -> tuple[list[FileLoad], list[str]]:
    """The loads with the voltage that each is rated for, and a warning of those that cannot be."""
    rated, wrong = [], []
    for name, load, kv, is_line_to_line in loads:
        if load.bus not in buses:
            continue
        ratio = kv * math.sqrt(3) / buses[load.bus].nominal_kv
        # Between two phases is root 3 of a phase's voltage, or twice it across a split phase.
        factors = (math.sqrt(3), 2.0) if is_line_to_line else (1.0,)
        rated_pu = min((ratio / factor for factor in factors), key=lambda pu: abs(pu - 1))
        if 1 / _MOST_OFF_RATING < rated_pu < _MOST_OFF_RATING:
            rated.append(replace(load, rated_pu=rated_pu))
        else:
            rated.append(load)
            wrong.append(f"{name} ({kv:g} kV where there is {kv / rated_pu:.3g})")
    warning = (
        f"The kV of these loads does not fit their bus: {listed(wrong, 4)}. OpenDSS takes 12.47 "
        "where none is given, and a load rated far too high draws next to nothing. Correct the kV."
    )
    return rated, [warning] if wrong else []
