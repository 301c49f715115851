"""The text of a script, whose comments may be in any code page."""

import re
from collections.abc import Callable, Iterable
from pathlib import Path

from fairfeeder.core.errors import InputError
from fairfeeder.readers.tables import decode_text
from fairfeeder.readers.tables.text import read_bytes

# Zero bytes that end a word. A run that starts a line or splits a word is damage.
_PADDING = re.compile(r"(?<=[^\s\0])\0+(?=\s|$)")


def read_script(path: Path, words_of: Callable[[str], Iterable[str]]) -> str:
    """`words_of` gives what is not a comment. If all that is ASCII, the encoding is no matter."""
    data = read_bytes(path)
    try:
        return decode_text(data, str(path))
    except InputError:
        # Exporters pad names with zero bytes, which harm no comment and are no part of a name.
        text = data.decode("utf-8-sig", "replace").replace("\r\n", "\n").replace("\r", "\n")
        text = _PADDING.sub("", text)
        if not all(word.isascii() and "\0" not in word for word in words_of(text)):
            raise
        return text
