"""Recognising a household that was renamed in every file, so that it is not billed twice."""

from datetime import date, timedelta

import numpy as np

from fairfeeder.core.arrays import Bools, Floats
from fairfeeder.flows.billing.readings import net_kw, recall_readings
from fairfeeder.flows.homes.sources import open_sources
from fairfeeder.flows.site.inputs import pull_readings
from fairfeeder.flows.site.loading import Site
from fairfeeder.flows.stored.recall import recall_roster
from fairfeeder.forecasts.households import Roster
from fairfeeder.forecasts.sources.links import meter_ids
from fairfeeder.readers.tables.names import fold
from fairfeeder.storage.in_force import day_ahead_in_force, settlement_in_force

_SAME_KW = 1e-6
_DAYS_SEARCHED = 35


def renamed_meters(site: Site, members: Roster, in_file: Roster, day: date) -> dict[str, str]:
    """By old name, the meter of each member that now stands under another name in all files.

    Such a member looks like one who was removed, beside a newcomer with no `from` day. They are one
    if their readings are the same, or if nothing tells and they are at the same bus.
    """
    listed = {fold(name) for name in in_file.households}
    taken = {key for link in in_file.meters for key in meter_ids(link.meter)}
    gone = [
        at
        for at, name in enumerate(members.households)
        if fold(name) not in listed and not meter_ids(members.meter[at]) & taken
    ]
    dated = {fold(in_file.households[link.household]) for link in in_file.meters if link.first_day}
    planned = day_ahead_in_force(site.store, day)
    known = set(map(fold, recall_roster(planned).households)) if planned else set()
    new = [at for at, name in enumerate(members.households) if fold(name) in listed - dated - known]
    if not gone or not new:
        return {}
    likeness, is_read = _likeness(site, members, gone, new, day)
    bus = [members.aggregators[at].bus.casefold() for at in members.aggregator]
    # Two meters that are both read today, and differ, are two. So are two that never overlap.
    unknown = np.isnan(likeness) & ~is_read[gone, None] & is_read[new]
    score = np.where(unknown, 0.5 * np.equal.outer(np.take(bus, gone), np.take(bus, new)), likeness)
    from scipy.optimize import linear_sum_assignment  # Slow to import, and seldom needed.

    pairs = zip(*linear_sum_assignment(np.nan_to_num(score), maximize=True), strict=True)
    return {
        members.households[gone[a]]: members.meter[new[b]] for a, b in pairs if score[a, b] >= 0.5
    }


def _likeness(
    site: Site, members: Roster, gone: list[int], new: list[int], day: date
) -> tuple[Floats, Bools]:
    """Gone by new: the share of equal readings, on the last day on which both have some, or NaN.
    Also gives who has any reading of `day` in the files."""
    sources, likeness = open_sources(site, members), np.full((len(gone), len(new)), np.nan)
    is_read = None
    for back in range(_DAYS_SEARCHED):
        period = site.period(day - timedelta(back))
        bills = settlement_in_force(site.store, day - timedelta(back))
        if back and not bills:
            continue
        now = then = net_kw(pull_readings(sources, period, period.end))
        is_read = np.any(~np.isnan(now), axis=0) if is_read is None else is_read
        if bills and bills.record.interval_minutes == period.minutes:
            billed = net_kw(recall_readings(bills, members, period))
            then = np.where(np.isnan(now), billed, now)
        old, young = then[:, gone, None], now[:, None, new]
        telling = np.abs(old) + np.abs(young) > _SAME_KW
        same = (telling & (np.abs(old - young) <= _SAME_KW)).sum(axis=0)
        count = telling.sum(axis=0)
        likeness = np.where(np.isnan(likeness) & (count > 0), same / np.maximum(count, 1), likeness)
        if not np.isnan(likeness).any():
            break
    assert is_read is not None
    return likeness, is_read
