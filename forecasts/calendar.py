"""Public holidays, on which people keep a Sunday's hours."""

from datetime import date
from functools import cache

from fairfeeder.readers.timegrid import Period

_EPOCH = date(1970, 1, 1)


def holidays_in(place: str, period: Period) -> frozenset[int]:
    """As days since 1970, for the years around the period. `place` is such as `DE` or `DE-BY`."""
    return _holidays(place, period.start.year - 1, period.end.year + 1)


def is_known(place: str) -> bool:
    try:
        _holidays(place, 2024, 2024)
    except NotImplementedError:
        return False
    return True


@cache
def _holidays(place: str, first_year: int, last_year: int) -> frozenset[int]:
    import holidays

    country, _, region = place.partition("-")
    years = range(first_year, last_year + 1)
    days = holidays.country_holidays(country.upper(), region.upper() or None, years)
    return frozenset((day - _EPOCH).days for day in days)
