"""Feeds a script to OpenDSS a statement at a time, passing on only those that build the circuit.

Left to itself, OpenDSS would write reports beside the file, change the working folder, open an
editor, run shell commands and load libraries, as the script says.
"""

import math
import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path
from typing import Any

from opendssdirect import DSSException, NewContext

from fairfeeder.core.errors import InputError, Problem
from fairfeeder.core.messages import listed
from fairfeeder.feeders.opendss.syntax import (
    Parameter,
    StatementError,
    find_path,
    full_name,
    parameters,
    quoted,
    statements,
    tails,
)
from fairfeeder.feeders.script_text import read_script

_CIRCUIT_COMMANDS = {
    *("enable", "disable", "open", "close", "calcvoltagebases", "setkvbase", "makebuslist"),
    *("reprocessbuses", "buildy", "init", "allocateloads", "setloadandgenkv", "setbusxy"),
    *("reconductor", "reduce", "remove", "interpolate"),
}
# These would change the circuit in a way that cannot be followed, so skipping them is no option.
_REFUSED_COMMANDS = {"makeposseq", "estimate", "obfuscate", "clone", "newactor"}
_CIRCUIT_OPTIONS = {
    *("voltagebases", "defaultbasefrequency", "basefrequency", "frequency", "earthmodel"),
    *("longlinecorrection", "loadmult", "genmult", "year", "%growth", "allocationfactors"),
    *("cfactors", "numallociterations", "controlmode", "maxcontroliter", "maxiterations"),
    *("tolerance", "algorithm", "allowduplicates", "keeplist", "reduceoption", "keepload", "zmag"),
    "%normal",
}
_LIBRARIES = {"usermodel", "shaftmodel", "dynadll"}
_SKIPPED_PROPERTIES = {"userdata", "shaftdata", "dynadata", "debugtrace", *_LIBRARIES}
_DATA_FILES = {"csvfile", "sngfile", "dblfile", "pqcsvfile"}
# The `action` of these saves files.
_SAVING_CLASSES = {"loadshape", "tshape", "priceshape", "energymeter"}
# No property of these, which make up the bulk of a model, names a file or a library.
_PLAIN_CLASSES = {"line", "linecode", "load", "transformer", "xfmrcode", "capacitor", "reactor"}
_FILE_ARRAY = re.compile(r".\s*(file|sngfile|dblfile)\s*=", re.IGNORECASE)
# A snapshot reads no curve of time, so these need not find their files.
_TIME_SHAPES = {"loadshape", "tshape", "priceshape"}
_CONTROLS_UNSETTLED = 485
_MAX_DEPTH = 50
_MAX_STATEMENTS = 2_000_000


@dataclass
class Script:
    """What running a script leaves, besides the circuit in the engine."""

    files: dict[Path, None] = field(default_factory=dict)
    notes: dict[str, None] = field(default_factory=dict)
    positions: dict[str, tuple[float, float]] = field(default_factory=dict)
    rated: set[str] = field(default_factory=set)
    """Objects whose rating the script gives, as opposed to OpenDSS's default."""

    def note(self, text: str) -> None:
        self.notes[text] = None


def run_script(engine: Any, path: Path) -> Script:
    runner = _Runner(engine, path.resolve().parent)
    runner.run_file(path)
    if not engine.Basic.NumCircuits():
        fix = "Give the master file: the one that holds 'New Circuit'."
        raise InputError(Problem(str(path), "", "This script defines no circuit.", fix))
    if runner.skipped:
        runner.script.note(f"Commands that build no circuit are skipped: {listed(runner.skipped)}.")
    if runner.unread_shapes:
        shapes = listed(runner.unread_shapes, 4)
        runner.script.note(f"The files of {shapes} are missing, but a snapshot needs none.")
    return runner.script


def solve(engine: Any) -> None:
    """Solve one snapshot, with the iterations that large feeders need."""
    solution = engine.Solution
    solution.MaxIterations(max(solution.MaxIterations(), 300))
    solution.MaxControlIterations(max(solution.MaxControlIterations(), 100))
    try:
        engine.Text.Command("solve")
    except DSSException as error:
        # Controls that hunt under the file's own loads stay wherever OpenDSS gave up.
        if error.args[0] != _CONTROLS_UNSETTLED:
            raise
        mode = solution.ControlMode()
        engine.Text.Commands("set controlmode=off\nsolve")
        solution.ControlMode(mode)


def engine_message(error: DSSException) -> str:
    message = " ".join(str(error.args[-1]).split())
    # Some errors repeat the statement before they say what is wrong with it.
    cause = message.rpartition("Error Description: ")[2].partition(" Probable Cause:")[0]
    return cause[:300].rstrip(".")


def _words(text: str) -> Iterator[str]:
    return (str(word) for _, words in statements(text) for word in words)


@cache
def _properties_of(kind: str) -> list[str]:
    if not kind:
        raise StatementError("No object has been named yet.", "Begin with New or Edit.")
    # Only an object can list its properties, so one is made where it does no harm.
    scratch = NewContext()
    scratch.Text.Command("new circuit.scratch")
    with suppress(DSSException):  # a control complains that it has nothing to control
        scratch.Text.Command(f"new {kind}.example")
    return [name.lower() for name in scratch.Element.AllPropertyNames()]


class _MissingFileError(StatementError):
    pass


def _flat_curve(kind: str) -> Parameter:
    return Parameter({"loadshape": "mult", "tshape": "temp", "priceshape": "price"}[kind], "[1]")


class _Runner:
    def __init__(self, engine: Any, folder: Path) -> None:
        self.script = Script()
        self.skipped: dict[str, None] = {}
        self.unread_shapes: dict[str, None] = {}
        self._engine = engine
        self._folder = folder
        self._open_files: list[Path] = []
        self._count = 0
        self._target = ("", "")
        self._variables: dict[str, str] = {}
        executive = engine.Executive
        self._commands = [executive.Command(i + 1).lower() for i in range(executive.NumCommands())]
        self._options = [executive.Option(i + 1).lower() for i in range(executive.NumOptions())]
        self._classes = {name.lower() for name in engine.Basic.Classes()} | {"circuit"}

    def run_file(self, path: Path) -> None:
        self.script.files[path] = None
        self._open_files.append(path.resolve())
        for line, words in statements(read_script(path, _words)):
            try:
                self._run(words)
            except StatementError as error:
                raise InputError(Problem(str(path), f"line {line}", *error.args)) from None
            except DSSException as error:
                message = f"OpenDSS says: {engine_message(error)}."
                raise InputError(Problem(str(path), f"line {line}", message)) from None
        self._open_files.pop()

    def _send(self, *words: object) -> None:
        self._engine.Text.Command(" ".join(map(str, words)))

    def _run(self, words: list[Parameter]) -> None:
        self._count += 1
        if self._count > _MAX_STATEMENTS:
            raise StatementError(f"The model has more than {_MAX_STATEMENTS:,} statements.")
        if words[0].value.lower() == "var":
            self._variables |= {word.name: self._substituted(word).word for word in words[1:]}
            return
        first, *rest = map(self._substituted, words) if self._variables else words
        if first.name:
            # As in "Line.L1.length=2", or "length=2" for the object in hand.
            target, _, name = first.name.rpartition(".")
            if target:
                self._select(target)
            self._edit("edit", [Parameter(name, first.word), *rest])
            return
        command = full_name(first.value.lower(), self._commands)
        if command in ("new", "edit", "batchedit", "select"):
            self._select(self._argument(command, rest))
            self._edit(command, rest[1:])
        elif command in ("more", "m", "~"):
            self._edit("more", rest)
        elif command in ("redirect", "compile"):
            self._redirect(self._argument(command, rest), stay=command == "compile")
        elif command == "set":
            self._set(rest)
        elif command in ("solve", "solveall"):
            self._set([word for word in rest if word.name])
            solve(self._engine)
        elif command in ("buscoords", "latlongcoords"):
            self._read_positions(self._argument(command, rest), swap=command == "latlongcoords")
        elif command in ("clear", "clearall"):
            self._send("clear")
            self.script.rated.clear()
        elif command == "cd":
            self._change_folder(self._argument(command, rest))
        elif command in _CIRCUIT_COMMANDS:
            self._send(command, *rest)
        elif command is None or command in _REFUSED_COMMANDS:
            message = f"The command {first.value[:40]!r} is not known or not supported."
            raise StatementError(message, "Correct the line, or comment it out with '!'.")
        else:
            self.skipped[repr(command)] = None

    def _substituted(self, word: Parameter) -> Parameter:
        if not word.value.startswith("@"):
            return word
        variable, dot, nodes = word.value.partition(".")
        if (found := self._variables.get(variable.lower())) is None:
            return word
        # Unquoted, a space in the result would begin a property that nothing has screened.
        joined = quoted(Parameter("", found).value + dot + nodes) if dot else found
        return Parameter(word.name, joined)

    def _argument(self, command: str, words: list[Parameter]) -> str:
        if not words:
            raise StatementError(f"Nothing follows {command!r}.", "Complete the line.")
        return words[0].value

    def _select(self, target: str) -> None:
        kind, dot, name = target.partition(".")
        kind, name = (kind.lower(), name) if dot else (self._target[0], target)
        if kind not in self._classes:
            raise StatementError(f"{target[:60]!r} is not of a class that OpenDSS knows.")
        self._target = kind, name

    def _edit(self, command: str, words: list[Parameter]) -> None:
        kind, name = self._target
        if kind == "monitor":
            return
        if kind == "circuit":
            self._target = ("vsource", "source")
        try:
            if self._target[0] not in _PLAIN_CLASSES and command != "select":
                words = self._screened(self._target[0], words)
            words = [self._with_found_file(word) for word in words]
        except _MissingFileError:
            if kind not in _TIME_SHAPES:
                raise
            self.unread_shapes[f"{kind}.{name}"] = None
            words = [Parameter("npts", "1"), Parameter("interval", "1"), _flat_curve(kind)]
        if self._gives_rating(kind, words):
            self.script.rated.add(f"{kind}.{'*' if command == 'batchedit' else name.lower()}")
        if command == "more":
            command = "edit"
        self._send(command, quoted(f"{kind}.{name}"), *words)

    def _gives_rating(self, kind: str, words: list[Parameter]) -> bool:
        sources = {"linecode": "linecode", "like": kind}
        return any(
            word.name.startswith(("norm", "geom", "wires", "cncables", "tscables"))
            or f"{sources.get(word.name)}.{word.value.lower()}" in self.script.rated
            for word in words
        )

    def _screened(self, kind: str, words: list[Parameter]) -> list[Parameter]:
        """The properties under their full names, without those that reach outside the engine."""
        known, position, kept = _properties_of(kind), -1, []
        for word in words:
            name = full_name(word.name, known) if word.name else "".join(known[position + 1 :][:1])
            if not name:
                raise StatementError(f"A {kind} has no property {word.name or word.value!r}.")
            position = known.index(name)
            if name in _LIBRARIES:
                self.script.note(f"The library named by {'.'.join(self._target)} is not loaded.")
            if (kind, name) == ("energymeter", "action") and word.value.lower()[:1] in ("a", "r"):
                message = f"A meter's action {word.value[:40]!r} is not supported."
                raise StatementError(message, "Use the command AllocateLoads or Reduce.")
            saves = name == "action" and kind in _SAVING_CLASSES and word.value[:1] not in "nN"
            if name in _DATA_FILES:
                kept.append(Parameter(name, quoted(str(self._data_file(word.value)))))
            elif name not in _SKIPPED_PROPERTIES and not saves:
                kept.append(Parameter(name, word.word))
        return kept

    def _with_found_file(self, word: Parameter) -> Parameter:
        if not _FILE_ARRAY.match(word.word):
            return word
        file, *options = parameters(word.value)
        file = Parameter(file.name, quoted(str(self._data_file(file.value))))
        return Parameter(word.name, quoted(" ".join(map(str, [file, *options]))))

    def _find(self, name: str, *endings: str) -> Path:
        for spelling in (name, *tails(name)):
            for ending in ("", *endings):
                if (path := find_path(self._folder, spelling + ending)) and path.is_file():
                    if spelling != name:
                        self.script.note(f"{name} is not there, so {path} is read.")
                    return path
        fix = "Keep the model's files together, in their own folders."
        raise _MissingFileError(f"There is no file {name!r} in {self._folder}.", fix)

    def _data_file(self, name: str) -> Path:
        path = self._find(name)
        self.script.files[path] = None
        return path

    def _redirect(self, name: str, stay: bool) -> None:
        path, before = self._find(name, ".dss"), self._folder
        if path in self._open_files or len(self._open_files) > _MAX_DEPTH:
            raise StatementError(f"{name!r} redirects to itself.", "Remove this line.")
        self._folder = path.parent
        self.run_file(path)
        self._folder = path.parent if stay else before

    def _change_folder(self, name: str) -> None:
        # A folder on the author's machine is as good as the one that the files are in now.
        if (folder := find_path(self._folder, name)) and folder.is_dir():
            self._folder = folder

    def _set(self, words: list[Parameter]) -> None:
        for word in words:
            option, value = full_name(word.name, self._options), word.value.lower()
            if not word.name:
                fix = "Write option=value, with a list in square brackets."
                raise StatementError(f"{word.value[:40]!r} names no option.", fix)
            if option in _CIRCUIT_OPTIONS:
                self._send("set", self._with_found_file(Parameter(option, word.word)))
            elif option == "datapath":
                self._change_folder(word.value)
            elif option in ("class", "type"):
                self._select(f"{value}.")
            elif option in ("object", "element"):
                self._select(word.value)
            elif option == "cktmodel" and value.startswith("p"):
                fix = "Use the three-phase model that it was made from."
                raise StatementError("A positive-sequence circuit is not supported.", fix)
            elif option == "mode" and not value.startswith("s"):
                self.script.note(f"Mode {value!r} is skipped: a snapshot is solved.")
            elif option is None:
                raise StatementError(f"{word.name[:40]!r} is not an option that OpenDSS knows.")

    def _read_positions(self, name: str, swap: bool) -> None:
        try:
            text = read_script(self._data_file(name), _words)
        except StatementError, InputError:
            self.script.note(f"The coordinates in {name!r} cannot be read.")
            return
        for _, words in statements(text):
            with suppress(ValueError):  # a heading, or a bus without coordinates
                x, y = (float(word.value) for word in words[1:3])
                if math.isfinite(x + y):
                    self.script.positions[words[0].value.lower()] = (y, x) if swap else (x, y)
