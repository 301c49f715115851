"""Which of a meter's columns and kinds of row hold the quantity, and as what."""

import re
from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

from fairfeeder.core.errors import InputError, Problem
from fairfeeder.core.messages import listed_in_quotes, quoted
from fairfeeder.readers.series.meanings import PHASES, Meaning, meaning_of, plain_words
from fairfeeder.readers.series.parts import Channel
from fairfeeder.readers.series.units import Unit
from fairfeeder.readers.settings import FileSettings
from fairfeeder.readers.tables.names import column_key

_REGISTER_IN_A_NAME = re.compile(
    r"\b(?:l[123]|phase ?[123abc]|(?:t|tari[ef]+ ?)\d|ht|nt|[12]\.8\.\d)\b"
)


class OtherQuantityError(InputError):
    """The file holds something else, such as an export where the PV is asked for."""


@dataclass(frozen=True)
class Candidate:
    """The values in one column, in the rows of one kind."""

    header: str
    """In a wide table, what the header says besides the owner's name."""
    kind: tuple[str, ...]
    """The cells that tell its rows from the meter's other rows, such as `Offtake Day`."""
    meaning: Meaning
    unit: Unit | None
    is_selected: bool = True
    """Whether `where` keeps its rows."""
    is_named: bool = False
    """Whether `where` names its kind."""
    of_kind: Meaning = field(default_factory=Meaning)

    @property
    def label(self) -> str:
        is_idle = self.of_kind.flows and not meaning_of(self.header).flows
        return ", ".join(filter(None, ["" if is_idle else self.header, *self.kind]))


def _sounds_like_a_register(candidate: Candidate) -> bool:
    """A `reading` alone may be either, but beside the same flow's values it is the register."""
    return candidate.meaning.is_cumulative or "reading" in plain_words(candidate.label)


@dataclass(frozen=True)
class Choice(ABC):
    """The choice among one meter's candidates."""

    file: str
    candidates: Sequence[Candidate]
    settings: FileSettings
    wide_owner: str
    """In a wide table, the first of the names that have these candidates; else empty."""
    name_words: str
    folder_words: str
    filled: Callable[[int], int]
    """How many sampled values of a candidate are neither blank nor 0."""
    warnings: list[str]

    @property
    def is_wide(self) -> bool:
        return bool(self.wide_owner)

    @property
    def _offered(self) -> list[int]:
        return [at for at, each in enumerate(self.candidates) if each.is_selected]

    @abstractmethod
    def channels(self, quantity: str) -> dict[int, Channel]:
        """By candidate. Those that are not chosen are absent."""

    def _error(self, message: str, fix: str, kind: type[InputError] = InputError) -> InputError:
        return kind(Problem(self.file, "header", message, fix))

    def _labels(self, chosen: Sequence[int]) -> str:
        return listed_in_quotes((self.candidates[at].label for at in chosen), 20)

    def _with(self, chosen: Sequence[int], test: Callable[[Candidate], object]) -> list[int]:
        return [at for at in chosen if test(self.candidates[at])]

    def _flowing(self, chosen: Sequence[int], *flows: str | None) -> list[int]:
        return self._with(chosen, lambda each: each.meaning.flow in flows)

    def _named(self, offered: list[int], name: str, key: str) -> list[int]:
        """By a header or a kind of row: in full, or by a part that only one of them has."""
        part = column_key(name)
        tests: tuple[Callable[[str], bool], ...] = (
            lambda text: text == name,
            lambda text: column_key(text) == part,
            lambda text: bool(part) and column_key(text).startswith(part),
            lambda text: plain_words(name) in re.findall(r"\w+", plain_words(text)),
            lambda text: len(part) > 2 and part in column_key(text),
        )
        texts = {at: (self.candidates[at].header, *self.candidates[at].kind) for at in offered}
        for test in tests:
            fitting = dict.fromkeys(text for at in offered for text in texts[at] if test(text))
            if len(fitting) > 1 and not self.is_wide:
                message = f"`{key}` {quoted(name)} fits {listed_in_quotes(fitting)}."
                raise self._error(message, "Give the whole name.")
            if fitting:
                return [at for at in offered if fitting.keys() & texts[at]]
        return []

    def _summable(self, chosen: list[int], by_unit: bool = True) -> list[int] | None:
        """One whole, or else registers that add up to it. None if there are rivals."""
        by_register: dict[str, list[int]] = defaultdict(list)
        for at in chosen:
            by_register[self.candidates[at].meaning.register].append(at)
        phases = [name for name in by_register if name in PHASES]
        tariffs = [name for name in by_register if name and name not in PHASES]
        if "" in by_register and "controlled" in tariffs:
            tariffs.append("")  # A controlled load is metered apart from the rest.
        elif "" in by_register:
            if len(tariffs) == 1 and self.filled(by_register[tariffs[0]][0]):
                return None  # The whole and a part of it, or two registers?
            tariffs = [""]
        found = [self._best(by_register[name], by_unit) for name in tariffs or phases]
        return [at for group in found for at in group] if all(found) else None

    def _best(self, rivals: list[int], by_unit: bool) -> list[int]:
        """Of several that measure the same: energy before power, then the finer of two twins."""
        if by_unit and len(rivals) > 1 and all(self.candidates[at].unit for at in rivals):
            energies = self._with(rivals, lambda each: each.unit and each.unit.kind == "energy")
            rivals = energies or rivals
            rivals = self._with(rivals, lambda each: not each.meaning.is_cumulative) or rivals
        if by_unit and len(rivals) > 1:
            values = self._with(rivals, lambda each: not _sounds_like_a_register(each))
            has_unit = [bool(self.candidates[at].unit) for at in (*values[:1], *rivals)]
            rivals = values if len(values) == 1 and has_unit[0] == any(has_unit) else rivals
        if len(rivals) > 1 and not self.is_wide:
            if len({self.candidates[at].label for at in rivals}) > 1:
                return []
            rivals = sorted(rivals, key=self.filled, reverse=True)
            return rivals[:1] if self.filled(rivals[0]) > 1.5 * self.filled(rivals[1]) else []
        return rivals if len(rivals) == 1 else []

    def _channels(self, chosen: list[int], flow: str, **more: str) -> dict[int, Channel]:
        registers = [self.candidates[at].meaning.register for at in chosen]
        if len(chosen) > 1:
            registers = [register or "general" for register in registers]
        if len(set(registers)) < len(registers):
            registers = [self.candidates[at].label for at in chosen]
        elif registers == [""]:
            named = _REGISTER_IN_A_NAME.search(plain_words(self.name_words))
            registers = [meaning_of(named[0]).register if named else ""]
        pairs = zip(chosen, registers, strict=True)
        return {at: Channel(flow, register, **more) for at, register in pairs}
