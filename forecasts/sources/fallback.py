"""A source that has another to stand in for it."""

from dataclasses import replace
from datetime import datetime

import numpy as np

from fairfeeder.core.errors import InputError, Problem
from fairfeeder.forecasts.addresses import redact
from fairfeeder.forecasts.interface import Reading, SourceUnavailableError
from fairfeeder.forecasts.sources.base import SiteSource
from fairfeeder.readers.timegrid import Period


class WithFallback(SiteSource):
    def __init__(self, primary: SiteSource, fallback: SiteSource) -> None:
        super().__init__(primary.role)
        self._primary, self._fallback = primary, fallback
        settings = fallback.role.settings
        self._name = redact(settings.path) if settings.path else settings.source

    def read(self, period: Period, as_of: datetime) -> Reading:
        try:
            reading = self._primary.read(period, as_of)
        except (InputError, SourceUnavailableError) as error:
            return self._stand_in(period, as_of, error)
        if not self.role.is_measurement or not self._is_blank(reading, as_of):
            return reading
        cause = " ".join(reading.warnings[-1:]) or "There are no readings."
        other = self._fallback.read(period, as_of)
        return reading if self._is_blank(other, as_of) else self._marked(other, cause)

    def _is_blank(self, reading: Reading, as_of: datetime) -> bool:
        values = reading.values[: reading.period.ended_by(as_of)]
        missing = np.isnan(values)
        if self.role.quantity == "pv" and missing.any():
            missing = missing | (values == 0).all(axis=0)  # Homes without PV.
        return bool(missing.size and missing.all())

    def _stand_in(self, period: Period, as_of: datetime, first: Exception) -> Reading:
        try:
            return self._marked(self._fallback.read(period, as_of), str(first))
        except (InputError, SourceUnavailableError) as second:
            if isinstance(first, InputError) and isinstance(second, InputError):
                also = Problem(
                    self.role.context.site_file, self.role.key, "The fallback failed too."
                )
                raise InputError([*first.problems, also, *second.problems]) from None
            # While either may still answer, the run is worth another try.
            waits = [getattr(error, "retry_after", None) or 0 for error in (first, second)]
            message = f"{first}\nThe fallback failed too: {second}"
            raise SourceUnavailableError(message, max(waits) or None) from None

    def _marked(self, reading: Reading, cause: str) -> Reading:
        sentence = f"{self.role.key} used its fallback, {self._name}. {cause.splitlines()[0]}"
        whole = f"{sentence} {reading.fallback}" if reading.fallback else sentence
        return replace(
            reading,
            fallback=whole,
            warnings=(sentence, *reading.warnings),
            provenance={**reading.provenance, "fallback": whole},
        )

    def inspect(self, minutes: int, as_of: datetime) -> Reading:
        readings, problems = [], list[Problem]()
        for source in (self._primary, self._fallback):
            try:
                readings.append(source.inspect(minutes, as_of))
            except InputError as error:
                problems += error.problems
        if problems:
            raise InputError(problems)
        primary, fallback = readings
        about = {f"fallback {key}": text for key, text in fallback.understood.items()}
        return replace(
            primary,
            understood={**primary.understood, "fallback": self._name, **about},
            warnings=(*primary.warnings, *fallback.warnings),
        )

    def fingerprint(self) -> str:
        return self.role.digest(self._primary.fingerprint(), self._fallback.fingerprint())
