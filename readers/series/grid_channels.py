"""Choosing a grid meter's import, export, net flow and generation."""

from dataclasses import replace

from fairfeeder.core.messages import quoted
from fairfeeder.readers.series import headers
from fairfeeder.readers.series.channels import Candidate, Choice, OtherQuantityError
from fairfeeder.readers.series.meanings import meaning_of
from fairfeeder.readers.series.parts import Channel
from fairfeeder.readers.series.units import parse_unit

_NAME_THE_FLOWS = (
    "Name them with `import_column` and `export_column`, each one name or a list to add up, "
    "or with `column` if one holds a signed net flow."
)


def _apart_from_unit(candidate: Candidate) -> object:
    words = {word for word in headers.words(candidate.header) if not parse_unit(word)}
    return words, candidate.kind, candidate.meaning.flow, candidate.meaning.register


class GridChoice(Choice):
    def channels(self, quantity: str) -> dict[int, Channel]:
        offered = self._offered
        stated = self._stated_flows(offered)
        left = [at for at in offered if at not in stated]
        usable = self._with(left, lambda each: not each.meaning.is_aside)
        usable = [at for at in usable if not self._repeats_another(at, stated)]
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

    def _repeats_another(self, at: int, stated: dict[int, Channel]) -> bool:
        """`kW` beside `kWh`, with nothing else to tell them apart, is the same flow again."""
        own = self.candidates[at]
        if own.unit is None:
            return False
        rivals = self._offered if own.unit.kind == "power" else stated
        return any(
            each.unit and each.unit.kind != own.unit.kind
            for each in map(self.candidates.__getitem__, rivals)
            if _apart_from_unit(each) == _apart_from_unit(own)
        )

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
                # Beside an export, only a column that says so is the net flow.
                is_net = said & {"net", "export"} or self._with(
                    chosen, lambda e: e.meaning.says_grid and not e.meaning.flow
                )
                is_import = flow == "net" and not is_net and self._flowing(offered, "export")
                way = "import" if is_import else flow
                found |= self._channels(list(dict.fromkeys(chosen)), way, said="key")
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
            left_out += (
                []
                if is_stated
                else self._with(
                    energies,
                    lambda e: not (e.meaning.register or (e.meaning.is_cumulative and not e.kind)),
                )
            )
        if left_out := [at for at in dict.fromkeys(left_out) if self.filled(at)]:
            self.warnings.append(
                f"{self.file}: left out {self._labels(left_out)}. If that is import or export, "
                f"bills will be wrong. {_NAME_THE_FLOWS}"
            )
