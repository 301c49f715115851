"""Compaction: a day's real-time runs become one folder, and nothing of them is lost.

The pack holds the runs' own files in a zip. To other tools it is one more real-time run, which
has the rows in force. Every step is one rename, after which the store reads as it did before.
"""

import zipfile
from datetime import date, timedelta
from pathlib import Path

import pyarrow as pa

from fairfeeder.storage.disk import StoreError, entries, flush, readable
from fairfeeder.storage.in_force import Overlay
from fairfeeder.storage.records import ID_FORMAT, RunRecord
from fairfeeder.storage.runs import PACK, RUN_NAME, StoredRun, open_run, pack_among
from fairfeeder.storage.staging import RunWriter, workspace
from fairfeeder.storage.store import Store
from fairfeeder.storage.tables import READINGS, TABLES
from fairfeeder.storage.verification import require_intact


def pack_day(store: Store, day: date) -> int:
    """How many runs were packed. A day with a damaged run is left as it is, with an error."""
    folder = store.path / "real-time" / str(day)
    with store.lock():
        loose = entries(folder, RUN_NAME)
        if len(loose) < 2:
            return 0
        runs = sorted(store.runs(["real-time"], day), key=lambda run: run.record.rank)
        if not (pack := pack_among(loose)):
            for run in runs:
                require_intact(run)
            pack = _write_pack(store, runs)
        _require_same_files(pack, runs)
        # Earliest first: those that are left then still rule their own intervals.
        with workspace(store.path) as trash:
            for run in (run for run in runs if run.path.exists()):
                run.path.rename(trash / run.record.id)
            flush(folder)
    return len(runs)


def _write_pack(store: Store, runs: list[StoredRun]) -> Path:
    standing = [run for run in runs if not run.record.draft]
    with workspace(store.path) as folder:
        with zipfile.ZipFile(
            folder / PACK, "w", zipfile.ZIP_DEFLATED, strict_timestamps=False
        ) as archive:
            for file in (file for run in runs for file in sorted(run.path.rglob("*"))):
                archive.write(file, file.relative_to(runs[0].path.parent).as_posix())
        writer = RunWriter(store.path, folder)
        try:
            writer.write(_tables_in_force(standing or runs))
            return writer.move_into_place(_pack_record(runs, standing))
        finally:
            writer.close()


def _tables_in_force(plans: list[StoredRun]) -> dict[str, pa.Table]:
    """A real-time run's readings are of the hour before it, and so no part of a plan."""
    names = dict.fromkeys(name for run in plans for name in run.record.tables if name in TABLES)
    return {
        name: pa.concat_tables(pieces, promote_options="default")
        for name in names
        if "interval_start" in TABLES[name].schema.names and name != READINGS.name
        if (pieces := [rows for _, rows in Overlay(plans).parts(name)])
    }


def _pack_record(runs: list[StoredRun], standing: list[StoredRun]) -> RunRecord:
    newest = max((run.record for run in runs), key=lambda record: record.id)
    assert newest.created_at is not None
    created_at = newest.created_at + timedelta(microseconds=1)
    where = {"kind", "site", "timezone", "currency", "interval_minutes", "day", "last_day"}
    return RunRecord(
        **newest.model_dump(include=where | {"software_version"}),
        id=created_at.strftime(ID_FORMAT),
        created_at=created_at,
        as_of=(standing or runs)[0].record.as_of,
        draft=not standing,
        packed={run.record.id: None if run.record.draft else run.record.as_of for run in runs},
    )


def _require_same_files(pack: Path, runs: list[StoredRun]) -> None:
    """Nothing is deleted on trust: the pack is read back first."""
    require_intact(open_run(pack))
    with readable(pack / PACK), zipfile.ZipFile(pack / PACK) as archive:
        for file in (file for run in runs for file in run.path.rglob("*") if file.is_file()):
            name = file.relative_to(pack.parent).as_posix()
            if name not in archive.NameToInfo or archive.read(name) != file.read_bytes():
                raise StoreError(f"{pack / PACK} differs from {file}, which is kept.")
