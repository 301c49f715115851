"""From pandapower's tap and shunt controllers to the rules that the market's controls follow."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from fairfeeder.core.arrays import Floats
from fairfeeder.feeders.pandapower.load import Controller
from fairfeeder.feeders.pandapower.matrices import Matrices, present_matrices
from fairfeeder.feeders.pandapower.tables import active, names_of

# A continuous tap moves in steps of about this many pu, and rests within the greater of one such
# step and its own tolerance. Each step has its admittance tabulated.
_FINE_STEP_PU = 1e-3
_MOST_POSITIONS = 600
_TAP_CHANGERS = ("Ratio", "Symmetrical")


@dataclass
class Stepped:
    """A transformer or shunt under a controller."""

    name: str
    table: str
    index: int
    settings: Floats
    present: int
    bus: int
    """The one whose voltage is held, between `low` and `high` pu."""
    low: float
    high: float
    raising: int
    level: float
    step_pu: float | None = None
    matrices: list[Matrices] = field(default_factory=list)
    """By position, of the whole network."""

    @property
    def column(self) -> str:
        return "step" if self.table == "shunt" else "tap_pos"


def stepped_elements(
    net: Any, controllers: Sequence[Controller]
) -> tuple[list[Stepped], list[str]]:
    """Those whose controllers can be followed, and the names of the other controllers."""
    found: dict[tuple[str, int], Stepped] = {}
    others = []
    for controller in controllers:
        try:
            read = _shunts if controller.kind == "DiscreteShuntController" else _taps
            elements = list(read(net, controller))
        except KeyError, TypeError, ValueError:
            others.append(controller.name)
            continue
        for each in elements:
            # Shunts on one bus are one admittance.
            place = net.shunt.bus.at[each.index] if each.table == "shunt" else each.index
            if found.setdefault((each.table, place), each) is not each:
                others.append(controller.name)
    return list(found.values()), others


def tabulate(net: Any, elements: Sequence[Stepped], by_phase: bool) -> None:
    """Fill in each one's matrices. The network is left at the positions that it had."""
    for each in elements:
        net[each.table][each.column] = net[each.table][each.column].astype(float)
    for position in range(max((len(each.settings) for each in elements), default=0)):
        moving = [each for each in elements if position < len(each.settings)]
        for each in moving:
            net[each.table].loc[each.index, each.column] = each.settings[position]
        matrices = present_matrices(net, by_phase)
        for each in moving:
            each.matrices.append(matrices)
    for each in elements:
        net[each.table].loc[each.index, each.column] = each.settings[each.present]


def moves_its_ratio(row: Any) -> bool:
    """pandapower passes over the tap of a transformer that names no kind of tap changer."""
    return str(row.get("tap_changer_type")) in _TAP_CHANGERS or _is_tabular(row)


def _is_tabular(row: Any) -> bool:
    return str(row.get("tap_dependency_table")) == "True"


def _taps(net: Any, controller: Controller) -> Iterator[Stepped]:
    if controller.kind not in ("DiscreteTapControl", "ContinuousTapControl"):
        raise ValueError(controller.kind)
    given = controller.fields
    # The second name of each pair is pandapower 2's.
    table, side = given.get("element") or given["trafotable"], given["side"]
    indices = np.atleast_1d(given["element_index"] if "element_index" in given else given["tid"])
    for at, index in enumerate(indices.astype(int).tolist()):
        row = net[table].loc[index]
        bus = int(row[f"{side}_bus"])
        if not row.in_service or bus in active(net, "ext_grid").bus.to_numpy():
            continue
        if not moves_its_ratio(row):
            raise ValueError(index)

        def own(name: str, at: int = at) -> float:
            return float(np.broadcast_to(given[name], indices.shape)[at])

        percent, degrees = float(row.tap_step_percent), np.nan_to_num(float(row.tap_step_degree))
        turned = (row.tap_side != "hv") + (side == "hv") + (percent < 0)
        turned += math.cos(math.radians(degrees)) < 0
        step, step_pu = 1.0, None
        if controller.kind == "DiscreteTapControl":
            low, high = own("vm_lower_pu"), own("vm_upper_pu")
        else:
            if not _is_tabular(row):
                step = 1 / math.ceil(abs(percent) / 100 / _FINE_STEP_PU)
            step_pu = step * abs(percent) / 100
            tolerance = max(own("tol"), step_pu * (0.6 if _is_tabular(row) else 0.75))
            low, high = own("vm_set_pu") - tolerance, own("vm_set_pu") + tolerance
        if not low <= high:
            raise ValueError(low)
        now = row.tap_neutral if np.isnan(float(row.tap_pos)) else row.tap_pos
        settings, present = _settings(float(now), float(row.tap_min), float(row.tap_max), step)
        band = bus, low, high, 1 if turned % 2 else -1, controller.level, step_pu
        yield Stepped(names_of(net, table)[index], table, index, settings, present, *band)


def _shunts(net: Any, controller: Controller) -> Iterator[Stepped]:
    given = controller.fields
    index, bus = int(given["shunt_index"]), int(given["controlled_bus"])
    row, middle, tolerance = net.shunt.loc[index], float(given["vm_set_pu"]), float(given["tol"])
    if row.in_service:
        settings, present = _settings(
            float(row.step), 0.0, float(row.max_step), float(given["increment"])
        )
        band = bus, middle - tolerance, middle + tolerance, 1 if row.q_mvar < 0 else -1
        name = names_of(net, "shunt")[index]
        yield Stepped(name, "shunt", index, settings, present, *band, controller.level)


def _settings(now: float, least: float, most: float, step: float) -> tuple[Floats, int]:
    """Whole steps either way from `now`, as far as the ends; and the place of `now` among them."""
    below, above = (max(math.ceil(round(gap / step, 6)), 0) for gap in (now - least, most - now))
    if not 0 < below + above <= _MOST_POSITIONS:
        raise ValueError(step)
    settings = now + step * np.arange(-below, above + 1)
    return np.clip(settings, min(least, now), max(most, now)).round(9), below
