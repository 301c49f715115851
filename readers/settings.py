"""The site keys that say how a file is to be read."""

import codecs
from typing import Annotated, Any, Literal

from pydantic import Field, field_validator

from fairfeeder.readers.sections import AnyCase, Section
from fairfeeder.readers.zones import parse_zone

type _Cell = str | int | float | bool


class FileSettings(Section):
    """Each key settles something that the reader would otherwise take from the file."""

    unit: str | None = None
    column: str | None = None
    import_column: str | tuple[str, ...] | None = None
    export_column: str | tuple[str, ...] | None = None
    cumulative: bool | None = None
    time_column: str | tuple[str, ...] | None = None
    household_column: str | None = None
    timezone: str | None = None
    stamps: Annotated[Literal["start", "end"] | None, AnyCase] = None
    day_first: bool | None = None
    where: dict[str, _Cell | tuple[_Cell, ...]] = Field(default_factory=dict)
    encoding: str | None = None
    decimal: Literal[".", ","] | None = None
    sheet: str | None = None

    @property
    def value_columns(self) -> tuple[str, ...]:
        """All that `column`, `import_column` and `export_column` name."""
        keys = self.column, self.import_column, self.export_column
        return tuple(
            name for key in keys for name in ([key] if isinstance(key, str) else key or ())
        )

    @field_validator("column", "import_column", "export_column", "sheet", mode="before")
    @classmethod
    def _allow_bare_numbers(cls, value: Any) -> Any:
        return str(value) if type(value) is int else value

    @field_validator("where", mode="before")
    @classmethod
    def _plain_cells(cls, value: Any) -> Any:
        for choices in value.values() if isinstance(value, dict) else ():
            cells = choices if isinstance(choices, list | tuple) else [choices]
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
