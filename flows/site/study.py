"""The `study` section of the site file."""

from fairfeeder.readers.sections import Number, Section


class StudySettings(Section):
    import_price: Number | None = None
    export_price: Number | None = None
