"""The `forecasts` and `measurements` sections of the site file."""

from fairfeeder.forecasts.settings import SourceSettings
from fairfeeder.readers.sections import Section


class ForecastSources(Section):
    demand: SourceSettings
    pv: SourceSettings | None = None
    price: SourceSettings


class MeasurementSources(Section):
    demand: SourceSettings | None = None
    pv: SourceSettings | None = None
    price: SourceSettings | None = None

    @property
    def has_meters(self) -> bool:
        return self.demand is not None
