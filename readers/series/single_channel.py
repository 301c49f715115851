"""Choosing the demand, the PV or another power, of which a meter has just one."""

from fairfeeder.core.errors import InputError
from fairfeeder.core.messages import listed_in_quotes, quoted
from fairfeeder.readers.series import headers
from fairfeeder.readers.series.channels import Candidate, Choice, OtherQuantityError
from fairfeeder.readers.series.meanings import Meaning, meaning_of
from fairfeeder.readers.series.parts import Channel

USE_GRID = "Use [measurements.grid], which takes import, export and every register."


class SingleChoice(Choice):
    def channels(self, quantity: str) -> dict[int, Channel]:
        column, offered = self.settings.column, self._offered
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
