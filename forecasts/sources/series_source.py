"""The rules that hold for every source that has a time series behind it."""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from datetime import datetime
from functools import cached_property

import numpy as np

from fairfeeder.core.arrays import Bools, Floats
from fairfeeder.core.errors import InputError, Problem
from fairfeeder.forecasts.interface import Reading, SourceUnavailableError
from fairfeeder.forecasts.members import MeterLink
from fairfeeder.forecasts.sources import events
from fairfeeder.forecasts.sources.auction import estimate_of_the_last_hour
from fairfeeder.forecasts.sources.base import SiteSource
from fairfeeder.forecasts.sources.download import with_retries
from fairfeeder.forecasts.sources.links import Links
from fairfeeder.forecasts.sources.plausibility import highest_plausible, implausible
from fairfeeder.readers.meters.flows import having
from fairfeeder.readers.meters.metered import Metered
from fairfeeder.readers.meters.registers import MOST_KW_OF_A_HOME
from fairfeeder.readers.series.parts import Part
from fairfeeder.readers.series.resample import ResamplingRules, resample, touches
from fairfeeder.readers.series.resampled import SHOWN_FAULTS, Resampled
from fairfeeder.readers.timegrid import DAY, MINUTE, Period, local_label, moment_at

# An idle inverter draws tens of watts; a large one, a percent or so of its size.
_STANDBY_KW = 0.1
_STANDBY_SHARE = 0.02
_BEYOND_A_RATING = 1.1
_SHOWN_GAPS = 10
_DAYS_THAT_SHOW_A_METER = 7


@dataclass(frozen=True)
class Series:
    name: str
    parts: list[Part]
    understood: dict[str, str]
    provenance: dict[str, str]
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    metered: Metered | None = None
    """The parts by flow and register, where they may have several."""
    left_out: list[Problem] = field(default_factory=list)
    """Why some of the files cannot be read."""
    is_final: bool = False
    """Whether it is from an archive, which will not gain what it lacks."""
    archived: Sequence[tuple[int, int]] = ()
    """The spans of files of which only some are among the parts."""

    @cached_property
    def span(self) -> tuple[int, int]:
        spans = [*self.archived, *((int(p.starts[0]), int(p.ends.max())) for p in self.parts)]
        return min(spans)[0], max(last for _, last in spans)

    @cached_property
    def resolution(self) -> str:
        lengths = np.unique(np.concatenate([part.ends - part.starts for part in self.parts]))
        return ", ".join(f"{length / MINUTE:g}" for length in lengths[:4]) + " minutes"

    @cached_property
    def targets(self) -> np.ndarray:
        return np.unique(np.concatenate([part.targets for part in self.parts]))


def _with_estimate(series: Series, estimate: Part, timezone: str) -> Series:
    since = local_label(int(estimate.starts[0]), timezone)
    warning = (
        f"{series.name}: the price from {since} to midnight belongs to the next day's auction, and "
        "is estimated at that of the hour before. A real-time check corrects it later."
    )
    return replace(
        series,
        parts=[*series.parts, estimate],
        metered=None,
        provenance={**series.provenance, "estimated from": since},
        warnings=[*series.warnings, warning],
    )


class NoDataError(InputError):
    """There is no file yet, or nothing in it."""


class SeriesSource(SiteSource):
    is_remote = True
    """Whether what is missing now may be published later."""

    @abstractmethod
    def _series_as_of(self, period: Period, as_of: datetime) -> Series:
        """The data for the period, in one attempt."""

    def read(self, period: Period, as_of: datetime) -> Reading:
        due = period.ended_by(as_of) if self.role.is_measurement else len(period)

        def attempt() -> Reading:
            return self._answer(self._series_as_of(period, as_of), period, due, as_of)

        try:
            return self._patiently(attempt)
        except (NoDataError, SourceUnavailableError) as error:
            if not self.role.is_measurement:
                raise
            return self.role.nothing(period, f"There are no {self.role.quantity} readings. {error}")

    def _patiently[Answer](self, attempt: Callable[[], Answer]) -> Answer:
        return with_retries(self.role, attempt) if self.is_remote else attempt()

    @cached_property
    def links(self) -> Links:
        names = self.role.households or ("",)
        own = [MeterLink(name, at) for at, name in enumerate(names)]
        return Links.of(names, own, self.role.context.timezone)

    @cached_property
    def _rules(self) -> ResamplingRules:
        role = self.role
        floors: Floats = np.zeros(len(self.links.names))
        if role.quantity == "price" or role.is_signed:
            floors -= np.inf
        elif role.quantity in ("pv", "grid"):
            sizes = role.context.roster.pv_kwp
            floors = self.links.by_name(-np.fmax(_STANDBY_KW, _STANDBY_SHARE * sizes))
        elif role.quantity == "demand" and role.is_measurement and role.context.feed_kw is not None:
            floors = self.links.by_name(-_BEYOND_A_RATING * role.context.feed_kw)
        return ResamplingRules(
            floors,
            role.settings.max_gap_minutes * MINUTE,
            clips=role.quantity != "demand",
            sleeps_at_night=role.quantity == "pv",
            may_omit_repeats=role.quantity == "price",
        )

    def _by_name(self, series: Series, period: Period, known_until: float = np.inf) -> Resampled:
        rules = replace(self._rules, known_until=known_until)
        if series.metered is None:
            return resample(series.parts, period, rules)
        return series.metered.resample(period, rules)

    def _resample(self, series: Series, period: Period, known_until: float = np.inf) -> Resampled:
        """By household. Its tallies are by name."""
        found = self._by_name(series, period, known_until)
        if self.role.is_measurement and self.role.households:
            self._drop_impossible(series, found, period, known_until)
        if found.estimated is not None:
            linked = True if self.links.is_direct else ~self.links.unlinked(period)
            found.count("estimated", found.estimated & linked, period.edges)
        found = self.links.follow(found, period, self._has_values(series))
        if not self.role.is_measurement and not self.links.is_direct:
            found.values[~self.links.members(period)] = 0.0
        return found

    def _drop_impossible(
        self, series: Series, found: Resampled, period: Period, known_until: float
    ) -> None:
        """Up to a home's fuses anything goes. Beyond them, the meter's other days decide."""
        stated = self.role.settings.max_kw
        arrays = [found.values, *found.flows.values()]
        limits: Floats | float = stated or MOST_KW_OF_A_HOME
        extremes = (np.fmax.reduce(a, axis=None, initial=0) for a in arrays)
        if max(*extremes, -np.fmin.reduce(found.values, axis=None, initial=0)) <= limits:
            return
        if stated is None:
            margin = _DAYS_THAT_SHOW_A_METER * DAY // period.seconds
            around = period.shifted(-margin, len(period) + 2 * margin)
            limits = highest_plausible(np.abs(self._by_name(series, around, known_until).values))
        if "pv" in found.flows:
            found.flows["pv"][found.flows["pv"] > limits] = np.nan
        sizes = np.fmax.reduce([np.abs(array) for array in arrays])
        if (impossible := sizes > limits).any():
            for array in arrays:
                array[impossible] = np.nan
            detail = f"{sizes[impossible][0]:,.0f} kW"
            found.count("impossible", impossible, period.edges, detail=detail)
            if found.estimated is not None:
                found.estimated &= ~impossible

    def _has_values(self, series: Series) -> Bools:
        """By name."""
        found = np.zeros(len(self.links.names), bool)
        found[series.targets] = True
        return found

    def _absent(self, series: Series) -> Bools:
        """By household. An export alone is no grid meter."""
        is_grid = series.metered is not None and series.metered.is_grid
        has = (
            series.metered.has("import", "net")
            if series.metered and is_grid
            else self._has_values(series)
        )
        return ~self.links.by_household(has)

    def _answer(self, series: Series, period: Period, due: int, as_of: datetime) -> Reading:
        """`due` is the number of intervals that can have values by now."""
        role = self.role
        known_until = as_of.timestamp() if role.is_measurement else np.inf
        is_auctioned = role.quantity == "price" and not role.is_measurement
        if is_auctioned and (estimate := estimate_of_the_last_hour(series.parts, period)):
            series = _with_estimate(series, estimate, period.timezone)
        found = self._resample(series, period[:due], known_until)
        absent = self._absent(series)
        gaps = found.gaps & ~absent
        problems, warnings = self._coverage(series, absent, period)
        lacks_households = bool(problems)
        problems += self._faults(series, found)
        summary = self._gap_summary(np.any(gaps, axis=1), np.any(gaps, axis=0), period)
        if role.quantity == "pv" and absent.any():
            expected = role.is_measurement & (role.context.roster.pv_kwp > 0)
            found.values[:, absent & ~expected] = 0.0
        for array in (found.values, *found.flows.values()) if found.flows else ():
            array[:, absent] = np.nan

        if role.is_measurement:
            warnings += [f"{problem} It counts as missing." for problem in problems]
            found = found.padded(len(period) - due)
        elif problems or summary:
            missing = self._gap_problems(series, gaps, absent, period)
            if self.is_remote and not problems and not series.is_final:
                named = " ".join(f"{problem.place}: {problem.message}" for problem in missing[:3])
                raise SourceUnavailableError(
                    f"{series.name} has not published all of the {role.quantity} yet. {named}"
                )
            hints = self._hints(series) if missing or lacks_households else []
            raise InputError([*problems, *missing, *hints])
        return self._reading(series, period, found, summary, warnings)

    def _reading(
        self, series: Series, period: Period, found: Resampled, gaps: str, warnings: list[str]
    ) -> Reading:
        role, zone, values = self.role, period.timezone, found.values
        names = self.links.names if role.households else ()
        notes, said = events.in_words(found.tallies, series.name, names, zone)
        of_gaps = [f"{series.name}: {gaps}."] if gaps else []
        warnings += [*of_gaps, *said.values()]
        warnings += [
            f"{series.name}: {text}" for text in implausible(values, period, series.parts[0], role)
        ]
        first, last = series.span
        filled = sum(found.tallies[e].count for e in ("filled", "held") if e in found.tallies)
        understood = {
            **series.understood,
            "resolution": series.resolution,
            "span": f"{local_label(first, zone)} to {local_label(last, zone)}",
            "gaps": gaps or "none",
            **({"filled": f"{filled:,} values"} if filled else {}),
        }
        imports = [part for part in series.parts if part.origin.channel.said == "import"]
        return Reading(
            period,
            values if role.households else values[:, 0],
            (*series.notes, *notes),
            (*series.warnings, *warnings),
            understood,
            {"source": role.settings.source, **series.provenance},
            known_in_advance=not role.is_measurement,
            span=(moment_at(first), moment_at(last)),
            absent=self._absent(series) if role.households else None,
            routine=(*of_gaps, *(said[event] for event in events.ROUTINE if event in said)),
            estimated=found.estimated,
            flows=found.flows,
            is_net=self.links.by_household(having(imports, len(names))) if imports else None,
        )

    def _coverage(
        self, series: Series, absent: Bools, period: Period
    ) -> tuple[list[Problem], list[str]]:
        """What follows from members that the series lacks altogether."""
        role = self.role
        if role.quantity == "pv":
            absent = absent & (role.context.roster.pv_kwp > 0)
        if absent.any() and not self.links.is_direct:
            absent = absent & self.links.members(period).any(axis=0)
        if not absent.any() or role.may_lack_households:
            return [], []
        what = "import" if role.quantity == "grid" else role.quantity
        message = f"There is no {what} for {self._names(absent)}"
        if role.quantity == "pv":
            return [], [f"{series.name}: {message}, though they have a pv_kwp."]
        if role.is_measurement:
            return [], [f"{series.name}: {message}."]
        return [Problem(series.name, "", f"{message}.", f"Give values for every {role.noun}.")], []

    @staticmethod
    def _faults(series: Series, found: Resampled) -> list[Problem]:
        if len(found.problems) < SHOWN_FAULTS or found.fault_count == len(found.problems):
            return found.problems
        message = f"In all, {found.fault_count:,} values cannot be used."
        return [*found.problems, Problem(series.name, "", message)]

    @staticmethod
    def _hints(series: Series) -> list[Problem]:
        """A row or a column that was left out may be the very one that is missing."""
        return [Problem("", "", warning) for warning in series.warnings]

    def _gap_summary(self, intervals: Bools, lacking: Bools, period: Period) -> str:
        if not intervals.any():
            return ""
        whose = f", for {self._names(lacking)}" if self.role.households else ""
        return (
            f"values are missing in {intervals.sum():,} of {len(intervals):,} intervals, "
            f"first at {period.label(int(intervals.argmax()))}{whose}"
        )

    def _gap_problems(
        self, series: Series, gaps: Bools, absent: Bools, period: Period
    ) -> list[Problem]:
        first, last = series.span
        zone = period.timezone
        covers = f"The data run from {local_label(first, zone)} to {local_label(last, zone)}."
        if last <= period.first_second or first >= period.edges[-1]:
            place = f"{period.label(0)} to {period.label(len(period))}"
            return [Problem(series.name, place, "This period is outside the data.", covers)]
        changes = np.flatnonzero(np.diff(gaps.any(axis=1), prepend=False, append=False))
        runs = changes.reshape(-1, 2).tolist()
        problems = []
        for start, stop in runs[:_SHOWN_GAPS]:
            lacking = np.any(gaps[start:stop], axis=0)
            whose = "" if (lacking | absent).all() else f" for {self._names(lacking)}"
            inside = first <= period.edges[start] and period.edges[stop] <= last
            problems.append(
                Problem(
                    series.name,
                    f"{period.label(start)} to {period.label(stop)}",
                    f"The {self.role.quantity} is missing{whose}.",
                    "Supply it, or let `max_gap_minutes` fill short gaps." if inside else covers,
                )
            )
        if len(runs) > _SHOWN_GAPS:
            problems.append(Problem(series.name, "", f"And {len(runs) - _SHOWN_GAPS} more gaps."))
        return problems

    def scan(self, series: Series, minutes: int) -> Reading:
        """Check all of the series, a piece at a time. The values are those of its first piece."""
        zone = self.role.context.timezone
        first, last = series.span
        whole = Period(first, max((last - first) // (minutes * MINUTE), 1), minutes, zone)
        absent = self._absent(series)
        problems, warnings = self._coverage(series, absent, whole)
        problems += series.left_out
        size = min(max(96, 1_000_000 // len(absent)), 50_000)
        total = self._resample(series, whole[:size])
        lacking, intervals = np.zeros(len(absent), bool), np.zeros(len(whole), bool)
        for start in range(0, len(whole), size):
            piece = whole[start : start + size]
            if not touches(series.parts, piece):
                lacking, intervals[start : start + size] = ~absent, True
                continue
            found = self._resample(series, piece) if start else total
            gaps = found.gaps & ~absent
            lacking |= gaps.any(axis=0)
            intervals[start : start + size] = gaps.any(axis=1)
            if start:
                total.take_remarks(found)
        hints = self._hints(series) if problems else []
        if problems := problems + self._faults(series, total):
            raise InputError(problems + hints)
        summary = self._gap_summary(intervals, lacking, whole)
        return self._reading(series, whole[:size], total, summary, warnings)
