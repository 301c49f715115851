"""Each home's power limits for an interval, such that the feeder holds with all homes at theirs.

A limit is the greater of the home's plan and a common level. Import and export are separate cases.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from fairfeeder.core.arrays import Floats
from fairfeeder.core.devices.model import Devices
from fairfeeder.core.export_risk import ExportRisk
from fairfeeder.core.grid import Grid
from fairfeeder.core.levels import LEVEL_KW, Levels, Loading
from fairfeeder.core.market.results import Clearing
from fairfeeder.core.market.terms import Households, Outcomes, Rules
from fairfeeder.core.messages import listed


@dataclass(frozen=True)
class Envelopes:
    """By household, in kW; NaN where nothing need be limited."""

    device_limit_kw: Floats
    """The most that its devices may draw together."""
    import_limit_kw: Floats
    """Its planned net power without devices, plus that; never below its forecast net load, or 0."""
    export_limit_kw: Floats
    broken_by_floor: tuple[str, ...] = ()
    """The elements that are past a limit if all homes draw what the legal floor allows."""

    @property
    def notes(self) -> tuple[str, ...]:
        if not self.broken_by_floor:
            return ()
        places = listed(self.broken_by_floor, most=4)
        return (f"If every home draws envelopes.min_device_kw, the limit at {places} is broken.",)


@dataclass(frozen=True)
class Hardware:
    """By household: what its devices cannot do."""

    least_kw: Floats
    """The highest of its devices' least powers."""
    running_kw: Floats
    """Their planned power while they run, which a short last run raises above its mean."""
    phase_rating_kw: Floats | None
    """By terminal, the rating of those that are on one phase."""

    @classmethod
    def of(cls, devices: Devices, power_kw: Floats, count: int) -> Hardware:
        least_kw = np.zeros(count)
        np.maximum.at(least_kw, devices.household, devices.least_kw)
        running_kw = np.where(power_kw > 0, np.maximum(power_kw, devices.least_kw), power_kw)
        return cls(
            least_kw,
            devices.by_household(running_kw, count),
            devices.by_phase(devices.power_kw, count),
        )


def envelopes_for(
    grid: Grid,
    households: Households,
    clearing: Clearing,
    rules: Rules,
    draw_kw: Floats | None = None,
    feed_kw: Floats | None = None,
    min_device_kw: float = 0.0,
    hardware: Hardware | None = None,
    outcomes: Callable[[], Outcomes] | None = None,
) -> Envelopes:
    """`draw_kw` and `feed_kw` are, by household, the most that its devices can draw and give.

    With `outcomes`, the export limits hold the feeder on those, and not on the forecast alone.
    """
    nothing, has_controller = np.zeros(len(households.aggregator)), households.has_controller
    device_kw, draw_kw, feed_kw = (
        nothing if kw is None else kw for kw in (households.device_kw, draw_kw, feed_kw)
    )
    own_kw = clearing.household_consumption_kw - clearing.household_pv_kw
    running = replace(households, pv_kw=clearing.household_pv_kw)
    planned = grid, running, rules, clearing.chosen.flow, own_kw + device_kw, clearing.margins
    feeder = Loading(*planned)
    hardware = hardware or Hardware(nothing, device_kw, None)
    importing = Loading(*planned, hardware.phase_rating_kw)

    free_kw = Levels(importing, 1.0, own_kw, hardware.running_kw, draw_kw).limits_kw(
        (draw_kw > 0) & has_controller
    )
    # A limit too low to run at is no use, and a controller might round it up.
    free_kw = np.where(
        free_kw < hardware.least_kw - LEVEL_KW, np.maximum(hardware.running_kw, 0), free_kw
    )
    device_limit_kw = np.maximum(free_kw, min_device_kw)
    broken: tuple[str, ...] = ()
    if (np.minimum(device_limit_kw, draw_kw) > free_kw).any():
        broken = importing.broken_at(own_kw + np.fmin(device_limit_kw, draw_kw))

    surplus_kw, pv_kw = households.pv_kw - clearing.household_consumption_kw, households.pv_kw
    if outcomes and feeder.planned and (sampled := outcomes()).pv_kw.any():
        feeder = ExportRisk(grid, households, clearing, rules, sampled)
        surplus_kw, pv_kw = feeder.surplus_kw, sampled.pv_kw.max(axis=0)
    feeding = Levels(feeder, -1.0, nothing, -(own_kw + device_kw), surplus_kw + feed_kw)
    # A controller cannot shed people's use, whatever the plan expects of them.
    least_import_kw = np.maximum(households.demand_kw - households.pv_kw, 0.0)
    return Envelopes(
        device_limit_kw,
        np.maximum(own_kw + device_limit_kw, least_import_kw),
        feeding.limits_kw((pv_kw + feed_kw > 0) & has_controller),
        broken,
    )
