"""A month's statements as files: the treasurer's table, and a page for each member."""

import hashlib
import io
import os
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from fairfeeder.core.errors import InputError, Problem
from fairfeeder.flows.site.loading import Site
from fairfeeder.flows.site.months import Month
from fairfeeder.flows.statements import MonthStatements, state_month
from fairfeeder.flows.summaries.layout import Summary
from fairfeeder.flows.summaries.statements import summarise_statements
from fairfeeder.readers.tables.names import fold
from fairfeeder.reports.statement import statement_page
from fairfeeder.storage.csv import write_csv
from fairfeeder.storage.disk import write_whole
from fairfeeder.storage.store import StoredRun

TABLE_FILE = "statements.csv"
_LONGEST_NAME = 40
_DEVICE_NAME = re.compile(r"con|prn|aux|nul|(?:com|lpt)\d", re.IGNORECASE)
"""Names that Windows gives to no file."""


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
    pages = write_statements(MonthStatements.of(run), folder)
    return run, replace(summarise_statements(run), location=str(folder)), pages


def _remove_earlier_pages(site: Site, run: StoredRun, folder: Path) -> None:
    """Those of this month's drafts, or one who is no longer billed would be sent theirs."""
    for draft in site.store.runs(["statements"], run.record.day):
        if draft.record.id != run.record.id:
            for name in _file_names(draft.read("statements")["household"].to_pylist()):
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
    table = statements.tables["statements"]
    names = table["household"].to_pylist()
    pages = {name: folder / file for name, file in zip(names, _file_names(names), strict=True)}
    folder.mkdir(parents=True, exist_ok=True)
    for name, page in pages.items():
        write_whole(page, statement_page(statements, name).encode())
    text = io.StringIO()
    write_csv([table], statements.record.timezone, text)
    write_whole(folder / TABLE_FILE, text.getvalue().encode())
    return pages


def _file_names(households: Sequence[str]) -> list[str]:
    """Plain on any system, and different even where case does not count."""
    stems = [re.sub(r"[^\w-]+", "_", name).strip("_-")[:_LONGEST_NAME] for name in households]
    uses = Counter(map(fold, stems))
    return [
        f"{stem}.html"
        if stem and uses[fold(stem)] == 1 and not _DEVICE_NAME.fullmatch(stem)
        else f"{stem or 'member'}~{hashlib.sha256(name.encode()).hexdigest()[:8]}.html"
        for name, stem in zip(households, stems, strict=True)
    ]
