"""Write synthetic meter downloads for the tutorial in docs/first-study.md.

    python examples/street_downloads.py FOLDER

Twelve homes in southern Germany, hour by hour, in eight days of June 2024. Eight have PV.
"""

import random
from datetime import datetime, timedelta

from community_downloads import bump, main, sunshine

FIRST_HOUR, DAYS = datetime(2024, 6, 1), 8
PV_KWP = (0, 6, 0, 10, 8, 0, 12, 7, 0, 15, 9, 14)


def downloads() -> dict[str, list[str]]:
    """Each file's lines, by its name."""
    chance = random.Random(1)
    clearness = [1 - 0.6 * chance.random() ** 2 for _ in range(DAYS)]
    files = {}
    for number, pv_kwp in enumerate(PV_KWP, 2001):
        size, lines = 0.7 + 0.7 * chance.random(), ["Start;Import (kWh);Export (kWh)"]
        for offset in range(24 * DAYS):
            start = FIRST_HOUR + timedelta(hours=offset)
            hour = start.hour + 0.5
            usual_kw = 0.3 + 0.6 * bump(hour, 7.5, 1) + 1.3 * bump(hour, 19.5, 1.6)
            demand_kw = size * usual_kw * (0.6 + 0.8 * chance.random())
            net_kwh = demand_kw - pv_kwp * clearness[offset // 24] * sunshine(hour)
            amounts = f"{max(net_kwh, 0):.3f};{max(-net_kwh, 0):.3f}".replace(".", ",")
            lines.append(f"{start:%d.%m.%Y %H:%M};{amounts}")
        files[f"1ESY{number}.csv"] = lines
    return files


if __name__ == "__main__":
    main(downloads, __doc__)
