"""The `feeder.*` keys of a site file."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from fairfeeder.readers.sections import AnyCase, Number, Section


class FeederSettings(Section):
    path: str = Field(min_length=1)
    nominal_kv: Number | None = Field(default=None, gt=0)
    """Line to line. Only a CSV feeder needs it: the other formats state their own."""
    source_voltage_pu: Number | None = Field(default=None, ge=0.5, le=1.5)
    """1 for a CSV feeder, and the file's own for the other formats, unless it is given."""
    min_voltage_pu: Number = Field(default=0.95, gt=0, lt=2)
    max_voltage_pu: Number = Field(default=1.05, gt=0, le=2)
    existing_loads: Annotated[Literal["keep", "drop"], AnyCase] = "keep"
    controls: Annotated[Literal["acting", "frozen"], AnyCase] = "acting"
    base_voltage_v: Number | None = Field(default=None, ge=90, le=1000)
    """What 1 pu is at homes, from phase to neutral. By default, the file's own base."""
    guessed: bool = False
    """Whether the impedances are a guess, so that a study also tries weaker and stronger ones."""

    @model_validator(mode="after")
    def _band_is_open(self) -> Self:
        if self.min_voltage_pu >= self.max_voltage_pu:
            raise ValueError("min_voltage_pu must be below max_voltage_pu")
        return self
