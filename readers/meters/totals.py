"""Finding the parts that hold cumulative registers, and replacing them by their differences."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from datetime import timedelta
from zoneinfo import ZoneInfo

import numpy as np

from fairfeeder.core.messages import listed_in_quotes
from fairfeeder.readers.meters.registers import RegisterVerdict, difference, judge, stands_high
from fairfeeder.readers.meters.survey import gather, sampled
from fairfeeder.readers.series.parts import Channel, ComputedPart, Origin, Part, part_of
from fairfeeder.readers.series.request import SeriesRequest
from fairfeeder.readers.series.units import Unit
from fairfeeder.readers.tables import limits
from fairfeeder.readers.timegrid import MINUTE, delivery_days, moment_at

_AT_A_GRID_METER = ("import", "export", "net")
_KWH = Unit("kWh", "energy", 1.0)


@dataclass
class Remarks:
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    cumulative: list[str] = field(default_factory=list)
    """The labels of the channels that are."""


def holds_registers(parts: Sequence[Part]) -> bool:
    return any(chosen.any() for chosen in _cumulative_columns(parts)[0])


def differenced(
    name: str, parts: Sequence[Part], request: SeriesRequest, remarks: Remarks
) -> list[Part]:
    """The parts, with those that hold cumulative registers as energies on the site's grid."""
    chosen, by_values = _cumulative_columns(parts)
    kept, registers = [], defaultdict(list)
    for part, columns in zip(parts, chosen, strict=True):
        if columns.any():
            channel = replace(
                part.origin.channel, said="import" * (part.origin.channel.said == "import")
            )
            registers[channel].append(part_of(part, columns))
            remarks.cumulative.append(part.origin.label)
        if not columns.all():
            kept.append(part_of(part, ~columns) if columns.any() else part)
    if by_values and request.quantity != "grid":
        remarks.warnings.append(
            f"{name}: the values only ever rise, as a meter's register does, so their differences "
            "were taken. Set `cumulative` to true to confirm that, or to false."
        )
    return kept + [
        _on_grid(name, each, group, request, remarks) for each, group in registers.items()
    ]


def _cumulative_columns(parts: Sequence[Part]) -> tuple[list[np.ndarray], bool]:
    """For each part, by column; and whether any is taken to be so by its values alone."""
    groups: dict[tuple[Channel, str], list[Part]] = defaultdict(list)
    for part in parts:
        if part.unit.kind == "energy" and part.origin.cumulative is None:
            groups[part.origin.channel, part.origin.label].append(part)
    verdicts: dict[tuple[Channel, str, int], RegisterVerdict] = {}
    for (channel, label), group in groups.items():
        sounds, is_signed = group[0].origin.sounds_cumulative, channel.flow == "net"
        for target, points in sampled(group, at_stamps=True).items():
            verdicts[channel, label, target] = judge(
                points.seconds, points.values, sounds, is_signed
            )
            if channel.flow in _AT_A_GRID_METER and stands_high(points.seconds, points.values):
                verdicts[channel, label, target] = RegisterVerdict.LIKELY_CUMULATIVE

    def of(part: Part) -> np.ndarray:
        key = part.origin.channel, part.origin.label
        return np.array([verdicts.get((*key, target), 0) for target in part.targets.tolist()])

    # A register that stands still, as an export may, is what the others in its file are.
    own = [of(part) for part in parts]
    votes: dict[str, int] = defaultdict(int)
    for part, found in zip(parts, own, strict=True):
        votes[part.name] += int(found[found != RegisterVerdict.OPEN].sum())
    # So is a meter that stands still, among others whose files have the same header.
    alike: dict[tuple[Channel, str], int] = defaultdict(int)
    for (channel, label, _), verdict in verdicts.items():
        alike[channel, label] += int(verdict) * (abs(verdict) == RegisterVerdict.CUMULATIVE)
    chosen, by_values = [], False
    for part, found in zip(parts, own, strict=True):
        if part.unit.kind != "energy" or part.origin.cumulative is not None:
            chosen.append(np.full(len(found), bool(part.origin.cumulative)))
            continue
        vote = votes[part.name] or alike[part.origin.channel, part.origin.label]
        is_sure = np.abs(found) == RegisterVerdict.CUMULATIVE
        chosen.append(np.where(is_sure, found > 0, vote > 0))
        by_values |= bool(chosen[-1].any()) and not part.origin.sounds_cumulative
    return chosen, by_values


def _on_grid(
    name: str, channel: Channel, parts: list[Part], request: SeriesRequest, remarks: Remarks
) -> Part:
    meters, problems = gather(parts, at_stamps=True)
    remarks.warnings += [f"{problem} The register was read across it." for problem in problems[:3]]
    zone = ZoneInfo(request.timezone)
    until: dict[int, int] = defaultdict(int)
    for part in parts:
        for target in part.targets.tolist() if part.origin.unchanged_until else ():
            until[target] = max(until[target], part.origin.unchanged_until or 0)
    first = min(int(part.starts[0]) for part in parts)
    last = max(*(int(part.ends.max()) for part in parts), *until.values(), first)
    days = (moment_at(second).astimezone(zone).date() for second in (first, last))
    edges = delivery_days(
        next(days), next(days) + timedelta(1), request.timezone, request.site_seconds // MINUTE
    ).edges
    targets = np.array(sorted([at for at in meters if len(meters[at].seconds)] or meters))
    limits.check_bytes(name, 9 * len(edges) * len(targets))
    values = np.full((len(edges) - 1, len(targets)), np.nan)
    estimated = np.zeros(values.shape, bool)
    events: dict[str, list[str]] = defaultdict(list)
    for column, target in enumerate(targets.tolist()):
        points = meters[target]
        seconds, kwh, flagged = points.seconds, points.values, points.estimated
        if not len(seconds):
            continue
        if until[target] > seconds[-1]:
            seconds = np.append(seconds, until[target])
            kwh, flagged = np.append(kwh, kwh[-1]), np.append(flagged, False)
        found = difference(seconds, kwh, flagged, edges, request.timezone, channel.flow == "net")
        values[:, column], estimated[:, column] = found.kwh, found.estimated
        happened = {
            "start again every day": found.is_daily,
            "drop out or spike at times, and were read across that": found.dropouts,
            "were reset or replaced": found.resets,
            _IN_CONFLICT: points.conflicts,
        }
        for event in filter(happened.get, happened):
            events[event].append(request.households[target])
    for event, who in events.items():
        kind = remarks.warnings if event == _IN_CONFLICT else remarks.notes
        kind.append(f"{name}: the registers of {listed_in_quotes(who)} {event}.")
    known = np.flatnonzero(~np.isnan(values).all(axis=1))
    span = slice(int(known[0]), int(known[-1]) + 1) if len(known) else slice(0, 1)
    origin = Origin(
        channel,
        parts[0].origin.label,
        cumulative=True,
        delivery=max(p.origin.delivery for p in parts),
    )
    starts, ends = edges[:-1][span], edges[1:][span]
    return ComputedPart(
        name, starts, ends, targets, _KWH, values[span], estimated[span], origin=origin
    )


_IN_CONFLICT = "have two different values for one moment, which were both left out"
