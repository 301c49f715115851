"""From a choice of run to a report on disk."""

from pathlib import Path

from fairfeeder.core.errors import InputError, Problem
from fairfeeder.flows.site.loading import Site
from fairfeeder.reports.backtest_page import backtest_page
from fairfeeder.reports.day_page import day_page
from fairfeeder.reports.saving import destination, save_page
from fairfeeder.storage.records import SPANNING_KINDS
from fairfeeder.storage.store import Store, StoredRun


def write_report(
    site: Site, run: StoredRun, output: Path | None = None, *, with_households: bool = True
) -> Path:
    """Write to `output`, a file or a folder, or else into the site's `reports` folder."""
    if run.record.kind == "statements":
        fix = f"`fairfeeder statements SITE --month {run.record.day:%Y-%m}` writes their pages."
        raise InputError(Problem(str(run.path), "", "Statements have no report.", fix))
    record = run.record
    days = f"{record.day}-to-{record.last_day}" if record.kind in SPANNING_KINDS else record.day
    file = destination(site, f"{days}-{record.kind}{'-draft' if record.draft else ''}.html", output)
    return save_page(file, report_page(site.store, run, with_households))


def report_page(store: Store, run: StoredRun, with_households: bool = True) -> str:
    if run.record.kind == "backtest":
        return backtest_page(run, with_households)
    if run.record.kind == "study":
        from fairfeeder.reports.study_page import study_page

        return study_page(run, with_households)
    return day_page(store, run, with_households)
