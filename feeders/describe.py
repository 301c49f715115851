"""A feeder in plain words, as it stands before the market acts."""

from collections import Counter
from dataclasses import dataclass

import numpy as np

from fairfeeder.core.grid import PowerFlow
from fairfeeder.core.messages import listed
from fairfeeder.feeders.model import Feeder
from fairfeeder.feeders.settings import FeederSettings
from fairfeeder.feeders.verify import base_case

_ROUND_OFF = 1e-9


@dataclass(frozen=True)
class Description:
    facts: tuple[tuple[str, str], ...]
    broken_limits: tuple[str, ...]
    notes: tuple[str, ...]


def describe_feeder(feeder: Feeder, settings: FeederSettings) -> Description:
    network, flow = feeder.network, base_case(feeder, settled=True)
    levels = sorted({round(bus.nominal_kv, 3) for bus in feeder.buses.values()}, reverse=True)
    kinds = Counter(branch.kind for branch in feeder.branches)
    sources = {bus.voltage_rows: name for name, bus in feeder.buses.items() if bus.is_source}
    low, high = int(flow.voltage_pu.argmin()), int(flow.voltage_pu.argmax())
    names = network.voltages.names
    facts = {
        "format": feeder.format,
        "buses": f"{len(feeder.buses):,} at {listed(f'{kv:g}' for kv in levels)} kV",
        "branches": f"{len(feeder.branches):,}"
        + (f" ({', '.join(f'{kind}: {n:,}' for kind, n in kinds.most_common())})" if kinds else ""),
        "phases": _phases(feeder),
        "sources": listed(sources.values()),
        "existing loads": _existing_loads(feeder, settings),
        "base-case voltages": f"{flow.voltage_pu[low]:.4f} pu at {names[low]} "
        f"to {flow.voltage_pu[high]:.4f} pu at {names[high]}",
        "base-case losses": f"{round(flow.losses_kw, 1) + 0:,.1f} kW",
    }
    if settings.guessed:
        facts["data"] = "a guess, as feeder.guessed says"
    if controls := network.controls:
        counts = Counter(control.kind for control in controls.members)
        acting = listed(f"{n} {kind}{'s' * (n > 1)}" for kind, n in counts.items())
        facts["controls"] = f"{acting}, acting in every interval"
    loading = flow.current_a / network.max_current_a
    if loading.size and loading.max() >= 0.0005:
        worst = int(loading.argmax())
        facts["base-case loading"] = f"{loading[worst]:.1%} on {network.currents.names[worst]}"
    return Description(tuple(facts.items()), _broken_limits(feeder, settings, flow), feeder.notes)


def _phases(feeder: Feeder) -> str:
    if not feeder.unbalanced:
        return "balanced three-phase"
    counts = Counter(len(bus.phases) for bus in feeder.buses.values())
    parts = [f"{count:,} with {size}" for size, count in sorted(counts.items(), reverse=True)]
    text = f"unbalanced; buses by number of phases: {', '.join(parts)}"
    if three_wire := sum(bus.three_wire for bus in feeder.buses.values()):
        text += f"; {three_wire:,} three-wire, with limits between phases"
    return text


def _existing_loads(feeder: Feeder, settings: FeederSettings) -> str:
    if feeder.loads and settings.existing_loads == "drop":
        return f"dropped ({len(feeder.loads):,} loads, {sum(x.kw for x in feeder.loads):,.1f} kW)"
    if not feeder.network.background_terminals:
        return "none"
    kva = feeder.network.background_kva.sum()
    return f"kept: {kva.real:,.1f} kW and {kva.imag:,.1f} kvar, net of generation"


def _broken_limits(feeder: Feeder, settings: FeederSettings, flow: PowerFlow) -> tuple[str, ...]:
    network, voltage = feeder.network, flow.voltage_pu
    loading = flow.current_a / network.max_current_a
    low, high = settings.min_voltage_pu, settings.max_voltage_pu
    limits = [
        (f"the voltage is below {low:g} pu at", network.voltages, voltage, low - voltage, ".4f"),
        (f"the voltage is above {high:g} pu at", network.voltages, voltage, voltage - high, ".4f"),
        ("the current is above the rating of", network.currents, loading, loading - 1, ".1%"),
    ]
    broken = []
    for what, magnitudes, values, excess, style in limits:
        worst_first = np.argsort(-excess, kind="stable")[: np.count_nonzero(excess > _ROUND_OFF)]
        if worst_first.size:
            where = listed(f"{magnitudes.names[i]} ({values[i]:{style}})" for i in worst_first)
            broken.append(f"With no households, {what} {where}.")
    if voltage.max() > high + _ROUND_OFF:
        broken += _why_too_high(feeder, settings, flow)
    return tuple(broken)


def _why_too_high(feeder: Feeder, settings: FeederSettings, flow: PowerFlow) -> list[str]:
    rows = [row for bus in feeder.buses.values() if bus.is_source for row in bus.voltage_rows]
    causes = []
    if (at_source := flow.voltage_pu[rows].max()) > settings.max_voltage_pu + _ROUND_OFF:
        causes.append(
            f"The source itself is at {at_source:.4f} pu, and no price lowers it. "
            "Raise feeder.max_voltage_pu, or set feeder.source_voltage_pu."
        )
    if settings.existing_loads == "keep" or flow.voltage_pu.max() <= at_source + _ROUND_OFF:
        return causes
    if feeder.regulated:
        causes.append(
            "The regulators and capacitors are frozen where they suit the file's own loads, which "
            "are dropped, so the voltage stays high unless the households draw as much. Let them "
            'act: set feeder.controls = "acting", and take any ControlMode=off out of the script.'
        )
    elif (
        not feeder.network.controls
        and feeder.loads
        and any(branch.kind == "transformer" for branch in feeder.branches)
    ):
        causes.append(
            "Taps and capacitors stay as the file has them, though its loads are dropped. "
            "If they were set for the peak, lower them in the file."
        )
    return causes
