"""Files by path, glob or URL. Each is parsed once in a process, while it stays the same."""

import glob
import hashlib
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import datetime
from functools import cache, cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np

from fairfeeder.core.errors import InputError, Problem
from fairfeeder.forecasts.addresses import is_url, redact
from fairfeeder.forecasts.interface import Reading, SourceUnavailableError
from fairfeeder.forecasts.sources.base import Role
from fairfeeder.forecasts.sources.download import api_key, download
from fairfeeder.forecasts.sources.series_source import NoDataError, Series, SeriesSource
from fairfeeder.readers.series.cache import SizedCache
from fairfeeder.readers.series.clock import usual_step
from fairfeeder.readers.series.layout import NoHouseholdError
from fairfeeder.readers.series.local_stamps import DateOrderError
from fairfeeder.readers.series.numbered import PeriodLengthError, settled_by_neighbours
from fairfeeder.readers.series.reader import SeriesFile, read_series
from fairfeeder.readers.series.request import SeriesRequest
from fairfeeder.readers.series.streamed import open_long, read_streamed
from fairfeeder.readers.tables import capped, limits
from fairfeeder.readers.tables.reading import EmptyTableError
from fairfeeder.readers.tables.slices import Slices
from fairfeeder.readers.tables.text import read_bytes
from fairfeeder.readers.timegrid import MINUTE, Period

MAX_FILES = 100_000
STREAM_OVER_BYTES = 64 * 2**20
_SMALLER_IN_A_LARGE_GLOB = 16
_BYTES_PER_STAMP = 100
_DOWNLOAD_KEPT_SECONDS = 60
# File times are coarse, so a file this fresh could change again without showing it.
_SETTLED_NANOSECONDS = 50_000_000

_learnt: SizedCache[Any] = SizedCache(capacity=2 * MAX_FILES, at_least=1)
_parsed: SizedCache[SeriesFile] = SizedCache(capacity=256 * 2**20, at_least=3)


@dataclass(frozen=True)
class _Content:
    name: str
    digest: Callable[[], str]
    load: Callable[[], bytes]
    held_bytes: int = 0
    slices: Slices | None = None
    """Of a file that is streamed, and never loaded."""

    @cached_property
    def sha256(self) -> str:
        return self.digest()


class FileSource(SeriesSource):
    def __init__(self, role: Role) -> None:
        super().__init__(role)
        assert role.settings.path is not None
        self._path = role.settings.path
        self.is_remote = is_url(self._path)
        self._shown = redact(self._path)
        self._download: tuple[float, _Content] | None = None
        self._latest: tuple[object, Series] | None = None

    def __reduce__(self) -> tuple[type, tuple[Role]]:
        return FileSource, (self.role,)  # Another process reads the files for itself.

    def series(self, period: Period) -> Series:
        return self._series(period.minutes)

    def _answer(self, series: Series, period: Period, due: int, as_of: datetime) -> Reading:
        try:
            return super()._answer(series, period, due, as_of)
        except (InputError, SourceUnavailableError):
            self._download = None
            raise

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
            return self.role.digest(*(file.sha256 for file in self._patiently(self._contents)))
        except (InputError, SourceUnavailableError):
            return self.role.digest("unreadable")

    def _contents(self) -> list[_Content]:
        if not self.is_remote:
            return self._local_contents()
        if self._download is None or time.monotonic() > self._download[0]:
            body = download(self.role, self._path, key=api_key(self.role))
            content = _Content(self._shown, hashlib.sha256(body).hexdigest, lambda: body)
            self._download = time.monotonic() + _DOWNLOAD_KEPT_SECONDS, content
        return [self._download[1]]

    def _local_contents(self) -> list[_Content]:
        paths, over = self._paths(), STREAM_OVER_BYTES
        with suppress(OSError):  # A file that has gone is named when it is read.
            if sum(path.stat().st_size for path in paths) > over and len(paths) > 1:
                over //= _SMALLER_IN_A_LARGE_GLOB

        def find_slices(path: Path) -> Slices | None:
            homes = self.role.households
            return open_long(path, over, self.role.settings, homes) if homes else None

        question = f"{self._question} {over}"
        contents = [_local(path, question, partial(find_slices, path)) for path in paths]
        name = self._shown if len(paths) > 1 else contents[0].name
        limits.check_bytes(name, sum(content.held_bytes for content in contents))
        return contents

    def _paths(self) -> list[Path]:
        folder = self.role.context.folder
        # A site file written on Windows has backslashes.
        for written in dict.fromkeys([self._path, self._path.replace("\\", "/")]):
            with suppress(OSError, RuntimeError, ValueError):
                written = str(Path(written).expanduser())
                if (folder / written).exists():
                    return [folder / written]
        if not glob.has_magic(written):
            fix = f"Check {self.role.key}.path."
            raise NoDataError(Problem(str(folder / written), "", "There is no such file.", fix))
        names = sorted(glob.glob(written, root_dir=folder, recursive=True))  # noqa: PTH207
        # Excel keeps a lock file beside each workbook that is open.
        paths = [folder / name for name in names if not Path(name).name.startswith("~$")]
        if len(paths) > MAX_FILES:
            message = f"It matches {len(paths):,} files; the limit is {MAX_FILES:,}."
            raise self.role.error(message, "Narrow the pattern.", "path")
        if paths := [path for path in paths if path.is_file()]:
            return paths
        fix = f"Check {self.role.key}.path."
        raise NoDataError(Problem(str(folder / written), "", "No file matches.", fix))

    def _series(self, minutes: int) -> Series:
        contents = self._contents()
        key = minutes, [(content.name, content.sha256) for content in contents]
        if self._latest is None or self._latest[0] != key:
            try:
                self._latest = key, self._join(contents, self._parse_all(contents, minutes))
            except InputError:
                self._download = None
                raise
        return self._latest[1]

    @cached_property
    def _question(self) -> str:
        return self.role.digest(*self.role.households)

    def _parse(
        self, content: _Content, day_first: bool | None, request: SeriesRequest
    ) -> SeriesFile:
        def parse() -> tuple[SeriesFile, int]:
            settings = self.role.settings.model_copy(update={"day_first": day_first})
            if content.slices:
                file = read_streamed(content.slices, settings, request)
                return file, _BYTES_PER_STAMP * sum(len(part.starts) for part in file.parts)
            data = content.load()
            return read_series(data, content.name, settings, request), len(data)

        settled = day_first, replace(request, households=())
        return _parsed.get((content.name, content.sha256, self._question, settled), parse)

    def _parse_all(self, contents: list[_Content], minutes: int) -> list[SeriesFile]:
        """What one file of a glob leaves open, the others may settle: the date order, the step."""
        role, context = self.role, self.role.context
        order, seconds = role.settings.day_first, minutes * MINUTE
        request = SeriesRequest(
            role.quantity, role.households, context.timezone, context.currency, seconds
        )

        def attempt(at: int, request: SeriesRequest = request) -> SeriesFile | InputError:
            try:
                return self._parse(contents[at], order, request)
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

        files = [result for result in results if isinstance(result, SeriesFile)]
        errors = [result for result in results if isinstance(result, InputError)]
        harmless = (EmptyTableError, NoHouseholdError) if files else EmptyTableError
        if broken := [error for error in errors if not isinstance(error, harmless)]:
            raise InputError(capped(problem for error in broken for problem in error.problems))
        if not files:
            raise NoDataError(capped(problem for error in errors for problem in error.problems))
        warnings = [
            f"{error} The file was left out."
            for error in errors
            if isinstance(error, NoHouseholdError)
        ]
        if len(files) == 1 and lone:
            warnings.append(
                f"{self._shown} has one stamp only, which was taken to cover {minutes} minutes."
            )
        return [replace(files[0], warnings=[*files[0].warnings, *warnings]), *files[1:]]

    def _join(self, contents: list[_Content], files: list[SeriesFile]) -> Series:
        name, digest = contents[0].name, contents[0].sha256
        understood = {"file": self._shown}
        if len(contents) > 1:
            name = str(self.role.context.folder / self._path)
            digest = hashlib.sha256("".join(file.sha256 for file in contents).encode()).hexdigest()
            understood["file"] += f" ({len(contents):,} files)"
        for key in files[0].understood:
            understood[key] = " | ".join(_few([file.understood[key] for file in files], 3))
        return Series(
            name,
            [part for file in files for part in file.parts],
            understood,
            {"path": self._shown, "sha256": digest},
            _few([note for file in files for note in file.notes], 10),
            _few([warning for file in files for warning in file.warnings], 10),
        )


def _few(texts: list[str], limit: int) -> list[str]:
    texts = list(dict.fromkeys(texts))
    return texts if len(texts) <= limit else [*texts[:limit], f"And {len(texts) - limit:,} more."]


def _local(path: Path, question: str, find_slices: Callable[[], Slices | None]) -> _Content:
    """`question` stands for all that `find_slices` depends on but the file."""
    try:
        status = path.stat()
    except OSError:
        raise NoDataError(Problem(str(path), "", "The file has just been removed.")) from None
    identity = str(path), status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns

    def remembered(key: str, find: Callable[[], Any]) -> Any:
        if 0 <= time.time_ns() - status.st_ctime_ns < _SETTLED_NANOSECONDS:
            return find()
        return _learnt.get((identity, key), lambda: (find(), 1))

    slices = remembered(question, find_slices) if path.is_file() else None
    read = cache(partial(read_bytes, path))

    def digest() -> str:
        if slices is None:
            return hashlib.sha256(read()).hexdigest()
        with path.open("rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()

    held = 0 if slices else status.st_size
    return _Content(str(path), partial(remembered, "sha256", digest), read, held, slices)
