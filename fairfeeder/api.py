"""The Python API. Heavy imports wait until a function is called, so that `--help` is quick."""

from __future__ import annotations

import datetime as dt
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

from fairfeeder.flows.site.overrides import flatten_overrides

if TYPE_CHECKING:
    import pandas as pd

    from fairfeeder.flows.summaries.outcomes import JobResult

Overrides = Mapping[str, Any] | None


@dataclass(frozen=True)
class Result:
    """What a run did. Printing it shows the summary."""

    run: str | None
    """The stored run's id; None after a real-time check that changed nothing."""
    path: Path | None
    draft: bool
    optimal: bool
    """Whether every interval that was planned or billed is optimal."""
    warnings: tuple[str, ...]
    summary: str = field(repr=False)

    def __str__(self) -> str:
        return self.summary


@dataclass(frozen=True)
class Statements(Result):
    """A month's statements. They are a `draft` until the month is closed."""

    table: pd.DataFrame = field(repr=False, compare=False)
    pages: Mapping[str, Path] = field(repr=False, compare=False)
    """Each member's page, by name."""


@dataclass(frozen=True)
class Study(Result):
    """A study's answer. Printing it shows the verdict and the options side by side."""

    verdict: str
    """Its first sentences."""
    choice: str | None
    """`nothing` if that is safe, or else the cheapest option that is; None if none is."""
    table: pd.DataFrame = field(repr=False, compare=False)
    bills: pd.DataFrame = field(repr=False, compare=False)
    hosting: pd.DataFrame = field(repr=False, compare=False)
    """The tables `study`, `study_bills` and `study_hosting`. The last is empty unless asked for."""
    report: Path = field(repr=False, compare=False)

    @cached_property
    def figures(self) -> Mapping[str, str]:
        """The report's, by name, as the text of an SVG file."""
        from fairfeeder.flows.summaries.study_findings import Findings
        from fairfeeder.reports.study_figures import study_figures
        from fairfeeder.storage.runs import open_run

        assert self.path is not None
        drawn = study_figures(Findings(open_run(self.path)), with_households=True)
        return {name: figure.svg for name, figure in drawn.items()}


def day_ahead(
    site: str | Path,
    date: dt.date | str | None = None,
    *,
    overrides: Overrides = None,
    draft: bool = False,
    replace: bool = False,
    local: bool = True,
) -> Result:
    """Plan a day, tomorrow by default, and store the plan."""
    from fairfeeder.flows import jobs

    return _result(jobs.day_ahead(site, flatten_overrides(overrides), date, draft, replace, local))


def real_time(
    site: str | Path,
    at: dt.datetime | str | None = None,
    *,
    overrides: Overrides = None,
    draft: bool = False,
    replace: bool = False,
    local: bool = True,
) -> Result:
    """Check the plan in force as of a moment, now by default, and amend it if need be."""
    from fairfeeder.flows import jobs

    return _result(jobs.real_time(site, flatten_overrides(overrides), at, draft, replace, local))


def settle(
    site: str | Path,
    date: dt.date | str,
    *,
    overrides: Overrides = None,
    draft: bool = False,
    replace: bool = False,
    local: bool = True,
) -> Result:
    """Bill a day from its plans in force and its readings, and store the bills."""
    from fairfeeder.flows import jobs

    return _result(jobs.settle(site, flatten_overrides(overrides), date, draft, replace, local))


def statements(
    site: str | Path,
    month: dt.date | str,
    *,
    close: bool = False,
    draft: bool = False,
    skip_unplanned: bool = False,
    output: str | Path | None = None,
    overrides: Overrides = None,
) -> Statements:
    """Add up a month's bills, and write its table and a page for each member."""
    from fairfeeder.flows.site.loading import load_site
    from fairfeeder.flows.site.months import parse_month
    from fairfeeder.reports.statement_files import issue_statements

    run, summary, pages = issue_statements(
        load_site(site, flatten_overrides(overrides)),
        parse_month(month),
        close=close,
        draft=draft,
        skip_unplanned=skip_unplanned,
        output=None if output is None else Path(output),
    )
    facts = run.record.id, run.path, run.record.draft, not run.record.not_optimal
    table = run.read("statements").to_pandas()
    return Statements(*facts, summary.warnings, summary.text(), table, pages)


def backtest(
    site: str | Path,
    first_day: dt.date | str,
    last_day: dt.date | str,
    *,
    policies: Sequence[str] = (),
    workers: int | None = None,
    dask: str | None = None,
    stored: bool = False,
    overrides: Overrides = None,
    local: bool = True,
) -> Result:
    """Replay past days, both ends included, under each policy and with no market."""
    from fairfeeder.flows import jobs

    asked = first_day, last_day, policies, stored, workers, dask
    return _result(jobs.backtest(site, flatten_overrides(overrides), *asked, local))


def study(
    site: str | Path,
    first_day: dt.date | str,
    last_day: dt.date | str,
    *,
    options: Sequence[str] = (),
    hosting: bool = False,
    workers: int | None = None,
    dask: str | None = None,
    output: str | Path | None = None,
    overrides: Overrides = None,
    local: bool = True,
) -> Study:
    """Replay past days, both ends included, under each option, and write the report."""
    from fairfeeder.flows import jobs
    from fairfeeder.flows.site.loading import load_site
    from fairfeeder.flows.summaries.study_findings import Findings
    from fairfeeder.flows.summaries.study_verdict import verdict_of
    from fairfeeder.reports.saving import check_output
    from fairfeeder.reports.writing import write_report
    from fairfeeder.storage.study_tables import STUDY_HOSTING

    given, file = flatten_overrides(overrides), None if output is None else Path(output)
    opened = load_site(site, given)
    check_output(file)
    job = jobs.study(site, given, (first_day, last_day), options, hosting, workers, dask, local)
    assert job.run is not None
    found, no_points = Findings(job.run), STUDY_HOSTING.schema.empty_table().to_pandas()
    return Study(
        **vars(_result(job)),
        verdict=verdict_of(job.run).headline,
        choice=(found.choice() or {}).get("option"),
        table=job.run.read("study").to_pandas(),
        bills=job.run.read("study_bills").to_pandas(),
        hosting=no_points if found.hosting is None else found.hosting,
        report=write_report(opened, job.run, file),
    )


def load_table(
    site: str | Path,
    table: str,
    *,
    kind: str | None = None,
    date: dt.date | str | None = None,
    run: str | None = None,
    in_force: bool = False,
    first_day: dt.date | str | None = None,
    last_day: dt.date | str | None = None,
    household: str | None = None,
    overrides: Overrides = None,
) -> pd.DataFrame:
    """A stored table, with times in UTC: of the newest run that fits, or what is in force.

    Days that a range lacks are logged, and listed in the frame's `attrs["missing_days"]`.
    """
    import pyarrow as pa

    from fairfeeder.flows.site.loading import load_site
    from fairfeeder.listing import table_rows

    opened = load_site(site, flatten_overrides(overrides))
    rows = table_rows(opened, table, kind, date, run, in_force, first_day, last_day, household)
    frame = pa.concat_tables(rows, promote_options="default").to_pandas()
    if rows.selection.is_range:
        frame.attrs["missing_days"] = [str(day) for day in rows.missing_days]
    return frame


def list_runs(site: str | Path, *, overrides: Overrides = None) -> pd.DataFrame:
    """One row for each stored run, oldest first."""
    from fairfeeder.flows.site.loading import load_site
    from fairfeeder.listing import runs_frame

    return runs_frame(load_site(site, flatten_overrides(overrides)).store)


def _result(job: JobResult) -> Result:
    from fairfeeder.flows.summaries.results import summarise

    summary = summarise(job)
    return Result(
        run=job.run.record.id if job.run else None,
        path=job.run.path if job.run else None,
        draft=job.run.record.draft if job.run else False,
        optimal=not job.not_optimal,
        warnings=summary.warnings,
        summary=summary.text(),
    )
