"""The demo site: synthetic homes on the IEEE 37-node lines, for any date."""

from datetime import date, timedelta
from pathlib import Path

import numpy as np

from fairfeeder.core.arrays import Ints
from fairfeeder.example import ieee37
from fairfeeder.example.files import FileFormat, staged, write_households, write_lines, write_series
from fairfeeder.example.site_text import site_text
from fairfeeder.example.synthetic import TIMEZONE, SyntheticHomes, draw_homes
from fairfeeder.feeders.settings import FeederSettings

__all__ = ["TIMEZONE", "demo_homes", "write_demo_files", "write_demo_site"]

# The band is narrowed until 500 homes meet both of its ends on every day of the year.
FEEDER = FeederSettings(
    path="feeder.csv",
    nominal_kv=ieee37.NOMINAL_KV,
    source_voltage_pu=1.0,
    min_voltage_pu=0.98,
    max_voltage_pu=1.015,
)

# People hardly use less when it costs more, so the lower end must be one that devices can hold.
_MILD_DAYS_OF_THE_YEAR = (*range(79, 182), *range(274, 335))
_MILD_MIN_PU, _HARSH_MIN_PU = 0.979, 0.9778

_DAYS_BEFORE = 7
"""Margins are made from the errors of past days."""

# For each aggregator: its part of 500 homes, and the share of those with PV.
_HOMES = (26, 22, 20, 26, 22, 28, 26, 34, 24, 28, 28, 34, 44, 40, 46, 26, 26)
_PV_SHARE = (0.3, 0.4, 0.3, 0.5, 0.4, 0.5, 0.6, 0.8, 0.5, 0.4, 0.5, 0.6, 0.7, 0.8, 0.8, 0.3, 0.5)


def write_demo_site(
    folder: Path,
    first_day: date,
    days: int = 1,
    *,
    homes: int = 500,
    interval_minutes: int = 60,
    seed: int = 0,
    file_format: FileFormat = "csv",
    with_devices: bool = True,
) -> Path:
    """Write the site for these days, the week before and the day after, and return its site file.

    An earlier demo in the folder is replaced, unless its files have been edited.
    """
    folder = Path(folder)
    span = first_day - timedelta(_DAYS_BEFORE), first_day + timedelta(days)
    with staged(folder, record=".demo-files.json") as scratch:
        write_demo_files(
            scratch, "demo", span, homes, interval_minutes, seed, file_format, with_devices
        )
    return folder / "site.toml"


def write_demo_files(
    folder: Path,
    name: str,
    span: tuple[date, date],
    count: int = 500,
    minutes: int = 60,
    seed: int = 0,
    file_format: FileFormat = "csv",
    with_devices: bool = True,
) -> None:
    homes, aggregator = demo_homes(count, seed)
    write_lines(folder / FEEDER.path, ieee37.LINES)
    names = write_households(
        folder,
        homes,
        {
            "bus": [ieee37.AGGREGATOR_BUSES[index] for index in aggregator],
            "aggregator": [f"A{index + 1:02}" for index in aggregator],
        },
    )
    write_series(folder, homes, names, span, minutes, seed, file_format, with_devices)
    days = (span[0] + timedelta(n) for n in range((span[1] - span[0]).days + 1))
    is_mild = all(day.timetuple().tm_yday in _MILD_DAYS_OF_THE_YEAR for day in days)
    feeder = FEEDER.model_copy(
        update={"min_voltage_pu": _MILD_MIN_PU if is_mild else _HARSH_MIN_PU}
    )
    text = site_text(name, feeder, span, minutes, file_format, with_devices)
    (folder / "site.toml").write_text(text, encoding="utf-8")


def demo_homes(count: int = 500, seed: int = 0) -> tuple[SyntheticHomes, Ints]:
    """The demo's households, and each one's index into `ieee37.AGGREGATOR_BUSES`."""
    edges = np.cumsum(_HOMES) / sum(_HOMES)
    aggregator = np.searchsorted(edges, (np.arange(count) + 0.5) / count)
    return draw_homes(np.array(_PV_SHARE)[aggregator], seed), aggregator
