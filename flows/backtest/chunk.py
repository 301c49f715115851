"""The unit of work: a few days, replayed, validated and saved by whichever process gets them."""

import gc
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from datetime import date, timedelta
from importlib.metadata import version
from pathlib import Path

import pyarrow as pa

from fairfeeder.core.errors import FairfeederError, InputError
from fairfeeder.flows.backtest import checkpoints
from fairfeeder.flows.backtest.day import day_tables, joined
from fairfeeder.flows.backtest.inputs import InputReader
from fairfeeder.flows.backtest.nights import Nights
from fairfeeder.flows.backtest.request import Request
from fairfeeder.flows.backtest.totals import SUMMED, combine
from fairfeeder.flows.backtest.what_if import Street, imagined_inputs
from fairfeeder.flows.site.loading import Site
from fairfeeder.flows.site.market import Market
from fairfeeder.flows.stored.device_tables import fleet_table
from fairfeeder.flows.stored.plan import one_thread
from fairfeeder.flows.stored.tabulate import Tables
from fairfeeder.storage.backtest_tables import DAYS
from fairfeeder.storage.validation import InvalidRunError, Validated, validate

_MOST_LINES = 5
_SAME_FAULT_DAYS = 3


# No repr: Dask logs a failed task's arguments, and a source's address may hold a key.
@dataclass(frozen=True, repr=False, eq=False)
class Chunk:
    street: Street
    request: Request
    days: tuple[date, ...]
    stamp: dict[str, str]
    folder: Path

    @property
    def name(self) -> str:
        return f"{self.days[0]} to {self.days[-1]}"


@dataclass
class _Day:
    day: date
    tables: Tables = field(default_factory=dict)
    error: FairfeederError | None = None
    warnings: tuple[str, ...] = ()
    known_in_advance: tuple[str, ...] = ()
    stored_runs: tuple[str, ...] = ()


def replay_chunk(chunk: Chunk, on_day: Callable[[], None] = lambda: None) -> None:
    """Replay a few days and save their tables."""
    require_shared(chunk.street.site, chunk.stamp["software"], chunk.folder)
    with leaving_no_garbage():
        _replay_and_save(chunk, on_day)


@contextmanager
def leaving_no_garbage() -> Iterator[None]:
    """Plans and validated frames sit in reference cycles, which would pile up for many chunks.

    Older objects are left out of the search, since going through the libraries' takes longest.
    """
    gc.freeze()
    try:
        yield
        gc.collect()
    finally:
        gc.unfreeze()
    pa.default_memory_pool().release_unused()


def _replay_and_save(chunk: Chunk, on_day: Callable[[], None]) -> None:
    market = chunk.street.simulated()
    reader = chunk.street.reader(market, chunk.request.stored)
    seen, days = list(reader.fingerprints().items()), []
    nights = Nights()
    with one_thread():
        if carries_over(market, chunk.request.policies) and chunk.days[0] > chunk.request.first_day:
            # No chunk waits for another, so each finds where it starts by living the day before.
            _replay(market, chunk.request, reader, chunk.days[0] - timedelta(1), nights)
        for day in chunk.days:
            days.append(_replay(market, chunk.request, reader, day, nights))
            stop_at_a_broken_file(market.site, [day.error for day in days])
            on_day()
    seen += reader.fingerprints().items()
    stamp = chunk.stamp | {key: found for key, found in seen if found != chunk.stamp[key]}
    in_advance = sorted({quantity for day in days for quantity in day.known_in_advance})
    checkpoints.save(chunk.folder, _validate_all(market, days), stamp, in_advance)


def carries_over(market: Market, policies: Sequence[str]) -> bool:
    """Whether a day depends on how the one before it ended."""
    return bool(market.fleet or market.grid.positions or "common-ascent" in policies)


def require_shared(site: Site, software: str, folder: Path) -> None:
    if (found := version("fairfeeder")) != software:
        raise FairfeederError(
            f"A worker has fairfeeder {found}, and this backtest runs {software}. "
            "Install the same release on every worker."
        )
    if not folder.parent.is_dir():
        raise FairfeederError(
            f"A worker cannot see the store {site.store.path}. Every worker needs the "
            "site's files and its store at the same paths as here."
        )


def _replay(
    market: Market, request: Request, reader: InputReader, day: date, nights: Nights
) -> _Day:
    try:
        inputs = imagined_inputs(market, reader.read(day))
        tables = day_tables(market, request.policies, inputs, nights)
    except FairfeederError as error:
        nights.forget()
        return _Day(day, error=error.with_traceback(None))
    return _Day(day, tables, None, inputs.warnings, inputs.known_in_advance, inputs.stored_runs)


def stop_at_a_broken_file(site: Site, errors: Sequence[FairfeederError | None]) -> None:
    """A fault that names no day is the whole file's, which would be parsed again for every day."""
    if len(errors) < _SAME_FAULT_DAYS or len({str(error) for error in errors}) > 1:
        return
    if isinstance(errors[0], InputError):
        files = {Path(problem.file) for problem in errors[0].problems} - {site.file}
        if any(file.is_file() for file in files):
            raise errors[0]


def _validate_all(market: Market, days: list[_Day]) -> Validated:
    try:
        return _validate(market, days)
    except InvalidRunError:
        for day in days:
            try:
                _validate(market, [day])
            except InvalidRunError as error:
                day.tables, day.error = {}, error
        return _validate(market, days)


def _validate(market: Market, days: list[_Day]) -> Validated:
    replayed = [day.tables for day in days if day.tables]
    tables = joined(replayed)
    for name in [name for name in SUMMED if name in tables]:
        tables[name] = combine(name, [each[name] for each in replayed])
    tables["days"] = DAYS.build(
        {
            "day": [str(day.day) for day in days],
            "replayed": [day.error is None for day in days],
            "problem": [shortened(str(day.error or "").splitlines()) for day in days],
            "warnings": [shortened(list(dict.fromkeys(day.warnings))) for day in days],
            "stored_runs": [" ".join(day.stored_runs) or None for day in days],
        }
    )
    # The fleet is here to check the schedules by. The run stores it once.
    fleet = {"fleet": fleet_table(market.fleet)} if market.fleet else {}
    validate(tables | fleet, market.bounds)
    return Validated(tables)


def shortened(lines: list[str]) -> str | None:
    more = [f"And {len(lines) - _MOST_LINES} more."] if len(lines) > _MOST_LINES else []
    return "\n".join([*lines[:_MOST_LINES], *more]) or None
