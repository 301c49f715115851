"""What the readers of several formats say in the same words."""

from collections.abc import Mapping, Sequence

from fairfeeder.core.messages import listed


def dropped_generation(kw_by_name: Mapping[str, float]) -> list[str]:
    names = [name for name, kw in kw_by_name.items() if kw > 0]
    if not names:
        return []
    return [
        f"{sum(kw_by_name[name] for name in names):,.0f} kW of generation is dropped with the "
        f"loads: {listed(names)}. If it is not your households' own, add it as a household's PV, "
        'or set feeder.existing_loads = "keep".'
    ]


def frozen_controls(names: Sequence[str], reason: str) -> list[str]:
    if not names:
        return []
    return [
        f"Controls are frozen, as {reason}: {listed(names, 4)}. If the real ones move, "
        "voltages and prices here can be far from the real feeder's."
    ]


BY_SETTING = 'feeder.controls is "frozen"'
