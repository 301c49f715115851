"""The rules that hold for every source that has a time series behind it."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from datetime import datetime
from functools import cached_property

import numpy as np

from fairfeeder.core.arrays import Bools, Floats
from fairfeeder.core.errors import InputError, Problem
from fairfeeder.core.messages import listed_in_quotes
from fairfeeder.forecasts.interface import Reading, SourceUnavailableError
from fairfeeder.forecasts.sources.base import SiteSource
from fairfeeder.forecasts.sources.download import Answer, with_retries
from fairfeeder.forecasts.sources.plausibility import implausible
from fairfeeder.readers.series.parts import Part
from fairfeeder.readers.series.resample import SHOWN_FAULTS, Resampled, resample, touches
from fairfeeder.readers.timegrid import MINUTE, Period, local_label, moment_at

# An idle inverter draws tens of watts; a large one, a percent or so of its size.
_STANDBY_KW = 0.1
_STANDBY_SHARE = 0.02
_SHOWN_GAPS = 10


@dataclass(frozen=True)
class Series:
    name: str
    parts: list[Part]
    understood: dict[str, str]
    provenance: dict[str, str]
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    @cached_property
    def span(self) -> tuple[int, int]:
        first = min(int(part.starts[0]) for part in self.parts)
        return first, max(int(part.ends.max()) for part in self.parts)

    @cached_property
    def resolution(self) -> str:
        lengths = np.unique(np.concatenate([part.ends - part.starts for part in self.parts]))
        return ", ".join(f"{length / MINUTE:g}" for length in lengths[:4]) + " minutes"

    @cached_property
    def targets(self) -> np.ndarray:
        return np.unique(np.concatenate([part.targets for part in self.parts]))


class NoDataError(InputError):
    """There is no file yet, or nothing in it."""


class SeriesSource(SiteSource):
    is_remote = True
    """Whether what is missing now may be published later."""

    @abstractmethod
    def series(self, period: Period) -> Series:
        """The data for the period, in one attempt."""

    def read(self, period: Period, as_of: datetime) -> Reading:
        due = period.ended_by(as_of) if self.role.is_measurement else len(period)

        def attempt() -> Reading:
            return self._answer(self.series(period), period, due, as_of)

        try:
            return self._patiently(attempt)
        except (NoDataError, SourceUnavailableError) as error:
            if not self.role.is_measurement:
                raise
            return self.role.nothing(period, f"There are no {self.role.quantity} readings. {error}")

    def _patiently(self, attempt: Callable[[], Answer]) -> Answer:
        return with_retries(self.role, attempt) if self.is_remote else attempt()

    @cached_property
    def _floors(self) -> Floats:
        if self.role.quantity == "price":
            return np.array([-np.inf])
        if self.role.quantity == "demand":
            return np.zeros(len(self.role.households))
        return -np.fmax(_STANDBY_KW, _STANDBY_SHARE * self.role.context.roster.pv_kwp)

    def _resample(self, series: Series, period: Period, known_until: float = np.inf) -> Resampled:
        gap = self.role.settings.max_gap_minutes * MINUTE
        return resample(series.parts, period, self._floors, gap, known_until)

    def _absent(self, series: Series) -> Bools:
        absent = np.ones(len(self._floors), bool)
        absent[series.targets] = False
        return absent

    def _answer(self, series: Series, period: Period, due: int, as_of: datetime) -> Reading:
        """`due` is the number of intervals that can have values by now."""
        role = self.role
        known_until = as_of.timestamp() if role.is_measurement else np.inf
        found = self._resample(series, period[:due], known_until)
        values, absent = found.values, self._absent(series)
        assert found.gaps is not None
        gaps = found.gaps & ~absent
        problems, warnings = self._coverage(series, absent)
        lacks_households = bool(problems)
        problems += self._faults(series, found)
        summary = self._gap_summary(np.any(gaps, axis=1), np.any(gaps, axis=0), period)
        if role.quantity == "pv" and absent.any():
            expected = role.is_measurement & (role.context.roster.pv_kwp > 0)
            values[:, absent & ~expected] = 0.0

        if role.is_measurement:
            warnings += [f"{problem} It counts as missing." for problem in problems]
            if summary:
                warnings.append(f"{series.name}: {summary}.")
            if due < len(period):
                values = np.vstack([values, np.full((len(period) - due, len(absent)), np.nan)])
        elif problems or summary:
            missing = self._gap_problems(series, gaps, absent, period)
            if self.is_remote and not problems:
                named = " ".join(f"{problem.place}: {problem.message}" for problem in missing[:3])
                raise SourceUnavailableError(
                    f"{series.name} has not published all of the {role.quantity} yet. {named}"
                )
            hints = self._hints(series) if missing or lacks_households else []
            raise InputError([*problems, *missing, *hints])
        return self._reading(series, period, values, found, summary, warnings)

    def _reading(
        self,
        series: Series,
        period: Period,
        values: Floats,
        found: Resampled,
        gaps: str,
        warnings: list[str],
    ) -> Reading:
        zone, notes = period.timezone, list(series.notes)
        if found.first_filled:
            moment, column = found.first_filled
            whose = (
                f" for {listed_in_quotes(self.role.households[column:][:1])}"
                if self.role.households
                else ""
            )
            warnings.append(
                f"{series.name}: filled gaps by interpolation. Values filled: {found.filled:,}, "
                f"the first at {local_label(moment, zone)}{whose}."
            )
        if found.clipped:
            notes.append(
                f"{series.name}: slightly negative PV values clipped to 0: {found.clipped:,}."
            )
        if doubt := implausible(values, period, series.parts[0].unit, self.role):
            warnings.append(f"{series.name}: {doubt}")
        first, last = series.span
        understood = {
            **series.understood,
            "resolution": series.resolution,
            "span": f"{local_label(first, zone)} to {local_label(last, zone)}",
            "gaps": gaps or "none",
            **({"filled": f"{found.filled:,} values"} if found.filled else {}),
        }
        return Reading(
            period,
            values if self.role.households else values[:, 0],
            tuple(notes),
            (*series.warnings, *warnings),
            understood,
            {"source": self.role.settings.source, **series.provenance},
            known_in_advance=not self.role.is_measurement,
            span=(moment_at(first), moment_at(last)),
            absent=self._absent(series) if self.role.households else None,
        )

    def _coverage(self, series: Series, absent: Bools) -> tuple[list[Problem], list[str]]:
        """What follows from households that the series lacks altogether."""
        role = self.role
        if role.quantity == "pv":
            absent = absent & (role.context.roster.pv_kwp > 0)
        if not absent.any():
            return [], []
        message = f"There is no {role.quantity} for {self._names(absent)}"
        if role.quantity == "pv":
            return [], [f"{series.name}: {message}, though they have a pv_kwp."]
        if role.is_measurement:
            return [], [f"{series.name}: {message}."]
        return [Problem(series.name, "", f"{message}.", "Give values for every household.")], []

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
        problems, warnings = self._coverage(series, absent)
        size = min(max(96, 1_000_000 // len(absent)), 50_000)
        total = self._resample(series, whole[:size])
        lacking, intervals = np.zeros(len(absent), bool), np.zeros(len(whole), bool)
        for start in range(0, len(whole), size):
            piece = whole[start : start + size]
            if not touches(series.parts, piece):
                lacking, intervals[start : start + size] = ~absent, True
                continue
            found = self._resample(series, piece) if start else total
            assert found.gaps is not None
            gaps = found.gaps & ~absent
            lacking |= gaps.any(axis=0)
            intervals[start : start + size] = gaps.any(axis=1)
            if start:
                total.problems = [*total.problems, *found.problems][:SHOWN_FAULTS]
                total.fault_count += found.fault_count
                total.clipped += found.clipped
                total.filled += found.filled
                total.first_filled = total.first_filled or found.first_filled
        hints = self._hints(series) if problems else []
        if problems := problems + self._faults(series, total):
            raise InputError(problems + hints)
        summary = self._gap_summary(intervals, lacking, whole)
        if summary:
            warnings.append(f"{series.name}: {summary}.")
        return self._reading(series, whole[:size], total.values, total, summary, warnings)
