"""Finished chunks, kept in a hidden folder of the store until their backtest is published."""

import hashlib
import json
import os
import shutil
import time
import uuid
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import asdict, dataclass
from itertools import count
from pathlib import Path
from typing import Any

import pyarrow as pa
from filelock import FileLock, Timeout

from fairfeeder.storage.store import Store
from fairfeeder.storage.validation import Validated

_NOTE = "chunk.json"
_KEPT_SECONDS = 30 * 86400
_OPTIONS = pa.ipc.IpcWriteOptions(compression="lz4", use_threads=False)


@dataclass(frozen=True)
class Note:
    """What a chunk says of itself, beside its tables."""

    stamp: dict[str, str]
    """A digest of each setting and input, as the chunk found them."""
    known_in_advance: list[str]
    checksums: dict[str, int]
    """By table."""


def digest(value: Any) -> str:
    text = json.dumps(value, sort_keys=True, default=str)
    return hashlib.sha256(text.encode()).hexdigest()[:16]


@contextmanager
def workspace(store: Store, name: str) -> Iterator[Path]:
    """The folder in which an interrupted backtest of this name left its chunks.

    It outlasts an error or a kill. A second backtest of the name that runs meanwhile gets another.
    """
    root = store.path / ".backtests"
    root.mkdir(parents=True, exist_ok=True)
    with ExitStack() as claims:
        with store.lock():
            _sweep(root)
            folder = next(f for slot in count() if _claim(f := root / f"{name}-{slot}", claims))
            folder.mkdir(exist_ok=True)
            os.utime(folder)
        is_done = False
        try:
            yield folder
            is_done = True
        finally:
            if is_done or not any(folder.iterdir()):
                with store.lock():
                    _remove(folder, claims)


def _claim(folder: Path, claims: ExitStack) -> bool:
    try:
        claims.enter_context(FileLock(folder.with_suffix(".lock"), timeout=0))
    except Timeout:
        return False
    return True


def _remove(folder: Path, claims: ExitStack) -> None:
    shutil.rmtree(folder, ignore_errors=True)
    claims.close()
    folder.with_suffix(".lock").unlink(missing_ok=True)


def _sweep(root: Path) -> None:
    for folder in list(root.iterdir()):
        if folder.is_dir() and time.time() - folder.stat().st_mtime > _KEPT_SECONDS:
            with ExitStack() as claims:
                if _claim(folder, claims):
                    _remove(folder, claims)


def save(folder: Path, validated: Validated, stamp: dict[str, str], in_advance: list[str]) -> None:
    """The folder appears whole or not at all. If another worker was quicker, its work stands."""
    hidden = folder.with_name(f".{uuid.uuid4().hex}")
    hidden.mkdir()
    checksums = {}
    for name, table in validated.tables.items():
        sink = pa.BufferOutputStream()
        with pa.ipc.new_stream(sink, table.schema, options=_OPTIONS) as writer:
            writer.write_table(table)
        content = sink.getvalue()
        (hidden / f"{name}.arrow").write_bytes(content)
        checksums[name] = zlib.crc32(content)
    (hidden / _NOTE).write_text(json.dumps(asdict(Note(stamp, in_advance, checksums))), "utf-8")
    try:
        hidden.rename(folder)
    except OSError:
        if not folder.is_dir():
            raise
        shutil.rmtree(hidden)


def read_note(folder: Path) -> Note:
    return Note(**json.loads((folder / _NOTE).read_bytes()))


def intact_note(folder: Path) -> Note | None:
    """None unless the chunk is as it was written, which after a power cut it may not be."""
    with suppress(OSError, ValueError, TypeError):
        note = read_note(folder)
        sums = note.checksums.items()
        if all(zlib.crc32((folder / f"{name}.arrow").read_bytes()) == crc for name, crc in sums):
            return note
    return None


def read_table(folder: Path, name: str) -> pa.Table:
    options = pa.ipc.IpcReadOptions(use_threads=False)
    with pa.OSFile(str(folder / f"{name}.arrow")) as file:
        return pa.ipc.open_stream(file, options=options).read_all()
