"""The `guard` section of the site file."""

from pydantic import Field

from fairfeeder.readers.sections import Number, Section


class GuardSettings(Section):
    enabled: bool = False
    period_seconds: Number = Field(default=60, gt=0, le=900)
    reserve_price: Number = Field(default=0.0, ge=0)
