"""Margins that cannot be kept give way, so that a margin alone never makes an interval fail."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from fairfeeder.core.grid import Grid, PowerFlow
from fairfeeder.core.market.results import Clearing
from fairfeeder.core.market.terms import Margins, Supply
from fairfeeder.core.messages import listed

# A margin that took all the room there is would shed every home that can affect its limit.
_SHARE_OF_ROOM = 0.5


def clear_within_margins(
    clear: Callable[[Margins | None], Clearing], margins: Margins, grid: Grid, supply: Supply
) -> Clearing:
    """With the whole margins if that succeeds, else with smaller ones, else with none."""
    whole = clear(margins)
    if whole.status == "optimal":
        return whole
    without = clear(None)
    rounds = whole.rounds + without.rounds
    if without.status != "optimal":
        return replace(without, rounds=rounds)
    result, note = without, "The margins could not be kept, so this interval has none."
    broken = [limit for limit in whole.limits if limit.broken and limit.margin]
    if broken and whole.chosen.flow is not None:
        kinds = {str(limit.kind) for limit in broken}
        reduced = clear(_reduced(margins, kinds, whole.chosen.flow, grid, supply))
        rounds += reduced.rounds
        if reduced.status == "optimal":
            places = listed(dict.fromkeys(limit.element for limit in broken), most=4)
            result, note = reduced, f"The margins at {places} could not be kept, and were reduced."
    return replace(result, notes=(*result.notes, note), margin_notes=(note,), rounds=rounds)


def _reduced(
    margins: Margins, kinds: set[str], nearest: PowerFlow, grid: Grid, supply: Supply
) -> Margins:
    """Cut the margins of these kinds of limit to a share of the room that `nearest` leaves.

    `nearest` is the flow that breaks the margins least. All of a kind are cut, since the neighbours
    of a margin that is out of reach are all but out of reach too.
    """
    rooms: dict[str, tuple[str, Any]] = {
        "min_voltage": ("min_voltage_pu", nearest.voltage_pu - grid.min_voltage_pu),
        "max_voltage": ("max_voltage_pu", grid.max_voltage_pu - nearest.voltage_pu),
        "current": ("current_a", grid.network.max_current_a - nearest.current_a),
        "import": ("import_kw", supply.max_import_kw - nearest.import_kw),
        "export": ("export_kw", supply.max_export_kw + nearest.import_kw),
    }
    cut = {
        field: np.clip(_SHARE_OF_ROOM * room, 0.0, getattr(margins, field))
        for kind, (field, room) in rooms.items()
        if kind in kinds
    }
    return replace(margins, **cut)
