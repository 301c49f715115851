"""Who is billed for a day: those who were planned for, amended by the households file."""

from collections.abc import Mapping
from dataclasses import dataclass
from datetime import date
from typing import Any

import numpy as np
from scipy.sparse import coo_array, csgraph

from fairfeeder.core.messages import listed
from fairfeeder.feeders.model import Feeder
from fairfeeder.flows.billing.day import Placement
from fairfeeder.flows.site.market import Market
from fairfeeder.flows.stored.recall import with_listed_meters
from fairfeeder.forecasts.households import Aggregator, Roster, natural_order
from fairfeeder.forecasts.sources.links import meter_ids
from fairfeeder.readers.tables.names import fold
from fairfeeder.storage.tables import ROSTER_NUMBERS

_SHORTEST_BRANCH_OHM = 1e-9


@dataclass(frozen=True)
class _Member:
    """One household of a roster."""

    roster: Roster
    at: int

    @property
    def name(self) -> str:
        return self.roster.households[self.at]

    @property
    def aggregator(self) -> Aggregator:
        return self.roster.aggregators[self.roster.aggregator[self.at]]

    @property
    def meter(self) -> str:
        return self.roster.meter[self.at]


def _by_name(roster: Roster | None) -> dict[str, _Member]:
    if roster is None:
        return {}
    return {fold(name): _Member(roster, at) for at, name in enumerate(roster.households)}


def members_of(
    day: date,
    planned: Roster,
    billed: Roster | None,
    in_file: Roster | None,
    renamed: Mapping[str, str] | None = None,
) -> Roster:
    """The day's members, from its plan, its earlier bills and the households file as it is now.

    Only dates in the file take a household off a day. One whose row was removed, renamed or
    edited stays where it was, so that tidying the file changes no old bill. `renamed` gives the
    meters of those that the meter files now know by another name.
    """
    was_planned = _by_name(planned)
    known, listed_now = _by_name(billed) | was_planned, _by_name(in_file)
    today = _by_name(in_file.on(day) if in_file else None)
    meters = {key: each.meter for key, each in (known | _by_name(billed)).items()}
    meters |= {fold(name): meter for name, meter in (renamed or {}).items()}
    members = {key: each for key, each in known.items() if key in today or key not in listed_now}
    unlisted = {id_: key for key in members.keys() - listed_now for id_ in meter_ids(meters[key])}
    dated = {fold(link.meter) for link in (in_file.meters if in_file else ()) if link.first_day}
    for key, each in today.items():
        holders = {unlisted[id_] for id_ in meter_ids(each.meter) if id_ in unlisted}
        if holders and key not in was_planned and fold(each.meter) not in dated:
            members.pop(key, None)
            continue
        for holder in holders:
            members.pop(holder, None)
        members.setdefault(key, each)
        meters[key] = each.meter
    chosen = sorted(members.values(), key=lambda each: natural_order(each.name))
    aggregators = {each.aggregator.name: each.aggregator for each in chosen}
    aggregators |= {each.name: each for each in planned.aggregators}
    position = {name: at for at, name in enumerate(aggregators)}
    numbers: dict[str, Any] = {
        name: np.array([getattr(each.roster, name)[each.at] for each in chosen])
        for name in ROSTER_NUMBERS
    }
    roster = Roster(
        file=(in_file or planned).file,
        households=tuple(each.name for each in chosen),
        places=tuple(each.roster.places[each.at] for each in chosen),
        aggregator=np.array([position[each.aggregator.name] for each in chosen]),
        aggregators=tuple(aggregators.values()),
        meter=tuple(meters[fold(each.name)] for each in chosen),
        **numbers,
    )
    return with_listed_meters(roster, in_file, day)


def former_names(planned: Roster, in_file: Roster, day: date) -> dict[str, str]:
    """By the name that the file gives it now: each planned household that has kept its meter."""
    members = members_of(day, planned, None, in_file)
    holders = {meter_ids(each.meter): key for key, each in _by_name(members).items()}
    today = _by_name(in_file.on(day))
    found = {key: holders.get(meter_ids(each.meter), key) for key, each in today.items()}
    return {key: former for key, former in found.items() if former != key}


def place(market: Market, planned: Market) -> Placement:
    """An aggregator that no plan has a price for takes that of the nearest one that has."""
    households = {name: at for at, name in enumerate(planned.roster.households)}
    priced = {name: at for at, name in enumerate(planned.aggregators)}
    paying = [
        priced[each.name] if each.name in priced else _nearest(each, planned)
        for each in market.roster.aggregators
    ]
    return Placement(
        np.array([households.get(name, -1) for name in market.roster.households]),
        np.array(paying)[market.roster.aggregator],
    )


def _nearest(new: Aggregator, planned: Market) -> int:
    """By the impedance between their buses, and at one bus by having the same phase."""
    feeder = planned.feeder
    bus, phase = feeder.locate(new.bus, new.phase)
    ohms = _ohms_from(feeder, bus)
    places = [feeder.locate(each.bus, each.phase) for each in planned.roster.aggregators]
    return min(range(len(places)), key=lambda at: (ohms[places[at][0]], places[at][1] != phase))


def _ohms_from(feeder: Feeder, bus: str) -> dict[str, float]:
    index = {name: at for at, name in enumerate(feeder.buses)}
    links = {(index[each.from_bus], index[each.to_bus]) for each in feeder.branches}
    tails, heads = np.array(sorted(links), int).reshape(-1, 2).T
    depth = np.array([each.distance_ohm for each in feeder.buses.values()])
    lengths = np.fmax(np.abs(depth[tails] - depth[heads]), _SHORTEST_BRANCH_OHM)
    graph = coo_array((lengths, (tails, heads)), shape=(len(index), len(index))).tocsr()
    ohms = csgraph.dijkstra(graph, directed=False, indices=index[bus])
    return dict(zip(index, ohms.tolist(), strict=True))


def membership_notes(
    market: Market, planned: Market, placement: Placement, in_file: Roster | None, day: date
) -> list[str]:
    """How the households that are billed differ from those of the plan, or of the file."""
    roster, notes = market.roster, []
    members, today = _by_name(roster), _by_name(in_file.on(day) if in_file else None)
    joined = [each for each in members.values() if placement.household[each.at] < 0]
    if joined:
        notes.append(
            "Members that the day was planned without pay the published prices for their readings: "
            f"{listed(each.name for each in joined)}. If one joined later, give it a `from` day."
        )
    if borrowing := [
        f"{each.name} those of {planned.aggregators[placement.aggregator[each.at]]}"
        for each in joined
        if each.aggregator.name not in planned.aggregators
    ]:
        notes.append(
            "No prices were published for their aggregators, so they pay the nearest one's: "
            f"{listed(borrowing)}."
        )
    if left := [name for name in planned.roster.households if fold(name) not in members]:
        notes.append(f"Planned for, but no member on this day, and not billed: {listed(left)}.")
    stayed = [
        each.name
        for key, each in members.items()
        if key not in today or _connection(today[key]) != _connection(each)
    ]
    if in_file and stayed:
        notes.append(
            f"Households removed or moved since this day was planned are billed where they were: "
            f"{listed(stayed)}. To end a membership, keep its row and give it an `until` day."
        )
    return notes


def _connection(member: _Member) -> tuple[str, str]:
    return member.aggregator.name, member.aggregator.bus.casefold()
