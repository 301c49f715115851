"""Files that must last: their checksums, their flushing, and the words for their failures."""

import hashlib
import os
import re
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import pyarrow as pa

from fairfeeder.core.errors import FairfeederError

_BAD_ARCHIVE = (zipfile.BadZipFile, zlib.error, EOFError, NotImplementedError)


class StoreError(FairfeederError):
    """The store cannot be read or written."""


def checksum(file: Path) -> str:
    with file.open("rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()


def flush(path: Path) -> None:
    if os.name == "nt" and path.is_dir():
        return
    descriptor = os.open(path, os.O_RDONLY if path.is_dir() else os.O_RDWR)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def write_whole(file: Path, content: bytes) -> None:
    """The file has its old content or its new one, even if this process is killed."""
    unfinished = file.with_name(f".{os.getpid()}.unfinished")
    try:
        unfinished.write_bytes(content)
        unfinished.replace(file)
    finally:
        unfinished.unlink(missing_ok=True)


def entries(folder: Path, pattern: str) -> list[Path]:
    """Unlike a glob, this does not take a folder that cannot be read for an empty one."""
    with readable(folder):
        try:
            return [entry for entry in folder.iterdir() if re.fullmatch(pattern, entry.name)]
        except FileNotFoundError:
            return []


@contextmanager
def readable(file: Path) -> Iterator[None]:
    try:
        yield
    except (PermissionError, NotADirectoryError) as error:
        raise StoreError(f"Cannot read {file}: {error.strerror}.") from error
    except FileNotFoundError as error:
        raise StoreError(f"{file} is damaged: it is missing. Restore it from a backup.") from error
    except (OSError, ValueError, TypeError, pa.ArrowException, *_BAD_ARCHIVE) as error:
        reason = str(error).partition("\n")[0].rstrip(".")
        raise StoreError(f"{file} is damaged: {reason}. Restore it from a backup.") from error


@contextmanager
def writable(store: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise StoreError(f"Cannot write to the store {store}: {error}") from error
