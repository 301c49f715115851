"""Finding what in a store is no longer as it was written."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from itertools import islice
from pathlib import Path

from fairfeeder.storage.disk import StoreError, entries, readable
from fairfeeder.storage.kept_files import require_intact_feeder
from fairfeeder.storage.live import live_days, read_acts
from fairfeeder.storage.live_tables import GUARD_ACTS
from fairfeeder.storage.records import KINDS, is_sealed
from fairfeeder.storage.runs import (
    RECORD,
    RUN_NAME,
    StoredRun,
    content_of,
    open_run,
    pack_among,
    packed_folders,
)
from fairfeeder.storage.store import DAY_NAME, Store


@dataclass
class Verification:
    runs: int = 0
    """How many were verified, damaged or not."""
    without_checksums: int = 0
    passed_over: int = 0
    damage: dict[Path, str] = field(default_factory=dict)
    """What is wrong, by the folder of a run or by another file."""

    @contextmanager
    def noting(self, path: Path) -> Iterator[None]:
        try:
            yield
        except StoreError as error:
            self.damage[path] = str(error)


def verify_store(store: Store, most_runs: int | None = None) -> Verification:
    """Go on past any damage. With `most_runs`, only so many of the newest runs are read."""
    found = Verification()
    folders = sorted(_run_folders(store, found), key=lambda folder: folder.name, reverse=True)
    ids = {folder.name for folder in folders}
    chosen = list(islice(folders, most_runs))
    found.passed_over = len(folders) - len(chosen)
    for folder in chosen:
        found.runs += 1
        with found.noting(folder):
            run = open_run(folder)
            found.runs -= bool(run.record.packed)
            found.without_checksums += not run.record.checksums
            require_intact(run)
            if gone := sorted({*run.record.based_on, *run.record.packed} - ids):
                raise StoreError(
                    f"{folder} rests on run {gone[0]}, which is no longer in the store. "
                    "Restore it from a backup."
                )
    with found.noting(store.path):
        _verify_the_rest(store, found)
    return found


def _verify_the_rest(store: Store, found: Verification) -> None:
    for day in store.checked_days():
        with found.noting(store.path / "checks" / f"{day}.parquet"):
            store.checks(day)
    for day in live_days(store, GUARD_ACTS):
        with found.noting(store.path / "live" / "acts" / str(day)):
            read_acts(store, day)
    for folder in entries(store.path / "feeders", r"[0-9a-f]+"):
        with found.noting(folder), readable(folder):
            require_intact_feeder(folder)


def _run_folders(store: Store, found: Verification) -> set[Path]:
    """Packs, and the runs in them, too."""
    folders: set[Path] = set()
    for kind in KINDS:
        with found.noting(store.path / kind):
            for day in entries(store.path / kind, DAY_NAME):
                with found.noting(day):
                    folders.update(loose := entries(day, RUN_NAME))
                    if pack := pack_among(loose):
                        folders.update(packed_folders(pack))
    return folders


def require_intact(run: StoredRun) -> None:
    record, file = run.record, run.path / RECORD
    with readable(file):
        if record.checksums and not is_sealed(json.loads(content_of(file))):
            raise ValueError("it is not the record that was stored")
        if run.path.parts[-3:] != (record.kind, str(record.day), record.id):
            raise ValueError(f"it belongs in {record.kind}/{record.day}/{record.id}")
    for table in record.tables:
        run.verify(table)
