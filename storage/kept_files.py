"""Copies of the feeder's files, so that a day can be billed on the model it was planned with.

Each version of the model is kept once, as `feeders/DIGEST/`, with its folders as they were.
"""

import hashlib
import os
import shutil
from collections.abc import Iterable, Mapping
from pathlib import Path

from fairfeeder.storage.disk import checksum, flush

Checksums = Mapping[str, str]
"""The SHA-256 of each file by its path, the main file first: a run's `inputs["feeder"]`."""


def keep_feeder(store: Path, files: Checksums, workspace: Path) -> None:
    """Does nothing if the files are kept already, or are no longer those of the checksums."""
    target = _folder(store, files)
    if not files or target.exists():
        return
    paths = [Path(os.path.normpath(name)) for name in files]
    root, copy = Path(os.path.commonpath([path.parent for path in paths])), workspace / "feeder"
    try:
        for path, expected in zip(paths, files.values(), strict=True):
            kept = copy / path.relative_to(root)
            kept.parent.mkdir(parents=True, exist_ok=True)
            if not path.is_file() or checksum(shutil.copyfile(path, kept)) != expected:
                return
            flush(kept)
        target.parent.mkdir(exist_ok=True)
        copy.rename(target)
        flush(target.parent)
    finally:
        shutil.rmtree(copy, ignore_errors=True)


def kept_feeder(store: Path, files: Checksums) -> Path | None:
    """The copy of the main file, if every file is there and intact."""
    copies = (file for file in _folder(store, files).rglob("*") if file.is_file())
    found = {checksum(file): file for file in copies}
    wanted = list(files.values())
    return found[wanted[0]] if wanted and set(wanted) <= set(found) else None


def require_intact_feeder(folder: Path) -> None:
    if _name(checksum(file) for file in folder.rglob("*") if file.is_file()) != folder.name:
        raise ValueError("its files are not those that were kept")


def _folder(store: Path, files: Checksums) -> Path:
    return store / "feeders" / _name(files.values())


def _name(checksums: Iterable[str]) -> str:
    return hashlib.sha256(" ".join(sorted(set(checksums))).encode()).hexdigest()[:16]
