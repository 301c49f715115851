"""The text of a script, whose comments may be in any code page."""

from collections.abc import Callable, Iterable
from pathlib import Path

from fairfeeder.core.errors import InputError
from fairfeeder.readers.tables import decode_text
from fairfeeder.readers.tables.text import read_bytes


def read_script(path: Path, words_of: Callable[[str], Iterable[str]]) -> str:
    """`words_of` gives what is not a comment. If all that is ASCII, the encoding is no matter."""
    data = read_bytes(path)
    try:
        return decode_text(data, str(path))
    except InputError:
        text = data.decode("utf-8-sig", "replace").replace("\r\n", "\n").replace("\r", "\n")
        if "\0" in text or not all(word.isascii() for word in words_of(text)):
            raise
        return text
