"""The `study` section of the site file, and the keys of a backtest that ask what if."""

from collections.abc import Sequence
from typing import Annotated, Any, Literal, get_args

from pydantic import Field, field_serializer, field_validator

from fairfeeder.flows.site.overrides import flatten_overrides, parse_overrides
from fairfeeder.forecasts.addresses import redact
from fairfeeder.readers.sections import AnyCase, Count, Number, Section, Text

BuiltIn = Literal["nothing", "fixed-limit", "volt-var", "market", "market-guard"]
BUILT_IN: tuple[BuiltIn, ...] = get_args(BuiltIn)
NOW = "now"
"""The future in which the street is as it is."""
MAX_ENTRIES = 20
MAX_PV_FACTOR = 100.0
_MAX_NAME = 40


class WhatIfSettings(Section):
    """Part of `[backtest]`. Every row of a study is a backtest with some of these set."""

    pv_factor: Number = Field(default=1.0, gt=0, le=MAX_PV_FACTOR)
    cars: Count = Field(default=0, ge=0)
    batteries: Count = Field(default=0, ge=0)
    impedance_factor: Number = Field(default=1.0, ge=0.01, le=100)
    export_limit_kw: Number | None = Field(default=None, ge=0)
    device_limit_kw: Number | None = Field(default=None, ge=0)
    smart_devices: bool = True
    """The last three hold where there is no market."""


class OptionSettings(Section):
    name: Text = Field(max_length=_MAX_NAME)
    set: dict[str, Any] = Field(default_factory=dict)
    cost_per_year: Number = 0.0
    based_on: Annotated[BuiltIn, AnyCase] | None = None

    @field_validator("set", mode="before")
    @classmethod
    def _dotted(cls, value: Any) -> Any:
        """A table, in which TOML nests dotted keys, or what `--set` takes."""
        texts = [value] if isinstance(value, str) else value
        if isinstance(texts, list) and all(isinstance(text, str) for text in texts):
            return parse_overrides(texts)
        if not isinstance(value, dict):
            raise ValueError('write site keys and values, as in set = { feeder.path = "new.csv" }')
        return flatten_overrides(value)

    @field_serializer("set", when_used="json")
    def _without_secrets(self, value: dict[str, Any]) -> Any:
        return without_secrets(value)


class FutureSettings(Section):
    name: Text = Field(max_length=_MAX_NAME)
    pv_factor: Number = Field(default=1.0, gt=0, le=MAX_PV_FACTOR)
    cars: Count = Field(default=0, ge=0)
    batteries: Count = Field(default=0, ge=0)

    @field_validator("name")
    @classmethod
    def _not_the_present(cls, value: str) -> str:
        if value.casefold() == NOW:
            raise ValueError(f"`{NOW}` is the street as it is, and always studied. Rename this one")
        return value


class StudySettings(Section):
    import_price: Number | None = Field(default=None, gt=0)
    export_price: Number | None = None
    standing_charge: Number = Field(default=0.0, ge=0)
    max_hours_pct: Number = Field(default=1.0, ge=0, le=100)
    max_pv_lost_pct: Number = Field(default=5.0, ge=0, le=100)
    guess_factor: Number = Field(default=1.5, gt=1, le=10)
    options: tuple[OptionSettings, ...] = ()
    futures: tuple[FutureSettings, ...] = ()

    @field_validator("options", "futures", mode="before")
    @classmethod
    def _one_or_a_few(cls, value: Any) -> Any:
        """Single brackets make one table, where double ones make a list."""
        if isinstance(value, list) and len(value) > MAX_ENTRIES:
            raise ValueError(f"there are {len(value):,}, and the limit is {MAX_ENTRIES}")
        return [value] if isinstance(value, dict) else value

    @field_validator("options", "futures")
    @classmethod
    def _named_apart(cls, entries: Sequence[OptionSettings | FutureSettings]) -> Any:
        names = [entry.name.casefold() for entry in entries]
        for entry in entries:
            if names.count(entry.name.casefold()) > 1:
                raise ValueError(f"two are named {entry.name!r}. Give each a name of its own")
        return entries


def without_secrets(value: Any) -> Any:
    """Site keys fit to be stored: a web address may hold a key, and so may a `_env` by mistake."""
    if isinstance(value, dict):
        return {
            key: "***" if key.endswith("_env") else without_secrets(item)
            for key, item in value.items()
        }
    if isinstance(value, list | tuple):
        return [without_secrets(item) for item in value]
    return redact(value) if isinstance(value, str) else value
