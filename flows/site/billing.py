"""The `billing` section of the site file."""

from fairfeeder.readers.sections import Section


class BillingSettings(Section):
    pass
