"""Write synthetic meter and price downloads for the tutorial in docs/community.md.

    python examples/community_downloads.py FOLDER

Eight homes in southern Germany, in April and May 2024. Each meter has a file for each month, as a
utility's portal gives them. One file lacks two days, which come later in a file of their own.
"""

import argparse
import math
import random
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from datetime import date, datetime, timedelta
from pathlib import Path

FIRST_DAY, LAST_DAY = date(2024, 4, 1), date(2024, 5, 31)
"""No clock change falls between them."""
LATE_METER, LATE_DAYS = "1ESY1005", (date(2024, 5, 18), date(2024, 5, 19))


@dataclass(frozen=True)
class ExampleHome:
    meter: str
    size: float
    """1 uses about 14 kWh a day."""
    pv_kwp: float = 0


HOMES = (
    ExampleHome("1ESY1001", 0.8),
    ExampleHome("1ESY1002", 1.2, 8),
    ExampleHome("1ESY1003", 1.0, 10),
    ExampleHome("1ESY1004", 1.4),
    ExampleHome("1ESY1005", 0.9),
    ExampleHome("1ESY1006", 1.1, 12),
    ExampleHome("1ESY1007", 1.3, 14),
    ExampleHome("1ESY1008", 0.7, 9),
)


def bump(hour: float, centre: float, width: float) -> float:
    return math.exp(-0.5 * ((hour - centre) / width) ** 2)


def sunshine(hour: float) -> float:
    """A clear day's PV output for each kW peak."""
    return 0.8 * max(math.cos((hour - 13.25) * math.pi / 14), 0) ** 1.5


def reading(home: ExampleHome, start: datetime, clearness: float, chance: random.Random) -> str:
    hour = start.hour + start.minute / 60 + 0.125
    usual_kw = 0.3 + 0.6 * bump(hour, 7.5, 1) + 1.3 * bump(hour, 19.5, 1.6)
    demand_kw = home.size * usual_kw * (0.6 + 0.8 * chance.random())
    net_kwh = (demand_kw - home.pv_kwp * clearness * sunshine(hour)) / 4
    amounts = f"{max(net_kwh, 0):.3f};{max(-net_kwh, 0):.3f}".replace(".", ",")
    return f"{start:%d.%m.%Y %H:%M};{amounts}"


def price(start: datetime, clearness: float, chance: random.Random) -> str:
    peaks = 25 * bump(start.hour, 7.5, 1.5) + 55 * bump(start.hour, 20, 1.8)
    per_mwh = 75 + peaks - 65 * clearness * sunshine(start.hour) + 8 * chance.random()
    return f"{start:%Y-%m-%dT%H:%M}+02:00,{per_mwh:.2f}"


def downloads() -> dict[str, list[str]]:
    """Each file's lines, by its path."""
    chance = random.Random(0)
    files: dict[str, list[str]] = defaultdict(lambda: ["Start;Import (kWh);Export (kWh)"])
    files["prices.csv"] = ["Time,Price (EUR/MWh)"]
    for offset in range((LAST_DAY - FIRST_DAY).days + 1):
        day, clearness = FIRST_DAY + timedelta(offset), 1 - 0.5 * chance.random() ** 2
        midnight = datetime(day.year, day.month, day.day)
        quarters = [midnight + timedelta(minutes=15 * number) for number in range(96)]
        files["prices.csv"] += [price(start, clearness, chance) for start in quarters[::4]]
        for home in HOMES:
            name = f"meters/{home.meter}_{day:%Y-%m}.csv"
            if home.meter == LATE_METER and day in LATE_DAYS:
                name = f"late/{home.meter}_{LATE_DAYS[0]}.csv"
            files[name] += [reading(home, start, clearness, chance) for start in quarters]
    return files


def main(downloads: Callable[[], dict[str, list[str]]], description: str | None) -> None:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("folder", type=Path)
    folder, files = parser.parse_args().folder, downloads()
    if taken := [name for name in files if (folder / name).exists()]:
        parser.error(f"{folder / taken[0]} is in the way. Choose an empty folder.")
    for name, lines in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text("\n".join(lines) + "\n", encoding="utf-8")
    print(f"Wrote {len(files)} synthetic downloads into {folder}.")


if __name__ == "__main__":
    main(downloads, __doc__)
