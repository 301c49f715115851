"""Keeping users' text as text, wherever it is shown."""

import re

# Terminal escapes, line breaks and the marks that reverse the direction of writing.
_CONTROL = re.compile("[\x00-\x1f\x7f-\x9f\u2028\u2029\u202a-\u202e\u2066-\u2069]")
_MARKUP = re.compile(r"[\\`*_\[\]<>&|~#!$@{}]|:(?=/)|(?<=www)\.")


def printable(text: str) -> str:
    """One line that a terminal shows and does not act on."""
    return _CONTROL.sub(lambda match: match[0].encode("unicode_escape").decode(), text)


def plain_markdown(text: str) -> str:
    return _MARKUP.sub(lambda match: f"&#{ord(match[0])};", printable(text))
