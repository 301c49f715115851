"""What the guard leaves in the store, in `live/`. No bill is made from any of it.

    live/acts/DAY/SECOND.parquet    the acts of the interval that starts at that second
    live/means/DAY/SECOND.parquet   its live readings, as means; removed after some days
    live/state.json                 how the guard's last step went

The files of the current interval are replaced whole as it goes on.
"""

import logging
import shutil
from datetime import date
from functools import lru_cache
from pathlib import Path

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
from pydantic import AwareDatetime, BaseModel, ConfigDict

from fairfeeder.readers.tables.names import fold
from fairfeeder.storage.columns import TableSpec
from fairfeeder.storage.disk import StoreError, entries, readable, writable, write_whole
from fairfeeder.storage.live_tables import GUARD_ACTS, LIVE_MEANS
from fairfeeder.storage.runs import read_parquet
from fairfeeder.storage.store import DAY_NAME, Store

_FOLDERS = {GUARD_ACTS.name: "acts", LIVE_MEANS.name: "means"}


class GuardState(BaseModel):
    model_config = ConfigDict(frozen=True)

    at: AwareDatetime
    valid_until: AwareDatetime
    """If this has passed, the guard has stopped."""
    homes: int = 0
    silent: tuple[str, ...] = ()
    has_head: bool = False
    """Whether a meter at the feeder's head was heard."""
    voltage_error_pu: float | None = None
    """The median of the homes' voltages less the model's."""
    drop_factor: float | None = None
    """The real voltage drop over the model's, where that explains the error."""
    limited: int = 0
    called: int = 0
    """These two count homes."""
    unrelieved: str | None = None
    """The element that is furthest past its limit when all that can be done is done."""
    problem: str | None = None
    """Why there are no live limits."""
    missing_kwh: dict[str, float] = {}
    """By battery: what was called and is not yet refilled."""


def write_state(store: Store, state: GuardState) -> None:
    _write(store, store.path / "live" / "state.json", state.model_dump_json().encode())


def read_state(store: Store) -> GuardState | None:
    """None if no guard has run, or a power cut spoilt the file: the next step writes another."""
    file = store.path / "live" / "state.json"
    with readable(file):
        try:
            return GuardState.model_validate_json(file.read_bytes())
        except FileNotFoundError, ValueError:
            return None


def write_interval(store: Store, spec: TableSpec, day: date, second: int, rows: pa.Table) -> None:
    sink = pa.BufferOutputStream()
    pq.write_table(rows, sink, write_page_checksum=True)
    file = _folder(store, spec) / str(day) / f"{second}.parquet"
    _write(store, file, sink.getvalue().to_pybytes())


def read_interval(store: Store, spec: TableSpec, day: date, second: int) -> pa.Table:
    """Empty if the file is damaged, which must stop neither the guard nor a check."""
    files = entries(_folder(store, spec) / str(day), rf"{second}\.parquet")
    try:
        return _read(spec, files)
    except StoreError as error:
        logging.getLogger("fairfeeder").warning("Warning: %s", error)
        return spec.schema.empty_table()


def read_day(store: Store, spec: TableSpec, day: date) -> pa.Table:
    return _read(spec, sorted(entries(_folder(store, spec) / str(day), r"\d+\.parquet")))


def read_acts(store: Store, day: date, household: str | None = None) -> pa.Table:
    """A local day's acts in their order, or those on one home."""
    acts = read_day(store, GUARD_ACTS, day)
    if household is not None:
        own = [n for n in acts["household"].unique().to_pylist() if fold(n) == fold(household)]
        acts = acts.filter(pc.is_in(acts["household"], pa.array(own, pa.string())))
    return acts.sort_by([("start", "ascending"), ("household", "ascending")])


def count_acts(store: Store, day: date) -> int:
    files = entries(_folder(store, GUARD_ACTS) / str(day), r"\d+\.parquet")
    with readable(store.path / "live"):
        return sum(_row_count(file, file.stat().st_size) for file in files)


@lru_cache(maxsize=512)
def _row_count(file: Path, size: int) -> int:
    """Kept, since every scrape asks. A file that gains a row changes its size."""
    return pq.read_metadata(file).num_rows if size else 0


def live_days(store: Store, spec: TableSpec) -> list[date]:
    return sorted(date.fromisoformat(day.name) for day in entries(_folder(store, spec), DAY_NAME))


def forget_means(store: Store, before: date) -> None:
    with writable(store.path):
        for day in live_days(store, LIVE_MEANS):
            if day < before:
                shutil.rmtree(_folder(store, LIVE_MEANS) / str(day))


def _folder(store: Store, spec: TableSpec) -> Path:
    return store.path / "live" / _FOLDERS[spec.name]


def _write(store: Store, file: Path, content: bytes) -> None:
    with writable(store.path):
        file.parent.mkdir(parents=True, exist_ok=True)
        write_whole(file, content)


def _read(spec: TableSpec, files: list[Path]) -> pa.Table:
    parts = []
    for file in files:
        with readable(file):
            # A power cut may leave the last file empty, since none waits for the disk.
            if file.stat().st_size:
                parts.append(read_parquet(file).select(spec.schema.names))
    return pa.concat_tables(parts or [spec.schema.empty_table()])
