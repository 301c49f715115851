"""The tables that only a backtest has, and the columns that it adds to the others."""

from storage.columns import Column, TableSpec

BACKTEST_COLUMNS = (
    Column("policy", "text"),
    Column("stage", "text", choices=("day-ahead", "real-time")),
)

BACKTEST_TABLES: tuple[TableSpec, ...] = ()
