"""A source of files: one `path`, or several, each with keys of its own."""

import hashlib
from contextlib import suppress
from dataclasses import replace
from datetime import datetime
from functools import cached_property, partial

import numpy as np

from fairfeeder.core.errors import InputError
from fairfeeder.forecasts.interface import Reading, SourceUnavailableError
from fairfeeder.forecasts.sources.base import Role
from fairfeeder.forecasts.sources.file_set import Content, FileSet, ParsedFile
from fairfeeder.forecasts.sources.links import Links
from fairfeeder.forecasts.sources.series_source import NoDataError, Series, SeriesSource
from fairfeeder.readers.meters.deliveries import delivery_order, without_superseded
from fairfeeder.readers.meters.metered import assemble
from fairfeeder.readers.series.parts import Part
from fairfeeder.readers.series.request import SeriesRequest
from fairfeeder.readers.series.resample import ResamplingRules
from fairfeeder.readers.tables import capped
from fairfeeder.readers.timegrid import DAY, MINUTE, Period

_MOST_STRANGERS = 1000
"""A table with more is a utility's, and they are other feeders' meters."""


class FileSource(SeriesSource):
    def __init__(self, role: Role) -> None:
        super().__init__(role)
        entries = role.settings.files or (role.settings,)
        self._sets = [FileSet(replace(role, settings=each), self.links.names) for each in entries]
        self.is_remote = any(each.is_remote for each in self._sets)
        self._shown = ", ".join(each.shown for each in self._sets)
        self._latest: tuple[object, Series] | None = None
        self._strangers: list[tuple[FileSet, ParsedFile]] = []

    def __reduce__(self) -> tuple[type, tuple[Role]]:
        return FileSource, (self.role,)  # Another process reads the files for itself.

    @cached_property
    def links(self) -> Links:
        role = self.role
        if role.names is not None or not role.households:
            return super().links
        roster = role.context.roster
        rows = roster.listing.memberships if roster.listing else ()
        return Links.of(role.households, roster.meters, role.context.timezone, rows)

    def series(self, period: Period) -> Series:
        return self._series(period.minutes, period)

    def _series_as_of(self, period: Period, as_of: datetime) -> Series:
        return self.series(period)

    def _answer(self, series: Series, period: Period, due: int, as_of: datetime) -> Reading:
        try:
            reading = super()._answer(series, period, due, as_of)
        except InputError, SourceUnavailableError:
            self._forget_downloads()
            raise
        if not self.role.is_measurement or not self.role.households:
            return reading
        return replace(reading, strangers_kwh=partial(self._strangers_kwh, series, period[:due]))

    def inspect(self, minutes: int, as_of: datetime) -> Reading:
        try:
            return self.scan(self._patiently(partial(self._series, minutes)), minutes)
        except (NoDataError, SourceUnavailableError) as error:
            if isinstance(error, NoDataError) and not self.role.is_measurement:
                raise
            described = self._described(minutes, as_of, {"file": self._shown})
            return replace(described, warnings=(str(error),))

    def fingerprint(self) -> str:
        try:
            found = self._patiently(partial(self._contents, self._request(60)))[0]
        except InputError, SourceUnavailableError:
            return self.role.digest("unreadable")
        return self.role.digest(*(file.sha256 for _, contents in found for file in contents))

    def _forget_downloads(self) -> None:
        for each in self._sets:
            each.forget_download()

    def _request(self, minutes: int) -> SeriesRequest:
        context, links = self.role.context, self.links
        names = links.names if self.role.households else ()
        about = context.timezone, context.currency, minutes * MINUTE
        return SeriesRequest(
            self.role.quantity, names, *about, meter_ids=links.meter_ids, noun=self.role.noun
        )

    def _contents(
        self, request: SeriesRequest, period: Period | None = None
    ) -> tuple[list[tuple[FileSet, list[Content]]], list[NoDataError]]:
        """Of several paths, some may have no file yet."""
        found, absent = [], []
        for each in self._sets:
            try:
                found.append((each, each.contents(request, period)))
            except NoDataError as error:
                absent.append(error)
        if not found:
            raise NoDataError([problem for error in absent for problem in error.problems])
        return found, absent

    def _series(self, minutes: int, period: Period | None = None) -> Series:
        request = self._request(minutes)
        found, absent = self._contents(request, period)
        key = minutes, [(each.name, each.sha256) for _, contents in found for each in contents]
        if self._latest is None or self._latest[0] != key:
            try:
                self._latest = key, self._join(found, list(absent), request)
            except InputError:
                self._forget_downloads()
                raise
        return self._latest[1]

    def _parse(
        self,
        found: list[tuple[FileSet, list[Content]]],
        errors: list[InputError],
        request: SeriesRequest,
    ) -> list[tuple[FileSet, ParsedFile]]:
        """Adds to `errors` why any of the paths gives nothing."""
        parsed = []
        for each, contents in found:
            try:
                parsed.append((each, each.parse(contents, request)))
            except InputError as error:
                errors.append(error)
        if errors and not (parsed and self.role.is_measurement):
            kind = NoDataError if all(isinstance(e, NoDataError) for e in errors) else InputError
            raise kind(capped(problem for error in errors for problem in error.problems))
        return parsed

    def _join(
        self,
        found: list[tuple[FileSet, list[Content]]],
        errors: list[InputError],
        request: SeriesRequest,
    ) -> Series:
        self._strangers = parsed = self._parse(found, errors, request)
        contents = [content for _, own in found for content in own]
        files = [file for _, each in parsed for file in each.files]
        name, digest = contents[0].name, contents[0].sha256
        understood = {"file": self._shown}
        if (count := sum(len(each.loaded.names) if each.loaded else 1 for each in contents)) > 1:
            name = str(self.role.context.folder / self._shown)
            digest = hashlib.sha256("".join(file.sha256 for file in contents).encode()).hexdigest()
            understood["file"] += f" ({count:,} files)"
        for key in files[0].understood:
            understood[key] = " | ".join(_few([file.understood[key] for file in files], 3))
        parts = self._in_order_of_delivery([part for file in files for part in file.parts])
        metered = assemble(name, parts, request)
        notes = [*(note for file in files for note in file.notes), *metered.remarks.notes]
        warnings = [
            *(f"{error} It was left out." for error in errors),
            *(warning for _, each in parsed for warning in each.warnings),
            *metered.remarks.warnings,
            *(warning for file in files for warning in file.warnings),
        ]
        broken = [e for _, each in parsed for e in each.left_out]
        broken += [error for error in errors if not isinstance(error, NoDataError)]
        return Series(
            name,
            metered.parts,
            understood | metered.describe(),
            {"path": self._shown, "sha256": digest},
            _few(notes, 10),
            _few(warnings, 10),
            metered,
            capped(problem for error in broken for problem in error.problems),
            archived=[each.span for each, _ in found if each.span],
        )

    def _in_order_of_delivery(self, parts: list[Part]) -> list[Part]:
        """A later reading corrects an earlier one. Two forecasts, or two prices, have to agree."""
        if not self.role.is_measurement or not self.role.households:
            return parts
        parts, spans = without_superseded(parts), dict[str, tuple[int, int]]()
        for part in parts:
            first, last = spans.get(part.name, (int(part.starts[0]), 0))
            spans[part.name] = min(first, int(part.starts[0])), max(last, int(part.ends[-1]))
        if len(spans) < 2:
            return parts
        order = delivery_order(spans, self.links.names)
        return [replace(p, origin=replace(p.origin, delivery=order[p.name])) for p in parts]

    def _strangers_kwh(self, series: Series, period: Period) -> dict[str, float]:
        """By name: what was read for meters that are not listed, or not on those days."""
        totals: dict[str, float] = {}

        def add(names: tuple[str, ...], kw: np.ndarray) -> None:
            kwh = np.nansum(np.abs(kw), axis=0) * period.hours
            totals.update({names[at]: float(kwh[at]) for at in np.flatnonzero(kwh)})

        if not self.links.is_direct and (unlinked := self.links.unlinked(period)).any():
            add(self.links.names, np.where(unlinked, self._by_name(series, period).values, 0))
        names = tuple(
            {n: None for _, p in self._strangers for own in p.strangers.values() for n in own}
        )
        if not names or len(names) > _MOST_STRANGERS:
            return totals
        request, parts = replace(self._request(period.minutes), households=names, meter_ids=0), []
        for each, parsed in self._strangers:
            proved = next((f.day_first for f in parsed.files if f.day_first is not None), None)
            for content in (one for one in parsed.strangers if _may_touch(one, period)):
                with suppress(InputError):  # The file is already warned of.
                    order = (
                        proved
                        if each.role.settings.day_first is None
                        else each.role.settings.day_first
                    )
                    parts += each.parse_one(content, order, request).parts
        with suppress(InputError):
            if parts:
                metered = assemble(series.name, self._in_order_of_delivery(parts), request)
                add(names, metered.resample(period, ResamplingRules(np.zeros(len(names)))).values)
        return totals


def _may_touch(content: Content, period: Period) -> bool:
    first, last = content.loaded.span if content.loaded else (-np.inf, np.inf)
    return first <= period.end.timestamp() + DAY and last >= period.first_second - DAY


def _few(texts: list[str], limit: int) -> list[str]:
    texts = list(dict.fromkeys(texts))
    return texts if len(texts) <= limit else [*texts[:limit], f"And {len(texts) - limit:,} more."]
