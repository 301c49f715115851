"""From a file's bytes to its text."""

import codecs
import re
import stat
from pathlib import Path

from fairfeeder.core.errors import InputError, Problem
from fairfeeder.readers.tables.limits import check_bytes

# UTF-32 comes first because its little-endian mark begins with UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
WESTERN = "cp1252"
# Western words have an accent here and there. Other scripts, read as Western, are runs of them.
_NOT_WESTERN = re.compile(rb"[\x80-\xff]{4}|[\x81\x8d\x8f\x90\x9d]")
# Excel's `CSV (Macintosh)` ends lines with a return alone. These are its fixed space and umlauts.
_CLASSIC_MAC = re.compile(rb"(?<![A-Za-z])\xca(?![A-Za-z])|[a-zA-Z][\x8a\x8e\x8f\x9a\x9f][a-z]")
_UTF8_LETTER = re.compile(rb"[\xc3-\xc5][\x80-\xbf]|\xe2[\x80-\x88][\x80-\xbf]")
_SAVE_AS_UTF8 = (
    "Save it as UTF-8. For a source, `encoding` also serves; for households, `households_encoding`."
)


def read_bytes(path: Path, name: str | None = None) -> bytes:
    name = name or str(path)
    try:
        status = path.stat()
        if not stat.S_ISREG(status.st_mode):
            raise InputError(Problem(name, "", "This is not a file.", "Check the path."))
        check_bytes(name, status.st_size)
        return path.read_bytes()
    except FileNotFoundError:
        raise InputError(Problem(name, "", "There is no such file.", "Check the path.")) from None
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", None) or error
        raise InputError(Problem(name, "", f"It cannot be read: {reason}.")) from None


def read_text(path: Path, encoding: str | None = None) -> str:
    return decode_text(read_bytes(path), str(path), encoding)


def decode_text(data: bytes, name: str, encoding: str | None = None) -> str:
    """The text, without a byte-order mark and with every line ending in a line feed."""
    return to_utf8(data, name, encoding)[0].decode().replace("\r\n", "\n").replace("\r", "\n")


def to_utf8(
    data: bytes, name: str, encoding: str | None = None, first_line: int = 1
) -> tuple[bytes, str]:
    """The same text in UTF-8, and the encoding that it had."""
    marked = next((codec for mark, codec in _MARKS if data.startswith(mark)), None)
    declared = marked or encoding or _unmarked_utf16(data)
    codec = declared or "utf-8"
    if codec != "utf-8" or not data.isascii():
        try:
            text = data.decode(codec)
        except UnicodeError as error:
            if not declared and b"\n" not in data and _CLASSIC_MAC.search(data):
                return to_utf8(data, name, "mac-roman")
            if declared or _NOT_WESTERN.search(data) or _UTF8_LETTER.search(data):
                line = data.count(b"\n", 0, getattr(error, "start", 0)) + first_line
                message = f"The text is not valid {codec.upper()}."
                raise InputError(Problem(name, f"line {line}", message, _SAVE_AS_UTF8)) from None
            text, codec = data.decode(WESTERN), WESTERN
        # Files joined end to end keep their marks.
        data = text.replace("\ufeff", "").encode(errors="replace")
    if b"\0" in data:
        data = data.rstrip(b"\0")
        if b"\0" in data:
            line = data.count(b"\n", 0, data.index(b"\0")) + first_line
            message = "There is a zero byte, so this is not a text file or it is damaged."
            raise InputError(Problem(name, f"line {line}", message, "Save it again as UTF-8."))
    # Old DOS programs end a file with this character.
    return data.removesuffix(b"\x1a"), codec


def _unmarked_utf16(data: bytes) -> str | None:
    even, odd = data[:2000:2], data[1:2000:2]
    if odd.count(0) > len(odd) / 2 > even.count(0):
        return "utf-16-le"
    if even.count(0) > len(even) / 2 > odd.count(0):
        return "utf-16-be"
    return None
