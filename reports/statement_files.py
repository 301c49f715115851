"""A month's statements as files: the treasurer's table, and a page for each member."""

import io
import os
from dataclasses import replace
from pathlib import Path

import pyarrow as pa

from fairfeeder.core.errors import InputError, Problem
from fairfeeder.flows.site.loading import Site
from fairfeeder.flows.site.months import Month
from fairfeeder.flows.statements import MonthStatements, state_month
from fairfeeder.flows.summaries.layout import Summary
from fairfeeder.flows.summaries.statements import summarise_month
from fairfeeder.forecasts.contacts import CONTACT_COLUMNS
from fairfeeder.reports.saving import page_names
from fairfeeder.reports.statement import statement_page
from fairfeeder.storage.csv import write_csv
from fairfeeder.storage.disk import write_whole
from fairfeeder.storage.store import StoredRun

TABLE_FILE = "statements.csv"


def issue_statements(
    site: Site,
    month: Month,
    *,
    close: bool = False,
    draft: bool = False,
    skip_unplanned: bool = False,
    output: Path | None = None,
) -> tuple[StoredRun, Summary, dict[str, Path]]:
    """Store a month's statements and write their files. Gives each member's page too."""
    folder = statements_folder(site, month, output)
    run = state_month(site, month, close=close, draft=draft, skip_unplanned=skip_unplanned)
    _remove_earlier_pages(site, run, folder)
    stated = MonthStatements.of(site, run)
    pages = write_statements(stated, folder)
    summary = summarise_month(stated.record, stated.tables["statements"].to_pandas())
    return run, replace(summary, location=str(folder)), pages


def _remove_earlier_pages(site: Site, run: StoredRun, folder: Path) -> None:
    """Those of this month's drafts, or one who is no longer billed would be sent theirs."""
    for draft in site.store.runs(["statements"], run.record.day):
        if draft.record.id != run.record.id:
            for name in page_names(draft.read("statements")["household"].to_pylist()):
                if (
                    page := folder / name
                ).is_file() and draft.record.id.encode() in page.read_bytes():
                    page.unlink()


def statements_folder(site: Site, month: Month, output: Path | None = None) -> Path:
    """Where the files go. It is checked first, so that a month is not closed and left unwritten."""
    folder = output.expanduser().absolute() if output else site.folder / "statements" / str(month)
    nearest = next(each for each in (folder, *folder.parents) if os.path.lexists(each))
    if not (nearest.is_dir() and os.access(nearest, os.W_OK)):
        fault = "is read-only" if nearest.is_dir() else "is not a folder"
        message = f"The statements cannot be written here: {nearest} {fault}."
        raise InputError(Problem(str(folder), "", message, "Choose another --output."))
    return folder


def write_statements(statements: MonthStatements, folder: Path) -> dict[str, Path]:
    """Each member's page, by name. The table is written last, and so shows that all are there."""
    names = statements.tables["statements"]["household"].to_pylist()
    pages = {name: folder / file for name, file in zip(names, page_names(names), strict=True)}
    folder.mkdir(parents=True, exist_ok=True)
    for name, page in pages.items():
        write_whole(page, statement_page(statements, name).encode())
    write_whole(folder / TABLE_FILE, statements_csv(statements))
    return pages


def statements_csv(statements: MonthStatements) -> bytes:
    """Each member's lines, and all that a mail merge needs. Its byte order mark is for Excel."""
    table, record, letters = statements.tables["statements"], statements.record, statements.letters
    names = table["household"].to_pylist()
    is_owing = [total > 0 for total in table["total"].to_pylist()]
    added = {
        "site": [record.site] * len(names),
        "currency": [record.currency] * len(names),
        "number": [letters.numbers.get(name) for name in names],
        "due_date": [str(letters.due) if letters.due and owes else None for owes in is_owing],
        **{key: [getattr(letters.to(name), key) for name in names] for key in CONTACT_COLUMNS},
        "page": page_names(names),
    }
    for column, cells in added.items():
        table = table.append_column(column, pa.array(cells, pa.string()))
    text = io.StringIO()
    write_csv([table], record.timezone, text)
    return text.getvalue().encode("utf-8-sig")
