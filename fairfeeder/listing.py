"""What a store holds, for the commands and the API alike: its runs, and a table's rows."""

from datetime import date
from zoneinfo import ZoneInfo

import pandas as pd

from fairfeeder.flows.site.loading import Site
from fairfeeder.flows.site.times import parse_day
from fairfeeder.storage.query import QueryRows, RunSelection
from fairfeeder.storage.records import RunRecord
from fairfeeder.storage.store import Store

_RECORDED = (
    *("kind", "day", "last_day", "as_of", "created_at", "draft"),
    *("intervals", "not_optimal", "amends"),
)


def table_rows(
    site: Site,
    table: str,
    kind: str | None,
    day: date | str | None,
    run: str | None,
    in_force: bool,
    first_day: date | str | None,
    last_day: date | str | None,
    household: str | None,
) -> QueryRows:
    one, first, last = (
        None if given is None else parse_day(site, given, place)
        for given, place in ((day, "date"), (first_day, "from"), (last_day, "to"))
    )
    return QueryRows(
        site.store, table, RunSelection(kind, one, run, in_force, first, last, household)
    )


def runs_frame(store: Store) -> pd.DataFrame:
    rows = [
        (run.record.id, *(getattr(run.record, name) for name in _RECORDED), run.path)
        for run in store.runs()
    ]
    frame = pd.DataFrame(rows[::-1], columns=["run", *_RECORDED, "path"])
    times = {name: pd.to_datetime(frame[name], utc=True) for name in ("as_of", "created_at")}
    return frame.assign(**times)


def runs_lines(store: Store, zone: ZoneInfo) -> list[str]:
    """The runs as an aligned table under a heading; nothing if there are none."""
    records = [run.record for run in store.runs()][::-1]
    standing = _standing(records)
    rows: list[tuple[str, ...]] = [
        (
            record.id,
            record.kind,
            str(record.day) + (f"..{record.last_day}" if record.last_day != record.day else ""),
            f"{record.as_of.astimezone(zone):%Y-%m-%d %H:%M}",
            "draft" if record.draft else "current" if record.id in standing else "replaced",
            _remarks(record),
        )
        for record in records
    ]
    if not rows:
        return []
    rows.insert(0, ("run", "kind", "day", "as of", "state", "intervals"))
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return ["  ".join(map(str.ljust, row, widths, strict=True)).rstrip() for row in rows]


def _standing(records: list[RunRecord]) -> set[str]:
    """A day has one day-ahead plan, one settlement, and one amendment from each interval on."""
    ruling = {}
    for record in sorted(records, key=lambda record: (record.as_of, record.id)):
        if not record.draft:
            places = {"real-time": record.intervals, "backtest": record.id, "study": record.id}
            ruling[record.kind, record.day, places.get(record.kind)] = record.id
    return set(ruling.values())


def _remarks(record: RunRecord) -> str:
    remarks = [
        str(record.intervals),
        f"{record.not_optimal} not optimal" if record.not_optimal else "",
        f"amends {record.amends}" if record.amends else "",
        f"warnings: {len(record.warnings)}" if record.warnings else "",
    ]
    return ", ".join(filter(None, remarks))
