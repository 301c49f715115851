"""Interprets the small part of MATLAB that case files use, and refuses the rest.

That part is assignments of numbers, text and matrices, arithmetic, a few functions of one
argument, indexing by row and column, and MATPOWER's names for the columns.
"""

import re
from collections.abc import Callable
from typing import NamedTuple, NoReturn

import numpy as np

from fairfeeder.core.arrays import Floats, Ints
from fairfeeder.core.errors import InputError, Problem

type Value = Floats | str | list[str]


def _numbered(names: str, first: int = 1) -> dict[str, int]:
    return {name: number for number, name in enumerate(names.split(), first)}


# In the order in which each function returns them, which is not always that of the columns.
COLUMNS = {
    "idx_bus": _numbered("PQ PV REF NONE")
    | _numbered("BUS_I BUS_TYPE PD QD GS BS BUS_AREA VM VA BASE_KV ZONE VMAX VMIN")
    | _numbered("LAM_P LAM_Q MU_VMAX MU_VMIN", 14),
    "idx_brch": _numbered("F_BUS T_BUS BR_R BR_X BR_B RATE_A RATE_B RATE_C TAP SHIFT BR_STATUS")
    | _numbered("PF QF PT QT MU_SF MU_ST", 14)
    | _numbered("ANGMIN ANGMAX", 12)
    | _numbered("MU_ANGMIN MU_ANGMAX", 20),
    "idx_gen": _numbered("GEN_BUS PG QG QMAX QMIN VG MBASE GEN_STATUS PMAX PMIN")
    | _numbered("MU_PMAX MU_PMIN MU_QMAX MU_QMIN", 22)
    | _numbered("PC1 PC2 QC1MIN QC1MAX QC2MIN QC2MAX RAMP_AGC RAMP_10 RAMP_30 RAMP_Q APF", 11),
    "idx_cost": _numbered("PW_LINEAR POLYNOMIAL") | _numbered("MODEL STARTUP SHUTDOWN NCOST COST"),
}
_CONSTANTS = {"pi": np.pi, "Inf": np.inf, "inf": np.inf, "NaN": np.nan, "nan": np.nan}
_FUNCTIONS: dict[str, Callable[[Floats], Floats]] = {
    **{name: getattr(np, name) for name in ("sqrt", "abs", "exp", "sin", "cos", "tan")},
    **{name: getattr(np, f"arc{name[1:]}") for name in ("asin", "acos", "atan")},
}
_TOKEN = re.compile(
    r"""(?P<space>[^\S\n]+|\.\.\.[^\n]*\n|[%#][^\n]*)
      | (?P<number>(?:\d+(?:\.(?![*/^]|\.\.)\d*)?|\.\d+)(?:[eE][-+]?\d+)?(?!\w))
      | (?P<name>[A-Za-z]\w*(?:\.[A-Za-z]\w*)*)
      | (?P<text>(?<![\w\])}.'])'(?:[^'\n]|'')*'|"[^"\n]*")
      | (?P<symbol>\.[*/^]|.|\n)""",
    re.VERBOSE | re.ASCII,
)
_END_OF_STATEMENT = (";", ",", "\n", "")
_MAX_ENTRIES = 10_000_000


class _Token(NamedTuple):
    kind: str
    text: str
    line: int
    spaced: bool
    """Whether space comes before it, which matters between square brackets."""


def parse_case(source: str, file: str) -> dict[str, Value]:
    """The fields of the case that this text defines, such as `bus` and `baseMVA`."""
    parser = _Parser(source, file)
    try:
        with np.errstate(all="ignore"):
            return parser.run()
    except RecursionError:
        parser.refuse("its brackets are nested too deeply")


def words_of(source: str, file: str) -> list[str]:
    """All that is not a comment."""
    return [token.text for token in _Parser(source, file).tokens]


def _tokens(source: str) -> list[_Token]:
    tokens, line, spaced = [], 1, False
    for match in _TOKEN.finditer(source):
        if match.lastgroup != "space":
            tokens.append(_Token(match.lastgroup or "", match[0], line, spaced))
        spaced = match.lastgroup == "space"
        line += match[0].endswith("\n")
    return [*tokens, *[_Token("symbol", "", line, False)] * 2]


def _scalar(number: float) -> Floats:
    return np.array([[number]], float)


class _Parser:
    def __init__(self, source: str, file: str) -> None:
        self._file = file
        self._lines = source.split("\n")
        self.tokens = _tokens("\n".join(self._without_block_comments()))
        self._at = 0
        self._variables: dict[str, Value] = {}
        self._structs: set[str] = set()

    def run(self) -> dict[str, Value]:
        while self._accept("\n"):
            pass
        result = self._function_header() if self._accept("function") else "mpc"
        while self._next.text not in ("", "return", "end", "endfunction"):
            if self._next.text not in _END_OF_STATEMENT:
                self._statement()
            if self._next.text not in _END_OF_STATEMENT:
                self.refuse(f"{self._next.text!r} is not expected here")
            self._take()
        while self._accept("return", "end", "endfunction", ";", "\n"):
            pass
        if self._next.text:
            self.refuse("it comes after the end of the case")
        prefix = f"{result}."
        fields = self._variables.items()
        return {name[len(prefix) :]: value for name, value in fields if name.startswith(prefix)}

    def refuse(self, reason: str, line: int | None = None) -> NoReturn:
        line = line or self._next.line
        raise InputError(
            Problem(
                self._file,
                f"line {line}",
                f"Cannot interpret {self._lines[line - 1].strip()[:80]!r}: {reason}.",
                "Case files are never executed: correct the line, or write the case out as "
                "plain numbers with MATPOWER's savecase.",
            )
        )

    def _without_block_comments(self) -> list[str]:
        lines, opened = [], []
        for number, line in enumerate(self._lines, 1):
            if line.strip() in ("%{", "#{"):
                opened.append(number)
            lines.append("" if opened else line)
            if opened and line.strip() in ("%}", "#}"):
                opened.pop()
        if opened:
            self.refuse("this comment is never closed", opened[0])
        return lines

    @property
    def _next(self) -> _Token:
        return self.tokens[self._at]

    def _take(self) -> _Token:
        token = self._next
        self._at += bool(token.text)
        return token

    def _accept(self, *texts: str) -> bool:
        return self._next.text in texts and bool(self._take())

    def _expect(self, text: str) -> None:
        if not self._accept(text):
            self.refuse(f"{text!r} is expected")

    def _name(self) -> str:
        if self._next.kind != "name":
            self.refuse("a name is expected")
        return self._take().text

    def _function_header(self) -> str:
        results = self._names() if self._accept("[") else [self._name()]
        if len(results) != 1:
            self.refuse("only version 2 cases, which return one struct, are read")
        self._expect("=")
        self._name()
        if self._accept("("):
            self._expect(")")
        return results[0]

    def _names(self) -> list[str]:
        names = []
        while not self._accept("]"):
            names.append("~" if self._accept("~") else self._name())
            self._accept(",")
        return names

    def _statement(self) -> None:
        if self._accept("define_constants"):
            for columns in COLUMNS.values():
                self._variables |= {name: _scalar(number) for name, number in columns.items()}
        elif self._accept("["):
            names = self._names()
            self._expect("=")
            numbers = list(COLUMNS.get(self._next.text, {}).values())
            if not 0 < len(names) <= len(numbers):
                self.refuse("only MATPOWER's idx_ functions can give several values")
            self._take()
            if self._accept("("):
                self._expect(")")
            self._variables |= dict(zip(names, map(_scalar, numbers), strict=False))
        else:
            self._assignment()

    def _assignment(self) -> None:
        line, name = self._next.line, self._name()
        if self._accept("="):
            owners = {name[:at] for at, letter in enumerate(name) if letter == "."}
            self._structs |= owners
            if name in self._structs or not owners.isdisjoint(self._variables):
                self.refuse("a name cannot hold both a value and fields", line)
            self._variables[name] = self._value()
            return
        if name not in self._variables or not self._accept("("):
            self.refuse("it is not an assignment", line)
        matrix = self._matrix_named(name).copy()
        index = self._index(matrix)
        self._expect("=")
        value, shape = self._sum(), matrix[index].shape
        if value.size != 1 and value.squeeze().shape != matrix[index].squeeze().shape:
            self.refuse("the two sides differ in size", line)
        matrix[index] = value if value.size == 1 else value.reshape(shape)
        self._variables[name] = matrix

    def _value(self) -> Value:
        if self._next.kind == "text":
            return self._text()
        if not self._accept("{"):
            return self._sum()
        texts = []
        while not self._accept("}"):
            if self._next.kind == "text":
                texts.append(self._text())
            elif not self._accept(";", ",", "\n"):
                # Tools built on MATPOWER put numbers beside the names in fields of their own.
                texts.append(" ".join(f"{x:g}" for x in self._sum(in_matrix=True).ravel()))
        return texts

    def _text(self) -> str:
        return self._take().text[1:-1].replace("''", "'")

    def _sum(self, in_matrix: bool = False) -> Floats:
        value = self._product(in_matrix)
        while self._next.text in ("+", "-"):
            # In a matrix, "1 -2" is two entries, while "1 - 2" and "1-2" are one.
            if in_matrix and self._next.spaced and not self.tokens[self._at + 1].spaced:
                break
            value = self._apply(self._take().text, value, self._product(in_matrix))
        return value

    def _product(self, in_matrix: bool) -> Floats:
        value = self._signed(self._power, in_matrix)
        while self._next.text in ("*", "/", ".*", "./"):
            value = self._apply(self._take().text, value, self._signed(self._power, in_matrix))
        return value

    def _signed(self, operand: Callable[[bool], Floats], in_matrix: bool) -> Floats:
        if self._next.text not in ("+", "-"):
            return operand(in_matrix)
        return (-1 if self._take().text == "-" else 1) * self._signed(operand, in_matrix)

    def _power(self, in_matrix: bool) -> Floats:
        value = self._atom(in_matrix)
        while self._next.text in ("^", ".^"):
            value = self._apply(self._take().text, value, self._signed(self._atom, in_matrix))
        return value

    def _apply(self, operator: str, left: Floats, right: Floats) -> Floats:
        by_element = {
            "*": left.size == 1 or right.size == 1,
            "/": right.size == 1,
            "^": left.size == right.size == 1,
        }
        if not by_element.get(operator, True):
            self.refuse(f"{operator!r} between matrices is not supported")
        if left.size != 1 and right.size != 1 and left.shape != right.shape:
            self.refuse("the matrices differ in size")
        operations = {"+": np.add, "-": np.subtract, "*": np.multiply, "/": np.divide}
        return operations.get(operator[-1], np.power)(left, right)

    def _atom(self, in_matrix: bool) -> Floats:
        if self._next.kind == "number":
            return _scalar(float(self._take().text))
        if self._accept("["):
            return self._matrix()
        if self._accept("("):
            value = self._sum()
            self._expect(")")
            return value
        if self._next.kind != "name":
            self.refuse("a number is expected")
        name = self._take().text
        called = self._next.text == "(" and not (in_matrix and self._next.spaced)
        if name not in self._variables and name in _FUNCTIONS and called:
            return _FUNCTIONS[name](self._atom(False))
        matrix = self._matrix_named(name)
        return matrix[self._index(matrix)] if called and self._accept("(") else matrix

    def _matrix_named(self, name: str) -> Floats:
        if name not in self._variables and name in _CONSTANTS:
            return _scalar(_CONSTANTS[name])
        value = self._variables.get(name)
        if not isinstance(value, np.ndarray):
            self.refuse(f"{name!r} is not a known number, matrix or function")
        return value

    def _matrix(self) -> Floats:
        rows: list[list[float]] = [[]]
        while True:
            line = self._next.line
            if self._next.text in (";", "\n", "]"):
                if rows[-1] and len(rows[-1]) != len(rows[0]):
                    self.refuse(f"the row has {len(rows[-1])} entries, not {len(rows[0])}", line)
                if self._take().text == "]":
                    return np.array([row for row in rows if row], float, ndmin=2)
                if rows[-1]:
                    rows.append([])
            elif not self._accept(","):
                entry = self._sum(in_matrix=True)
                if entry.size != 1:
                    self.refuse("a matrix's entries must be single numbers", line)
                if not (self._next.spaced or self._next.text in (",", ";", "\n", "]")):
                    self.refuse(f"{self._next.text!r} is not expected here")
                rows[-1].append(entry.item())

    def _index(self, matrix: Floats) -> tuple[Ints, ...]:
        rows = self._positions(matrix.shape[0])
        self._expect(",")
        columns = self._positions(matrix.shape[1])
        if len(rows) * len(columns) > _MAX_ENTRIES:
            self.refuse("it selects too many entries")
        self._expect(")")
        return np.ix_(rows, columns)

    def _positions(self, size: int) -> Ints:
        if self._accept(":"):
            return np.arange(size)
        outer = self._variables
        self._variables = outer | {"end": _scalar(size)}
        first = self._sum().ravel()
        last = self._sum().ravel() if self._accept(":") else None
        self._variables = outer
        given = first if last is None else np.concatenate([first, last])
        if not np.isin(given, np.arange(1, size + 1)).all() or (
            last is not None and given.size != 2
        ):
            self.refuse(f"an index is not a whole number from 1 to {size}")
        return (first if last is None else np.arange(first[0], last[0] + 1)).astype(int) - 1
