"""Parsed meter files as plain data: to be kept on disk, and joined where they follow on."""

import json
import math
import zlib
from collections.abc import Callable, Sequence
from dataclasses import astuple, dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from fairfeeder.core.errors import InputError, Problem
from fairfeeder.readers.series.channels import OtherQuantityError
from fairfeeder.readers.series.local_stamps import DateOrderError
from fairfeeder.readers.series.owners import NoHouseholdError
from fairfeeder.readers.series.parts import Block, Channel, ComputedPart, Origin, Part
from fairfeeder.readers.series.reader import SeriesFile
from fairfeeder.readers.series.units import Unit
from fairfeeder.readers.tables.reading import EmptyTableError

_ERRORS = (NoHouseholdError, OtherQuantityError, EmptyTableError, DateOrderError, InputError)
_FAULTS_DESCRIBED = 200

Reparse = Callable[[str], SeriesFile]


@dataclass(frozen=True, eq=False)
class KeptPart(ComputedPart):
    """Its values are kept. To name a cell, which is seldom needed, its file is parsed again."""

    faults: dict[tuple[int, int], Problem] = field(default_factory=dict)
    origins: Sequence[tuple[int, str, int]] = ()
    """For each file behind it: its first interval here, its name, and which of its parts it is."""
    reparse: Reparse | None = None

    def raw(self, first: int, stop: int) -> Block:
        own = {
            at: partial(replace, why) for at, why in self.faults.items() if first <= at[0] < stop
        }
        return replace(super().raw(first, stop), faults=dict(own))

    def _as_parsed(self, interval: int) -> tuple[Part, int]:
        first, name, place = max(each for each in self.origins if each[0] <= interval)
        assert self.reparse is not None
        return self.reparse(name).parts[place], first

    def problem(self, interval: int, column: int, message: str, fix: str = "") -> Problem:
        part, first = self._as_parsed(interval)
        return part.problem(interval - first, column, message, fix)

    def tell_apart(self, interval: int, other: int) -> str | None:
        part, first = self._as_parsed(interval)
        return part.tell_apart(interval - first, other - first)


def kept(file: SeriesFile) -> SeriesFile:
    """With every value parsed, and nothing left of the table."""

    def keep(place: int, part: Part) -> KeptPart:
        block, faults = part.raw(0, len(part.starts)), dict[tuple[int, int], Problem]()
        for cell, describe in block.faults.items():
            faults[cell] = (
                describe() if len(faults) < _FAULTS_DESCRIBED else next(iter(faults.values()))
            )
        span = part.name, part.starts, part.ends, part.targets, part.unit
        about = faults, [(0, part.name, place)]
        return KeptPart(
            *span, block.values, block.estimated, *about, origin=part.origin, revised=part.revised
        )

    return replace(file, parts=[keep(place, part) for place, part in enumerate(file.parts)])


def shape_of(file: SeriesFile) -> tuple[Any, ...]:
    """Files of one shape can be joined. A column with nothing in it says something of its file."""
    return tuple(
        (
            part.targets.tobytes(),
            part.unit,
            part.origin,
            part.estimated is None,
            part.revised is None,
            np.isnan(part.values).all(axis=0).tobytes(),
        )
        for part in file.parts
        if isinstance(part, KeptPart)
    )


def joined(files: Sequence[SeriesFile]) -> SeriesFile:
    """Kept files of one shape, in order of time, as one."""

    def join(parts: Sequence[Any]) -> Part:
        firsts = np.cumsum([0, *(len(part.starts) for part in parts)]).tolist()
        arrays = {
            name: np.concatenate([getattr(part, name) for part in parts])
            for name in ("starts", "ends", "values", "estimated", "revised")
            if getattr(parts[0], name) is not None
        }
        pairs = list(zip(firsts, parts, strict=False))
        return replace(
            parts[0],
            **arrays,
            faults={
                (at + row, col): why for at, p in pairs for (row, col), why in p.faults.items()
            },
            origins=[(at, *part.origins[0][1:]) for at, part in pairs],
        )

    return replace(
        files[0],
        parts=[join(parts) for parts in zip(*(file.parts for file in files), strict=True)],
        notes=[note for file in files for note in file.notes],
        warnings=[warning for file in files for warning in file.warnings],
    )


def encode(results: Sequence[tuple[Any, SeriesFile | InputError]]) -> bytes:
    """Kept files or their errors, each with a label that JSON can hold. Nothing is pickled."""
    buffers: list[bytes] = []

    def array(values: np.ndarray | None) -> Any:
        if values is not None:
            buffers.append(np.ascontiguousarray(values).tobytes())
        return None if values is None else [values.dtype.str, values.shape]

    def of_part(part: Any) -> list[Any]:
        # Steps and lengths repeat, and so compress to almost nothing.
        times = np.diff(part.starts, prepend=0), part.ends - part.starts
        arrays = [
            array(a) for a in (*times, part.targets, part.values, part.estimated, part.revised)
        ]
        faults = [[*cell, astuple(why)] for cell, why in part.faults.items()]
        return [
            part.name,
            arrays,
            [part.unit.label, part.unit.kind, part.unit.scale],
            astuple(part.origin),
            faults,
            part.origins,
        ]

    def of_result(result: SeriesFile | InputError) -> dict[str, Any]:
        if isinstance(result, InputError):
            kind = next(at for at, each in enumerate(_ERRORS) if isinstance(result, each))
            problems = [astuple(problem) for problem in result.problems]
            return {
                "error": kind,
                "problems": problems,
                "strangers": getattr(result, "strangers", ()),
            }
        said = result.understood, result.notes, result.warnings, result.day_first
        return {
            "parts": list(map(of_part, result.parts)),
            "said": said,
            "strangers": result.strangers,
        }

    head = json.dumps([[label, of_result(result)] for label, result in results], default=int)
    return zlib.compress(b"\0".join([head.encode(), b"".join(buffers)]), 1)


def decode(data: bytes, reparse: Reparse) -> list[tuple[Any, SeriesFile | InputError]]:
    """Raises `zlib.error` if the data is damaged."""
    head, _, body = zlib.decompress(data).partition(b"\0")
    offset = 0

    def array(described: Any) -> Any:
        nonlocal offset
        if described is None:
            return None
        kind, shape = described
        values = np.frombuffer(body, kind, math.prod(shape), offset).reshape(shape)
        offset += values.nbytes
        return values

    def as_part(name: str, arrays: Any, unit: Any, origin: Any, faults: Any, origins: Any) -> Part:
        steps, lengths, targets, values, estimated, revised = map(array, arrays)
        starts, cells = np.cumsum(steps), {(row, col): Problem(*why) for row, col, why in faults}
        span = name, starts, starts + lengths, targets, Unit(*unit)
        about = cells, [tuple(each) for each in origins], reparse
        said = Origin(Channel(*origin[0]), *origin[1:])
        return KeptPart(*span, values, estimated, *about, origin=said, revised=revised)

    def as_result(kept: dict[str, Any]) -> SeriesFile | InputError:
        strangers = tuple(kept["strangers"])
        if "parts" in kept:
            parts = [as_part(*part) for part in kept["parts"]]
            return replace(SeriesFile(parts, *kept["said"]), strangers=strangers)
        error = _ERRORS[kept["error"]]([Problem(*problem) for problem in kept["problems"]])
        if isinstance(error, NoHouseholdError):
            error.strangers = strangers
        return error

    return [(label, as_result(result)) for label, result in json.loads(head)]
