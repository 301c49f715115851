"""The files behind one `path`. Each is parsed once, while it stays the same."""

import glob
import hashlib
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np

from fairfeeder.core.errors import InputError
from fairfeeder.forecasts.addresses import is_url, redact
from fairfeeder.forecasts.sources.base import Role
from fairfeeder.forecasts.sources.download import api_key, download
from fairfeeder.forecasts.sources.file_archive import FileArchive, Loaded
from fairfeeder.forecasts.sources.listing import MAX_FILES, FileListing, list_files
from fairfeeder.forecasts.sources.series_source import NoDataError
from fairfeeder.readers.series.cache import SizedCache
from fairfeeder.readers.series.channels import OtherQuantityError
from fairfeeder.readers.series.clock import usual_step
from fairfeeder.readers.series.local_stamps import DateOrderError
from fairfeeder.readers.series.numbered import PeriodLengthError, settled_by_neighbours
from fairfeeder.readers.series.owners import NoHouseholdError
from fairfeeder.readers.series.reader import SeriesFile, read_series
from fairfeeder.readers.series.request import SeriesRequest
from fairfeeder.readers.series.streamed import open_long, read_streamed
from fairfeeder.readers.tables import capped, limits
from fairfeeder.readers.tables.reading import EmptyTableError
from fairfeeder.readers.tables.slices import Slices
from fairfeeder.readers.tables.text import read_bytes
from fairfeeder.readers.timegrid import DAY, MINUTE, Period

STREAM_OVER_BYTES = 64 * 2**20
_SMALLER_IN_A_LARGE_GLOB = 16
_BYTES_PER_STAMP = 100
_DOWNLOAD_KEPT_SECONDS = 60
_ARCHIVE_FROM_FILES = 20
_CONTEXT = 36 * DAY
"""A period is read with this much around it: a register is read across gaps of up to 35 days."""
_READ_BACK, _READ_AHEAD = 60 * DAY, 30 * DAY
"""And with this much more, since margins go back through the weeks, and a backtest forwards."""
_ALWAYS_LISTED_FILES = 200
_LISTING_LASTS = 100
"""A longer listing is used for this many times as long as it took: a job reads many periods."""

_learnt: SizedCache[Any] = SizedCache(capacity=2 * MAX_FILES, at_least=1)
_parsed: SizedCache[SeriesFile] = SizedCache(capacity=256 * 2**20, at_least=3)


@dataclass(frozen=True, eq=False)
class Content:
    name: str
    digest: Callable[[], str]
    load: Callable[[], bytes]
    held_bytes: int = 0
    slices: Slices | None = None
    """Of a file that is streamed, and never loaded."""
    loaded: Loaded | None = None
    """Of files that come from the archive, parsed."""

    @cached_property
    def sha256(self) -> str:
        return self.digest()


@dataclass(frozen=True)
class ParsedFile:
    files: list[SeriesFile]
    strangers: dict[Content, tuple[str, ...]]
    """The names in each file that were not asked for."""
    left_out: list[InputError]
    """Why some of the files cannot be read."""
    warnings: list[str]


class FileSet:
    def __init__(self, role: Role, names: tuple[str, ...]) -> None:
        assert role.settings.path is not None
        self.role, self._path = role, role.settings.path
        self.is_remote, self.shown = is_url(self._path), redact(self._path)
        self._question = role.digest(*names)
        self._download: tuple[float, Content] | None = None
        self._listing: tuple[float, FileListing] | None = None
        self._window: tuple[object, tuple[float, float], list[Content] | None] | None = None
        self.span: tuple[int, int] | None = None
        """Of all the files, if only some of them were read."""

    def forget_download(self) -> None:
        self._download = None

    def contents(self, request: SeriesRequest, period: Period | None = None) -> list[Content]:
        """Given a period, these may be only the files that bear on it."""
        if not self.is_remote:
            listing = self._listed()
            return self._archived(listing, request, period) or self._local_contents(
                listing, request
            )
        if self._download is None or time.monotonic() > self._download[0]:
            body = download(self.role, self._path, key=api_key(self.role))
            content = Content(self.shown, hashlib.sha256(body).hexdigest, lambda: body)
            self._download = time.monotonic() + _DOWNLOAD_KEPT_SECONDS, content
        return [self._download[1]]

    def _listed(self) -> FileListing:
        began = time.monotonic()
        if self._listing is None or began >= self._listing[0]:
            listing = list_files(self.role, self._path)
            lasts = _LISTING_LASTS * (len(listing.names) > _ALWAYS_LISTED_FILES)
            self._listing = began + lasts * (time.monotonic() - began), listing
        return self._listing[1]

    def _archived(
        self, listing: FileListing, request: SeriesRequest, period: Period | None
    ) -> list[Content] | None:
        """None unless these are many meter files, each small enough to be held."""
        if not (self.role.is_measurement and request.households):
            return None
        is_large = listing.sizes.max() > STREAM_OVER_BYTES // _SMALLER_IN_A_LARGE_GLOB
        if len(listing.names) < _ARCHIVE_FROM_FILES or is_large:
            return None
        first, last = -np.inf, np.inf
        if period is not None:
            first, last = period.first_second - _CONTEXT, period.end.timestamp() + _CONTEXT
        state = request, listing.keys.tobytes()
        if self._window and self._window[0] == state:
            (since, until), contents = self._window[1:]
            if contents is None or (since <= first and last <= until):
                return contents
        first, last = first - _READ_BACK, last + _READ_AHEAD
        window = FileArchive(self.role, self._read).window(listing, request, first, last)
        contents = (
            None
            if window is None
            else [
                Content(
                    f.names[0],
                    partial(str, f.sha256),
                    partial(read_bytes, Path(f.names[0])),
                    loaded=f,
                )
                for f in window.files
            ]
        )
        self._window, self.span = (state, (first, last), contents), window.span if window else None
        return contents

    def _read(
        self, data: bytes, name: str, day_first: bool | None, request: SeriesRequest
    ) -> SeriesFile:
        settings = self.role.settings.model_copy(update={"day_first": day_first})
        return read_series(data, name, settings, self._of_file(name, request))

    def _local_contents(self, listing: FileListing, request: SeriesRequest) -> list[Content]:
        paths, over = list(map(Path, listing.names)), STREAM_OVER_BYTES
        if listing.sizes.sum() > over and len(paths) > 1:
            over //= _SMALLER_IN_A_LARGE_GLOB

        def find_slices(path: Path) -> Slices | None:
            if not request.households:
                return None
            return open_long(path, over, self.role.settings, self._of_file(str(path), request))

        question = f"{self._question} {over}"
        contents = [
            _local(path, key, size, question, partial(find_slices, path))
            for path, key, size in zip(
                paths, listing.keys.tolist(), listing.sizes.tolist(), strict=True
            )
        ]
        name = self.shown if len(paths) > 1 else contents[0].name
        limits.check_bytes(name, sum(content.held_bytes for content in contents))
        return contents

    def _of_file(self, name: str, request: SeriesRequest) -> SeriesRequest:
        folder, site = Path(name).parent, self.role.context.folder
        within = (
            folder.relative_to(site).parts if folder.is_relative_to(site) else folder.parts[-1:]
        )
        is_alone = len(self.role.households) == 1 and Path(name).name == Path(self.shown).name
        is_alone &= self.role.quantity == "grid" and not glob.has_magic(self.shown)
        return replace(request, folders=() if self.is_remote else within, sole_owner=is_alone)

    def parse_one(
        self, content: Content, day_first: bool | None, request: SeriesRequest
    ) -> SeriesFile:
        request = self._of_file(content.name, request)

        def parse() -> tuple[SeriesFile, int]:
            settings = self.role.settings.model_copy(update={"day_first": day_first})
            if content.slices:
                file = read_streamed(content.slices, settings, request)
                return file, _BYTES_PER_STAMP * sum(len(part.starts) for part in file.parts)
            data = content.load()
            return read_series(data, content.name, settings, request), len(data)

        return _parsed.get(
            (content.name, content.sha256, self._question, day_first, request), parse
        )

    def _attempts(
        self, contents: list[Content], request: SeriesRequest
    ) -> tuple[list[SeriesFile | InputError], bool]:
        """What one file of a glob leaves open, the others may settle: the date order, the step.
        Also gives whether any file has a single stamp."""
        order, seconds = self.role.settings.day_first, request.site_seconds

        def attempt(at: int, request: SeriesRequest = request) -> SeriesFile | InputError:
            try:
                with limits.within_memory(contents[at].name):
                    return self.parse_one(contents[at], order, request)
            except InputError as error:
                return error

        results = [attempt(at) for at in range(len(contents))]
        proved = {file.day_first for file in results if isinstance(file, SeriesFile)} - {None}
        if len(proved) == 1:
            (order,) = proved
        for at, result in enumerate(results):
            if isinstance(result, DateOrderError) and order is not None:
                results[at] = attempt(at)
        numbered = {
            at: result.numbering
            for at, result in enumerate(results)
            if isinstance(result, SeriesFile | PeriodLengthError) and result.numbering
        }
        periods = settled_by_neighbours(numbered.values())
        for at, numbering in numbered.items():
            if numbering.first_day == numbering.last_day and numbering.first_day in periods:
                results[at] = attempt(
                    at, replace(request, periods_a_day=periods[numbering.first_day])
                )
        lone = {
            at: file.lone_stamp
            for at, file in enumerate(results)
            if isinstance(file, SeriesFile) and file.lone_stamp is not None
        }
        steps = (
            int(file.parts[0].ends[-1] - file.parts[0].starts[-1])
            for at, file in enumerate(results)
            if isinstance(file, SeriesFile) and at not in lone
        )
        step = next(steps, None) or usual_step(np.array(list(lone.values()), np.int64))
        for at in lone if step and step != seconds else ():
            results[at] = attempt(at, replace(request, lone_seconds=step))

        return results, bool(lone)

    def parse(self, contents: list[Content], request: SeriesRequest) -> ParsedFile:
        results, has_lone = [each.loaded.result for each in contents if each.loaded], False
        if not results:
            results, has_lone = self._attempts(contents, request)
        files = [result for result in results if isinstance(result, SeriesFile)]
        errors = [result for result in results if isinstance(result, InputError)]
        irrelevant = (NoHouseholdError, OtherQuantityError) if files else ()
        broken = [e for e in errors if not isinstance(e, (EmptyTableError, *irrelevant))]
        # One bad download holds up nobody else's bill. A forecast has to be whole.
        if broken and not (files and self.role.is_measurement):
            raise InputError(capped(problem for error in broken for problem in error.problems))
        if not files:
            raise NoDataError(capped(problem for error in errors for problem in error.problems))
        warnings = [
            f"{error} The file was left out."
            for error in errors
            if not isinstance(error, EmptyTableError)
            # Only some homes have PV, and their meters' files may share a folder with the others'.
            and not (isinstance(error, OtherQuantityError) and request.quantity == "pv")
        ]
        if len(files) == 1 and has_lone:
            minutes = request.site_seconds // MINUTE
            warnings.append(
                f"{self.shown} has one stamp only, which was taken to cover {minutes} minutes."
            )
        strangers = {
            content: result.strangers
            for content, result in zip(contents, results, strict=True)
            if isinstance(result, SeriesFile | NoHouseholdError) and result.strangers
        }
        return ParsedFile(files, strangers, broken, warnings)


def _unreadable(path: Path, error: InputError) -> Content:
    """Its fault is told when it is parsed, among those of the other files."""

    def load() -> bytes:
        raise error

    return Content(str(path), hashlib.sha256(str(error).encode()).hexdigest, load)


def _local(
    path: Path, identity: int, size: int, question: str, find_slices: Callable[[], Slices | None]
) -> Content:
    """`question` stands for all that `find_slices` depends on but the file."""

    def remembered(key: str, find: Callable[[], Any]) -> Any:
        return _learnt.get((identity, key), lambda: (find(), 1))

    try:
        slices = remembered(question, find_slices) if path.is_file() else None
    except InputError as error:
        return _unreadable(path, error)
    read = cache(partial(read_bytes, path))

    def digest() -> str:
        if slices is None:
            return hashlib.sha256(read()).hexdigest()
        with path.open("rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()

    held = 0 if slices else size
    return Content(str(path), partial(remembered, "sha256", digest), read, held, slices)
