"""The `inverters` section of the site file."""

from fairfeeder.readers.sections import Section


class InverterSettings(Section):
    at_night: bool = False
