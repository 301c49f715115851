"""The exceptions that a user can meet, under one root."""

from collections.abc import Iterable
from dataclasses import dataclass


@dataclass(frozen=True)
class Problem:
    """One thing wrong with the input: where it is, what it is and how to mend it."""

    file: str
    place: str
    message: str
    fix: str = ""

    def __str__(self) -> str:
        where = ", ".join(part for part in (self.file, self.place) if part)
        what = " ".join(part for part in (self.message, self.fix) if part)
        return f"{where}: {what}" if where else what


class FairfeederError(Exception):
    """Any failure that fairfeeder can explain."""


class InputError(FairfeederError):
    """The input cannot be used. `problems` lists everything found wrong with it."""

    def __init__(self, problems: Problem | Iterable[Problem]) -> None:
        self.problems = (problems,) if isinstance(problems, Problem) else tuple(problems)
        # The problems are the only argument, so that the error survives pickling.
        super().__init__(self.problems)

    def __str__(self) -> str:
        return "\n".join(str(problem) for problem in self.problems)


class PowerFlowError(FairfeederError):
    """The feeder has no steady state at these loads."""
