"""The words of an OpenDSS script, and the files that it names."""

import re
from collections.abc import Iterator, Sequence
from pathlib import Path, PureWindowsPath
from typing import NamedTuple

_WORD = r""""[^"]*"?|'[^']*'?|\([^)]*\)?|\[[^\]]*\]?|\{[^}]*\}?|(?:[^\s,=!/]|/(?!/))+"""
_PARAMETER = re.compile(rf"(!|//)|({_WORD})(\s*=\s*({_WORD})?)?")
_QUOTES = {'"': '"', "'": "'", "(": ")", "[": "]", "{": "}"}


class StatementError(Exception):
    """A message and a fix, to which the runner adds the file and the line."""


class Parameter(NamedTuple):
    name: str
    """In lower case; empty for a value given by position."""
    word: str
    """The value with its quotes or brackets, which OpenDSS evaluates as a formula."""

    @property
    def value(self) -> str:
        closing = _QUOTES.get(self.word[:1])
        return self.word[1:].removesuffix(closing) if closing else self.word

    def __str__(self) -> str:
        """Always one word to OpenDSS: a quote that was left open is closed."""
        closing = _QUOTES.get(self.word[:1])
        word = f"{self.word[0]}{self.value}{closing}" if closing else self.word or '""'
        return f"{self.name}={word}" if self.name else word


def statements(text: str) -> Iterator[tuple[int, list[Parameter]]]:
    """Each line that is not a comment, with its number."""
    in_comment = False
    for number, line in enumerate(text.split("\n"), 1):
        if in_comment or line.lstrip().startswith("/*"):
            in_comment = "*/" not in line
        elif found := parameters(re.sub(r"^\s*~", "~ ", line)):
            yield number, found


def parameters(line: str) -> list[Parameter]:
    found = []
    for comment, first, equals, second in _PARAMETER.findall(line):
        if comment:
            break
        found.append(Parameter(first.lower(), second) if equals else Parameter("", first))
    return found


def quoted(text: str) -> str:
    for opening, closing in _QUOTES.items():
        if closing not in text:
            return f"{opening}{text}{closing}"
    raise StatementError(f"{text[:60]!r} holds every kind of quote and bracket.", "Rename it.")


def full_name(name: str, known: Sequence[str]) -> str | None:
    """What OpenDSS takes a name for: itself, or else the first that it abbreviates."""
    if name in known:
        return name
    return next((full for full in known if name and full.startswith(name)), None)


def tails(name: str) -> list[str]:
    """The ends of a full path, longest first: the model may have come from another machine."""
    path = PureWindowsPath(name.strip())
    return ["/".join(path.parts[cut:]) for cut in range(1, len(path.parts))] if path.root else []


def find_path(folder: Path, name: str) -> Path | None:
    """The file that a script means, though it was written on Windows, where case is ignored."""
    found = folder
    for part in Path(name.strip().replace("\\", "/")).parts:
        try:
            if not (found / part).exists():
                part = next(
                    p.name for p in sorted(found.iterdir()) if p.name.lower() == part.lower()
                )
        except OSError, StopIteration, ValueError:
            return None
        found = found / part
    return found.resolve()
