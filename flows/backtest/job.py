"""The backtest job: cut the days into chunks, have them replayed, and publish one run."""

import logging
import math
import shutil
from collections.abc import Generator, Iterable
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from datetime import UTC, date, datetime
from importlib.metadata import version
from itertools import batched
from pathlib import Path

import pyarrow as pa

from fairfeeder.core.errors import InputError, Problem
from fairfeeder.flows.backtest import checkpoints
from fairfeeder.flows.backtest.checkpoints import digest
from fairfeeder.flows.backtest.chunk import Chunk
from fairfeeder.flows.backtest.dispatch import PlainTasks, Tasks, dispatch, require_dask
from fairfeeder.flows.backtest.inputs import InputReader
from fairfeeder.flows.backtest.request import Request
from fairfeeder.flows.backtest.scoring import of_members
from fairfeeder.flows.backtest.totals import SUMMED, combine, scores_table
from fairfeeder.flows.backtest.what_if import Street
from fairfeeder.flows.planning.day_count import days_done
from fairfeeder.flows.site.loading import Site
from fairfeeder.flows.site.market import Market, build_market, open_market, store_problems
from fairfeeder.flows.stored.device_tables import fleet_table
from fairfeeder.flows.stored.recall import recall_roster
from fairfeeder.flows.stored.tabulate import Tables, site_tables
from fairfeeder.flows.summaries.backtest import remarks
from fairfeeder.flows.summaries.outcomes import JobResult
from fairfeeder.forecasts.households import Roster
from fairfeeder.storage.backtest_tables import NO_MARKET
from fairfeeder.storage.records import Kind, RunRecord
from fairfeeder.storage.store import StagedRun
from fairfeeder.storage.validation import Validated, validate

_MOST_CHUNK_DAYS = 7
_MOST_CHUNK_ROWS = 200_000
"""Households times intervals times policies, which is what a chunk's memory grows with."""
_LEAST_CHUNKS = 4
_SMALL_DAY_ROWS = 5_000
"""Only below this is a short backtest cut finer, so that memory does not depend on its length."""
_SHOWN_DAYS = 5
_KEPT_WHOLE = ("outcomes", "days")
_OPERATION: tuple[Kind, ...] = ("day-ahead", "real-time", "settlement")

logger = logging.getLogger("fairfeeder")


def carry_out(site: Site, request: Request, tasks: Tasks | None = None) -> JobResult:
    """The intervals of a day that was skipped count as not optimal."""
    require_dask(request)
    if problems := store_problems(site):
        raise InputError(problems)
    market = open_market(site, _stored_roster(site, request))
    stamp = stamp_of(market, request)
    street = Street.imagined(market, request.first_day)
    market = build_market(site, street.feeder, street.roster, street.fleet)
    name = digest([request.first_day, request.last_day, request.policies, request.stored])
    with checkpoints.workspace(site.store, name) as folder, site.store.stage() as staged:
        chunks = _chunks(street, request, stamp, folder)
        gathered = _Gathered(staged)
        with closing(_in_order(request, chunks, tasks or PlainTasks())) as finished:
            gathered.add_all(finished)
        if "outcomes" not in gathered.small:
            # A source that did not answer may do so next time, so there is nothing to resume.
            shutil.rmtree(folder)
            folder.mkdir()
            raise nothing_replayed(gathered.small["days"])
        tables = gathered.finish(market)
        run = staged.publish(_record(market, request, stamp, gathered, tables))
    skipped = run.record.details["skipped_days"] * 24 * 60 // site.settings.interval_minutes
    return JobResult(run, skipped + run.record.not_optimal)


def _stored_roster(site: Site, request: Request) -> Roster | None:
    """The households of the newest run of these days, if their file is gone."""
    if site.path(site.settings.households).exists():
        return None
    for day in reversed(request.days):
        for run in site.store.runs(day=day):
            if "roster" in run.record.tables:
                logger.info("The households come from run %s: their file is gone.", run.record.id)
                return recall_roster(run)
    return None


def stamp_of(market: Market, request: Request) -> dict[str, str]:
    """Everything that results depend on, under the names by which a change is reported."""
    settings = market.site.settings.redacted()
    del settings["store"]
    return {
        "software": version("fairfeeder"),
        "settings": digest(settings),
        "feeder": digest(sorted(market.provenance["feeder"].values())),
        "households": digest([site_tables(market)["roster"].to_pydict(), market.roster.meters]),
        **({"devices": digest(fleet_table(market.fleet).to_pydict())} if market.fleet else {}),
        **InputReader(market.site, market, request.stored).fingerprints(),
    }


def spans_of(street: Street, request: Request) -> list[tuple[date, ...]]:
    """The days of each chunk."""
    site, days = street.site, request.days
    intervals = 24 * 60 // site.settings.interval_minutes
    rows = len(street.roster.households) * intervals * (len(request.policies) + 1)
    size = min(_MOST_CHUNK_DAYS, _MOST_CHUNK_ROWS // rows or 1)
    # Each chunk of a site with devices replays one more day, so its chunks are not cut finer.
    if rows < _SMALL_DAY_ROWS and not street.fleet:
        size = min(size, math.ceil(len(days) / _LEAST_CHUNKS))
    return list(batched(days, site.settings.backtest.chunk_days or size, strict=False))


def stored_runs(site: Site, days: Iterable[date]) -> str:
    """A digest of those that a replay of these days may take inputs from."""
    return digest([run.record.id for day in days for run in site.store.runs(_OPERATION, day)])


def _chunks(street: Street, request: Request, stamp: dict[str, str], folder: Path) -> list[Chunk]:
    chunks = []
    for own in spans_of(street, request):
        whole = {**stamp, "stored runs": stored_runs(street.site, own)}
        # Named after its stamp, since a killed backtest's worker may yet deliver an outdated one.
        target = folder / f"{own[0]}-{digest(whole)}"
        chunks.append(Chunk(street, request, own, whole, target))
    return chunks


def _changes(chunk: Chunk, found: dict[str, str]) -> set[str]:
    return {key for key in {*chunk.stamp, *found} if chunk.stamp.get(key) != found.get(key)}


def _reusable(chunks: list[Chunk]) -> set[Chunk]:
    """The chunks that an interrupted run finished. Whatever else it left is removed."""
    by_day = {str(chunk.days[0]): chunk for chunk in chunks}
    kept, changed = set(), set()
    for folder in sorted(chunks[0].folder.parent.iterdir()):
        chunk, note = by_day.get(folder.name[:10]), checkpoints.intact_note(folder)
        if chunk and note and folder == chunk.folder and note.stamp == chunk.stamp:
            kept.add(chunk)
            continue
        if chunk and note:
            changed |= _changes(chunk, note.stamp)
        shutil.rmtree(folder, ignore_errors=True)
    if changed:
        logger.warning(
            "Changed since this backtest was interrupted: %s. Its days are replayed again.",
            ", ".join(sorted(changed)),
        )
    return kept


def _in_order(request: Request, chunks: list[Chunk], tasks: Tasks) -> Generator[Chunk]:
    ready = _reusable(chunks)
    done, total = sum(len(chunk.days) for chunk in ready), len(request.days)
    if done:
        logger.info("Resuming: %d of %d days are already done.", done, total)
    left = [chunk for chunk in chunks if chunk not in ready]
    with (
        days_done("Backtest", total, done) as advance,
        closing(dispatch(request, left, tasks, advance)) as work,
    ):
        for chunk in chunks:
            while chunk not in ready:
                ready.add(next(work))
            yield chunk


class _Gathered:
    """Writes each chunk's large tables at once, and keeps only the small ones."""

    def __init__(self, staged: StagedRun) -> None:
        self._staged = staged
        self.small: Tables = {}
        self.known_in_advance: set[str] = set()
        self.changed: set[str] = set()

    def add_all(self, chunks: Iterable[Chunk]) -> None:
        """Parquet is written outside Python's lock, so a thread does it during the next chunk."""
        with ThreadPoolExecutor(1) as writer:
            writing = writer.submit(lambda: None)
            for chunk in chunks:
                writing.result()
                writing = writer.submit(self._add, chunk)
            writing.result()

    def _add(self, chunk: Chunk) -> None:
        note = checkpoints.read_note(chunk.folder)
        self.known_in_advance.update(note.known_in_advance)
        self.changed |= _changes(chunk, note.stamp)
        for name in note.checksums:
            table = checkpoints.read_table(chunk.folder, name)
            if name not in (*SUMMED, *_KEPT_WHOLE):
                self._staged.append(Validated({name: table}))
            elif name in self.small:
                self.small[name] = combine(name, [self.small[name], table])
            else:
                self.small[name] = table
        pa.default_memory_pool().release_unused()

    def finish(self, market: Market) -> Tables:
        tables = {name: table.combine_chunks() for name, table in self.small.items()}
        tables["bills"] = of_members(market, tables["bills"], tables["days"])
        hours = market.site.settings.interval_minutes / 60
        tables["scores"] = scores_table(
            tables["outcomes"], tables["bills"], tables.get("fixed_limits"), hours
        )
        as_saved = {name: tables[name] for name in _KEPT_WHOLE}
        new = {name: table for name, table in tables.items() if name not in as_saved}
        new |= {"fleet": fleet_table(market.fleet)} if market.fleet else {}
        self._staged.append(validate(new | site_tables(market)))
        self._staged.append(Validated(as_saved))
        return tables


def nothing_replayed(days: pa.Table) -> InputError:
    shown = days.slice(0, _SHOWN_DAYS).to_pylist()
    problems = [Problem("", row["day"], " ".join(row["problem"].splitlines())) for row in shown]
    if len(days) > len(shown):
        problems.append(Problem("", "", f"None of the {len(days):,} days can be replayed."))
    return InputError(problems)


def _record(
    market: Market, request: Request, stamp: dict[str, str], gathered: _Gathered, tables: Tables
) -> RunRecord:
    days, site = tables["days"].to_pylist(), market.site
    outcomes = tables["outcomes"].select(["interval_start", "not_optimal"]).to_pandas()
    flagged = outcomes.groupby("interval_start").not_optimal.any()
    replayed, in_advance = sum(day["replayed"] for day in days), sorted(gathered.known_in_advance)
    return site.record(
        "backtest",
        request.first_day,
        datetime.now(UTC),
        last_day=request.last_day,
        intervals=len(flagged),
        not_optimal=int(flagged.sum()),
        warnings=(
            *market.feeder.warnings,
            *remarks(market, days, in_advance, sorted(gathered.changed), request.stored),
        ),
        inputs={**market.provenance, "fingerprints": stamp},
        details={
            "policies": [NO_MARKET, *request.policies],
            "stage": tables["scores"]["stage"][0].as_py(),
            "days": replayed,
            "skipped_days": len(days) - replayed,
            "known_in_advance": in_advance,
        },
    )
