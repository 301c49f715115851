"""The `guard` section of the site file."""

from pydantic import Field

from fairfeeder.readers.sections import Count, Number, Section

LASTING_PERIODS = 3
"""A live limit outlasts one lost answer and one late one. By default, so does a reading."""


class GuardSettings(Section):
    enabled: bool = False
    period_seconds: Number = Field(default=60, ge=0.1, le=900)
    reserve_price: Number = Field(default=0.0, ge=0)
    silent_seconds: Number | None = Field(default=None, gt=0, le=3600)
    keep_days: Count = Field(default=7, ge=1, le=366)

    @property
    def valid_seconds(self) -> float:
        return LASTING_PERIODS * self.period_seconds

    @property
    def fresh_seconds(self) -> float:
        """A home whose newest reading is older counts as silent."""
        return self.silent_seconds or self.valid_seconds
