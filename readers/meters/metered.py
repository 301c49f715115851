"""A source's parts as one series for each meter and flow: registers and phases added up."""

import math
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from fairfeeder.core.arrays import Bools, Floats
from fairfeeder.core.messages import listed_in_quotes
from fairfeeder.readers.meters import flows
from fairfeeder.readers.meters.doubts import doubts
from fairfeeder.readers.meters.survey import Points, gather, sampled
from fairfeeder.readers.meters.totals import Remarks, differenced
from fairfeeder.readers.series.meanings import PHASES
from fairfeeder.readers.series.parts import Part
from fairfeeder.readers.series.request import SeriesRequest
from fairfeeder.readers.series.resample import Resampled, ResamplingRules, resample
from fairfeeder.readers.timegrid import DAY, MINUTE, Period

_FINEST_MINUTES = 5
_FILES_OF_A_METER = 12
_SAMPLE_CELLS = 500_000
_FIRST_ROWS = 200
_NAMES = {"net": "signed net flow", "pv": "PV"}


@dataclass
class _Channel:
    """One register of one flow. The arrays are by meter."""

    parts: list[Part]
    has: Bools
    is_sparse: Bools
    """Whether it is written only while something flows, as a tariff's rows are."""
    since: Floats
    """Before this moment the meter did not have it, as it has no export before its PV."""

    def excused(self, period: Period) -> Bools:
        """Intervals by meters: where no value means 0."""
        excused: Bools = self.is_sparse | ~self.has | (period.edges[1:, None] <= self.since)
        return excused


@dataclass
class Metered:
    parts: list[Part]
    count: int
    """Of meters."""
    is_grid: bool = False
    remarks: Remarks = field(default_factory=Remarks)

    def __post_init__(self) -> None:
        # By meter, as `survey` finds: only the direction that flows is written; and the export's
        # tariffs take turns, but one of them is always written.
        self._directions_take_turns: Bools = np.zeros(self.count, bool)
        self._has_export_tariffs: Bools = np.zeros(self.count, bool)

    @cached_property
    def channels(self) -> dict[tuple[str, str], _Channel]:
        """By flow and register."""
        groups: dict[tuple[str, str], list[Part]] = defaultdict(list)
        for part in self.parts:
            groups[_key(part)].append(part)
        never = np.full(self.count, -np.inf)
        return {
            key: _Channel(
                group, flows.having(group, self.count), np.zeros(self.count, bool), never.copy()
            )
            for key, group in groups.items()
        }

    def has(self, *flow_names: str) -> Bools:
        """By meter: whether it has one of these flows, or with none named, any."""
        return flows.having(
            flows.with_flow(self.parts, *flow_names) if flow_names else self.parts, self.count
        )

    def describe(self) -> dict[str, str]:
        """What each channel was taken for."""
        labels: dict[str, dict[str, None]] = defaultdict(dict)
        for part in self.parts:
            labels[part.origin.channel.flow][part.origin.label or "the only values"] = None
        if not self.is_grid and len(self.channels) == 1:
            labels.clear()
        registers = Counter(flow for flow, register in self.channels if register)
        facts = {
            _NAMES.get(flow, flow): listed_in_quotes(names, 8)
            + ", added up" * (registers[flow] > 1)
            for flow, names in labels.items()
        }
        if self.remarks.cumulative:
            names = dict.fromkeys(label or "the only values" for label in self.remarks.cumulative)
            facts["cumulative"] = f"{listed_in_quotes(names, 8)}, of which differences are taken"
        return facts

    def resample(self, period: Period, rules: ResamplingRules) -> Resampled:
        """By meter. At a grid meter the values are the net flow, and `flows` has the rest."""
        if not self.is_grid and len(self.channels) == 1:
            return resample(self.parts, period, rules)
        # Registers take turns, and net flows change sign, within the site's intervals.
        share = period.minutes // self._finest_minutes(period.minutes)
        fine = replace(period, count=len(period) * share, minutes=period.minutes // share)
        found = (
            self._of_grid(fine, rules)
            if self.is_grid
            else self._flow(self.parts[0].origin.channel.flow, fine, rules)
        )
        return found.averaged(share)

    @cached_property
    def _lengths(self) -> set[int]:
        return {int((part.ends - part.starts).min()) // MINUTE for part in self.parts}

    def _finest_minutes(self, minutes: int) -> int:
        is_needed = any(
            flow == "net" or each.is_sparse.any() for (flow, _), each in self.channels.items()
        )
        return max(math.gcd(minutes, *self._lengths), _FINEST_MINUTES) if is_needed else minutes

    def _flow(self, flow: str, period: Period, rules: ResamplingRules) -> Resampled:
        """The whole where a file gives it, else the sum of the tariffs, else that of the phases."""
        own = {register: each for (name, register), each in self.channels.items() if name == flow}
        families = (
            [each for register, each in own.items() if not register],
            [each for register, each in own.items() if register and register not in PHASES],
            [each for register, each in own.items() if register in PHASES],
        )
        found = Resampled.nothing(len(period), self.count)
        for family in filter(None, families):
            terms = [
                resample(each.parts, period, replace(rules, fillable=~each.is_sparse))
                for each in family
            ]
            found = found.or_else(
                Resampled.summed(terms, [each.excused(period) for each in family])
            )
        return found

    def _excused(self, flow: str, period: Period) -> Bools:
        own = [each.excused(period) for (name, _), each in self.channels.items() if name == flow]
        return np.logical_and.reduce([np.ones((len(period), self.count), bool), *own])

    def _of_grid(self, period: Period, rules: ResamplingRules) -> Resampled:
        unsigned = replace(rules, floors=np.zeros(self.count))
        net = self._flow("net", period, replace(rules, floors=np.full(self.count, -np.inf)))
        imports = self._flow("import", period, unsigned)
        exports = self._flow("export", period, unsigned)
        has_net = ~np.isnan(net.values) & np.isnan(imports.values)
        surplus = np.where(has_net, np.maximum(-net.values, 0), 0)
        imports = imports.or_else(replace(net, values=np.maximum(net.values, 0)))
        # Tariffs that take turns leave no interval without an import, but directions may.
        no_import = ~self.has("import", "net") | self._directions_take_turns
        excused = [np.broadcast_to(no_import, surplus.shape), self._excused("export", period)]
        excused[1] = excused[1] & (~self._has_export_tariffs | self._directions_take_turns)
        excused[1] |= surplus > 0
        found = Resampled.summed([imports, replace(exports, values=-exports.values)], excused)
        unknown = np.isnan(found.values)
        import_kw = np.where(unknown, np.nan, np.nan_to_num(imports.values))
        export_kw = np.where(unknown, np.nan, np.nan_to_num(exports.values) + surplus)
        found.values, found.flows = (
            import_kw - export_kw,
            {"import": import_kw, "export": export_kw},
        )
        assumed = np.isnan(exports.values) & (export_kw == 0)
        if assumed.any() and (blank := assumed & self._blank_exports(period)).any():
            found.flows["blank_export"] = blank.astype(float)
            found.count("blank_export", blank, period.edges)
        if self.has("pv").any():
            found.flows["pv"] = self._flow(
                "pv", period, replace(rules, sleeps_at_night=True)
            ).values
        return found

    @cached_property
    def _blank_spans(self) -> list[tuple[int, int, int]]:
        """The meter, start and end of each file whose export columns have no value at all."""
        spans, with_values = {}, set()
        for part in flows.with_flow(self.parts, "export"):
            is_blank = np.isnan(part.raw(0, min(len(part.starts), _FIRST_ROWS)).values).all(axis=0)
            if is_blank.any():
                is_blank = np.isnan(part.raw(0, len(part.starts)).values).all(axis=0)
            with_values |= {(part.name, at) for at in part.targets[~is_blank].tolist()}
            for at in part.targets[is_blank].tolist():
                spans[part.name, at] = at, int(part.starts[0]), int(part.ends[-1])
        return [span for key, span in spans.items() if key not in with_values]

    def _blank_exports(self, period: Period) -> Bools:
        blank, edges = np.zeros((len(period), self.count), bool), period.edges
        for meter, start, end in self._blank_spans:
            blank[(edges[1:] > start) & (edges[:-1] < end), meter] = True
        return blank

    def survey(self, shared: dict[tuple[str, str], Bools]) -> None:
        """Learn from the values when a channel that has none means 0."""
        samples = self._samples()
        exporting = {
            meter
            for meter, points in samples
            if any(flow == "export" and len(each.seconds) for (flow, _), each in points.items())
        }
        for meter, points in samples:
            exports = [each for (flow, _), each in points.items() if flow == "export"]
            imports = [each for (flow, _), each in points.items() if flow in ("import", "net")]
            for key, own in points.items():
                rivals = [
                    each for other, each in points.items() if other[0] == key[0] and other != key
                ]
                if rivals and key[1] not in PHASES and _take_turns([own], rivals):
                    self.channels[key].is_sparse[meter] = True
            # A column with nothing in it says nothing of how the meter's other files are written.
            is_blank = meter in exporting and not any(len(each.seconds) for each in exports)
            if not (imports and exports) or is_blank:
                continue
            has_zeros = any((each.values == 0).any() for each in exports)
            if _take_turns(exports, imports) and any(len(each.seconds) for each in exports):
                self._directions_take_turns[meter] = True
            if has_zeros and not self._directions_take_turns[meter]:
                self._has_export_tariffs[meter] |= any(
                    key[1]
                    for key in points
                    if key[0] == "export" and self.channels[key].is_sparse[meter]
                )
            elif _is_often_absent(exports, imports):
                for key in (key for key in points if key[0] == "export"):
                    self.channels[key].is_sparse[meter] = True
        first = np.full(self.count, np.inf)
        for part in self.parts:
            np.minimum.at(first, part.targets, part.starts[0])
        for key, channel in self.channels.items():
            if key[1] in PHASES or not (key[1] or key[0] == "export") or key not in shared:
                continue
            for meter, own in sampled(channel.parts).items():
                if shared[key][meter] and len(own.seconds) and own.seconds[0] >= first[meter] + DAY:
                    channel.since[meter] = own.seconds[0]

    def _samples(self) -> list[tuple[int, dict[tuple[str, str], Points]]]:
        """Each channel's first values, in some of each meter's files that have several."""
        files: dict[str, list[Part]] = defaultdict(list)
        for part in self.parts:
            if not part.origin.cumulative and part.origin.channel.flow != "pv":
                files[part.name].append(part)
        several = [parts for parts in files.values() if len(set(map(_key, parts))) > 1]
        seen: Counter[tuple[int, frozenset[tuple[str, str]]]] = Counter()
        found: list[tuple[int, dict[tuple[str, str], Points]]] = []
        for parts in sorted(several, key=lambda parts: -len(parts[0].starts)):
            kind = int(parts[0].targets[0]), frozenset(map(_key, parts))
            seen[kind] += 1
            if seen[kind] > _FILES_OF_A_METER:
                continue
            size = max(200, _SAMPLE_CELLS // sum(len(part.targets) for part in parts))
            until = min((int(p.starts[size]) for p in parts if len(p.starts) > size), default=2**62)
            by_meter: dict[int, dict[tuple[str, str], Points]] = defaultdict(dict)
            for key in kind[1]:
                own = [part for part in parts if _key(part) == key]
                for meter, points in gather(own, False, size)[0].items():
                    by_meter[meter][key] = points.before(until)
            found += by_meter.items()
        return found


def _key(part: Part) -> tuple[str, str]:
    return part.origin.channel.flow, part.origin.channel.register


def _moments(channels: Sequence[Points]) -> Floats:
    return np.unique(np.concatenate([each.seconds for each in channels]))


def _take_turns(own: Sequence[Points], others: Sequence[Points]) -> bool:
    mine, theirs = _moments(own), _moments(others)
    return len(np.intersect1d(mine, theirs)) <= 0.05 * min(len(mine), len(theirs))


def _is_often_absent(own: Sequence[Points], others: Sequence[Points]) -> bool:
    return (
        bool(np.isin(_moments(others), _moments(own)).mean() <= 0.8)
        if len(_moments(others))
        else False
    )


def assemble(name: str, parts: Sequence[Part], request: SeriesRequest) -> Metered:
    count, remarks = max(len(request.households), 1), Remarks()
    is_grid = request.quantity == "grid"
    if is_grid:
        parts = flows.settled(parts, count, remarks)
    by_file: dict[str, list[Part]] = defaultdict(list)
    for part in parts:
        by_file[part.name].append(part)
    shared: dict[tuple[str, str], Bools] = defaultdict(lambda: np.zeros(count, bool))
    for group in by_file.values():
        for part in group if len(set(map(_key, group))) > 1 else ():
            shared[_key(part)][part.targets] = True
    metered = Metered(differenced(name, parts, request, remarks), count, is_grid, remarks)
    if shared:
        metered.survey(shared)
    if is_grid:
        remarks.warnings += doubts(name, metered.parts, request)
    return metered
