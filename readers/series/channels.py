"""Which of a meter's columns and kinds of row hold the quantity, and as what."""

import re
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

from fairfeeder.core.errors import InputError, Problem
from fairfeeder.core.messages import listed_in_quotes, quoted
from fairfeeder.readers.series import headers
from fairfeeder.readers.series.meanings import PHASES, Meaning, meaning_of, plain_words
from fairfeeder.readers.series.parts import Channel
from fairfeeder.readers.series.units import Unit
from fairfeeder.readers.settings import FileSettings
from fairfeeder.readers.tables.names import column_key

_REGISTER_IN_A_NAME = re.compile(
    r"\b(?:l[123]|phase ?[123abc]|(?:t|tari[ef]+ ?)\d|ht|nt|[12]\.8\.\d)\b"
)
USE_GRID = "Use [measurements.grid], which takes import, export and every register."
_NAME_THE_FLOWS = (
    "Name them with `import_column` and `export_column`, each one name or a list to add up, "
    "or with `column` if one holds a signed net flow."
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


@dataclass(frozen=True)
class Choice:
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

    def channels(self, quantity: str) -> dict[int, Channel]:
        offered = [at for at, each in enumerate(self.candidates) if each.is_selected]
        return self._of_grid(offered) if quantity == "grid" else self._of_one(offered, quantity)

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

    def _of_one(self, offered: list[int], quantity: str) -> dict[int, Channel]:
        """For demand, PV or another power, of which a meter has just one."""
        column = self.settings.column
        if column is None:
            chosen = self._unasked(offered, quantity)
        elif chosen := self._named(offered, column, "column"):
            chosen = self._of_fitting_kind(chosen, quantity)
        elif self.is_wide:
            chosen = self._with(offered, lambda each: not each.header)
        if not chosen:
            return {}
        summable = self._summable(chosen, by_unit=False)
        if summable is None and len(self._with(chosen, lambda each: each.is_named)) == len(chosen):
            return dict.fromkeys(chosen, Channel(quantity))
        if summable is None:
            raise self._rivals(chosen, quantity)
        if quantity == "demand":
            self._warn_of_the_rest(summable)
        is_import = quantity == "demand" and bool(self._flowing(summable, "import"))
        return self._channels(summable, quantity, said="import" if is_import else "")

    def _rivals(self, chosen: list[int], quantity: str) -> InputError:
        if self.is_wide:
            return self._error(
                f"{len(chosen)} columns are household {quoted(self.wide_owner)}.", "Keep one."
            )
        key = "`column`" if len({self.candidates[at].kind for at in chosen}) == 1 else "`where`"
        fix = f"Name one with {key}."
        if quantity == "demand":
            fix += f" If they are parts of what a home's meter reads: {USE_GRID}"
        return self._error(f"Any of {self._labels(chosen)} could be the {quantity}.", fix)

    def _other_quantity(self, label: str, meaning: Meaning, quantity: str) -> InputError:
        message = f"{quoted(label)} sounds like the {meaning.in_words}, not the {quantity}."
        known = listed_in_quotes(sorted({each.label for each in self.candidates} - {""}))
        fix = f"Set `column` if one of them is the {quantity} after all: the file has {known}."
        is_grid_meter = quantity == "demand" and meaning.flow in ("export", "net")
        if any(each.of_kind.flows for each in self.candidates):
            fix = "" if is_grid_meter else f"Set `where` if it is right: the file has {known}."
        return self._error(message, f"{fix} {USE_GRID * is_grid_meter}".strip(), OtherQuantityError)

    def _of_fitting_kind(self, chosen: list[int], quantity: str) -> list[int]:
        """Rows of another quantity are passed over, unless `where` asks for them."""

        def is_other(each: Candidate) -> bool:
            return not each.is_named and each.of_kind.contradicts(quantity)

        others = self._with(chosen, is_other)
        kept = [at for at in chosen if at not in others]
        exports = [at for at in self._flowing(others, "export") if self.filled(at)]
        if not kept and self.settings.column:
            return chosen
        if not kept or (exports and quantity == "demand"):
            other = self.candidates[(exports or others)[0]]
            raise self._other_quantity(other.label, other.meaning, quantity)
        return self._with(kept, lambda each: not each.of_kind.is_aside) or kept

    def _unasked(self, offered: list[int], quantity: str) -> list[int]:
        if not self.is_wide and (said := meaning_of(self.name_words)).flows:
            is_plain = not self._with(offered, lambda each: each.meaning.affirms(quantity))
            is_sure = self.name_words == "export" or "export" not in self.name_words.casefold()
            is_sure &= quantity == "demand" or self.name_words != "feed-in"
            if said.contradicts(quantity) and is_sure and (is_plain or said.flow == "export"):
                raise self._other_quantity(self.name_words, said, quantity)
        offered = self._of_fitting_kind(offered, quantity)
        offered = self._with(offered, lambda each: not each.meaning.is_aside) or offered
        kept = self._with(offered, lambda e: e.is_named or not e.meaning.contradicts(quantity))
        exports = [at for at in self._flowing(offered, "export") if at not in kept]
        affirmed = self._with(kept, lambda each: each.meaning.affirms(quantity))
        # Beside an export stands an import, which lacks what the roof supplied.
        is_grid_meter = exports and (self.is_wide or (quantity == "pv" and not affirmed))
        if not kept or (is_grid_meter and (quantity == "demand" or not affirmed)):
            other = self.candidates[(exports or offered)[0]]
            raise self._other_quantity(other.label, other.meaning, quantity)
        if self.is_wide:
            return kept

        def is_value(each: Candidate) -> bool:
            said = headers.words(each.header) & headers.QUANTITY.get(quantity, headers.VALUE)
            return bool(said) or each.meaning.affirms(quantity)

        marked = self._with(kept, lambda each: each.unit or is_value(each)) or kept
        marked = self._with(marked, lambda each: each.unit and is_value(each)) or marked
        whole = self._flowing(marked, "consumption")
        return whole if whole and self._flowing(marked, "import") else marked

    def _warn_of_the_rest(self, chosen: list[int]) -> None:
        """What stands beside the values may show that they are not all of the home's use."""
        rest = [at for at in range(len(self.candidates)) if at not in chosen]
        rest = self._with(rest, lambda each: not each.meaning.is_aside)
        meaning, taken = self.candidates[chosen[0]].meaning, self._labels(chosen)
        registers = {self.candidates[at].meaning.register for at in chosen}
        siblings = self._with(
            self._flowing(rest, meaning.flow),
            lambda each: (
                each.meaning.register not in {"", *registers}
                and (bool(meaning.register) or each.meaning.register == "controlled")
            ),
        )
        if siblings := [at for at in siblings if self.filled(at)]:
            self.warnings.append(
                f"{self.file}: {taken} is only a part of the demand, and {self._labels(siblings)} "
                f"was left out. {USE_GRID}"
            )
        is_gross = meaning.flow == "consumption" and bool(self._flowing(rest, "import", "net"))
        telling = ("export", "generation") if meaning.flow == "import" else ("export",)
        beside = [at for at in self._flowing(rest, *telling) if self.filled(at)]
        if beside and not is_gross:
            self.warnings.append(
                f"{self.file}: beside {self._labels(beside)}, {taken} may be only what the grid "
                f"supplied, and not the whole demand. Bills would then be wrong. {USE_GRID}"
            )

    def _of_grid(self, offered: list[int]) -> dict[int, Channel]:
        stated = self._stated_flows(offered)
        left = [at for at in offered if at not in stated]
        usable = self._with(left, lambda each: not each.meaning.is_aside)
        flows = {channel.flow for channel in stated.values()}
        is_gas = headers.words(self.name_words) & {"gas", "gaz", "water"} and len(offered) < 3
        if not stated and (is_gas or not usable):
            words = self.name_words if usable else self.candidates[offered[0]].label
            message = f"{quoted(words)} is not the electricity at a home's connection."
            raise self._error(message, _NAME_THE_FLOWS, OtherQuantityError)
        found = self._by_words(usable, flows)
        if not stated and not found:
            message = f"Nothing says which of {self._labels(usable)} is import and which export."
            raise self._error(message, _NAME_THE_FLOWS)
        channels = dict(stated)
        for flow, chosen in found.items():
            summable = self._summable(chosen)
            if summable is None and flow != "generation":
                message = f"Any of {self._labels(chosen)} could be the {flow}."
                raise self._error(message, _NAME_THE_FLOWS)
            channels |= self._channels(summable or [], flow)
        self._warn_of_unused(channels, usable)
        return channels if stated else self._by_path(channels)

    def _stated_flows(self, offered: list[int]) -> dict[int, Channel]:
        settings = self.settings
        found: dict[int, Channel] = {}
        keys = {"import": settings.import_column, "export": settings.export_column}
        for flow, names in (keys | {"net": settings.column}).items():
            key = "column" if flow == "net" else f"{flow}_column"
            names = (names,) if isinstance(names, str) else names or ()
            matches = [self._named(offered, name, key) for name in names]
            if any(matches) and not all(matches):
                name = names[matches.index([])]
                message = f"There is no column {quoted(name)} for `{key}`."
                raise self._error(message, f"It has {self._labels(offered)}.")
            chosen = [at for each in matches for at in self._summable(each) or each]
            # A name that rows of both directions share, such as `Volume`, settles no direction.
            said = {self.candidates[at].meaning.flow for each in matches for at in each}
            if flow == "net" and len(said) > 1 and said & {"import", "export"}:
                for way, group in self._by_words([at for e in matches for at in e], set()).items():
                    found |= self._channels(self._summable(group) or group, way, said="key")
            else:
                found |= self._channels(list(dict.fromkeys(chosen)), flow, said="key")
        return found

    def _by_words(self, usable: list[int], stated: set[str]) -> dict[str, list[int]]:
        """The candidates for each flow that no key has settled."""
        imports, exports = self._flowing(usable, "import"), self._flowing(usable, "export")
        generation, unknown = self._flowing(usable, "generation"), self._flowing(usable, None)
        nets = self._flowing(usable, "net")
        nets = nets or self._with(unknown, lambda each: each.meaning.says_grid)
        delivered = self._with(unknown, lambda each: each.meaning.says_delivered)
        consumption = self._flowing(usable, "consumption") + delivered
        if imports and not exports and delivered:
            exports = delivered  # As in `Bezug` and `Lieferung`.
        has_import, has_export = imports or "import" in stated, exports or "export" in stated
        found = {"import": imports, "export": exports, "generation": generation}
        if "net" in stated or (nets and not stated and not (has_import and has_export)):
            found = {"net": nets, "generation": generation}
        elif not has_import and has_export and generation and consumption:
            message = f"{self._labels(consumption)} may be the import or the whole demand."
            raise self._error(message, f"If it is the import: {_NAME_THE_FLOWS}")
        elif not has_import:
            with_unit = self._with(unknown, lambda each: each.unit) or unknown
            is_alone = len(with_unit) == len(unknown) or not generation
            lone = with_unit if has_export or (is_alone and not generation) else []
            found["import" if has_export else "net"] = consumption or lone
        return {flow: chosen for flow, chosen in found.items() if chosen and flow not in stated}

    def _by_path(self, channels: dict[int, Channel]) -> dict[int, Channel]:
        """A download of the export may differ from one of the import only in its name."""
        words = self.name_words if meaning_of(self.name_words).flows else self.folder_words
        said = meaning_of(words)
        is_unsaid = all(each.flow == "net" for each in channels.values())
        if not is_unsaid or self._flowing(list(channels), "net"):
            return channels
        if said.flow != "export" and (
            said.flow != "generation" or self._flowing(list(channels), "consumption")
        ):
            return channels
        # `export` is also what people call any download, and `solar` any folder.
        is_sure = said.flow == "export" and "export" not in words.casefold()
        how = "" if is_sure else "path"
        return {at: replace(each, flow=said.flow, said=how) for at, each in channels.items()}

    def _warn_of_unused(self, channels: dict[int, Channel], usable: list[int]) -> None:
        flows = {channel.flow for channel in channels.values()}
        taken = {self.candidates[at].label for at in channels}
        rest = [at for at, each in enumerate(self.candidates) if each.label not in taken]
        unselected = self._with(
            rest, lambda each: not each.is_selected and not each.meaning.is_aside
        )
        left_out = self._flowing(unselected, "import", "export", "consumption")
        for at, channel in channels.items():
            meaning = self.candidates[at].meaning
            if channel.register and channel.said == "key":
                siblings = self._flowing([n for n in rest if n in usable], meaning.flow)
                left_out += self._with(siblings, lambda each: each.meaning.register)
        if "export" not in flows:
            unknown = self._flowing([at for at in rest if at in usable], None)
            is_stated = any(each.said == "key" and each.flow == "net" for each in channels.values())
            energies = self._with(unknown, lambda each: each.unit or each.kind or self.is_wide)
            left_out += [] if is_stated else self._with(energies, lambda e: not e.meaning.register)
        if left_out := [at for at in dict.fromkeys(left_out) if self.filled(at)]:
            self.warnings.append(
                f"{self.file}: left out {self._labels(left_out)}. If that is import or export, "
                f"bills will be wrong. {_NAME_THE_FLOWS}"
            )
