"""Where a page goes on disk."""

import hashlib
import re
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

from fairfeeder.core.errors import InputError, Problem
from fairfeeder.flows.site.loading import Site
from fairfeeder.readers.tables.names import fold
from fairfeeder.storage.disk import write_whole

_LONGEST_NAME = 40
_DEVICE_NAME = re.compile(r"con|prn|aux|nul|(?:com|lpt)\d", re.IGNORECASE)
"""Names that Windows gives to no file."""


def destination(site: Site, name: str, output: Path | None) -> Path:
    """`output` is a file or a folder, and by default the site's `reports` folder."""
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


def save_page(file: Path, page: str) -> Path:
    try:
        file.parent.mkdir(parents=True, exist_ok=True)
        write_whole(file, page.encode())
    except OSError as error:
        message = f"The report cannot be written here: {error.strerror}."
        raise InputError(Problem(str(file), "", message, "Choose another --output.")) from error
    return file


def page_names(households: Sequence[str]) -> list[str]:
    """Plain on any system, and different even where case does not count."""
    stems = [re.sub(r"[^\w-]+", "_", name).strip("_-")[:_LONGEST_NAME] for name in households]
    uses = Counter(map(fold, stems))
    return [
        f"{stem}.html"
        if stem and uses[fold(stem)] == 1 and not _DEVICE_NAME.fullmatch(stem)
        else f"{stem or 'member'}~{hashlib.sha256(name.encode()).hexdigest()[:8]}.html"
        for name, stem in zip(households, stems, strict=True)
    ]
