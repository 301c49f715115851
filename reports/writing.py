"""From a choice of run to a report on disk."""

from pathlib import Path

from fairfeeder.core.errors import InputError, Problem
from fairfeeder.flows.site.loading import Site
from fairfeeder.reports.backtest_page import backtest_page
from fairfeeder.reports.day_page import day_page
from fairfeeder.storage.disk import write_whole
from fairfeeder.storage.records import SPANNING_KINDS
from fairfeeder.storage.store import StoredRun


def write_report(
    site: Site, run: StoredRun, output: Path | None = None, *, with_households: bool = True
) -> Path:
    """Write to `output`, a file or a folder, or else into the site's `reports` folder."""
    if run.record.kind == "statements":
        fix = f"`fairfeeder statements SITE --month {run.record.day:%Y-%m}` writes their pages."
        raise InputError(Problem(str(run.path), "", "Statements have no report.", fix))
    file = _destination(site, run, output)
    if run.record.kind == "backtest":
        page = backtest_page(run, with_households)
    elif run.record.kind == "study":
        from fairfeeder.reports.study_page import study_page

        page = study_page(run, with_households)
    else:
        page = day_page(site.store, run, with_households)
    try:
        file.parent.mkdir(parents=True, exist_ok=True)
        write_whole(file, page.encode())
    except OSError as error:
        message = f"The report cannot be written here: {error.strerror}."
        raise InputError(Problem(str(file), "", message, "Choose another --output.")) from error
    return file


def _destination(site: Site, run: StoredRun, output: Path | None) -> Path:
    record = run.record
    days = f"{record.day}-to-{record.last_day}" if record.kind in SPANNING_KINDS else record.day
    name = f"{days}-{record.kind}{'-draft' if record.draft else ''}.html"
    if output is None:
        return site.folder / "reports" / name
    check_output(output)
    output = output.expanduser().absolute()
    return output / name if output.is_dir() else output


def check_output(output: Path | None) -> None:
    """A long job asks this first, so that it does not work in vain."""
    if output is None or (output := output.expanduser().absolute()).is_dir():
        return
    if output.suffix.lower() not in (".html", ".htm"):
        # A browser would not open it as a page, and it might be one of the site's own files.
        message = "This is neither an existing folder nor the name of an HTML file."
        raise InputError(Problem(str(output), "", message, "End the name in .html."))
