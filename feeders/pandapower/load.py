"""Loads a pandapower JSON file as plain tables.

Left to itself, pandapower imports any module and builds any class that a file names. So the text
is first cut down to tables, numbers and tap characteristics.
"""

import json
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandapower
from pandapower.toolbox import pp_elements

from fairfeeder.core.errors import InputError, Problem
from fairfeeder.readers.tables import read_text

_NETWORK = ("pandapower.auxiliary", "pandapowerNet")
_TABLES = {("pandas.core.frame", "DataFrame"), ("pandas", "DataFrame")}
_CHARACTERISTICS = {
    ("pandapower.control.util.characteristic", f"{kind}Characteristic")
    for kind in ("", "Spline", "LogSpline")
}
_TABLE_KEYS = ("orient", "dtype", "is_multiindex", "is_multicolumn", "index_name", "index_names")
UNUSED = ("res_", "_", "profiles", "loadcases", "controller", "output_writer", "protection")


@dataclass(frozen=True)
class Controller:
    """A saved controller's settings. Its class is only a name here, and is never built."""

    name: str
    kind: str
    fields: Mapping[str, Any]
    level: float = 0.0


def load_network(path: Path) -> tuple[Any, list[Controller]]:
    """The network in pandapower's current format, and the controllers that were taken out of it."""
    with loading(path, "Open it in pandapower and save it again with to_json."):
        fields = _fields(json.loads(read_text(path)))
        if not isinstance(fields, dict) or "bus" not in fields:
            fix = "Save the network with pandapower.to_json."
            raise InputError(Problem(str(path), "", "This is not a pandapower network.", fix))
        kept = {name: _plain(v) for name, v in fields.items() if not name.startswith(UNUSED)}
        kept = {name: value for name, value in kept.items() if value is not None}
        if lost := [name for name in pp_elements() if fields.get(name) and name not in kept]:
            message, fix = "This table is not a plain DataFrame.", "Convert it, and save again."
            raise InputError(Problem(str(path), name, message, fix) for name in sorted(lost))
        is_tagged = "_class" in kept["bus"]
        document = _tagged(_NETWORK, kept) if is_tagged else kept
        net = pandapower.from_json_string(json.dumps(document), convert=True)
        return net, controllers_in(_rows(fields.get("controller")))


@contextmanager
def loading(path: Path, fix: str) -> Iterator[None]:
    """Turns whatever goes wrong in loading a file into a problem with that file."""
    try:
        yield
    except InputError:
        raise
    except json.JSONDecodeError as error:
        message = f"This is not valid JSON: {error.msg}."
        raise InputError(Problem(str(path), f"line {error.lineno}", message, fix)) from None
    except Exception as error:  # pandapower has no exception of its own for a malformed file
        message = f"pandapower cannot load this network ({type(error).__name__}: {error})."
        raise InputError(Problem(str(path), "", message, fix)) from None


def controllers_in(rows: Mapping[Any, Mapping[str, Any]]) -> list[Controller]:
    """Those in service, from the rows of a saved `controller` table by their index."""
    found = []
    for index, row in rows.items():
        saved = row.get("object", row.get("controller"))
        if row.get("in_service", True) and isinstance(saved, dict):
            content = _decoded(saved.get("_object", saved.get("_state")))
            fields = _plain(content) if isinstance(content, dict) else {}
            level = row.get("level")
            level = level if isinstance(level, int | float) else 0
            kind = str(saved.get("_class"))
            found.append(Controller(f"controller {index} ({kind[:40]})", kind, fields or {}, level))
    return found


def _fields(document: Any) -> Any:
    while isinstance(document, dict) and document.get("_class") == _NETWORK[1]:
        document = _decoded(document.get("_object"))
    return document


def _decoded(content: Any) -> Any:
    return json.loads(content) if isinstance(content, str) else content


def _tagged(kind: tuple[str, str], content: Any) -> dict[str, Any]:
    return {"_module": kind[0], "_class": kind[1], "_object": content}


def _rows(table: Any) -> dict[Any, dict[str, Any]]:
    content = _decoded(table.get("_object")) if isinstance(table, dict) else None
    if not content:
        return {}
    if "data" in content:
        pairs = zip(content["index"], content["data"], strict=True)
        return {index: dict(zip(content["columns"], row, strict=True)) for index, row in pairs}
    indices = next(iter(content.values()))
    return {index: {name: cells[index] for name, cells in content.items()} for index in indices}


def _plain(value: Any) -> Any:
    """The value, with None for every object that is not on the short list."""
    if isinstance(value, list):
        return [_plain(item) if isinstance(item, list | dict) else item for item in value]
    if not isinstance(value, dict):
        return value
    # pandas' parser drops half of a surrogate pair, so a key is judged as pandas will read it.
    value = {key.encode(errors="ignore").decode(): item for key, item in value.items()}
    if "_module" not in value and "_class" not in value:
        return {key: _plain(item) for key, item in value.items()}
    kind, content = (str(value.get("_module")), str(value.get("_class"))), value.get("_object")
    if kind in _TABLES or kind in _CHARACTERISTICS:
        content = _decoded(content)
        if not isinstance(content, dict):
            return None
        options = {key: _plain(value[key]) for key in _TABLE_KEYS if key in value}
        return _tagged(kind, json.dumps(_plain(content))) | options
    if kind[0] == "numpy" and kind[1].startswith(("int", "uint", "float", "bool")):
        return json.loads(content.lower()) if content in ("true", "false") else _number(content)
    if kind in (("numpy", "array"), ("builtins", "tuple")):
        return _plain(content)
    return None


def _number(content: Any) -> Any:
    if not isinstance(content, str):
        return _plain(content)
    return int(content) if content.lstrip("-").isdigit() else float(content)
