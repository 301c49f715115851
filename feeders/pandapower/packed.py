"""The limit on what an archive may unpack to."""

from pathlib import Path
from zipfile import ZipFile

from fairfeeder.core.errors import InputError, Problem
from fairfeeder.feeders.read import MAX_FILE_BYTES


def too_large(path: Path) -> InputError:
    message = f"Unpacked, a feeder's files may hold at most {MAX_FILE_BYTES // 10**6} MB."
    return InputError(Problem(str(path), "", message, "Save it without results or profiles."))


def check_unpacked_size(path: Path) -> None:
    with ZipFile(path) as archive:
        if sum(member.file_size for member in archive.infolist()) > MAX_FILE_BYTES:
            raise too_large(path)
