"""Read a feeder file in any of the formats."""

import re
import zlib
from dataclasses import replace
from importlib.util import find_spec
from pathlib import Path
from zipfile import BadZipFile, ZipFile

from fairfeeder.core.errors import InputError, Problem
from fairfeeder.core.messages import did_you_mean, quoted
from fairfeeder.feeders.base_voltage import band_warnings, with_base_voltage
from fairfeeder.feeders.model import Feeder
from fairfeeder.feeders.settings import FeederSettings
from fairfeeder.feeders.verify import base_case, stray_warnings
from fairfeeder.readers.tables.text import read_bytes

MAX_FILE_BYTES = 200_000_000

_FORMATS = {
    **dict.fromkeys((".csv", ".tsv", ".txt", ".xlsx", ".parquet"), "CSV"),
    **dict.fromkeys((".zip", ".xml"), "CIM"),
    **{".json": "pandapower", ".m": "MATPOWER", ".dss": "OpenDSS"},
}
_SCRIPT = re.compile(
    rb"(?im)^\W*(new\s+(object\s*=\s*)?\W?circuit\.|(redirect|compile)\s+\S+\.(dss|txt))"
)
_MAX_LISTING_BYTES = 1_000_000


def read_feeder(settings: FeederSettings, folder: Path) -> Feeder:
    """The feeder that `settings.path`, relative to `folder`, describes."""
    path = Path(folder) / Path(settings.path).expanduser()
    feeder = _read(path, settings)
    warnings = stray_warnings(feeder, base_case(feeder, path))
    if settings.base_voltage_v is not None:
        feeder = with_base_voltage(feeder, settings.base_voltage_v, path)
    return replace(feeder, warnings=(*feeder.warnings, *warnings, *band_warnings(feeder, settings)))


def format_of(path: Path) -> str:
    """By its ending and, where formats share that, by what it holds."""
    _check_file(path)
    suffix = path.suffix.lower()
    if suffix == ".xlsx" and _is_pandapower_workbook(path):
        return "pandapower"
    if suffix in _FORMATS and suffix != ".txt":
        return _FORMATS[suffix]
    # Zero bytes are UTF-16's.
    if _SCRIPT.search(read_bytes(path).replace(b"\0", b"")):
        return "OpenDSS"
    if suffix == ".txt":
        return "CSV"
    message = f"{suffix or 'A name with no ending'} is not a known feeder format."
    fix = "Use .csv, .json or .xlsx (pandapower), .zip (CIM), .m (MATPOWER) or .dss (OpenDSS)."
    raise InputError(Problem(str(path), "", message, fix))


def _is_pandapower_workbook(path: Path) -> bool:
    try:
        with ZipFile(path) as archive, archive.open("xl/workbook.xml") as listing:
            sheets = set(re.findall(rb'sheet [^>]*?name="(\w+)"', listing.read(_MAX_LISTING_BYTES)))
    except OSError, KeyError, BadZipFile, RuntimeError, zlib.error:
        return False  # The reader of tables says what is wrong with it.
    return b"bus" in sheets and not sheets.isdisjoint({b"parameters", b"ext_grid", b"dtypes"})


def _read(path: Path, settings: FeederSettings) -> Feeder:
    # Each reader is imported when it is needed, as two of them load large libraries.
    kind = format_of(path)
    if kind == "CSV":
        from fairfeeder.feeders.csv import read_csv_feeder

        return read_csv_feeder(path, settings)
    if settings.nominal_kv is not None:
        message = "feeder.nominal_kv is for CSV feeders: this file states its own voltages."
        raise InputError(Problem(str(path), "", message, "Remove the key from the site file."))
    if kind == "MATPOWER":
        from fairfeeder.feeders.matpower.case import read_matpower

        return read_matpower(path, settings)
    if kind in ("pandapower", "CIM"):
        _require(path, "pandapower", extra="pandapower")
        from fairfeeder.feeders.pandapower.read import read_pandapower

        return read_pandapower(path, settings)
    _require(path, "opendssdirect", extra="opendss")
    from fairfeeder.feeders.opendss.convert import read_opendss

    return read_opendss(path, settings)


def _check_file(path: Path) -> None:
    if not path.is_file():
        nearby = [entry.name for entry in path.parent.glob("*")]
        fix = did_you_mean(
            path.name, set(nearby) - {path.name}, "Give the path of the feeder's file.", quoted
        )
        found = (
            "This is a folder, not a feeder file." if path.is_dir() else "There is no such file."
        )
        raise InputError(Problem(str(path), "", found, fix))
    if path.stat().st_size > MAX_FILE_BYTES:
        message = f"A feeder file may hold at most {MAX_FILE_BYTES // 10**6} MB."
        raise InputError(Problem(str(path), "", message, "Save it without results or profiles."))


def _require(path: Path, module: str, extra: str) -> None:
    if find_spec(module) is None:
        message = f"Reading this format needs the {extra} extra."
        fix = f'Install it from the fairfeeder folder: pip install ".[{extra}]"'
        raise InputError(Problem(str(path), "", message, fix))
