"""Web addresses, and how to show one without its secrets."""

import re

_ADDRESS = re.compile(r"(https?://)(?:[^/?#]*@)?([^?#]*)(\?)?", re.IGNORECASE)
# Shared links carry their key as a long run of letters and digits in the path.
_TOKEN = re.compile(r"(?<=/)(?=[\w-]*\d)(?=[\w-]*[A-Za-z0-9]{15})[\w-]{15,}(?=/|$)")


def is_url(path: str) -> bool:
    return _ADDRESS.match(path) is not None


def redact(path: str) -> str:
    """The address without its login, query or path tokens. Anything else is left as it is."""
    match = _ADDRESS.match(path)
    if match is None:
        return path
    return match[1] + _TOKEN.sub("***", match[2]) + ("?***" if match[3] else "")
