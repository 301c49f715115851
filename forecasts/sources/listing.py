"""Which files a `path` means, and a key for each that changes when the file does."""

import glob
import hashlib
import os
import stat
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from fairfeeder.core.arrays import Ints
from fairfeeder.core.errors import Problem
from fairfeeder.forecasts.sources.base import Role
from fairfeeder.forecasts.sources.series_source import NoDataError

MAX_FILES = 100_000
SETTLED_NANOSECONDS = 50_000_000
"""File times are coarse, so a file this fresh could change again without showing it."""

_shared: ContextVar[dict[tuple[Path, str], FileListing] | None] = ContextVar(
    "listings", default=None
)


@dataclass(frozen=True, eq=False)
class FileListing:
    names: list[str]
    keys: Ints
    sizes: Ints


@contextmanager
def one_listing() -> Iterator[None]:
    """Within this, each folder is listed once: for a job that goes through many days."""
    token = _shared.set({})
    try:
        yield
    finally:
        _shared.reset(token)


def list_files(role: Role, path: str) -> FileListing:
    shared, key = _shared.get(), (role.context.folder, path)
    if shared is None:
        return _list(role, path)
    if key not in shared:
        shared[key] = _list(role, path)
    return shared[key]


def _list(role: Role, path: str) -> FileListing:
    folder, fix = role.context.folder, f"Check {role.key}.path."
    # A site file written on Windows has backslashes.
    for written in dict.fromkeys([path, path.replace("\\", "/")]):
        with suppress(OSError, RuntimeError, ValueError):
            written = str(Path(written).expanduser())
            if (folder / written).is_dir():
                written = f"{glob.escape(written)}/**/*"
            elif (folder / written).exists():
                return _identified([str(folder / written)], only_files=False)
    if not glob.has_magic(written):
        raise NoDataError(Problem(str(folder / written), "", "There is no such file.", fix))
    # Paths stay plain strings, since years of daily files are listed by every command.
    prefix = "" if Path(written).is_absolute() else f"{folder}{os.sep}"
    matches = sorted(glob.iglob(written, root_dir=folder, recursive=True))  # noqa: PTH207
    # Excel keeps a lock file beside each workbook that is open.
    names = [
        name
        for name in map(prefix.__add__, matches)
        if "~$" not in name or Path(name).name[:2] != "~$"
    ]
    if len(names) > MAX_FILES:
        message = f"It matches {len(names):,} files; the limit is {MAX_FILES:,}."
        raise role.error(message, "Narrow the pattern.", "path")
    if (found := _identified(names)).names:
        return found
    # `meters/*` may match a folder for each home.
    inside = [str(file) for name in names for file in sorted(Path(name).glob("[!.~]*"))]
    if (found := _identified(inside[:MAX_FILES])).names:
        return found
    raise NoDataError(Problem(str(folder / written), "", "No file matches.", fix))


def _identified(names: list[str], only_files: bool = True) -> FileListing:
    files, keys, sizes, now = [], bytearray(), [], time.time_ns()
    for name in names:
        try:
            status = os.stat(name)  # noqa: PTH116
        except OSError:
            continue
        if stat.S_ISREG(status.st_mode) or not only_files:
            changed = status.st_ctime_ns
            version = now if -SETTLED_NANOSECONDS < now - changed < SETTLED_NANOSECONDS else changed
            identity = f"{name} {status.st_ino} {status.st_size} {status.st_mtime_ns} {version}"
            keys += hashlib.blake2b(identity.encode(errors="replace"), digest_size=8).digest()
            files.append(name)
            sizes.append(status.st_size)
    return FileListing(files, np.frombuffer(keys, np.int64), np.array(sizes, np.int64))
