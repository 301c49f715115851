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
    if whole.status == "optimal" and not whole.unrelieved_kw:
        return whole
    without = clear(None)
    rounds = whole.rounds + without.rounds
    if without.status != "optimal":
        return replace(without, rounds=rounds)
    result, note = without, "The margins could not be kept, so this interval has none."
    broken = [limit for limit in whole.limits if limit.broken and limit.margin]
    if broken and whole.chosen.flow is not None and not whole.unrelieved_kw:
        # All of a kind are cut: the neighbours of a margin out of reach are all but so too.
        kinds = {str(limit.kind) for limit in broken}
        reduced = clear(kept_by(whole.chosen.flow, margins, grid, supply, _SHARE_OF_ROOM, kinds))
        rounds += reduced.rounds
        if reduced.status == "optimal" and not reduced.unrelieved_kw:
            places = listed(dict.fromkeys(limit.element for limit in broken), most=4)
            result, note = reduced, f"The margins at {places} could not be kept, and were reduced."
    return replace(result, notes=(*result.notes, note), margin_notes=(note,), rounds=rounds)


def kept_by(
    nearest: PowerFlow,
    margins: Margins,
    grid: Grid,
    supply: Supply,
    share: float = 1.0,
    kinds: set[str] | None = None,
) -> Margins:
    """The margins, cut to a share of the room that this flow leaves: all, or those of `kinds`."""
    rooms: dict[str, tuple[str, Any]] = {
        "min_voltage": ("min_voltage_pu", nearest.voltage_pu - grid.min_voltage_pu),
        "max_voltage": ("max_voltage_pu", grid.max_voltage_pu - nearest.voltage_pu),
        "current": ("current_a", grid.network.max_current_a - nearest.current_a),
        "import": ("import_kw", supply.max_import_kw - nearest.import_kw),
        "export": ("export_kw", supply.max_export_kw + nearest.import_kw),
    }
    cut = {
        field: np.clip(share * room, 0.0, getattr(margins, field))
        for kind, (field, room) in rooms.items()
        if kinds is None or kind in kinds
    }
    return replace(margins, **cut)
