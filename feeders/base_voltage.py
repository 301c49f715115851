"""What 1 pu is in volts, and whether the band then suits the homes' appliances."""

import math
from dataclasses import replace
from pathlib import Path

import numpy as np
from scipy import sparse

from fairfeeder.core.arrays import Floats
from fairfeeder.core.errors import InputError, Problem
from fairfeeder.core.messages import listed
from fairfeeder.core.network import Magnitudes
from fairfeeder.feeders.model import Bus, Feeder
from fairfeeder.feeders.settings import FeederSettings

# Levels this close are one supply voltage under two standards: 220 and 250 V are 14% apart, and
# 240 and 277 V, which are different supplies, 15%.
_SAME_LEVEL = 1.145
# Supply standards allow 10%. The rest lets 400 V between phases pass for 230 V.
_ALLOWED = 0.106
# Where a file rates no loads, homes on a level in this range are taken to be rated for 230 V.
_USUAL_VOLTS, _USUAL_RANGE = 230.0, (215.0, 260.0)


def phase_volts(bus: Bus) -> float:
    """1 pu, from phase to neutral."""
    return 1000 * bus.nominal_kv / math.sqrt(3)


def with_base_voltage(feeder: Feeder, volts: float, path: Path) -> Feeder:
    """The feeder with 1 pu at `volts` on every bus of about that voltage."""
    factors = {
        name: volts / phase_volts(bus)
        for name, bus in feeder.buses.items()
        if 1 / _SAME_LEVEL < volts / phase_volts(bus) < _SAME_LEVEL
    }
    if not factors:
        levels = sorted({round(phase_volts(bus)) for bus in feeder.buses.values()})
        message = f"feeder.base_voltage_v is {volts:g}, but no bus is near that voltage."
        fix = f"It is from phase to neutral, which here is {listed(f'{v:,}' for v in levels)} V."
        raise InputError(Problem(str(path), "", message, fix))
    voltages, buses = feeder.network.voltages, dict(feeder.buses)
    scale: Floats = np.ones(len(voltages.names))
    for name, factor in factors.items():
        bus = buses[name]
        scale[list(bus.voltage_rows)] = 1 / factor
        across = {label: factor * bus.nominal_pu(label) for label in bus.terminals()}
        buses[name] = replace(bus, nominal_kv=factor * bus.nominal_kv, nominal_across=across)
    rebased = Magnitudes(
        voltages.names, sparse.csr_array(sparse.diags_array(scale) @ voltages.matrix)
    )
    # The key says what the homes are rated for, whatever the file does.
    loads = (replace(load, rated_pu=1.0) if load.bus in factors else load for load in feeder.loads)
    network = replace(feeder.network, voltages=rebased)
    return replace(feeder, network=network, buses=buses, loads=tuple(loads))


def rated_volts(feeder: Feeder, settings: FeederSettings) -> dict[tuple[int, int], list[str]]:
    """The buses at which homes' rating is known, by that rating and 1 pu, in volts to neutral."""
    rated_pu = {load.bus: load.rated_pu for load in feeder.loads if load.rated_pu}
    found: dict[tuple[int, int], list[str]] = {}
    for name, bus in feeder.buses.items():
        base = phase_volts(bus)
        if settings.base_voltage_v and math.isclose(base, settings.base_voltage_v):
            rated = base
        elif name in rated_pu:
            rated = rated_pu[name] * base
        elif not rated_pu and _USUAL_RANGE[0] < base < _USUAL_RANGE[1]:
            rated = _USUAL_VOLTS
        else:
            continue
        found.setdefault((round(rated), round(base)), []).append(name)
    return found


def band_warnings(feeder: Feeder, settings: FeederSettings) -> list[str]:
    """One for the homes that the band lets furthest past 10% of their rated voltage, if any."""
    cases = [
        (abs(limit_pu * base / rated - 1), limit_pu * base, rated, base, buses)
        for (rated, base), buses in rated_volts(feeder, settings).items()
        for limit_pu in (settings.min_voltage_pu, settings.max_voltage_pu)
    ]
    if not cases or max(cases)[0] <= _ALLOWED:
        return []
    off, volts, rated, base, buses = max(cases)
    fix = "Narrow the band."
    if rated < 1000 and abs(base / rated - 1) > _ALLOWED - 0.1:
        fix = f"1 pu is {base:,} V there: set feeder.base_voltage_v = {rated}, or narrow the band."
    return [
        f"The voltage band lets homes rated for {rated:,} V reach {volts:,.0f} V, which is "
        f"{off:.0%} off, at {listed(buses, 4)}. {fix}"
    ]
