"""Lists of days in messages."""

from collections.abc import Iterable
from datetime import date, timedelta

from fairfeeder.core.messages import listed

_MOST_SHOWN = 31
_SHORTEST_STRETCH = 4


def listed_days(days: Iterable[date]) -> str:
    """`2024-05-02, 2024-05-03 and 2024-05-09 to 2024-05-31`."""
    stretches: list[list[date]] = []
    for day in sorted(set(days)):
        if stretches and stretches[-1][-1] + timedelta(1) == day:
            stretches[-1].append(day)
        else:
            stretches.append([day])
    shown: list[str] = []
    for each in stretches:
        shown += [f"{each[0]} to {each[-1]}"] if len(each) >= _SHORTEST_STRETCH else map(str, each)
    return listed(shown, _MOST_SHOWN)
