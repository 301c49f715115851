"""One step of the guard: each home's limits, from what all would do without them.

The remedies come in order. Devices share the room by one common level, those with a schedule
first. Batteries are called if people's own use is too much by itself, and are refilled from what
room is left. Export shares its room by one common level too.

Where there is room to spare, a limit is as high as would still hold if the sun came out, or one
more car started. So nothing waits for the next step to begin, and no surprise is a large one.
"""

from bisect import bisect_left
from dataclasses import replace
from typing import cast

import numpy as np

from fairfeeder.core.arrays import Bools, Floats, largest
from fairfeeder.core.guard.feeder import Street, Trial
from fairfeeder.core.guard.model import Means, Ruling, Wishes
from fairfeeder.core.levels import Levels, Loading

TRACE_KW = 1e-3
# In steps past a limit.
_HOLDS = 1e-3
_MOST_ROUNDS = 4
# A limit that need not bind stands this far above a home's wish, so that a reading at the limit
# means that the home is held.
_CLEAR_SHARE, _CLEAR_KW = 1.15, 1.0


def rule(street: Street, wishes: Wishes, means: Means) -> Ruling:
    """The others make up for a home that does not do as told, which is still told its own share."""
    ruling = _rule(street, wishes, means)
    is_stuck = (wishes.stuck_draw_kw + wishes.stuck_export_kw > 0) | (wishes.given_kw < np.inf)
    if not is_stuck.any():
        return ruling
    nothing = np.zeros(len(is_stuck))
    willing = replace(
        wishes, stuck_draw_kw=nothing, stuck_export_kw=nothing, given_kw=nothing + np.inf
    )
    fair = _rule(street, willing, means)
    told = {
        name: np.where(is_stuck, getattr(fair, name), getattr(ruling, name))
        for name in ("device_limit_kw", "export_limit_kw", "discharge_kw")
    }
    return replace(
        ruling,
        **told,
        import_causes=fair.import_causes | ruling.import_causes,
        export_causes=fair.export_causes | ruling.export_causes,
    )


def _rule(street: Street, wishes: Wishes, means: Means) -> Ruling:
    """Devices may count on a neighbour's PV. If that is held back, they are ruled again."""
    clipped_kw = np.zeros(len(wishes.own_kw))
    for _ in range(_MOST_ROUNDS):
        ruling, found_kw = _rule_once(street, wishes, means, clipped_kw)
        if ruling.unrelieved is None or (found_kw <= clipped_kw + TRACE_KW).all():
            break
        clipped_kw = np.maximum(clipped_kw, found_kw)
    return ruling


def _rule_once(
    street: Street, wishes: Wishes, means: Means, clipped_kw: Floats
) -> tuple[Ruling, Floats]:
    """Also gives what its limits on export take from the PV as it is now."""
    homes, own_kw = wishes.homes, wishes.own_kw + wishes.more_kw + clipped_kw
    limited = (wishes.follows | (wishes.reserved_kw > 0)) & (means.draw_kw > 0)
    wanted_kw = np.where(limited, np.maximum(wishes.device_kw, 0.0), 0.0)
    base_kw = own_kw + wishes.device_kw - wanted_kw
    phases = None if means.phase_share is None else (own_kw, means.phase_share)
    importing = Trial(street, homes, False, base_kw, phases=phases)
    device_limit_kw, drawn_kw = _device_limits(importing, wishes, means, limited, wanted_kw)

    discharge_kw = _calls(street, wishes, means, base_kw + drawn_kw, phases)
    called_kw = np.maximum(discharge_kw - wishes.discharge_kw, 0.0)
    is_held = drawn_kw < wanted_kw - TRACE_KW
    refill_kw = np.zeros(len(own_kw))
    if not (called_kw.any() or is_held.any()):
        most_kw = np.clip(means.draw_kw - drawn_kw, 0.0, means.refill_kw * wishes.follows)
        taken_kw = np.maximum(drawn_kw, wishes.reserved_kw)
        refill_kw = np.fmin(most_kw, _shared(importing, 1.0, refill_kw, most_kw, limited, taken_kw))
        refill_kw *= refill_kw > TRACE_KW
        device_limit_kw = np.maximum(device_limit_kw, drawn_kw + refill_kw)
    drawn_kw = drawn_kw - called_kw + refill_kw

    device_kw = wishes.device_kw - wanted_kw + drawn_kw
    homes = replace(homes, device_kw=device_kw)
    if means.phase_share is not None:
        homes = replace(homes, phase_kw=means.phase_share * device_kw[:, None])
    exporting = Trial(street, homes, True, np.zeros(len(own_kw)))
    net_kw = wishes.own_kw + device_kw
    surplus_kw = wishes.hidden_pv_kw + wishes.less_kw - net_kw
    # What a battery is called for is not taken back by a limit on export.
    called_export_kw = np.where(called_kw > 0, -net_kw, 0.0)
    export_limit_kw, fed_kw = _export_limits(exporting, wishes, means, surplus_kw, called_export_kw)
    ruling = Ruling(
        device_limit_kw,
        export_limit_kw,
        discharge_kw,
        refill_kw,
        importing.causes(drawn_kw, is_held | (called_kw > 0)),
        exporting.causes(-fed_kw, fed_kw < surplus_kw - TRACE_KW),
        exporting.worst(np.maximum(net_kw + wishes.more_kw, -fed_kw)) or exporting.worst(-fed_kw),
    )
    return ruling, np.maximum(-net_kw - fed_kw, 0.0)


def _shared(
    trial: Trial,
    sign: float,
    least: Floats,
    most: Floats,
    among: Bools,
    base: Floats | float = 0.0,
) -> Floats:
    """For each home the greater of `least` and its level; NaN if it may have its `most`."""
    return Levels(cast(Loading, trial), sign, base + 0.0 * least, least, most).limits_kw(among)


def _device_limits(
    trial: Trial, wishes: Wishes, means: Means, limited: Bools, wanted_kw: Floats
) -> tuple[Floats, Floats]:
    """The limits, and what the devices draw within them."""
    sure_kw = np.minimum(wanted_kw, np.maximum(means.legal_kw, wishes.stuck_draw_kw))
    sure_kw, known_kw = np.where(wishes.follows, sure_kw, wanted_kw), wanted_kw
    # A silent home may use its plan's limit, so nobody is raised into that room.
    wanted_kw = np.maximum(wanted_kw, wishes.reserved_kw * limited)
    planned_kw = np.maximum(means.planned_kw, 0.0) * limited
    first_kw = np.maximum(sure_kw, np.minimum(wanted_kw, planned_kw))
    planned_kw = np.fmin(planned_kw, _shared(trial, 1.0, sure_kw, first_kw, limited))
    first_kw = np.maximum(sure_kw, np.minimum(wanted_kw, planned_kw))
    level_kw = _shared(trial, 1.0, first_kw, wanted_kw, limited)

    sudden_kw = np.maximum(wanted_kw, wishes.next_device_kw * limited)
    most_kw = means.draw_kw * wishes.follows
    everything = np.ones(len(trial.excess(first_kw)), bool)
    if limited.any() and (nearest := trial.nearest(np.fmin(wanted_kw, level_kw), everything)):
        newcomer = (np.abs(nearest[2]) * (most_kw - sudden_kw)).argmax()
        sudden_kw[newcomer] = max(most_kw[newcomer], sudden_kw[newcomer])
    clear_kw = np.where(wanted_kw > TRACE_KW, _CLEAR_SHARE * wanted_kw + _CLEAR_KW, 0.0)
    safe_kw = _shared(trial, 1.0, first_kw, sudden_kw, limited)
    limit_kw = np.maximum(np.maximum(safe_kw, planned_kw), np.fmin(level_kw, clear_kw))
    limit_kw = _in_turns(trial, means, limit_kw, wanted_kw, sure_kw)
    limit_kw = np.maximum(limit_kw, means.legal_kw)
    drawn_kw = np.maximum(np.fmin(known_kw, limit_kw), sure_kw)
    return np.where(
        limited & wishes.follows & (limit_kw < means.draw_kw), limit_kw, np.nan
    ), drawn_kw


def _in_turns(
    trial: Trial, means: Means, limit_kw: Floats, wanted_kw: Floats, sure_kw: Floats
) -> Floats:
    """Limits too low to run at become 0, and the room goes to as many of those homes as fit."""
    is_short = limit_kw < means.least_kw - TRACE_KW
    is_short &= (wanted_kw == 0) | (limit_kw < wanted_kw - TRACE_KW)
    if not is_short.any():
        return limit_kw
    waiting = np.flatnonzero(is_short & (wanted_kw > 0))
    waiting = waiting[np.lexsort((means.queue[waiting], means.planned_kw[waiting] <= 0))]

    def admitting(count: int) -> Floats:
        tried_kw = np.where(is_short, 0.0, limit_kw)
        tried_kw[waiting[:count]] = means.least_kw[waiting[:count]]
        return tried_kw

    def excess(count: int) -> Floats:
        return trial.excess(np.maximum(np.fmin(wanted_kw, admitting(count)), sure_kw))

    allowed = np.maximum(excess(0), 0.0) + _HOLDS
    counts = range(1, len(waiting) + 1)
    return admitting(bisect_left(counts, True, key=lambda n: bool((excess(n) > allowed).any())))


def _calls(
    street: Street,
    wishes: Wishes,
    means: Means,
    net_kw: Floats,
    phases: tuple[Floats, Floats] | None,
) -> Floats:
    """The least share of their ratings at which the batteries hold the feeder, or all they have.

    The search is for the share that is spared: `net = net + own discharge - rating * (1 - spared)`.
    """
    callable_kw = np.minimum(means.callable_kw, wishes.given_kw)
    able = wishes.follows & (callable_kw > wishes.discharge_kw + TRACE_KW)
    if not able.any():
        return np.zeros(len(able))
    rating_kw = np.where(able, means.battery_kw, 1.0)
    own_kw, most_kw = wishes.discharge_kw * able, callable_kw * able
    trial = Trial(street, wishes.homes, False, net_kw + own_kw - rating_kw, rating_kw, phases)
    spared = _shared(trial, 1.0, 1 - most_kw / rating_kw, 1 - own_kw / rating_kw, able)
    discharge_kw = np.nan_to_num(rating_kw * (1 - spared))
    return np.where(discharge_kw > own_kw + TRACE_KW, discharge_kw, 0.0)


def _export_limits(
    trial: Trial, wishes: Wishes, means: Means, surplus_kw: Floats, called_kw: Floats
) -> tuple[Floats, Floats]:
    """The limits, and each home's export within them, which is below 0 where it imports."""
    sudden_kw = surplus_kw + wishes.sudden_pv_kw
    limited = wishes.follows & (wishes.homes.pv_kw + wishes.sudden_pv_kw + means.feed_kw > 0)
    sure_kw = np.minimum(surplus_kw, np.maximum(wishes.stuck_export_kw, called_kw))
    sure_kw = np.where(limited, sure_kw, surplus_kw)
    level_kw = _shared(trial, -1.0, sure_kw, surplus_kw, limited)
    safe_kw = _shared(trial, -1.0, sure_kw, sudden_kw, limited)
    clear_kw = _CLEAR_SHARE * largest(np.maximum(surplus_kw[limited], 0.0)) + _CLEAR_KW
    limit_kw = np.maximum(np.maximum(safe_kw, 0.0), np.fmin(level_kw, clear_kw))
    return limit_kw, np.maximum(np.fmin(surplus_kw, limit_kw), sure_kw)
