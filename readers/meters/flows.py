"""What a grid meter's channels are, where that depends on its other files or on their values."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from fairfeeder.core.arrays import Bools
from fairfeeder.core.errors import InputError, Problem
from fairfeeder.core.messages import listed_in_quotes, quoted
from fairfeeder.readers.meters.survey import sampled
from fairfeeder.readers.meters.totals import Remarks
from fairfeeder.readers.series.meanings import meaning_of
from fairfeeder.readers.series.parts import Part, part_of


def having(parts: Sequence[Part], count: int) -> Bools:
    """By meter: whether any of the parts has it."""
    found = np.zeros(count, bool)
    for part in parts:
        found[part.targets] = True
    return found


def with_flow(parts: Sequence[Part], *flows: str) -> list[Part]:
    return [part for part in parts if part.origin.channel.flow in flows]


def _split(part: Part, chosen: Bools, flow: str, otherwise: str, sign: float = 1.0) -> list[Part]:
    """`chosen` is by meter."""
    own = chosen[part.targets]
    halves = ((own, sign, flow), (~own, 1.0, otherwise))
    return [part_of(part, columns, *how) for columns, *how in halves if columns.any()]  # type: ignore[arg-type]


def settled(parts: Sequence[Part], count: int, remarks: Remarks) -> list[Part]:
    """The parts, each as `import`, `export`, `net` or `pv`."""
    parts = _by_path(parts, count, remarks)
    return _export_signs(_generation(parts, count, remarks), count, remarks)


def _by_path(parts: Sequence[Part], count: int, remarks: Remarks) -> list[Part]:
    """A file named `export` is one only beside another of the same meter that is not."""
    plain = [part for part in parts if part.origin.channel.said != "path"]
    has_plain = having(with_flow(plain, "import", "net"), count)
    found, doubted = list(plain), []
    for part in parts:
        if part.origin.channel.said == "path":
            found += _split(part, has_plain, part.origin.channel.flow, "net")
            doubted += [part.name] if plain and not has_plain[part.targets].all() else []
    if doubted:
        remarks.warnings.append(
            f"{listed_in_quotes(doubted, 3)}: read as import in spite of the name. If it is an "
            "export, give it a [[measurements.grid]] of its own with `export_column`."
        )
    return found


def _generation(parts: Sequence[Part], count: int, remarks: Remarks) -> list[Part]:
    """Beside an export or a net flow it is the PV. Beside a consumption alone, the difference of
    the two is the net flow, whether they are import and export or demand and PV."""

    def is_signed(part: Part) -> bool:
        meaning = meaning_of(part.origin.label)
        return meaning.flow == "net" or meaning.says_grid or part.origin.channel.said == "key"

    signed = [part for part in with_flow(parts, "net") if is_signed(part)]
    has_export = having([*with_flow(parts, "export"), *signed], count)
    imports_only = having(with_flow(parts, "import"), count) & ~has_export
    found = []
    for part in parts:
        if part.origin.channel.flow != "generation":
            found.append(part)
            continue
        label = quoted(part.origin.label or "the file")
        if imports_only[part.targets].any():
            message = f"There is an import and no export. {label} may be the export or the PV."
            fix = (
                "If it is the export, name it with `export_column`. If it is the PV, the export is "
                "needed too: without it, the net flow is not known."
            )
            raise InputError(Problem(part.name, "header", message, fix))
        if not has_export[part.targets].all() and not part.origin.channel.register:
            remarks.warnings.append(
                f"{part.name}: {label} was taken as the export, as there is no other. If so, say "
                "so with `export_column`. If it is the roof's whole output beside the home's whole "
                "demand, use [measurements.pv] and [measurements.demand]."
            )
        found += _split(part, has_export, "pv", "export")
    return found


def _export_signs(parts: Sequence[Part], count: int, remarks: Remarks) -> list[Part]:
    """An export may be written below 0. One with both signs and no import is a net flow."""
    has_import = having(with_flow(parts, "import", "net"), count)
    by_label: dict[str, list[Part]] = defaultdict(list)
    for part in with_flow(parts, "export"):
        by_label[part.origin.label].append(part)
    found = [part for part in parts if part.origin.channel.flow != "export"]
    for label, group in by_label.items():
        negative, positive = np.zeros((2, count), bool)
        for meter, points in sampled(group).items():
            negative[meter], positive[meter] = (points.values < 0).any(), (points.values > 0).any()
        is_net = negative & ~has_import
        if (negative & ~positive).any() and not (positive & has_import).any():
            negative[:] = True  # As the file's other meters are written, so is one at rest.
        if is_net.any():
            remarks.notes.append(f"{quoted(label)} has both signs: export above 0, import below.")
        for part in group:
            for half in _split(part, is_net, "net", "export", -1.0):
                flipped = negative & ~positive & (half.origin.channel.flow == "export")
                found += _split(half, flipped, "export", half.origin.channel.flow, -1.0)
    return found
