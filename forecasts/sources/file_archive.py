"""Years of meter files, read at the cost of a few months'.

An index says which time and whose readings each file holds, so only the files near the period that
is asked for are read. What was parsed is kept on disk: for each file, and joined for each month.
"""

import hashlib
import json
import logging
import time
import zlib
from collections import defaultdict
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cache, partial
from pathlib import Path

import numpy as np

from fairfeeder import readers
from fairfeeder.core.arrays import Bools, Ints
from fairfeeder.core.errors import InputError
from fairfeeder.forecasts.sources.base import Role
from fairfeeder.forecasts.sources.disk_cache import DiskCache
from fairfeeder.forecasts.sources.listing import FileListing
from fairfeeder.forecasts.sources.service_cache import cache_folder
from fairfeeder.readers.series import codec
from fairfeeder.readers.series.local_stamps import DateOrderError
from fairfeeder.readers.series.numbered import PeriodLengthError
from fairfeeder.readers.series.owners import NoHouseholdError
from fairfeeder.readers.series.reader import SeriesFile
from fairfeeder.readers.series.request import SeriesRequest
from fairfeeder.readers.tables import limits
from fairfeeder.readers.tables.text import read_bytes
from fairfeeder.readers.timegrid import DAY

_INDEX = np.dtype([(name, np.int64) for name in ("key", "first", "last", "owners", "day_first")])
_UNREAD, _NEEDS_NEIGHBOURS = 0, 1
"""In place of `owners`: the file has a fault, or only the files beside it tell what it covers."""
_MONTH = 30 * DAY
_LINE_SECONDS = 10

_log = logging.getLogger("fairfeeder")


@dataclass(frozen=True)
class Loaded:
    """One file as it was parsed, or several of one meter that follow each other."""

    names: list[str]
    sha256: str
    result: SeriesFile | InputError
    span: tuple[int, int] = (0, 0)


@dataclass(frozen=True)
class Window:
    files: list[Loaded]
    span: tuple[int, int]
    """Of all the files, also of those that were not read."""


class FileArchive:
    def __init__(
        self, role: Role, parse: Callable[[bytes, str, bool | None, SeriesRequest], SeriesFile]
    ) -> None:
        self._parse, self._day_first = parse, role.settings.day_first
        self._keys = role.digest(role.context.timezone, _readers_version())
        self._name = _digest(str(role.context.folder), str(role.settings.path))

    def window(
        self, listing: FileListing, request: SeriesRequest, first: float, last: float
    ) -> Window | None:
        """The files that touch this time, and each other meter's nearest. None if the files
        cannot be read one by one."""
        with DiskCache(cache_folder() / "meter-files" / f"{self._name}.sqlite") as disk:
            reader = _Reader(disk, self._parse, request, self._day_first, self._keys)
            index = self._index(disk, reader, listing)
            is_read = index["owners"] != _UNREAD
            if (index["owners"] == _NEEDS_NEIGHBOURS).any() or not is_read.any():
                return None

            def named(places: Sequence[int]) -> list[tuple[str, int]]:
                return [(listing.names[at], int(listing.keys[at])) for at in places]

            months = _months_near(index, first, last)
            limits.check_bytes(listing.names[0], sum(listing.sizes[at].sum() for at in months))
            files = [each for places in months for each in reader.month(named(places.tolist()))]
            files += [reader.file(*each) for each in named(np.flatnonzero(~is_read).tolist())]
            # Which of two files is the later delivery goes by each one's own name.
            keys = {name: key for places in months for name, key in named(places.tolist())}
            files = [
                alone
                for each, overlaps in zip(files, _overlapping(files), strict=True)
                for alone in (
                    [reader.file(n, keys[n]) for n in each.names]
                    if overlaps and len(each.names) > 1
                    else [each]
                )
            ]
        span = int(index["first"][is_read].min()), int(index["last"][is_read].max())
        return Window(sorted(files, key=lambda each: each.names[0]), span)

    def _index(self, disk: DiskCache, reader: _Reader, listing: FileListing) -> np.ndarray:
        """A row for each file of the listing. Only new and changed files are parsed for it."""
        index = np.zeros(len(listing.keys), _INDEX)
        index["key"] = listing.keys
        try:
            known = np.frombuffer(zlib.decompress(disk.get(self._keys) or b""), _INDEX)
        except zlib.error:
            known = index[:0]
        _, ours, theirs = np.intersect1d(listing.keys, known["key"], return_indices=True)
        index[ours] = known[theirs]
        before, last_line = index.copy(), time.monotonic()
        for _ in range(2):  # One file's dates may settle the order of another's.
            unread = np.flatnonzero(index["owners"] == _UNREAD).tolist()
            for done, at in enumerate(unread):
                index[at] = reader.describe(listing.names[at], int(listing.keys[at]))
                if time.monotonic() > last_line + _LINE_SECONDS:
                    last_line = time.monotonic()
                    _log.info("Reading new meter files, once: %d of %d", done, len(unread))
            if len(proved := set(np.unique(index["day_first"]).tolist()) - {0}) == 1:
                reader.proved_order = proved == {1}
        if len(known) != len(index) or not np.array_equal(before, index):
            disk.put(self._keys, zlib.compress(index.tobytes(), 1))
        return index


class _Reader:
    """Parses a file, unless the same file was parsed for the same question before."""

    def __init__(
        self,
        disk: DiskCache,
        parse: Callable[[bytes, str, bool | None, SeriesRequest], SeriesFile],
        request: SeriesRequest,
        day_first: bool | None,
        keys: str,
    ) -> None:
        self._disk, self._parse, self._request, self._day_first = disk, parse, request, day_first
        self._keys, self._question = keys, _digest(keys, repr(request))
        self.proved_order: bool | None = None

    def _kept(self, key: str, make: Callable[[], list[Loaded]], order: bool | None) -> list[Loaded]:
        def reparse(name: str) -> SeriesFile:
            return self._parse(read_bytes(Path(name)), name, order, self._request)

        try:
            found = codec.decode(self._disk.get(key) or b"", reparse)
        except zlib.error:
            data = codec.encode([((f.names, f.sha256, f.span), f.result) for f in make()])
            self._disk.put(key, data)
            found = codec.decode(data, reparse)
        return [
            Loaded(names, sha256, result, tuple(span)) for (names, sha256, span), result in found
        ]

    def file(self, name: str, key: int) -> Loaded:
        try:
            for order in dict.fromkeys([self._day_first, self.proved_order]):
                make = partial(self._parsed, name, order)
                (found,) = self._kept(f"{self._question} {key} {order}", make, order)
                if not isinstance(found.result, DateOrderError):
                    break
        except InputError as error:  # It could not be opened, which may pass.
            return Loaded([name], "", error)
        return found

    def _parsed(self, name: str, order: bool | None) -> list[Loaded]:
        data = read_bytes(Path(name))
        loaded = partial(Loaded, [name], hashlib.sha256(data).hexdigest())
        try:
            with limits.within_memory(name):
                file = self._parse(data, name, order, self._request)
        except PeriodLengthError:
            raise _NotAloneError from None
        except NoHouseholdError as error:
            with suppress(InputError):  # Whoever's it is, it matters only near its own time.
                theirs = replace(self._request, households=error.strangers, meter_ids=0)
                return [loaded(error, _span(self._parse(data, name, order, theirs)))]
            return [loaded(error)]
        except InputError as error:
            return [loaded(error)]
        numbering = file.numbering
        if file.lone_stamp is not None or (numbering and numbering.first_day == numbering.last_day):
            raise _NotAloneError
        return [loaded(codec.kept(file), _span(file))]

    def describe(self, name: str, key: int) -> tuple[int, ...]:
        """The file's row of the index."""
        try:
            found = self.file(name, key)
        except _NotAloneError:
            return key, 0, 0, _NEEDS_NEIGHBOURS, 0
        if found.span == (0, 0):
            return key, 0, 0, _UNREAD, 0
        file, names = found.result, self._request.households
        if not isinstance(file, SeriesFile):
            return key, *found.span, _number(str(Path(name).parent)), 0
        owners = {
            (names[at], p.origin.channel.flow) for p in file.parts for at in p.targets.tolist()
        }
        order = {None: 0, True: 1, False: 2}[file.day_first]
        return key, *found.span, _number(repr(sorted(owners))), order

    def month(self, files: list[tuple[str, int]]) -> list[Loaded]:
        """The files of one meter and month, joined where nothing needs to tell them apart."""
        if len(files) == 1:
            return [self.file(*files[0])]

        def join() -> list[Loaded]:
            alike, each = defaultdict(list), [self.file(*file) for file in files]
            for one, overlaps in zip(each, _overlapping(each), strict=True):
                file = one.result
                is_plain = isinstance(file, SeriesFile) and not (overlaps or file.strangers)
                alike[codec.shape_of(file) if is_plain else one.names[0]].append(one)  # type: ignore[arg-type]
            return [_joined(sorted(group, key=lambda f: f.span)) for group in alike.values()]

        key = _digest(self._question, repr((self.proved_order, [key for _, key in files])))
        order = self.proved_order if self._day_first is None else self._day_first
        return self._kept(key, join, order)


class _NotAloneError(Exception):
    """The file has one stamp, or numbers the periods of one day."""


def _joined(files: list[Loaded]) -> Loaded:
    if len(files) == 1:
        return files[0]
    return Loaded(
        [file.names[0] for file in files],
        _digest(*(file.sha256 for file in files)),
        codec.joined([file.result for file in files if isinstance(file.result, SeriesFile)]),
        (files[0].span[0], files[-1].span[1]),
    )


def _months_near(index: np.ndarray, first: float, last: float) -> list[Ints]:
    """The places of the files of each meter and month that is needed."""
    read = np.flatnonzero(index["owners"] != _UNREAD)
    owners, months = index["owners"][read], index["first"][read] // _MONTH
    order = np.lexsort((months, owners))
    read, owners, months = read[order], owners[order], months[order]
    firsts = np.flatnonzero(np.r_[True, (owners[1:] != owners[:-1]) | (np.diff(months) != 0)])
    away = np.maximum(np.maximum(index["first"][read] - last, first - index["last"][read]), 0)
    away, owner = (
        np.minimum.reduceat(away, firsts),
        np.unique(owners[firsts], return_inverse=True)[1],
    )
    nearest = np.full(owner.max() + 1, np.inf)
    np.minimum.at(nearest, owner, away)
    groups = np.split(read, firsts[1:])
    return [groups[at] for at in np.flatnonzero(away == nearest[owner]).tolist()]


def _overlapping(files: Sequence[Loaded]) -> Bools:
    """By file: whether another has the same meter and flow for some of its time."""
    spans = defaultdict(set)
    for at, each in enumerate(files):
        for part in each.result.parts if isinstance(each.result, SeriesFile) else ():
            for target in part.targets.tolist():
                spans[target, part.origin.channel.flow].add((*each.span, at))
    found = np.zeros(len(files), bool)
    for own in {frozenset(own) for own in spans.values()}:
        firsts, lasts, places = np.array(sorted(own)).T
        found[places[1:][firsts[1:] < np.maximum.accumulate(lasts)[:-1]]] = True
        found[places[:-1][lasts[:-1] > firsts[1:]]] = True
    return found


def _span(file: SeriesFile) -> tuple[int, int]:
    return min(int(p.starts[0]) for p in file.parts), max(int(p.ends.max()) for p in file.parts)


def _digest(*texts: str) -> str:
    return hashlib.sha256(json.dumps(texts).encode()).hexdigest()[:32]


def _number(text: str) -> int:
    return int(_digest(text)[:15], 16) + _NEEDS_NEIGHBOURS + 1


@cache
def _readers_version() -> str:
    """What another release parsed is not used."""
    files = [*sorted(Path(readers.__file__).parent.rglob("*.py")), Path(__file__)]
    return hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()
