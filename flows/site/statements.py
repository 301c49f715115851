"""The `statements` section of the site file."""

from pydantic import Field

from fairfeeder.readers.sections import Count, Section, Text


class StatementSettings(Section):
    issuer: Text | None = Field(default=None, repr=False)
    payment: Text | None = Field(default=None, repr=False)
    due_days: Count | None = Field(default=None, ge=0, le=366)
    leaver_days: Count = Field(default=180, ge=0, le=3660)
    """For how long after their last day a leaver's link still shows their statements."""
