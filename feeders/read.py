"""Read a feeder file in any of the formats."""

from dataclasses import replace
from importlib.util import find_spec
from pathlib import Path

from fairfeeder.core.errors import InputError, Problem
from fairfeeder.core.messages import did_you_mean, quoted
from fairfeeder.feeders.base_voltage import band_warnings, with_base_voltage
from fairfeeder.feeders.model import Feeder
from fairfeeder.feeders.settings import FeederSettings
from fairfeeder.feeders.verify import base_case

MAX_FILE_BYTES = 200_000_000
TABLE_SUFFIXES = (".csv", ".tsv", ".txt", ".xlsx", ".parquet")


def read_feeder(settings: FeederSettings, folder: Path) -> Feeder:
    """The feeder that `settings.path`, relative to `folder`, describes."""
    path = Path(folder) / Path(settings.path).expanduser()
    _check_file(path)
    feeder = _read(path, settings)
    base_case(feeder, path)
    if settings.base_voltage_v is not None:
        feeder = with_base_voltage(feeder, settings.base_voltage_v, path)
    return replace(feeder, warnings=(*feeder.warnings, *band_warnings(feeder, settings)))


def _read(path: Path, settings: FeederSettings) -> Feeder:
    # Each reader is imported when it is needed, as two of them load large libraries.
    suffix = path.suffix.lower()
    if suffix in TABLE_SUFFIXES:
        from fairfeeder.feeders.csv import read_csv_feeder

        return read_csv_feeder(path, settings)
    if suffix not in (".json", ".m", ".dss"):
        message = f"{suffix or 'A name with no ending'} is not a known feeder format."
        fix = "Use .csv, .json (pandapower), .m (MATPOWER) or .dss (OpenDSS)."
        raise InputError(Problem(str(path), "", message, fix))
    if settings.nominal_kv is not None:
        message = "feeder.nominal_kv is for CSV feeders: this file states its own voltages."
        raise InputError(Problem(str(path), "", message, "Remove the key from the site file."))
    if suffix == ".m":
        from fairfeeder.feeders.matpower.case import read_matpower

        return read_matpower(path, settings)
    if suffix == ".json":
        _require(path, "pandapower", extra="pandapower")
        from fairfeeder.feeders.pandapower.convert import read_pandapower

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
