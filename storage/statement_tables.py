"""The tables of a month's statements."""

from fairfeeder.storage.columns import Column, TableSpec

_MONTH = Column("month", "text")
_HOUSEHOLD = Column("household", "text")
ENERGIES = ("import_kwh", "export_kwh", "estimated_kwh")
_FIRST_LINES = ("energy_amount", "tariff_amount", "rebate")
LATER_LINES = ("standing_charge", "reserve")
"""Release 0.2.0 had neither these nor VAT."""
LINES = (*_FIRST_LINES, *LATER_LINES)
_DAILY_PARTS = ("tariff_kwh", "import_amount", "export_amount", "wholesale_amount")

STATEMENTS = TableSpec(
    "statements",
    ("month", "household"),
    (
        *(_MONTH, _HOUSEHOLD, *map(Column, (*ENERGIES, *_FIRST_LINES, "correction", "total"))),
        *(Column(name, nullable=True) for name in (*LATER_LINES, "vat")),
    ),
)
STATEMENT_DAYS = TableSpec(
    "statement_days",
    ("day", "household"),
    (
        *(_MONTH, Column("day", "text"), _HOUSEHOLD),
        *map(Column, (*ENERGIES, *_FIRST_LINES, *_DAILY_PARTS, "lowest_price", "highest_price")),
        Column("meter", "text"),
        *(Column(name, nullable=True) for name in LATER_LINES),
    ),
)
CORRECTIONS = TableSpec(
    "corrections",
    ("month", "household", "corrected_month"),
    (_MONTH, _HOUSEHOLD, Column("corrected_month", "text"), Column("amount")),
)
ADDRESSEES = TableSpec(
    "addressees",
    ("month", "household"),
    (
        *(_MONTH, _HOUSEHOLD),
        *(Column(name, "text") for name in ("number", "name", "address", "email", "language")),
    ),
)
STATEMENT_TABLES = (STATEMENTS, STATEMENT_DAYS, CORRECTIONS, ADDRESSEES)
