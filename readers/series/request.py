"""What the site asks of a file, and what the file's neighbours in a glob have settled."""

from dataclasses import dataclass


@dataclass(frozen=True)
class SeriesRequest:
    quantity: str
    """`price`, `demand`, `pv` or `grid`. Any other is a power whatever the file calls it."""
    households: tuple[str, ...]
    """The names to look for: meters' IDs, households or devices."""
    timezone: str
    currency: str
    site_seconds: int
    lone_seconds: int | None = None
    """The length of an interval in a file that has only one."""
    periods_a_day: int | None = None
    """Of a file that numbers the periods of a single day."""
    meter_ids: int = 0
    """This many of the first names are meters' IDs, which count for more than the others."""
    folders: tuple[str, ...] = ()
    """Between the site's folder and the file."""
    noun: str = "household"
    """What the names are of."""
    sole_owner: bool = False
    """Whether a file that names nobody is the first name's."""
