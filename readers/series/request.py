"""What the site asks of a file, and what the file's neighbours in a glob have settled."""

from dataclasses import dataclass


@dataclass(frozen=True)
class SeriesRequest:
    quantity: str
    households: tuple[str, ...]
    timezone: str
    currency: str
    site_seconds: int
    lone_seconds: int | None = None
    """The length of an interval in a file that has only one."""
    periods_a_day: int | None = None
    """Of a file that numbers the periods of a single day."""
