"""The keys of one source in the site file."""

from typing import Annotated, Any, Literal, Self

from pydantic import Field, field_validator, model_validator

from fairfeeder.forecasts.addresses import is_url, redact
from fairfeeder.forecasts.calendar import is_known
from fairfeeder.readers.sections import AnyCase, Count, Number
from fairfeeder.readers.settings import FileSettings

_DOWNLOAD_KEYS = {
    *("api_key_env", "timeout_seconds", "retries", "retry_seconds"),
    *("max_download_mb", "max_gap_minutes"),
}
_SERVICE_KEYS = {"base_url", "requests_per_minute", *_DOWNLOAD_KEYS}
_WEATHER_KEYS = {"base_url", "requests_per_minute", "api_key_env", "timeout_seconds"}
_OF_THE_WHOLE = ("fallback", "max_gap_minutes", "max_kw")
_KEYS = {
    "file": {"path", "files", "max_kw", *FileSettings.model_fields, *_DOWNLOAD_KEYS},
    "history": {"lookback_days", "method", "holidays", "latitude", "longitude", *_WEATHER_KEYS},
    "open-meteo": {"latitude", "longitude", *_SERVICE_KEYS},
    "energy-charts": {"bidding_zone", *_SERVICE_KEYS},
    "awattar": {"bidding_zone", *_SERVICE_KEYS},
    "fixed": {"value"},
}
SourceName = Literal["file", "history", "open-meteo", "energy-charts", "awattar", "fixed"]
_REQUIRED = {"file": ("path",), "open-meteo": ("latitude", "longitude"), "fixed": ("value",)}


class SourceSettings(FileSettings):
    """Where one quantity comes from. Only the keys of the chosen `source` may be set."""

    source: Annotated[SourceName, AnyCase] = "file"
    fallback: SourceSettings | None = None
    max_gap_minutes: Count = Field(default=0, ge=0, le=1440)

    path: str | None = Field(default=None, min_length=1)
    files: tuple[SourceSettings, ...] = ()
    """The entries of a source that is written as a list."""
    max_kw: Number | None = Field(default=None, gt=0)

    lookback_days: Count = Field(default=28, ge=1, le=366)
    method: Annotated[Literal["mean", "learned"], AnyCase] = "mean"
    holidays: str | None = None

    latitude: Number | None = Field(default=None, ge=-90, le=90)
    longitude: Number | None = Field(default=None, ge=-180, le=180)
    bidding_zone: str | None = None

    value: Number | None = None
    """Per kWh."""

    base_url: str | None = None
    requests_per_minute: Count | None = Field(default=None, ge=1)
    api_key_env: str | None = Field(default=None, pattern=r"^[A-Za-z_][A-Za-z0-9_]*$")
    timeout_seconds: Number = Field(default=30, gt=0, le=3600)
    max_download_mb: Number = Field(default=100, gt=0)
    retries: Count = Field(default=3, ge=0, le=100)
    retry_seconds: Number = Field(default=1, ge=0, le=3600)

    @model_validator(mode="before")
    @classmethod
    def _allow_a_list(cls, value: Any) -> Any:
        """The keys that concern the whole source may stand in any of its entries."""
        if not isinstance(value, list):
            return value
        if len(value) == 1:
            return value[0]
        tables = [entry for entry in value if isinstance(entry, dict)]
        shared = {key: entry[key] for entry in tables for key in _OF_THE_WHOLE if key in entry}
        if any(entry.get(key, shared[key]) != shared[key] for entry in tables for key in shared):
            raise ValueError(f"the entries must agree on {', '.join(_OF_THE_WHOLE)}")
        return {"files": value, **shared}

    @field_validator("fallback", mode="before")
    @classmethod
    def _allow_a_name(cls, value: Any) -> Any:
        return {"source": value} if isinstance(value, str) else value

    @field_validator("holidays")
    @classmethod
    def _known_place(cls, value: str | None) -> str | None:
        if value is not None and not is_known(value):
            raise ValueError(
                f"{value!r} is not the code of a country or region, such as DE or DE-BY"
            )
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
        if self.source == "history" and set(self.redacted()) & {
            "latitude",
            "longitude",
            *_WEATHER_KEYS,
        }:
            faults += [
                f"needs `{key}` for the temperature"
                for key in ("latitude", "longitude")
                if self._lacks(key)
            ]
            faults += ['uses the temperature only with method = "learned"'] * (
                self.method == "mean"
            )
        if any(entry.source != "file" or entry.files for entry in self.files):
            raise ValueError("each entry of a list must be a file source")
        if faults:
            raise ValueError(f"source {self.source!r} {' and '.join(faults)}")
        return self

    def _lacks(self, key: str) -> bool:
        return getattr(self, key) is None and not self.files

    def redacted(self) -> dict[str, Any]:
        """The keys that are not at their defaults, fit to be stored or logged."""
        keys = {"source": self.source, **self.model_dump(mode="json", exclude_defaults=True)}
        for key in ("path", "base_url"):
            if key in keys:
                keys[key] = redact(keys[key])
        if self.files:
            keys["files"] = [entry.redacted() for entry in self.files]
        if self.fallback is not None:
            keys["fallback"] = self.fallback.redacted()
        return keys
