"""The keys of one source in the site file."""

import codecs
from typing import Any, Literal, Self, TypeAlias

from pydantic import BaseModel, ConfigDict, Field, field_validator, model_validator

from forecasts.addresses import is_url, redact
from forecasts.zones import parse_zone

_DOWNLOAD_KEYS = {
    *("api_key_env", "timeout_seconds", "retries", "retry_seconds"),
    *("max_download_mb", "max_gap_minutes"),
}
_KEYS = {
    "file": {
        *("path", "unit", "column", "time_column", "household_column", "timezone", "stamps"),
        *("day_first", "where", "encoding", "decimal", "sheet"),
        *_DOWNLOAD_KEYS,
    },
    "history": {"lookback_days"},
    "open-meteo": {"latitude", "longitude", "base_url", *_DOWNLOAD_KEYS},
    "energy-charts": {"bidding_zone", "base_url", *_DOWNLOAD_KEYS},
    "awattar": {"bidding_zone", "base_url", *_DOWNLOAD_KEYS},
}
_Cell: TypeAlias = str | int | float | bool
_REQUIRED = {"file": ("path",), "open-meteo": ("latitude", "longitude")}


class SourceSettings(BaseModel):
    """Where one quantity comes from. Only the keys of the chosen `source` may be set."""

    model_config = ConfigDict(
        extra="forbid", frozen=True, allow_inf_nan=False, hide_input_in_errors=True
    )

    source: Literal["file", "history", "open-meteo", "energy-charts", "awattar"] = "file"
    fallback: "SourceSettings | None" = None
    max_gap_minutes: int = Field(default=0, ge=0, le=1440)

    path: str | None = Field(default=None, min_length=1)
    unit: str | None = None
    column: str | None = None
    time_column: str | tuple[str, ...] | None = None
    household_column: str | None = None
    timezone: str | None = None
    stamps: Literal["start", "end"] | None = None
    day_first: bool | None = None
    where: dict[str, _Cell | tuple[_Cell, ...]] = Field(default_factory=dict)
    encoding: str | None = None
    decimal: Literal[".", ","] | None = None
    sheet: str | None = None

    lookback_days: int = Field(default=28, ge=1, le=366)

    latitude: float | None = Field(default=None, ge=-90, le=90)
    longitude: float | None = Field(default=None, ge=-180, le=180)
    bidding_zone: str | None = None

    base_url: str | None = None
    api_key_env: str | None = Field(default=None, pattern=r"^[A-Za-z_][A-Za-z0-9_]*$")
    timeout_seconds: float = Field(default=30, gt=0, le=3600)
    max_download_mb: float = Field(default=100, gt=0)
    retries: int = Field(default=3, ge=0, le=100)
    retry_seconds: float = Field(default=1, ge=0, le=3600)

    @field_validator("source", "stamps", mode="before")
    @classmethod
    def _ignore_case(cls, value: Any) -> Any:
        return value.strip().lower() if isinstance(value, str) else value

    @field_validator("column", "sheet", mode="before")
    @classmethod
    def _allow_bare_numbers(cls, value: Any) -> Any:
        return str(value) if type(value) is int else value

    @field_validator("fallback", mode="before")
    @classmethod
    def _allow_a_name(cls, value: Any) -> Any:
        return {"source": value} if isinstance(value, str) else value

    @field_validator("where", mode="before")
    @classmethod
    def _plain_cells(cls, value: Any) -> Any:
        for wanted in value.values() if isinstance(value, dict) else ():
            cells = wanted if isinstance(wanted, list | tuple) else [wanted]
            if not cells or not all(isinstance(cell, str | int | float) for cell in cells):
                raise ValueError("each value must be text in quotes, a number, or a list of them")
        return value

    @field_validator("timezone")
    @classmethod
    def _known_zone(cls, value: str | None) -> str | None:
        if value is not None and parse_zone(value) is None:
            raise ValueError(f"{value!r} is not a time zone such as Europe/Berlin, UTC or +10:00")
        return value

    @field_validator("encoding")
    @classmethod
    def _known_encoding(cls, value: str | None) -> str | None:
        try:
            if value is not None:
                "a".encode(codecs.lookup(value).name)
        except LookupError:
            raise ValueError(f"{value!r} is not an encoding such as utf-8 or cp1250") from None
        return value

    @field_validator("base_url")
    @classmethod
    def _web_address(cls, value: str | None) -> str | None:
        if value is not None and not is_url(value):
            raise ValueError("it must begin with http:// or https://")
        return value

    @model_validator(mode="after")
    def _keys_fit_the_source(self) -> Self:
        faults = [f"needs `{key}`" for key in _REQUIRED.get(self.source, ()) if self._lacks(key)]
        stray = set(self.redacted()) - _KEYS[self.source] - {"source", "fallback"}
        faults += [f"does not take `{key}`" for key in sorted(stray)]
        if faults:
            raise ValueError(f"source {self.source!r} {' and '.join(faults)}")
        return self

    def _lacks(self, key: str) -> bool:
        return getattr(self, key) is None

    def redacted(self) -> dict[str, Any]:
        """The keys that are not at their defaults, fit to be stored or logged."""
        keys = {"source": self.source, **self.model_dump(mode="json", exclude_defaults=True)}
        for key in ("path", "base_url"):
            if key in keys:
                keys[key] = redact(keys[key])
        if self.fallback is not None:
            keys["fallback"] = self.fallback.redacted()
        return keys
