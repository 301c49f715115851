"""The tables of a month's statements."""

from fairfeeder.storage.columns import Column, TableSpec

_MONTH = Column("month", "text")
_HOUSEHOLD = Column("household", "text")
ENERGIES = ("import_kwh", "export_kwh", "estimated_kwh")
LINES = ("energy_amount", "tariff_amount", "rebate")
DAILY_SUMS = (*ENERGIES, *LINES, "tariff_kwh", "import_amount", "export_amount", "wholesale_amount")

STATEMENTS = TableSpec(
    "statements",
    ("month", "household"),
    (_MONTH, _HOUSEHOLD, *map(Column, (*ENERGIES, *LINES, "correction", "total"))),
)
STATEMENT_DAYS = TableSpec(
    "statement_days",
    ("day", "household"),
    (
        *(_MONTH, Column("day", "text"), _HOUSEHOLD),
        *map(Column, (*DAILY_SUMS, "lowest_price", "highest_price")),
        Column("meter", "text"),
    ),
)
CORRECTIONS = TableSpec(
    "corrections",
    ("month", "household", "corrected_month"),
    (_MONTH, _HOUSEHOLD, Column("corrected_month", "text"), Column("amount")),
)
STATEMENT_TABLES = (STATEMENTS, STATEMENT_DAYS, CORRECTIONS)
